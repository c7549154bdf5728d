"""Independent replicates of a study, each in a folder of its own."""

from __future__ import annotations

from contextlib import suppress

from mlouu_cli.api.single import Request, recording_stops
from mlouu_cli.api.workers import run_in_workers
from mlouu_cli.errors import MlouuError, UsageError
from mlouu_cli.plan.records import Plan
from mlouu_cli.report.progress import Display
from mlouu_cli.report.record import Record
from mlouu_cli.report.record_files import read_record, write_results
from mlouu_cli.report.replicates import replicates_record
from mlouu_cli.report.snapshots import Snapshots
from mlouu_cli.simulate.cpus import available_cpus
from mlouu_cli.simulate.signals import stop_on_signals
from mlouu_cli.study.findings import simulation_model
from mlouu_cli.study.folder import open_output
from mlouu_cli.study.layout import REPLICATES
from mlouu_cli.study.seeds import is_random, replicate_seeds


def run_replicates(plan: Plan, request: Request, count: int, display: Display) -> Record:
    if not is_random(plan.method):
        raise UsageError(
            f"--repeat needs a study that draws samples; this {plan.method.name} has none"
        )
    if plan.read_restart is not None or plan.write_restart is not None:
        raise UsageError("--repeat keeps a store per replicate, so it cannot use a restart file")
    workers, jobs = _share_out(plan, request.jobs, count)
    with (
        stop_on_signals(),
        open_output(
            plan, request.output, display.note, seed=request.seed, fresh=request.fresh, repeat=count
        ) as output,
    ):
        requests = [
            Request(output.folder / REPLICATES / str(number), seed, jobs, replicate=number)
            for number, seed in enumerate(replicate_seeds(output.seeds.seed, count), 1)
        ]
        runs: dict[int, Record] = {}

        def describe(status: str | None, message: str = "") -> Record:
            known = dict(runs)
            for place in set(range(count)) - set(runs):
                with suppress(MlouuError):
                    known[place] = read_record(requests[place].output)[1]
            ordered = [known[place] for place in sorted(known)]
            return replicates_record(plan, output.seeds.seed, ordered, status, message)

        snapshots = Snapshots(output.folder, lambda: describe("running"))
        with recording_stops(plan, output, describe):
            with snapshots, run_in_workers(plan, requests, workers) as arrivals:
                for finished in arrivals:
                    runs.update(finished)
                    display.update(
                        lambda: [("replicates", f"{len(runs)} of {count}")], bool(finished)
                    )
                    snapshots.refresh()
            record = describe(None)
            write_results(output.folder, record)
        output.mark_finished()
        return record


def _share_out(plan: Plan, jobs: int | None, count: int) -> tuple[int, int | None]:
    """How many replicates run at once, and the `--jobs` of each."""
    if jobs is not None:
        return min(jobs, count), jobs // count if jobs >= 2 * count else 1
    interfaces = [level.interface for level in simulation_model(plan.method).levels]
    cpus = available_cpus()
    each = max((spec.concurrency or cpus) if spec.asynchronous else 1 for spec in interfaces)
    return min(count, max(1, cpus // each)), None
