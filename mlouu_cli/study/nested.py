"""A nested model: estimates at several designs, with their simulations in flight together."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from mlouu_cli.estimate.boundary import Draw, Outputs, Sampler, Setting, TooFewSamples
from mlouu_cli.estimate.result import Estimation
from mlouu_cli.plan.records import NestedModel, Variables
from mlouu_cli.simulate.spec import Value
from mlouu_cli.study.bench import Bench, Order
from mlouu_cli.study.estimators import setting_of, start_estimator
from mlouu_cli.study.events import Drawn, Emit
from mlouu_cli.study.inputs import insert, sampled_columns
from mlouu_cli.study.seeds import Seeds

T = TypeVar("T")
Design = Sequence[Value] | np.ndarray
"""The values of the outer model's active variables."""

MOST_ROWS = 500_000
"""Samples gathered from several designs before they go to the simulator; it bounds memory."""


@dataclass
class _Task(Generic[T]):
    """A sampler at its design, waiting for the outputs of `draws`."""

    sampler: Sampler[T]
    variables: Variables
    name: str
    outer_id: int
    draws: list[Draw] = field(default_factory=list)
    done: bool = False
    result: T | None = None

    def advance(self, outputs: list[Outputs] | None) -> None:
        try:
            self.draws = next(self.sampler) if outputs is None else self.sampler.send(outputs)
        except StopIteration as stop:
            self.done, self.result = True, stop.value
        except TooFewSamples:
            self.done = True


class Nested:
    def __init__(self, model: NestedModel, bench: Bench, seeds: Seeds, emit: Emit) -> None:
        self.model = model
        self._bench = bench
        self._seeds = seeds
        self._emit = emit
        self._tasks_started = 0

    def setting(self, key: tuple[int, ...]) -> Setting:
        """Equal keys give common samples, different keys independent ones."""
        levels = len(self._bench.model.levels)
        return setting_of(self.model.inner, self._bench.costs, levels, self._seeds, key)

    def estimator(self, key: tuple[int, ...]) -> Sampler[Estimation]:
        """The deck's inner method, in full."""
        return start_estimator(self.model.inner, self.setting(key))

    def run(self, tasks: Sequence[tuple[Design, Sampler[T]]]) -> list[T | None]:
        """Runs each sampler at its design. None where too few samples survived."""
        started = [self._start(design, sampler) for design, sampler in tasks]
        while waiting := [task for task in started if not task.done]:
            rows = np.cumsum([sum(len(draw.points) for draw in task.draws) for task in waiting])
            group = waiting[: 1 + int(np.searchsorted(rows, MOST_ROWS))]
            orders = [self._order(task, draw) for task in group for draw in task.draws]
            outputs = iter(self._bench.run(orders))
            for task in group:
                task.advance([next(outputs) for _ in task.draws])
        return [task.result for task in started]

    def _start(self, design: Design, sampler: Sampler[T]) -> _Task[T]:
        values = design.tolist() if isinstance(design, np.ndarray) else list(design)
        outer = {variable.name: variable.initial for variable in self.model.variables.members}
        outer.update(zip((v.name for v in self.model.variables.active), values, strict=True))
        inner = insert(self.model.inner.model.variables, self.model.insertions, outer)
        name = hashlib.blake2b(repr(list(outer.values())).encode(), digest_size=8).hexdigest()
        self._tasks_started += 1
        task = _Task(sampler, inner, name, self._tasks_started)
        task.advance(None)
        return task

    def _order(self, task: _Task[T], draw: Draw) -> Order:
        columns = sampled_columns(task.variables, draw.points)
        if (layout := self.model.inner.export_samples) and not draw.borrowed:
            self._emit(Drawn(draw, columns, layout, task.outer_id))
        outer_id = task.outer_id if self.model.hierarchical_tagging else None
        stream = f"{task.name}/{draw.stream}"
        return Order(
            columns, draw.levels, stream, draw.start, outer_id=outer_id, borrowed=draw.borrowed
        )
