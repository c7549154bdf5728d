"""Processes that call Python drivers for us.

Threads would share one interpreter lock, one working directory and one copy of the user's module,
which on a long-lived Dask worker would outlast an edit of that module. `multiprocessing` would run
the user's main script again, and a Dask worker may not use it.
"""

from __future__ import annotations

import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

from mlouu_cli.errors import MlouuError
from mlouu_cli.simulate.executors.work import Result, Work, failed, perform

_START = (
    "import sys; sys.path[:] = sys.argv[3:]; "
    f"from {__name__} import serve; serve(int(sys.argv[1]), int(sys.argv[2]))"
)
EXIT_SECONDS = 2.0


class Helper:
    """One process, for one thread at a time. It ends when ours does, however that ends."""

    def __init__(self, folder: Path) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            paths = [os.path.abspath(path) for path in sys.path]
            self._process = subprocess.Popen(
                [sys.executable, "-c", _START, str(theirs.fileno()), str(os.getpid()), *paths],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
            self._line = ours.makefile("rwb")
        self.usable = True

    def perform(self, work: Work) -> Result:
        try:
            _send(self._line, work)
            answer = pickle.load(self._line)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.usable = False
            status = self._process.wait()
            how = f"died of signal {-status}" if status < 0 else f"exited with status {status}"
            return failed(work, f"the Python process calling '{work.interface.drivers[0]}' {how}")
        if isinstance(answer, MlouuError):
            raise answer
        return answer

    def kill(self) -> None:
        """Ends it with all that the driver started. Any thread may call this."""
        self.usable = False
        if self._process.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)

    def close(self) -> None:
        """Lets an idle one exit in order, so that the driver's open files are flushed."""
        with suppress(OSError, subprocess.TimeoutExpired):
            _send(self._line, None)
            self._process.wait(EXIT_SECONDS)
        self.kill()
        self._process.wait()
        with suppress(OSError):
            self._line.close()


def serve(descriptor: int, parent: int) -> None:
    """The helper's own side."""
    os.set_inheritable(descriptor, False)
    line = socket.socket(fileno=descriptor).makefile("rwb")
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while (work := pickle.load(line)) is not None:
            try:
                _send(line, perform(work))
            except MlouuError as error:
                _send(line, error)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)


def _send(line: IO[bytes], message: object) -> None:
    pickle.dump(message, line, pickle.HIGHEST_PROTOCOL)
    line.flush()
