"""When `multilevel_sampling` stops, and whether its pilot fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from mlouu_cli.deck.tree import Node
from mlouu_cli.estimate.limits import sample_limit
from mlouu_cli.estimate.options import MultilevelOptions
from mlouu_cli.plan.formulas import number
from mlouu_cli.plan.records import Level
from mlouu_cli.plan.stage import Stage

_ROUNDING = 1 + 1e-12


class Stopping(NamedTuple):
    """The fields of `MultilevelOptions` with these names."""

    tolerance: float | None
    relative: bool
    budget: float | None
    cost_budget: float | None = None


def read_stopping(method: Node) -> Stopping:
    node, target = method["convergence_tolerance"], method["convergence_tolerance_target"]
    tolerance, budget = node.value, method["max_function_evaluations"].value
    stated = tolerance if node.data else None
    offline = method["solution_mode"].choice.startswith("offline")
    relative = bool(node["relative"]) or not (node["absolute"] or offline)
    if target.choice == "cost_constraint":
        if not stated and budget is None:
            target.fail("cost_constraint needs the budget, as convergence_tolerance")
        if relative:
            return Stopping(None, relative, min(cap for cap in (stated, budget) if cap))
        return Stopping(None, relative, budget, stated or None)
    if budget is not None:
        return Stopping(stated or None, relative, budget)
    if not tolerance:
        fix = "Give a larger one, or max_function_evaluations."
        node.fail("a tolerance of 0 is never met", fix, 0)
    if offline and relative:
        fix = "Write absolute, or give max_function_evaluations."
        node["relative"].fail("the tolerance cannot be relative to an offline pilot", fix)
    return Stopping(tolerance, relative, None)


def pilot_cost(levels: Sequence[Level], pilot: Sequence[int]) -> float | None:
    """The sum of N_l (C_l + C_l-1), in the units of the level costs, if all are declared."""
    costs = [level.cost for level in levels if level.cost is not None]
    if len(costs) < len(levels):
        return None
    return sum(n * (own + below) for n, own, below in zip(pilot, costs, [0, *costs], strict=False))


def check_pilot(stage: Stage, levels: Sequence[Level], options: MultilevelOptions) -> None:
    node, pilot = stage.method["pilot_samples"], options.pilot_samples
    if sum(pilot) > (limit := sample_limit(len(stage.responses.names))):
        node.fail(f"the pilot has {sum(pilot):,} samples; an estimate may have at most {limit:,}")
    if options.solution_mode.startswith("offline"):
        return
    cost, finest = pilot_cost(levels, pilot), levels[-1].cost
    # Whatever the costs turn out to be, each sample of the finest level costs at least 1.
    spent = cost / finest if cost and finest else pilot[-1]
    about = "" if cost or len(levels) == 1 else "at least "
    for needed, budget, unit in (
        (spent, options.budget, "finest-level simulations"),
        (cost, options.cost_budget, "in the units of the level costs"),
    ):
        if needed and budget is not None and needed > budget * _ROUNDING:
            price = f"the pilot costs {about}{needed:.6g} {unit}"
            fix = "Lower pilot_samples, or raise the budget."
            node.fault(f"{price}, more than the budget of {number(budget)}", fix)
