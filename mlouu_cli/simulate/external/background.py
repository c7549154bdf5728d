"""`system asynchronous`: the driver may return at once and leave the work to something else."""

from __future__ import annotations

import math
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress

from mlouu_cli.simulate.children import Group
from mlouu_cli.simulate.external.commands import command_words
from mlouu_cli.simulate.external.workspace import Workspace

PATIENCE_SECONDS = 5.0
"""The wait for a file that nothing we can see is going to write."""
SETTLING_SECONDS = 1.0
"""A file that looks unfinished is taken as it is once it has not changed for this long."""

Ending = tuple[int, bytes]
"""A file's size and last byte."""

_SUBMISSION = re.compile(rb"\b(sbatch|qsub|bsub|msub|condor_submit|flux\s+(batch|submit))\b")
_SCRIPT_BYTES = 100_000


def await_results(
    space: Workspace, group: Group, deadline: float | None, usable: Callable[[], bool]
) -> None:
    """Returns when the results are whole or no more can be expected. Times the group out."""
    paths = [space.path(name) for name in space.answers()]

    def whole(endings: list[Ending]) -> bool:
        return all(last in (b"\n", b"}", b"]") for _, last in endings) and usable()

    before = list(map(_ending, paths))
    if whole(before) or (_filled(before) and not group.busy()):
        return  # The driver did its work before it returned.
    patience = math.inf if deadline or _submits(space) else PATIENCE_SECONDS
    pause, changed = 0.002, time.monotonic()
    while not group.ended:
        time.sleep(pause)
        pause, now, endings = min(2 * pause, 0.2), time.monotonic(), list(map(_ending, paths))
        if whole(endings):
            return
        if endings != before or group.busy():
            changed, before = now, endings
        if now - changed > (SETTLING_SECONDS if _filled(endings) else patience):
            return
        group.timed_out = deadline is not None and now > deadline


def _filled(endings: list[Ending]) -> bool:
    """A queued job may create its file long before it writes to it."""
    return all(size for size, _ in endings)


def _ending(path: str) -> Ending:
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                size = file.seek(0, os.SEEK_END)
                return size, os.pread(file.fileno(), 1, max(0, size - 1))
    return 0, b""


def _submits(space: Workspace) -> bool:
    """Whether a driver hands its work to a queue, where it may stay for days."""
    for command in space.job.interface.drivers:
        texts = [os.fsencode(command)]
        with suppress(ValueError):
            for word in command_words(command, space.folder):
                for place in (space.directory, space.folder):
                    with suppress(OSError), open(os.path.join(place, word), "rb") as file:
                        texts.append(file.read(_SCRIPT_BYTES))
        if any(map(_SUBMISSION.search, texts)):
            return True
    return False
