"""The points of a parameter study.

Studies step in coordinates: a variable's value, or for a set the index of its element.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from pathlib import Path

from mlouu_cli.deck.faults import attempt, need
from mlouu_cli.deck.limits import MAX_INTEGER
from mlouu_cli.deck.tree import Node
from mlouu_cli.deck.wording import listed
from mlouu_cli.plan.laws import nominal_bounds
from mlouu_cli.plan.lists import matrix
from mlouu_cli.plan.point_files import MAX_POINTS, check_size, imported_points
from mlouu_cli.plan.records import Variable
from mlouu_cli.plan.stage import Stage
from mlouu_cli.simulate.spec import Value

Point = tuple[Value, ...]

_DOMAINS = ("continuous", "integer", "string", "real")


def study_points(stage: Stage, folder: Path) -> tuple[Point, ...]:
    method, variables = stage.method, stage.active
    match method.name:
        case "vector_parameter_study":
            return _vector(method, variables)
        case "centered_parameter_study":
            return _centered(method, variables)
        case "multidim_parameter_study":
            return _grid(method["partitions"], variables)
    node = method.one_of("points")
    return (
        _listed(node, variables)
        if node.name == "list_of_points"
        else imported_points(stage, folder)
    )


def _listed(node: Node, variables: Sequence[Variable]) -> tuple[Point, ...]:
    width = len(variables)
    rows = matrix(node, width, f"the values of {listed((v.name for v in variables), 'and')}")
    return tuple(
        tuple(
            _value(v, row[place], node, first * width + place) for place, v in enumerate(variables)
        )
        for first, row in enumerate(rows)
    )


def _vector(method: Node, variables: Sequence[Variable]) -> tuple[Point, ...]:
    node, count = method.one_of("direction"), method["num_steps"].value
    check_size(method["num_steps"], count + 1, len(variables))
    steps = node.each(len(variables), "active variable")
    if node.name == "final_point":
        steps = tuple(
            (end - _start(v)) / max(count, 1) for v, end in zip(variables, steps, strict=True)
        )
    lines = [
        _line(variable, _start(variable), step, range(count + 1), node, index)
        for index, (variable, step) in enumerate(zip(variables, steps, strict=True))
    ]
    return tuple(zip(*lines, strict=True))


def _centered(method: Node, variables: Sequence[Variable]) -> tuple[Point, ...]:
    node, width = method["step_vector"], len(variables)
    steps = attempt(node.each, width, "active variable")
    counts = method["steps_per_variable"].each(width, "active variable", shared=True)
    check_size(method["steps_per_variable"], 1 + 2 * sum(counts), width)
    centre = tuple(variable.initial for variable in variables)
    points = [centre]
    for index in _by_domain(variables):
        variable, count = variables[index], counts[index]
        offsets = [*range(-count, 0), *range(1, count + 1)]
        line = _line(variable, _start(variable), need(steps)[index], offsets, node, index)
        points += [(*centre[:index], value, *centre[index + 1 :]) for value in line]
    return tuple(points)


def _grid(node: Node, variables: Sequence[Variable]) -> tuple[Point, ...]:
    counts = node.each(len(variables), "active variable", shared=True)
    size = 1
    for count in counts:
        size = min(size * (count + 1), MAX_POINTS**2)
    check_size(node, size, len(variables))
    lines = [attempt(_axis, variables[i], count, node, i) for i, count in enumerate(counts)]
    # `product` varies its last argument fastest.
    order = _by_domain(variables)[::-1]
    places = sorted(range(len(order)), key=order.__getitem__)
    grid = product(*(need(lines[index]) for index in order))
    return tuple(tuple(point[place] for place in places) for point in grid)


def _axis(variable: Variable, count: int, node: Node, index: int) -> list[Value]:
    if not count:
        return [variable.initial]
    lower, upper = (
        nominal_bounds(variable.law) if variable.law else (variable.lower, variable.upper)
    )
    if variable.elements:
        lower, upper = 0, len(variable.elements) - 1
    if not math.isfinite(upper - lower):
        fix = "Give it lower_bounds and upper_bounds, or 0 partitions."
        node.fail(f"{variable.name} has no bounds to partition", fix, index)
    return _line(variable, lower, (upper - lower) / count, range(count + 1), node, index)


def _by_domain(variables: Sequence[Variable]) -> list[int]:
    """The order in which Dakota varies them."""
    return sorted(range(len(variables)), key=lambda index: _DOMAINS.index(variables[index].domain))


def _start(variable: Variable) -> float:
    initial = variable.initial
    if variable.elements:
        return variable.elements.index(initial)
    assert not isinstance(initial, str)
    return initial


def _line(
    variable: Variable, start: float, step: float, offsets: Sequence[int], node: Node, index: int
) -> list[Value]:
    if variable.domain != "continuous" and any(offsets):
        if step % 1:
            unit = "elements" if variable.elements else "integers"
            node.fail(f"{variable.name} steps through {unit}, not by {step:.6g}", index=index)
        step = int(step)
    return [_value(variable, start + offset * step, node, index) for offset in offsets]


def _value(variable: Variable, coordinate: float, node: Node, index: int) -> Value:
    if variable.elements:
        if coordinate % 1 or not 0 <= coordinate < len(variable.elements):
            message = f"{variable.name} has no element of index {coordinate:g}"
            fix = (
                f"A set variable is given by an index, here from 0 to {len(variable.elements) - 1}."
            )
            node.fail(message, fix, index)
        return variable.elements[int(coordinate)]
    if variable.domain == "continuous":
        if not math.isfinite(coordinate):
            node.fail(f"{variable.name} grows beyond the largest number", index=index)
        return float(coordinate)
    if coordinate % 1 or abs(coordinate) > MAX_INTEGER:
        node.fail(f"{variable.name} is an integer, and cannot be {coordinate:g}", index=index)
    return int(coordinate)
