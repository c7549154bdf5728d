"""A digest of everything but the inputs that decides a simulation's results.

Stored results are served only under the fingerprint they were made with. It therefore covers the
drivers and the files they read, and leaves out where, how fast and how patiently they are run.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path

from mlouu_cli.simulate.sources.digests import file_digest, file_stamp, portable_name
from mlouu_cli.simulate.sources.search import find_sources
from mlouu_cli.simulate.sources.written import Watch
from mlouu_cli.simulate.spec import InterfaceSpec, Signature


class Coupling:
    """An interface and its files, as they are when a study starts."""

    def __init__(self, spec: InterfaceSpec, folder: Path) -> None:
        place = os.path.abspath(folder)
        sources = find_sources(spec, place)
        self._spec, self._folder = spec, folder
        self._stamps = {path: file_stamp(path) for path in sources.certain | sources.likely}
        certain = _digest([_settings(spec), _listing(sources.certain, file_digest, place)])
        self._watch = Watch(sources.likely, place, certain)
        self._content = [certain, _listing(sources.likely, self._watch.digests.get, place)]

    def fingerprint(self, signature: Signature) -> str:
        names = (signature.variables, signature.domains, signature.responses, signature.metadata)
        return _digest([self._content, names])

    def was_edited(self) -> bool:
        """Whether a study that started now would have other fingerprints."""
        if all(file_stamp(path) == stamp for path, stamp in self._stamps.items()):
            return False
        return Coupling(self._spec, self._folder)._content != self._content

    def job_finished(self) -> None:
        """Learns which files the simulations write, to keep them out of later fingerprints."""
        self._watch.look()


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _listing(paths: set[str], digest_of: Callable[[str], str | None], folder: str) -> object:
    return sorted((portable_name(p, folder), digest) for p in paths if (digest := digest_of(p)))


def _settings(spec: InterfaceSpec) -> list[object]:
    work = spec.work_directory
    return [
        spec.kind,
        spec.drivers,
        spec.input_filter,
        spec.output_filter,
        spec.components,
        spec.parameters_file,
        spec.results_file,
        spec.parameters_format,
        spec.results_format,
        spec.labeled,
        spec.verbatim,
        spec.allow_existing_results,
        spec.numpy,
        spec.batch and spec.kind != "vectorized",
        sorted(work.link_files) if work else [],
        sorted(work.copy_files) if work else [],
    ]
