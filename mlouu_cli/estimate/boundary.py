"""How an estimator asks for simulations.

An estimator is a generator: it yields the draws it needs next, is sent their outputs, and returns
its result. The caller can thus run the estimators of several designs in step and simulate all
their draws together.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mlouu_cli.errors import SimulationError

T = TypeVar("T")


@dataclass(frozen=True)
class Draw:
    """Points `start` to `start + n` of a stream, each to be simulated on all of `levels`."""

    levels: tuple[int, ...]
    """One level, or a coarse and a fine one."""
    points: np.ndarray
    """(n, dimension), strictly inside the unit cube."""
    stream: str
    """Names the sequence of points: equal names and places mean equal points."""
    start: int
    iteration: int = 0
    borrowed: bool = False
    """The points are a finer level's samples, counted there already, now run on more levels."""


@dataclass(frozen=True)
class Outputs:
    values: np.ndarray
    """(levels, n, responses); NaN where a simulation failed and is to be left out."""
    costs: np.ndarray | None = None
    """(levels, n) measured costs, when the deck declares none."""


Sampler = Generator[list[Draw], list[Outputs], T]


@dataclass(frozen=True)
class Setting:
    """What an estimator knows of the model."""

    dimension: int
    responses: tuple[str, ...]
    costs: tuple[float, ...] | None
    """One simulation's cost on each level, coarsest first. None: they come with the outputs."""
    seeds: tuple[np.random.SeedSequence, ...]
    """One per level. Never call `spawn` on them, which has state: extend their `spawn_key`."""


class TooFewSamples(SimulationError):
    """So many simulations were left out that nothing can be estimated."""
