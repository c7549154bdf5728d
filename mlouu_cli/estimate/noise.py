"""What each term of the telescoping sum adds to the variance of an estimate."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mlouu_cli.estimate.term import COARSE, FINE, Term

LARGEST_CORRECTION = 10.0
"""Of a term's variance, up or down, by what the coarser terms know."""


@dataclass(frozen=True)
class Noise:
    """Of one row. Arrays are (terms,)."""

    first: np.ndarray
    """Falls as 1 / n."""
    second: np.ndarray
    """Falls as 1 / (n (n - 1)); comes from centring the variances at estimated means."""
    scatter: np.ndarray
    """The variance of psi(Q_l) - psi(Q_l-1) from sample to sample."""
    kurtosis: np.ndarray
    """Its kurtosis; 0 when it does not vary."""
    correction: np.ndarray
    """The factor by which `first` and `scatter` differ from the term's own sample variance."""
    spread: np.ndarray
    """The variance of psi(Q_l) alone."""

    @property
    def variances(self) -> np.ndarray:
        return self.first + self.second


def measure_noise(
    terms: Sequence[Term], psis: Iterable[Sequence[np.ndarray]], second: Sequence[float]
) -> Noise:
    """`psis` holds, per term, psi on its fine side and on its coarse one.

    A small sample of a skewed difference mostly misses the tails, and then also shows too little
    variance on its coarse side. That side's variance is known from the larger sample of the term
    before, so the shortfall can be seen, and corrected as far as the two go together.
    """
    columns = []
    known, known_from = 0.0, 0
    for term, sides, tail in zip(terms, psis, second, strict=True):
        y = sides[FINE] - sides[COARSE] if len(sides) > 1 else sides[FINE]
        scatter, kurtosis = variance_and_kurtosis(y)
        correction, spread = 1.0, scatter
        if len(sides) > 1:
            spread, seen = (float(side @ side) / (term.n - 1) for side in sides)
            if 0 < seen < math.inf:
                ratio = (known_from * known / seen + term.n) / (known_from + term.n)
                ratio = min(max(ratio, 1 / LARGEST_CORRECTION), LARGEST_CORRECTION)
                to_difference, to_fine = _elasticities(sides[COARSE], (y, sides[FINE]))
                correction = ratio**to_difference
                spread *= ratio**to_fine
        known, known_from = spread, term.n
        first = correction * scatter / term.n
        if term.groups:
            units = term.units(y)
            first = term.covariance(units, units)
        columns.append((first, tail, correction * scatter, kurtosis, correction, spread))
    return Noise(*np.array(columns).T)


def _elasticities(x: np.ndarray, ys: Iterable[np.ndarray]) -> list[float]:
    """The slope of y^2 / mean y^2 on x^2 / mean x^2 for each y, kept within [0, 1]."""
    regressor = x * x
    regressor /= regressor.sum()
    regressor -= 1 / len(x)
    norm = float(regressor @ regressor)
    slopes = []
    for y in ys:
        scale = norm * float(y @ y)
        slope = float((y * y) @ regressor) / scale if 0 < scale < math.inf else 0.0
        slopes.append(min(max(slope, 0.0), 1.0))
    return slopes


def variance_and_kurtosis(y: np.ndarray) -> tuple[float, float]:
    """Of (n,) values. The kurtosis of a constant is given as 0."""
    centred = y - y.sum() / len(y)
    total = float(centred @ centred)
    if not 0 < total < math.inf:
        return total, 0.0
    centred *= centred
    centred /= total
    return total / (len(y) - 1), len(y) * float(centred @ centred)
