"""Reading a results file of either format."""

from __future__ import annotations

import os
import re
import stat
from functools import lru_cache

from mlouu_cli.simulate.formats.misfits import Misfit
from mlouu_cli.simulate.formats.numbers import read_number
from mlouu_cli.simulate.formats.results_json import parse_json
from mlouu_cli.simulate.formats.results_standard import parse_standard
from mlouu_cli.simulate.spec import InterfaceSpec, Signature
from mlouu_cli.text import decode

MOST_BYTES = 2**24
MORE_BYTES_PER_VALUE = 256

_PLAIN_NUMBER = rb"(-?[0-9]{1,30}+(?:\.[0-9]*+)?+(?:[eE][-+][0-9]{2})?+)"
_MOST_PLAIN_VALUES = 50

Reading = list[float] | Misfit
"""One simulation's responses and then its metadata, or why there are none."""


def read_results(
    path: str, interface: InterfaceSpec, signature: Signature, batch_size: int | None
) -> list[Reading]:
    """One reading per simulation. `batch_size` is None for a file that is not a batch's."""
    count = batch_size or 1
    values = count * (len(signature.responses) + len(signature.metadata))
    try:
        data = _contents(path, MOST_BYTES + MORE_BYTES_PER_VALUE * values)
        return parse_results(data, interface, signature, batch_size)
    except Misfit as misfit:
        return [misfit] * count


def parse_results(
    data: bytes, interface: InterfaceSpec, signature: Signature, batch_size: int | None
) -> list[Reading]:
    """Raises `Misfit` for a fault of the whole file."""
    if batch_size is None and interface.results_format == "standard":
        plain = _plain_layout(signature.responses + signature.metadata, interface.labeled)
        if plain and (match := plain.fullmatch(data)):
            return [list(map(float, match.groups()))]
    text = decode(data).removesuffix("\x1a")  # The end-of-file mark of DOS programs.
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise Misfit("there is a zero byte: the file is binary, or was not written in full", line)
    if not text or text.isspace():
        raise Misfit("the file is empty", 1)
    if interface.results_format == "json":
        return parse_json(text, signature, batch_size)
    return parse_standard(text, signature, batch_size, interface.labeled)


@lru_cache(maxsize=64)
def _plain_layout(names: tuple[str, ...], labeled: bool) -> re.Pattern[bytes] | None:
    """A short cut for the usual file: ordinary numbers in order, bare or with their own names."""
    if len(names) > _MOST_PLAIN_VALUES or any(read_number(name) is not None for name in names):
        return None
    label = rb"(?: ++%s)" + (b"" if labeled else b"?")
    entries = [_PLAIN_NUMBER + label % re.escape(name.encode()) for name in names]
    return re.compile(rb" *+" + rb"[ \n]++".join(entries) + rb"[ \n]*+")


def _contents(path: str, most_bytes: int) -> bytes:
    try:
        # Without O_NONBLOCK, a named pipe in the file's place would hang the study.
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            status = os.fstat(descriptor)
            if not stat.S_ISREG(status.st_mode):
                raise Misfit("it is not a regular file")
            if status.st_size > most_bytes:
                raise Misfit(f"it has {status.st_size} bytes, and the limit is {most_bytes}")
            data = os.read(descriptor, status.st_size + 1)
            while len(data) < status.st_size and (more := os.read(descriptor, status.st_size)):
                data += more
            return data
        finally:
            os.close(descriptor)
    except FileNotFoundError:
        raise Misfit("it is missing: the driver did not write it") from None
    except OSError as error:
        raise Misfit(f"it cannot be read: {error.strerror}") from None
