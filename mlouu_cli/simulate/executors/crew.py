"""The threads of this process that do one study's work, and stopping them."""

from __future__ import annotations

import threading

from mlouu_cli.simulate.children import stop_children
from mlouu_cli.simulate.executors.helpers import Helper
from mlouu_cli.simulate.executors.work import Result, Work, in_python, perform

STOP_ROUNDS = 100
STOP_ROUND_SECONDS = 0.1


class Dismissed(Exception):
    """The crew was stopped before the work was done."""


class Crew:
    """Programs are started by the calling thread, and Python drivers run in helper processes."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._busy: dict[int, Helper | None] = {}
        self._idle: list[Helper] = []
        self._stopped = False

    def perform(self, work: Work) -> Result:
        """Raises `Dismissed` after `stop`: a driver that was cut short is not believed."""
        thread, helper = threading.get_ident(), None
        with self._changed:
            if self._stopped:
                raise Dismissed
            if in_python(work.interface):
                helper = self._idle.pop() if self._idle else Helper(work.folder)
            self._busy[thread] = helper
        try:
            result = helper.perform(work) if helper else perform(work)
        finally:
            with self._changed:
                del self._busy[thread]
                if helper and helper.usable and not self._stopped:
                    self._idle.append(helper)
                elif helper:
                    helper.close()
                self._changed.notify_all()
        if self._stopped:
            raise Dismissed
        return result

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            idle, self._idle = self._idle, []
        for helper in idle:
            helper.close()
        # In rounds, because a thread may be just about to start a driver or a filter.
        for _ in range(STOP_ROUNDS):
            with self._changed:
                busy = dict(self._busy)
            for working in filter(None, busy.values()):
                working.kill()
            stop_children(busy.keys())
            with self._changed:
                if self._changed.wait_for(lambda: not self._busy, STOP_ROUND_SECONDS):
                    return
