"""Numbers as simulators print them. What could mean two things is not a number."""

from __future__ import annotations

import math
import re

_DECIMAL = re.compile(r"([-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++))(?:[eEdDqQ]([-+]?[0-9]++))?")
# Fortran's E format drops the letter to make room for a third digit of the exponent.
_BARE_EXPONENT = re.compile(r"([-+]?(?:[0-9]++\.[0-9]*+|\.[0-9]++))([-+][0-9]{3})")
_INFINITY = re.compile(r"([-+]?)(?:inf|infinity|1\.#inf0*(?:e\+0+)?)", re.IGNORECASE | re.ASCII)
_NAN = re.compile(
    r"[-+]?(?:nan[qs]?(?:\(\w*\))?|1\.#(?:ind|[qs]nan)0*(?:e\+0+)?)", re.IGNORECASE | re.ASCII
)
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9.]*+,[0-9]++(?:[eEdD][-+]?[0-9]+)?")
_SHOWN_CHARACTERS = 40


def read_number(word: str) -> float | None:
    """None if `word` is not a number, or is one too large for a double."""
    word = word.replace("\N{MINUS SIGN}", "-")
    if match := _DECIMAL.fullmatch(word) or _BARE_EXPONENT.fullmatch(word):
        value = float(f"{match[1]}e{match[2] or 0}")
        return value if math.isfinite(value) else None
    if match := _INFINITY.fullmatch(word):
        return float(match[1] + "inf")
    return math.nan if _NAN.fullmatch(word) else None


def why_not_a_number(word: str) -> str:
    """A sentence on a word that `read_number` refused, with the likely cause."""
    shown = quoted(word)
    if "**" in word or word == "*":
        return f"{shown} is a row of asterisks, which Fortran prints for a number too wide to fit"
    if _DECIMAL_COMMA.fullmatch(word):
        return (
            f"{shown} has a decimal comma, or a comma between values. Write a decimal point "
            "(LC_ALL=C makes most programs do so), and blanks between values"
        )
    if _DECIMAL.fullmatch(word) or _BARE_EXPONENT.fullmatch(word):
        return f"{shown} is too large for a double-precision number"
    if word.startswith("["):
        return f"{shown} starts a gradient or a list, but only plain values were asked for"
    if word.startswith(("{", "$", "<", "@", "%")):
        return f"{shown} is not a number; it looks like a template field that was not filled"
    if word.startswith("#"):
        return f"{shown} starts a comment, which a results file cannot have"
    if "," in word or ";" in word:
        return f"{shown} is not a number; separate values by blanks or line breaks only"
    return f"{shown} is not a number"


def quoted(word: str) -> str:
    """For a message: cut short, and with control characters spelled out."""
    return repr(word if len(word) <= _SHOWN_CHARACTERS else word[:_SHOWN_CHARACTERS] + "...")
