"""The store's format: its tables, and the record that each holds.

A row is a record's fields, then their checksum, then `voided`. No row refers to another by its
row id, so each is still of use when others are lost, and stores merge by copying rows.
"""

from __future__ import annotations

import hashlib
import json
import struct
import zlib
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from mlouu_cli.simulate.spec import Signature

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"mlou")
PAGE_SIZE = 4096


class Note(NamedTuple):
    key: str
    text: str


class Source(NamedTuple):
    """A simulator in one state: results under one source are never served for another."""

    id: int
    fingerprint: str
    interface: str
    names: str
    """The signature, as JSON."""

    @classmethod
    def of(cls, fingerprint: str, interface: str | None, signature: Signature) -> Source:
        fields = (fingerprint, interface or "", json.dumps(asdict(signature)))
        return cls(int.from_bytes(digest(json.dumps(fields))[:8], signed=True), *fields)

    @property
    def signature(self) -> Signature:
        return Signature(**{key: tuple(value) for key, value in json.loads(self.names).items()})


class Attempt(NamedTuple):
    """One run of one simulation."""

    source: int
    point: bytes
    """Digest of the source and the inputs that were asked for."""
    stream: str
    place: int
    level: int
    eval_id: int
    step: int
    """1 for a step of a continuation towards `point`."""
    finite: int
    inputs: str
    """JSON list of the values that were run."""
    numbers: bytes
    """Doubles: the seconds, then for a success the responses and the metadata."""
    failure: str | None


class Chunk(NamedTuple):
    """One vectorized call: rows `start` to `stop` of a stream. See `chunks.py` for the arrays."""

    source: int
    stream: str
    start: int
    stop: int
    level: int
    first_id: int
    id_step: int
    finite: int
    final: int
    """1 if the failed rows were skipped or recovered, and so not run again."""
    layout: str
    inputs: bytes
    numbers: bytes
    failures: str


Record = Note | Source | Attempt | Chunk
TABLES: dict[type[Record], str] = {
    Note: "notes",
    Source: "sources",
    Attempt: "attempts",
    Chunk: "chunks",
}
INDEXES = (
    "CREATE UNIQUE INDEX note_keys ON notes (key)",
    "CREATE UNIQUE INDEX source_ids ON sources (id)",
    "CREATE INDEX points ON attempts (point, stream, place)",
    "CREATE INDEX ranges ON chunks (source, stream, stop, start)",
)


def definitions() -> list[str]:
    """`voided` marks failures that ended a study: kept for the record, but run again."""
    tables = [
        f"CREATE TABLE {table} ({', '.join(kind._fields)}, checksum, voided)"
        for kind, table in TABLES.items()
    ]
    pragmas = [f"PRAGMA application_id = {APPLICATION_ID}", f"PRAGMA user_version = {FORMAT}"]
    return [*tables, *INDEXES, *pragmas]


def checksum(fields: Sequence[Any]) -> int:
    """SQLite checks the structure of its file but not the values in it."""
    total = zlib.crc32(ascii([field for field in fields if type(field) is not bytes]).encode())
    for field in fields:
        if type(field) is bytes:
            total = zlib.crc32(field, total)
    return total


def digest(text: str) -> bytes:
    return hashlib.blake2b(text.encode(), digest_size=16).digest()


def pack_numbers(numbers: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(numbers)}d", *numbers)


def unpack_numbers(packed: bytes) -> tuple[float, ...]:
    return struct.unpack(f"<{len(packed) // 8}d", packed)
