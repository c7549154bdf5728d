"""The commands that only read: `status`, `report`, `export` and `help`."""

from __future__ import annotations

import sys
from pathlib import Path

import click

_folder = click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))


@click.command("status")
@_folder
def status_command(folder: Path) -> None:
    """Show the running or stopped study in DIR."""
    from mlouu_cli.report.live import open_console
    from mlouu_cli.report.record_files import read_record
    from mlouu_cli.report.summary import print_summary

    print_summary(open_console(), read_record(folder)[1])


@click.command("report")
@_folder
def report_command(folder: Path) -> None:
    """Write DIR/report.html, one offline page."""
    from mlouu_cli.report.html.page import write_report
    from mlouu_cli.report.record_files import read_record
    from mlouu_cli.study.layout import REPORT

    folder, record = read_record(folder)
    write_report(record, folder / REPORT)
    click.echo(folder / REPORT)


@click.command("export")
@_folder
@click.option("--history", is_flag=True, help="Write the designs evaluated, not the simulations.")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Write to FILE instead of standard output.",
)
def export_command(folder: Path, history: bool, output: Path | None) -> None:
    """Write the simulations stored in DIR as CSV."""
    from mlouu_cli.report.export import history_rows, simulation_rows, write_csv

    rows = history_rows(folder) if history else simulation_rows(folder)
    if output is None:
        write_csv(rows, sys.stdout)
    else:
        with output.open("w", newline="", encoding="utf-8") as file:
            write_csv(rows, file)


def _complete_keyword(context: click.Context, parameter: click.Parameter, start: str) -> list[str]:
    from mlouu_cli.deck.help import keyword_names

    return [name for name in keyword_names() if name.startswith(start)]


@click.command("help")
@click.argument("keyword", nargs=-1, shell_complete=_complete_keyword)
@click.pass_context
def help_command(context: click.Context, keyword: tuple[str, ...]) -> None:
    """Explain a deck KEYWORD or a command, or list the blocks."""
    from mlouu_cli.deck.help import keyword_help, keyword_names

    word, root = " ".join(keyword), context.find_root()
    assert isinstance(root.command, click.Group)
    if command := root.command.commands.get(word):
        click.echo(command.get_help(click.Context(command, root, word)))
    if command is None or word in keyword_names():
        click.echo(keyword_help(word))
