"""Running studies in processes of their own, which end when ours does."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait

from mlouu_cli.api.single import Request, run_plan
from mlouu_cli.errors import Interrupted, MlouuError, SimulationError
from mlouu_cli.plan.records import Plan
from mlouu_cli.report.progress import NoDisplay
from mlouu_cli.report.record import Record
from mlouu_cli.simulate.signals import stop_on_signals

TICK_SECONDS = 1.0


@contextmanager
def run_in_workers(
    plan: Plan, requests: Sequence[Request], workers: int
) -> Iterator[Iterator[dict[int, Record]]]:
    """Gives, at least once a tick, the records newly finished, by their request's place."""
    # A forked child would inherit the output folder's lock and its open store.
    context = multiprocessing.get_context("spawn")
    processes, pipes = [], []
    try:
        for _ in range(workers):
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(plan, theirs))
            process.start()
            theirs.close()
            processes.append(process)
            pipes.append(ours)
        yield _hand_out(requests, pipes)
    finally:
        for process in processes:
            process.terminate()
        for process in processes:
            process.join()


def _hand_out(requests: Sequence[Request], idle: list[Connection]) -> Iterator[dict[int, Record]]:
    waiting = list(enumerate(requests))[::-1]
    busy: dict[Connection, int] = {}
    while waiting or busy:
        while waiting and idle:
            pipe, (place, request) = idle.pop(), waiting.pop()
            with suppress(ConnectionError):  # A dead worker is found when its answer is read.
                pipe.send(request)
            busy[pipe] = place
        answered = wait(list(busy), TICK_SECONDS)
        ready = [pipe for pipe in busy if pipe in answered]
        idle += ready
        yield {(place := busy.pop(pipe)): _answer(pipe, place) for pipe in ready}


def _answer(pipe: Connection, place: int) -> Record:
    try:
        answer = pipe.recv()
    except (EOFError, ConnectionError):
        raise SimulationError(f"the process running replicate {place + 1} died") from None
    if isinstance(answer, BaseException):
        raise answer
    return answer


def _serve(plan: Plan, pipe: Connection) -> None:
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        try:
            with stop_on_signals():
                while True:
                    pipe.send(run_plan(plan, pipe.recv(), NoDisplay()))
        except (MlouuError, Interrupted) as error:
            pipe.send(error)


def _stop_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os.kill(os.getpid(), signal.SIGTERM)
