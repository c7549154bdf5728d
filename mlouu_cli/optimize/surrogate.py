"""What the search asks of its evaluations, and the answers that interpolation gives."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mlouu_cli.optimize.boundary import Observation
from mlouu_cli.optimize.evaluations import Evaluations
from mlouu_cli.optimize.geometry import local_models
from mlouu_cli.optimize.limits import Limits
from mlouu_cli.optimize.quadratic import Quadratics


@dataclass(frozen=True)
class Contrast:
    """The rows at the centre and at k other evaluated points, safety margins included."""

    centre: np.ndarray
    """(rows,)"""
    others: np.ndarray
    """(k, rows)"""
    errors: np.ndarray
    """(k, rows): how far noise may have moved `others`, by itself or against `centre`."""


class Surrogate(Protocol):
    """`centre` and `others` are indices of evaluations."""

    def models(self, centre: int, radius: float) -> Quadratics:
        """A model of each row, safety margins included."""

    def contrast(self, centre: int, others: np.ndarray) -> Contrast: ...

    def estimate(self, centre: int) -> Observation: ...


class Interpolation:
    """Minimum-Frobenius-norm models through the values as they were observed.

    Noise is taken to be `noise_share` of the standard errors, and each constraint is tightened by
    `margin` of them.
    """

    def __init__(
        self, evaluations: Evaluations, limits: Limits, noise_share: float = 0, margin: float = 0
    ) -> None:
        self._evaluations = evaluations
        self._limits = limits
        self._noise_share = noise_share
        self._margin = margin

    def models(self, centre: int, radius: float) -> Quadratics:
        points, rows = self._evaluations.points, self._limits.rows(self._evaluations.values)
        offsets = points - points[centre]
        apart = np.any(offsets != 0, axis=1)
        models = local_models(offsets[apart], rows[apart], rows[centre], radius)
        return replace(models, values=models.values + self._margins(centre))

    def contrast(self, centre: int, others: np.ndarray) -> Contrast:
        values, margins = self._evaluations.values, self._margins(centre)
        return Contrast(
            self._limits.rows(values[centre]) + margins,
            self._limits.rows(values[others]) + margins,
            np.hypot(self.noise(centre), self.noise(others)),
        )

    def estimate(self, centre: int) -> Observation:
        return self._evaluations.observation(centre)

    def noise(self, indices: int | np.ndarray) -> np.ndarray:
        """(..., rows): the standard deviation of the rows as observed at `indices`."""
        return self._noise_share * self._evaluations.errors[indices][..., self._limits.outputs]

    def _margins(self, centre: int) -> np.ndarray:
        errors = self._evaluations.errors[centre, self._limits.outputs]
        return self._limits.margins(self._margin * errors)
