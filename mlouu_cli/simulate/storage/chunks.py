"""The arrays of a vectorized call, to and from the store's `Chunk`.

`layout` is a JSON list of `[dtype, count]`, one per variable, and `inputs` their bytes in turn; a
constant column has count 1. `numbers` holds doubles: the call's seconds per row, then for each row
its responses and metadata. `failures` is a JSON object from each message to its rows.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence

import numpy as np

from mlouu_cli.simulate.storage.schema import Chunk


def pack_inputs(columns: Sequence[np.ndarray]) -> tuple[str, bytes]:
    arrays = []
    for column in columns:
        constant = column.strides == (0,) or (
            column[0] == column[-1] and bool((column == column[0]).all())
        )
        array = column[:1] if constant else column
        arrays.append(np.ascontiguousarray(array, dtype=str if array.dtype == object else None))
    layout = json.dumps([(array.dtype.str, len(array)) for array in arrays])
    return layout, b"".join(array.data for array in arrays)


def unpack_inputs(chunk: Chunk) -> list[np.ndarray]:
    columns, offset = [], 0
    for dtype, count in json.loads(chunk.layout):
        array = np.frombuffer(chunk.inputs, dtype, count, offset)
        offset += array.nbytes
        columns.append(np.broadcast_to(array, chunk.stop - chunk.start))
    return columns


def pack_outputs(seconds: float, outputs: np.ndarray) -> bytes:
    """`outputs` is (n, responses + metadata)."""
    return np.concatenate([[seconds], outputs.ravel()], dtype="<f8").tobytes()


def unpack_outputs(chunk: Chunk) -> tuple[float, np.ndarray]:
    numbers = np.frombuffer(chunk.numbers, "<f8")
    return float(numbers[0]), numbers[1:].reshape(chunk.stop - chunk.start, -1)


def pack_failures(failures: Mapping[int, str]) -> str:
    rows: dict[str, list[int]] = {}
    for row, message in failures.items():
        rows.setdefault(message, []).append(int(row))
    return json.dumps(rows)


def unpack_failures(chunk: Chunk) -> dict[int, str]:
    return {row: text for text, rows in json.loads(chunk.failures).items() for row in rows}


def first_rows(chunk: Chunk, count: int) -> Chunk:
    layout, inputs = pack_inputs([column[:count] for column in unpack_inputs(chunk)])
    seconds, outputs = unpack_outputs(chunk)
    failures = {row: text for row, text in unpack_failures(chunk).items() if row < count}
    return chunk._replace(
        stop=chunk.start + count,
        layout=layout,
        inputs=inputs,
        numbers=pack_outputs(seconds, outputs[:count]),
        failures=pack_failures(failures),
    )
