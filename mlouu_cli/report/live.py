"""Progress on the console: redrawn in place on a terminal, plain lines in a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from mlouu_cli.report.progress import Display, Facts

REDRAW_SECONDS = 0.1
MILESTONE_SECONDS = 1.0
HEARTBEAT_SECONDS = 60.0
"""A log gets a line this often even when no iteration has finished."""


def open_console() -> Console:
    """A console on the present standard output, which reads no markup in users' text."""
    return Console(file=sys.stdout, markup=False, emoji=False, highlight=False)


@contextmanager
def console_display(console: Console, every_milestone: bool) -> Iterator[Display]:
    if not console.is_interactive:
        yield _Lines(console, 0.0 if every_milestone else MILESTONE_SECONDS)
        return
    with Live(console=console, auto_refresh=False, transient=True) as live:
        yield _Redrawn(live)


def _elapsed(start: float) -> str:
    return str(timedelta(seconds=round(time.monotonic() - start)))


class _Lines:
    def __init__(self, console: Console, gap: float) -> None:
        self._console, self._gap = console, gap
        self._start = self._last = time.monotonic()
        self._shown = False

    def note(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    def update(self, facts: Callable[[], Facts], milestone: bool) -> None:
        gap = HEARTBEAT_SECONDS if not milestone else self._gap if self._shown else 0.0
        if time.monotonic() - self._last >= gap:
            line = ", ".join(f"{label} {value}" for label, value in facts())
            self.note(f"[{_elapsed(self._start)}] {line}")
            self._last, self._shown = time.monotonic(), True


class _Redrawn:
    def __init__(self, live: Live) -> None:
        self._live = live
        self._start = time.monotonic()
        self._due = 0.0

    def note(self, text: str) -> None:
        self._live.console.print(text)

    def update(self, facts: Callable[[], Facts], milestone: bool) -> None:
        if time.monotonic() < self._due:
            return
        grid = Table.grid(padding=(0, 2))
        for label, value in [("elapsed", _elapsed(self._start)), *facts()]:
            grid.add_row(Text(label, "dim"), Text(value))
        self._live.update(grid, refresh=True)
        self._due = time.monotonic() + REDRAW_SECONDS
