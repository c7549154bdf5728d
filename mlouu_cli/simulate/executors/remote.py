"""Running simulations on the workers of a Dask scheduler."""

from __future__ import annotations

import asyncio
import itertools
import pickle
import pkgutil
import threading
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from distributed import KilledWorker

from mlouu_cli.errors import MlouuError, UsageError
from mlouu_cli.simulate.executors.work import Deliver, Result, Work, failed
from mlouu_cli.simulate.executors.worker import dismiss, perform_for
from mlouu_cli.version import __version__

CENSUS_SECONDS = 0.5
DISMISS_SECONDS = 15.0
_CONTINUE = "The finished simulations are stored: run the same command again to continue."


class DaskExecutor:
    """Keeps one task in flight for each worker thread. Dask runs a lost worker's tasks again.

    `tend` is called now and then, from another thread, and says what is awaited if there is no
    worker. `resources` is closed with the executor.
    """

    def __init__(self, client: Any, tend: Callable[[], str], resources: ExitStack) -> None:
        self._client, self._tend, self._resources = client, tend, resources
        self._study = uuid.uuid4().hex
        self._numbers = itertools.count()
        self._futures: dict[str, Any] = {}
        self._threads, self._awaited = 0, ""
        self._error: Exception | None = None
        self._closing = threading.Event()
        self._census = threading.Thread(target=self._count_workers, daemon=True)
        self._census.start()

    def slots(self) -> int:
        if self._error:
            raise self._error
        return self._threads

    def waiting(self) -> str:
        return "" if self.slots() else self._awaited

    def submit(self, work: Work, deliver: Deliver) -> None:
        key = f"mlouu-{self._study}{next(self._numbers):x}"
        packed = pickle.dumps(work, pickle.HIGHEST_PROTOCOL)
        try:
            future = self._client.submit(perform_for, self._study, key, packed, key=key, pure=False)
        except Exception as error:
            raise _explain(error) from None
        self._futures[key] = future
        self._client.loop.add_callback(self._collect, key, work, deliver)

    def close(self) -> None:
        self._closing.set()
        with self._resources:
            # A scheduler that is gone needs no farewell: its workers end their drivers themselves.
            with suppress(Exception):
                if self._client.status == "running":
                    self._client.sync(self._dismiss, callback_timeout=DISMISS_SECONDS)
            self._census.join(DISMISS_SECONDS)

    async def _dismiss(self) -> None:
        await self._client.cancel(list(self._futures.values()))
        await self._client.run(dismiss, self._study, on_error="ignore")

    async def _collect(self, key: str, work: Work, deliver: Deliver) -> None:
        """Awaited rather than blocked on, so that a slow result holds up no other."""
        answer: Result | BaseException
        try:
            answer = await self._futures[key]
        except KilledWorker as error:
            answer = failed(
                work,
                f"{error.allowed_failures + 1} Dask workers in turn died while running "
                f"'{work.interface.drivers[0]}'; it may need more memory or a longer walltime",
            )
        except (Exception, asyncio.CancelledError) as error:
            answer = _explain(error)
        deliver(answer)
        del self._futures[key]

    def _count_workers(self) -> None:
        known: set[str] = set()
        try:
            while not self._closing.is_set():
                threads = self._client.nthreads()
                if joined := threads.keys() - known:
                    _check_versions(self._client, joined)
                known, self._threads = set(threads), sum(threads.values())
                self._awaited = self._tend()
                self._closing.wait(CENSUS_SECONDS)
        except Exception as error:
            self._error = _explain(error)


def _check_versions(client: Any, workers: set[str]) -> None:
    """Through the standard library: a task that a worker cannot unpickle would take it down."""
    question = pkgutil.resolve_name, "mlouu_cli.version:__version__"
    answers = client.run(*question, workers=list(workers), on_error="return")
    try:
        answers["the scheduler"] = client.run_on_scheduler(*question)
    except ImportError as error:
        answers["the scheduler"] = error
    for place, answer in answers.items():
        if isinstance(answer, ImportError | str) and answer != __version__:
            found = f"version {answer}" if isinstance(answer, str) else "none"
            raise UsageError(
                f"the Dask scheduler and its workers need mlouu {__version__} installed, "
                f"but {place} has {found}"
            )


def _explain(error: BaseException) -> Exception:
    if isinstance(error, MlouuError):
        return error
    cause = f"{type(error).__name__}: {error}".splitlines()[0]
    return UsageError(f"the Dask cluster failed, or its scheduler was lost ({cause}). {_CONTINUE}")
