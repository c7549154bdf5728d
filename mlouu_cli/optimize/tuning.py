"""The Gaussian process's hyperparameters, as the most probable given the data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlouu_cli.optimize.kernel import Hyperparameters
from mlouu_cli.optimize.process import Data, Process

COMMON_NOISE = 0.01
"""With common samples, the share of a standard error first assumed to differ between designs."""
LEAST_COMMON_NOISE = 1e-6
LENGTH_SPREAD = 1.5
"""This and the next are standard deviations of a logarithm under the prior."""
NOISE_SPREAD = 0.15
RIPPLE_EVIDENCE = 10.0
"""The fall in deviance that ripples must bring."""


def tune(data: Data, previous: Sequence[Hyperparameters]) -> list[Hyperparameters]:
    """The best without ripples and the best with them, the more probable first.

    The two lie in separate basins of likelihood times prior. Each is searched along a few axes,
    from its `previous` answer.
    """
    posterior = _Posterior(data)
    plain = posterior.climb(min(previous, key=_ripple, default=posterior.first_guess()))
    starts = [hyper for hyper in previous if hyper.ripple > -np.inf] + posterior.rippled(plain)
    rippled = min(starts, key=posterior.cost)
    if posterior.cost(rippled) < posterior.cost(plain) + RIPPLE_EVIDENCE:
        rippled = posterior.climb(rippled)
    return sorted([plain, rippled], key=posterior.cost)


def _ripple(hyper: Hyperparameters) -> float:
    return hyper.ripple


class _Posterior:
    def __init__(self, data: Data) -> None:
        self._data = data
        self._span = span = float(np.log(np.linalg.norm(data.sites.offsets, axis=1).max() or 1.0))
        self._rise = float(np.log1p(np.abs(data.values).max()))
        # Fresh samples' standard errors are about right; common samples' are an upper limit.
        least, most = (np.log(LEAST_COMMON_NOISE), 0.0) if data.common else (-0.2, 2.0)
        # The data cannot rule out a curvature that stays within the noise, so that is the least.
        self._lowest = np.array([least - 2 * span, span - 12, -np.inf, span - 12, least])
        self._highest = np.array([60 - 2 * span, span + 8, self._rise + 6, span + 2, most])
        self._costs: dict[Hyperparameters, float] = {}

    def first_guess(self) -> Hyperparameters:
        noise = np.log(COMMON_NOISE) if self._data.common else 0.0
        return Hyperparameters(self._rise - 2 * self._span, self._span, -np.inf, self._span, noise)

    def rippled(self, best: Hyperparameters) -> list[Hyperparameters]:
        """Starts for the other basin: slight ripples on the series, or ripples in its place."""
        plain = best._replace(noise=min(best.noise, 0.0))
        slight = [
            plain._replace(ripple=best.noise + 1 - depth / 3, ripple_length=self._span - depth)
            for depth in (1.5, 3.5)
        ]
        alone = plain._replace(curvature=best.curvature - 3, length=self._span, ripple=self._rise)
        whole = [alone._replace(ripple_length=self._span - depth) for depth in (0, 2)]
        return [self._allowed(np.array(hyper)) for hyper in slight + whole]

    def cost(self, hyper: Hyperparameters) -> float:
        """-2 log of the posterior density, less a constant."""
        if hyper not in self._costs:
            prior = ((hyper.length - self._span) / LENGTH_SPREAD) ** 2
            if hyper.ripple > -np.inf:
                shortness = (hyper.ripple_length - self._span) / (2 * LENGTH_SPREAD)
                prior += RIPPLE_EVIDENCE + shortness**2
            if self._data.common:
                prior -= hyper.noise
            else:
                # Heavy tails let plain evidence of wrong standard errors overrule the prior.
                prior += 5 * np.log1p((hyper.noise / NOISE_SPREAD) ** 2 / 4)
            self._costs[hyper] = Process(self._data, hyper).deviance + prior
        return self._costs[hyper]

    def climb(self, start: Hyperparameters) -> Hyperparameters:
        strides = [[0.7, 0, 0, 0, 0], [0, 0.35, 0, 0, 0], [0, 0, 0, 0, 0.5]]
        strides[-1][-1] = 0.5 if self._data.common else 0.08
        if start.ripple > -np.inf:
            # The data fix mostly ripple / ripple_length^2.5, so one stride follows that ridge.
            strides += [[0, 0, 0.5, 0, 0], [0, 0, 0.7, 0.4, 0]]
        best = self._allowed(np.array(start))
        while True:
            before = self.cost(best)
            for stride in np.array(strides):
                best = self._line_search(best, stride)
            if not self.cost(best) < before - 2:
                return best

    def _line_search(self, start: Hyperparameters, stride: np.ndarray) -> Hyperparameters:
        """Strides that double for as long as the cost falls, forwards or else backwards."""
        best = start
        for step in (stride, -stride):
            while self.cost(trial := self._allowed(np.array(best) + step)) < self.cost(best) - 0.05:
                best, step = trial, 2 * step
            if best != start:
                break
        return best

    def _allowed(self, logs: np.ndarray) -> Hyperparameters:
        return Hyperparameters(*np.clip(logs, self._lowest, self._highest).round(9).tolist())
