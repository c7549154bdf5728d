"""A study's executors, each opened when it is first needed."""

from __future__ import annotations

import sys
from contextlib import ExitStack
from pathlib import Path

from mlouu_cli.errors import UsageError
from mlouu_cli.simulate.cpus import available_cpus
from mlouu_cli.simulate.executors.local import LocalExecutor
from mlouu_cli.simulate.executors.work import Executor
from mlouu_cli.simulate.spec import ExecutorSpec, InterfaceSpec

UNLIMITED = sys.maxsize


def concurrency_limit(interface: InterfaceSpec, jobs: int | None) -> int:
    """The most calls of this interface's driver at once. `jobs` is the command line's word."""
    if stated := jobs or interface.concurrency:
        return stated
    if interface.executor.kind != "local":
        return UNLIMITED
    return available_cpus() if interface.asynchronous else 1


class Pool:
    """Interfaces with equal executor settings share one executor."""

    def __init__(self, folder: Path, output: Path) -> None:
        self._folder, self._output = folder, output
        self._local = LocalExecutor()
        self._remote: dict[ExecutorSpec, Executor] = {}

    def executor(self, interface: InterfaceSpec, limit: int) -> Executor:
        spec = interface.executor
        if spec.kind == "local":
            self._local.admit(interface, limit)
            return self._local
        if spec not in self._remote:
            self._remote[spec] = self._open(spec)
        return self._remote[spec]

    def close(self) -> None:
        """Later work opens new executors."""
        with ExitStack() as stack:
            for executor in (*self._remote.values(), self._local):
                stack.callback(executor.close)
            self._local, self._remote = LocalExecutor(), {}

    def _open(self, spec: ExecutorSpec) -> Executor:
        # Dask is optional, and takes longer to import than many a local study takes to run.
        try:
            if spec.kind == "dask":
                from mlouu_cli.simulate.executors.connection import join_scheduler

                return join_scheduler(spec, self._folder)
            from mlouu_cli.simulate.executors.batch import start_batch_jobs

            return start_batch_jobs(spec, self._folder, self._output)
        except ModuleNotFoundError as error:
            raise UsageError(
                f"executor {spec.kind} needs the package '{error.name}': "
                "pip install 'mlouu[cluster]'"
            ) from None
