"""From a driver's text in the deck to the arguments of a process."""

from __future__ import annotations

import os
import re
import shlex
import sysconfig
from collections.abc import Sequence
from functools import lru_cache

from mlouu_cli.simulate.spec import InterfaceSpec

SHELL = "/bin/sh"
OWN_SCRIPTS = sysconfig.get_path("scripts")
"""Last on a driver's PATH, so that it finds `mlouu fill` in an environment that is not active."""

_TOKEN = re.compile(r"\{(PARAMETERS|RESULTS)\}")
_TOKEN_OR_QUOTING = re.compile(r"""\{(PARAMETERS|RESULTS)\}|\\.|['"]""")


def commands_of(interface: InterfaceSpec) -> list[tuple[str, str]]:
    """Each command's keyword and text, in the order in which they run."""
    commands = [
        ("input_filter", interface.input_filter),
        *(("analysis_drivers", driver) for driver in interface.drivers),
        ("output_filter", interface.output_filter),
    ]
    return [(keyword, text) for keyword, text in commands if text is not None]


def command_words(command: str, folder: str) -> tuple[str, ...]:
    """Raises `ValueError` for an open quote. A file's whole name is one word, blanks and all."""
    words = _split(command)
    if len(words) != 1 and os.path.isfile(os.path.join(folder, command)):
        return (command,)
    if not words:
        raise ValueError("it has an open quote" if command.strip() else "it is empty")
    return words


def fork_arguments(
    command: str, folder: str, parameters: str, results: str, verbatim: bool
) -> list[str]:
    """No shell is involved, so nothing but the two path tokens is expanded."""
    words = list(command_words(command, folder))
    if "{" in command:
        paths = {"PARAMETERS": parameters, "RESULTS": results}
        words = [_TOKEN.sub(lambda match: paths[match[1]], word) for word in words]
    return words if verbatim else [*words, parameters, results]


def shell_line(command: str, folder: str, parameters: str, results: str, verbatim: bool) -> str:
    """The command is the user's shell code. The paths are put into it as text, never as code."""
    paths = {"PARAMETERS": parameters, "RESULTS": results}
    quote = ""

    def replace(match: re.Match[str]) -> str:
        nonlocal quote
        if match[1]:
            return quote + shlex.quote(paths[match[1]]) + quote
        if match[0][-1] == "'" and quote == "'":  # A backslash does not escape it.
            quote = ""
        elif match[0] in "'\"" and quote in ("", match[0]):
            quote = "" if quote else match[0]
        return match[0]

    if os.path.isfile(os.path.join(folder, command)):
        line = shlex.quote(command)
    else:
        line = _TOKEN_OR_QUOTING.sub(replace, command).strip()
    return line if verbatim else f"{line} {shlex.quote(parameters)} {shlex.quote(results)}"


def anchored(line: str, folder: str, directory: str) -> str:
    """Makes a shell line's leading `./` or `../` the working folder, if the program is there."""
    words = _split(line)
    relative = directory != folder and words and words[0].startswith(("./", "../"))
    if relative and os.path.isfile(os.path.join(folder, words[0])):
        return f"{shlex.quote(folder)}/{line}"
    return line


def search_places(program: str, folder: str, directory: str) -> list[str]:
    """The directories in which `program` is looked for, in order."""
    if os.path.isabs(program):
        return ["/"]
    if program.startswith(("./", "../")):
        return [folder, directory]
    if "/" in program:
        return [directory, folder]
    return [directory, folder, *os.environ.get("PATH", os.defpath).split(os.pathsep), OWN_SCRIPTS]


def find_program(program: str, places: Sequence[str], directory: str) -> str | None:
    for place in places:
        path = os.path.join(directory, place, program)
        if program.startswith("../"):  # The work directory may not exist yet.
            path = path if os.path.isdir(place) else os.path.normpath(path)
        if os.access(path, os.X_OK) and os.path.isfile(path):
            return path
    return None


@lru_cache(maxsize=256)
def _split(command: str) -> tuple[str, ...]:
    try:
        return tuple(shlex.split(command))
    except ValueError:
        return ()
