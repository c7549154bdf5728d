"""`run_deck` behind its lazy import."""

from __future__ import annotations

import operator
import os
from pathlib import Path

from mlouu_cli.api.single import Request, run_plan
from mlouu_cli.errors import UsageError
from mlouu_cli.plan.build import load_plan
from mlouu_cli.report.progress import NoDisplay
from mlouu_cli.report.record import Record
from mlouu_cli.study.layout import output_folder


def run_deck_file(
    path: str | os.PathLike[str], seed: int | None, output_dir: str | os.PathLike[str] | None
) -> Record:
    if seed is not None:
        if not hasattr(seed, "__index__") or seed < 0:
            raise UsageError(f"the seed must be a whole number from 0 up, not {seed!r}")
        seed = operator.index(seed)
    deck = Path(path)
    plan = load_plan(deck, deck.absolute().parent)
    if plan.check_only:
        raise UsageError(f"{deck} has `check` in its environment block, so there is nothing to run")
    output = output_folder(deck, plan.folder, None if output_dir is None else Path(output_dir))
    return run_plan(plan, Request(output, seed), NoDisplay())
