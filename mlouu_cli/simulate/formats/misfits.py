"""Saying how a driver's answer differs from what the deck declares."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from mlouu_cli.simulate.formats.numbers import quoted

_LISTED_NAMES = 12


class Misfit(Exception):
    """An answer that cannot be used. `line` is that of the results file, if there is one."""

    def __init__(self, reason: str, line: int | None = None) -> None:
        super().__init__(reason)
        self.line = line


def listed(names: Iterable[object]) -> str:
    names = list(names)
    shown = ", ".join(quoted(str(name)) for name in names[:_LISTED_NAMES]) or "none"
    return shown + (f" and {len(names) - _LISTED_NAMES} more" if names[_LISTED_NAMES:] else "")


def require_names(declared: Sequence[str], given: Iterable[object]) -> None:
    given = dict.fromkeys(given)
    if missing := [name for name in declared if name not in given]:
        raise Misfit(
            f"no value for {listed(missing)}: the deck declares {listed(declared)}, "
            f"and the driver gave {listed(given)}"
        )


def require_finite(names: Sequence[str], values: Sequence[float]) -> None:
    for name, value in zip(names, values, strict=False):
        if not math.isfinite(value):
            raise Misfit(not_finite(name, value))


def not_finite(name: str, value: float) -> str:
    shown = "NaN" if math.isnan(value) else f"infinite ({value})"
    return f"the response {quoted(name)} is {shown}, and this study needs a finite number"
