"""This module works out what the editor shows for a spec: its faults, its results and each name's meaning."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from thiele import limits
from thiele.arrays import scalar
from thiele.check.built_ins import CALLS, VARIABLES
from thiele.check.checker import Spec, compile_source
from thiele.check.loader import Loader
from thiele.editor.outline import Symbol
from thiele.engine import Engine
from thiele.errors import Diagnostic, NoAnswerError, Source, Span, ThieleError
from thiele.ir.program import shown
from thiele.ir.signatures import RESULTS
from thiele.regression.expects import outcome
from thiele.report.tables import style_for
from thiele.results import review
from thiele.results.summary import summarise
from thiele.results.valuation import Valuation
from thiele.tables.laws import LAW_MEANINGS
from thiele.tables.library import BUILT_IN, built_in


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
    """An analysis holds one version of a spec's diagnostics (`found`) and the results for the ends of its lines."""

    valuation: Valuation | None = None
    found: list[Diagnostic] = field(default_factory=list)
    hints: list[tuple[Span, str]] = field(default_factory=list)

    def value_of(self, expression: str) -> str | None:
        with limits.guarded(), suppress(ThieleError):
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
            value = value or f"`{shown(program.inputs[name].default)}`"
        if isinstance(program, Spec) and symbol.kind == "table" and name in program.tables:
            words, value = "Source", f"`{program.tables[name].source.replace('`', '')}`"
        lines = symbol.whole.source.text[symbol.whole.start : symbol.whole.end].split("\n")
        declaration = "\n".join([*lines[:12], *["..."] * (len(lines) > 12)]).replace("```", "'''")
        return f"*{symbol.kind}* `{name}`\n```contract\n{declaration}\n```" + (
            f"\n{words}: **{value}**" if value else ""
        )

    def describe_built_in(self, name: str) -> str | None:
        if name in CALLS:
            value = self.value_of(name) if name in RESULTS and not RESULTS[name].arguments else None
            return f"`{CALLS[name].usage}`: {CALLS[name].meaning}" + (f"\n\nValue: **{value}**" if value else "")
        meaning = built_in(name).source if name in BUILT_IN else (VARIABLES | LAW_MEANINGS).get(name)
        return meaning and f"`{name}`: {meaning}"


def compiled(source: Source, loader: Loader) -> Analysis:
    try:
        with limits.guarded():
            program = compile_source(source, loader)
    except ThieleError as problem:
        return Analysis(found=list(problem.diagnostics))
    return Analysis(Engine(program), list(program.warnings))


def valued(analysis: Analysis) -> Analysis:
    """Add to an analysis the results, and the faults that only valuing can show."""
    if (valuation := analysis.valuation) is None:
        return analysis
    program, found, hints = valuation.program, list[Diagnostic](), list[tuple[Span, str]]()
    lines = [(solve.span, program.formula(name), f"{name} = ") for name, solve in program.unknowns.items()]
    with limits.guarded():
        for span, node, lead in (*lines, *((show.span, show.value, "= ") for show in program.shows.values())):
            try:
                valuation.budget.renew()
                hints.append((span, lead + _figure(scalar(valuation.value(node)))))
            except NoAnswerError as problem:
                hints.append((span, problem.diagnostics[0].message))
            except ThieleError as problem:
                found += problem.diagnostics
        for line in program.expects:
            try:
                result = outcome(valuation, line)
                hints.append((line.span, f"{'✓' if result.passed else '✗'} {result.shown}"))
                found += [] if result.passed else [result.failure()]
            except ThieleError as problem:
                found += problem.diagnostics
        try:
            if not program.is_library:
                summarise(valuation, program.basis())
        except ThieleError as problem:
            found += problem.diagnostics
        return Analysis(valuation, list(dict.fromkeys([*found, *review.warnings(valuation)])), hints)
