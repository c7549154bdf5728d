"""Stopping a study in which every simulation fails, though `failure_capture` would go on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlouu_cli.simulate.block import Tally
from mlouu_cli.simulate.scheduling.sheet import FAILED, Sheet

WITNESSES = 8


class EarlyStop:
    """Until a study's first success, judges each round by a few of its simulations.

    They are the round's first, and as many more spread over the rest of it: a sweep may well
    begin in a corner where the simulator fails.
    """

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._first: list[tuple[Sheet, int]] = []
        self._spread: list[tuple[Sheet, int]] = []

    def begin(self, sheets: Sequence[Sheet]) -> None:
        """`sheets` are in the order in which they run."""
        self._first, self._spread = [], []
        if not self._only_failures():
            return
        starts = np.cumsum([0, *(len(sheet.block) for sheet in sheets)])
        total = int(starts[-1])
        rest = max(total - WITNESSES, 0)
        spread = {total - 1 - rest * k // WITNESSES for k in range(WITNESSES) if rest}

        def locate(place: int) -> tuple[Sheet, int]:
            index = int(np.searchsorted(starts, place, side="right")) - 1
            return sheets[index], place - int(starts[index])

        self._first = [locate(place) for place in range(min(WITNESSES, total))]
        self._spread = [locate(place) for place in sorted(spread)]

    def urgent(self) -> Sequence[tuple[Sheet, int]]:
        """The rows to run out of turn, as the first ones have all failed."""
        return self._spread if self._tally.failed and self._all_failed(self._first) else ()

    def hopeless(self) -> bool:
        """Rounds too small to judge add up."""
        return self._tally.failed >= WITNESSES and self._all_failed(self._first + self._spread)

    def _all_failed(self, rows: Sequence[tuple[Sheet, int]]) -> bool:
        failed = bool(rows) and all(sheet.state[row] == FAILED for sheet, row in rows)
        return failed and self._only_failures()

    def _only_failures(self) -> bool:
        return self._tally.simulations.total() == self._tally.failed
