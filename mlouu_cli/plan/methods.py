"""The top method, with everything it runs on."""

from __future__ import annotations

from dataclasses import replace

from mlouu_cli.deck.faults import attempt, need
from mlouu_cli.deck.tree import Node
from mlouu_cli.plan.insertions import Wiring, rename, wire
from mlouu_cli.plan.mappings import nested_rows
from mlouu_cli.plan.models import simulation_model
from mlouu_cli.plan.optimization import optimization_method
from mlouu_cli.plan.parts import Parts
from mlouu_cli.plan.points import study_points
from mlouu_cli.plan.records import Method, Model, NestedModel, ParameterStudy
from mlouu_cli.plan.sampling import sampling_method
from mlouu_cli.plan.stage import OPTIMIZERS, SAMPLERS, Stage, set_stage


def top_method(parts: Parts, block: Node) -> Method:
    stage = set_stage(parts, block)
    name = stage.method.name
    model = attempt(_model, parts, stage)
    if name in OPTIMIZERS:
        return optimization_method(stage, model)
    if linear := stage.declared.block["linear_inequality_constraint_matrix"]:
        linear.warn(f"only an optimizer keeps to linear constraints, and {name} is none")
    if name in SAMPLERS:
        return sampling_method(stage, model)
    points = study_points(stage, parts.folder)
    return ParameterStudy(name, need(model), points)


def _model(parts: Parts, stage: Stage) -> Model:
    method = stage.method
    if not stage.model["nested"]:
        if method.name == "adaptive_trust_region":
            fix = "Point it to a nested model, or use nowpac on the simulator itself."
            method.fault(
                "adaptive_trust_region optimizes statistics, and needs a nested model", fix
            )
        return simulation_model(parts, stage)
    if method.name == "multilevel_sampling":
        method.fail("multilevel_sampling needs the levels of a simulator, not a nested model")
    return _nested_model(parts, stage)


def _nested_model(parts: Parts, outer: Stage) -> NestedModel:
    inner = _inner_stage(parts, outer)
    rows = attempt(nested_rows, outer, inner)
    wiring = attempt(wire, outer, inner) or Wiring()
    inserted = {insertion.inner for insertion in wiring.insertions}
    model = attempt(simulation_model, parts, inner, inserted)
    method = sampling_method(inner, model, rows or ())
    single = inner.method.name == "sampling" and inner.method["samples"].value == 1
    if single and outer.method.name in ("snowpac", "adaptive_trust_region"):
        message = f"{outer.method.name} needs standard errors, and one sample has none"
        inner.method["samples"].fault(message, index=0)
    renamed, insertions = rename(need(model), wiring)
    method = replace(method, model=renamed)
    tagging = bool(outer.model["nested"]["hierarchical_tagging"])
    variables, names = outer.declared.variables, outer.responses.names
    return NestedModel(variables, names, need(rows), method, insertions, tagging)


def _inner_stage(parts: Parts, outer: Stage) -> Stage:
    pointer = outer.model["nested"]["sub_method_pointer"]
    block = parts.blocks.named("method", pointer)
    method = block.one_of("method")
    if method is outer.method:
        pointer.fail("the nested model runs the method that runs it", index=0)
    if method.name not in SAMPLERS:
        message = f"a nested model runs sampling or multilevel_sampling, not {method.name}"
        pointer.fail(message, index=0)
    model = parts.blocks.find("model", block["model_pointer"])
    if model["nested"]:
        fix = "Point it to a single model or an ensemble, with model_pointer."
        what = "the model that runs it" if model is outer.model else "a second nested model"
        block["model_pointer"].fail(f"the inner method runs on {what}, which is not supported", fix)
    return set_stage(parts, block)
