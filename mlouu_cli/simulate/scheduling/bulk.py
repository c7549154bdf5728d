"""Replaying stored simulations a page at a time, which makes a large study quick to resume.

This serves only the usual kind: those that succeeded at their first attempt, in the very row that
asks for them now. It leaves the rest to `cases.replay`, which gives the same answers for all.
"""

from __future__ import annotations

import json
from collections.abc import Sequence

import numpy as np

from mlouu_cli.simulate.scheduling.books import Channel
from mlouu_cli.simulate.scheduling.continuation import Point
from mlouu_cli.simulate.scheduling.sheet import NEW, Sheet


def replay_rows(channel: Channel, sheet: Sheet, first: int, points: Sequence[Point]) -> set[int]:
    """`points` are the inputs of the rows from `first` on. Returns the rows that it filled."""
    block, archive = sheet.block, channel.archive
    start = int(block.start + first)
    stored = archive.plain_successes(sheet.source, block.stream, start, start + len(points))
    if not stored:
        return set()
    inputs = json.loads(f"[{','.join(row.record.inputs for row in stored)}]")
    numbers = np.frombuffer(b"".join(row.record.numbers for row in stored), "<f8")
    numbers = numbers.reshape(len(stored), -1)
    usable = np.isfinite(numbers[:, 1 : 1 + sheet.responses]).all(axis=1) | (not block.finite)
    wanted = (sheet.state[first : first + len(points)] == NEW).tolist()
    rows, chosen = [], []
    for index in np.flatnonzero(usable).tolist():
        place = stored[index].record.place - start
        if (
            wanted[place]
            and tuple(inputs[index]) == points[place]
            and archive.meet(stored[index].id)
        ):
            wanted[place] = False
            rows.append(first + place)
            chosen.append(index)
    sheet.fill(np.array(rows, dtype=int), numbers[chosen, 0], numbers[chosen, 1:])
    channel.books.count(block.level, len(rows), 0)
    channel.books.tally.reused += len(rows)
    channel.books.tally.pending -= len(rows)
    return set(rows)
