"""The laws that the keywords of uncertain variables give."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

from mlouu_cli.deck.faults import Abandoned, attempt
from mlouu_cli.deck.tree import Node
from mlouu_cli.plan.laws import Law, Parameter, law_faults
from mlouu_cli.plan.lists import shares

MAX_INTERVALS = 1000
MAX_INTERVAL_VALUES = 100_000
"""Of all discrete interval variables of a block that have several intervals."""

_PARAMETERS = {
    "means": "mean",
    "std_deviations": "std_deviation",
    "error_factors": "error_factor",
    "lambdas": "lambda",
    "zetas": "zeta",
    "modes": "mode",
    "alphas": "alpha",
    "betas": "beta",
    "lower_bounds": "lower_bound",
    "upper_bounds": "upper_bound",
    "probability_per_trial": "prob_per_trial",
    "num_trials": "num_trials",
    "total_population": "total_population",
    "selected_population": "selected_population",
    "num_drawn": "num_drawn",
}


def aleatory_laws(group: Node, law_name: str, names: Sequence[str]) -> list[Law]:
    """A law per variable of `group`."""
    sources = {
        _PARAMETERS.get(keyword, keyword): node
        for keyword, node in group.children.items()
        if keyword in (*_PARAMETERS, "abscissas", "counts", "ordinates")
    }
    read = {name: attempt(_column, group, node, len(names)) for name, node in sources.items()}
    columns = {name: column for name, column in read.items() if column is not None}
    whole = len(columns) == len(read) and group.complete
    # The other laws' parameters can be judged one by one, whichever of them are missing.
    if not whole and (law_name == "lognormal" or law_name.startswith("histogram")):
        raise Abandoned
    laws = [
        Law(law_name, {name: column[index] for name, column in columns.items()})
        for index in range(len(names))
    ]
    faults = [(index, fault) for index, law in enumerate(laws) for fault in law_faults(law)]
    for index, fault in faults:
        if fault.parameter in columns:
            node = sources[fault.parameter]
            at = index if node.name in _PARAMETERS else None
            node.fault(f"the {fault.parameter} of {names[index]} {fault.reason}", index=at)
    if faults or not whole:
        raise Abandoned
    return laws


def _column(group: Node, node: Node, count: int) -> Sequence[Parameter]:
    if node.name in _PARAMETERS:
        return node.each(count, "variable")
    return shares(node, group["pairs_per_variable"], count, "variable")


def interval_laws(group: Node, names: Sequence[str], continuous: bool) -> list[Law]:
    """For each variable, the mixture of uniform laws on its intervals."""
    lower, upper, weights = (
        group[name] for name in ("lower_bounds", "upper_bounds", "interval_probabilities")
    )
    total = len(lower.values)
    if total > MAX_INTERVALS:
        lower.fail(f"there may be at most {MAX_INTERVALS:,} intervals, not {total:,}")
    ends = zip(lower.values, upper.each(total, "interval"), strict=True)
    intervals = list(zip(ends, weights.each(total, "interval") or (1.0,) * total, strict=True))
    for index, ((low, high), _) in enumerate(intervals):
        if low > high or (continuous and low == high) or math.isinf(high - low):
            upper.fail(f"the interval from {low:g} to {high:g} is not a proper one", index=index)
    remaining = iter(intervals)
    runs = shares(lower, group["num_intervals"], len(names), "variable")
    owned = [[next(remaining) for _ in run] for run in runs]
    listed = sum(high - low + 1 for own in owned if len(own) > 1 for (low, high), _ in own)
    if not continuous and listed > MAX_INTERVAL_VALUES:
        upper.fail(f"several intervals may span at most {MAX_INTERVAL_VALUES:,} integers in all")
    return [_mixture(own, continuous) for own in owned]


def _mixture(intervals: list[tuple[tuple[float, float], float]], continuous: bool) -> Law:
    if len(intervals) == 1:
        low, high = intervals[0][0]
        name = "uniform" if continuous else "discrete_uniform"
        return Law(name, {"lower_bound": low, "upper_bound": high})
    if continuous:
        edges = sorted({end for ends, _ in intervals for end in ends})
        heights = [
            sum(weight / (high - low) for (low, high), weight in intervals if low <= left < high)
            for left, _ in pairwise(edges)
        ]
        return Law("histogram_bin", {"abscissas": tuple(edges), "ordinates": (*heights, 0.0)})
    masses: dict[int, float] = {}
    for (low, high), weight in intervals:
        for point in range(int(low), int(high) + 1):
            masses[point] = masses.get(point, 0.0) + weight / (high - low + 1)
    points, counts = zip(*sorted(masses.items()), strict=True)
    return Law("histogram_point", {"abscissas": points, "counts": counts})


def set_laws(group: Node, sets: Sequence[tuple[Parameter, ...]]) -> list[Law]:
    """For each variable, its elements with their weights."""
    total = sum(map(len, sets))
    weights = iter(group["set_probabilities"].each(total, "element") or (1.0,) * total)
    laws = []
    for elements in sets:
        points, counts = zip(*sorted((element, next(weights)) for element in elements), strict=True)
        laws.append(Law("histogram_point", {"abscissas": points, "counts": counts}))
    return laws
