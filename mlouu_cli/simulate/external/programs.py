"""Why a program cannot start, in words that say what to do about it."""

from __future__ import annotations

import codecs
import os
import re
import shlex
import shutil
from collections.abc import Sequence

from mlouu_cli.simulate.external.commands import (
    OWN_SCRIPTS,
    command_words,
    find_program,
    search_places,
)

SHELLS = re.compile(r"(ba|da|k|z|a|t?c)?sh")
INTERPRETERS = re.compile(rf"{SHELLS.pattern}|(python|pypy|perl|ruby|julia|Rscript|node)[\d.]*")

_HEAD_BYTES = 4096
_PLAIN_WORD = re.compile(r"[\w./+@ -]+")
_SHELL_WORDS = re.compile(
    r"\.|case|cd|command|echo|eval|exec|exit|export|for|if|printf|read|set|source|test|time|trap"
    r"|module|ulimit|umask|unset|until|wait|while"
)


def command_fault(command: str, shell: bool, folder: str, directories: Sequence[str]) -> str | None:
    """Why a command cannot run in the first of `directories`, which holds what the others do."""
    try:
        program = command_words(command, folder)[0]
    except ValueError as error:
        return None if shell and command.strip() else f"the command cannot be read: {error}"
    if shell and (_SHELL_WORDS.fullmatch(program) or not _PLAIN_WORD.fullmatch(program)):
        return None
    places = [place for d in directories for place in search_places(program, folder, d)]
    path = find_program(program, places, directories[0])
    return program_fault(path) if path else not_found(program, places)


def not_found(program: str, places: Sequence[str]) -> str:
    """For a program that is in none of `places` as an executable file."""
    for place in places:
        path = os.path.normpath(os.path.join(place, program))
        if os.path.isfile(path):
            return f"'{program}' is not executable. Run: chmod +x {shlex.quote(path)}"
        if os.path.isdir(path):
            return f"'{program}' is a directory, not a program ({path})"
        if os.path.islink(path):
            return f"'{program}' is a link to {os.readlink(path)}, which does not exist ({path})"
    if os.path.isabs(program):
        return f"'{program}' was not found"
    searched = ", ".join(dict.fromkeys(place or "." for place in places))
    path_note = "" if "/" in program else " (the working folder, then PATH)"
    return f"'{program}' was not found. Places searched{path_note}: {searched}"


def program_fault(path: str) -> str | None:
    """What keeps an executable file from running, as far as its first line shows."""
    head = read_head(path)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return f"{path} was saved as UTF-16, which cannot be run. Save it as UTF-8"
    if b"\0" in head:
        return None
    line = head.removeprefix(codecs.BOM_UTF8).partition(b"\n")[0]
    words = os.fsdecode(line[2:]).split() if line.startswith(b"#!") else []
    if not words:
        return shell_script_fault(path)
    through_env = os.path.basename(words[0]) == "env"
    shell = SHELLS.fullmatch(os.path.basename(words[-1] if through_env else words[0]))
    # Perl and Python put up with a carriage return after an option.
    if line.endswith(b"\r") and (len(words) == 1 or through_env or shell):
        return _crlf(path)
    if head.startswith(codecs.BOM_UTF8) and not shell:
        return f"{path} has a byte-order mark (BOM) before its #! line. Save it without one"
    if os.path.isabs(words[0]) and not os.path.exists(words[0]):
        return f"the #! line of {path} names the interpreter {words[0]}, which does not exist"
    named = words[1] if through_env and len(words) == 2 else None
    if named and not (shutil.which(named) or shutil.which(named, path=OWN_SCRIPTS)):
        return f"the #! line of {path} names the interpreter {named}, which is not on PATH"
    return None


def shell_script_fault(path: str) -> str | None:
    lines = read_head(path).split(b"\n")
    code = (line for line in lines if not line.lstrip().startswith(b"#") and line)
    return _crlf(path) if next(code, b"").endswith(b"\r") else None


def read_head(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError:
        return b""


def _crlf(path: str) -> str:
    return (
        f"{path} was saved with Windows (CRLF) line endings, so it cannot run. "
        f"Convert it: sed -i 's/\\r$//' {shlex.quote(path)}"
    )
