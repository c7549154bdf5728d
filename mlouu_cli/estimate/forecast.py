"""How the variance of the targets will fall as the levels grow, and the counts that follow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlouu_cli.estimate.allocation import allocate, allocate_finite, fit_budget
from mlouu_cli.estimate.analysis import Analysis
from mlouu_cli.estimate.guard import guard
from mlouu_cli.estimate.ladder import RUNGS, climb, decay
from mlouu_cli.estimate.options import Row

FASTEST_RATE = 2.5
"""A plan that counts on a faster one falls short more often than not."""


@dataclass(frozen=True)
class Forecast:
    """A *goal* is a variance to be bounded: one row's, or the sum over the rows."""

    counts: np.ndarray
    """(terms,) samples drawn so far."""
    variances: np.ndarray
    """(goals, terms) at those counts."""
    second: np.ndarray
    """(goals, terms) the part of them that is treated as falling like 1 / (n (n - 1))."""
    doubts: np.ndarray
    """(terms,) their relative standard error."""
    groups: int
    rates: np.ndarray
    """(terms,) with groups, a term's variance falls like n^-rate."""

    @property
    def total_doubt(self) -> float:
        """The relative standard error of the least certain goal."""
        shares = self.variances / _totals(self.variances)
        return float(np.linalg.norm(shares * self.doubts, axis=1).max())

    def shrinkage(self, counts: np.ndarray) -> np.ndarray:
        """(terms,) the factor on each term's variance at other counts, to first order."""
        if not self.groups:
            return self.counts / counts
        now, then = (decay(c / self.groups, self.rates) for c in (self.counts, counts))
        return then / now

    def at(self, counts: np.ndarray) -> np.ndarray:
        """(goals, terms) the variances expected at other counts."""
        faster = self.second * ((self.counts - 1) / (counts - 1) - 1)
        return (self.variances + faster) * self.shrinkage(counts)

    def counts_for(
        self,
        bounds: np.ndarray | None,
        costs: np.ndarray,
        floors: np.ndarray,
        budget: float = math.inf,
    ) -> np.ndarray:
        """The cheapest whole counts >= floors that keep each goal within its bound.

        If there are no bounds, or counts . costs would pass `budget`: the best that it buys.
        """
        if self.groups:
            return climb(*self._ladder(floors), bounds, costs, budget)
        if bounds is not None:
            counts = np.ceil(self._allocate(bounds, costs, floors))
            if counts @ costs <= budget:
                return counts
        # Any bounds in the right proportion give the shape. These are met near the budget.
        shares = np.ones(len(self.variances)) if bounds is None else bounds
        efforts = np.sqrt(self.variances * self.counts * costs).sum(axis=1) ** 2
        scale = (efforts / shares).max() / budget
        if not scale:
            return floors
        shape = self._allocate(shares * scale, costs, np.full(len(costs), 2.0))
        return fit_budget(np.where(self.variances.any(axis=0), shape, 0), costs, budget, floors)

    def _ladder(self, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(rungs, terms) the floors and the rungs above them; (goals, rungs, terms) variances."""
        points = floors / self.groups
        above = np.searchsorted(RUNGS, points, side="right") + np.arange(len(RUNGS))[:, None]
        places = np.minimum(above, len(RUNGS) - 1), np.arange(len(floors))
        decays = np.vstack([decay(points, self.rates), decay(RUNGS[:, None], self.rates)[places]])
        per_point = self.variances / decay(self.counts / self.groups, self.rates)
        return np.vstack([floors, self.groups * RUNGS[places[0]]]), per_point[:, None] * decays

    def _allocate(self, bounds: np.ndarray, costs: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """Goal by goal, the most demanding first; each builds on the samples of those before."""
        n, counts = self.counts, floors
        efforts = np.sqrt(self.variances * n * costs).sum(axis=1) / np.sqrt(bounds)
        for goal in np.argsort(-efforts, kind="stable"):
            second, bound = self.second[goal], bounds[goal]
            first = (self.variances[goal] - second) * n
            if second.any():
                counts = allocate_finite(first, second * n * (n - 1), costs, bound, counts)
            else:
                counts = allocate(first, costs, bound, counts)
        return counts


def forecast(
    analysis: Analysis,
    rows: Sequence[Row],
    groups: int = 0,
    *,
    summed: bool = False,
    guarded: bool = True,
    finite: bool = False,
) -> Forecast:
    """`groups` is the sample set's. Unless `finite`, all of a variance falls like 1 / n."""
    noises = [analysis.noise(row) for row in rows]
    safe, doubts = np.array([guard(analysis, row) for row in rows]).transpose(1, 0, 2)
    variances = safe if guarded else np.array([noise.variances for noise in noises])
    second = np.array([noise.second for noise in noises]) * finite
    # Each term is described by the row that it matters most to.
    shares = variances if summed else variances / _totals(variances)
    leaders = shares.argmax(axis=0), np.arange(len(analysis.terms))
    rates = np.minimum(np.array([noise.rates for noise in noises])[leaders], FASTEST_RATE)
    if summed:
        variances, second = variances.sum(axis=0)[None], second.sum(axis=0)[None]
    counts = np.array([term.drawn for term in analysis.terms], dtype=float)
    return Forecast(counts, variances, second, doubts[leaders], groups, rates)


def _totals(variances: np.ndarray) -> np.ndarray:
    totals = variances.sum(axis=1, keepdims=True)
    return np.where(totals > 0, totals, 1.0)
