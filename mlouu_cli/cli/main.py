"""The `mlouu` command. Each subcommand imports what it needs, so that all start quickly."""

from __future__ import annotations

import atexit
import gc
import sys
from collections.abc import Sequence

import click

from mlouu_cli.cli.dakota import is_dakota_spelling, run_as_dakota
from mlouu_cli.cli.exits import exit_on_errors
from mlouu_cli.cli.fill import fill_command
from mlouu_cli.cli.init import init_command
from mlouu_cli.cli.inspect import export_command, help_command, report_command, status_command
from mlouu_cli.cli.run import check_command, run_command
from mlouu_cli.version import __version__

_EPILOG = """\b
Dakota's spelling works too, in the current folder:
  mlouu [-i] DECK [-o OUT] [-e ERR] [-check] [-no_input_echo]
        [-read_restart [FILE]] [-stop_restart N] [-write_restart [FILE]]

Exit status: 0 finished, 2 deck or usage error, 3 simulation failure, 128 + signal when
interrupted."""


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        # Inside click's own handling, which would turn an interruption into exit status 1.
        with exit_on_errors():
            return super().invoke(ctx)


@click.group(
    "mlouu",
    cls=_Commands,
    commands=[
        init_command,
        check_command,
        run_command,
        status_command,
        report_command,
        export_command,
        fill_command,
        help_command,
    ],
    epilog=_EPILOG,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 80},
)
@click.version_option(__version__, message="mlouu %(version)s")
def commands() -> None:
    """Optimization under uncertainty by multilevel Monte Carlo, from Dakota-style decks."""


def main(arguments: Sequence[str] | None = None) -> None:
    # Imports make only long-lived objects; searching them for garbage is a fifth of `check`'s time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    with exit_on_errors():
        if is_dakota_spelling(arguments, list(commands.commands)):
            run_as_dakota(arguments, usage=lambda: commands(["--help"], "mlouu"))
        else:
            commands(arguments, "mlouu")
