"""This module renders a book's report as one HTML file that needs no network and no script."""

import numpy as np
from markupsafe import Markup
from pygments import highlight
from pygments.formatters import HtmlFormatter

from thiele.errors import Source, Span
from thiele.ir.contract import OUTGO
from thiele.report import charts, scenario_charts
from thiele.report.book_content import BookContent
from thiele.report.html import render
from thiele.syntax.lexer import ContractLexer

_SHORTEST_CURVE = 10  # years


def _highlighted_lines(source: Source) -> list[Markup]:
    marked = highlight(source.text, ContractLexer(stripnl=False), HtmlFormatter(nowrap=True))
    return [Markup(line) for line in marked.removesuffix("\n").split("\n")]


def _charts(content: BookContent) -> dict[str, Markup]:
    years, since = len(content.reserves) - 1, "from the valuation date"
    found = scenario_charts.of_outcomes(content.outcomes)
    if years:
        income = {group.capitalize(): -OUTGO[group] * amounts for group, amounts in content.cashflows.items()}
        steps, times = np.arange(1, years + 1), np.arange(years + 1.0)
        found["cashflows"] = charts.bars(
            "Run-off of cashflows", steps, income, f"Year {since}", "Income (+) and outgo (−)"
        )
        found["reserves"] = charts.lines(
            "Run-off of reserves", times, {"Reserve": content.reserves}, "Expected reserve", f"Years {since}"
        )
    if len(signature := content.profits.signature):
        steps, value = np.arange(1, len(signature) + 1), np.append(content.profits.value_in_force, 0.0)
        found["signature"] = charts.bars("Profit signature", steps, {"Profit": signature}, f"Year {since}", "Profit")
        found["value"] = charts.lines(
            "Value in force", np.append(0.0, steps), {"Value in force": value}, "Value in force", f"Years {since}"
        )
    if curves := content.curves():
        terms = np.arange(1.0, max(years, _SHORTEST_CURVE) + 1)
        rates = {name: 100 * np.ravel(curve.spot_rate(terms)) for name, curve in curves.items()}
        found["curve"] = charts.lines("The yield curve", terms, rates, "Spot rate, % a year", "Term in years")
    return found


def book_html(content: BookContent) -> str:
    sources = {content.file_name(source.name): source for source in content.sources()}
    numbers = {name: number for number, name in enumerate(sources)}

    def anchor(span: Span | None) -> str | None:
        number = None if span is None else numbers.get(content.file_name(span.source.name))
        return None if span is None or number is None else f"file{number}-line-{span.line}"

    return render(
        "portfolio.html",
        title=content.book.title,
        content=content,
        charts=_charts(content),
        anchor=anchor,
        sources={name: _highlighted_lines(source) for name, source in sources.items()},
    )
