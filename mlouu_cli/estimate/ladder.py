"""Allocation for Sobol and Latin hypercube points, which are only even in whole blocks.

Each of a level's independent copies holds m points, in blocks whose sizes are the binary digits
of m. The variance of the mean of a block of b points is taken to fall like b^-rate.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mlouu_cli.estimate.term import Term

RATES = (1.0, 2.0)
"""Smooth integrands reach 3, but a plan that counts on it falls short more often than not."""
RATE_SPAN = 8
"""The rate is read between blocks that differ in size by at most this factor."""

_BLOCKS = 2.0 ** np.arange(1000)
_RUNGS = np.unique(np.floor(np.outer(_BLOCKS[:60], [1, 1.25, 1.5, 1.75])))
_REACH = 5
"""Rungs that one step can climb; enough to get to the next power of two."""


def observed_rate(term: Term, y: np.ndarray) -> float:
    """How fast the variance of the mean of the (n,) values y has been falling."""
    size = 2 ** (term.drawn // term.groups).bit_length() // 2 if term.groups else 1
    small = max(size // RATE_SPAN, 1)
    if size == small:
        return RATES[0]
    if term.kept is not None:
        y = np.bincount(term.kept, y, term.drawn)
    table = y[: size * term.groups].reshape(-1, small, term.groups).mean(axis=1)
    before, now = table.var(axis=1).mean(), table.mean(axis=0).var()
    if not (before > 0 and now > 0):
        return RATES[0]
    return min(max(math.log(before / now, size / small), RATES[0]), RATES[1])


def decay(points: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """sum_b b^(2 - rate) / m^2: the variance with m `points` per copy, over that with one."""
    blocks = _BLOCKS[: int(points.max()).bit_length()]
    digits = np.floor(points[..., None] / blocks) % 2
    return ((digits * blocks ** (2 - rates[:, None])).sum(axis=-1) + points % 1) / points**2


def climb(
    variances_at: Callable[[np.ndarray], np.ndarray],
    groups: int,
    bounds: np.ndarray | None,
    costs: np.ndarray,
    floors: np.ndarray,
    budget: float,
) -> np.ndarray:
    """Take the step that removes most excess variance per cost, until none is left or none fits.

    `variances_at` maps (terms,) counts to (goals, terms). Without bounds, the goal with the largest
    variance is lowered.
    """
    counts = np.array(floors, dtype=float)
    rungs = groups * _RUNGS
    while True:
        now = variances_at(counts)
        totals = now.sum(axis=1)
        if bounds is None:
            excess, units = np.where(totals == totals.max(), totals, 0), np.ones(len(totals))
        else:
            excess, units = np.maximum(totals - bounds, 0), bounds
        places = np.searchsorted(rungs, counts, side="right") + np.arange(_REACH)[:, None]
        if not excess.any() or places.max() >= len(rungs):
            return counts
        steps = rungs[places]
        gains = np.array([now - variances_at(step) for step in steps])
        gains = (np.minimum(gains, excess[:, None]) / units[:, None]).sum(axis=1)
        prices = (steps - counts) * costs
        merits = np.where(prices <= budget - counts @ costs, gains / prices, 0)
        if not merits.max() > 0:
            return counts
        step, term = np.unravel_index(merits.argmax(), merits.shape)
        counts[term] = steps[step, term]
