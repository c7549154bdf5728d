"""Keeping progress.json fresh, for `mlouu status` and for a study killed without warning."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from pathlib import Path

from mlouu_cli.report.record import Record
from mlouu_cli.report.record_files import write_progress

GAP_SECONDS = 1.0
SHARE = 0.03
"""The most of a study's time that snapshots may take."""


class Snapshots:
    """Writes what `describe` gives, on entry and then when `refresh` is called, if one is due.

    A long simulation may hold up the study's thread. Another thread therefore keeps up the
    `counts`, the only part of the record that is safe to read at any moment.
    """

    def __init__(
        self, folder: Path, describe: Callable[[], Record], counts: Callable[[], Record] = dict
    ) -> None:
        self._folder, self._describe, self._counts = folder, describe, counts
        self._record: Record = {}
        self._due = 0.0
        self._writing = threading.Lock()
        self._closed = threading.Event()
        self._follower = threading.Thread(target=self._follow, name="mlouu-progress", daemon=True)

    def __enter__(self) -> Snapshots:
        self.refresh()
        self._follower.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closed.set()
        self._follower.join()

    def refresh(self) -> None:
        if time.monotonic() < self._due:
            return
        with self._writing:
            start = time.thread_time()
            self._record = self._describe()
            write_progress(self._folder, self._record)
            self._due = time.monotonic() + max(GAP_SECONDS, (time.thread_time() - start) / SHARE)

    def _follow(self) -> None:
        while not self._closed.wait(GAP_SECONDS):
            with self._writing:
                latest = self._record | self._counts()
                if time.monotonic() >= self._due and latest != self._record:
                    self._record = latest
                    write_progress(self._folder, latest)
