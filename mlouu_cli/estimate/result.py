"""What an estimator returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mlouu_cli.estimate.options import Row

Status = Literal["converged", "completed", "budget_exhausted", "iteration_limit", "running"]


@dataclass(frozen=True)
class Estimate:
    value: float
    std_error: float
    """Exactly 0 for a quantity that does not vary from sample to sample."""


@dataclass(frozen=True)
class LevelSummary:
    """One level's samples. Tuples have an entry per response; NaN where it does not apply."""

    level: int
    cost: float
    """Of one simulation on this level."""
    samples: int
    cost_share: float
    mean: tuple[float, ...]
    """Of the difference from the level below; so are `variance` and `kurtosis`."""
    variance: tuple[float, ...]
    correlation: tuple[float, ...]
    kurtosis: tuple[float, ...]
    weight: tuple[float, ...] | None = None
    """Control-variate weights, one per target, under `weighted`."""


@dataclass(frozen=True)
class Projection:
    """What meeting the tolerance, or spending the budget, is predicted to take."""

    samples: tuple[int, ...]
    equivalent_evaluations: float
    variance: float


@dataclass(frozen=True)
class Estimation:
    status: Status
    estimate: Callable[[Row], Estimate]
    """Any weighted sum of statistics, with an error that includes their covariances."""
    levels: tuple[LevelSummary, ...]
    iterations: int
    spread: tuple[int, np.ndarray]
    """A level, and up to 10,000 of its responses (n, responses), for a histogram."""
    variance: float | None = None
    """The estimator's variance, aggregated over the targets."""
    tolerance: float | None = None
    """The bound on `variance`, made absolute."""
    monte_carlo_cost: float | None = None
    """Finest-level simulations plain Monte Carlo would need for that variance."""
    projection: Projection | None = None
    warnings: tuple[str, ...] = ()
