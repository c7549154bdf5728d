"""A Gaussian process that is a Taylor series about the centre, with random coefficients.

    y(d) = value + gradient . d + r(d) + noise
    Cov[r(d), r(e)] = (curvature length^2)^2 (u^2 + u^3 + u^4 + u^5),   u = d . e / length^2

The u^2 term is a prior exp(-|H|_F^2) on the Hessian, so the fitted quadratic is a
minimum-Frobenius-norm model of noisy data. The higher terms make far points count less. Nothing
in r has a value or a slope at the centre, so the posterior of those two is a generalized least
squares fit. Values are in units of the noise at the centre.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, qr, solve_triangular

DEGREES = np.arange(2, 6)
ROUGHNESS = 0.01
"""This share of the variance beyond second order is unrelated between points, as near a kink."""
JITTER = 1e-11


class Hyperparameters(NamedTuple):
    """Natural logarithms."""

    curvature: float
    length: float
    noise: float
    """Of the factor by which the standard errors are off."""


@dataclass(frozen=True)
class Sites:
    """Where k evaluations lie."""

    offsets: np.ndarray
    """(k, n)"""
    shared: np.ndarray
    """(k,): which were made with the common samples, and so have one error in common."""

    @cached_property
    def powers(self) -> np.ndarray:
        return _powers(self.offsets, self.offsets)

    @cached_property
    def trend(self) -> np.ndarray:
        """(k, n + 2): multiplies the value, the gradient and the common error."""
        return np.column_stack([np.ones(len(self.offsets)), self.offsets, self.shared])


@dataclass(frozen=True)
class Data:
    sites: Sites
    values: np.ndarray
    variances: np.ndarray
    """(k,): of the noise, as reported."""
    common: bool
    """The study has common samples; the noise factor then applies to the shared sites only."""

    @cached_property
    def vagueness(self) -> np.ndarray:
        """(n + 2,): prior standard deviations of the trend's coefficients."""
        lengths = np.linalg.norm(self.sites.offsets, axis=1)
        rises = np.abs(self.values) + 1
        typical = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
        slope = 100 * np.max(rises / np.maximum(lengths, typical))
        return np.array([1e4, *[slope] * self.sites.offsets.shape[1], 1.0])


class Process:
    """The posterior, given the data and the hyperparameters."""

    def __init__(self, data: Data, hyper: Hyperparameters) -> None:
        self._data, self._hyper = data, hyper
        self._amplitudes = np.exp(2 * hyper.curvature - 2 * (DEGREES - 2) * hyper.length)
        kernel = np.tensordot(self._amplitudes, data.sites.powers, 1)
        diagonal = np.einsum("ii->i", kernel)
        diagonal += JITTER * diagonal + self.scatter(data.sites, data.variances)
        self._factor = cholesky(kernel.T, lower=True, overwrite_a=True, check_finite=False)
        self._whitened = self._whiten(np.column_stack([data.sites.trend, data.values]))
        prior = np.column_stack([np.diag(1 / data.vagueness), np.zeros(len(data.vagueness))])
        triangle = qr(np.vstack([self._whitened, prior]), mode="r", check_finite=False)[0]
        self._triangle = triangle[: triangle.shape[1]]

    @property
    def deviance(self) -> float:
        """-2 log of the marginal likelihood, less a constant."""
        pivots = np.abs(np.diag(self._triangle))
        logs = np.log(np.diag(self._factor)).sum() + np.log(pivots[:-1]).sum()
        return float(pivots[-1] ** 2 + 2 * logs)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """(n + 2,): the value, the gradient and the common error."""
        return self._root @ self._triangle[:-1, -1]

    @cached_property
    def covariance(self) -> np.ndarray:
        """(n + 1, n + 1): of the value and the gradient."""
        return self._root[:-1] @ self._root[:-1].T

    @cached_property
    def hessian(self) -> np.ndarray:
        weights = solve_triangular(self._factor, self._residuals, lower=True, trans="T")
        offsets = self._data.sites.offsets
        return 2 * self._amplitudes[0] * (offsets.T * weights) @ offsets

    def predict(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """The mean (c,) at `sites`, and the covariance of the value, the gradient and those c."""
        across = np.tensordot(self._amplitudes, _powers(self._data.sites.offsets, sites.offsets), 1)
        explained = self._whiten(across)
        mean = sites.trend @ self.coefficients + self._residuals @ explained
        loose = sites.trend - explained.T @ self._whitened[:, :-1]
        roots = np.vstack([self._root[:-1], loose @ self._root])
        covariance = roots @ roots.T
        rest = np.tensordot(self._amplitudes, sites.powers, 1) - explained.T @ explained
        covariance[-len(mean) :, -len(mean) :] += rest
        return mean, covariance

    def scatter(self, sites: Sites, variances: np.ndarray) -> np.ndarray:
        """(k,): the variance that an evaluation at each site has in common with no other."""
        factors = np.where(sites.shared | (not self._data.common), np.exp(2 * self._hyper.noise), 1)
        higher = self._amplitudes[1:] @ np.einsum("dii->di", sites.powers[1:])
        return factors * variances + ROUGHNESS * higher

    @cached_property
    def _root(self) -> np.ndarray:
        """Its product with its transpose is the covariance of the coefficients."""
        return solve_triangular(self._triangle[:-1, :-1], np.eye(len(self._triangle) - 1))

    @cached_property
    def _residuals(self) -> np.ndarray:
        return self._whitened[:, -1] - self._whitened[:, :-1] @ self.coefficients

    def _whiten(self, columns: np.ndarray) -> np.ndarray:
        return solve_triangular(self._factor, columns, lower=True, check_finite=False)


def _powers(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(degrees, k, c): (d . e)^degree for each d in `left` and e in `right`."""
    products = left @ right.T
    powers = np.empty((len(DEGREES), *products.shape))
    np.multiply(products, products, out=powers[0])
    for place in range(1, len(DEGREES)):
        np.multiply(powers[place - 1], products, out=powers[place])
    return powers
