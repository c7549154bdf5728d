"""One call of a driver, as handed to an executor, and what comes back. All of it pickles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mlouu_cli.simulate.spec import InterfaceSpec, Signature, Value


@dataclass(frozen=True)
class Case:
    """One simulation."""

    signature: Signature
    values: tuple[Value, ...]
    eval_id: int
    outer_id: int | None = None
    """The outer evaluation, under hierarchical tagging."""


@dataclass(frozen=True)
class Job:
    """One case, or under `batch` the cases of batch number `batch`."""

    interface: InterfaceSpec
    folder: Path
    """The study's working folder, absolute."""
    cases: tuple[Case, ...]
    batch: int | None = None
    concurrent: bool = False
    """Other jobs may run beside this one, so its files need names of their own."""
    finite: bool = False
    """A NaN or infinite response is a failure."""
    suffix: str = ""
    """Keeps the named files and directories of simultaneous replicates apart."""


@dataclass(frozen=True)
class Success:
    values: tuple[float, ...]
    metadata: tuple[float, ...]
    seconds: float

    @classmethod
    def of(cls, signature: Signature, numbers: Sequence[float], seconds: float) -> Success:
        """`numbers` are the responses and then the metadata."""
        count = len(signature.responses)
        return cls(tuple(numbers[:count]), tuple(numbers[count:]), seconds)


@dataclass(frozen=True)
class Failure:
    message: str
    """Complete for a user: cause, command, directory, exit status and the end of stderr."""
    seconds: float = 0.0
    stopped: bool = False
    """The driver was ended from outside, by a signal such as a batch system sends."""
