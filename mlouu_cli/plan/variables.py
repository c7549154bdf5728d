"""A variables block."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, NoReturn

from mlouu_cli.deck.faults import Abandoned, attempt, need
from mlouu_cli.deck.keywords import Keyword
from mlouu_cli.deck.tree import Node
from mlouu_cli.deck.wording import choose_among, quoted
from mlouu_cli.plan.groups import read_group
from mlouu_cli.plan.lists import descriptors
from mlouu_cli.plan.records import Variable, Variables
from mlouu_cli.plan.variable_types import VARIABLE_TYPES, VariableType
from mlouu_cli.text import counted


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

    def of_each_type(self) -> dict[Keyword, list[Variable]]:
        types: dict[Keyword, list[Variable]] = {}
        for variable in self.variables.members:
            types.setdefault(self.groups[variable.name].keyword, []).append(variable)
        return types


class _Group(NamedTuple):
    """The variables of one type. Where a fault hides them, stand-ins let other checks go on."""

    node: Node
    variables: list[Variable]
    named: bool
    sound: bool


def read_variables(block: Node) -> Declared:
    nodes = {kind: reduce(Node.__getitem__, kind.path.split(), block) for kind in VARIABLE_TYPES}
    attempts = [attempt(_read_group, kind, node) for kind, node in nodes.items() if node]
    groups = [need(group) for group in attempts]
    members = [variable for group in groups for variable in group.variables]
    owners = _owners(groups)
    if not members and not block.incomplete:
        fix = "`mlouu help variables` lists the types."
        block.fail("the variables block declares no variable", fix)
    correlations = attempt(_correlations, block["uncertain_correlation_matrix"], members) or ()
    named = all(group.named for group in groups) and len(owners) == len(members)
    return Declared(
        block,
        Variables(tuple(members), correlations),
        owners,
        frozenset(v.name for group in groups if not group.sound for v in group.variables),
        sure_names=named and not block.incomplete,
    )


def _read_group(kind: VariableType, node: Node) -> _Group:
    given = attempt(descriptors, node["descriptors"], node.value, "variable")
    names = given or [f"{kind.stem}_{number}" for number in range(1, node.value + 1)]
    variables = attempt(read_group, node, kind, names)
    stand_ins = [Variable(name, kind.role, kind.domain, 0) for name in names]
    return _Group(node, variables or stand_ins, given is not None, variables is not None)


def _owners(groups: list[_Group]) -> dict[str, Node]:
    owners: dict[str, Node] = {}
    for group in groups:
        for index, variable in enumerate(group.variables):
            if variable.name in owners:
                message = f"another variable is already named {quoted(variable.name)}"
                group.node["descriptors"].fault(message, index=index)
            owners[variable.name] = group.node
    return owners


def _correlations(node: Node, members: list[Variable]) -> tuple[tuple[float, ...], ...]:
    if not node:
        return ()
    names = [variable.name for variable in members if variable.role == "aleatory"]
    values, size = node.values, len(names)
    if len(values) != size * size:
        but = f"needs {size * size} for {counted(size, 'aleatory variable')}"
        node.miscounted(but, "the whole matrix, row by row", size * size)
    # Imported here because it needs NumPy, which `mlouu check` otherwise does without.
    from mlouu_cli.plan.copula import correlation_faults

    rows = tuple(values[start : start + size] for start in range(0, len(values), size))
    for fault in correlation_faults(names, rows):
        node.fault(fault)
    return rows
