"""What a study knows so far. It is whole at any moment, so an interrupted study has results."""

from __future__ import annotations

from dataclasses import dataclass, field

from mlouu_cli.estimate.result import Estimation
from mlouu_cli.optimize.boundary import Optimum
from mlouu_cli.plan.records import Method, NestedModel, Plan, Sampling, SimulationModel
from mlouu_cli.study.events import Emit
from mlouu_cli.study.history import History
from mlouu_cli.study.ledger import Ledger


@dataclass
class Findings:
    plan: Plan
    seed: int | None
    ledger: Ledger
    history: History
    status: str = "running"
    message: str = ""
    estimation: Estimation | None = None
    """The top method's, or the inner method's at the best design."""
    optimum: Optimum | None = None
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def before_start(cls, plan: Plan, seed: int | None, emit: Emit) -> Findings:
        ledger = Ledger(simulation_model(plan.method))
        history = History(plan.method.model, ledger, emit)
        return cls(plan, seed, ledger, history, warnings=list(plan.warnings))


def simulation_model(method: Method) -> SimulationModel:
    model = method.model
    return simulation_model(model.inner) if isinstance(model, NestedModel) else model


def sampling_method(method: Method) -> Sampling | None:
    """The outermost sampling method: the one `Findings.estimation` comes from."""
    if isinstance(method, Sampling):
        return method
    return method.model.inner if isinstance(method.model, NestedModel) else None
