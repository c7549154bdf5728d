"""The answer of a repeated study: what the replicates found, and how well they agree."""

from __future__ import annotations

import math

import numpy as np

from mlouu_cli.report.html import svg
from mlouu_cli.report.html.parts import (
    MAX_CARDS,
    MAX_CHARTS,
    MAX_ROWS,
    Z95,
    Card,
    Chart,
    Section,
    Table,
)
from mlouu_cli.report.numbers import number, with_error
from mlouu_cli.report.record import Record
from mlouu_cli.report.wording import named_estimates


def replicates_answer(record: Record) -> Section:
    summary, runs = record["summary"], record["runs"]
    count = summary["replicates"]
    section = Section("answer", f"The answer of {count} replicate{'s' * (count != 1)}")
    if quantities := section.first(summary.get("quantities", ()), "quantities", MAX_ROWS):
        section.text = (
            "Each ± is the spread, the standard deviation from one replicate to the next. Where "
            "the error bars are true, the ratio of the spread to the claimed error is near 1"
            + (f", within about {Z95 / math.sqrt(2 * (count - 1)):.2f}." if count > 4 else ".")
        )
        section.cards = [_card(quantity) for quantity in quantities[:MAX_CARDS]]
        found = [dict(named_estimates(run)) for run in runs if has_finished(run)]
        varying = [quantity for quantity in quantities if quantity.get("spread")]
        section.charts = [_chart(found, quantity) for quantity in varying[:MAX_CHARTS]]
        rows = [
            (
                quantity["name"],
                number(quantity["mean"], 7),
                *(number(quantity.get(key), 3) for key in ("spread", "claimed_error", "ratio")),
            )
            for quantity in quantities
        ]
        section.tables.append(
            Table("", ("Quantity", "mean", "spread", "claimed error", "ratio"), rows)
        )
    if doubtful := sum(not run["best"]["feasible"] for run in runs if "best" in run):
        section.alerts.append(f"{doubtful} of the designs found are NOT shown to be feasible.")
    section.tables.append(_runs_table(section.first(runs, "replicates", MAX_ROWS)))
    return section


def has_finished(run: Record) -> bool:
    return run["status"] not in ("running", "interrupted", "failed")


def _card(quantity: Record) -> Card:
    value = with_error(quantity["mean"], quantity.get("spread"))
    claimed = quantity.get("claimed_error")
    return Card(quantity["name"], value, f"claimed error {number(claimed, 2)}" if claimed else "")


def _chart(found: list[dict[str, Record]], quantity: Record) -> Chart:
    name = quantity["name"]
    axes, shown = svg.new_axes("replicate", name), svg.thinned(len(found), 100)
    values, errors = (
        svg.numbers(found[index].get(name, {}).get(key) for index in shown)
        for key in ("value", "std_error")
    )
    axes.plot(shown + 1, values, "o", color=svg.BLUE)
    axes.axhline(np.nan_to_num(svg.numbers([quantity["mean"]])[0]), color=svg.ORANGE, label="mean")
    svg.count_along(axes.xaxis)
    which = "each replicate" if len(shown) == len(found) else f"{len(shown)} of the replicates"
    if not (errors > 0).any():
        return svg.chart(axes, f"{name} in {which}.")
    axes.vlines(shown + 1, values - Z95 * errors, values + Z95 * errors, color=svg.BLUE, lw=1)
    return svg.chart(axes, f"{name} in {which}, with its 95% interval.")


def _runs_table(runs: list[Record]) -> Table:
    rows = [
        (
            str(place),
            run["status"].replace("_", " "),
            {True: "yes", False: "no", None: "-"}[run.get("best", {}).get("feasible")],
            number(run.get("seed")),
            number(run["cost"]["equivalent_evaluations"], 4),
        )
        for place, run in enumerate(runs, 1)
    ]
    return Table(
        "The replicates", ("Replicate", "status", "feasible", "seed", "cost"), rows, 3, True
    )
