"""Numbers as people read them."""

from __future__ import annotations

import math


def number(value: float | str | None, digits: int = 6) -> str:
    """`value` to `digits` significant digits; a dash for one that is missing."""
    if isinstance(value, str):
        return value
    if value is None or math.isnan(value):
        return "-"
    if isinstance(value, int) or 10**digits <= abs(value) * 1.0005 < 1e9:
        return f"{value:.0f}"
    return f"{value:.{digits}g}"


def with_error(value: float | None, std_error: float | None, sign: str = "±") -> str:
    """`value ± std_error`, with the value cut at the error's second digit."""
    if value is None or not math.isfinite(value) or std_error == 0:
        return number(value, 10)
    if std_error is None or not math.isfinite(std_error):
        return f"{number(value)} {sign} unknown"
    last = math.floor(math.log10(std_error)) - 1
    size = max(abs(value), std_error)
    if size >= 1e-4 and size < 1e12 and last >= -12:
        places = max(0, -last)
        return f"{value:.{places}f} {sign} {std_error:.{places}f}"
    digits = min(16, max(0, math.floor(math.log10(size)) - last))
    return f"{value:.{digits}e} {sign} {std_error:.1e}"
