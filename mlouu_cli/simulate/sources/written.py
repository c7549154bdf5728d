"""Learning which of a driver's seeming inputs are in truth written by its simulations.

`awk ... out.dat` looks like the use of an input, but the simulator wrote out.dat a line earlier.
Such a file is seen to change while simulations run. It is then noted, with the digest it had
before, in a file of the working folder. Later fingerprints take that digest in place of its own.
"""

from __future__ import annotations

import json
import os
from contextlib import suppress

from mlouu_cli.simulate.sources.digests import file_digest, portable_name

NOTES = ".mlouu-written"
EVERY_LOOK_UNTIL = 8
"""After this many jobs, only the 16th, the 32nd and so on are followed by a look."""


def read_notes(folder: str) -> dict[str, str]:
    """Digests by portable name."""
    with suppress(OSError, ValueError), open(os.path.join(folder, NOTES), "rb") as file:
        if isinstance(notes := json.load(file), dict):
            return {name: str(digest) for name, digest in notes.items()}
    return {}


class Watch:
    """The files that seem to be inputs, as they were before any simulation ran."""

    def __init__(self, paths: set[str], folder: str) -> None:
        self._folder = folder
        notes = read_notes(folder)
        self.digests = {path: notes.get(portable_name(path, folder)) for path in paths}
        self._stamps = {path: _stamp(path) for path in paths if self.digests[path] is None}
        self.digests |= {path: file_digest(path) for path in self._stamps}
        self._looks = 0

    def look(self) -> None:
        """To be called after each job, before its result is stored. Most calls do nothing.

        A file that was there counts as written only if it changed during the first job. A later
        change may be the user's edit, which must be noticed.
        """
        self._looks += 1
        if self._looks & (self._looks - 1) and self._looks > EVERY_LOOK_UNTIL:
            return
        changed = [path for path, stamp in self._stamps.items() if _stamp(path) != stamp]
        self._stamps = {p: s for p, s in self._stamps.items() if s is None and p not in changed}
        if changed:
            self._note({portable_name(path, self._folder): self.digests[path] for path in changed})

    def _note(self, more: dict[str, str | None]) -> None:
        path = os.path.join(self._folder, NOTES)
        draft = f"{path}.{os.urandom(4).hex()}"
        with suppress(OSError):  # At worst, a resumed study runs its simulations again.
            with open(draft, "w") as file:
                json.dump(more | read_notes(self._folder), file, indent=1, sort_keys=True)
            os.replace(draft, path)


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, status.st_size
