"""One interface's tasks during one round."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator

from mlouu_cli.simulate.executors.work import Executor
from mlouu_cli.simulate.scheduling.books import Channel, Task


class Lane:
    """Tasks are made one ahead of need, so their number is bounded however large the round."""

    def __init__(self, channel: Channel, tasks: Iterator[Task | None]) -> None:
        self.channel = channel
        self.executor: Executor | None = None
        self.flying: set[Task] = set()
        self._tasks: Iterator[Task | None] | None = tasks
        self._head: Task | None = None
        self._again: list[tuple[int, int, Task]] = []
        self._serial = itertools.count()
        interface, directory = channel.interface, channel.interface.work_directory
        own = (
            (directory.name,) if directory else (interface.parameters_file, interface.results_file)
        )
        self._names = {name for name in own if name}

    @property
    def done(self) -> bool:
        return not (self._tasks or self._head or self._again or self.flying)

    @property
    def full(self) -> bool:
        return len(self.flying) >= self.channel.limit

    def look_ahead(self) -> bool:
        """Takes a step towards the next new task. False if there is no step to take."""
        if self._head or not self._tasks:
            return False
        try:
            self._head = next(self._tasks)
        except StopIteration:
            self._tasks = None
        if self._head and self._head.waits:
            self.put_back(self._head)
            self._head = None
        return True

    def next_task(self) -> Task | None:
        """One that has to run again comes before a new one."""
        if self._again:
            rank, _, task = self._again[0]
            if not (task.waits and any(other.rank < rank for other in self.flying)):
                return task
        return self._head

    def start(self, task: Task) -> None:
        """`task` is the one that `next_task` gave."""
        if task is self._head:
            self._head = None
        else:
            heapq.heappop(self._again)
        self.flying.add(task)

    def put_back(self, task: Task) -> None:
        heapq.heappush(self._again, (task.rank, next(self._serial), task))

    def obstructs(self, other: Lane, task: Task) -> bool:
        """Whether a task of another lane would use the files of one that is in flight here.

        Each interface counts its own evaluations, so tags alone do not keep two of them apart.
        """
        if other is self or not (self.flying and self._names & other._names):
            return False
        untagged = self.channel.limit == other.channel.limit == 1
        return untagged or any(own.tag == task.tag for own in self.flying)
