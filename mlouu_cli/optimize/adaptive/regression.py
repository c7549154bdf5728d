"""Quadratic models of the outputs, by kriging, with what is still uncertain about them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from mlouu_cli.optimize.adaptive.kernel import (
    JITTER,
    Prior,
    choose_priors,
    cross_weight,
    kernel,
    quadratic_kernel,
)
from mlouu_cli.optimize.quadratic import Quadratics

FLAT = 1e-14
"""The prior precision of the slope. It keeps a direction without data solvable."""
FEWEST_SPARE = 2
"""Points beyond those of a linear model, before the data say how wrong the model may be."""


class _Kriging:
    """The system [[K + nugget I, P], [P', 0]] of one output, P being the linear terms."""

    def __init__(self, steps: np.ndarray, prior: Prior) -> None:
        self.prior = prior
        self.count, size = steps.shape
        matrix = kernel(steps, prior.length) + prior.nugget * np.eye(self.count)
        matrix[np.diag_indices(self.count)] *= 1 + JITTER
        linear = np.column_stack([np.ones(self.count), steps])
        system = np.block([[matrix, linear], [linear.T, -FLAT * np.diag([0.0] + [1.0] * size)]])
        self._scale = np.append(np.diag(matrix) ** -0.5, np.ones(size + 1))[:, None]
        self._factors = lu_factor(self._scale * system * self._scale.T, check_finite=False)
        slopes = self.solve(np.eye(self.count + 1 + size)[:, -size:])
        self.slope_weights = slopes[: self.count].T
        """(n, k): the slope is this times the data."""
        self.slope_covariance = -slopes[-size:]

    def solve(self, right: np.ndarray) -> np.ndarray:
        """`right` may leave out the last n + 1 rows if they are zero."""
        padded = np.zeros((len(self._scale), right.shape[1]))
        padded[: len(right)] = right
        return self._scale * lu_solve(self._factors, self._scale * padded, check_finite=False)


@dataclass(frozen=True)
class Fit:
    models: Quadratics
    smoothed: np.ndarray
    """(k, outputs): the data without their noise."""
    noise: np.ndarray
    """(outputs,): the standard deviation of that noise."""
    _steps: np.ndarray
    _unit: float
    _krigings: list[_Kriging]

    def slope_deviates(self, deviates: np.ndarray) -> np.ndarray:
        """The data's deviates (k, parts, outputs) -> the slopes' (outputs, n, parts)."""
        weights = np.array([kriging.slope_weights for kriging in self._krigings]) / self._unit
        return weights @ (deviates - deviates[0]).transpose(2, 0, 1)

    def doubts(self, weights: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Posterior deviations of the slope and the curvature of weights . outputs.

        Both are (d,), along unit `directions` (d, n); infinite while the data cannot tell.
        """
        spare = len(self._steps) - self._steps.shape[1] - 1
        if spare < FEWEST_SPARE:
            return np.full(len(directions), np.inf), np.full(len(directions), np.inf)
        seen = 2 * quadratic_kernel(self._steps, directions)
        before = 4 * np.diag(quadratic_kernel(directions, directions))
        slope, curvature = np.zeros((2, len(directions)))
        for output in np.flatnonzero(weights):
            kriging = self._krigings[output]
            # An amplitude estimated from few points is as often too small as too large.
            variance = weights[output] ** 2 * kriging.prior.variance * (1 + 4 / spare)
            along = np.sum(directions @ kriging.slope_covariance * directions, axis=1)
            learned = np.sum(seen * kriging.solve(seen)[: kriging.count], axis=0)
            slope += variance * np.maximum(along, 0.0)
            curvature += variance * np.maximum(before - learned, 0.0)
        return np.sqrt(slope) / self._unit, np.sqrt(curvature) / self._unit**2


def fit(offsets: np.ndarray, values: np.ndarray, noise: np.ndarray, hessians: np.ndarray) -> Fit:
    """Models about the first of `offsets` (k, n), which is 0, from `values` (k, outputs).

    `noise` (2, outputs) bounds how much the values scatter about a smooth function. `hessians`
    come from cheaper readings; where they help, only the correction to them is fitted.
    """
    unit = float(np.median(np.linalg.norm(offsets[1:], axis=1)))
    steps, hessians = offsets / unit, hessians * unit**2
    sizes = np.ptp(values, axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    rises = (values - values[0]) / sizes
    remembered = np.einsum("ki,oij,kj->ko", steps, hessians, steps, optimize=True) / 2 / sizes
    krigings, parts = [], []
    for o, prior in enumerate(choose_priors(steps, rises, remembered, noise / sizes)):
        variance = prior.variance * sizes[o] ** 2 * bool(rises[:, o].any())
        kriging = _Kriging(steps, Prior(prior.length, prior.nugget, variance, prior.remembers))
        data = sizes[o] * (rises[:, o] - prior.remembers * remembered[:, o])
        pulls = kriging.solve(data[:, None])[: len(steps), 0]
        hessian = prior.remembers * hessians[o] + _hessian(steps, pulls)
        krigings.append(kriging)
        parts.append((values[:, o] - prior.nugget * pulls, kriging.slope_weights @ data, hessian))
    smoothed, slopes, curvatures = (np.array(part) for part in zip(*parts, strict=True))
    models = Quadratics(smoothed[:, 0], slopes / unit, curvatures / unit**2)
    scatter = np.sqrt([kriging.prior.nugget * kriging.prior.variance for kriging in krigings])
    return Fit(models, smoothed.T, scatter, steps, unit, krigings)


def _hessian(steps: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """The Hessian in s of sum_i pulls[i] quadratic_kernel(s, steps[i])."""
    full = steps.T * pulls @ steps
    diagonal = np.diag(full) + np.trace(full)
    return 2 * (cross_weight(steps.shape[1]) * full + np.diag(diagonal))
