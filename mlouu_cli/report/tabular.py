"""The tabular files a deck asks for: its evaluations, and exported samples."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mlouu_cli.plan.records import Level, NestedModel, Plan
from mlouu_cli.report.table import Table
from mlouu_cli.simulate.spec import Value
from mlouu_cli.study.events import Drawn, Evaluated, Event
from mlouu_cli.study.findings import simulation_model
from mlouu_cli.study.inputs import Columns


class Tables:
    """Turns a study's events into rows. With `folder`, the files go there, not beside the deck."""

    def __init__(self, plan: Plan, folder: Path | None = None) -> None:
        model = plan.method.model
        self._precision = plan.precision
        self._folder = folder or plan.folder
        self._levels = simulation_model(plan.method).levels
        self._nested = isinstance(model, NestedModel)
        self._by_level = plan.method.name == "multilevel_sampling"
        self._exports: dict[str, Table] = {}
        names = [variable.name for variable in model.variables.members]
        controls = [name for name in names if self._by_level and self._is_control(name)]
        others = [name for name in names if name not in controls]
        self._variables = others + controls
        self._table = None
        if plan.table is not None:
            tags = [f"_L{k + 1}" for k in range(len(self._levels))] if self._by_level else [""]
            self._table = Table(
                self._folder / (Path(plan.table.file).name if folder else plan.table.file),
                plan.table.format,
                plan.precision,
                others + [f"{name}_SC1" for name in controls],
                [name + tag for tag in tags for name in model.responses],
            )

    def take(self, event: Event) -> None:
        if isinstance(event, Evaluated) and self._table is not None:
            self._add_evaluations(self._table, event)
        elif isinstance(event, Drawn):
            self._export(event)

    def _is_control(self, name: str) -> bool:
        return any((name, level.setting) in level.fixed for level in self._levels)

    def _add_evaluations(self, table: Table, event: Evaluated) -> None:
        level = None if self._nested else self._levels[event.levels[-1]]
        cells = _cells(event.columns, self._variables, level)
        ran = dict(zip(event.levels, event.values, strict=True))
        for index in range(len(self._levels)) if self._by_level else event.levels:
            values = ran[index] if index in ran else np.full(event.values.shape[1:], "N/A")
            cells += values.T.tolist()
        table.append(level.interface.id if level else None, zip(*cells, strict=True))

    def _export(self, event: Drawn) -> None:
        draw, level = event.draw, self._levels[event.draw.levels[-1]]
        interface = (level.interface.id or "NO_ID").replace("/", "_")
        design = "" if event.outer_id is None else f"_d{event.outer_id}"
        name = f"ml_{interface}{design}_i{draw.iteration}_b{draw.levels[-1]}_{len(draw.points)}.dat"
        if name not in self._exports:
            self._exports[name] = Table(
                self._folder / name,
                event.layout,
                self._precision,
                [*event.columns],
                (),
                "sample_id",
            )
        cells = _cells(event.columns, event.columns, level)
        self._exports[name].append(level.interface.id, zip(*cells, strict=True))


def _cells(columns: Columns, names: Iterable[str], level: Level | None) -> list[list[Value]]:
    fixed = dict(level.fixed) if level else {}
    return [
        [fixed[name]] * len(columns[name]) if name in fixed else columns[name].tolist()
        for name in names
    ]
