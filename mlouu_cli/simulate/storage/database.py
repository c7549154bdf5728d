"""Opening a store's SQLite file, reading it, and naming what goes wrong with it."""

from __future__ import annotations

import sqlite3
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from mlouu_cli.errors import StoreError
from mlouu_cli.simulate.storage.schema import (
    APPLICATION_ID,
    FORMAT,
    TABLES,
    Attempt,
    Chunk,
    Note,
    Source,
    checksum,
)

R = TypeVar("R", Note, Source, Attempt, Chunk)

BUSY_SECONDS = 600.0
"""How long a reader or the writer waits for the other to let go of the file."""
PAGE_ROWS = 500


class Damage(Exception):
    """The file's contents are not what was written."""


class Row(NamedTuple, Generic[R]):
    id: int
    record: R
    voided: bool


def connect(path: Path | None, mode: str = "rwc") -> sqlite3.Connection:
    """`None` gives a temporary database that SQLite deletes."""
    name = "" if path is None else f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(name, uri=True, timeout=0, isolation_level=None)


def execute(db: sqlite3.Connection, sql: str, values: Sequence[Any] = ()) -> list[Any]:
    """Runs a statement to its end, so that no lock outlasts the call.

    SQLite's own waiting backs off to 0.1 s, at which a reader could long miss the gaps between
    a busy study's commits, and it does not let Python handle signals.
    """
    deadline = None
    while True:
        try:
            return db.execute(sql, values).fetchall()
        except sqlite3.OperationalError as error:
            deadline = deadline or time.monotonic() + BUSY_SECONDS
            if _code(error) != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.001)


def select(db: sqlite3.Connection, kind: type[R], where: str, *values: Any) -> list[Row[R]]:
    rows = []
    for number, *fields, total, voided in execute(
        db, f"SELECT rowid, * FROM {TABLES[kind]} WHERE {where}", values
    ):
        if checksum(fields) != total:
            raise Damage(f"row {number} of {TABLES[kind]} fails its checksum")
        rows.append(Row(number, kind(*fields), bool(voided)))
    return rows


def last_id(db: sqlite3.Connection, kind: type[R]) -> int:
    return execute(db, f"SELECT max(rowid) FROM {TABLES[kind]}")[0][0] or 0


def scan(db: sqlite3.Connection, kind: type[R], last: int) -> Iterator[Row[R]]:
    """Rows up to id `last`, a few at a time, holding no lock while the caller works."""
    count, after = (1 if kind is Chunk else PAGE_ROWS), 0
    where = "rowid > ? AND rowid <= ? ORDER BY rowid LIMIT ?"
    while rows := select(db, kind, where, after, last, count):
        yield from rows
        after = rows[-1].id


def check_format(db: sqlite3.Connection, path: Path | None) -> bool:
    """Whether the file holds a store already. Refuses one that this version must not touch."""
    application, version, tables = execute(
        db,
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version",
    )[0]
    if not tables and not application:
        return False
    if application != APPLICATION_ID:
        raise StoreError(f"{path} is an SQLite file, but not a store of mlouu's")
    if version > FORMAT:
        raise StoreError(
            f"{path} has store format {version}, from a newer mlouu; this one reads format "
            f"{FORMAT}. Upgrade mlouu, or choose another folder with --output-dir."
        )
    return True


def is_damage(error: Exception) -> bool:
    if not isinstance(error, sqlite3.Error):
        return isinstance(error, Damage | UnicodeDecodeError)
    # Our statements are fixed, so a plain SQL error means that the tables' definitions changed.
    # An error without a code is the sqlite3 module failing to decode a text.
    codes = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, None)
    return _code(error) in codes and not isinstance(error, sqlite3.ProgrammingError)


def explain(error: Exception, path: Path | None) -> StoreError:
    """For every error but damage."""
    name = path or "the temporary store"
    kept = "The simulations stored so far are kept: run the same command again to continue."
    code = _code(error)
    if code == sqlite3.SQLITE_FULL:
        return StoreError(f"cannot write {name}: the disk is full. Free some space. {kept}")
    if code == sqlite3.SQLITE_IOERR:
        return StoreError(
            f"cannot use {name}: {error}. The disk may be full, over a quota or a file size "
            f"limit, or unreachable. {kept}"
        )
    if code == sqlite3.SQLITE_BUSY:
        return StoreError(f"another program keeps {name} locked. Close that program. {kept}")
    return StoreError(
        f"cannot use {name}: {error}. Check that its folder exists, may be written to, "
        "and is not on a full disk."
    )


def _code(error: Exception) -> int | None:
    code = getattr(error, "sqlite_errorcode", None)
    return None if code is None else code & 0xFF


FAULTS = (sqlite3.Error, Damage, UnicodeDecodeError)
"""What using a database may raise."""
