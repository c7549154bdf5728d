"""Running simulations on this machine."""

from __future__ import annotations

import threading
from queue import SimpleQueue

from mlouu_cli.errors import UsageError
from mlouu_cli.simulate.executors.crew import Crew
from mlouu_cli.simulate.executors.work import Deliver, Result, Work, in_python, perform
from mlouu_cli.simulate.python.modules import forget_modules
from mlouu_cli.simulate.signals import signals_allowed
from mlouu_cli.simulate.spec import InterfaceSpec


class LocalExecutor:
    """Takes as much work at once as the most concurrent of the interfaces admitted."""

    def __init__(self) -> None:
        self._limits: dict[InterfaceSpec, int] = {}
        self._slots = 1
        self._crew = Crew()
        self._queue: SimpleQueue[tuple[Work, Deliver] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._free: list[None] = []
        """One entry for each thread that waits for work."""

    def admit(self, interface: InterfaceSpec, limit: int) -> None:
        self._limits[interface] = limit
        self._slots = max(self._slots, limit)

    def slots(self) -> int:
        return self._slots

    def waiting(self) -> str:
        return ""

    def submit(self, work: Work, deliver: Deliver) -> None:
        interface = work.interface
        if in_python(interface) and self._limits[interface] == 1 and interface.timeout is None:
            with signals_allowed():
                result = perform(work)
            deliver(result)
            return
        if self._free:
            self._free.pop()
        else:
            self._add_thread()
        self._queue.put((work, deliver))

    def close(self) -> None:
        for _ in self._threads:
            self._queue.put(None)
        self._crew.stop()
        forget_modules()

    def _add_thread(self) -> None:
        thread = threading.Thread(target=self._serve, name="mlouu-slot", daemon=True)
        try:
            thread.start()
        except RuntimeError:
            raise UsageError(
                f"this machine will not run more than {len(self._threads)} simulations at once; "
                "lower evaluation_concurrency or --jobs"
            ) from None
        self._threads.append(thread)

    def _serve(self) -> None:
        while order := self._queue.get():
            work, deliver = order
            answer: Result | BaseException
            try:
                answer = self._crew.perform(work)
            except BaseException as error:
                answer = error
            self._free.append(None)
            deliver(answer)
