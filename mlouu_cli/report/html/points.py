"""The responses at the points of a parameter study."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlouu_cli.report.html import svg
from mlouu_cli.report.html.parts import MAX_ROWS, Z95, Chart, Section, Table, estimate_text
from mlouu_cli.report.html.progress import series
from mlouu_cli.report.numbers import number
from mlouu_cli.report.record import Record

MAX_COLUMNS = 10
MAX_MAP_MARKS = 900


def points_section(history: Sequence[Record]) -> Section:
    section = Section("points", "Responses at each point")
    variables = list(history[0]["variables"])
    responses = next((list(entry["responses"]) for entry in history if "responses" in entry), [])
    varied = [name for name in variables if len({e["variables"][name] for e in history}) > 1]
    numeric = all(not isinstance(history[0]["variables"][name], str) for name in varied)
    mapped = numeric and len(varied) == 2 and _fills_plane(history, varied)
    drawn = [
        history[i] for i in svg.thinned(len(history), MAX_MAP_MARKS if mapped else svg.MAX_MARKS)
    ]
    for name in section.first(responses, "responses' charts"):
        if mapped:
            section.charts.append(_map(drawn, name, *varied))
        else:
            section.charts.append(
                _curve(drawn, name, varied[0] if numeric and len(varied) == 1 else None)
            )
    if len(drawn) < len(history):
        section.notes.append(f"{len(drawn)} of {len(history)} points are drawn.")
    variables = section.first(variables, "variables", MAX_COLUMNS)
    responses = section.first(responses, "responses' columns", MAX_COLUMNS)
    rows = [
        [str(entry["evaluation"])]
        + [number(entry["variables"][name]) for name in variables]
        + [estimate_text(entry.get("responses", {}).get(name)) for name in responses]
        for entry in section.first(history, "rows of the table", MAX_ROWS)
    ]
    section.tables.append(
        Table("Points", ["Point", *variables, *responses], rows, 0, len(rows) > 25)
    )
    return section


def _fills_plane(history: Sequence[Record], varied: Sequence[str]) -> bool:
    """Whether the points spread over both variables, as those along a vector do not."""
    points = np.array([svg.numbers(e["variables"][name] for e in history) for name in varied])
    return bool(np.isfinite(points).all() and abs(np.corrcoef(points)[0, 1]) < 0.999)


def _curve(entries: Sequence[Record], name: str, variable: str | None) -> Chart:
    axes = svg.new_axes(variable or "point", name)
    places = svg.numbers(e["variables"][variable] if variable else e["evaluation"] for e in entries)
    order = np.argsort(places, kind="stable")
    values, errors = (series(entries, name, key)[order] for key in ("value", "std_error"))
    marks = ("o" if len(entries) <= 60 else ".") + ("-" if variable else "")
    axes.plot(places[order], values, marks, color=svg.BLUE, lw=1)
    caption = f"{name} against {variable or 'the number of the point'}."
    if (errors > 0).any():
        axes.vlines(places[order], values - Z95 * errors, values + Z95 * errors, color=svg.BLUE)
        caption += " Bars are 95% intervals."
    if variable is None:
        svg.count_along(axes.xaxis)
    return svg.chart(axes, caption)


def _map(entries: Sequence[Record], name: str, across: str, up: str) -> Chart:
    axes = svg.new_axes(across, up)
    x, y = (svg.numbers(entry["variables"][key] for entry in entries) for key in (across, up))
    values = series(entries, name)
    size = float(np.clip(9000 / len(entries), 12, 120))
    dots = axes.scatter(x, y, size, values, cmap=svg.STEPPED_COLOURS, lw=0)
    if (missing := np.isnan(values)).any():
        axes.plot(x[missing], y[missing], "x", color=svg.RED, label="failed")
    axes.figure.colorbar(dots, label=svg.label(name))
    axes.locator_params(nbins=5)
    return svg.chart(axes, f"{name}, by colour, over {across} and {up}.")
