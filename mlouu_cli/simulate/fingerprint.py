"""A digest of everything but the inputs that decides a simulation's results.

Stored results are served only under the fingerprint they were made with. It therefore covers the
drivers and the files they read, and leaves out where, how fast and how patiently they are run.
"""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path

from mlouu_cli.simulate.sources.digests import file_digest, portable_name
from mlouu_cli.simulate.sources.search import find_sources
from mlouu_cli.simulate.sources.written import Watch
from mlouu_cli.simulate.spec import InterfaceSpec, Signature


class Coupling:
    """An interface and its files, as they are when a study starts."""

    def __init__(self, spec: InterfaceSpec, folder: Path) -> None:
        place = os.path.abspath(folder)
        sources = find_sources(spec, place)
        self._watch = Watch(sources.likely, place)
        digests = self._watch.digests | {path: file_digest(path) for path in sources.certain}
        files = sorted((portable_name(p, place), digest) for p, digest in digests.items() if digest)
        self._content = [_settings(spec), files]

    def fingerprint(self, signature: Signature) -> str:
        names = (signature.variables, signature.domains, signature.responses, signature.metadata)
        return hashlib.sha256(json.dumps([self._content, names]).encode()).hexdigest()

    def job_finished(self) -> None:
        """Learns which files the simulations write, to keep them out of later fingerprints."""
        self._watch.look()


def fingerprint(spec: InterfaceSpec, signature: Signature, folder: Path) -> str:
    return Coupling(spec, folder).fingerprint(signature)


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
