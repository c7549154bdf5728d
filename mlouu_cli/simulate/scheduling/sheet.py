"""A block's results while they come in."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from mlouu_cli.simulate.block import Block, Outcome
from mlouu_cli.simulate.spec import InterfaceSpec, Value

NEW, ASKED, GOOD, FAILED = range(4)
SLICE_ROWS = 1024

Rows = int | slice | np.ndarray


class Sheet:
    """Row i has eval_id `first_id + i * id_step`."""

    def __init__(self, block: Block, source: int, first_id: int, id_step: int) -> None:
        self.block = block
        self.source = source
        self.first_id = first_id
        self.id_step = id_step
        self.responses = len(block.signature.responses)
        width = self.responses + len(block.signature.metadata)
        self.outputs = np.full((len(block), width), np.nan)
        self.seconds = np.zeros(len(block))
        self.state = np.full(len(block), NEW, dtype=np.int8)

    def eval_id(self, row: int) -> int:
        return self.first_id + row * self.id_step

    def values(self, row: int) -> tuple[Value, ...]:
        return tuple(column.item(row) for column in self.block.columns)

    def pages(self) -> Iterator[tuple[int, list[tuple[Value, ...]]]]:
        """The inputs of a few rows at a time, and the first of those rows."""
        for first in range(0, len(self.block), SLICE_ROWS):
            columns = [column[first : first + SLICE_ROWS].tolist() for column in self.block.columns]
            yield first, list(zip(*columns, strict=True))

    def fill(
        self, rows: Rows, seconds: float | np.ndarray, outputs: Sequence[float] | np.ndarray
    ) -> None:
        self.outputs[rows] = outputs
        self.seconds[rows] = seconds
        self.state[rows] = GOOD

    def capture(self, rows: Rows, seconds: float) -> None:
        """Skips these rows, or gives them the values of `recover`."""
        self.outputs[rows] = np.nan
        if not self.leaves_out:
            self.outputs[rows, : self.responses] = self.block.interface.failure_capture.recovered
        self.seconds[rows] = seconds
        self.state[rows] = FAILED

    @property
    def leaves_out(self) -> bool:
        """Recovering with NaN is Dakota's way to skip."""
        capture = self.block.interface.failure_capture
        unusable = self.block.finite and not np.isfinite(capture.recovered).all()
        return capture.action == "skip" or unusable

    def outcome(self) -> Outcome:
        skipped = self.state == FAILED
        if skipped.any() and not self.leaves_out:
            skipped[:] = False
        values, metadata = self.outputs[:, : self.responses], self.outputs[:, self.responses :]
        eval_ids = self.first_id + self.id_step * np.arange(len(self.block))
        return Outcome(values, metadata, self.seconds, skipped, eval_ids)


def number_blocks(blocks: Sequence[Block], used: Counter[InterfaceSpec]) -> list[tuple[int, int]]:
    """Each block's first eval_id and the step to its next. `used` counts the ids given so far."""
    groups: list[list[Block]] = []
    for block in blocks:
        if groups and block.after_previous and len(block) == len(groups[-1][0]):
            groups[-1].append(block)
        else:
            groups.append([block])
    numbers = []
    for group in groups:
        interfaces = [block.interface for block in group]
        for place, interface in enumerate(interfaces):
            first = used[interface] + 1 + interfaces[:place].count(interface)
            numbers.append((first, interfaces.count(interface)))
        for block in group:
            used[block.interface] += len(block)
    return numbers
