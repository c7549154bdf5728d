"""The linear constraints on the design variables, and their scaling."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from mlouu_cli.deck.tree import Node
from mlouu_cli.deck.wording import choose_among, listed, quoted
from mlouu_cli.plan.lists import bounds, matrix
from mlouu_cli.plan.records import Variable
from mlouu_cli.plan.stage import Stage

_LINEAR = tuple(
    f"linear_inequality_{part}" for part in ("constraint_matrix", "lower_bounds", "upper_bounds")
)
_SCALE_TYPES = ("none", "auto", "value", "log")


class Linear(NamedTuple):
    """The fields of `Problem` with these names."""

    linear_matrix: tuple[tuple[float, ...], ...]
    linear_lower: tuple[float, ...]
    linear_upper: tuple[float, ...]


class Scaling(NamedTuple):
    """The fields of `Problem` with these names."""

    scales: tuple[float | None, ...] = ()
    logarithmic: tuple[bool, ...] = ()


def read_linear(stage: Stage, design: Sequence[Variable]) -> Linear:
    """Old decks have the linear constraints in the method block."""
    block, method = stage.declared.block, stage.method
    for keyword in _LINEAR:
        if block[keyword] and method[keyword]:
            method[keyword].fail(f"{keyword} is given in the variables block too")
    node, lower, upper = (block[keyword] or method[keyword] for keyword in _LINEAR)
    if not node and (limits := lower or upper):
        limits.fail(f"{limits.name} needs a {node.name}")
    names = listed((variable.name for variable in design), "and")
    rows = matrix(node, len(design), f"the coefficients of {names}")
    labels = [f"linear constraint {number}" for number in range(1, len(rows) + 1)]
    return Linear(tuple(rows), *bounds(lower, upper, labels, "row"))


def read_scaling(stage: Stage, design: Sequence[Variable], linear: Linear | None) -> Scaling:
    group = stage.declared.block["continuous_design"]
    types, scales = group["scale_types"], group["scales"]
    if not (given := types or scales) or design[0].role != "design":
        return Scaling()
    if not stage.method["scaling"]:
        given.warn(f"as in Dakota, {given.name} has no effect without `scaling` in the method")
        return Scaling()
    # Under `active all`, variables of other types follow the design variables.
    count, others = group.value, len(design) - group.value
    lengths = (scales.each(count, "variable", shared=True) or (0.0,) * count) + (0.0,) * others
    kinds = (types.each(count, "variable", shared=True) or ("value",) * count) + ("none",) * others
    pairs = list(zip(kinds, lengths, strict=True))
    for index, (kind, length) in enumerate(pairs):
        coupled = linear is not None and any(row[index] for row in linear.linear_matrix)
        _check_scale(group, index, design[index], kind, length, coupled)
    return Scaling(
        tuple(abs(length) if kind == "value" else None for kind, length in pairs),
        tuple(kind == "log" for kind in kinds),
    )


def _check_scale(
    group: Node, index: int, variable: Variable, kind: str, length: float, coupled: bool
) -> None:
    types, name = group["scale_types"], variable.name
    if kind not in _SCALE_TYPES:
        fix = choose_among(kind, _SCALE_TYPES)
        types.fail(f"there is no scale type {quoted(kind)}", fix, index)
    if kind == "value" and not length:
        message = f"the scale type 'value' needs a scale other than 0 for {name}"
        (group["scales"] or types).fail(message, index=index)
    if kind == "log" and (float(variable.initial) <= 0 or -math.inf < variable.lower <= 0):
        types.fail(f"log scaling needs {name} to start and stay above 0", index=index)
    if kind == "log" and coupled:
        types.fail(f"{name} has log scaling, so it cannot be in a linear constraint", index=index)
