"""The JSON results format: {"functions": {name: number}, "metadata": {name: number}}."""

from __future__ import annotations

import json
from collections.abc import Sequence

from mlouu_cli.simulate.formats.misfits import Misfit, listed, require_names
from mlouu_cli.simulate.formats.numbers import quoted, read_number, why_not_a_number
from mlouu_cli.simulate.spec import Signature
from mlouu_cli.text import counted

_REPEATED = object()
"""Stands for the value of a key that its object gives twice, in different ways."""


def parse_json(
    text: str, signature: Signature, batch_size: int | None
) -> list[list[float] | Misfit]:
    content = _load(text)
    if batch_size is None:
        content = [content]
    elif not isinstance(content, list):
        _check_fail_marker(content)
        raise Misfit("a batch's results are an array, with one object per simulation")
    elif len(content) != batch_size:
        size = counted(batch_size, "simulation")
        raise Misfit(f"the batch has {size}, but the array has results for {len(content)}")
    readings: list[list[float] | Misfit] = []
    for record in content:
        try:
            _check_fail_marker(record)
            readings.append(
                _numbers(record, "functions", signature.responses)
                + _numbers(record, "metadata", signature.metadata)
            )
        except Misfit as misfit:
            readings.append(misfit)
    return readings


def _load(text: str) -> object:
    """Numbers stay text, so that `read_number` alone decides what they are."""
    try:
        return json.loads(
            text, parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_object
        )
    except json.JSONDecodeError as error:
        if text.lstrip().lower().startswith("fail"):
            raise Misfit("the driver reported a failure", error.lineno) from None
        where = f"at column {error.colno}, {quoted(text[error.pos :].partition(chr(10))[0])}"
        raise Misfit(f"this is not valid JSON: {error.msg} {where}", error.lineno) from None
    except RecursionError:
        raise Misfit("the JSON is nested too deeply") from None


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    members: dict[str, object] = {}
    for key, value in pairs:
        members[key] = value if members.get(key, value) == value else _REPEATED
    return members


def _check_fail_marker(record: object) -> None:
    marker = record.get("fail", False) if isinstance(record, dict) else False
    if str(marker).lower() not in ("false", "0", "none"):
        raise Misfit('the driver reported a failure, with the key "fail"')


def _numbers(record: object, key: str, names: Sequence[str]) -> list[float]:
    if not names:
        return []
    members = record.get(key) if isinstance(record, dict) else None
    if not isinstance(members, dict):
        keys = f"; the keys found are {listed(record)}" if isinstance(record, dict) else ""
        raise Misfit(f'expected one object "{key}" with the values of {listed(names)}{keys}')
    require_names(names, members)
    return [_number(name, members[name]) for name in names]


def _number(name: str, member: object) -> float:
    if member is _REPEATED:
        raise Misfit(f"{quoted(name)} is given twice, with different values")
    if not isinstance(member, str):
        kind = "an array or object" if isinstance(member, list | dict) else json.dumps(member)
        raise Misfit(f"the value of {quoted(name)} is {kind}, not a number")
    value = read_number(member.strip())
    if value is None:
        raise Misfit(f"the value of {quoted(name)}: {why_not_a_number(member)}")
    return value
