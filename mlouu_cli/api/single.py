"""One study in one output folder."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mlouu_cli.errors import MlouuError, StoreError
from mlouu_cli.plan.records import Plan
from mlouu_cli.report.progress import Display, progress_facts
from mlouu_cli.report.record import Record, build_record, cost_record
from mlouu_cli.report.record_files import write_results
from mlouu_cli.report.snapshots import Snapshots
from mlouu_cli.report.tabular import Tables
from mlouu_cli.simulate.signals import stop_on_signals
from mlouu_cli.simulate.storage.restart import write_restart
from mlouu_cli.study.events import Event, Progress
from mlouu_cli.study.findings import Findings
from mlouu_cli.study.folder import Output, open_output
from mlouu_cli.study.run import run_study
from mlouu_cli.study.seeds import is_random


@dataclass(frozen=True)
class Request:
    """What the command line adds to a plan."""

    output: Path
    """Absolute."""
    seed: int | None = None
    jobs: int | None = None
    fresh: bool = False
    replicate: int | None = None
    """The study is this replicate of a `--repeat`."""


def run_plan(plan: Plan, request: Request, display: Display) -> Record:
    """Runs or continues the study. results.json is written however it ends."""
    replica = request.replicate is not None
    with (
        chdir(plan.folder),
        stop_on_signals(),
        open_output(
            plan,
            request.output,
            display.note,
            seed=request.seed,
            fresh=request.fresh,
            replay=replica,
        ) as output,
    ):

        def emit(event: Event) -> None:
            if isinstance(event, Progress):
                display.update(lambda: progress_facts(findings), event.milestone)
                snapshots.refresh()
            else:
                tables.take(event)

        def stopped(status: str, message: str) -> Record:
            findings.status, findings.message = status, message
            return build_record(findings)

        seed = output.seeds.seed if is_random(plan.method) else None
        findings = Findings.before_start(plan, seed, emit)
        snapshots = Snapshots(
            output.folder, partial(build_record, findings), partial(cost_record, findings.ledger)
        )
        with recording_stops(plan, output, stopped):
            tables = Tables(plan, output.folder if replica else None)
            suffix = f".r{request.replicate}" if replica else ""
            with snapshots:
                run_study(findings, output.seeds, output.store, emit, request.jobs, suffix)
            record = build_record(findings)
            _leave(plan, output, record)
        output.mark_finished()
        return record


@contextmanager
def recording_stops(
    plan: Plan, output: Output, describe: Callable[[str, str], Record]
) -> Iterator[None]:
    """If the body is cut short, leaves the record `describe` makes of a status and a message."""
    try:
        yield
    except (MlouuError, KeyboardInterrupt) as error:
        status, message = "failed", str(error)
        if isinstance(error, KeyboardInterrupt):
            status = "interrupted"
            message = f"The study was {error}. Run the same command again to continue it."
        # The error that stopped the study says more than one that follows from it.
        with suppress(StoreError):
            _leave(plan, output, describe(status, message))
        raise


def _leave(plan: Plan, output: Output, record: Record) -> None:
    write_results(output.folder, record)
    if plan.write_restart is not None:
        write_restart(output.store, plan.folder / plan.write_restart)
