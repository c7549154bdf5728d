"""The prior on what a linear model leaves out, and the choice of its parameters from the data.

An output is c + g . s + s' H s / 2 + remainder + noise at the step s. The prior on c and g is
flat. H and the remainder are Gaussian: a Taylor series whose terms shrink by |s| / length.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, null_space

LENGTHS = np.array([0.03, 0.1, 0.3, 1.0, 3.0, 30.0])
"""As multiples of the farthest step."""
LEAST_NUGGET = 1e-12
NUGGETS = np.append(LEAST_NUGGET, np.logspace(-10, 2, 25))
"""The noise's variance over the amplitude's."""
JITTER = 1e-13
UNMEASURED_NOISE = (6.0, 0.3)
"""The log odds against noise beyond what was measured, and their growth per spare point.

Misfit is seldom noise. Real noise soon outweighs this, once points lie close together.
"""


@dataclass(frozen=True)
class Prior:
    length: float
    nugget: float
    variance: float
    """The amplitude, which multiplies the kernel."""
    remembers: bool
    """H is centred on the Hessian of an earlier model, not on 0."""


def cross_weight(size: int) -> float:
    """In many variables, most entries off a Hessian's diagonal are small."""
    return min(1.0, 2 / size)


def quadratic_kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Cov[a' H a / 2, b' H b / 2], H being full + diagonal + a multiple of I. -> (ka, kb)"""
    a2, b2 = a * a, b * b
    full = cross_weight(a.shape[1]) * (a @ b.T) ** 2
    return full + a2 @ b2.T + np.outer(a2.sum(axis=1), b2.sum(axis=1))


def kernel(steps: np.ndarray, length: float) -> np.ndarray:
    """(k, k): terms of order two to four, and the rest as an error of each point's own."""
    square, inner = quadratic_kernel(steps, steps), steps @ steps.T / length**2
    rest = np.diag(square) * np.diag(inner) ** 3 / 6
    return square * (1 + inner + inner**2 / 2) + np.diag(rest)


def choose_priors(
    steps: np.ndarray, rises: np.ndarray, remembered: np.ndarray, noise: np.ndarray
) -> list[Prior]:
    """For each output, the prior of greatest restricted likelihood.

    `rises` (k, outputs) are the data, `remembered` what the earlier Hessians make of them, and
    `noise` (2, outputs) the least and the most that the noise's standard deviation can be.
    """
    lengths = LENGTHS * np.linalg.norm(steps, axis=1).max()
    data = np.stack([rises - remembered, rises])
    scored = [_scores(steps, data, noise, length) for length in lengths]
    scores, variances = (np.array(part) for part in zip(*scored, strict=True))
    scores += 0.1 * np.log(LENGTHS)[:, None, None, None] ** 2
    priors = []
    for output in range(rises.shape[1]):
        at = np.unravel_index(np.argmin(scores[..., output]), scores.shape[:-1])
        variance = variances[(*at, output)]
        priors.append(Prior(lengths[at[0]], NUGGETS[at[1]], variance, remembers=at[2] == 0))
    return priors


def _scores(
    steps: np.ndarray, data: np.ndarray, noise: np.ndarray, length: float
) -> tuple[np.ndarray, np.ndarray]:
    """Minus the log posterior, and the amplitude; each (nuggets, 2, outputs).

    On contrasts Z that annihilate linear functions, one generalized eigenproblem diagonalises
    Z' (K + nugget I) Z for all nuggets. Points are scaled to unit prior variance first, since
    theirs differ by many orders of magnitude.
    """
    matrix = kernel(steps, length) + LEAST_NUGGET * np.eye(len(steps))
    scale = np.diag(matrix)[:, None] ** -0.5
    linear = np.column_stack([np.ones(len(steps)), steps])
    contrasts = scale * null_space((scale * linear).T, rcond=1e-14)
    count = contrasts.shape[1]
    floor = noise[0] ** 2 / NUGGETS[:, None, None] + np.zeros(data[:, 0].shape)
    if not count:
        return np.abs(np.log(NUGGETS / 1e-2))[:, None, None] * np.sign(floor), floor
    smooth = contrasts.T @ matrix @ contrasts + JITTER * len(steps) * np.eye(count)
    shares, vectors = eigh(contrasts.T @ contrasts, smooth, check_finite=False)
    spreads = 1 + (NUGGETS - LEAST_NUGGET)[:, None] * np.maximum(shares, 0.0)
    misfit = np.einsum("ec,dco->edo", 1 / spreads, ((contrasts @ vectors).T @ data) ** 2)
    variance = np.maximum(np.maximum(misfit / count, floor), 1e-300)
    # The last two terms undo the scaling, so that different lengths can be compared.
    volume = np.linalg.slogdet(smooth)[1] - 2 * np.log(scale).sum()
    volume += np.log(np.maximum(np.linalg.svd(scale * linear, compute_uv=False), 1e-9)).sum() * 2
    volumes = np.log(spreads).sum(axis=1)[:, None, None] + volume
    unmeasured = (variance > 4 * floor) & (NUGGETS > LEAST_NUGGET)[:, None, None]
    score = (misfit / variance + count * np.log(variance) + volumes) / 2
    too_loud = unmeasured & (variance * NUGGETS[:, None, None] > noise[1] ** 2)
    score[too_loud] = np.inf
    return score + (UNMEASURED_NOISE[0] + UNMEASURED_NOISE[1] * count) * unmeasured, variance
