"""The Gaussian process's hyperparameters, as the most probable given the data."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from mlouu_cli.optimize.process import Data, Hyperparameters, Process

COMMON_NOISE = 0.01
"""With common samples, the share of a standard error first assumed to differ between designs."""
LEAST_COMMON_NOISE = 1e-6
# Standard deviations of the logarithms under the prior.
LENGTH_SPREAD = 1.5
NOISE_SPREAD = 0.15


def tune(data: Data, previous: Hyperparameters | None) -> Hyperparameters:
    """Maximizes likelihood times prior by a search along each axis, from the `previous` answer.

    The data cannot rule out a curvature that stays within the noise, so that is the least. Fresh
    samples' standard errors are taken to be about right; common samples' are an upper limit.
    """
    span = np.log(np.linalg.norm(data.sites.offsets, axis=1).max() or 1.0)
    noise_range = (np.log(LEAST_COMMON_NOISE), 0.0) if data.common else (-0.2, 3.0)
    lowest = np.array([-2 * span + noise_range[0], span - 12, noise_range[0]])
    highest = np.array([-2 * span + 60, span + 8, noise_range[1]])

    @cache
    def cost(hyper: Hyperparameters) -> float:
        prior = ((hyper.length - span) / LENGTH_SPREAD) ** 2
        # Heavy tails let plain evidence of wrong standard errors overrule the prior.
        prior += (
            -hyper.noise if data.common else 5 * np.log1p((hyper.noise / NOISE_SPREAD) ** 2 / 4)
        )
        return Process(data, hyper).deviance + prior

    def allowed(logs: np.ndarray) -> Hyperparameters:
        return Hyperparameters(*np.clip(logs, lowest, highest).round(9).tolist())

    rise = np.log1p(np.abs(data.values).max())
    first = [rise - 2 * span, span, np.log(COMMON_NOISE) if data.common else 0.0]
    best = allowed(np.array(previous or first))
    for _ in range(3 if previous else 8):
        start = best
        for stride in np.diag([0.7, 0.35, 0.5 if data.common else 0.08]):
            best = _line_search(cost, allowed, best, stride)
        if cost(best) > cost(start) - 2:
            break
    return best


def _line_search(
    cost: Callable[[Hyperparameters], float],
    allowed: Callable[[np.ndarray], Hyperparameters],
    start: Hyperparameters,
    stride: np.ndarray,
) -> Hyperparameters:
    """Strides that double for as long as the cost falls, forwards or else backwards."""
    best = start
    for step in (stride, -stride):
        while cost(trial := allowed(np.array(best) + step)) < cost(best):
            best, step = trial, 2 * step
        if best != start:
            break
    return best
