"""Phrases that messages about a deck share."""

from __future__ import annotations

from collections.abc import Iterable

_LONGEST_QUOTE = 60
_MOST_LISTED = 12
_MOST_COMPARED = 2000


def quoted(text: object) -> str:
    """The user's text, cut to a readable length and with control characters made visible."""
    shown = str(text)
    if len(shown) > _LONGEST_QUOTE:
        shown = shown[:_LONGEST_QUOTE] + "..."
    return "'" + "".join(c if c.isprintable() else ascii(c)[1:-1] for c in shown) + "'"


def listed(words: Iterable[str], joint: str = "or") -> str:
    """For example `a, b or c`."""
    items = list(words)
    if len(items) > _MOST_LISTED:
        items[_MOST_LISTED - 1 :] = [f"{len(items) - _MOST_LISTED + 1} more"]
    return f"{', '.join(items[:-1])} {joint} {items[-1]}" if len(items) > 1 else "".join(items)


def closest(word: str, names: Iterable[str], cutoff: float = 0.72) -> str | None:
    """The name that `word` most likely misspells."""
    from difflib import get_close_matches

    by_lower_case = {name.lower(): name for name in names if len(name) <= 2 * _LONGEST_QUOTE}
    compared = list(by_lower_case)[:_MOST_COMPARED]
    matches = get_close_matches(word[: 2 * _LONGEST_QUOTE].lower(), compared, 1, cutoff)
    return by_lower_case[matches[0]] if matches else None


def choose_among(word: str, names: Iterable[str]) -> str:
    """A fix for a string that should have been one of `names`."""
    choices = list(names)
    if match := closest(word, choices, 0.6):
        return f"Did you mean {quoted(match)}?"
    return f"Choose {listed(map(quoted, choices))}." if choices else ""
