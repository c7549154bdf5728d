"""Collecting a deck's faults, so that all of them are reported in one pass."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

from mlouu_cli.deck.limits import MAX_FAULTS
from mlouu_cli.errors import DeckError, Diagnostic

P = ParamSpec("P")
T = TypeVar("T")


class Place(NamedTuple):
    line: int
    column: int


START = Place(1, 1)


class Abandoned(Exception):
    """Something cannot be built, because of a fault that has been recorded already."""


def attempt(build: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T | None:
    """What `build` returns, or None if it was abandoned. Independent checks can then go on."""
    try:
        return build(*args, **kwargs)
    except Abandoned:
        return None


def need(result: T | None) -> T:
    """The result of an `attempt`, without which the caller cannot go on."""
    if result is None:
        raise Abandoned
    return result


class Faults:
    """The errors and warnings of one file. One that is found twice counts once."""

    def __init__(self, file: str, text: str) -> None:
        self.file = file
        self._lines = text.split("\n")
        self._errors: dict[tuple[Place, str], str] = {}
        self._warnings: dict[tuple[Place, str], None] = {}

    def add(self, place: Place, message: str, fix: str = "") -> None:
        if len(self._errors) == MAX_FAULTS:
            last = f"giving up after {MAX_FAULTS} errors"
            raise DeckError([*self.error().diagnostics, Diagnostic(self.file, *place, last)])
        self._errors.setdefault((place, message), fix)

    def warn(self, place: Place, message: str) -> None:
        self._warnings[place, message] = None

    def __bool__(self) -> bool:
        return bool(self._errors)

    def error(self) -> DeckError:
        """Every fault so far, in the order of the file."""
        found = sorted(self._errors.items(), key=lambda fault: fault[0][0])
        return DeckError(
            [
                Diagnostic(self.file, *place, message, self._lines[place.line - 1], fix)
                for (place, message), fix in found
            ]
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(
            f"{self.file}:{place.line}:{place.column}: {message}"
            for place, message in sorted(self._warnings)
        )
