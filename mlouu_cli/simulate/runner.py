"""Running one job, whatever its kind of driver."""

from __future__ import annotations

from mlouu_cli.simulate.external.run import run_external
from mlouu_cli.simulate.job import Failure, Job, Success
from mlouu_cli.simulate.python.callback import run_callback
from mlouu_cli.simulate.vectorized import run_cases


def run_job(job: Job) -> list[Success | Failure]:
    """One result per case. Safe to call from several threads; it never changes directory."""
    if job.interface.kind == "python":
        return run_callback(job)
    if job.interface.kind == "vectorized":
        return run_cases(job)
    return run_external(job)
