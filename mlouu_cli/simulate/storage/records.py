"""The stored simulations as the rows of one table."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from mlouu_cli.errors import StoreError
from mlouu_cli.simulate.spec import Value
from mlouu_cli.simulate.storage.chunks import unpack_failures, unpack_inputs, unpack_outputs
from mlouu_cli.simulate.storage.reader import Reader
from mlouu_cli.simulate.storage.schema import Attempt, Chunk, Source, unpack_numbers

Line = dict[str, Value | None]

LEADING = ("eval_id", "interface", "level", "status", "seconds")
FAILURE = "failure"
"""The last column: why a simulation failed."""
SLICE_ROWS = 4096


def stored_columns(path: Path) -> list[str]:
    """The keys of `stored_simulations`. A name that is taken gets its role as a prefix."""
    with Reader(path) as reader:
        return _Table(source for source, _ in reader.records(Source)).columns


def stored_simulations(path: Path) -> Iterator[Line]:
    """Every run of a simulation in a store or output folder, with status `ok` or `failed`.

    A damaged store gives what is readable and then raises `StoreError`.
    """
    with Reader(path) as reader:
        table = _Table(source for source, _ in reader.records(Source))
        for attempt, _ in reader.records(Attempt):
            if attempt.source in table.sources:
                seconds, *outputs = unpack_numbers(attempt.numbers)
                cells = [*json.loads(attempt.inputs), *outputs]
                yield table.line(attempt, attempt.eval_id, attempt.failure, seconds, cells)
        for chunk, _ in reader.records(Chunk):
            if chunk.source in table.sources:
                yield from _chunk_lines(table, chunk)
        if reader.damage:
            raise StoreError(f"{reader.damage}; only its readable simulations were given")


class _Table:
    """The columns that the simulations of several sources share."""

    def __init__(self, sources: Iterable[Source]) -> None:
        self.sources = {source.id: source for source in sources}
        fields = {number: _fields(source) for number, source in self.sources.items()}
        every = dict.fromkeys(field for own in fields.values() for field in own)
        roles = ("variable", "response", "metadata")
        self.columns = list(LEADING)
        names = {}
        for role, name in sorted(every, key=lambda field: roles.index(field[0])):
            column = name
            while column in self.columns or column == FAILURE:
                column = f"{role}_{column}"
            self.columns.append(column)
            names[role, name] = column
        self.columns.append(FAILURE)
        self._keys = {number: [names[field] for field in own] for number, own in fields.items()}

    def line(
        self,
        record: Attempt | Chunk,
        eval_id: int,
        failure: str | None,
        seconds: float,
        cells: Sequence[Value],
    ) -> Line:
        status = "ok" if failure is None else "failed"
        leading = (eval_id, self.sources[record.source].interface, record.level, status, seconds)
        line: Line = dict.fromkeys(self.columns)
        line.update(zip(LEADING, leading, strict=True))
        line.update(zip(self._keys[record.source], cells, strict=False))
        line[FAILURE] = failure
        return line


def _fields(source: Source) -> list[tuple[str, str]]:
    signature = source.signature
    return [
        *(("variable", name) for name in signature.variables),
        *(("response", name) for name in signature.responses),
        *(("metadata", name) for name in signature.metadata),
    ]


def _chunk_lines(table: _Table, chunk: Chunk) -> Iterator[Line]:
    inputs, failures = unpack_inputs(chunk), unpack_failures(chunk)
    seconds, outputs = unpack_outputs(chunk)
    for first in range(0, len(outputs), SLICE_ROWS):
        columns = [column[first : first + SLICE_ROWS].tolist() for column in (*inputs, *outputs.T)]
        for row, cells in enumerate(zip(*columns, strict=True), first):
            eval_id = chunk.first_id + row * chunk.id_step
            known = cells[: len(inputs)] if row in failures else cells
            yield table.line(chunk, eval_id, failures.get(row), seconds, known)
