"""What a multilevel estimate aims at, and the sample counts that would get there."""

from __future__ import annotations

import math

import numpy as np

from mlouu_cli.errors import UsageError
from mlouu_cli.estimate.analysis import Analysis
from mlouu_cli.estimate.forecast import Forecast, forecast
from mlouu_cli.estimate.limits import MIN_SAMPLES
from mlouu_cli.estimate.options import MultilevelOptions
from mlouu_cli.estimate.samples import SampleSet
from mlouu_cli.estimate.term import FINE

AIM = (0.99, 0.15)
"""A plan aims at the first figure times the bound, less the second times its doubt.

Aiming at the bound itself would miss it half the time, and take round after small round.
"""
REFITS = 3
"""Weights and counts depend on each other, and are found in so many turns."""


class Goals:
    """One goal for the sum of the targets' variances, or one for each target."""

    def __init__(self, options: MultilevelOptions, groups: int) -> None:
        self._options = options
        self._groups = groups
        self._summed = options.aggregation == "sum"
        self._units = np.zeros(1 if self._summed else len(options.targets))

    def variances(self, analysis: Analysis) -> np.ndarray:
        """(goals,) from the standard errors that are reported."""
        errors = np.array([analysis.estimate(row).std_error for row in self._options.targets])
        if not (errors < 1e150).all():
            raise UsageError(
                "The variance of the allocation target overflows: the responses are too large. "
                "Rescale them in the driver."
            )
        return self.aggregate(errors**2)

    def aggregate(self, per_target: np.ndarray) -> np.ndarray:
        return per_target.sum(keepdims=True) if self._summed else per_target

    def anchor(self, analysis: Analysis) -> None:
        """A relative tolerance refers to the pilot, or to when a goal first showed a variance."""
        variances = self.variances(analysis)
        if not self._units.all():
            self._units = np.where(self._units > 0, self._units, variances)

    @property
    def bounds(self) -> np.ndarray | None:
        """(goals,) absolute; infinite for a relative goal that has not varied yet."""
        tolerance = self._options.tolerance
        if tolerance is None:
            return None
        if not self._options.relative:
            return np.full(len(self._units), tolerance)
        return np.where(self._units > 0, tolerance * self._units, math.inf)

    def forecast(self, analysis: Analysis, guarded: bool = True) -> Forecast:
        options = self._options
        return forecast(
            analysis,
            options.targets,
            self._groups,
            summed=self._summed,
            guarded=guarded,
            finite=options.numerical_allocation,
        )

    def met(self, analysis: Analysis, variances: np.ndarray) -> bool:
        """Whether (goals,) variances are within the bounds, on enough samples to tell."""
        bounds = self.bounds
        enough = all(term.n >= MIN_SAMPLES for term in analysis.terms)
        return bounds is not None and enough and bool((variances <= bounds).all())

    def plan(
        self,
        samples: SampleSet,
        analysis: Analysis,
        ahead: Forecast,
        room: float,
        *,
        afresh: bool = False,
        guarded: bool = True,
    ) -> tuple[np.ndarray, Forecast]:
        """The counts to end with, at a further cost of at most `room`, and their forecast.

        With `afresh`, the samples in hand will be neither used nor paid for.
        """
        costs = samples.sample_costs([term.levels[FINE] for term in analysis.terms])
        held = np.zeros(len(costs)) if afresh else ahead.counts
        budget = room + float(held @ costs)
        floors = np.full(len(costs), float(MIN_SAMPLES))
        if not afresh:
            floors = held + [max(MIN_SAMPLES - term.n, 0) for term in analysis.terms]
        if floors @ costs > budget:
            floors = np.maximum(held, 2)
        counts = ahead.counts_for(self._aims(ahead, guarded), costs, floors, budget)
        for turn in range(REFITS if analysis.weighted else 0):
            # Weights fitted to equal counts lean little on the coarse levels, and would keep
            # them small. So the first turn supposes at least equal spending on each.
            sizes = counts if turn else np.maximum(counts, counts[-1] * costs[-1] / costs)
            shrinkage = ahead.shrinkage(sizes)
            ahead = self.forecast(analysis.anticipating(shrinkage), guarded)
            counts = ahead.counts_for(self._aims(ahead, guarded), costs, floors, budget)
        return counts, ahead

    def _aims(self, ahead: Forecast, guarded: bool) -> np.ndarray | None:
        bounds = self.bounds
        if bounds is None:
            return None
        # Infinite bounds would turn the arithmetic of a budget into NaN.
        bounds = np.minimum(bounds, 1e300)
        return bounds * (AIM[0] - AIM[1] * ahead.total_doubt) if guarded else bounds
