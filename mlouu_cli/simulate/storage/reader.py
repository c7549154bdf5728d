"""Reading a store that belongs to another run, which may be writing to it."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from mlouu_cli.errors import StoreError, UsageError
from mlouu_cli.simulate.spec import STORE_NAME
from mlouu_cli.simulate.storage import database
from mlouu_cli.simulate.storage.database import FAULTS, R
from mlouu_cli.simulate.storage.salvage import whole_records
from mlouu_cli.simulate.storage.schema import TABLES

SQLITE_MAGIC = b"SQLite format 3\0"
DAKOTA_MAGIC = b"serialization::archive"
"""Dakota's restart files are Boost archives, which name themselves so in their first bytes."""


def store_file(path: Path) -> Path:
    """`path` is a store or an output folder."""
    return path / STORE_NAME if path.is_dir() else path


def refuse_foreign(path: Path) -> None:
    """Refuses a file that is not a store, unless it has a store's name and may be a damaged one."""
    try:
        with path.open("rb") as file:
            head = file.read(64)
    except OSError as error:
        raise UsageError(f"cannot read the store {path}: {error.strerror}") from None
    if head.startswith(SQLITE_MAGIC) or not head or path.name == STORE_NAME:
        return
    if DAKOTA_MAGIC in head:
        raise UsageError(
            f"{path} is a binary restart file of Dakota's, which mlouu neither reads nor "
            "overwrites. Name an output folder of mlouu's, or a file written by mlouu's "
            "-write_restart."
        )
    raise UsageError(
        f"{path} is not a store or restart file of mlouu's, and is left as it is. "
        "(Dakota's own binary restart files cannot be used.)"
    )


class Reader:
    """The records that a store held when it was opened.

    Of a damaged store it gives those that are whole, and `damage` then says what is wrong.
    """

    def __init__(self, path: Path) -> None:
        self.path = store_file(Path(path))
        self.damage: str | None = None
        self._last: dict[type, int] = {}
        refuse_foreign(self.path)
        try:
            # Not read-only, so that SQLite may undo the commit that a killed writer left half done.
            self._db = database.connect(self.path, "rw")
        except FAULTS as error:
            raise database.explain(error, self.path) from None
        try:
            if database.check_format(self._db, self.path):
                # Sources last: each is written before its simulations.
                for kind in reversed(TABLES):
                    self._last[kind] = database.last_id(self._db, kind)  # type: ignore[type-var]
        except (*FAULTS, StoreError) as error:
            self._db.close()
            self._note(error)

    def __enter__(self) -> Reader:
        return self

    def __exit__(self, *exception: object) -> None:
        self._db.close()

    def records(self, kind: type[R]) -> Iterator[tuple[R, bool]]:
        """Each record of a kind with its `voided`, oldest first."""
        given = 0
        if self.damage is None and self._last:
            try:
                for row in database.scan(self._db, kind, self._last[kind]):
                    given += 1
                    yield row.record, row.voided
            except FAULTS as error:
                self._note(error)
        if self.damage is not None:
            for record, voided in whole_records(self.path):
                if isinstance(record, kind) and (given := given - 1) < 0:
                    yield record, voided

    def _note(self, error: Exception) -> None:
        if isinstance(error, StoreError):
            raise error
        if not database.is_damage(error):
            raise database.explain(error, self.path) from None
        self.damage = f"the store {self.path} is damaged ({error})"
