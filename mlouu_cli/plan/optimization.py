"""`snowpac`, `nowpac` and `adaptive_trust_region`."""

from __future__ import annotations

from typing import Any

from mlouu_cli.deck.faults import attempt, need
from mlouu_cli.deck.tree import Node
from mlouu_cli.deck.wording import listed
from mlouu_cli.estimate.options import MultilevelOptions
from mlouu_cli.optimize.options import Problem, TrustRegionOptions
from mlouu_cli.plan.design_space import read_linear, read_scaling
from mlouu_cli.plan.records import Model, NestedModel, Optimization, Variable
from mlouu_cli.plan.stage import Stage

STOPPING_BIAS = 0.15
"""In standard errors. Skewed samples that decide their own number are not quite a fair sample."""


def optimization_method(stage: Stage, model: Model | None) -> Optimization:
    """Without a `model`, only faults are looked for."""
    method, responses = stage.method, stage.responses
    _check_responses(stage)
    options = _options(method)
    design = _design(stage)
    linear = attempt(read_linear, stage, design)
    scaling = read_scaling(stage, design, linear)
    problem = Problem(
        start=tuple(float(variable.initial) for variable in design),
        lower=tuple(float(variable.lower) for variable in design),
        upper=tuple(float(variable.upper) for variable in design),
        maximize=responses.maximize,
        constraint_lower=responses.lower,
        constraint_upper=responses.upper,
        common_samples=isinstance(model, NestedModel) and model.inner.fixed_seed,
        bias=_bias(model),
        **need(linear)._asdict(),
        **scaling._asdict(),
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


def _bias(model: Model | None) -> float:
    """One estimate hardly feels this bias, but the mean of hundreds does."""
    options = model.inner.options if isinstance(model, NestedModel) else None
    online = isinstance(options, MultilevelOptions) and options.solution_mode == "online_pilot"
    return STOPPING_BIAS if online else 0.0
