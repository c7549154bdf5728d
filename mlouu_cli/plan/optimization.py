"""`snowpac`, `nowpac` and `adaptive_trust_region`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mlouu_cli.deck.faults import attempt, need
from mlouu_cli.deck.tree import Node
from mlouu_cli.deck.wording import choose_among, listed, quoted
from mlouu_cli.optimize.options import Problem, TrustRegionOptions
from mlouu_cli.plan.lists import bounds, matrix
from mlouu_cli.plan.records import Model, NestedModel, Optimization, Variable
from mlouu_cli.plan.stage import Stage

_MATRIX = "linear_inequality_constraint_matrix"
_LINEAR_BOUNDS = ("linear_inequality_lower_bounds", "linear_inequality_upper_bounds")
_SCALE_TYPES = ("none", "auto", "value", "log")


def optimization_method(stage: Stage, model: Model | None) -> Optimization:
    """Without a `model`, only faults are looked for."""
    method, responses = stage.method, stage.responses
    _check_responses(stage)
    options = _options(method)
    design = _design(stage)
    linear, scaling = attempt(_linear, stage, design), attempt(_scaling, stage, design)
    problem = Problem(
        start=tuple(float(variable.initial) for variable in design),
        lower=tuple(float(variable.lower) for variable in design),
        upper=tuple(float(variable.upper) for variable in design),
        maximize=responses.maximize,
        constraint_lower=tuple(map(float, responses.lower)),
        constraint_upper=tuple(map(float, responses.upper)),
        common_samples=isinstance(model, NestedModel) and model.inner.fixed_seed,
        **need(linear),
        **need(scaling),
    )
    name: Any = method.name
    seed = method["seed"].setting if method.takes("seed") else None
    return Optimization(name, need(model), problem, options, seed)


def _check_responses(stage: Stage) -> None:
    name, kind = stage.method.name, stage.responses.kind
    if stage.responses.primary != 1:
        fix = "Declare objective_functions = 1, and the others as nonlinear_inequality_constraints."
        if stage.responses.has_objectives:
            fix = "Add them up in the driver, or in one row of a primary_response_mapping."
        kind.fault(f"{name} takes one objective, not {stage.responses.primary}", fix)
    if (
        stage.responses.has_objectives
        and (equalities := kind["nonlinear_equality_constraints"]).value
    ):
        fix = (
            "Use the equality to eliminate a variable, or allow a band with a two-sided inequality."
        )
        equalities.fault(f"{name} does not support equality constraints", fix)


def _design(stage: Stage) -> tuple[Variable, ...]:
    name, declared = stage.method.name, stage.declared
    for variable in declared.variables.active:
        if variable.domain != "continuous":
            message = f"{name} optimizes continuous variables only, and {variable.name} is discrete"
            fix = "Make it a state variable, and run the study once for each of its values."
            declared.groups[variable.name].fail(message, fix)
    idle = [v.name for v in declared.variables.members if v.law is not None and not v.active]
    if idle and not stage.model["nested"]:
        stage.method.warn(
            f"{name} holds the uncertain {listed(idle, 'and')} fixed; optimizing a statistic takes "
            "a nested model"
        )
    return stage.active


def _options(method: Node) -> TrustRegionOptions:
    region = method["trust_region"]
    sizes: dict[str, Any] = {name: region[name].setting for name in region.keyword.children}
    if sizes["contract_threshold"] > sizes["expand_threshold"]:
        (region["contract_threshold"] or region["expand_threshold"]).fault(
            f"contract_threshold ({sizes['contract_threshold']:g}) must not be above "
            f"expand_threshold ({sizes['expand_threshold']:g})"
        )
    size = min(max(sizes["initial_size"], sizes["minimum_size"]), 1.0)
    if size != sizes["initial_size"]:
        region["initial_size"].warn(
            f"initial_size must be from minimum_size to 1; {size:g} is used"
        )
    confidence = TrustRegionOptions.feasibility_confidence
    if method.takes("feasibility_confidence"):
        confidence = method["feasibility_confidence"].setting
    return TrustRegionOptions(
        **sizes | {"initial_size": size},
        max_iterations=method["max_iterations"].setting,
        max_evaluations=method["max_function_evaluations"].setting,
        feasibility_confidence=confidence,
        constraint_tolerance=method["constraint_tolerance"].setting,
        convergence_tolerance=method["convergence_tolerance"].setting,
    )


def _linear(stage: Stage, design: Sequence[Variable]) -> dict[str, Any]:
    """Old decks have the linear constraints in the method block."""
    owners = (stage.declared.block, stage.method)
    for keyword in (_MATRIX, *_LINEAR_BOUNDS):
        if all(owner[keyword] for owner in owners):
            stage.method[keyword].fail(f"{keyword} is given in the variables block too")
    node, lower, upper = (owners[0][key] or owners[1][key] for key in (_MATRIX, *_LINEAR_BOUNDS))
    if not node and (lower or upper):
        (lower or upper).fail(f"{(lower or upper).name} needs a {_MATRIX}")
    names = listed((variable.name for variable in design), "and")
    rows = matrix(node, len(design), f"the coefficients of {names}")
    labels = [f"linear constraint {number}" for number in range(1, len(rows) + 1)]
    lows, highs = bounds(lower, upper, labels, "row")
    return {
        "linear_matrix": tuple(rows),
        "linear_lower": tuple(map(float, lows)),
        "linear_upper": tuple(map(float, highs)),
    }


def _scaling(stage: Stage, design: Sequence[Variable]) -> dict[str, Any]:
    group = stage.declared.block["continuous_design"]
    kinds, scales = group["scale_types"], group["scales"]
    if not (kinds or scales):
        return {}
    if not stage.method["scaling"]:
        unused = kinds or scales
        unused.warn(
            f"as in Dakota, {unused.name} has no effect without `scaling` in the method block"
        )
        return {}
    own = [variable for variable in design if variable.role == "design"]
    lengths = scales.each(group.value, "variable", shared=True) or (None,) * group.value
    types = kinds.each(group.value, "variable", shared=True) or ("value",) * group.value
    for index, (variable, kind, length) in enumerate(zip(own, types, lengths, strict=False)):
        if kind not in _SCALE_TYPES:
            kinds.fail(
                f"there is no scale type {quoted(kind)}", choose_among(kind, _SCALE_TYPES), index
            )
        if kind == "value" and not length:
            scales.fail(
                f"the scale type 'value' needs a scale other than 0 for {variable.name}",
                index=index,
            )
        if kind == "log" and (float(variable.initial) <= 0 or -float("inf") < variable.lower <= 0):
            kinds.fail(f"log scaling needs {variable.name} to start and stay above 0", index=index)
    pairs = [*zip(types, lengths, strict=True)][: len(own)] + [("none", None)] * (
        len(design) - len(own)
    )
    return {
        "scales": tuple(
            abs(length) if kind == "value" and length else None for kind, length in pairs
        ),
        "logarithmic": tuple(kind == "log" for kind, _ in pairs),
    }
