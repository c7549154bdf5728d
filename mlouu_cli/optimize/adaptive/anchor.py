"""The one design whose values are known well. Others are known by their difference from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlouu_cli.optimize.adaptive.boundary import Accuracy, Effort


@dataclass(frozen=True)
class Anchor:
    index: int
    effort: Effort
    values: np.ndarray
    """(outputs,)"""
    std_errors: np.ndarray
    """(outputs,)"""
    accuracy: Accuracy
    firm: bool = False
    """Sampled as well as the answer needs. Until then, margins assume that it will be."""

    @property
    def planned_errors(self) -> np.ndarray:
        return self.std_errors if self.firm else np.minimum(self.std_errors, self.accuracy.tight)
