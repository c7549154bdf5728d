"""The designs evaluated so far, their readings, and the budget of designs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlouu_cli.optimize.adaptive.anchor import Anchor
from mlouu_cli.optimize.adaptive.boundary import Effort, Oracle, Reading
from mlouu_cli.optimize.space import Space


class Archive:
    """A design is known by its index. Reading it again, at any effort, is not a new design."""

    def __init__(self, space: Space, oracle: Oracle, allowance: int) -> None:
        self.space = space
        self.oracle = oracle
        self.allowance = allowance
        """The number of designs that the search may hold."""
        self.points = np.zeros((0, space.size))
        self._indices: dict[bytes, int] = {}
        self._readings: dict[Effort, dict[int, Reading | None]] = {}

    @property
    def room(self) -> int:
        return self.allowance - len(self.points)

    def design(self, index: int) -> np.ndarray:
        return self.space.design(self.points[index])

    def add(self, points: np.ndarray) -> list[int]:
        """The indices of `points` (k, n), without the new ones for which there is no room."""
        indices = []
        for point in points:
            key = self.space.design(point).tobytes()
            if key not in self._indices and self.room > 0:
                self._indices[key] = len(self.points)
                self.points = np.vstack([self.points, point])
            if key in self._indices:
                indices.append(self._indices[key])
        return indices

    def read(self, indices: Sequence[int], effort: Effort, purpose: str) -> int:
        """Reads these designs together. Returns how many had not been read at this effort."""
        known = self._readings.setdefault(effort, {})
        missing = [index for index in dict.fromkeys(indices) if index not in known]
        if missing:
            readings = self.oracle.read([self.design(i) for i in missing], effort, purpose)
            known.update(zip(missing, readings, strict=True))
        return len(missing)

    def reading(self, index: int, effort: Effort, purpose: str) -> Reading | None:
        self.read([index], effort, purpose)
        return self._readings[effort][index]

    def anchor(self, index: int, effort: Effort) -> Anchor | None:
        reading = self.reading(index, effort, "start")
        if reading is None:
            return None
        accuracy = self.oracle.accuracy(self.design(index), effort)
        return Anchor(index, effort, reading.values, reading.std_errors, accuracy)

    def price(self, effort: Effort) -> float:
        return float(self.oracle.prices(effort) @ effort)

    def readings(self, effort: Effort) -> dict[int, Reading]:
        known = self._readings.get(effort, {})
        return {index: reading for index, reading in known.items() if reading is not None}

    def failures(self, effort: Effort) -> list[int]:
        return [i for i, reading in self._readings.get(effort, {}).items() if reading is None]

    def unread(self, effort: Effort) -> list[int]:
        """Designs that gave results at another effort, and have not been tried at this one."""
        worked = {index for other in self._readings for index in self.readings(other)}
        return sorted(worked - self._readings.get(effort, {}).keys())
