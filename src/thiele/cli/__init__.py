"""The `thiele` command. Each command is thin, and imports what is heavy only when it runs."""

import io
import os
import signal
import sys
from typing import Annotated

import typer

from thiele import limits
from thiele.cli import analysing, checking, grid, portfolio, reporting, tables, valuing, writing
from thiele.errors import ThieleError
from thiele.version import __version__

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode="markdown")
app.command()(writing.new)
app.command()(valuing.value)
# An expression may start with a minus sign.
app.command("eval", context_settings={"ignore_unknown_options": True})(valuing.evaluate)
app.command()(reporting.report)
app.command()(checking.check)
app.command()(analysing.diff)
app.command()(analysing.explain)
app.command()(grid.grid)
app.command()(portfolio.portfolio)
app.command()(tables.table)
app.command()(writing.fmt)
app.command()(writing.lsp)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"thiele {__version__}")
        raise typer.Exit


@app.callback()
def _thiele(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Premiums, reserves, profit tests and reports from a .contract file.

    The exit status is 0, 1 for a failed check, or 2 for bad input.
    """


def run() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Leaving by an exception clears away any file that is half written.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with limits.guarded():
            app(prog_name="thiele")
    except ThieleError as problem:
        print(problem, file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print("error: this needs more memory than there is\n  shorten the term, or use fewer states", file=sys.stderr)
        sys.exit(2)
    except Exception as problem:
        if os.environ.get("THIELE_DEBUG"):
            raise
        print(
            f"error: a fault in thiele itself: {problem!r}\n  please report it; THIELE_DEBUG=1 shows where",
            file=sys.stderr,
        )
        sys.exit(3)
