"""The options of `multilevel_sampling`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mlouu_cli.deck.faults import attempt, need
from mlouu_cli.deck.tree import Node
from mlouu_cli.estimate.limits import sample_limit
from mlouu_cli.estimate.options import MultilevelOptions, Row, Statistic
from mlouu_cli.plan.formulas import number
from mlouu_cli.plan.mappings import moments, weighted_rows
from mlouu_cli.plan.records import Level, SimulationModel
from mlouu_cli.plan.stage import Stage

_TARGETS: dict[str, Any] = {
    "mean": "mean",
    "variance": "variance",
    "standard_deviation": "std_deviation",
}
_ROUNDING = 1 + 1e-12


def pilot_cost(levels: Sequence[Level], pilot: Sequence[int]) -> float | None:
    """In the units of the level costs, if all are declared. A sample runs its level and the one below."""
    costs = [level.cost for level in levels if level.cost is not None]
    if len(costs) < len(levels):
        return None
    return sum(n * (own + below) for n, own, below in zip(pilot, costs, [0, *costs], strict=False))


def scalarizations(stage: Stage, nested_rows: tuple[Row, ...] | None) -> tuple[Row, ...]:
    """The rows that `allocation_target scalarization` stands for; none for another target."""
    target = stage.method["allocation_target"]["scalarization"]
    mapping, names = target["scalarization_response_mapping"], stage.responses.names
    if not target:
        return ()
    if mapping:
        central = stage.method["final_moments"].choice == "central"
        rows = weighted_rows(
            mapping, moments(len(names), "central" if central else "standard"), names
        )
    elif nested_rows is None:
        fix = "Give it the weights of the mean and of sigma of each response, such as 1 3."
        target.fail(f"outside a nested model, scalarization needs a {mapping.name}", fix)
    else:
        rows = list(nested_rows or need(None))
    if not any(rows):
        mapping.fail("scalarization has only weights of zero, so there is nothing to estimate")
    return tuple(rows)


def multilevel_options(
    stage: Stage, model: SimulationModel | None, rows: tuple[Row, ...]
) -> MultilevelOptions:
    """`rows` are the scalarizations. Without a `model`, only faults are looked for."""
    method = stage.method
    target, relaxation = method["allocation_target"], method["relaxation"]
    mode = method["solution_mode"].choice
    if relaxation and mode != "online_pilot":
        relaxation.fault(f"relaxation is for online_pilot, and {mode} has no rounds to relax")
    stopping = attempt(_stopping, method)
    levels = need(model).levels
    if len(seeds := method["seed_sequence"].data) > len(levels):
        method["seed_sequence"].warn(f"only the first {len(levels)} of {len(seeds)} seeds are used")
    if target.choice != "scalarization":
        count = len(stage.responses.names)
        rows = tuple(((1.0, Statistic(index, _TARGETS[target.choice])),) for index in range(count))
    chosen = target[target.choice]
    options = replace(
        MultilevelOptions(
            targets=tuple(row for row in rows if row),
            pilot_samples=method["pilot_samples"].each(len(levels), "level", shared=True),
            aggregation=method["qoi_aggregation"].choice,
            max_iterations=method["max_iterations"].setting,
            numerical_allocation=chosen.takes("optimization") and bool(chosen["optimization"]),
            covariance=method["covariance_approximation"].choice,
            solution_mode=mode,
            relaxation_factors=relaxation["factor_sequence"].data
            or relaxation["fixed_factor"].data,
            recursive_relaxation=relaxation["recursive_factor"].setting,
            weighted=bool(method["weighted"]),
            sample_type=method["sample_type"].choice,
        ),
        **need(stopping),
    )
    _check_pilot(stage, levels, options)
    return options


def warn_of_unseen_spread(stage: Stage, nested_rows: tuple[Row, ...]) -> None:
    target = stage.method["allocation_target"]
    weighs_spread = any(part.kind != "mean" for row in nested_rows for _, part in row)
    if weighs_spread and target.choice == "mean":
        target.warn(
            "the response mappings weigh sigma or the variance, but samples are allocated for the "
            "mean alone, so the tolerance does not bound their error; write `allocation_target "
            "scalarization`"
        )


def _stopping(method: Node) -> dict[str, Any]:
    """The tolerance and the budgets."""
    node, target = method["convergence_tolerance"], method["convergence_tolerance_target"]
    tolerance = node.value if node.data or node.faulty else None
    budget = method["max_function_evaluations"].value
    budget = None if budget is None else float(budget)
    offline = method["solution_mode"].choice.startswith("offline")
    relative = not node["absolute"] if node["relative"] or not offline else False
    if target.choice == "cost_constraint":
        if not tolerance and budget is None:
            target.fail("cost_constraint needs the budget, as convergence_tolerance")
        if tolerance and relative:
            budget = min(tolerance, budget or tolerance)
        return {
            "tolerance": None,
            "budget": budget,
            "cost_budget": None if relative else tolerance or None,
        }
    if budget is None and tolerance == 0:
        node.fail(
            "a tolerance of 0 is never met", "Give a larger one, or max_function_evaluations.", 0
        )
    if budget is None and offline and relative:
        fix = "Write absolute, or give max_function_evaluations."
        node["relative"].fail("an offline pilot is no part of the estimate to be relative to", fix)
    tolerance = node.value if budget is None else tolerance or None
    return {"tolerance": tolerance, "relative": relative, "budget": budget}


def _check_pilot(stage: Stage, levels: Sequence[Level], options: MultilevelOptions) -> None:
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
            message = f"the pilot costs {about}{needed:.6g} {unit}, more than the budget of {number(budget)}"
            node.fault(message, "Lower pilot_samples, or raise the budget.")
