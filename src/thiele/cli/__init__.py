"""This package is the `thiele` command. Each command is thin, and imports what is heavy only when it runs."""

import os
import signal
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup, TyperOption

from thiele import limits
from thiele.cli import (
    checking,
    diffing,
    explaining,
    grid,
    portfolio,
    reporting,
    tables,
    terminal,
    valuing,
    writing,
)
from thiele.errors import ThieleError, error, printable
from thiele.version import __version__


class _Commands(TyperGroup):
    """This group of commands keeps control characters out of typer's usage errors, which quote the arguments."""

    def invoke(self, ctx: Any) -> object:  # The context's class depends on typer's version, as does the error's.
        try:
            return super().invoke(ctx)
        except Exception as problem:
            if hasattr(problem, "message"):
                problem.message = terminal.harmless(printable(problem.message))
            raise


app = typer.Typer(cls=_Commands, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode="markdown")
app.command()(writing.new)
app.command()(valuing.value)
# An expression may start with a minus sign.
app.command("eval", context_settings={"ignore_unknown_options": True})(valuing.evaluate)
app.command()(reporting.report)
app.command()(checking.check)
app.command()(diffing.diff)
app.command()(explaining.explain)
app.command()(grid.grid)
app.command()(portfolio.portfolio)
app.command()(tables.table)
app.command()(writing.fmt)
app.command()(writing.lsp)


def _print_version(wanted: bool) -> None:
    if wanted:
        terminal.say(f"thiele {__version__}")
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


def _dispatch() -> None:
    group = typer.main.get_command(app)
    assert isinstance(group, TyperGroup)
    for command in (group, *group.commands.values()):
        for option in command.get_params(typer.Context(command)):
            if isinstance(option, TyperOption) and option.is_flag:
                option.metavar = ""  # A flag takes no value, but typer's help would show it as `--json <bool>`.
    with limits.guarded():
        group(prog_name="thiele")


def _as_told(problem: Exception) -> tuple[ThieleError, int]:
    """Return the message and the exit status for whatever stopped a command."""
    if isinstance(problem, ThieleError):
        return problem, 2
    if isinstance(problem, MemoryError):
        return error(None, "this needs more memory than there is", "shorten the term, or use fewer states"), 2
    if os.environ.get("THIELE_DEBUG"):
        raise problem
    if isinstance(problem, OSError):
        remedy = "check the machine's free space, memory and permissions, and run it again"
        return error(None, f"the system stopped the work: {problem}", remedy), 2
    return error(None, f"a fault in thiele itself: {problem!r}", "please report it; THIELE_DEBUG=1 shows where"), 3


def run() -> None:
    """Run the command that the arguments name, and exit with its status."""
    terminal.prepare_streams()
    # Leaving by an exception clears away any file that is half written.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        _dispatch()
    except Exception as problem:
        message, status = _as_told(problem)
        terminal.tell([message])
        sys.unraisablehook = lambda _: None  # A half-written workbook would fail again, loudly, as it is discarded.
        sys.exit(status)
    finally:
        terminal.flush_streams()
