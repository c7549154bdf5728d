"""From an interface block to the files that its simulations read."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from mlouu_cli.simulate.external import commands, staging
from mlouu_cli.simulate.external.programs import INTERPRETERS, SHELLS
from mlouu_cli.simulate.python import names
from mlouu_cli.simulate.sources import kinds
from mlouu_cli.simulate.sources.imports import local_imports
from mlouu_cli.simulate.sources.mentions import UNKNOWN_PLACE, mentions
from mlouu_cli.simulate.spec import InterfaceSpec
from mlouu_cli.text import decode

LARGEST_SCRIPT_BYTES = 500_000
LONGEST_PATH = 250


@dataclass
class Sources:
    """Absolute paths."""

    certain: set[str] = field(default_factory=set)
    """Programs, scripts, modules and templates."""
    likely: set[str] = field(default_factory=set)
    """Other files that seem to be read. Some may turn out to be written, or do not exist yet."""


def find_sources(spec: InterfaceSpec, folder: str) -> Sources:
    search = _Search(spec, folder)
    search.stage()
    if spec.kind in ("python", "vectorized"):
        search.add_module(spec.drivers[0])
    else:
        for _, command in commands.commands_of(spec):
            search.add_command(command)
    for component in spec.components:
        search.add_component(component)
    return search.sources()


class _Search:
    def __init__(self, spec: InterfaceSpec, folder: str) -> None:
        self._spec, self._folder, self._work = spec, folder, spec.work_directory
        self._found = Sources()
        self._read: set[str] = set()
        self._named: dict[str, set[str]] = {}
        """By file, the words that name it."""
        self._written: set[str] = set()
        self._linked: dict[str, str] = {}
        """By file that a simulation could write to, the name of its link in the work directory."""
        self._staged: dict[str, str] = {}
        """By name in the work directory, the original."""
        self._import_places = names.search_path(folder)
        self._cwd = folder
        if self._work is not None:
            self._cwd = os.path.normpath(os.path.join(folder, self._work.name or "/"))

    def stage(self) -> None:
        work = self._work
        if work is None:
            return
        for entry in work.link_files + work.copy_files:
            named = os.path.exists(os.path.join(self._folder, entry))
            for source in staging.matches(entry, self._folder, work):
                self._staged[os.path.basename(source)] = source
                # No simulation can write to the original of a copy, unless it lies among outputs.
                safe = entry in work.copy_files and (named or os.sep in entry.removeprefix("./"))
                alone = named and os.path.isfile(source)
                for path in [source] if alone else self._tree(source, outputs=safe):
                    if safe or kinds.is_template(path) or kinds.is_program(path):
                        self._found.certain.add(path)
                    else:
                        self._linked[path] = os.path.basename(source)

    def add_component(self, component: str) -> None:
        for path in self.resolve(component, self._folder):
            self._found.likely.update([path] if os.path.isfile(path) else [])
            self.add_data(path, whole_tree=True)

    def add_module(self, driver: str) -> None:
        with suppress(ValueError):
            module = names.split_name(driver)[0]
            files = names.module_files(module, self._import_places)
            for path in files or filter(None, [names.installed_file(module)]):
                self._add_code(path)

    def add_command(self, command: str) -> None:
        with suppress(ValueError):
            program, *arguments = commands.command_words(command, self._folder)
            places = commands.search_places(program, self._folder, self._cwd)
            found = commands.find_program(program, places, self._cwd)
            interpreter = INTERPRETERS.fullmatch(os.path.basename(program))
            for path in filter(os.path.isfile, [*self.resolve(program, self._folder), found or ""]):
                if not (interpreter or kinds.is_system(path, self._folder)):
                    self._add_code(os.path.normpath(path))
            if interpreter and "-m" in arguments[:-1]:
                self.add_module(arguments[arguments.index("-m") + 1] + ":main")
            elif interpreter and arguments:
                for path in filter(os.path.isfile, self.resolve(arguments[0], self._folder)):
                    self._add_code(path)
        self._scan(command, self._folder, shell=True)

    def add_data(self, path: str, *, whole_tree: bool, word: str = "") -> None:
        if os.path.isdir(path) and not whole_tree:
            return
        for file in self._tree(path):
            self._named.setdefault(file, set()).add(word)
            if kinds.is_program(file) and word not in self._written:
                self._add_code(file, certain=False)

    def resolve(self, word: str, home: str) -> list[str]:
        """Where a path named by a script in the directory `home` may lead."""
        if not word or len(word) > LONGEST_PATH:
            return []
        word = os.path.expanduser(word.removeprefix(UNKNOWN_PLACE))
        first, _, rest = os.path.normpath(word).partition(os.sep)
        paths = [os.path.join(place, word) for place in (self._folder, home)]
        if first in self._staged:
            paths.append(os.path.join(self._staged[first], rest))
        elif first == os.pardir:
            paths.append(os.path.join(self._cwd, word))
        paths = [
            p
            for p in dict.fromkeys(map(os.path.normpath, paths))
            if not kinds.is_system(p, self._folder)
        ]
        if "*" in word and os.sep in word and "*" not in os.path.dirname(word):
            stems = [(os.path.dirname(path), os.path.basename(path)) for path in paths]
            return [os.path.join(d, name) for d, p in stems for name in glob.glob(p, root_dir=d)]
        return paths

    def sources(self) -> Sources:
        found = self._found
        written = set(map(os.path.basename, self._written))
        # `> runs/$id.dat` fills a linked directory with files whose names are not known.
        written |= {os.path.dirname(w) for w in self._written if re.search(r"[$*{]", w)}
        found.likely |= {path for path, words in self._named.items() if words - self._written}
        for path, link in self._linked.items():
            if written.isdisjoint((link, os.path.basename(path))):
                found.likely.add(path)
        found.certain |= {p for p in found.likely if kinds.is_template(p) and os.path.isfile(p)}
        found.likely -= found.certain
        return found

    def _add_code(self, path: str, *, certain: bool = True) -> None:
        if certain:
            self._found.certain.add(path)
        if path in self._read or names.is_installed(path):
            return
        self._read.add(path)
        source = b""
        with suppress(OSError), open(path, "rb") as file:
            source = file.read(LARGEST_SCRIPT_BYTES + 1)
        if len(source) > LARGEST_SCRIPT_BYTES or b"\0" in source:
            return
        home, first_line = (
            os.path.dirname(os.path.realpath(path)),
            decode(source[:200]).split("\n")[0],
        )
        shebang = re.split(r"[\s/]", first_line) if first_line.startswith("#!") else []
        python = path.endswith(".py") or any(word.startswith("python") for word in shebang)
        shell = not python and (not shebang or any(map(SHELLS.fullmatch, shebang)))
        directories = self._scan(decode(source), os.path.dirname(path), shell=shell)
        if python:
            places = [os.path.dirname(path), home, *directories, *self._import_places]
            for module in local_imports(source, path, places):
                self._add_code(module)

    def _scan(self, text: str, home: str, *, shell: bool) -> list[str]:
        """Adds the files that a script names, and returns the directories that it names."""
        words, written, copied = mentions(text, shell=shell)
        self._written |= written
        places = {word: self.resolve(word, home) for word in sorted(words)}
        directories = [p for paths in places.values() for p in paths if os.path.isdir(p)]
        directories = [path for path in directories if not self._is_made(path)]
        for word, paths in places.items():
            # The script may join a directory and a name that it gives apart.
            joined = [os.path.join(directory, word) for directory in directories[:10]]
            for path in [*paths, *filter(os.path.isfile, joined)]:
                tree = (word in copied or kinds.TEMPLATE.search(word)) and word not in written
                inside = path.startswith(self._folder + os.sep)
                if not kinds.is_system(path, self._folder) and (
                    inside or "." in word or kinds.is_program(path)
                ):
                    self.add_data(path, whole_tree=bool(tree and inside), word=word)
        return directories

    def _tree(self, path: str, outputs: bool = False, above: tuple[str, ...] = ()) -> Iterator[str]:
        """The files at or under `path`. Those that look like outputs are left out, by default."""
        name = os.path.basename(path)
        if self._is_made(path) or kinds.LITTER.fullmatch(name):
            return
        if not os.path.isdir(path):
            unwanted = (not outputs and kinds.OUTPUT.fullmatch(name)) or kinds.is_deck_or_table(
                path
            )
            if not unwanted or kinds.is_template(path):
                yield path
        elif (real := os.path.realpath(path)) not in above:
            with suppress(OSError):
                for inner in os.listdir(path):
                    yield from self._tree(os.path.join(path, inner), outputs, (*above, real))

    def _is_made(self, path: str) -> bool:
        files = filter(None, (self._spec.parameters_file, self._spec.results_file))
        if any(staging.is_tagged(path, os.path.join(self._folder, name)) for name in files):
            return True
        return staging.is_made_by_runs(path, self._folder, self._work)
