"""On which levels to draw more samples."""

from __future__ import annotations

import numpy as np

from mlouu_cli.optimize.adaptive.boundary import Effort

MOST_GROWTH = 4.0
"""At one go, the cost grows by about this factor at most: few samples predict badly."""


def grown(
    effort: Effort, losses: np.ndarray, goal: float, prices: np.ndarray, most_cost: float
) -> Effort:
    """Doubles the level with the most loss for its cost until the losses sum to `goal`.

    `losses` (levels,) are taken to fall as 1 / samples. Doubling keeps Sobol nets and Latin
    hypercubes whole. The result is `effort` itself if no useful doubling fits `most_cost`.
    """
    counts, losses = np.array(effort), losses.astype(float)
    enough = MOST_GROWTH * (counts @ prices)
    while losses.sum() > goal and counts @ prices < enough:
        costs = counts * prices
        useful = (losses > 0.02 * losses.sum()) & (costs.sum() + costs <= most_cost)
        if not useful.any():
            break
        level = np.argmax(np.where(useful, losses, 0.0) / np.where(useful, costs, 1.0))
        counts[level] *= 2
        losses[level] /= 2
    return tuple(counts.tolist())
