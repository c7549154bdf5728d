"""The resolved study in words, as `mlouu check` prints it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

from mlouu_cli.estimate.options import MultilevelOptions
from mlouu_cli.plan.budgets import pilot_cost
from mlouu_cli.plan.describe_model import (
    describe_levels,
    describe_variables,
    indented,
    limited,
    section,
)
from mlouu_cli.plan.formulas import formula, number, response_formulas, statistic_name, weighted_sum
from mlouu_cli.plan.records import (
    Method,
    NestedModel,
    Optimization,
    Plan,
    Sampling,
    SimulationModel,
)
from mlouu_cli.text import counted


def describe_plan(plan: Plan) -> list[str]:
    lines = [f"{plan.deck} is a valid deck.", "", *_method(plan.method)]
    if plan.table is not None:
        lines.append(f"Table: {plan.table.file}")
    return ["".join(c if c.isprintable() else " " for c in line) for line in lines]


def _method(method: Method, outer: NestedModel | None = None) -> Iterator[str]:
    model = method.model
    yield f"{'Inner method, at each point' if outer else 'Method'}: {method.name}"
    if isinstance(method, Optimization):
        yield from indented(_optimization(method))
    else:
        if isinstance(method, Sampling):
            yield from indented(_sampling(method))
        else:
            yield f"  Points: {len(method.points):,}"
        yield from indented(_responses(method))
    yield from indented(describe_variables(model, outer))
    if isinstance(model, NestedModel):
        yield ""
        yield from indented(_method(model.inner, model))
    else:
        yield from indented(describe_levels(model))


def _responses(method: Method) -> Iterable[str]:
    names = method.model.responses
    if isinstance(method.model, NestedModel):
        pairs = zip(names, response_formulas(method.model), strict=True)
        return section("Responses", [f"{name} = {text}" for name, text in pairs])
    return [f"Responses: {', '.join(limited(names))}"]


def _optimization(method: Optimization) -> Iterator[str]:
    problem, options, model = method.problem, method.options, method.model
    labels = [f"{name}: " if isinstance(model, NestedModel) else "" for name in model.responses]
    objective, *constraints = response_formulas(method.model)
    yield f"{'Maximize' if problem.maximize else 'Minimize'} {labels[0]}{objective}"
    limits = zip(constraints, problem.constraint_lower, problem.constraint_upper, strict=True)
    lines = [label + _between(*limit) for label, limit in zip(labels[1:], limits, strict=True)]
    names = [variable.name for variable in model.variables.active]
    sums = [weighted_sum(zip(row, names, strict=True)) for row in problem.linear_matrix]
    lines += map(_between, sums, problem.linear_lower, problem.linear_upper)
    yield from section("Subject to", lines)
    if constraints and method.name != "nowpac":
        yield f"Feasibility confidence: {number(options.feasibility_confidence)}"
    yield f"Trust region: radius from {options.initial_size:g} down to {options.minimum_size:g}"
    steps = counted(options.max_iterations, "accepted step")
    yield f"Limits: {counted(options.max_evaluations, 'design')}, {steps}"
    if method.seed is not None:
        yield f"Seed: {method.seed}"


def _between(text: str, lower: float, upper: float) -> str:
    if lower == -math.inf:
        return f"{text} <= {number(upper)}"
    if upper == math.inf:
        return f"{text} >= {number(lower)}"
    return f"{number(lower)} <= {text} <= {number(upper)}"


def _sampling(method: Sampling) -> Iterator[str]:
    options, names = method.options, method.model.responses
    if isinstance(options, MultilevelOptions):
        assert isinstance(method.model, SimulationModel)
        yield from _multilevel(options, method.model)
    else:
        yield f"Samples: {options.samples:,}, {options.sample_type}"
        yield from section(
            "Also estimates", [statistic_name(s, names) for s in method.level_mappings]
        )
    if method.seeds:
        yield f"Seed: {_joined(method.seeds)}"
    if method.fixed_seed:
        yield "All designs get the same samples."


def _multilevel(options: MultilevelOptions, model: SimulationModel) -> Iterator[str]:
    yield from section("Allocates for", [formula(row, model.responses) for row in options.targets])
    if options.tolerance is not None:
        what = "estimator variance"
        if len(options.targets) > 1:
            what = f"each {what}" if options.aggregation == "max" else f"summed {what}"
        meaning = f"(standard error {math.sqrt(options.tolerance):.3g})"
        meaning = "of its value after the pilot" if options.relative else meaning
        yield f"Tolerance: {what} <= {number(options.tolerance)} {meaning}"
    if options.budget is not None:
        yield f"Budget: {number(options.budget)} finest-level simulations"
    if options.cost_budget is not None:
        yield f"Budget: {number(options.cost_budget)} in the units of the level costs"
    traits = [options.sample_type, options.solution_mode] + ["weighted"] * options.weighted
    yield f"Sampling: {', '.join(traits)}, at most {counted(options.max_iterations, 'iteration')}"
    pilot = options.pilot_samples
    yield f"Pilot: {_joined(pilot)} samples, {2 * sum(pilot) - pilot[0]:,} simulations"
    cost, finest = pilot_cost(model.levels, pilot), model.levels[-1].cost
    if cost is None or finest is None:
        yield "Pilot cost: known once the levels' costs are measured"
    else:
        yield f"Pilot cost: {cost / finest:.6g} finest-level simulations"


def _joined(numbers: Sequence[int]) -> str:
    return ", ".join(map(str, numbers))
