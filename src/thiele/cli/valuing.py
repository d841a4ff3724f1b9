"""The commands `thiele value` and `thiele eval` print one contract's results."""

import math
from typing import Annotated

import typer

from thiele.check.books import compile_book, is_book
from thiele.cli import terminal
from thiele.cli.shared import AsJson, Settings, Spec, opened, pairs
from thiele.cli.terminal import say, tell
from thiele.report import schedules
from thiele.report.layout import Layout
from thiele.report.plain import as_json, summary_text
from thiele.results.standard_errors import standard_error
from thiele.results.summary import summarise
from thiele.results.yearly import PolicyYears

Detail = Annotated[bool, typer.Option("--detail", help="Print every row and table, even on a terminal.")]


def value(
    spec: Spec,
    settings: Settings = None,
    basis: Annotated[str | None, typer.Option(metavar="NAME", help="Value on this basis, not the default.")] = None,
    detail: Detail = False,
    json: AsJson = False,
) -> None:
    """Print the premium, the present values and the year-by-year table."""
    with opened(spec, settings) as valuation:
        program, width = valuation.program, terminal.width()
        summary = summarise(valuation, program.basis(basis))
        if json:
            say(as_json(summary))
            return
        more = []
        if detail:
            years, money = PolicyYears(valuation, program.basis(basis), summary.times), Layout(program, summary).money
            more.append(schedules.rates_used(program, summary, years))
            more += schedules.premium_split(program, summary, years, money)[:1]
        say(summary_text(program, summary, width, is_brief=width is not None and not detail, more=more))


def evaluate(
    spec: Spec,
    expressions: Annotated[list[str], typer.Argument(metavar="EXPR...", help='Such as P or "reserve(10)".')],
    settings: Settings = None,
    json: AsJson = False,
) -> None:
    """Print the value of each expression at full precision, one a line. For a book, they are formulas in its sums."""
    if is_book(spec):
        from thiele.regression import books

        book = compile_book(spec)
        formulas = [book.formula(expression) for expression in expressions]
        run = books.summed(books.opened(book, pairs(settings)))
        values = [run.number(formula) for formula in formulas]
        _say_values(expressions, values, [run.standard_error(formula) for formula in formulas], json)
        tell(run.warnings())
        return
    with opened(spec, settings) as valuation:
        values = []
        for expression in expressions:
            valuation.budget.renew()
            values.append(valuation.number(expression))
        errors = [standard_error(valuation, valuation.program.formula(expression)) for expression in expressions]
        _say_values(expressions, values, errors, json)


def _error_words(error: float) -> str:
    return "no standard error is given" if math.isnan(error) else f"standard error {error:.6g}"


def _say_values(expressions: list[str], values: list[float], errors: list[float | None], json: bool) -> None:
    """A pipe gets bare numbers, so there the standard errors are notes on standard error."""
    by_expression = {text: error for text, error in zip(expressions, errors, strict=True) if error is not None}
    if json:
        data: dict[str, object] = dict(zip(expressions, values, strict=True))
        say(as_json(data | {"standard errors": by_expression} if by_expression else data))
    elif terminal.width() is None:
        say("\n".join(map(repr, values)))
        tell(f"note: {text}: {_error_words(error)}" for text, error in by_expression.items())
    else:
        for value, error in zip(values, errors, strict=True):
            say(repr(value) if error is None else f"{value!r}  ({_error_words(error)})")
