"""Gaussian-process regression of one noisy output about the centre.

    y(d) = value + gradient . d + remainder(d) + common error + noise

The remainder has neither a value nor a slope at the centre, so the posterior of those two is a
generalized least-squares fit. Everything is in units of the noise at the centre.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeqrf, dpotrf, dtrtrs

from mlouu_cli.optimize.kernel import Hyperparameters, Pairs, centre_hessian, roughness

JITTER = 1e-12


@dataclass(frozen=True)
class Sites:
    """Where k evaluations lie."""

    offsets: np.ndarray
    """(k, n)"""
    shared: np.ndarray
    """(k,): which were made with the common samples, and so have one error in common."""

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.offsets, self.offsets)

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
    def prior_rows(self) -> np.ndarray:
        """A vague prior on the trend, as least-squares rows, so that few points can be fitted."""
        lengths = np.linalg.norm(self.sites.offsets, axis=1)
        typical = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
        slope = 100 * np.max((np.abs(self.values) + 1) / np.maximum(lengths, typical))
        spreads = np.array([1e4, *[slope] * self.sites.offsets.shape[1], 1.0])
        return np.column_stack([np.diag(1 / spreads), np.zeros(len(spreads))])

    def noise(self, shared: np.ndarray, hyper: Hyperparameters) -> np.ndarray:
        """The factor on the reported variance, for sites that are `shared` or not."""
        return np.where(shared | (not self.common), np.exp(2 * hyper.noise), 1.0)


class Process:
    """The posterior, given the data and the hyperparameters."""

    def __init__(self, data: Data, hyper: Hyperparameters) -> None:
        self._data, self._hyper = data, hyper
        self._noise = data.variances * data.noise(data.sites.shared, hyper)
        self._rough = roughness(data.sites.offsets, hyper)
        self._factor = self._factorize()
        self._whitened = self._whiten(np.column_stack([data.sites.trend, data.values]))
        packed = dgeqrf(np.vstack([self._whitened, data.prior_rows]))[0]
        self._triangle = np.triu(packed[: packed.shape[1]])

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
        weights = dtrtrs(self._factor, self._residuals, lower=True, trans=1)[0]
        return centre_hessian(self._data.sites.offsets, weights, self._hyper)

    def predict(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """The mean (c,) at `sites`, and the covariance of the value, the gradient and those c."""
        across = Pairs(self._data.sites.offsets, sites.offsets).covariance(self._hyper)
        explained = self._whiten(across)
        mean = sites.trend @ self.coefficients + self._residuals @ explained
        loose = sites.trend - explained.T @ self._whitened[:, :-1]
        roots = np.vstack([self._root[:-1], loose @ self._root])
        covariance = roots @ roots.T
        rest = sites.pairs.covariance(self._hyper) - explained.T @ explained
        covariance[-len(mean) :, -len(mean) :] += rest
        return mean, covariance

    def smoothed(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At these places in the data: the mean, its variance, and its covariance with the value.

        The observation and the prediction are blended in proportion to roughness and noise, so
        no smoothed value is less certain than the one observed.
        """
        sites = self._data.sites
        mean, covariance = self.predict(Sites(sites.offsets[places], np.zeros(len(places), bool)))
        observed = self._data.values[places] - sites.shared[places] * self.coefficients[-1]
        noise, rough = self._noise[places], self._rough[places]
        trust = noise / (noise + rough)
        variance = trust**2 * np.diag(covariance)[-len(places) :] + trust * rough
        variance = np.clip(variance, 0.0, noise + sites.shared[places])
        return observed + trust * (mean - observed), variance, trust * covariance[0, -len(places) :]

    def scatter(self, sites: Sites) -> np.ndarray:
        """(c,): the variance that a new evaluation at each site would share with no other."""
        return self._data.noise(sites.shared, self._hyper) + roughness(sites.offsets, self._hyper)

    def _factorize(self) -> np.ndarray:
        """The Cholesky factor, with more and more on the diagonal until rounding allows one."""
        kernel = self._data.sites.pairs.covariance(self._hyper)
        diagonal = np.einsum("ii->i", kernel)
        jitter = JITTER * (np.abs(diagonal) + np.exp(2 * self._hyper.ripple))
        diagonal += self._noise + self._rough
        while True:
            diagonal += jitter
            factor, failed = dpotrf(kernel.T, lower=True, clean=False)
            if not failed:
                return factor
            jitter = 100 * jitter + JITTER

    @cached_property
    def _root(self) -> np.ndarray:
        """Its product with its transpose is the covariance of the coefficients."""
        return dtrtrs(self._triangle[:-1, :-1], np.eye(len(self._triangle) - 1))[0]

    @cached_property
    def _residuals(self) -> np.ndarray:
        return self._whitened[:, -1] - self._whitened[:, :-1] @ self.coefficients

    def _whiten(self, columns: np.ndarray) -> np.ndarray:
        return dtrtrs(self._factor, columns, lower=True)[0]
