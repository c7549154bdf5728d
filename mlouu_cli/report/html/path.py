"""Where the optimizer went, and how far it trusted its models."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlouu_cli.report.html import svg
from mlouu_cli.report.html.parts import Chart, Section
from mlouu_cli.report.html.progress import incumbents
from mlouu_cli.report.record import Record

_ORDER = "designs evaluated"


def path_section(run: Record) -> Section:
    section = Section("path", "The design's path and the trust-region radius")
    history = run["history"]
    names = section.first(history[0]["variables"], "variables")
    tried = [history[index] for index in svg.thinned(len(history))]
    if len(tried) < len(history):
        section.notes.append(f"{len(tried)} of {len(history)} designs are drawn.")
    if len(names) > 1:
        section.charts.append(_plane(run, tried, *names[:2]))
    section.charts += [_variable(history, tried, name) for name in names]
    radii = svg.numbers(entry.get("radius") for entry in tried)
    if (radii > 0).any():
        axes = svg.new_axes(_ORDER, "radius")
        axes.step(_numbers(tried), radii, where="post", color=svg.BLUE)
        svg.log_scale(axes, radii[radii > 0])
        svg.count_along(axes.xaxis)
        section.charts.append(svg.chart(axes, "The trust region's radius, in scaled variables."))
    return section


def _numbers(entries: Sequence[Record]) -> list[int]:
    return [entry["evaluation"] for entry in entries]


def _values(entries: Sequence[Record], name: str) -> np.ndarray:
    return svg.numbers(entry["variables"][name] for entry in entries)


def _plane(run: Record, tried: Sequence[Record], across: str, up: str) -> Chart:
    axes = svg.new_axes(across, up)

    def draw(entries: Sequence[Record], marks: str, colour: str, meaning: str) -> None:
        if entries:
            points = _values(entries, across), _values(entries, up)
            axes.plot(*points, marks, color=colour, lw=1.2, label=meaning)

    draw([entry for entry in tried if not entry.get("failed")], ".", svg.GREY, "evaluated")
    draw([entry for entry in tried if entry.get("failed")], "x", svg.RED, "failed")
    draw(incumbents(run["history"]), "o-", svg.BLUE, "incumbent")
    draw([run["best"]] if run.get("best", {}).get("confirmed") else [], "D", svg.ORANGE, "answer")
    return svg.chart(axes, f"The path in the plane of {across} and {up}.")


def _variable(history: Sequence[Record], tried: Sequence[Record], name: str) -> Chart:
    axes = svg.new_axes(_ORDER, name)
    for failed, marks, colour in ((False, ".", svg.GREY), (True, "x", svg.RED)):
        if entries := [entry for entry in tried if entry.get("failed", False) == failed]:
            meaning = "failed" if failed else "evaluated"
            axes.plot(_numbers(entries), _values(entries, name), marks, color=colour, label=meaning)
    if steps := incumbents(history):
        line = _numbers([*steps, history[-1]]), _values([*steps, steps[-1]], name)
        axes.step(*line, where="post", color=svg.BLUE, label="incumbent")
    svg.count_along(axes.xaxis)
    return svg.chart(axes, f"The variable {name}.")
