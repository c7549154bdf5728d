"""How much objective the errors of a model may cost, direction by direction.

A slope that is wrong by e, along a direction of curvature h, hides a gain of e^2 / (2 h).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from mlouu_cli.optimize.subproblem import Proposal


@dataclass(frozen=True)
class Regret:
    """Arrays are (d,), one entry for each of `directions` (d, n)."""

    directions: np.ndarray
    curvatures: np.ndarray
    """Of the Lagrangian; never negative."""
    holds: np.ndarray
    """The slope with which an active constraint resists the direction; 0 along them all."""
    variances: np.ndarray
    """(d, levels): what each level's samples add to the variance of the slope."""
    slope_doubts: np.ndarray
    curvature_doubts: np.ndarray

    def from_samples(self, reach: float) -> np.ndarray:
        """(levels,): the loss that only more samples can remove, split by its source."""
        totals = self.variances.sum(axis=1)
        losses = _hidden_gain(np.sqrt(totals) - self.holds / 2, self.curvatures, reach)
        return (losses / np.where(totals > 0, totals, 1.0)) @ self.variances

    def from_designs(self, reach: float) -> np.ndarray:
        """(d,): the loss that more designs can remove."""
        if np.isinf(self.slope_doubts).any():
            return self.slope_doubts
        least = np.maximum(self.curvatures - self.curvature_doubts, 0.0)
        return _hidden_gain(self.slope_doubts - self.holds / 2, least, reach)


def principal_directions(
    proposal: Proposal, hessian: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit directions (d, n), with the curvature and the hold of each.

    First the Hessian's eigenvectors along the active constraints, then for each of those the
    direction that leaves it and keeps to the others.
    """
    lengths = np.linalg.norm(proposal.pins, axis=1)
    pins = proposal.pins / lengths[:, None]
    free = null_space(pins) if len(pins) else np.eye(len(hessian))
    along = (free @ np.linalg.eigh(free.T @ hessian @ free)[1]).T
    away = -np.linalg.pinv(pins).T
    spans = np.linalg.norm(away, axis=1)
    directions = np.vstack([along, away / spans[:, None]])
    holds = np.append(np.zeros(len(along)), proposal.forces * lengths / spans)
    return directions, np.maximum(np.sum(directions @ hessian * directions, axis=1), 0.0), holds


def _hidden_gain(slopes: np.ndarray, curvatures: np.ndarray, reach: float) -> np.ndarray:
    """The largest slope t - curvature t^2 / 2 for t from 0 to `reach`."""
    slopes = np.maximum(slopes, 0.0)
    inside = slopes < curvatures * reach
    lengths = np.where(inside, slopes / np.where(inside, curvatures, 1.0), reach)
    return (slopes - curvatures * lengths / 2) * lengths
