"""`sampling` and `multilevel_sampling`."""

from __future__ import annotations

from typing import Any

from mlouu_cli.deck.faults import attempt, need
from mlouu_cli.deck.tree import Node
from mlouu_cli.estimate.limits import MAX_SOBOL_DIMENSION, sample_limit
from mlouu_cli.estimate.options import MultilevelOptions, Row, SamplingOptions
from mlouu_cli.plan.laws import law_faults
from mlouu_cli.plan.mappings import level_statistics
from mlouu_cli.plan.multilevel import multilevel_options, scalarizations, warn_of_unseen_spread
from mlouu_cli.plan.records import Model, Sampling, SimulationModel, TableFormat
from mlouu_cli.plan.stage import Stage


def table_format(node: Node) -> TableFormat:
    custom = node["custom_annotated"]
    if custom or node["freeform"]:
        return TableFormat(*(bool(custom[name]) for name in ("header", "eval_id", "interface_id")))
    return TableFormat()


def sampling_method(
    stage: Stage, model: Model | None, nested_rows: tuple[Row, ...] | None = None
) -> Sampling:
    """`nested_rows` are those of the nested model that runs the method, if one does.

    `model` is None, and the rows are empty, where a fault kept them from being built. The method's
    own faults are looked for all the same.
    """
    method = stage.method
    name: Any = method.name
    attempt(_check_variables, stage)
    levels = attempt(level_statistics, stage)
    options: SamplingOptions | MultilevelOptions
    rows: tuple[Row, ...] | None = ()
    export = None
    if name == "sampling":
        options, seeds = _sampling_options(stage), method["seed"].data
    else:
        warn_of_unseen_spread(stage, nested_rows or ())
        rows = attempt(scalarizations, stage, nested_rows)
        levelled = model if isinstance(model, SimulationModel) else None
        options, seeds = (
            multilevel_options(stage, levelled, rows or ()),
            method["seed_sequence"].data,
        )
        if sequence := method["export_sample_sequence"]:
            export = table_format(sequence)
    return Sampling(
        name,
        need(model),
        options,
        seeds,
        fixed_seed=bool(method["fixed_seed"]),
        final_moments=method["final_moments"].choice,
        level_mappings=tuple(need(levels)),
        scalarizations=need(rows),
        export_samples=export,
    )


def _sampling_options(stage: Stage) -> SamplingOptions:
    samples = stage.method["samples"]
    if samples.value > (limit := sample_limit(len(stage.responses.names))):
        samples.fail(f"an estimate of these responses may have at most {limit:,} samples", index=0)
    return SamplingOptions(samples.value, stage.method["sample_type"].choice)


def _check_variables(stage: Stage) -> None:
    method, active = stage.method, stage.active
    if method["sample_type"]["sobol"] and len(active) > MAX_SOBOL_DIMENSION:
        method["sample_type"].fault(f"sobol points have at most {MAX_SOBOL_DIMENSION:,} variables")
    for variable in active:
        if variable.law is None or law_faults(variable.law):
            stage.declared.groups[variable.name].fault(
                f"{method.name} varies {variable.name}, which therefore needs a finite range",
                "Give it lower_bounds and upper_bounds, or write `active uncertain` in this block.",
            )
