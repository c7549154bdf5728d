"""The objective and the constraints against the cost spent."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from mlouu_cli.report.html import svg
from mlouu_cli.report.html.parts import Z95, Chart, Section, worded_goals
from mlouu_cli.report.record import Record

MAX_RUNS = 12
_COST = "cost (finest-level simulations)"


def progress_section(runs: Sequence[Record]) -> Section:
    """For one optimization, or for replicates, of which only the incumbents are drawn."""
    section = Section("progress", "Objective and constraints against cost")
    section.text = "The incumbent is the design that the optimizer held best at the time. " + (
        "Each line is one replicate's incumbent."
        if len(runs) > 1
        else "Any bands and bars are 95% intervals."
    )
    runs = section.first(runs, "replicates", MAX_RUNS)
    for goal, text in section.first(worded_goals(runs[0]), "responses"):
        section.charts.append(_goal_chart(runs, goal, f"{goal['name']}: {text}."))
    return section


def incumbents(history: Sequence[Record], limit: int = svg.MAX_MARKS) -> list[Record]:
    accepted = [entry for entry in history if entry.get("accepted") and "responses" in entry]
    return [accepted[index] for index in svg.thinned(len(accepted), limit)]


def series(entries: Sequence[Record], name: str, key: str = "value") -> np.ndarray:
    """A response's values or errors, NaN where a design failed."""
    return svg.numbers(entry.get("responses", {}).get(name, {}).get(key) for entry in entries)


def _goal_chart(runs: Sequence[Record], goal: Record, caption: str) -> Chart:
    name, axes = goal["name"], svg.new_axes(_COST, goal["name"])
    everything = series(runs[0]["history"], name) if len(runs) == 1 else np.empty(0)
    if len(runs) == 1:
        shown = svg.thinned(len(everything))
        costs = svg.numbers(entry["cost"] for entry in runs[0]["history"])
        axes.plot(costs[shown], everything[shown], ".", color=svg.GREY, label="evaluated")
        if len(shown) < len(everything):
            caption += f" {len(shown)} of {len(everything)} designs are drawn."
    held = np.concatenate([_draw_run(axes, run, name, alone=len(runs) == 1) for run in runs])
    bounds = svg.numbers(goal[side] for side in ("lower", "upper") if side in goal)
    for place, bound in enumerate(bounds[np.isfinite(bounds)]):
        axes.axhline(bound, color=svg.RED, lw=1, ls="--", label=None if place else "limit")
    if hidden := _frame(axes, np.concatenate([held, bounds]), everything):
        caption += f" Off the scale: {hidden} of the designs."
    axes.set_xlim(left=0)
    return svg.chart(axes, caption)


def _draw_run(axes: Axes, run: Record, name: str, alone: bool) -> np.ndarray:
    """Draws the incumbent and the answer, and returns the values that must be in view."""
    steps = incumbents(run["history"], svg.MAX_MARKS if alone else 50)
    end = max(run["cost"]["equivalent_evaluations"] or 0, run["history"][-1]["cost"] or 0)
    costs = svg.numbers([*(entry["cost"] for entry in steps), end])
    values, errors = (series(steps + steps[-1:], name, key) for key in ("value", "std_error"))
    if steps and alone:
        axes.step(costs, values, where="post", color=svg.BLUE, label="incumbent")
        band = (values - Z95 * errors, values + Z95 * errors)
        axes.fill_between(costs, *band, step="post", color=svg.BLUE, alpha=0.15, lw=0)
    elif steps:
        axes.step(costs, values, where="post", color=svg.BLUE, lw=1, alpha=0.5)
    if not run.get("best", {}).get("confirmed"):
        return values
    [value], [error] = (series([run["best"]], name, key) for key in ("value", "std_error"))
    axes.plot(end, value, "D", color=svg.ORANGE, zorder=3, label="answer" if alone else None)
    axes.vlines(end, value - Z95 * error, value + Z95 * error, color=svg.ORANGE, zorder=3)
    return np.append(values, value)


def _frame(axes: Axes, needed: np.ndarray, others: np.ndarray) -> int:
    """Keeps a few wild designs from flattening the rest. Returns how many fall outside."""
    needed, others = needed[np.isfinite(needed)], others[np.isfinite(others)]
    both = np.concatenate([needed, others])
    if not len(needed):
        return 0
    if both.min() > 0 and needed.max() > 300 * needed.min():
        svg.log_scale(axes, both)
        return 0
    core = np.concatenate([needed, np.quantile(others, [0.15, 0.85]) if len(others) else []])
    width = np.ptp(core)
    inside = (core.min() - width <= both) & (both <= core.max() + width)
    if inside.all() or width <= 1e-9 * np.abs(core).max():
        return 0
    margin = 0.06 * np.ptp(both[inside])
    low, high = axes.set_ylim(both[inside].min() - margin, both[inside].max() + margin)
    return int(np.sum((others < low) | (others > high)))
