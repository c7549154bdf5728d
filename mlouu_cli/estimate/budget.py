"""A cap on what one estimate may cost."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mlouu_cli.errors import UsageError
from mlouu_cli.estimate.boundary import Sampler
from mlouu_cli.estimate.limits import MIN_PILOT
from mlouu_cli.estimate.samples import SampleSet

STRIDE = 0.4
"""With costs that vary, one batch raises the spending by at most (cap / spending)^STRIDE."""
RESERVE = 0.03
"""The share of the cap that is kept back for costs that vary."""
ROUNDING = 1e-12


class Budget:
    def __init__(
        self, samples: SampleSet, evaluations: float | None = None, cost: float | None = None
    ) -> None:
        """The caps are in finest-level simulations, and in the units of the level costs."""
        self._samples = samples
        self._evaluations = math.inf if evaluations is None else evaluations
        self._cost = math.inf if cost is None else cost
        self._capped = evaluations is not None or cost is not None

    @property
    def cap(self) -> float:
        """In cost units."""
        return min(self._evaluations * float(self._samples.meter.costs[-1]), self._cost)

    @property
    def left(self) -> float:
        meter = self._samples.meter
        return max(self.cap * (1 - (ROUNDING if meter.steady else RESERVE)) - meter.spent, 0.0)

    @property
    def room(self) -> float:
        """What the next batch may cost.

        A batch can cost more than foreseen, and can lower the finest level's mean cost, which is
        the unit of the cap. Both effects are bounded by approaching the cap in shrinking strides.
        """
        meter = self._samples.meter
        if meter.steady or not self._capped:
            return self.left
        stride = meter.spent * ((self.cap / meter.spent) ** STRIDE - 1)
        one_each = float(self._samples.sample_costs().sum())
        return min(self.left, max(stride, min(one_each, self.left / 2)))

    def pilot(self, counts: Sequence[int], iteration: int = 0) -> Sampler[None]:
        """If costs have to be measured first, this draws only as much of it as then fits."""
        samples = self._samples
        if samples.setting.costs is not None or not self._capped:
            price = samples.price(samples.missing(counts))
            if price > self.cap * (1 + ROUNDING):
                finest = samples.meter.costs[-1]
                raise UsageError(
                    f"The pilot costs {price / finest:.6g} finest-level simulations, more than the "
                    f"budget of {self.cap / finest:.6g}. Lower pilot_samples or raise the budget."
                )
            yield from samples.grow(counts, iteration=iteration)
        else:
            yield from samples.grow(np.minimum(counts, MIN_PILOT), iteration=iteration)
            yield from self.grow(np.array(counts), iteration)

    def grow(self, counts: np.ndarray, iteration: int) -> Sampler[None]:
        """Go towards `counts`, as far as the cap allows."""
        samples = self._samples
        while (missing := np.maximum(counts - samples.counts, 0)).any():
            held, room = samples.counts, self.room
            price = samples.price(samples.missing(held + missing))
            if price > room * (1 + ROUNDING) + ROUNDING * self.cap:
                missing = _trim(missing, samples.sample_costs(), room)
            if not missing.any():
                return
            yield from samples.grow(held + missing, iteration=iteration)


def _trim(missing: np.ndarray, costs: np.ndarray, room: float) -> np.ndarray:
    """The same share of each level's missing samples; the change goes to the costliest first."""
    taken = np.floor(missing * min(room / (missing @ costs), 1.0))
    for t in np.argsort(-costs):
        if taken[t] < missing[t] and (taken @ costs + costs[t]) <= room:
            taken[t] += 1
    return taken
