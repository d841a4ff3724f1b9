"""The commands `thiele value` and `thiele eval` print one contract's results."""

from typing import Annotated

import typer

from thiele.cli.shared import AsJson, Settings, Spec, opened
from thiele.cli.terminal import say
from thiele.report.plain import as_json, summary_text
from thiele.results.summary import summarise


def value(
    spec: Spec,
    settings: Settings = None,
    basis: Annotated[str | None, typer.Option(metavar="NAME", help="Value on this basis, not the default.")] = None,
    json: AsJson = False,
) -> None:
    """Print the premium, the present values and the year-by-year table."""
    with opened(spec, settings) as valuation:
        summary = summarise(valuation, valuation.program.basis(basis))
        say(as_json(summary) if json else summary_text(valuation.program, summary))


def evaluate(
    spec: Spec,
    expressions: Annotated[list[str], typer.Argument(metavar="EXPR...", help='Such as P or "reserve(10)".')],
    settings: Settings = None,
    json: AsJson = False,
) -> None:
    """Print the value of each expression at full precision, one a line."""
    with opened(spec, settings) as valuation:
        values = []
        for expression in expressions:
            valuation.budget.renew()
            values.append(valuation.number(expression))
        say(as_json(dict(zip(expressions, values, strict=True))) if json else "\n".join(map(repr, values)))
