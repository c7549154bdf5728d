"""How much the noise that smoothing leaves can still mislead the search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from mlouu_cli.optimize.search import Move
from mlouu_cli.optimize.smoothing import Smoothed

SURE = 3.0
"""Standard errors that put a sign beyond doubt."""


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
    """Propagates the errors of the noisy rows' `fits` to the models' optimum.

    Along each principal axis of the Lagrangian that no constraint firmly holds, a slope error s
    and a curvature h move the optimum by s / h, at most `ceiling`, which loses s^2 / (2 h).
    """
    models, proposal = move.models, move.proposal
    weights, step = proposal.weights, proposal.step
    slope_covariance = np.zeros((len(step), len(step)))
    for row, fit in fits.items():
        slope_covariance += (weights[row] * fit.noise) ** 2 * fit.process.covariance[1:, 1:]
    free = _free_directions(proposal.pins, proposal.forces, slope_covariance)
    curvatures, turn = np.linalg.eigh(free.T @ np.tensordot(weights, models.hessians, 1) @ free)
    axes = free @ turn
    slopes = np.sqrt(np.maximum(np.einsum("ia,ij,ja->a", axes, slope_covariance, axes), 0.0))
    curvatures = np.maximum(np.abs(curvatures), slopes / ceiling)
    give = np.divide(1, curvatures, out=np.zeros_like(slopes), where=slopes > 0)
    after = models.at(step)
    close = tuple(
        row
        for row, fit in fits.items()
        if row and min(abs(after[row]), abs(models.values[row])) < SURE * fit.error
    )
    steepness = np.linalg.norm(models.gradients, axis=1)
    shifts = [fits[row].error / max(steepness[row], fits[row].error / ceiling) for row in close]
    compliance = (axes * give) @ axes.T
    return Doubt(
        noise=float(np.linalg.norm([weights[row] * fit.noise for row, fit in fits.items()])),
        regret=float(slopes**2 @ give / 2),
        compliance=compliance,
        floor=min(ceiling, SURE * float(np.linalg.norm([*(slopes * give), *shifts]))),
        close=close,
        optimism={row: _optimism(fit, weights[row], compliance) for row, fit in fits.items()},
        convincing=_convincing(move, fits, slope_covariance),
    )


def _optimism(fit: Smoothed, weight: float, compliance: np.ndarray) -> float:
    """A slope error e moves the optimum by d = -weight compliance e, where it is worth e . d.

    The mean of that is weight * trace(compliance @ Cov[e]). It is taken as one error at most.
    """
    slopes = fit.noise**2 * fit.process.covariance[1:, 1:]
    return min(fit.error, float(weight * np.sum(compliance * slopes)))


def _free_directions(pins: np.ndarray, forces: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """A basis (n, f) of the directions left by the pins whose force is positive beyond doubt."""
    if len(pins):
        lengths = np.linalg.norm(pins, axis=1)
        pins, forces = pins / lengths[:, None], forces * lengths
        shares = np.linalg.pinv(pins.T)
        variances = np.einsum("ki,ij,kj->k", shares, covariance, shares)
        pins = pins[forces**2 > SURE**2 * variances]
    return null_space(pins) if len(pins) else np.eye(len(covariance))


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
