"""A model's variables and levels in words."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

from mlouu_cli.deck.wording import listed
from mlouu_cli.plan.formulas import number
from mlouu_cli.plan.laws import describe_law
from mlouu_cli.plan.records import Level, Model, NestedModel, SimulationModel, Variable
from mlouu_cli.simulate.spec import InterfaceSpec, Value

MOST_LINES = 100
"""Of one list."""


def indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" if line else line for line in lines]


def limited(items: Sequence[str]) -> list[str]:
    more = len(items) - MOST_LINES
    return [*items[:MOST_LINES], *([f"and {more:,} more"] if more > 0 else [])]


def section(title: str, lines: Sequence[str]) -> list[str]:
    """Nothing for no lines, and one line for one."""
    if len(lines) < 2:
        return [f"{title}: {line}" for line in lines]
    return [f"{title}:", *indented(limited(lines))]


def describe_variables(model: Model, outer: NestedModel | None = None) -> Iterator[str]:
    """`outer` is the nested model that runs on this one."""
    set_by: dict[str, list[str]] = {}
    for insertion in outer.insertions if outer else ():
        what = f"{insertion.parameter} " if insertion.parameter else ""
        set_by.setdefault(insertion.inner, []).append(f"{what}set by the outer {insertion.outer}")
    if isinstance(model, SimulationModel):
        for name in {name for level in model.levels for name, _ in level.fixed}:
            set_by[name] = ["set by the level"]
    members = model.variables.members
    width = min(24, max(len(variable.name) for variable in members))
    lines = [f"{v.name:<{width}}  {_variable(v, set_by.get(v.name, []))}" for v in members]
    yield from ("Variables:", *indented(limited(lines)))
    if model.variables.correlations:
        yield "  The aleatory variables are correlated."


def _variable(variable: Variable, setters: list[str]) -> str:
    parts: list[str] = [variable.role]
    if variable.elements:
        parts.append(f"one of {listed(map(_value, variable.elements))}")
    elif variable.law is None and (variable.lower, variable.upper) != (-math.inf, math.inf):
        parts.append(f"in [{number(variable.lower)}, {number(variable.upper)}]")
    if variable.law is not None:
        parts.append(describe_law(variable.law))
    if not setters and not variable.active:
        parts.append(f"fixed at {_value(variable.initial)}")
    elif variable.active and variable.law is None:
        parts.append(f"varied, initially {_value(variable.initial)}")
    return ", ".join(parts + setters)


def describe_levels(model: SimulationModel) -> Iterator[str]:
    levels = model.levels
    interfaces = list(dict.fromkeys(level.interface for level in levels))
    if len(levels) > 1 or levels[0].setting is not None or levels[0].cost is not None:
        lines = [_level(level, several=len({x.model_id for x in levels}) > 1) for level in levels]
        yield from section("Levels, coarsest first" if len(levels) > 1 else "Level", lines)
    yield from section("Simulator", [_interface(interface) for interface in interfaces])


def _level(level: Level, several: bool) -> str:
    parts = [f"model {level.model_id}"] if several else []
    parts += [f"{name} = {_value(value)}" for name, value in level.fixed[:MOST_LINES]]
    if level.cost is not None:
        parts.append(f"cost {number(level.cost)}")
    elif level.cost_metadata is not None:
        parts.append(f"cost from the metadata field {level.cost_metadata}")
    else:
        parts.append("cost measured as run time")
    return ", ".join(parts)


def _interface(spec: InterfaceSpec) -> str:
    commands = [c for c in (spec.input_filter, *spec.drivers, spec.output_filter) if c]
    kind = "python vectorized" if spec.kind == "vectorized" else spec.kind
    parts = [f"{kind} {' then '.join(map(repr, commands))}"]
    if spec.batch:
        parts.append(f"in batches of {spec.batch_size}" if spec.batch_size else "in batches")
    if spec.asynchronous:
        parts.append(f"{spec.concurrency or 'several'} at once")
    if spec.executor.kind != "local":
        parts.append(f"on {spec.executor.kind}")
    if spec.timeout is not None:
        parts.append(f"at most {number(spec.timeout)} s each")
    if spec.failure_capture.action != "abort":
        parts.append(f"on failure {spec.failure_capture.action}")
    return (f"{spec.id}, " if spec.id else "") + ", ".join(parts)


def _value(value: Value) -> str:
    return repr(value) if isinstance(value, str) else number(value)
