"""The scatter of readings about a smooth function of the design.

Common samples leave none if the simulator is a smooth function of its inputs. One that draws
random numbers of its own, rounds, or adapts its mesh leaves some, and so does counting samples.
"""

from __future__ import annotations

import numpy as np

from mlouu_cli.optimize.adaptive.boundary import Reading

ROUGH = 1e-3
"""Noise counts once it is this share of the variance; a smooth twin stays far below."""
STEPPED = 0.15
"""The share taken for an output that moves in steps, which a twin is too near to show."""
PRINTED = 1e-5
"""Any output may be this far off, relative to its size, for being printed with few digits."""
UNDERSTATED = 4.0
"""Noise may be this many times what was measured."""


class Noise:
    """Arrays are (outputs,)."""

    def __init__(self, first: Reading) -> None:
        self.shares = STEPPED * first.stepped
        """Of the sampling variance, the part that common samples do not cancel."""
        self._seen = np.zeros(len(self.shares))

    def compare(self, reading: Reading, twin: Reading) -> None:
        """Takes the shares from two readings at nearly the same design."""
        total = np.sum(reading.deviates**2 + twin.deviates**2, axis=0)
        apart = np.sum((twin.deviates - reading.deviates) ** 2, axis=0)
        shares = np.minimum(apart / np.where(total > 0, total, 1.0), 1.0)
        self.shares = np.maximum(np.where(shares > ROUGH, shares, 0.0), STEPPED * twin.stepped)

    def admit(self, scatter: np.ndarray) -> None:
        """Allows for a scatter that was seen among designs very close together."""
        self._seen = np.maximum(self._seen, scatter)

    def bounds(self, reading: Reading, sizes: np.ndarray) -> np.ndarray:
        """(2, outputs): the least and the most that its standard deviation can be.

        Without the upper bound, a model would call its own misfit noise, and stop too early.
        """
        least = np.sqrt(self.shares) * reading.std_errors
        return np.array([least, UNDERSTATED * np.maximum(least, self._seen) + PRINTED * sizes])
