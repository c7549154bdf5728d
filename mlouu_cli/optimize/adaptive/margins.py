"""How far inside its limit each constraint is held.

The answer must pass a confirmation on independent samples, of standard error c, at the level z.
The search knows the constraint to a standard error s. It therefore keeps

    z c + SPARE hypot(s, c)

inside the limit, and about seven confirmations in eight succeed.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

SPARE = 1.15
LEEWAY = 0.2
"""In standard errors of the confirmation, how much of its margin a design may lack."""
EXACT_PRICE = 0.01
"""The share of the tolerance that is paid for ending strictly inside an exact constraint."""
EXACT_DEPTHS = (1e-11, 1e-5)
"""The least and the greatest distance inside it, in the coordinates of the steps."""


def quantile(confidence: float) -> float:
    return float(ndtri(np.clip(confidence, 1e-15, 1 - 1e-15)))


def noise_margins(confidence: float, search: np.ndarray, confirmation: np.ndarray) -> np.ndarray:
    """(rows,), from the two standard errors of each row."""
    return quantile(confidence) * confirmation + SPARE * np.hypot(search, confirmation)


def exact_margins(slopes: np.ndarray, multipliers: np.ndarray, tolerance: float) -> np.ndarray:
    """(rows,): room for the model's error, so that the last step ends on the right side."""
    least, most = (depth * slopes for depth in EXACT_DEPTHS)
    price = EXACT_PRICE * tolerance / max(int(np.count_nonzero(multipliers[1:])), 1)
    affordable = np.divide(price, multipliers, out=most.copy(), where=multipliers * most > price)
    return np.maximum(affordable, least)
