"""The part of a response that is a sum of functions of one variable each.

A Latin hypercube removes nearly all of that part's variance, and its slices, being smaller, remove
less. So the scatter of the slices overstates the error, unless that part is fitted and taken out.
Its own variance is then added back: that within the strata, which quadrature gives.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

Points = Callable[[int, int], np.ndarray]

SHAPES = 10
SAMPLES_PER_UNKNOWN = 4
LARGEST_FIT = 2_000_000
"""Samples times unknowns. Larger designs have large slices, and gain little from a fit."""
FEW_SAMPLES = 25
"""A fit to few samples misjudges the tails, so (this / n)^2 of what it removes is kept."""
_STRATA, _NODES = 100, 64


def hypercube_variance(
    y: np.ndarray, points: Points, sliced: Callable[[np.ndarray], float]
) -> float:
    """Of the mean of (n,) values. `sliced` gives that variance as the slices show it."""
    n, plain = len(y), sliced(y)
    unknowns = min(n // SAMPLES_PER_UNKNOWN, LARGEST_FIT // n)
    dimension = points(0, 1).size if unknowns else 0
    if not (0 < dimension <= unknowns and 0 < plain < math.inf):
        return plain
    shapes = min(unknowns // dimension, SHAPES)
    basis, inverse = _design(points, n, shapes)
    coefficients = inverse @ (basis @ y)
    by_variable = coefficients.reshape(shapes, -1)
    within = float(np.vdot(by_variable, _within_strata(n)[:shapes, :shapes] @ by_variable))
    fitted = sliced(y - coefficients @ basis) + max(within, 0.0)
    return min(plain, fitted + (plain - fitted) * min(FEW_SAMPLES / n, 1) ** 2)


def _shapes(u: np.ndarray) -> np.ndarray:
    """(SHAPES, *u.shape), the most useful first: long tails, then bounded shapes."""
    low, high = -np.log(u), -np.log1p(-u)
    a, b, v = np.sqrt(high), np.sqrt(low), 2 * u - 1
    even = v * v
    powers = [v * even, even**2, v * even**2, even**2 * even]
    return np.stack([a - b, v, low + high, even, high - low, a + b, *powers])


@lru_cache(maxsize=1)
def _design(points: Points, n: int, shapes: int) -> tuple[np.ndarray, np.ndarray]:
    """The centred (unknowns, n) basis, and the inverse of its Gram matrix."""
    basis = _shapes(points(0, n).T)[:shapes].reshape(-1, n)
    basis -= basis.mean(axis=1, keepdims=True)
    return basis, np.linalg.pinv(basis @ basis.T, hermitian=True)


@lru_cache(maxsize=4)
def _within_strata(n: int) -> np.ndarray:
    """The covariance of the shapes' means over one point in each of n strata.

    The strata at the ends count most, so those inside stand for ever more of their neighbours.
    """
    edges = np.unique(np.geomspace(1, n // 2 + 1, _STRATA).round()) - 1
    strata, counts = np.concatenate([edges[:-1], n - 1 - edges[:-1]]), np.tile(np.diff(edges), 2)
    values = _shapes((strata[:, None] + (np.arange(_NODES) + 0.5) / _NODES) / n)
    values -= values.mean(axis=2, keepdims=True)
    return np.einsum("isk,jsk,s->ij", values, values, counts) / (_NODES * n * n)
