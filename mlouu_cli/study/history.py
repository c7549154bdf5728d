"""The designs a study has evaluated, and the optimizer's path through them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlouu_cli.estimate.result import Estimate, Estimation
from mlouu_cli.optimize.boundary import Step
from mlouu_cli.plan.records import Model
from mlouu_cli.simulate.spec import Value
from mlouu_cli.study.events import Emit, Evaluated, Progress
from mlouu_cli.study.inputs import listed_columns
from mlouu_cli.study.ledger import Ledger

Point = tuple[Value, ...]

KEPT_ESTIMATIONS = 4
"""Estimations hold their samples, so only the incumbent's and this many recent ones are kept."""


@dataclass
class Entry:
    design: Point
    estimates: tuple[Estimate, ...] | None
    """One per response of the model. None: the simulator failed at this design."""
    cost: float
    purpose: str | None = None
    radius: float | None = None
    accepted: bool = False


def as_point(design: Sequence[Value] | np.ndarray) -> Point:
    return tuple(design.tolist() if isinstance(design, np.ndarray) else design)


class History:
    def __init__(self, model: Model, ledger: Ledger, emit: Emit) -> None:
        self.entries: list[Entry] = []
        self.step: Step | None = None
        """The optimizer's latest state."""
        self.short_estimates = 0
        """How many inner estimates stopped before their tolerance."""
        self._model = model
        self._ledger = ledger
        self._emit = emit
        self._estimations: dict[Point, Estimation] = {}

    def record(
        self,
        design: Sequence[Value] | np.ndarray,
        estimates: Sequence[Estimate] | None,
        purpose: str | None = None,
        estimation: Estimation | None = None,
    ) -> Entry:
        """Adds a design, which also becomes a row of the tabular file."""
        entry = Entry(as_point(design), None, 0.0, purpose, self.step.radius if self.step else None)
        self.entries.append(entry)
        self.revise(entry, estimates, estimation)
        values = np.full((1, 1, len(self._model.responses)), np.nan)
        if estimates is not None:
            values[0, 0] = [estimate.value for estimate in estimates]
        self._emit(Evaluated(listed_columns(self._model.variables, [entry.design]), values))
        return entry

    def revise(
        self,
        entry: Entry,
        estimates: Sequence[Estimate] | None,
        estimation: Estimation | None = None,
    ) -> None:
        """Replaces a design's estimates after more samples there."""
        if entry.estimates is None:
            entry.cost = self._ledger.equivalent_evaluations
        entry.estimates = None if estimates is None else tuple(estimates)
        if estimation is not None:
            self._keep(entry.design, estimation)

    def observe(self, step: Step) -> None:
        design = as_point(step.design)
        if self.step is None or design != as_point(self.step.design):
            for entry in reversed(self.entries):
                if entry.design == design:
                    entry.accepted = True
                    break
        for entry in reversed(self.entries):
            if entry.radius is not None:
                break
            entry.radius = step.radius
        self.step = step
        self._emit(Progress(milestone=True))

    def estimation_at(self, design: Sequence[Value] | np.ndarray) -> Estimation | None:
        """The latest inner estimation at the incumbent, or at a design evaluated just now."""
        return self._estimations.get(as_point(design))

    def _keep(self, design: Point, estimation: Estimation) -> None:
        missed = estimation.status in ("iteration_limit", "budget_exhausted")
        self.short_estimates += missed and estimation.tolerance is not None
        self._estimations.pop(design, None)
        self._estimations[design] = estimation
        incumbent = as_point(self.step.design) if self.step else None
        for old in list(self._estimations)[:-KEPT_ESTIMATIONS]:
            if old != incumbent:
                del self._estimations[old]
