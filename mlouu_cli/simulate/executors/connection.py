"""Reaching a Dask scheduler."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Security

from mlouu_cli.errors import UsageError
from mlouu_cli.simulate.executors.remote import DISMISS_SECONDS, DaskExecutor
from mlouu_cli.simulate.signals import signals_allowed
from mlouu_cli.simulate.spec import ExecutorSpec

_CONNECT_TIMEOUT = "distributed.comm.timeouts.connect"


def join_scheduler(spec: ExecutorSpec, folder: Path) -> DaskExecutor:
    security = tls_settings(spec, folder)
    with ExitStack() as resources:
        resources.enter_context(quiet_dask())
        with signals_allowed():
            address = _address(spec, folder)
            if "://" not in address and security.require_encryption:
                address = f"tls://{address}"
            client = resources.enter_context(connect(address, security))
        return DaskExecutor(client, lambda: f"workers to join {address}", resources.pop_all())


@contextmanager
def connect(address: str, security: Any) -> Iterator[Any]:
    try:
        client = Client(address, security=security, set_as_default=False, name="mlouu")
    except Exception as error:
        cause = str(error.__cause__ or error) or "it did not answer in time"
        raise UsageError(
            f"cannot reach the Dask scheduler at {address}: {cause}. "
            "Check that it is running, and its address and TLS settings."
        ) from None
    try:
        yield client
    finally:
        with suppress(Exception):
            client.close(timeout=DISMISS_SECONDS)


def tls_settings(spec: ExecutorSpec, folder: Path) -> Any:
    """The deck's, for every role; without them, those of Dask's own configuration."""
    named = {"ca_file": spec.tls_ca_file, "cert": spec.tls_cert, "key": spec.tls_key}
    files = {name: str(folder / path) for name, path in named.items() if path}
    if not files:
        return Security()
    for name, path in files.items():
        if not Path(path).is_file():
            raise UsageError(f"there is no file {path}, which the deck gives as tls_{name}")
    settings = {
        "tls_ca_file" if name == "ca_file" else f"tls_{role}_{name}": path
        for name, path in files.items()
        for role in ("client", "scheduler", "worker")
    }
    return Security(require_encryption=True, **settings)


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Dask logs tracebacks for faults that it recovers from, or that we report ourselves."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado.application")]
    with ExitStack() as stack:
        for logger in loggers:
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


def _address(spec: ExecutorSpec, folder: Path) -> str:
    if spec.scheduler_file is None:
        if not spec.scheduler_address:
            raise UsageError("executor dask needs a scheduler_address or a scheduler_file")
        return spec.scheduler_address
    # A batch script starts its scheduler in the background, so the file may be a moment late.
    path = folder / spec.scheduler_file
    deadline = time.monotonic() + parse_timedelta(dask.config.get(_CONNECT_TIMEOUT))
    while True:
        try:
            return str(json.loads(path.read_text())["address"])
        except (OSError, ValueError, LookupError, TypeError) as error:
            if time.monotonic() > deadline:
                cause = getattr(error, "strerror", "it holds no scheduler's address")
                raise UsageError(f"cannot use the scheduler_file {path}: {cause}") from None
        time.sleep(0.1)
