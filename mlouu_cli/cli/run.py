"""`mlouu run` and `mlouu check`."""

from __future__ import annotations

from pathlib import Path

import click

MOST_REPLICATES = 10_000

_deck = click.argument("deck", type=click.Path(path_type=Path))


@click.command("run")
@_deck
@click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="Set every seed of the study."
)
@click.option(
    "--output-dir",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Folder for the results and the store. Default: <deck stem>.mlouu beside the deck.",
)
@click.option(
    "--jobs",
    type=click.IntRange(min=1),
    metavar="N",
    help="Simulations to run at once, in place of the deck's concurrency.",
)
@click.option(
    "--repeat",
    type=click.IntRange(1, MOST_REPLICATES),
    metavar="R",
    help="Run R independent replicates in parallel, and compare their spread with their errors.",
)
@click.option("--fresh", is_flag=True, help="Start anew, setting earlier results aside.")
@click.option("--quiet", is_flag=True, help="Print nothing but errors.")
def run_command(
    deck: Path,
    seed: int | None,
    output_dir: Path | None,
    jobs: int | None,
    repeat: int | None,
    fresh: bool,
    quiet: bool,
) -> None:
    """Run the study in DECK, or continue it.

    The study works in the deck's folder. If it was stopped, the same command continues it, and no
    finished simulation is run again.
    """
    from mlouu_cli.cli.session import Flags, load, start

    start(load(deck), Flags(seed, output_dir, jobs, repeat, fresh, quiet))


@click.command("check")
@_deck
@click.option(
    "--probe",
    is_flag=True,
    help="Also run one simulation per level, and show its parameters, results and time.",
)
def check_command(deck: Path, probe: bool) -> None:
    """Validate DECK and print the study it describes.

    No simulation is run, unless --probe is given.
    """
    from mlouu_cli.cli.session import check, load

    check(load(deck), probe)
