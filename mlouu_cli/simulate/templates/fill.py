"""Replacing the fields of a template. All else in it stays as it is, byte for byte."""

from __future__ import annotations

import codecs
import re
from collections.abc import Mapping
from dataclasses import dataclass

from mlouu_cli.errors import DeckError, Diagnostic, UsageError
from mlouu_cli.simulate.formats.parameters_reader import Value
from mlouu_cli.simulate.templates.arithmetic import FieldError, evaluate

MOST_FAULTS = 20

_ASSIGNMENT = re.compile(r"(\w++)\s*+=(?!=)(.*)")
_QUOTED = re.compile(r""""([^"]*+)"|'([^']*+)'""")
_NUMBER_FORMAT = re.compile(r"%[-+ #0]*\d{0,3}(\.\d{1,3})?[eEfFgG]")
_CONTROL_LINE = re.compile(r"\s*+%\s*+(if \w++\s*+[<>=!]|for \w++ in ).*:\s*+")
_WIDE = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


@dataclass(frozen=True)
class Style:
    left: str = "{"
    right: str = "}"
    number_format: str | None = None
    """For reals, as in printf. None writes the fewest digits that keep the value."""

    def __post_init__(self) -> None:
        if not (self.left and self.right):
            raise UsageError("a delimiter cannot be empty")
        if self.number_format is not None and not _NUMBER_FORMAT.fullmatch(self.number_format):
            raise UsageError(f"'{self.number_format}' is not a number format such as %.10g")


def fill_template(template: bytes, file: str, values: Mapping[str, Value], style: Style) -> bytes:
    """Raises `DeckError` with the line of each field that has no value."""
    encoding = _WIDE.get(template[:2], "utf-8")
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    filler = _Filler(file, values, style)
    lines = template.decode(encoding, errors).split("\n")
    text = "\n".join(filler.line(line, number) for number, line in enumerate(lines, 1))
    if filler.faults:
        raise DeckError(filler.faults)
    return text.encode(encoding, errors)


class _Filler:
    def __init__(self, file: str, values: Mapping[str, Value], style: Style) -> None:
        self._file, self._style = file, style
        self._given = _with_plain_names(values)
        self._values = dict(self._given)
        left, right = re.escape(style.left), re.escape(style.right)
        self._marks = re.compile(
            rf"\\(?P<escaped>{left}|{right})|{left}(?P<field>.*?)(?:(?P<closed>{right})|$)"
        )
        self.faults: list[Diagnostic] = []

    def line(self, line: str, number: int) -> str:
        def replace(match: re.Match[str]) -> str:
            if match["escaped"]:
                return match["escaped"]
            try:
                if not match["closed"]:
                    raise FieldError(f"no '{self._style.right}' closes this field on its line")
                return self._shown(self._value(match["field"].strip()))
            except FieldError as error:
                self._note(str(error), line, number, match.start() + 1)
                return ""

        if _CONTROL_LINE.fullmatch(line):
            message = "this is a line of dprepro's Python code, and fill runs no code"
            self._note(message, line, number, line.index("%") + 1)
        return self._marks.sub(replace, line)

    def _value(self, field: str) -> Value:
        if field not in self._values and (match := _ASSIGNMENT.fullmatch(field)):
            # As in dprepro, this is a default: the parameters file has the last word.
            if match[1] not in self._given:
                self._values[match[1]] = self._plain_value(match[2].strip())
            return self._values[match[1]]
        return self._plain_value(field)

    def _plain_value(self, field: str) -> Value:
        if field in self._values:
            return self._values[field]
        if match := _QUOTED.fullmatch(field):
            return match[1] or match[2] or ""
        return evaluate(field, self._values)

    def _shown(self, value: Value) -> str:
        if not isinstance(value, float):
            return str(value)
        if self._style.number_format is not None:
            return self._style.number_format % value
        # Without ".0", as dprepro has it, so that a whole real can fill a field that counts.
        return repr(value).removesuffix(".0")

    def _note(self, message: str, line: str, number: int, column: int) -> None:
        left = self._style.left
        fix = f"If this {left} is not a field, write \\{left}, or choose others with --inline."
        source = line.encode(errors="replace").decode().rstrip("\r")
        plain = self.faults or "did you mean" in message or not line.startswith(left, column - 1)
        self.faults.append(
            Diagnostic(self._file, number, column, message, source, "" if plain else fix)
        )
        if len(self.faults) == MOST_FAULTS:
            raise DeckError(self.faults)


def _with_plain_names(values: Mapping[str, Value]) -> dict[str, Value]:
    """Adds dprepro's spelling of the names that arithmetic cannot hold: `2:a` is `i2_a`."""
    plain = {re.sub(r"^(?=\d)", "i", re.sub(r"\W", "_", name)): values[name] for name in values}
    return plain | dict(values)
