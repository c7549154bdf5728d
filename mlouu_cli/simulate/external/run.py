"""One job of a `fork` or `system` interface, from its parameters file to its results."""

from __future__ import annotations

import time
from collections import Counter
from pathlib import Path

from mlouu_cli.errors import SimulationError
from mlouu_cli.simulate.children import Group
from mlouu_cli.simulate.external.background import await_results
from mlouu_cli.simulate.external.launch import Step, facts_of, run_step, steps_of, timed_out
from mlouu_cli.simulate.external.workspace import Workspace
from mlouu_cli.simulate.failures import failure_text, inputs_text
from mlouu_cli.simulate.formats.misfits import Misfit, require_finite
from mlouu_cli.simulate.formats.parameters import eval_label
from mlouu_cli.simulate.formats.results import read_results
from mlouu_cli.simulate.job import Case, Failure, Job, Success
from mlouu_cli.simulate.spec import CAPTURING, InterfaceSpec

KEPT_FAILURES = 20
"""Under `skip` and `recover` failures are routine, and the files of all would fill the disk."""

Answer = list[float] | str
"""A simulation's responses and metadata, or the cause of its failure."""

_captured: Counter[tuple[InterfaceSpec, Path]] = Counter()


def run_external(job: Job) -> list[Success | Failure]:
    try:
        space, group = Workspace(job), Group.take()
    except OSError as error:
        return _not_started(job, "no driver can be started", error)
    clean = False
    try:
        try:
            space.prepare()
        except OSError as error:
            space.discard()
            return _not_started(job, "its files cannot be set up", error)
        started = time.monotonic()
        step, answers = _run(space, group)
        seconds = (time.monotonic() - started) / len(job.cases)
        clean = not any(isinstance(answer, str) for answer in answers)
        facts = [] if clean else _clear_up(step, space, group)
        if clean and (litter := space.litter()):
            group.litter += litter
        elif clean:
            space.finish()
        stopped = group.stopped or (step.stopped and not group.timed_out)
        return [
            Failure(_message(job, case, answer, facts), seconds, stopped)
            if isinstance(answer, str)
            else Success.of(case.signature, answer, seconds)
            for case, answer in zip(job.cases, answers, strict=True)
        ]
    except KeyboardInterrupt:
        group.end()
        space.discard()
        raise
    finally:
        group.give_back(reuse=clean)


def _run(space: Workspace, group: Group) -> tuple[Step, list[Answer]]:
    """The last step that ran, and an answer for each case."""
    interface = space.job.interface
    deadline = None if interface.timeout is None else time.monotonic() + interface.timeout
    for step in steps_of(space):
        run_step(step, space, group, None if deadline is None else deadline - time.monotonic())
        if step.fault or group.ended:
            break
    else:
        if interface.kind == "system" and interface.asynchronous:
            await_results(space, group, deadline, lambda: str not in map(type, _read(space)))
        if not group.ended:
            return step, _read(space)
    # A driver that was cut short may have written half a number.
    fault = timed_out(space) if group.timed_out else "was stopped" if group.stopped else step.fault
    cause = f"the {step.role} '{step.command}' {fault}"
    if step.status is None and not group.ended:
        _stop_if_captured(space.job, cause)
    return step, [cause] * len(space.job.cases)


def _read(space: Workspace) -> list[Answer]:
    """The sum of the results files."""
    job, signature = space.job, space.job.cases[0].signature
    size = None if job.batch is None else len(job.cases)
    totals: list[Answer] = []
    for name in space.answers():
        answers: list[Answer] = [
            _cause(name, reading) if isinstance(reading, Misfit) else reading
            for reading in read_results(space.path(name), job.interface, signature, size)
        ]
        totals = list(map(_add, totals, answers)) if totals else answers
    for place, total in enumerate(totals):
        if job.finite and not isinstance(total, str):
            try:
                require_finite(signature.responses, total)
            except Misfit as misfit:
                totals[place] = _cause(" + ".join(space.answers()), misfit)
    return totals


def _add(total: Answer, more: Answer) -> Answer:
    if isinstance(total, str):
        return total
    return more if isinstance(more, str) else [a + b for a, b in zip(total, more, strict=True)]


def _cause(name: str, misfit: Misfit) -> str:
    where = name if misfit.line is None else f"{name}:{misfit.line}"
    return f"results file {where}: {misfit}"


def _clear_up(step: Step, space: Workspace, group: Group) -> list[tuple[str, str]]:
    """Keeps a failed job's files, and returns the facts for its message."""
    job = space.job
    group.end()  # What the driver left running could write into the files of a second attempt.
    facts = facts_of(step, space, group)
    if group.stopped:
        space.discard()
        return facts
    if job.interface.failure_capture.action in CAPTURING:
        _captured[job.interface, job.folder] += 1
        if _captured[job.interface, job.folder] > KEPT_FAILURES:
            space.finish()
            return facts
        space.set_aside()
    return [*facts, ("files kept", ", ".join(space.kept()))]


def _message(job: Job, case: Case, cause: str, facts: list[tuple[str, str]]) -> str:
    headline = f"simulation {eval_label(case, job.batch)} failed: {cause}"
    return failure_text(headline, [("inputs", inputs_text(case.signature, case.values)), *facts])


def _not_started(job: Job, what: str, error: OSError) -> list[Success | Failure]:
    where = f"{error.filename}: " if error.filename else ""
    cause = f"{what}: {where}{error.strerror or error}"
    _stop_if_captured(job, cause)
    return [Failure(_message(job, case, cause, [])) for case in job.cases]


def _stop_if_captured(job: Job, cause: str) -> None:
    """A simulation that never began says nothing of its inputs, and must not be skipped."""
    if job.interface.failure_capture.action in CAPTURING:
        raise SimulationError(_message(job, job.cases[0], cause, []))
