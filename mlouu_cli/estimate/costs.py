"""The cost of a simulation on each level: declared, or learned from the simulations."""

from __future__ import annotations

import numpy as np

from mlouu_cli.estimate.boundary import Setting

START_UP = 4.0
"""A level's first simulation is left out of its cost when it took this many times the others."""
FREE_LEVEL = 0.1
"""A level that measured no cost at all is given this share of the cheapest one that did."""


class CostMeter:
    def __init__(self, setting: Setting) -> None:
        levels = len(setting.seeds)
        self._declared = None if setting.costs is None else np.array(setting.costs, dtype=float)
        self.simulations = np.zeros(levels, dtype=np.int64)
        self._measured = np.zeros(levels)
        self._total = np.zeros(levels)
        self._first = np.zeros(levels)
        self.steady = True
        """Every simulation so far cost what the others on its level did."""

    def record(self, level: int, simulations: int, costs: np.ndarray | None) -> None:
        self.simulations[level] += simulations
        if self._declared is not None or costs is None:
            return
        costs = costs[np.isfinite(costs) & (costs >= 0)]
        if costs.size:
            if not self._measured[level]:
                self._first[level] = costs[0]
            self._measured[level] += costs.size
            self._total[level] += costs.sum()
            self.steady &= bool((costs == self._first[level]).all())

    @property
    def costs(self) -> np.ndarray:
        """(levels,), all positive."""
        if self._declared is not None:
            return self._declared
        overall = self._total / np.maximum(self._measured, 1)
        later = (self._total - self._first) / np.maximum(self._measured - 1, 1)
        costs = np.where((self._first > START_UP * later) & (later > 0), later, overall)
        if not costs.any():
            return np.ones_like(costs)
        return np.where(costs > 0, costs, FREE_LEVEL * costs[costs > 0].min())

    @property
    def spent(self) -> float:
        """In cost units. Start-up is left out of a level's cost, but it was paid for."""
        return float(np.maximum(self.simulations * self.costs, self._total).sum())
