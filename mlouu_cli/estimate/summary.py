"""The per-level table, and the record that an estimator returns."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mlouu_cli.estimate.analysis import Analysis
from mlouu_cli.estimate.noise import variance_and_kurtosis
from mlouu_cli.estimate.options import Row
from mlouu_cli.estimate.result import Estimation, LevelSummary
from mlouu_cli.estimate.samples import SampleSet
from mlouu_cli.estimate.term import COARSE, FINE, Term

GLANCE = 10_000
"""Samples that a histogram, or the table of a study still running, looks at."""
SPREAD_SAMPLES = 100
"""A histogram shows the finest level that has so many samples, or else the one with most."""


def summarise(
    samples: SampleSet, analysis: Analysis, targets: Sequence[Row] = (), *, glance: bool = False
) -> Estimation:
    """A "completed" Estimation. A level outside the analysis has no samples and weight 0."""
    meter, terms = samples.meter, analysis.terms
    costs = meter.costs
    places = {term.levels[FINE]: t for t, term in enumerate(terms)}
    weights = np.array([_weights(analysis, row) for row in targets]) if analysis.weighted else None
    dropped = len(terms) < len(costs)
    levels = []
    for level, cost in enumerate(costs.tolist()):
        t = places.get(level)
        term = samples.term((level,)) if t is None else terms[t]
        weight = None
        if weights is not None and t is not None:
            weight = tuple(weights[:, t].tolist()) if targets else ()
        elif dropped:
            weight = (float(t is not None),) * len(targets)
        table = [
            (math.nan,) * 4 if t is None else _describe(term, r, GLANCE if glance else term.n)
            for r in range(len(samples.setting.responses))
        ]
        mean, variance, correlation, kurtosis = zip(*table, strict=True)
        share = samples.spent_on(level) / float(meter.simulations @ costs)
        levels.append(
            LevelSummary(level, cost, term.n, share, mean, variance, correlation, kurtosis, weight)
        )
    shown = max(terms[::-1], key=lambda term: min(term.n, SPREAD_SAMPLES))
    spread = shown.levels[FINE], shown.values[FINE][:, :GLANCE].T
    return Estimation("completed", analysis.estimate, tuple(levels), 0, spread)


def _describe(term: Term, response: int, count: int) -> tuple[float, float, float, float]:
    """The difference's mean and variance, the two levels' correlation, and its kurtosis."""
    sides = [values[response, :count] for values in term.values]
    difference = sides[FINE] - sides[COARSE] if len(sides) > 1 else sides[FINE]
    shifted = difference - difference[0]
    mean = float(difference[0] + shifted.sum() / len(shifted))
    variance, kurtosis = variance_and_kurtosis(shifted)
    return mean, variance, correlation(*sides) if len(sides) > 1 else math.nan, kurtosis or math.nan


def correlation(x: np.ndarray, y: np.ndarray) -> float:
    """NaN if either is constant."""
    x, y = x - x[0], y - y[0]
    x -= x.sum() / len(x)
    y -= y.sum() / len(y)
    scale = math.sqrt(x @ x) * math.sqrt(y @ y)
    return min(max(float(x @ y) / scale, -1.0), 1.0) if scale else math.nan


def _weights(analysis: Analysis, row: Row) -> np.ndarray:
    """(terms,) the weights of the row's moments, averaged by the error that each brings."""
    gradient = analysis.linearise(row).gradient
    shares = [abs(slope) * analysis.moment_error(moment) for moment, slope in gradient.items()]
    if not any(shares):
        return np.ones(len(analysis.terms))
    return np.average([analysis.weights(m).mean(axis=1) for m in gradient], axis=0, weights=shares)
