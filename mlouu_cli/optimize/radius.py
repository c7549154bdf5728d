"""What a trial step's outcome does to the radius and to the inner boundary path."""

from __future__ import annotations

import numpy as np

from mlouu_cli.optimize.options import TrustRegionOptions

BEND_SAFETY = 1.5
BEND_DECAY = 0.25


def agreement(predicted_fall: float, actual_fall: float, allowance: float = 0.0) -> float:
    """actual / predicted, forgiving a shortfall of up to `allowance`, which noise could explain.

    It is written 1 - shortfall / |predicted|, so that it also judges a step that was expected to
    raise the objective on its way back to feasibility.
    """
    shortfall = predicted_fall - actual_fall
    if shortfall > 0:
        shortfall = max(0.0, shortfall - allowance)
    if predicted_fall == 0:
        return 1.0 if shortfall <= 0 else -1.0
    return 1.0 - shortfall / abs(predicted_fall)


def next_radius(radius: float, length: float, ratio: float, options: TrustRegionOptions) -> float:
    """The radius after a step of this length and agreement, before any floor or cap."""
    if ratio < options.contract_threshold or ratio <= 0:
        return options.contraction_factor * radius
    if ratio >= options.expand_threshold:
        return max(radius, options.expansion_factor * length)
    return radius


def next_bends(bends: np.ndarray, errors: np.ndarray, length: float) -> np.ndarray:
    """The constants b of the inner boundary path m(d) + b |d|^2 <= 0, for each row.

    `errors` are the models' misses at a step of this length. The path covers a miss of that size
    and so has the constraint's own units; row 0, the objective, is not bent.
    """
    bends = np.maximum(BEND_DECAY * bends, BEND_SAFETY * np.abs(errors) / length**2)
    return np.append(0.0, bends[1:])
