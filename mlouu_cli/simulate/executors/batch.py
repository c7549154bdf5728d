"""A Dask scheduler of our own, whose workers are jobs of Slurm, PBS, LSF or Grid Engine."""

from __future__ import annotations

import socket
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from distributed import Scheduler, SpecCluster

from mlouu_cli.errors import UsageError
from mlouu_cli.simulate.executors.connection import connect, quiet_dask, tls_settings
from mlouu_cli.simulate.executors.fleet import Fleet
from mlouu_cli.simulate.executors.job_script import describe_job, site_setting
from mlouu_cli.simulate.executors.remote import DaskExecutor
from mlouu_cli.simulate.spec import ExecutorSpec

LOGS = "workers"
"""In the output folder: the jobs' scripts and logs."""


def start_batch_jobs(spec: ExecutorSpec, folder: Path, output: Path) -> DaskExecutor:
    security = tls_settings(spec, folder)
    (output / LOGS).mkdir(exist_ok=True)
    with ExitStack() as resources:
        resources.enter_context(quiet_dask())
        cluster = resources.enter_context(_own_scheduler(spec, security))
        address = cluster.scheduler_address
        client = resources.enter_context(connect(address, security))
        describe = partial(describe_job, spec, folder, address, security)
        fleet = Fleet(spec.kind, spec.jobs, describe, output / LOGS)
        resources.callback(fleet.release)

        def tend() -> str:
            return fleet.tend({worker.name for worker in list(cluster.scheduler.workers.values())})

        return DaskExecutor(client, tend, resources.pop_all())


def _own_scheduler(spec: ExecutorSpec, security: Any) -> Any:
    """It listens on one address only, and serves no web page to the network."""
    interface = spec.network_interface or site_setting(spec, "interface")
    if spec.scheduler_host or not interface:
        place = {"host": spec.scheduler_host or socket.gethostname()}
    else:
        place = {"interface": interface}
    options = {
        **place,
        "port": None if ":" in place.get("host", "") else 0,
        "protocol": "tls" if security.require_encryption else "tcp",
        "security": security,
        "dashboard": False,
        "dashboard_address": "127.0.0.1:0",
    }
    try:
        return SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise UsageError(
            f"cannot listen for workers on {next(iter(place.values()))}: {cause}. Give an address "
            "of this machine as scheduler_host, or its network_interface."
        ) from None
