"""Reading the values in a parameters file of any of the three formats."""

from __future__ import annotations

import json
import re

from mlouu_cli.errors import UsageError
from mlouu_cli.simulate.formats.numbers import quoted, read_number

Value = float | int | str

_APREPRO = re.compile(r"\{\s*+(?P<tag>\S++)(?: [^=]*+|\s*+)=\s*+(?P<value>.*)\}")
_TIGHT_APREPRO = re.compile(r"\{\s*+(?P<tag>[^\s=]++)=\s*+(?P<value>.*)\}")
_STANDARD = re.compile(r"(?:(?P<value>.*?\S)\s++)?(?P<tag>AC_\d++:.*|\S++)")
_INTEGER = re.compile(r"0|[-+]?[1-9][0-9]{0,18}")
_HEADS = ("variables", "DAKOTA_VARS")


def read_parameters(text: str, file: str) -> dict[str, Value]:
    """By descriptor. The other entries, such as eval_id, follow under their tags."""
    if re.match(r'\s*+(\[\s*+)?\{\s*+"', text):
        return _from_json(text, file)
    entries = [
        _entry(line.strip(), f"{file}:{number}")
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip()
    ]
    if not entries:
        raise UsageError(f"{file}:1: the parameters file is empty")
    head, count = entries[0]
    if head not in _HEADS or not isinstance(count, int):
        return dict(entries)  # Written by hand, to try a template.
    variables, others = entries[1 : 1 + count], entries[1 + count :]
    if len(variables) < count:
        raise UsageError(f"{file}: the file ends after {len(variables)} of its {count} variables")
    if any(tag == head for tag, _ in others):
        raise _batch(file)
    values = dict(variables)
    for tag, value in (entries[0], *others):
        values.setdefault("eval_id" if tag == "DAKOTA_EVAL_ID" else tag, value)
        values.setdefault(tag, value)
    return values


def _entry(line: str, where: str) -> tuple[str, Value]:
    braced = _APREPRO.fullmatch(line) or _TIGHT_APREPRO.fullmatch(line)
    match = braced or _STANDARD.fullmatch(line)
    if match is None or match["value"] is None:
        raise UsageError(
            f"{where}: expected `value name` or `{{ name = value }}`, not {quoted(line)}. "
            "The parameters file comes first, then the template"
        )
    tag, text = match["tag"], match["value"].strip()
    if braced and len(text) > 1 and text[0] == text[-1] == '"':
        return tag, text[1:-1]
    if _INTEGER.fullmatch(text):
        return tag, int(text)
    # Dakota writes every real with an exponent, so a string such as 007 or 1.10 stays as it is.
    real = re.fullmatch(r"[-+]?[0-9]*+\.[0-9]*+[eEdD][-+]?[0-9]++", text)
    number = read_number(text) if real else None
    return tag, text if number is None else number


def _from_json(text: str, file: str) -> dict[str, Value]:
    try:
        content = json.loads(text)
        if isinstance(content, list):
            if len(content) > 1:
                raise _batch(file)
            content = content[0]
        values = {str(entry["label"]): entry["value"] for entry in content["variables"]}
        if not all(isinstance(value, Value) for value in values.values()):
            raise TypeError
        label = str(content.get("eval_id", ""))
        values.setdefault("eval_id", int(label) if _INTEGER.fullmatch(label) else label)
        for place, entry in enumerate(content.get("analysis_components", ()), 1):
            values.setdefault(f"AC_{place}:{entry['driver']}", str(entry["component"]))
    except json.JSONDecodeError as error:
        raise UsageError(f"{file}:{error.lineno}: this is not valid JSON: {error.msg}") from None
    except (LookupError, TypeError, ValueError, RecursionError):
        raise UsageError(f'{file}: expected "variables", a list of labels and values') from None
    return values


def _batch(file: str) -> UsageError:
    return UsageError(f"{file} holds a batch of simulations, and a template takes one. Split it")
