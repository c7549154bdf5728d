"""How far errors in the gradient move the optimum of a quadratic model under constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

SURE = 3.0
"""Standard errors that put a sign beyond doubt."""
DRAWS = 32


@dataclass(frozen=True)
class Sensitivity:
    regret: float
    """The expected loss in the objective."""
    spread: float
    """The root mean square distance that the optimum moves."""
    compliance: np.ndarray
    """(n, n): on average, an error e moves the optimum by -compliance @ e."""


def free_directions(pins: np.ndarray, forces: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """A basis (n, f) of the directions left by the pins whose force is positive beyond doubt."""
    if len(pins):
        lengths = np.linalg.norm(pins, axis=1)
        pins, forces = pins / lengths[:, None], forces * lengths
        shares = np.linalg.pinv(pins.T)
        variances = np.einsum("ki,ij,kj->k", shares, covariance, shares)
        pins = pins[forces**2 > SURE**2 * variances]
    return null_space(pins) if len(pins) else np.eye(len(covariance))


def whitening(
    free: np.ndarray, hessian: np.ndarray, covariance: np.ndarray, ceiling: float
) -> np.ndarray:
    """Axes A (n, f) in the free directions such that a step A y costs |y|^2 / 2.

    A slope error s moves the optimum by s / curvature, so a curvature counts as s / `ceiling` at
    least. Axes without error are left out.
    """
    curvatures, turn = np.linalg.eigh(free.T @ hessian @ free)
    axes = free @ turn
    slopes = np.sqrt(np.maximum(np.einsum("ia,ij,ja->a", axes, covariance, axes), 0.0))
    curvatures = np.maximum(np.abs(curvatures), slopes / ceiling)
    return axes[:, slopes > 0] / np.sqrt(curvatures[slopes > 0])


def sensitivity(
    axes: np.ndarray, covariance: np.ndarray, normals: np.ndarray, room: np.ndarray
) -> Sensitivity:
    """For gradient errors of this covariance, and steps d that keep to normals @ d <= room.

    In the coordinates of `whitening`, the optimum moves to the allowed point nearest to a normal
    draw t. With no constraint in reach the means over t are exact; otherwise they are sampled.
    """
    variances, turn = np.linalg.eigh(axes.T @ covariance @ axes)
    root = turn * np.sqrt(np.maximum(variances, 0.0))
    walls = normals @ axes
    # Pins that were taken out of the axes leave a residue of rounding size.
    moved = np.linalg.norm(walls, axis=1) > 1e-8 * np.linalg.norm(axes) * np.linalg.norm(
        normals, axis=1
    )
    near = moved & (np.maximum(room, 0.0) < SURE * np.linalg.norm(walls @ root, axis=1))
    if not near.any():
        return Sensitivity(np.sum(root**2) / 2, float(np.linalg.norm(axes @ root)), axes @ axes.T)
    draws = np.random.default_rng(0).standard_normal((DRAWS // 2, len(root))) @ root.T
    draws = np.vstack([draws, -draws])
    nearest = [_nearest(draw, walls[near], np.maximum(room[near], 0.0)) for draw in draws]
    moves, projections = (np.array(each) for each in zip(*nearest, strict=True))
    return Sensitivity(
        float(np.sum(moves * (draws - moves / 2)) / DRAWS),
        float(np.linalg.norm(moves @ axes.T) / np.sqrt(DRAWS)),
        axes @ projections.mean(axis=0) @ axes.T,
    )


def _nearest(
    point: np.ndarray, walls: np.ndarray, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The y with walls @ y <= room nearest to `point`, and its derivative by `point`.

    This is a least-distance problem, whose dual is a non-negative least-squares one.
    """
    lengths, size = np.linalg.norm(walls, axis=1), np.linalg.norm(point)
    system = np.vstack([-walls.T, (walls @ point - room) / size]) / lengths
    target = np.eye(len(system))[-1]
    forces = nnls(system, target, maxiter=50 * len(walls))[0]
    residual = system @ forces - target
    held = system[:-1, forces > 0]
    projection = np.eye(len(point)) - held @ np.linalg.pinv(held)
    return point - size * residual[:-1] / residual[-1], projection
