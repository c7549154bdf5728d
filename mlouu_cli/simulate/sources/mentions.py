"""The paths that a script plainly names, apart from those it writes or only tests for.

This reads text and runs nothing, so it is a guess; `written.py` corrects it by observation.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

_QUOTED = r""""[^"\n]*+"|'[^'\n]*+'"""
_SHELL_WORD = rf"""(?:{_QUOTED}|\$\([^()\n]*+\)|[^\s;&|<>()'"`])++"""
_EXPRESSION = r"(?:[^(),\n]|\((?:[^()\n]|\([^()\n]*+\))*+\))++"
_WRITING_MODE = r"""(?:mode\s*=\s*)?["'](?:[wax]|r\w?\+)"""

_COMMENT = re.compile(r"(?m)^[ \t]*+#.*|[ \t]#[ \t][^'\"\n]*+$")
_EXISTENCE_TEST = re.compile(rf"(?:\[|\btest)\s++(?:!\s++)?-[defrsx]\s++{_SHELL_WORD}")
_ASSIGNMENT = re.compile(r"(?m)(?:^|[;(]|\b(?:export|local|readonly) )[ \t]*+(\w++) ?= ?([^;\n]++)")
_WRITES = [
    re.compile(rf">[>|]?[ \t]*+({_SHELL_WORD})"),
    re.compile(r"\b(?:tee|touch|mkdir|rm|flock)[ \t]((?:\$\([^()\n]*+\)|[^\n;&|<>)])++)"),
    re.compile(rf"\s(?:-o|--out(?:put)?|--log)[ =]({_SHELL_WORD})"),
    re.compile(
        rf"(?m)\b(?:cp|mv|ln)(?:[ \t]++{_SHELL_WORD}(?=[ \t]++[^\s;&|<>]))++[ \t]++({_SHELL_WORD})"
    ),
    re.compile(rf"open\(({_EXPRESSION}),\s*+(?:{_WRITING_MODE}|os\.O_[WRCA](?!DONLY))"),
    re.compile(
        rf"\b(?:save\w*+|to_csv|tofile|remove|unlink|mkdir|makedirs|connect)\(({_EXPRESSION})"
    ),
    re.compile(
        r"(?<![\w.])([\w.]*+\([^\n]{0,200}?\)|[\w.]+?)"
        rf"\.(?:write_text|write_bytes|touch|unlink|mkdir|open\({_WRITING_MODE})"
    ),
]
_COPIES = re.compile(r"\b(?:cp|ln|rsync|copytree)\b[^\n]*+")
_LEADING_VARIABLE = re.compile(r"^.*(?:\$\w+|[})`])(?=/)")
_PATH = re.compile(r"[\w.+@~*/${}-]++")
_STRING = re.compile(_QUOTED)
_LONGEST_LINE = 2000

UNKNOWN_PLACE = "$/"
"""Begins a path that hangs on a variable, such as the script's own directory."""


def mentions(text: str, *, shell: bool) -> tuple[set[str], set[str], set[str]]:
    """The paths that are named, those of them that are written, and those that are copied.

    Outside the shell, only quoted text is a path.
    """
    text = "\n".join(line for line in text.split("\n") if len(line) <= _LONGEST_LINE)
    text = _EXISTENCE_TEST.sub("", _COMMENT.sub("", text))
    values: dict[str, list[str]] = {}
    for name, value in _ASSIGNMENT.findall(text):
        values.setdefault(name, []).append(value)

    def paths_behind(code: str) -> set[str]:
        """Those in `code`, and in what was assigned to a variable that it names."""
        # A variable before a slash is a directory, and the path is what follows.
        names = re.findall(r"""(?<![\w./'"-])\w++(?![}"]*+ ?/)""", code)
        codes = [code, *(value for name in names for value in values.get(name, ()))]
        return {path for piece in codes for path in _paths(piece, shell)}

    targets = (target for pattern in _WRITES for target in pattern.findall(text))
    written = {path for target in targets for path in paths_behind(target)}
    copied = {path for line in _COPIES.findall(text) for path in paths_behind(line)}
    return set(_paths(text, shell)), written, copied


def _paths(code: str, shell: bool) -> Iterator[str]:
    strings = [string[1:-1] for string in _STRING.findall(code)]
    loose = code.replace('"/', "/").replace(")/", "}/") if shell else " ".join(strings)
    for word in (*strings, *_PATH.findall(loose)):
        path = _LEADING_VARIABLE.sub("$", word).removeprefix("./").rstrip("/")
        if path.strip("./*$") and "\0" not in path:
            yield path
