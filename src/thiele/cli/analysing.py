"""The commands `thiele diff` and `thiele explain` show why a number is what it is."""

from typing import Annotated

import typer

from thiele.cli import terminal
from thiele.cli.shared import AsJson, Settings, Spec, opened, pairs
from thiele.cli.terminal import say
from thiele.cli.valuing import Detail
from thiele.errors import error
from thiele.report.plain import as_json

_SIDE = "A spec, REVISION:PATH, or a git revision alone."


def diff(
    old: Annotated[str, typer.Argument(metavar="OLD", help=_SIDE)],
    new: Annotated[str, typer.Argument(metavar="NEW", help=_SIDE)],
    at: Annotated[
        list[float] | None, typer.Option(metavar="T", help="Show the reserve at this time. Repeatable.")
    ] = None,
    settings: Settings = None,
    json: AsJson = False,
) -> None:
    """Name what changed between two versions of a spec, and how much each change moved the results."""
    from thiele.regression.attribution import attribute
    from thiele.regression.revisions import compile_side
    from thiele.report.analysis import diff_data, diff_text

    if not all(0 <= time < 1e6 for time in at or ()):
        raise error(None, "a time after --at is out of range", "give years since issue, from 0")
    found = attribute(compile_side(old, new), compile_side(new, old), pairs(settings), list(dict.fromkeys(at or ())))
    say(as_json(diff_data(found)) if json else diff_text(found, terminal.width()))


def explain(
    spec: Spec,
    expression: Annotated[str, typer.Argument(metavar="EXPR", help='Such as "epv(claim)" or "reserve(10)".')],
    settings: Settings = None,
    detail: Detail = False,
    json: AsJson = False,
) -> None:
    """Show the working of an EPV or a reserve, in rows that sum to it."""
    from thiele.report.analysis import working_data, working_text
    from thiele.results.working import working_of

    with opened(spec, settings) as valuation:
        working = working_of(valuation, valuation.program.formula(expression))
        if json:
            say(as_json(working_data(working)))
        else:
            is_brief = terminal.width() is not None and not detail
            say(working_text(valuation.program, working, expression, terminal.width(), is_brief))
