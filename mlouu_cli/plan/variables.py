"""A variables block."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NoReturn

from mlouu_cli.deck.faults import Abandoned, attempt, need
from mlouu_cli.deck.tree import Node
from mlouu_cli.deck.wording import choose_among, counted, quoted
from mlouu_cli.plan.groups import read_group
from mlouu_cli.plan.lists import descriptors
from mlouu_cli.plan.records import Variable, Variables
from mlouu_cli.plan.variable_types import VARIABLE_TYPES, VariableType


@dataclass(frozen=True)
class Declared:
    """A block's variables, with what is needed to point at their faults."""

    block: Node
    variables: Variables
    groups: dict[str, Node]
    """By descriptor, the keyword of its type."""
    broken: frozenset[str]
    """Variables of which only the name and the type are known, because of a fault."""
    sure_names: bool
    """No fault has hidden a variable or its descriptor."""

    @cached_property
    def by_name(self) -> dict[str, Variable]:
        return {variable.name: variable for variable in self.variables.members}

    def sound(self, variables: tuple[Variable, ...]) -> tuple[Variable, ...]:
        """`variables`, provided that everything about them is known."""
        if not self.sure_names or any(variable.name in self.broken for variable in variables):
            raise Abandoned
        return variables

    def named(self, node: Node, index: int = 0) -> Variable:
        """The variable that value number `index` of `node` names."""
        name = node.values[index]
        if name not in self.by_name:
            message = f"{node.name} names no variable of the block on line {self.block.place.line}"
            self.fail(node, f"{message}: {quoted(name)}", choose_among(name, self.by_name), index)
        if name in self.broken:
            raise Abandoned
        return self.by_name[name]

    def fail(self, node: Node, message: str, fix: str = "", index: int | None = None) -> NoReturn:
        """Fails for want of a variable, unless an earlier fault may have hidden it."""
        if self.sure_names:
            node.fault(message, fix, index)
        raise Abandoned

    def of_each_type(self) -> dict[object, list[Variable]]:
        types: dict[object, list[Variable]] = {}
        for variable in self.variables.members:
            types.setdefault(self.groups[variable.name].keyword, []).append(variable)
        return types


def read_variables(block: Node) -> Declared:
    present = [
        (kind, group)
        for kind in VARIABLE_TYPES
        if (group := reduce(Node.__getitem__, kind.path.split(), block))
    ]
    parts = [attempt(_read_type, kind, group) for kind, group in present]
    groups: dict[str, Node] = {}
    members: list[Variable] = []
    broken: set[str] = set()
    sure_names = not block.incomplete
    for (_, group), part in zip(present, parts, strict=True):
        variables, named, sound = need(part)
        for index, variable in enumerate(variables):
            if variable.name in groups:
                message = f"another variable is already named {quoted(variable.name)}"
                group["descriptors"].fault(message, index=index)
                sure_names = False
            groups[variable.name] = group
        members += variables
        broken |= set() if sound else {variable.name for variable in variables}
        sure_names &= named
    if not members and sure_names:
        block.fail(
            "the variables block declares no variable", "`mlouu help variables` lists the types."
        )
    correlations = attempt(_correlations, block["uncertain_correlation_matrix"], members) or ()
    variables = Variables(tuple(members), correlations)
    return Declared(block, variables, groups, frozenset(broken), sure_names)


def _read_type(kind: VariableType, group: Node) -> tuple[list[Variable], bool, bool]:
    """The variables, whether their names are the deck's, and whether the rest is."""
    count, labels = group.value, group["descriptors"]
    given = attempt(descriptors, labels, count, "variable")
    names = given or [f"{kind.stem}_{number}" for number in range(1, count + 1)]
    variables = attempt(read_group, group, kind, names)
    stand_ins = [Variable(name, kind.role, kind.domain, 0) for name in names]
    return variables or stand_ins, given is not None, variables is not None


def _correlations(node: Node, members: list[Variable]) -> tuple[tuple[float, ...], ...]:
    if not node:
        return ()
    names = [variable.name for variable in members if variable.role == "aleatory"]
    values, size = node.values, len(names)
    if len(values) != size * size:
        but = f"needs {size * size} for {counted(size, 'aleatory variable')}"
        node.miscounted(but, "the whole matrix, row by row")
    # Imported here because it needs NumPy, which `mlouu check` otherwise does without.
    from mlouu_cli.plan.copula import correlation_faults

    rows = tuple(values[start : start + size] for start in range(0, len(values), size))
    for fault in correlation_faults(names, rows):
        node.fault(fault)
    return rows
