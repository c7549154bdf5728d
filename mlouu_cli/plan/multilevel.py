"""The options of `multilevel_sampling`."""

from __future__ import annotations

from typing import Any

from mlouu_cli.deck.faults import Abandoned, attempt, need
from mlouu_cli.estimate.options import MultilevelOptions, Row, Statistic
from mlouu_cli.plan.budgets import check_pilot, read_stopping
from mlouu_cli.plan.mappings import moments, weighted_rows
from mlouu_cli.plan.records import SimulationModel
from mlouu_cli.plan.stage import Stage


def scalarizations(stage: Stage, nested_rows: tuple[Row, ...] | None) -> tuple[Row, ...]:
    """The rows that `allocation_target scalarization` stands for; none for another target."""
    target = stage.method["allocation_target"]["scalarization"]
    mapping, names = target["scalarization_response_mapping"], stage.responses.names
    if not target:
        return ()
    if mapping:
        central = stage.method["final_moments"].choice == "central"
        columns = moments(len(names), "central" if central else "standard")
        rows = tuple(weighted_rows(mapping, columns, names))
    elif nested_rows is None:
        fix = "Give it the weights of the mean and of sigma of each response, such as 1 3."
        target.fail(f"outside a nested model, scalarization needs a {mapping.name}", fix)
    elif not (rows := nested_rows):
        raise Abandoned
    if not any(rows):
        mapping.fail("scalarization has only weights of zero, so there is nothing to estimate")
    return rows


def multilevel_options(
    stage: Stage, model: SimulationModel | None, rows: tuple[Row, ...]
) -> MultilevelOptions:
    """`rows` are the scalarizations. Without a `model`, only faults are looked for."""
    method = stage.method
    target, relaxation = method["allocation_target"], method["relaxation"]
    mode = method["solution_mode"].choice
    if relaxation and mode != "online_pilot":
        relaxation.fault(f"relaxation is for online_pilot, and {mode} has no rounds to relax")
    stopping = attempt(read_stopping, method)
    levels = need(model).levels
    if len(seeds := method["seed_sequence"].data) > len(levels):
        method["seed_sequence"].warn(f"only the first {len(levels)} of {len(seeds)} seeds are used")
    options = MultilevelOptions(
        targets=_targets(target.choice, len(stage.responses.names), rows),
        pilot_samples=method["pilot_samples"].each(len(levels), "level", shared=True),
        aggregation=method["qoi_aggregation"].choice,
        max_iterations=method["max_iterations"].setting,
        numerical_allocation="optimization" in target[target.choice].children,
        covariance=method["covariance_approximation"].choice,
        solution_mode=mode,
        relaxation_factors=relaxation["factor_sequence"].data or relaxation["fixed_factor"].data,
        recursive_relaxation=relaxation["recursive_factor"].setting,
        weighted=bool(method["weighted"]),
        sample_type=method["sample_type"].choice,
        **need(stopping)._asdict(),
    )
    check_pilot(stage, levels, options)
    return options


def _targets(choice: str, responses: int, rows: tuple[Row, ...]) -> tuple[Row, ...]:
    if choice == "scalarization":
        return tuple(row for row in rows if row)
    kind: Any = "std_deviation" if choice == "standard_deviation" else choice
    return tuple(((1.0, Statistic(index, kind)),) for index in range(responses))


def warn_of_unseen_spread(stage: Stage, nested_rows: tuple[Row, ...]) -> None:
    target = stage.method["allocation_target"]
    weighs_spread = any(part.kind != "mean" for row in nested_rows for _, part in row)
    if weighs_spread and target.choice == "mean":
        target.warn(
            "the response mappings weigh sigma or the variance, but samples are allocated for the "
            "mean alone, so the tolerance does not bound their error; write `allocation_target "
            "scalarization`"
        )
