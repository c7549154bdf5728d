"""Starting a process at the least cost. For a small driver, that cost is a large part of a job."""

from __future__ import annotations

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress

_IGNORED_BY_PYTHON = (signal.SIGPIPE, signal.SIGXFSZ)


class Spawned:
    """As much of `Popen` as is needed, for a process of `posix_spawn`."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self._status: int | None = None

    def wait(self) -> int:
        if self._status is None:
            try:
                self._status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
            except ChildProcessError:  # SIGCHLD is ignored, and the status is lost.
                self._status = 0
        return self._status

    def kill(self) -> None:
        if self._status is None:
            with suppress(OSError):
                os.kill(self.pid, signal.SIGKILL)


def spawn(
    arguments: Sequence[str],
    directory: str,
    environment: Mapping[bytes, bytes],
    streams: tuple[int, int, int],
    group: int,
) -> Spawned | subprocess.Popen[bytes]:
    """`streams` become stdin, stdout and stderr. The first argument is the program's path."""
    # posix_spawn takes half the time of Popen, but cannot change directory.
    if min(streams) > 2 and _is_current(directory):
        actions = [(os.POSIX_SPAWN_DUP2, stream, place) for place, stream in enumerate(streams)]
        return Spawned(
            os.posix_spawn(
                arguments[0],
                list(arguments),
                environment,
                file_actions=actions,
                setpgroup=group,
                setsigdef=_IGNORED_BY_PYTHON,
            )
        )
    stdin, stdout, stderr = streams
    return subprocess.Popen(
        arguments,
        stdin=stdin,
        stdout=stdout,
        stderr=stderr,
        cwd=directory,
        env=environment,
        process_group=group,
    )


def _is_current(directory: str) -> bool:
    try:
        return os.getcwd() == directory
    except OSError:
        return False
