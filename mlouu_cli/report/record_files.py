"""Writing and reading an output folder's results.json and progress.json."""

from __future__ import annotations

import json
import os
from contextlib import suppress
from pathlib import Path

from mlouu_cli.errors import StoreError, UsageError
from mlouu_cli.report.record import FORMAT, Record
from mlouu_cli.simulate.storage.lock import lock_owner
from mlouu_cli.study.layout import PROGRESS, RESULTS, find_output


def write_results(folder: Path, record: Record) -> None:
    path = folder / RESULTS
    try:
        _replace(path, json.dumps(record, indent=2, allow_nan=False) + "\n", durable=True)
    except OSError as error:
        raise StoreError(
            f"cannot write {path}: {error.strerror}. The stored simulations are kept: "
            "make room and run the same command again."
        ) from None
    (folder / PROGRESS).unlink(missing_ok=True)


def write_progress(folder: Path, record: Record) -> None:
    # A snapshot is a courtesy. The store reports a full disk, with more to say.
    with suppress(OSError):
        _replace(folder / PROGRESS, json.dumps(record, allow_nan=False), durable=False)


def read_record(place: Path) -> tuple[Path, Record]:
    """The output folder at `place`, and its latest record, finished or not."""
    folder = find_output(place)
    owner = lock_owner(folder)
    for name in (PROGRESS, RESULTS):
        try:
            record = _parse(folder / name)
        except FileNotFoundError:
            continue
        if name == PROGRESS and owner is not None:
            record["message"] = f"Running as {owner}."
        elif name == PROGRESS:
            record["status"] = "interrupted"
            record["message"] = "The study was killed. Run the same command again to continue it."
        return folder, record
    raise UsageError(f"{folder} holds no results yet")


def _parse(path: Path) -> Record:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise StoreError(f"{path} is damaged: {error}") from None
    if not isinstance(record, dict) or not {"format", "status", "method"} <= record.keys():
        raise StoreError(f"{path} is not a results file of mlouu")
    if record["format"] != FORMAT:
        raise StoreError(f"{path} has format {record['format']}; this mlouu reads format {FORMAT}")
    return record


def _replace(path: Path, text: str, durable: bool) -> None:
    draft = path.with_name(f".{path.name}.new")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
