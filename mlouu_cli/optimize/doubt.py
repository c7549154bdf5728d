"""How much the noise that smoothing leaves can still mislead the search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlouu_cli.optimize.search import Move
from mlouu_cli.optimize.sensitivity import SURE, free_directions, sensitivity, whitening
from mlouu_cli.optimize.smoothing import Smoothed


@dataclass(frozen=True)
class Doubt:
    noise: float
    """The standard error of one evaluation of the Lagrangian, in the units of the move's gain."""
    regret: float
    """The expected loss from errors in the gradients."""
    compliance: np.ndarray
    """(n, n): an error e in the Lagrangian's gradient moves the optimum by compliance @ e."""
    floor: float
    """The noise floor: the radius within which the noise leaves the optimum undetermined."""
    close: tuple[int, ...]
    """The noisy constraint rows that may lie on either side of their limit."""
    optimism: dict[int, float]
    """By how much each noisy row looks lower at the optimum because the search chose it."""
    convincing: bool
    """Noise alone would not make the models propose this move."""


def assess(move: Move, fits: dict[int, Smoothed], ceiling: float) -> Doubt:
    """Propagates the errors of the noisy rows' `fits` to the optimum, at most `ceiling` away."""
    models, proposal = move.models, move.proposal
    weights, step = proposal.weights, proposal.step
    slope_covariance = np.zeros((len(step), len(step)))
    for row, fit in fits.items():
        slope_covariance += (weights[row] * fit.noise) ** 2 * fit.process.covariance[1:, 1:]
    free = free_directions(proposal.pins, proposal.forces, slope_covariance)
    axes = whitening(free, np.tensordot(weights, models.hessians, 1), slope_covariance, ceiling)
    moved = sensitivity(axes, slope_covariance, *_walls(move))
    after = models.at(step)
    close = tuple(
        row
        for row, fit in fits.items()
        if row and min(abs(after[row]), abs(models.values[row])) < SURE * fit.error
    )
    steepness = np.linalg.norm(models.gradients, axis=1)
    shifts = [fits[row].error / max(steepness[row], fits[row].error / ceiling) for row in close]
    return Doubt(
        noise=float(np.linalg.norm([weights[row] * fit.noise for row, fit in fits.items()])),
        regret=moved.regret,
        compliance=moved.compliance,
        floor=min(ceiling, SURE * float(np.linalg.norm([moved.spread, *shifts]))),
        close=close,
        optimism={row: _optimism(fit, weights[row], moved.compliance) for row, fit in fits.items()},
        convincing=_convincing(move, fits, slope_covariance),
    )


def _optimism(fit: Smoothed, weight: float, compliance: np.ndarray) -> float:
    """A slope error e moves the optimum by d = -weight compliance e, where it is worth e . d.

    The mean of that is weight * trace(compliance @ Cov[e]). It is taken as one error at most.
    """
    slopes = fit.noise**2 * fit.process.covariance[1:, 1:]
    return min(fit.error, float(weight * np.sum(compliance * slopes)))


def _walls(move: Move) -> tuple[np.ndarray, np.ndarray]:
    """Bounds, faces and constraints that hold, as normals @ d <= room about the end of the step."""
    region, step = move.region, move.proposal.step
    faces = np.vstack([np.eye(len(step)), -np.eye(len(step)), region.normals])
    room = np.concatenate([region.upper, -region.lower, region.room]) - faces @ step
    if move.proposal.restoring:
        return faces, room
    slopes, values = move.models.slopes(step)[1:], move.models.at(step)[1:]
    return np.vstack([faces, slopes]), np.append(room, -values)


def _convincing(move: Move, fits: dict[int, Smoothed], slope_covariance: np.ndarray) -> bool:
    """The step has had n directions in which to pick a lucky slope, hence the factor sqrt(n)."""
    models, weights, step = move.models, move.proposal.weights, move.proposal.step
    exact = [row for row in range(1, len(weights)) if row not in fits]
    if np.any(models.values[exact] > 0):
        return True
    along = np.sqrt((len(step) + 1) * max(step @ slope_covariance @ step, 0.0))
    levels = [weights[row] * fit.error for row, fit in fits.items() if row]
    across = 0.0 if move.proposal.restoring else np.linalg.norm(levels)
    return bool(abs(move.gain) >= along + across or -weights @ models.change(step) > along)
