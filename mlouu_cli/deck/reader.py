"""Reading a deck's file."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from mlouu_cli.deck.checker import check
from mlouu_cli.deck.faults import START, Faults, Place
from mlouu_cli.deck.limits import MAX_BYTES
from mlouu_cli.deck.syntax import parse
from mlouu_cli.deck.tree import Node
from mlouu_cli.errors import DeckError, Diagnostic, UsageError
from mlouu_cli.text import decode

_SAVE = "Save the deck as plain text."
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an office document",
    b"\xd0\xcf\x11\xe0": "an office document",
    b"{\\rtf": "rich text",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "compressed",
}


@dataclass(frozen=True)
class Deck:
    text: str
    blocks: list[Node]
    faults: Faults
    """Those found so far. The blocks hold what could be read in spite of them."""


def read_deck(path: Path) -> Deck:
    text = _read_text(path)
    faults = Faults(str(path), text)
    return Deck(text, check(parse(text, faults), faults), faults)


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read the deck {path}: {error.strerror}") from error
    if len(data) > MAX_BYTES:
        fix = "A long list of points can go in a file of its own, with import_points_file."
        raise _refusal(path, f"a deck may be at most {MAX_BYTES // 2**20} MiB in size", fix)
    # Some file systems pad a file with zeros after a crash.
    text = decode(data).rstrip("\0")
    for mark, kind in _NOT_TEXT.items():
        if data.startswith(mark):
            raise _refusal(path, f"this file is {kind}, not a deck", _SAVE)
    if (index := text.find("\0")) >= 0:
        place = Place(text.count("\n", 0, index) + 1, index - text.rfind("\n", 0, index))
        raise _refusal(path, "a null character: this file is binary, or damaged", _SAVE, place)
    if re.match(r'\s*\{\s*"', text):
        raise _refusal(path, "Dakota's JSON input is not supported", "Write the deck in keywords.")
    return text


def _refusal(path: Path, message: str, fix: str, place: Place = START) -> DeckError:
    return DeckError([Diagnostic(str(path), *place, message, fix=fix)])
