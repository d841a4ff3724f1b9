"""This module works out what the editor shows for a spec: its faults, its results and each name's meaning."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from thiele import limits
from thiele.check.books import BookSpec, compile_book_source, is_book
from thiele.check.built_ins import CALLS, STATE_VARIABLES, VARIABLES
from thiele.check.checker import Spec, compile_source
from thiele.check.loader import Loader
from thiele.editor.completion import LOGNORMAL, ROW_FUNCTIONS
from thiele.editor.outline import Symbol
from thiele.engine import Engine
from thiele.errors import Diagnostic, NoAnswerError, Source, Span, ThieleError
from thiele.ir.nodes import Node
from thiele.ir.program import Expect
from thiele.ir.signatures import RESULTS
from thiele.regression import books
from thiele.regression.expects import outcome_of, value_at_issue
from thiele.report.tables import style_for
from thiele.results import review
from thiele.results.summary import summarise
from thiele.results.valuation import Valuation
from thiele.syntax import nodes as n
from thiele.tables.laws import LAW_MEANINGS
from thiele.tables.library import BUILT_IN, built_in

if TYPE_CHECKING:
    from thiele.portfolio.run import Run

_MOST_POLICY_BYTES = 200_000  # A larger extract is not valued at each keystroke; only its headers are checked.


class Buffers(Loader):
    """This loader takes a file that is open in the editor from its buffer, whether it is saved or not."""

    def __init__(self, texts: Mapping[Path, str]) -> None:
        self.texts = {os.path.realpath(path): text for path, text in texts.items()}
        self.asked_for: set[str] = set()

    def has_read(self, real_paths: set[str]) -> bool:
        """Tell whether any of those files was read, or was looked for in vain."""
        return any(path in self.asked_for for path in real_paths)

    def read(self, path: Path, span: Span | None, most: int) -> bytes:
        self.asked_for.add(real_path := os.path.realpath(path))
        text = self.texts.get(real_path)
        return super().read(path, span, most) if text is None else text.encode(errors="replace")


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value % 1 == 0 else style_for(value * 10)(value)


@dataclass
class Analysis:
    """An analysis holds one version of a spec's diagnostics (`found`) and the results for the ends of its lines.

    That of a book has `book` in place of `valuation`, and `run` once its policies have been valued.
    """

    valuation: Valuation | None = None
    found: list[Diagnostic] = field(default_factory=list)
    hints: list[tuple[Span, str]] = field(default_factory=list)
    book: BookSpec | None = None
    run: "Run | None" = None

    def value_of(self, expression: str) -> str | None:
        with limits.guarded(), suppress(ThieleError):
            if self.book is not None and self.run is not None:
                return _figure(self.run.number(self.book.formula(expression)))
            if self.valuation is not None:
                self.valuation.budget.renew()
                return _figure(self.valuation.number(expression))
        return None

    def describe(self, symbol: Symbol) -> str:
        """Return, in Markdown, the name's declaration and its value where it has one."""
        name, program = symbol.name, self.valuation.program if self.valuation else None
        formula, words = {
            "unknown": (name, "Solved"),
            "input": (name, "Value"),
            "let": (f"with({name}, basis: {symbol.owner.name.name})" if symbol.owner else name, "At issue"),
            "product": (f"{name}.policies", "Policies"),
            "total": (name, "Sum") if self.book else ("", ""),
            "life": (f"{name}.age", "Age at issue"),
            "cashflow": (f"epv({name})", "EPV at issue"),
            "account": (f"value({name}, year: 1)", "After a year"),
            "account line": (
                f"value({symbol.owner.name.name if symbol.owner else ''}.{name}, year: 1)",
                "After a year",
            ),
        }.get(symbol.kind, ("", ""))
        value = self.value_of(formula) if formula else None
        if program and symbol.kind == "input" and name in program.inputs:
            value = value or f"`{program.inputs[name].shown(program.inputs[name].default)}`"
        program = self.book.own if self.book else program
        if isinstance(program, Spec) and symbol.kind == "table" and name in program.tables:
            words, value = "Source", f"`{program.tables[name].source.replace('`', '')}`"
        if isinstance(program, Spec) and symbol.kind == "scenarios" and name in program.scenario_sets:
            found = program.scenario_sets[name]
            words, value = f"{found.paths.count:,} scenarios of", ", ".join(f"`{index}`" for index in found.indices)
        lines = symbol.whole.source.text[symbol.whole.start : symbol.whole.end].split("\n")
        declaration = "\n".join([*lines[:12], *["..."] * (len(lines) > 12)]).replace("```", "'''")
        return f"*{symbol.kind}* `{name}`\n```contract\n{declaration}\n```" + (
            f"\n{words}: **{value}**" if value else ""
        )

    def describe_built_in(self, name: str) -> str | None:
        if self.book is not None and name in self.book.scope.sums and (total := self.value_of(name)):
            return f"`{name}`, over the whole book: **{total}**"
        if self.book is not None and name in ROW_FUNCTIONS:
            return ROW_FUNCTIONS[name]
        if name == "lognormal":
            return LOGNORMAL
        if name in CALLS:
            value = self.value_of(name) if name in RESULTS and not RESULTS[name].arguments else None
            return f"`{CALLS[name].usage}`: {CALLS[name].meaning}" + (f"\n\nValue: **{value}**" if value else "")
        meaning = built_in(name).source if name in BUILT_IN else (VARIABLES | STATE_VARIABLES | LAW_MEANINGS).get(name)
        return meaning and f"`{name}`: {meaning}"


def compiled(source: Source, loader: Buffers) -> Analysis:
    try:
        with limits.guarded():
            if is_book(Path(source.name)):
                book = compile_book_source(source, loader)
                if book.policies is not None:
                    loader.asked_for.add(os.path.realpath(book.policies))
                return Analysis(found=list(book.warnings), book=book)
            program = compile_source(source, loader)
    except ThieleError as problem:
        return Analysis(found=list(problem.diagnostics))
    return Analysis(Engine(program), list(program.warnings))


def _add_hints(
    analysis: Analysis,
    number: Callable[[Node], float],
    lines: Sequence[tuple[Span, Node, str]],
    expects: Sequence[Expect],
) -> None:
    """Put each line's value after its lead, and a tick or a cross after each `expect`."""
    for span, node, lead in lines:
        try:
            analysis.hints.append((span, lead + _figure(number(node))))
        except NoAnswerError as problem:
            analysis.hints.append((span, problem.diagnostics[0].message))
        except ThieleError as problem:
            analysis.found += problem.diagnostics
    for line in expects:
        try:
            result = outcome_of(number, line)
            analysis.hints.append((line.span, f"{'✓' if result.passed else '✗'} {result.shown}"))
            analysis.found += [] if result.passed else [result.failure()]
        except ThieleError as problem:
            analysis.found += problem.diagnostics


def _valued_contract(valuation: Valuation) -> Analysis:
    program, analysis = valuation.program, Analysis(valuation)
    lines = [(solve.span, program.formula(name), f"{name} = ") for name, solve in program.unknowns.items()]
    lines += [(show.span, show.value, "= ") for show in program.shows.values()]
    _add_hints(analysis, partial(value_at_issue, valuation), lines, program.expects)
    try:
        if not program.is_library:
            summarise(valuation, program.basis(), with_errors=False)
    except ThieleError as problem:
        analysis.found += problem.diagnostics
    analysis.found = list(dict.fromkeys([*analysis.found, *review.warnings(valuation)]))
    return analysis


def _valued_book(book: BookSpec) -> Analysis:
    analysis = Analysis(found=list(book.warnings), book=book)
    if book.policies is None or (book.valuation_day is None and not book.expects and _has_dates(book)):
        return analysis  # The command line gives it the rest.
    try:
        run = books.opened(book, {})
        if not book.policies.is_file() or book.policies.stat().st_size > _MOST_POLICY_BYTES:
            return analysis
        analysis.run, analysis.found = books.summed(run), run.warnings()
    except ThieleError as problem:
        analysis.found += problem.diagnostics
        return analysis
    totals = [line for line in book.statements if isinstance(line, n.Show) and line.summed and line.name]
    lines = [(line.span, book.formula(line.heading), "= ") for line in totals]
    lines += [(show.span, show.value, "= ") for show in book.shows.values()]
    _add_hints(analysis, run.number, [line for line in lines if line[0].source.name == book.source.name], book.expects)
    return analysis


def _has_dates(book: BookSpec) -> bool:
    return any(program.issued is not None for program in book.products.values())


def valued(analysis: Analysis) -> Analysis:
    """Add to an analysis the results, and the faults that only valuing can show."""
    with limits.guarded():
        if analysis.book is not None:
            return _valued_book(analysis.book)
        return analysis if analysis.valuation is None else _valued_contract(analysis.valuation)
