"""How many independent samples to put on each level. Arrays are (levels,); counts are real."""

from __future__ import annotations

import numpy as np

_SWEEPS = 100
_SETTLED = 1e-9


def allocate(
    variances: np.ndarray, costs: np.ndarray, tolerance: float, floors: np.ndarray | None = None
) -> np.ndarray:
    """The N >= floors of least cost sum C N that has sum V / N <= tolerance.

    N_l = sqrt(V_l / C_l) sum_k sqrt(V_k C_k) / tolerance. A level that this puts below its floor
    stays at the floor, and the others share what it leaves of the tolerance.
    """
    counts = np.zeros(len(costs)) if floors is None else np.array(floors, dtype=float)
    shape = np.sqrt(variances / costs)
    free = variances > 0
    left = tolerance
    while free.any():
        wanted = shape * (shape[free] @ costs[free] / left)
        held = free & (wanted < counts)
        if not held.any():
            return np.where(free, wanted, counts)
        left -= (variances[held] / counts[held]).sum()
        free &= ~held
    return counts


def allocate_finite(
    first: np.ndarray, second: np.ndarray, costs: np.ndarray, tolerance: float, floors: np.ndarray
) -> np.ndarray:
    """As `allocate`, for the variance sum a / N + b / (N (N - 1)); floors are at least 2.

    The problem is convex. Each sweep solves the one of the form const + sum m / N that has the
    same value and slopes at the current N, so a fixed point meets the optimality conditions.
    """
    counts = allocate(first + second / (floors - 1), costs, tolerance, floors)
    for _ in range(_SWEEPS):
        marginal = first + second * (2 * counts - 1) / (counts - 1) ** 2
        offset = (second / (counts - 1) ** 2).sum()
        previous, counts = counts, allocate(marginal, costs, tolerance + offset, floors)
        if np.abs(counts / previous - 1).max() < _SETTLED:
            break
    return counts


def fit_budget(
    shape: np.ndarray, costs: np.ndarray, budget: float, floors: np.ndarray
) -> np.ndarray:
    """Whole counts max(floors, s * shape), with s as large as the budget allows.

    The costliest levels are rounded down first, and the cheaper ones use up the change.
    """
    counts = np.array(floors, dtype=float)
    free = shape > 0
    while free.any():
        wanted = shape * ((budget - counts[~free] @ costs[~free]) / (shape[free] @ costs[free]))
        held = free & (wanted < counts)
        if not held.any():
            costliest = np.argmax(np.where(free, costs, 0))
            counts[costliest] = np.floor(wanted[costliest])
            held[costliest] = True
        free &= ~held
    return counts
