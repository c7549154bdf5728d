"""The standard results format: numbers between blanks, each with an optional label after it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from mlouu_cli.simulate.formats.misfits import Misfit, listed
from mlouu_cli.simulate.formats.numbers import quoted, read_number, why_not_a_number
from mlouu_cli.simulate.spec import Signature
from mlouu_cli.text import counted

_SEPARATOR = re.compile(r"^[ \t]*+#.*\n?", re.MULTILINE)
_FAIL = re.compile(r"\s*+(fail.*)", re.IGNORECASE)
# A label has a letter, and is neither a damaged number, a stray exponent nor a gradient.
_LABEL = re.compile(r"(?![-+.]*+\d[-+.,\deEdD]*+$|[eEdD][-+]\d++$|\[[-+.\d]).*?[^\W\d_]")
_GROUPED_DIGITS = re.compile(r"(?<!\S)[-+]?\d{1,3}[\xa0\u2009\u202f]\d{3}(?!\d)\S*")


@dataclass(slots=True)
class _Entry:
    value: float
    line: int
    label: str | None = None


def parse_standard(
    text: str, signature: Signature, batch_size: int | None, labeled: bool
) -> list[list[float] | Misfit]:
    names = signature.responses + signature.metadata
    readings: list[list[float] | Misfit] = []
    for first_line, section in [(1, text)] if batch_size is None else _sections(text, batch_size):
        try:
            readings.append(_match(_entries(section, first_line, names), names, labeled))
        except Misfit as misfit:
            readings.append(misfit)
    return readings


def _sections(text: str, count: int) -> list[tuple[int, str]]:
    """Each simulation's first line and text. With any other count, none can be told apart."""
    line, sections = 1, []
    for section in _SEPARATOR.split(text, count + 2):
        sections.append((line, section))
        line += section.count("\n") + 1
    for end in (0, -1):
        if sections and not sections[end][1].strip():
            del sections[end]
    if len(sections) == count:
        return sections
    if len(sections) == 1:
        _check_fail_marker(sections[0][1], sections[0][0])
    found = str(len(sections)) if len(sections) < count else "more"
    raise Misfit(
        f"the batch has {counted(count, 'simulation')}, but the file has results for {found}. "
        "A line that starts with # separates one simulation's results from the next",
        sections[count][0] if sections[count:] else text.rstrip().count("\n") + 1,
    )


def _check_fail_marker(text: str, first_line: int) -> None:
    if match := _FAIL.match(text):
        line = first_line + text.count("\n", 0, match.start(1))
        raise Misfit(f"the driver reported a failure: {quoted(match[1].rstrip())}", line)


def _entries(text: str, first_line: int, names: Sequence[str]) -> list[_Entry]:
    """Exactly one per name."""
    _check_fail_marker(text, first_line)
    entries: list[_Entry] = []
    declared = set(names)
    line = first_line
    for line, content in enumerate(text.rstrip().split("\n"), first_line):
        if not content.isascii() and (match := _GROUPED_DIGITS.search(content)):
            raise Misfit(f"{quoted(match[0])} seems to have a thousands separator", line)
        for word in content.split():
            value = None if word in declared else read_number(word)
            if value is not None:
                entries.append(_Entry(value, line))
                if len(entries) > len(names):
                    raise Misfit(f"{quoted(word)} is one value too many: {_expected(names)}", line)
            elif entries and entries[-1].label is None and (word in declared or _LABEL.match(word)):
                entries[-1].label = word
            else:
                raise Misfit(_why_misplaced(word, declared, not entries), line)
    if len(entries) < len(names):
        labels = [entry.label for entry in entries if entry.label]
        found = counted(len(entries), "value") + (f" ({listed(labels)})" if labels else "")
        raise Misfit(f"too few values: the results end after {found}, but {_expected(names)}", line)
    return entries


def _expected(names: Sequence[str]) -> str:
    return f"the deck expects {len(names)} ({listed(names)})"


def _why_misplaced(word: str, declared: set[str], first: bool) -> str:
    if word.rstrip(":=") in declared:
        return f"the label {quoted(word)} has no value before it; write the value, then the label"
    if first and word.startswith(('{"', "[{")) or word == "{":
        return f"{quoted(word)} is not a number; JSON needs `results_format json` in the deck"
    return why_not_a_number(word)


def _match(entries: list[_Entry], names: Sequence[str], labeled: bool) -> list[float]:
    """The values in the order of `names`: by label if the labels are those names, else by place."""
    labels = [entry.label or "" for entry in entries]
    if tuple(labels) == names or not (labeled or any(labels)):
        return [entry.value for entry in entries]
    for spelled in (str,) if labeled else (str, str.casefold):
        by_name = {spelled(entry.label or ""): entry.value for entry in entries}
        if len(by_name) == len(names) and by_name.keys() == set(map(spelled, names)):
            return [by_name[spelled(name)] for name in names]
    declared = set(names)
    pairs = [(e, name) for e, name in zip(entries, names, strict=True) if e.label != name]
    if labeled:
        wrong = [pair for pair in pairs if pair[0].label not in declared] or pairs
    else:
        # Other labels mean nothing, as in Dakota, but a declared name in another's place does.
        displaced = {name for _, name in pairs}
        wrong = [pair for pair in pairs if pair[0].label in displaced]
        if not wrong or labels == list(map(_counted_from_zero, names)):
            return [entry.value for entry in entries]
    entry, name = wrong[0]
    has = f"is labelled {quoted(entry.label)}" if entry.label else "has no label"
    raise Misfit(
        f"the value in the place of {quoted(name)} {has}: the deck declares {listed(names)}, "
        f"and the driver's labels are {listed(filter(None, labels))}",
        entry.line,
    )


def _counted_from_zero(name: str) -> str:
    return re.sub(r"[0-9]{1,9}$", lambda match: str(int(match[0]) - 1), name)
