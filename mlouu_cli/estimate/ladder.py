"""Allocation for Sobol and Latin hypercube points, which are only even in whole blocks.

Each of a level's independent copies holds m points, in blocks whose sizes are the binary digits
of m. The variance of the mean of a block of b points is taken to fall like b^-rate.
"""

from __future__ import annotations

import numpy as np

from mlouu_cli.estimate.nets import prefix_variance

RUNGS = np.unique(np.floor(np.outer(2.0 ** np.arange(50), [1, 1.25, 1.5, 1.75])))
"""The values of m that a plan may choose."""
_REACH = np.arange(1, 6)[:, None]
"""Rungs that one step can climb; enough to get to the next power of two."""


def decay(points: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The variance with so many `points` per copy, over that with one."""
    whole = np.maximum(np.floor(points), 1)
    sizes = 2.0 ** np.arange(int(whole.max()).bit_length() + 1)
    return prefix_variance(whole, sizes ** -rates[:, None]) * (whole / points)


def climb(
    ladder: np.ndarray,
    variances: np.ndarray,
    bounds: np.ndarray | None,
    costs: np.ndarray,
    budget: float,
) -> np.ndarray:
    """Take the step that removes most excess variance per cost, until none is left or none fits.

    `ladder` is (rungs, terms) rising counts, starting from the least allowed, and `variances` is
    (goals, rungs, terms). Without bounds, the goal with the largest variance is lowered.
    """
    terms = np.arange(len(costs))
    at = np.zeros(len(costs), dtype=int)
    while True:
        counts, now = ladder[at, terms], variances[:, at, terms]
        totals = now.sum(axis=1)
        if bounds is None:
            excess, units = np.where(totals == totals.max(), totals, 0), np.ones(len(totals))
        else:
            excess, units = np.maximum(totals - bounds, 0), bounds
        places = np.minimum(at + _REACH, len(ladder) - 1)
        gains = np.minimum(now[:, None] - variances[:, places, terms], excess[:, None, None])
        gains = (gains / units[:, None, None]).sum(axis=0)
        prices = (ladder[places, terms] - counts) * costs
        fits = (prices > 0) & (prices <= budget - counts @ costs)
        merits = np.divide(gains, prices, out=np.zeros(prices.shape), where=fits)
        step, term = divmod(int(merits.argmax()), len(costs))
        if not merits[step, term] > 0:
            return counts
        at[term] = places[step, term]
