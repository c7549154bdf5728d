"""Control-variate weights, cross-fitted so that no sample is weighted by a fit that saw it.

The estimate of a moment f is sum_l mean(b_l f_l - b_l-1 f_l-1), with b = 1 on the finest level.
It is unbiased for any b that does not depend on the samples it multiplies.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlouu_cli.estimate.term import Moment, Term

FOLDS = 10
_RIDGE = 1e-9


def folds(term: Term) -> np.ndarray:
    """(n,) each sample's fold. A group of samples is never split."""
    return term.unit_of() % FOLDS


def held_out_covariances(term: Term, moment: Moment) -> np.ndarray:
    """(folds, 2, 2) covariance of the fine and coarse means, each estimated without one fold."""
    units = [term.units(term.influence(side, moment)) for side in range(len(term.levels))]
    fold = np.arange(term.unit_count) % FOLDS

    def without_fold(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(fold, values, FOLDS)
        return sums.sum() - sums

    count = without_fold(np.ones(term.unit_count))
    sums = [without_fold(u) for u in units]
    covariances = np.zeros((FOLDS, 2, 2))
    for i, u in enumerate(units):
        for j in range(i + 1):
            scatter = without_fold(u * units[j]) - sums[i] * sums[j] / count
            covariances[:, i, j] = covariances[:, j, i] = scatter / np.maximum(count - 1, 1)
    return covariances / term.unit_count


def fit_weights(covariances: Sequence[np.ndarray]) -> np.ndarray:
    """(terms, folds) the b that minimise sum_l (b_l, -b_l-1) S_l (b_l, -b_l-1)'.

    The normal equations are tridiagonal. A slight pull towards 1 settles the weight of a level
    that does not vary.
    """
    s = np.stack(covariances, axis=1)
    free = len(covariances) - 1
    at = np.arange(free)
    diagonal = s[:, :-1, 0, 0] + s[:, 1:, 1, 1]
    ridge = _RIDGE * np.abs(diagonal).max(axis=0) + np.finfo(float).tiny ** 0.5
    matrix = np.zeros((FOLDS, free, free))
    matrix[:, at, at] = diagonal + ridge
    matrix[:, at[1:], at[:-1]] = matrix[:, at[:-1], at[1:]] = -s[:, 1:-1, 0, 1]
    right = np.tile(ridge, (FOLDS, 1))
    right[:, -1] += s[:, -1, 0, 1]
    weights = np.linalg.solve(matrix, right[..., None])[..., 0]
    return np.vstack([weights.T, np.ones(FOLDS)])
