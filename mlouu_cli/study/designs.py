"""Evaluating a model, nested or not, at given designs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlouu_cli.estimate.result import Estimate, Estimation
from mlouu_cli.plan.records import Model, NestedModel
from mlouu_cli.study.bench import Bench, Order
from mlouu_cli.study.events import Emit
from mlouu_cli.study.history import Point
from mlouu_cli.study.inputs import listed_columns
from mlouu_cli.study.nested import Nested
from mlouu_cli.study.seeds import Seeds


@dataclass(frozen=True)
class Response:
    estimates: tuple[Estimate, ...] | None
    """None: the simulator failed at this design."""
    estimation: Estimation | None = None


class Designs:
    """`finite` makes a NaN or infinite response a failure, as it must be for an optimizer."""

    def __init__(self, model: Model, bench: Bench, seeds: Seeds, emit: Emit, finite: bool) -> None:
        self.nested = Nested(model, bench, seeds, emit) if isinstance(model, NestedModel) else None
        self._model = model
        self._bench = bench
        self._finite = finite
        self._count = 0

    def evaluate(self, points: Sequence[Point], fresh: Sequence[bool] = ()) -> list[Response]:
        """`fresh` marks the points that get samples of their own even under `fixed_seed`."""
        first, self._count = self._count, self._count + len(points)
        if not points:
            return []
        if self.nested is None:
            return self._simulate(points, first)
        return self._estimate(self.nested, points, first, fresh or [False] * len(points))

    def _simulate(self, points: Sequence[Point], first: int) -> list[Response]:
        columns = listed_columns(self._model.variables, points)
        [outputs] = self._bench.run([Order(columns, (0,), "designs", first, self._finite)])
        usable = np.all if self._finite else np.any
        return [
            Response(tuple(Estimate(value, 0.0) for value in row.tolist()) if good else None)
            for row, good in zip(
                outputs.values[0], usable(~np.isnan(outputs.values[0]), axis=1), strict=True
            )
        ]

    def _estimate(
        self, nested: Nested, points: Sequence[Point], first: int, fresh: Sequence[bool]
    ) -> list[Response]:
        common = nested.model.inner.fixed_seed
        tasks = [
            (point, nested.estimator(() if common and not own else (first + place,)))
            for place, (point, own) in enumerate(zip(points, fresh, strict=True))
        ]
        return [
            Response(None)
            if estimation is None
            else Response(tuple(map(estimation.estimate, nested.model.rows)), estimation)
            for estimation in nested.run(tasks)
        ]
