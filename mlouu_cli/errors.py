"""The errors a user can cause, each with the exit status of the command."""

from __future__ import annotations

import signal
from collections.abc import Sequence
from dataclasses import dataclass


class MlouuError(Exception):
    """Base of every error that has a message for the user and needs no traceback."""

    exit_status = 2


@dataclass(frozen=True)
class Diagnostic:
    """One fault at one place of a file. Lines and columns count from 1."""

    file: str
    line: int
    column: int
    message: str
    source: str = ""
    """The text of that line."""
    fix: str = ""

    def __str__(self) -> str:
        lines = [f"{self.file}:{self.line}:{self.column}: {self.message}"]
        if self.source.strip():
            # A whole deck may be one line, so show a window round the column.
            first = max(0, self.column - 60) if len(self.source) > 120 else 0
            shown = "".join(c if c.isprintable() else " " for c in self.source[first : first + 120])
            lines += [f"    {shown.rstrip()}", f"    {' ' * (self.column - 1 - first)}^"]
        if self.fix:
            lines.append(f"    {self.fix}")
        return "\n".join(lines)


class DeckError(MlouuError):
    """The deck is wrong. `diagnostics` holds every fault found."""

    def __init__(self, diagnostics: Sequence[Diagnostic]) -> None:
        super().__init__(tuple(diagnostics))
        self.diagnostics = tuple(diagnostics)

    def __str__(self) -> str:
        return "\n".join(map(str, self.diagnostics))


class UsageError(MlouuError):
    """The request cannot be met as made: a missing file or package, a limit exceeded."""


class StoreError(MlouuError):
    """The output folder is in use, full, damaged or of an unknown format."""


class SimulationError(MlouuError):
    """A simulation failed and `failure_capture` did not allow going on."""

    exit_status = 3


class Interrupted(KeyboardInterrupt):
    """A signal stopped the study. Not an `Exception`, so a driver cannot swallow it."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number
        self.exit_status = 128 + signal_number

    def __str__(self) -> str:
        return f"interrupted by {signal.Signals(self.signal_number).name}"
