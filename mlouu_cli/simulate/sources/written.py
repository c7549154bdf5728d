"""Learning which of a driver's seeming inputs are in truth written by its simulations.

`awk ... out.dat` looks like the use of an input, but the simulator wrote out.dat a line earlier.
Such a file is seen to change while simulations run. It is then noted, with the digest it had
before, in a file of the working folder. Later fingerprints take that digest in place of its own.
"""

from __future__ import annotations

import json
import math
import os
import time
from contextlib import suppress

from mlouu_cli.simulate.sources.digests import file_digest, file_stamp, portable_name

NOTES = ".mlouu-written"
SECONDS_BETWEEN_LOOKS = 0.25


class Watch:
    """The files that seem to be inputs, as they were before any simulation ran.

    Notes hold for one `version` of the drivers: the next may read what this one wrote.
    """

    def __init__(self, paths: set[str], folder: str, version: str) -> None:
        self._folder, self._version = folder, version
        notes = self._all_notes().get(version, {})
        noted = {
            path: notes[name] for path in paths if (name := portable_name(path, folder)) in notes
        }
        self._stamps = {path: file_stamp(path) for path in paths - noted.keys()}
        self.digests = noted | {path: file_digest(path) for path in self._stamps}
        self._next_look = -math.inf

    def look(self) -> None:
        """To be called after each job, before its result is stored.

        A file that was there counts as written only if it changed during the first job. A later
        change may be the user's edit, which must be noticed.
        """
        if time.monotonic() < self._next_look:
            return
        changed = {path for path, stamp in self._stamps.items() if file_stamp(path) != stamp}
        self._stamps = {p: s for p, s in self._stamps.items() if s is None and p not in changed}
        if files := list(filter(os.path.isfile, changed)):
            self._note({portable_name(path, self._folder): self.digests[path] for path in files})
        self._next_look = time.monotonic() + SECONDS_BETWEEN_LOOKS

    def _all_notes(self) -> dict[str, dict[str, str]]:
        """By version, the digests by portable name."""
        try:
            with open(os.path.join(self._folder, NOTES), "rb") as file:
                notes = json.load(file)
            return {key: {n: str(d) for n, d in own.items()} for key, own in notes.items()}
        except (OSError, ValueError, AttributeError):
            return {}

    def _note(self, more: dict[str, str]) -> None:
        notes = self._all_notes()
        notes[self._version] = more | notes.get(self._version, {})
        path = os.path.join(self._folder, NOTES)
        draft = f"{path}.{os.urandom(4).hex()}"
        with suppress(OSError):  # At worst, a resumed study runs its simulations again.
            with open(draft, "w") as file:
                json.dump(notes, file, indent=1, sort_keys=True)
            os.replace(draft, path)
