"""The resolutions of one single model, and their costs."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mlouu_cli.deck.faults import attempt
from mlouu_cli.deck.tree import Node
from mlouu_cli.deck.wording import choose_among, listed, quoted
from mlouu_cli.plan.records import Variable
from mlouu_cli.plan.responses import Responses
from mlouu_cli.plan.variables import Declared
from mlouu_cli.simulate.spec import Value
from mlouu_cli.text import counted

MAX_LEVELS = 100

_MOST_DIGITS = 100
"""Allocations take products and ratios of costs, which must not overflow."""


@dataclass(frozen=True)
class Resolutions:
    control: Variable | None
    costs: dict[Value | None, float | None]
    """By the control's value, the cheapest first. Without a control there is one, under None."""
    cost_metadata: str | None

    @property
    def finest(self) -> Value | None:
        return list(self.costs)[-1]

    @property
    def initial(self) -> Value | None:
        return None if self.control is None else self.control.initial


def read_resolutions(single: Node, declared: Declared, responses: Responses) -> Resolutions:
    pointer, field = single["solution_level_control"], single["cost_recovery_metadata"]
    if field and field.value not in responses.metadata:
        fix = choose_among(field.value, responses.metadata)
        fix = fix or f"Add `metadata = {quoted(field.value)}` to the responses block."
        field.fault(f"the responses have no metadata field {quoted(field.value)}", fix, 0)
    control = declared.named(pointer) if pointer else None
    settings = (None,) if control is None else _settings(pointer, control)
    costs = attempt(_costs, single["solution_level_cost"], control, settings)
    if not costs:
        return Resolutions(control, dict.fromkeys(settings), field.value)
    ordered = sorted(zip(settings, costs, strict=True), key=lambda level: level[1])
    return Resolutions(control, dict(ordered), None)


def _settings(pointer: Node, control: Variable) -> tuple[Value, ...]:
    if control.domain == "continuous" or control.role in ("aleatory", "epistemic"):
        what = "continuous" if control.domain == "continuous" else "uncertain"
        fix = "Declare it under discrete_state_set or discrete_state_range."
        pointer.fail(f"the level control {control.name} must not be {what}", fix, 0)
    count = len(control.elements) or control.upper - control.lower + 1
    if math.isinf(count):
        pointer.fail(
            f"the level control {control.name} needs lower_bounds and upper_bounds", index=0
        )
    if count > MAX_LEVELS:
        pointer.fail(
            f"{control.name} has {count:,} values; there may be at most {MAX_LEVELS} levels"
        )
    return control.elements or tuple(range(int(control.lower), int(control.upper) + 1))


def _costs(
    node: Node, control: Variable | None, settings: tuple[Value | None, ...]
) -> tuple[float, ...]:
    costs, count = node.values, len(settings)
    ratio = len(costs) == 1 and count > 1
    if any(abs(math.log10(cost)) * (count - 1 if ratio else 1) > _MOST_DIGITS for cost in costs):
        node.fail(f"the cost of each level must be from 1e-{_MOST_DIGITS} to 1e{_MOST_DIGITS}")
    if ratio:
        return tuple(costs[0] ** level for level in range(count))
    if costs and len(costs) != count:
        if control is None:
            node.miscounted("there is no solution_level_control", "the control, or a single cost")
        values = listed(map(str, settings), "and")
        but = f"{control.name} has {counted(count, 'level')} ({values})"
        node.miscounted(but, "one cost for each level", count)
    return costs
