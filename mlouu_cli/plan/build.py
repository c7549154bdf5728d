"""From a deck's file to its Plan."""

from __future__ import annotations

import os
from pathlib import Path

from mlouu_cli.deck.faults import attempt, need
from mlouu_cli.deck.reader import Deck, read_deck
from mlouu_cli.deck.tree import Node
from mlouu_cli.plan.blocks import Blocks
from mlouu_cli.plan.methods import top_method
from mlouu_cli.plan.parts import Parts
from mlouu_cli.plan.records import Method, Plan, Table
from mlouu_cli.plan.sampling import table_format

MAX_PRECISION = 16


def load_plan(deck: Path, folder: Path, *, check_drivers: bool = True) -> Plan:
    """The study in `deck`, whose paths are relative to `folder`.

    Raises `DeckError` with every fault found. With `check_drivers`, a driver or a linked file
    that is not there is one.
    """
    folder = folder.absolute()
    source = read_deck(deck)
    blocks = Blocks(source.blocks, source.faults)
    parts = Parts(blocks, folder)
    block = attempt(blocks.top_method)
    method = None if block is None else attempt(top_method, parts, block)
    if check_drivers:
        parts.check_simulators()
    _check_environment(blocks, deck, folder)
    if source.faults:
        raise source.faults.error()
    return _plan(source, deck, folder, blocks.environment, need(block), need(method))


def _check_environment(blocks: Blocks, deck: Path, folder: Path) -> None:
    environment = blocks.environment
    written = [environment[name] for name in ("output_file", "error_file", "write_restart")]
    written.append(environment["tabular_data"]["tabular_data_file"])
    for node in filter(None, [*written, environment["read_restart"]]):
        if node.setting == "":
            node.fault(f"{node.name} must not be empty", index=0)
    for node in filter(None, written):
        if node.setting and os.path.realpath(folder / node.setting) == os.path.realpath(deck):
            node.fault(f"{node.name} would overwrite the deck", index=0)
    if (precision := environment["output_precision"]).setting > MAX_PRECISION:
        precision.warn(f"output_precision is at most {MAX_PRECISION}, which is used")


def _plan(
    source: Deck, deck: Path, folder: Path, environment: Node, block: Node, method: Method
) -> Plan:
    table, restart, precision = (
        environment[name] for name in ("tabular_data", "read_restart", "output_precision")
    )
    return Plan(
        method,
        deck,
        source.text,
        folder,
        table=Table(table["tabular_data_file"].value, table_format(table)) if table else None,
        precision=min(precision.value or precision.keyword.default, MAX_PRECISION),
        verbosity=block["output"].choice,
        check_only=bool(environment["check"]),
        output_file=environment["output_file"].value,
        error_file=environment["error_file"].value,
        read_restart=restart.value,
        stop_restart=restart["stop_restart"].value or None,
        write_restart=environment["write_restart"].value,
        warnings=source.faults.warnings,
    )
