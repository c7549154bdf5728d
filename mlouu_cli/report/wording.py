"""Parts of a results record by the names that the console and the HTML report give them."""

from __future__ import annotations

from collections.abc import Iterator

from mlouu_cli.report.numbers import number
from mlouu_cli.report.record import Record


def constraint_text(constraint: Record, at_most: str = "<=") -> str:
    lower = f"{number(constraint['lower'])} {at_most} " if "lower" in constraint else ""
    upper = f" {at_most} {number(constraint['upper'])}" if "upper" in constraint else ""
    return lower + constraint["formula"] + upper


def level_name(level: Record) -> str:
    labels = [number(level[key]) for key in ("setting", "model") if key in level]
    return f"{level['level']} ({labels[0]})" if labels else str(level["level"])


def named_estimates(run: Record) -> Iterator[tuple[str, Record]]:
    """The quantities that replicates are compared by. Design variables have no `std_error`."""
    if "best" in run:
        yield from ((name, {"value": value}) for name, value in run["best"]["variables"].items())
        yield from run["best"]["responses"].items()
        return
    for response, moments in run.get("statistics", {}).items():
        yield from ((f"{kind}({response})", estimate) for kind, estimate in moments.items())
    formulas = run.get("scalarization_formulas", ())
    yield from zip(formulas, run.get("scalarizations", ()), strict=True)
    yield from ((mapping["formula"], mapping) for mapping in run.get("level_mappings", ()))
    for entry in () if "statistics" in run else run.get("history", ()):
        for name, estimate in entry.get("responses", {}).items():
            yield f"{name} at point {entry['evaluation']}", estimate
