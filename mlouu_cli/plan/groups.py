"""The variables of one type, with their bounds, elements, laws and initial values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from mlouu_cli.deck.faults import attempt, need
from mlouu_cli.deck.tree import Node
from mlouu_cli.deck.wording import listed, quoted
from mlouu_cli.plan.laws import Law, default_value, support
from mlouu_cli.plan.lists import bounds, shares
from mlouu_cli.plan.records import Variable
from mlouu_cli.plan.uncertain import aleatory_laws, interval_laws, set_laws
from mlouu_cli.plan.variable_types import VariableType


def read_group(group: Node, kind: VariableType, names: Sequence[str]) -> list[Variable]:
    start = group["initial_state" if kind.role == "state" else "initial_point"]
    values = attempt(start.each, len(names), "variable")
    if kind.role == "aleatory":
        laws = aleatory_laws(group, kind.keyword.removesuffix("_uncertain"), names)
        variables = [_of_law(kind, *pair) for pair in zip(names, laws, strict=True)]
    elif group.takes("elements"):
        variables = _sets(group, kind, names)
    elif kind.role == "epistemic":
        laws = interval_laws(group, names, kind.domain == "continuous")
        variables = [
            replace(_between(kind, name, *support(law)), law=law)
            for name, law in zip(names, laws, strict=True)
        ]
    else:
        limits = bounds(group["lower_bounds"], group["upper_bounds"], names, "variable")
        variables = [_between(kind, *triple) for triple in zip(names, *limits, strict=True)]
    for index, value in enumerate(need(values)):
        variables[index] = _started(variables[index], value, start, index)
    return variables


def _of_law(kind: VariableType, name: str, law: Law) -> Variable:
    initial = default_value(law)
    elements = law["abscissas"] if law.name == "histogram_point" else ()
    initial = float(initial) if kind.domain == "continuous" else initial
    return Variable(name, kind.role, kind.domain, initial, False, *support(law), elements, law)


def _between(kind: VariableType, name: str, lower: float, upper: float) -> Variable:
    """Starts where Dakota does."""
    finite = [bound for bound in (lower, upper) if math.isfinite(bound)]
    initial: float
    if kind.domain == "continuous":
        initial = sum(bound / len(finite) for bound in finite) + 0.0
    elif len(finite) == 2:
        initial = (int(lower) + int(upper)) // 2
    else:
        initial = int(min(max(0, lower), upper))
    return Variable(name, kind.role, kind.domain, initial, lower=lower, upper=upper)


def _sets(group: Node, kind: VariableType, names: Sequence[str]) -> list[Variable]:
    node = group["elements"]
    sets = shares(node, group["elements_per_variable"], len(names), "variable")
    laws = set_laws(group, sets) if kind.role == "epistemic" else [None] * len(sets)
    variables = []
    for name, elements, law in zip(names, sets, laws, strict=True):
        _check_elements(node, name, elements)
        middle = elements[(len(elements) - 1) // 2]
        variable = Variable(name, kind.role, kind.domain, middle, elements=elements, law=law)
        if kind.domain != "string":
            variable = replace(variable, lower=elements[0], upper=elements[-1])
        variables.append(variable)
    return variables


def _check_elements(node: Node, name: str, elements: Sequence[Any]) -> None:
    # Dakota wants strings in alphabetical order too, which 'coarse' 'medium' 'fine' are not.
    is_text = isinstance(elements[0], str)
    for left, right in pairwise(sorted(elements) if is_text else elements):
        if left == right:
            node.fail(f"the elements of {name} hold {quoted(left)} twice", node.comma_hint)
        if left > right:
            fix = "Sort them, and any list that pairs with them, such as solution_level_cost."
            node.fail(
                f"the elements of {name} must increase, but {right} follows {left}",
                node.comma_hint or fix,
            )
    if is_text and not all(element.strip() and element.isprintable() for element in elements):
        node.fail(f"the elements of {name} must be printable text on one line")


def _started(variable: Variable, value: Any, node: Node, index: int) -> Variable:
    if variable.elements:
        if value not in variable.elements:
            message = f"{node.name} {quoted(value)} is not an element of {variable.name}"
            node.fail(message, f"Choose {listed(map(quoted, variable.elements))}.", index)
        return replace(variable, initial=value)
    within = type(value)(min(max(value, variable.lower), variable.upper))
    if within != value:
        outside = f"{node.name} {value:g} is outside the bounds of {variable.name}"
        node.warn(f"{outside}, and is moved to {within:g}", index)
    return replace(variable, initial=within)
