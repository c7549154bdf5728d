"""Starting one filter or driver, and telling how it ended."""

from __future__ import annotations

import errno
import os
import shlex
import signal
from contextlib import suppress
from dataclasses import dataclass
from typing import IO

from mlouu_cli.simulate.children import Group
from mlouu_cli.simulate.external import commands, programs
from mlouu_cli.simulate.external.workspace import Workspace
from mlouu_cli.text import decode

_OUTSIDE_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGKILL, signal.SIGTERM, signal.SIGUSR1)
_DEFAULT_PATH, _OWN_SCRIPTS = os.fsencode(os.defpath), os.fsencode(commands.OWN_SCRIPTS)
_TAIL_BYTES = 4000
_SHELL_CANNOT_RUN = (126, 127)


@dataclass(slots=True)
class Step:
    """One command of a job."""

    role: str
    command: str
    """As the deck gives it."""
    parameters: str
    results: str
    status: int | None = None
    """The exit status, or minus the signal; None if it did not start."""
    fault: str = ""

    @property
    def stopped(self) -> bool:
        status = self.status or 0
        return -status in _OUTSIDE_SIGNALS or status - 128 in _OUTSIDE_SIGNALS


def steps_of(space: Workspace) -> list[Step]:
    interface = space.job.interface
    steps = [Step("driver", text, *space.files_of(i)) for i, text in enumerate(interface.drivers)]
    if interface.input_filter is not None:
        steps.insert(
            0, Step("input filter", interface.input_filter, space.parameters, space.results)
        )
    if interface.output_filter is not None:
        steps.append(
            Step("output filter", interface.output_filter, space.parameters, space.results)
        )
    return steps


def run_step(step: Step, space: Workspace, group: Group, seconds: float | None) -> None:
    """Sets the step's status, and its fault if it failed."""
    try:
        step.status = _start(step, space, group, seconds)
    except (OSError, ValueError) as error:
        cause = _obstacle(step, space) or getattr(error, "strerror", None) or error
        step.fault = f"could not be started: {cause}"
        return
    if group.timed_out:
        step.fault = timed_out(space)
    elif step.status < 0:
        step.fault = f"was ended by {signal_name(-step.status)}"
    elif step.status:
        cause = _obstacle(step, space) if step.status in _SHELL_CANNOT_RUN else None
        step.fault = f"ended with exit status {step.status}" + (f": {cause}" if cause else "")


def timed_out(space: Workspace) -> str:
    return f"timed out: it ran past the evaluation_timeout of {space.job.interface.timeout:g} s"


def facts_of(step: Step, space: Workspace, group: Group) -> list[tuple[str, str]]:
    """What a user needs in order to run the step again by hand."""
    line = step.command
    with suppress(ValueError):
        shell = space.job.interface.kind == "system"
        line = _shell_line(step, space) if shell else shlex.join(_arguments(step, space))
    facts = [("command", line), ("directory", space.directory)]
    if step.status is None:
        return facts
    status = str(step.status) if step.status >= 0 else f"none ({signal_name(-step.status)})"
    facts.append(("exit status", status))
    if errors := _tail(group.stderr):
        return [*facts, ("end of stderr", errors)]
    return [*facts, ("stderr", "empty"), ("end of stdout", _tail(group.stdout))]


def signal_name(number: int) -> str:
    try:
        return f"signal {number}, {signal.Signals(number).name}"
    except ValueError:
        return f"signal {number}"


def _start(step: Step, space: Workspace, group: Group, seconds: float | None) -> int:
    if space.job.interface.kind == "system":
        arguments = [commands.SHELL, "-c", _shell_line(step, space)]
    else:
        arguments = _arguments(step, space)
        arguments[0] = _program(arguments[0], space)
    environment = _environment(space, group)
    try:
        return group.run(arguments, space.directory, environment, seconds)
    except OSError as error:
        if error.errno != errno.ENOEXEC or b"\0" in programs.read_head(arguments[0]):
            raise
    # A script without a #! line.
    return group.run([commands.SHELL, *arguments], space.directory, environment, seconds)


def _program(name: str, space: Workspace) -> str:
    beside = f"{space.directory}/{name}"
    if "/" not in name and os.access(beside, os.X_OK) and os.path.isfile(beside):
        return beside  # The usual case, without taking PATH apart.
    places = commands.search_places(name, space.folder, space.directory)
    if path := commands.find_program(name, places, space.directory):
        return path
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))


def _arguments(step: Step, space: Workspace) -> list[str]:
    verbatim = space.job.interface.verbatim
    return commands.fork_arguments(
        step.command, space.folder, step.parameters, step.results, verbatim
    )


def _shell_line(step: Step, space: Workspace) -> str:
    verbatim = space.job.interface.verbatim
    line = commands.shell_line(step.command, space.folder, step.parameters, step.results, verbatim)
    return commands.anchored(line, space.folder, space.directory)


def _environment(space: Workspace, group: Group) -> dict[bytes, bytes]:
    first = [space.directory] * (space.directory != space.folder) + [".", space.folder]
    inherited = group.environment.get(b"PATH", _DEFAULT_PATH)
    return group.environment | {
        b"PATH": b":".join((os.fsencode(":".join(first)), inherited, _OWN_SCRIPTS)),
        b"PWD": os.fsencode(space.directory),
        b"DAKOTA_PARAMETERS_FILE": os.fsencode(space.parameters),
        b"DAKOTA_RESULTS_FILE": os.fsencode(space.results),
    }


def _obstacle(step: Step, space: Workspace) -> str | None:
    shell = space.job.interface.kind == "system"
    return programs.command_fault(step.command, shell, space.folder, [space.directory])


def _tail(stream: IO[bytes]) -> str:
    size = os.fstat(stream.fileno()).st_size
    data = os.pread(stream.fileno(), _TAIL_BYTES, max(0, size - _TAIL_BYTES))
    text = decode(data).rstrip()
    return text + "\n" if text else ""
