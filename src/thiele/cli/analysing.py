"""The command `thiele explain` shows here the working of one contract's result."""

from typing import Annotated

import typer

from thiele.cli import terminal
from thiele.cli.shared import AsJson, Settings, Spec, opened
from thiele.cli.terminal import say
from thiele.cli.valuing import Detail
from thiele.report.plain import as_json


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
