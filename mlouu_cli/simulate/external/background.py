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

_SUBMISSION = re.compile(rb"\b(sbatch|qsub|bsub|msub|condor_submit|flux\s+(batch|submit))\b")
_SCRIPT_BYTES = 100_000


def await_results(
    space: Workspace, group: Group, deadline: float | None, usable: Callable[[], bool]
) -> None:
    """Returns when the results are whole or no more can be expected. Times the group out."""
    paths = [space.path(name) for name in space.answers()]
    pause, changed, patience = 0.002, time.monotonic(), None
    before = [_ending(path) for path in paths]
    if (
        all(before)
        and not group.busy()
        and (all(e and e[0] for e in before) or not _submits(space))
    ):
        return  # The driver did its work before it returned.
    while not group.ended:
        endings = [_ending(path) for path in paths]
        if all(ending and ending[1] in b"\n}]" for ending in endings) and usable():
            return
        now = time.monotonic()
        if endings != before or group.busy():
            changed, before = now, endings
        if patience is None:
            patience = math.inf if deadline or _submits(space) else PATIENCE_SECONDS
        if now - changed > _wait_for(endings, patience):
            return
        if deadline is not None and now > deadline:
            group.timed_out = True
        time.sleep(pause)
        pause = min(2 * pause, 0.2)


def _wait_for(endings: list[tuple[int, bytes] | None], patience: float) -> float:
    """A queued job may create its file long before it fills it."""
    return SETTLING_SECONDS if all(ending and ending[0] for ending in endings) else patience


def _ending(path: str) -> tuple[int, bytes] | None:
    """A file's size and last byte."""
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                size = file.seek(0, os.SEEK_END)
                return size, os.pread(file.fileno(), 1, max(0, size - 1))
    return None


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
