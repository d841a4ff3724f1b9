"""This module renders the report as one HTML file that needs no network and no script."""

import textwrap
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from traceback import walk_tb

import numpy as np
from jinja2 import (
    ChoiceLoader,
    DictLoader,
    Environment,
    FileSystemLoader,
    PackageLoader,
    StrictUndefined,
    TemplateError,
    TemplateNotFound,
    meta,
    nodes,
)
from jinja2.exceptions import SecurityError
from markupsafe import Markup
from pygments import highlight
from pygments.formatters import HtmlFormatter

from thiele import limits
from thiele.errors import Source, Span, ThieleError, error, suggest
from thiele.files import decode, read_bytes
from thiele.ir.contract import OUTGO
from thiele.ir.program import Program
from thiele.report import words
from thiele.report.clock_words import default_time_words
from thiele.report.content import Content
from thiele.report.layout import Layout
from thiele.report.phrases import rate_words
from thiele.report.sandbox import ReadOnlySandbox, refuse_endless_recursion
from thiele.results.summary import summarise
from thiele.results.valuation import Valuation
from thiele.syntax.lexer import ContractLexer
from thiele.version import __version__

_OWN = "the firm's template"
_REPORT_PARTS = ("report.html", "page.html", "parts.html", "style.css")  # A firm's file never stands in for these.
_TEMPLATE_FAULTS = (
    TemplateError,
    ArithmeticError,
    AttributeError,
    LookupError,
    OSError,
    RecursionError,
    TypeError,
    ValueError,
)


def _css_text(text: object) -> Markup:
    """Escape a user's text for a string in a style sheet, cut to fit the head of a page."""
    short = textwrap.shorten(str(text), 100, placeholder=" …")
    return Markup("".join(c if c.isalnum() or c == " " else f"\\{ord(c):06x} " for c in short))


@cache
def _built_in() -> ReadOnlySandbox:
    environment = ReadOnlySandbox(
        loader=PackageLoader("thiele.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["version"] = __version__
    environment.filters["css_text"] = _css_text
    return environment


def render(name: str, /, **values: object) -> str:
    return _built_in().get_template(name).render(**{"anchor": lambda span: None, **values}) + "\n"


def _require_known_blocks(source: Source) -> None:
    """Refuse a block that the report lacks, since jinja2 would silently drop it with all that the firm put in it."""
    environment, tree = _built_in(), _built_in().parse(source.text)
    known = [block for name in ("report.html", "page.html") for block in environment.get_template(name).blocks]
    if any(getattr(node.template, "value", None) == "report.html" for node in tree.find_all(nodes.Extends)):
        for block in (node for node in tree.body if isinstance(node, nodes.Block) and node.name not in known):
            start = source.line_starts[block.lineno - 1]
            raise error(
                Span(source, start, start), f"the report has no block `{block.name}`", suggest(block.name, known)
            )


class FirmTemplate(FileSystemLoader):
    """A firm's own template extends "report.html", and may include the files beside it.

    `files_read` lists the template and all that it has included so far.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path.parent)
        self.path = path
        self.files_read = {path}

    def get_source(self, environment: Environment, template: str) -> tuple[str, str, Callable[[], bool]]:
        refuse_endless_recursion()
        if template in _REPORT_PARTS:
            raise TemplateNotFound(template)
        text, filename, is_current = super().get_source(environment, template)
        self.files_read.add(Path(filename))
        return text, filename, is_current

    def files_named(self) -> set[Path]:
        """Return the template and the files that it names, however deep, without running it."""
        environment, names = _built_in(), list[str]()
        with suppress(ThieleError, *_TEMPLATE_FAULTS):
            text = decode(read_bytes(self.path, None, limits.SPEC_BYTES), str(self.path))
            names += filter(None, meta.find_referenced_templates(environment.parse(text)))
        for name in names:
            with suppress(*_TEMPLATE_FAULTS):
                inner = meta.find_referenced_templates(environment.parse(self.get_source(environment, name)[0]))
                names += [each for each in inner if each and each not in names]
        return self.files_read

    def render(self, values: Mapping[str, object]) -> str:
        name = str(self.path)
        source = Source(name, decode(read_bytes(self.path, None, limits.SPEC_BYTES), name))
        loader = ChoiceLoader([DictLoader({_OWN: source.text}), self, PackageLoader("thiele.report")])
        try:
            _require_known_blocks(source)
            return _built_in().overlay(loader=loader, cache_size=0).get_template(_OWN).render(values) + "\n"
        except _TEMPLATE_FAULTS as problem:
            start = source.line_starts[min(_line_of(problem), len(source.lines)) - 1]
            remedy = 'a template starts with {% extends "report.html" %} and overrides its blocks'
            if isinstance(problem, SecurityError):
                remedy = "a template may only read the report's figures, so leave this out"
            raise error(Span(source, start, start), f"this template fails: {problem}", remedy) from None


def _line_of(problem: Exception) -> int:
    """Return the last line of the firm's own template that was running when the problem arose."""
    line: int = getattr(problem, "lineno", 1)
    for frame, number in walk_tb(problem.__traceback__):
        if frame.f_code.co_filename == "<template>":
            line = number
    return line


def _anchor(program: Program, span: Span | None) -> str | None:
    if span is None or span.source not in program.sources:
        return None
    number = program.sources.index(span.source)
    return f"file{number}-line-{span.line}" if number else f"line-{span.line}"


def _listing(content: Content, source: Source) -> list[tuple[str | None, Markup]]:
    marked = highlight(source.text, ContractLexer(stripnl=False), HtmlFormatter(nowrap=True))
    lines = zip(source.line_starts, marked.removesuffix("\n").split("\n"), strict=False)
    return [(_anchor(content.program, Span(source, start, start)), Markup(line)) for start, line in lines]


def _charts(content: Content) -> dict[str, Markup]:
    from thiele.report import charts, diagram, scenario_charts

    summary, program = content.summary, content.program
    times, methods = (
        summary.times,
        {column.header: np.asarray(column.values) for column in content.reserves.columns[1:]},
    )
    # A retrospective reserve that is not at the equivalence premium runs away, and would flatten the rest.
    methods.pop(f"Retrospective, {summary.basis}", None)
    methods.pop("Standard error", None)
    income = {
        group.capitalize(): -OUTGO[group] * amounts for group, amounts in content.layout.group_cashflows().items()
    }
    found = {
        "reserves": charts.lines("Reserves by method and basis", times, methods, "Reserve per policy"),
        "cashflows": charts.bars(
            "Expected cashflows by year", np.arange(1, len(times)), income, "Policy year", "Income (+) and outgo (−)"
        ),
    }
    if content.layout.by_state():
        found["probabilities"] = charts.lines(
            "State probabilities over time", times, content.layout.in_words(summary.probability_by_state), "Probability"
        )
    if "probabilities" in found and len(program.model.states) <= diagram.MOST_DRAWN:
        found["states"] = diagram.diagram(program)
    if len(summary.reserve_by_state) > 1:
        found["reserves_by_state"] = charts.lines(
            "Reserves by state", times, content.layout.in_words(content.layout.state_reserves()), "Reserve per policy"
        )
    for stay in content.stays:
        found[stay.name] = charts.lines(
            stay.title, stay.months, stay.reserves, "Reserve per policy", "Months in the state"
        )
    if content.loss:
        found["loss"] = charts.distribution(content.loss.amounts, content.loss.chances)
    found |= scenario_charts.of_outcomes(content.outcomes)
    found |= {f"fan {fan.account}": scenario_charts.fan(fan) for fan in content.fans}
    found |= {f"martingale {each.index}": scenario_charts.martingale(each) for each in content.martingales}
    if test := summary.profit_test:
        shown = test.times <= (np.inf if program.has_term else times[-1])
        step = "Policy year" if test.steps_per_year == 1 else "Policy month"
        found["signature"] = charts.bars(
            "The profit signature",
            np.flatnonzero(shown),
            {"Signature": test.signature[shown]},
            step,
            "Profit per policy issued",
        )
        found["partial_npv"] = charts.lines(
            "The partial NPV", test.times[shown], {"Partial NPV": test.partial_npv[shown]}, "Partial NPV"
        )
    return found | {
        f"tornado {result}": charts.tornado(result, moves) for result, moves in content.sensitivities.items()
    }


def report_html(content: Content, template: FirmTemplate | None = None) -> str:
    from thiele.report.diagram import payments_table

    program = content.program
    values = {
        "title": program.title,
        "summary": content.summary,
        "content": content,
        "layout": content.layout,
        "charts": _charts(content),
        "anchor": lambda span: _anchor(program, span),
        "contract_words": words.contract_words(content.valuation),
        "terms": words.cashflow_terms(program, content.valuation),
        "formulas": words.named_formulas(program),
        "bases": [words.basis_table(program, basis) for basis in content.bases],
        "default_time_words": default_time_words(program),
        "timing": words.timing_words(program),
        "discount": rate_words(program.profit_test.discount.span.text) if program.profit_test else "",
        "profit_words": words.profit_words(program),
        "moves": payments_table(program),
        "sources": [(content.file_name(source.name), _listing(content, source)) for source in program.sources],
    }
    return render("report.html", **values) if template is None else template.render(values)


def notebook_summary(valuation: Valuation) -> str:
    layout = Layout(valuation.program, summarise(valuation, valuation.program.basis()))
    return render("notebook.html", title=valuation.program.title, layout=layout)
