"""The arithmetic of template fields. Nothing here can run code: there is no `eval`."""

from __future__ import annotations

import difflib
import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

from mlouu_cli.simulate.formats.numbers import quoted, read_number
from mlouu_cli.simulate.formats.parameters_reader import Value

LONGEST_EXPRESSION = 2000
DEEPEST_NESTING = 50

CONSTANTS = {"pi": math.pi, "e": math.e, "tau": math.tau}
_FROM_MATH = (
    "acos acosh asin asinh atan atan2 atanh ceil cos cosh degrees erf erfc exp fabs floor fmod "
    "gamma hypot log log10 log2 pow radians sin sinh sqrt tan tanh trunc"
)
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in _FROM_MATH.split()},
    "abs": abs,
    "float": float,
    "int": int,
    "max": max,
    "min": min,
    "round": lambda x, digits=None: round(x, digits and max(-400, min(digits, 400))),
}
_SUMS = {"+": operator.add, "-": operator.sub}
_PRODUCTS = {"*": operator.mul, "/": operator.truediv, "//": operator.floordiv, "%": operator.mod}
_TOKEN = re.compile(
    r"\s*+(?:(?P<number>(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?(?!\w))"
    r"|(?P<name>\w++)|(?P<sign>\*\*|//|\S))"
)
_LARGEST_INTEGER = 2**63


class FieldError(Exception):
    """A field has no value. The message says why."""


def evaluate(expression: str, values: Mapping[str, Value]) -> float:
    """Precedence is Python's, and `^` is another spelling of `**`."""
    if len(expression) > LONGEST_EXPRESSION:
        raise FieldError(f"a field may have at most {LONGEST_EXPRESSION} characters")
    try:
        return _Parser(expression, values).whole()
    except ZeroDivisionError:
        raise FieldError("division by zero") from None
    except OverflowError:
        raise FieldError("the result is too large") from None


class _Parser:
    """Recursive descent that computes as it goes."""

    def __init__(self, expression: str, values: Mapping[str, Value]) -> None:
        matches = _TOKEN.finditer(expression.rstrip())
        self._tokens = [(str(m.lastgroup), m[0].strip()) for m in matches][::-1]
        self._values = values
        self._depth = 0

    def whole(self) -> float:
        value = self._sum()
        if self._tokens:
            raise _unexpected(self._tokens[-1][1])
        return value

    def _sum(self) -> float:
        value = self._product()
        while sign := self._take(*_SUMS):
            value = _checked(_SUMS[sign](value, self._product()))
        return value

    def _product(self) -> float:
        value = self._signed()
        while sign := self._take(*_PRODUCTS):
            value = _checked(_PRODUCTS[sign](value, self._signed()))
        return value

    def _signed(self) -> float:
        self._depth += 1
        if self._depth > DEEPEST_NESTING:
            raise FieldError(f"a field may be nested at most {DEEPEST_NESTING} deep")
        if sign := self._take(*_SUMS):
            value = self._signed() * (-1 if sign == "-" else 1)
        else:
            value = self._atom()
            if self._take("**", "^"):
                value = _power(value, self._signed())
        self._depth -= 1
        return value

    def _atom(self) -> float:
        if not self._tokens:
            raise FieldError("the field ends where a value should follow")
        kind, text = self._tokens.pop()
        if kind == "number":
            return _number(text)
        if kind == "name":
            return self._call(text) if self._take("(") else self._variable(text)
        if text != "(":
            raise _unexpected(text)
        value = self._sum()
        self._close()
        return value

    def _variable(self, name: str) -> float:
        value = self._values.get(name, CONSTANTS.get(name))
        if value is None:
            raise FieldError(f"unknown name {quoted(name)}{_suggestion(name, self._values)}")
        return _number(value, f"{name} is the text ") if isinstance(value, str) else value

    def _call(self, name: str) -> float:
        if name not in FUNCTIONS:
            raise FieldError(f"unknown function {quoted(name)}{_suggestion(name, FUNCTIONS)}")
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._close()
        try:
            return _checked(FUNCTIONS[name](*arguments))
        except (TypeError, ValueError):
            raise FieldError(f"{name}({', '.join(map(str, arguments))}) is not defined") from None

    def _close(self) -> None:
        if not self._take(")"):
            raise _unexpected(self._tokens[-1][1]) if self._tokens else FieldError("')' is missing")

    def _take(self, *signs: str) -> str | None:
        return self._tokens.pop()[1] if self._tokens and self._tokens[-1][1] in signs else None


def _number(text: str, context: str = "") -> float:
    value = read_number(text)
    if value is None:
        raise FieldError(f"{context}{quoted(text)}, which is not a number that can be used")
    return int(text) if text.isdigit() and value < _LARGEST_INTEGER and len(text) < 99 else value


def _power(base: float, exponent: float) -> float:
    """In floating point first, so that 9**9**9 overflows at once."""
    try:
        value = math.pow(base, exponent)
    except ValueError:
        raise FieldError(f"{base} to the power {exponent} is not a real number") from None
    whole = isinstance(base, int) and isinstance(exponent, int) and exponent >= 0
    return base**exponent if whole and abs(value) < _LARGEST_INTEGER else value


def _checked(value: float) -> float:
    if not math.isfinite(value):
        raise OverflowError
    return float(value) if abs(value) >= _LARGEST_INTEGER else value


def _unexpected(text: str) -> FieldError:
    return FieldError(f"unexpected {quoted(text)}: a field holds a name or arithmetic, never code")


def _suggestion(name: str, known: Mapping[str, object]) -> str:
    by_case = [other for other in known if other.lower() == name.lower()]
    close = by_case or difflib.get_close_matches(name, known, 1)
    return f"; did you mean '{close[0]}'?" if close else ""
