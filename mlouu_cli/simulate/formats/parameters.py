"""Writing parameters files, byte for byte as Dakota does. Widths count bytes, not characters."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from functools import lru_cache

from mlouu_cli.simulate.job import Case
from mlouu_cli.simulate.spec import InterfaceSpec, Signature

Components = tuple[tuple[str, str], ...]
"""Pairs of an analysis component and its driver."""

COUNT_TAGS = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
    "metadata": "DAKOTA_METADATA",
}
"""The standard format's section tags, and aprepro's for them."""

_STANDARD_FIELDS = {"continuous": "%43.15e", "real": "%43.15e", "integer": "%43d", "string": "%43s"}
_APREPRO_FIELDS = {
    "continuous": "%22.15e",
    "real": "%22.15e",
    "integer": "%22d",
    "string": " " * 21 + '"%s"',
}
_SIXTEEN_DIGITS = re.compile(r'^( *"value": -?\d)(\d{15})\.(\d+)$', re.MULTILINE)


def eval_label(case: Case, batch: int | None) -> str:
    """The eval_id that a driver sees: `[outer:][batch:]id`."""
    return ":".join([str(n) for n in (case.outer_id, batch, case.eval_id) if n is not None])


def components_of(interface: InterfaceSpec, driver: int | None = None) -> Components:
    """The share of the driver at that place, or all of them."""
    share = len(interface.components) // len(interface.drivers)
    pairs = [(text, interface.drivers[i // share]) for i, text in enumerate(interface.components)]
    return tuple(pairs if driver is None else pairs[driver * share : (driver + 1) * share])


def format_parameters(
    style: str, cases: Sequence[Case], components: Components, batch: int | None
) -> bytes:
    if style == "json":
        records = [_record(case, components, batch) for case in cases]
        return _json(records[0] if batch is None else records).encode()
    return b"".join([_lines(style, case, components, batch) for case in cases])


def _lines(style: str, case: Case, components: Components, batch: int | None) -> bytes:
    values = [value.encode() if isinstance(value, str) else value for value in case.values]
    return _layout(style, case.signature, components) % (*values, eval_label(case, batch).encode())


@lru_cache(maxsize=64)
def _layout(style: str, signature: Signature, components: Components) -> bytes:
    """The whole file, with a % field for each variable and one for the eval_id."""
    aprepro = style == "aprepro"
    fields = _APREPRO_FIELDS if aprepro else _STANDARD_FIELDS

    def line(field: bytes, tag: str) -> bytes:
        if aprepro:
            return b"%21s %s = %s }\n" % (b"{", _escaped(tag.encode().ljust(15)), field)
        return b"%s %s\n" % (field, _escaped(tag.encode()))

    def fixed(value: int | str, tag: str) -> bytes:
        if isinstance(value, str):
            return line(_escaped(fields["string"].encode() % value.encode()), tag)
        return line(fields["integer"].encode() % value, tag)

    def section(name: str, lines: list[bytes]) -> bytes:
        return fixed(len(lines), COUNT_TAGS[name] if aprepro else name) + b"".join(lines)

    names = signature.variables
    variables = [line(fields[d].encode(), n) for n, d in zip(names, signature.domains, strict=True)]
    wanted = [fixed(1, f"ASV_{i}:{name}") for i, name in enumerate(signature.responses, 1)]
    active = [
        fixed(n, f"DVV_{i}:{names[n - 1]}") for i, n in enumerate(signature.derivative_ids, 1)
    ]
    parts = [fixed(text, f"AC_{i}:{driver}") for i, (text, driver) in enumerate(components, 1)]
    metadata = [fixed(name, f"MD_{i}") for i, name in enumerate(signature.metadata, 1)]
    return (
        section("variables", variables)
        + section("functions", wanted)
        + section("derivative_variables", active)
        + section("analysis_components", parts)
        + (line(b"%22s", COUNT_TAGS["eval_id"]) if aprepro else line(b"%43s", "eval_id"))
        + section("metadata", metadata)
    )


def _escaped(text: bytes) -> bytes:
    return text.replace(b"%", b"%%")


def _record(case: Case, components: Components, batch: int | None) -> dict[str, object]:
    signature = case.signature
    variables = zip(signature.variables, signature.domains, case.values, strict=True)
    return {
        "analysis_components": [{"component": text, "driver": name} for text, name in components],
        "derivative_variables": signature.derivative_ids,
        "eval_id": eval_label(case, batch),
        "metadata": signature.metadata,
        "responses": [{"active_set": 1, "label": name} for name in signature.responses],
        "variables": [
            {"label": name, "value": value if domain in ("integer", "string") else float(value)}
            for name, domain, value in variables
        ],
    }


def _json(content: object) -> str:
    """Dakota turns to exponents at 1e15, and Python only at 1e16."""
    return _SIXTEEN_DIGITS.sub(
        lambda match: f"{match[1]}.{match[2]}{match[3]}".rstrip("0").rstrip(".") + "e+15",
        json.dumps(content, indent=4, ensure_ascii=False),
    )
