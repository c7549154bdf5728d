"""What runs on a Dask worker, which may serve several studies and outlive them all."""

from __future__ import annotations

import asyncio
import pickle
import socket
import threading
import time
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any

from distributed import Reschedule, get_worker

from mlouu_cli.errors import UsageError
from mlouu_cli.simulate.executors.crew import Crew
from mlouu_cli.simulate.executors.work import Result, Work
from mlouu_cli.version import __version__

WATCH_SECONDS = 0.2
IDLE_SECONDS = 300.0
"""How long the helper processes of a study that has gone silent are kept."""


@dataclass
class _Guest:
    """One study on one worker."""

    crew: Crew = field(default_factory=Crew)
    running: set[str] = field(default_factory=set)
    seen: float = field(default_factory=time.monotonic)


_guests: dict[tuple[str, str], _Guest] = {}
"""By worker and study: one process may hold several workers."""
_guard = threading.Lock()


def perform_for(study: str, key: str, version: str, packed: bytes) -> Result:
    """The Dask task of name `key`. The work is packed so that Dask does not look through it."""
    work = _unpack(packed, version)
    worker = get_worker()
    with _guard:
        if (guest := _guests.get((worker.id, study))) is None:
            guest = _guests[worker.id, study] = _Guest()
            threading.Thread(target=_watch, args=(worker, study, guest), daemon=True).start()
        guest.running.add(key)
    try:
        return guest.crew.perform(work)
    except CancelledError:
        raise Reschedule from None
    finally:
        with _guard:
            guest.running.discard(key)
            guest.seen = time.monotonic()


async def dismiss(study: str, dask_worker: Any) -> None:
    """Ends the study's drivers on this worker."""
    await asyncio.to_thread(_dismiss, dask_worker, study)


def _dismiss(worker: Any, study: str) -> None:
    guest = _guests.get((worker.id, study))
    if guest is not None:
        guest.crew.stop()
        with _guard:
            if _guests.get((worker.id, study)) is guest:
                del _guests[worker.id, study]


def _watch(worker: Any, study: str, guest: _Guest) -> None:
    """Dask cannot stop a running task. It marks it, when the study is killed for instance."""
    while _guests.get((worker.id, study)) is guest:
        time.sleep(WATCH_SECONDS)
        with _guard:
            tasks = [worker.state.tasks.get(key) for key in guest.running]
            idle = not tasks and time.monotonic() - guest.seen > IDLE_SECONDS
        cancelled = any(task is not None and task.state == "cancelled" for task in tasks)
        if idle or cancelled or worker.status.name in ("closing", "closed"):
            _dismiss(worker, study)


def _unpack(packed: bytes, version: str) -> Work:
    where = f"the Dask worker on {socket.gethostname()}"
    if version != __version__:
        raise UsageError(f"{where} has mlouu {__version__}, and this is mlouu {version}")
    work = pickle.loads(packed)
    if not work.folder.is_dir():
        raise UsageError(f"{where} cannot see {work.folder}: workers need a shared file system")
    return work
