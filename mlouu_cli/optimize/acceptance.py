"""Whether an evaluated point is better than the centre, and how well the models foresaw it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlouu_cli.optimize.limits import violation
from mlouu_cli.optimize.quadratic import Quadratics
from mlouu_cli.optimize.radius import agreement
from mlouu_cli.optimize.subproblem import Proposal
from mlouu_cli.optimize.surrogate import Contrast

FORGIVEN = 2.0
"""A miss of up to this many standard errors is put down to noise, not to the models."""
CONVINCING = 3.0
"""A point that no model proposed must be better by this many standard errors."""


@dataclass(frozen=True)
class Outcome:
    accepted: bool
    ratio: float
    """Actual over predicted gain."""
    misses: np.ndarray
    """(rows,): the part of each model's error that noise does not explain."""
    fall: float | None
    """Of the objective, if the step went from one feasible point to another."""


def judge_trial(
    models: Quadratics, proposal: Proposal, contrast: Contrast, scales: np.ndarray, tolerance: float
) -> Outcome:
    """Judges a step from an infeasible centre by the violation, and any other by the objective.

    A step that leaves the feasible set is refused. Its ratio is the Lagrangian's, so that a slight
    overshoot bends the path without also shrinking the radius.
    """
    before, after, allowance = contrast.centre, contrast.others[0], FORGIVEN * contrast.errors[0]
    change = models.change(proposal.step)
    misses = np.maximum(np.abs(after - before - change) - allowance, 0.0)
    was_feasible, is_feasible = (_holds(rows - allowance, tolerance) for rows in (before, after))
    if proposal.restoring or not was_feasible:
        start = float(violation(before, scales))
        predicted = start - float(violation(before + change, scales))
        actual = start - float(violation(after, scales))
        slack = float(violation(np.where(after > 0, allowance, 0.0), scales))
        ratio = agreement(predicted, actual, slack)
        return Outcome(actual + slack > 0, ratio, misses, None)
    fall = float(before[0] - after[0])
    if not is_feasible:
        excess = np.append(0.0, np.maximum(after - allowance, 0.0)[1:])
        ratio = agreement(-change[0], fall - proposal.weights @ excess, allowance[0])
        return Outcome(False, ratio, misses, None)
    ratio = agreement(-change[0], fall, allowance[0])
    # Only a step that moves back inside a noisy constraint may pay for it in the objective.
    retreats = np.any((before[1:] > tolerance) & (allowance[1:] > 0))
    return Outcome(fall + allowance[0] > 0 or bool(retreats and ratio > 0), ratio, misses, fall)


def best_other(contrast: Contrast, scales: np.ndarray, tolerance: float) -> int | None:
    """The place in `contrast.others` of the best point, if it beats the centre beyond doubt."""
    worst = contrast.others + CONVINCING * contrast.errors
    ranks = [_rank(rows, scales, tolerance) for rows in worst]
    if not ranks or min(ranks) >= _rank(contrast.centre, scales, tolerance):
        return None
    return ranks.index(min(ranks))


def _holds(rows: np.ndarray, tolerance: float) -> bool:
    return bool(np.all(rows[1:] <= tolerance))


def _rank(rows: np.ndarray, scales: np.ndarray, tolerance: float) -> tuple[float, float]:
    return 0.0 if _holds(rows, tolerance) else float(violation(rows, scales)), float(rows[0])
