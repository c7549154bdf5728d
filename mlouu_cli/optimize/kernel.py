"""The prior for what is left of an output once its value and slope at the centre are taken out.

It is the sum of two parts, with u = d . e / length^2 and r = |d - e| / ripple_length:

    a Taylor series with random coefficients   (curvature length^2)^2 (u^2 + u^3 + u^4 + u^5)
    ripples, a Matern 5/2 process              ripple^2 (1 + r + r^2 / 3) exp(-r)

The u^2 term is a prior exp(-|H|_F^2) on the Hessian, so the fitted quadratic is a
minimum-Frobenius-norm model of noisy data. The higher terms make far points count less. The
ripples take up what no polynomial follows: wells, waves and kinks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

DEGREES = np.arange(2, 6)
ROUGHNESS = 0.05
"""The terms that the series leaves out count as noise, of this share of the next one's variance."""


class Hyperparameters(NamedTuple):
    """Natural logarithms. A `ripple` of -inf leaves the ripples out."""

    curvature: float
    length: float
    ripple: float
    ripple_length: float
    noise: float
    """Of the factor by which the standard errors are off."""

    @property
    def amplitudes(self) -> np.ndarray:
        """The variances of the series' terms, by degree."""
        return np.exp(2 * self.curvature - 2 * (DEGREES - 2) * self.length)

    def rescaled(self, factor: float) -> Hyperparameters:
        """For an output multiplied by `factor`."""
        shift = float(np.log(factor))
        return self._replace(curvature=self.curvature + shift, ripple=self.ripple + shift)


class Pairs:
    """Each offset d of `left` (k, n) with each e of `right` (c, n)."""

    def __init__(self, left: np.ndarray, right: np.ndarray) -> None:
        self._left, self._right = left, right
        self._products = left @ right.T
        self._ripples: dict[float, np.ndarray] = {}

    def covariance(self, hyper: Hyperparameters) -> np.ndarray:
        """(k, c)"""
        covariance = np.zeros_like(self._products)
        for amplitude in hyper.amplitudes[::-1]:
            covariance += amplitude
            covariance *= self._products
        covariance *= self._products
        if hyper.ripple > -np.inf:
            if hyper.ripple_length not in self._ripples:
                self._ripples[hyper.ripple_length] = self._matern(np.exp(hyper.ripple_length))
            covariance += np.exp(2 * hyper.ripple) * self._ripples[hyper.ripple_length]
        return covariance

    def _matern(self, length: float) -> np.ndarray:
        """Cov of m(d) - m(0) - d . grad m(0) with the same at e, for a unit Matern process m."""
        left = np.linalg.norm(self._left, axis=1)[:, None] / length
        right = np.linalg.norm(self._right, axis=1) / length
        levels = _correlation(cdist(self._left, self._right) / length)
        levels += 1 - _correlation(left) - _correlation(right)
        slopes = 1 - (1 + left) * np.exp(-left) - (1 + right) * np.exp(-right)
        return levels + self._products * slopes / (3 * length**2)


def roughness(offsets: np.ndarray, hyper: Hyperparameters) -> np.ndarray:
    """(k,): the variance at each offset that no other shares."""
    squares = np.sum(offsets**2, axis=1)
    return (
        ROUGHNESS * hyper.amplitudes[-1] * np.exp(-2 * hyper.length) * squares ** (DEGREES[-1] + 1)
    )


def centre_hessian(offsets: np.ndarray, weights: np.ndarray, hyper: Hyperparameters) -> np.ndarray:
    """The Hessian at e = 0 of the sum over the `offsets` d of weight * covariance(d, e)."""
    length = np.exp(hyper.ripple_length)
    distances = np.linalg.norm(offsets, axis=1) / length
    ripples = np.exp(2 * hyper.ripple) / (3 * length**2) * weights
    outer = 2 * hyper.amplitudes[0] * weights + ripples * np.exp(-distances) / length**2
    round_part = ripples @ (1 - (1 + distances) * np.exp(-distances))
    return (offsets.T * outer) @ offsets + round_part * np.eye(offsets.shape[1])


def _correlation(distances: np.ndarray) -> np.ndarray:
    return (1 + distances * (1 + distances / 3)) * np.exp(-distances)
