"""One number by which a step is judged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlouu_cli.optimize.adaptive.outlook import Outlook
from mlouu_cli.optimize.limits import violation

OVERCHARGE = 2.0
"""A penalty must exceed its multiplier, or leaving the feasible set would pay."""
PENALTY_DECAY = 0.5


@dataclass(frozen=True)
class Merit:
    """f + sum penalties max(c, 0); or, while no step can meet the constraints, their violation."""

    penalties: np.ndarray
    """(rows,); entry 0 is not used."""
    scales: np.ndarray | None = None
    """(rows,): the constraints' units, if only their violation counts."""

    def fall(self, rows: np.ndarray, change: np.ndarray) -> float:
        """From `rows` to `rows + change`."""
        if self.scales is not None:
            return float(violation(rows, self.scales) - violation(rows + change, self.scales))
        excess = np.maximum(rows + change, 0.0) - np.maximum(rows, 0.0)
        return float(-change[0] - self.penalties[1:] @ excess[1:])


def merit_of(outlook: Outlook, change: np.ndarray, earlier: Merit) -> Merit:
    """The merit for the proposed step, which was seen to change the rows by `change`.

    A constraint that the models did not see coming has no multiplier. It is charged as if it
    alone balanced the objective's slope.
    """
    models, proposal = outlook.models, outlook.proposal
    if proposal.restoring:
        return Merit(earlier.penalties, outlook.aim.scales)
    slopes = np.maximum(np.linalg.norm(models.gradients, axis=1), np.abs(change) / outlook.length)
    balancing = np.divide(slopes[0], slopes, out=np.zeros(len(slopes)), where=slopes > 0)
    needed = np.where(proposal.weights > 0, OVERCHARGE * proposal.weights, balancing)
    penalties = np.maximum(needed, PENALTY_DECAY * earlier.penalties)
    # A step back to feasibility must count as progress, whatever it does to the objective.
    broken = np.append(0.0, np.maximum(models.values[1:], 0.0))
    rise = max(float(models.change(proposal.step)[0]), 0.0)
    if broken.any() and penalties @ broken < OVERCHARGE * rise:
        penalties = penalties + (broken > 0) * OVERCHARGE * rise / broken.sum()
    return Merit(penalties)
