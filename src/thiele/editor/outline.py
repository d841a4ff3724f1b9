"""This module finds what a half-typed spec declares, and which declaration a word refers to."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from thiele.check import scenarios
from thiele.check.books import is_book
from thiele.check.draft import Draft
from thiele.check.loader import Loader, beside
from thiele.errors import Source, Span, ThieleError
from thiele.syntax import nodes as n
from thiele.syntax.parser import parse_file

_MOST_REPAIRS = 12
_BEFORE_A_BASIS = re.compile(r"\b(basis\s*:?|actual\s*:|extends|equivalence\s+on)\s*$")
_BEFORE_A_LABEL = re.compile(r"\b(epv|variance|sd|covariance|quantile|expected_count)\([^():]*$")


class Symbol(NamedTuple):
    """A symbol is a declared name. If it is declared inside an account or a basis, that is its `owner`."""

    name: str
    kind: str
    place: Span
    whole: Span
    owner: n.Account | n.Basis | None = None


def ends_outside_code(line: str) -> bool:
    """Tell whether this first part of a line ends inside a comment or a quoted text."""
    return bool(re.search('["#]', re.sub(r'"[^"]*"', "", line)))


def _statements(source: Source) -> tuple[n.Node, ...]:
    """Parse what can be parsed. A line that fails is blanked, which keeps every other place where it was."""
    text = source.text
    for _ in range(_MOST_REPAIRS):
        try:
            return parse_file(Source(source.name, text)).statements
        except ThieleError as problem:
            span = problem.diagnostics[0].span
        assert span is not None
        line = span.source.lines[span.line - 1]
        if span.text == "{" and "}" not in text[span.start :]:
            text += "\n}"
        else:
            start = span.source.line_starts[span.line - 1]
            text = text[:start] + " " * len(line) + text[start + len(line) :]
    return ()


def _declared(node: n.Node) -> Iterator[Symbol]:
    match node:
        case n.Declaration() | n.Basis() | n.Stress():
            kind = "unknown" if isinstance(node, n.Solve) else type(node).__name__.lower()
            yield Symbol(node.name.name, kind, node.name.span, node.span)
        case n.Product():
            yield Symbol(node.name.name, "product", node.name.span, node.span)
        case n.Show(summed=True, name=n.Name() as name):
            yield Symbol(name.name, "total", name.span, node.span)
        case n.States():
            yield from (Symbol(name.name, node.kind[:-1], name.span, node.span) for name in node.names)
        case n.Cashflows():
            yield from (Symbol(line.label.name, "cashflow", line.label.span, line.span) for line in node.lines)
    if isinstance(node, n.Account):
        yield from (Symbol(line.name.name, "account line", line.name.span, line.span, node) for line in node.lines)
    if isinstance(node, n.Basis):
        yield from (
            Symbol(let.name.name, "let", let.name.span, let.span, node) for let in node.lines if isinstance(let, n.Let)
        )


class Outline:
    """An outline lists the names that a spec and its imports declare, even while the spec has mistakes.

    `references` are its own statements that name another file, and `products` has each product's spec by name.
    """

    def __init__(self, source: Source, loader: Loader) -> None:
        self.source, self.symbols = source, list[Symbol]()
        self.references: list[n.Import | n.Product | n.Policies] = []
        self.products: dict[str, n.Text] = {}
        self.scenarios: dict[str, n.Scenarios] = {}
        self._loader = loader
        waiting, seen = [source], {source.name}
        for each in waiting:
            for node in _statements(each):
                self.symbols += _declared(node)
                if isinstance(node, n.Import | n.Product | n.Policies) and each is source:
                    self.references.append(node)
                if isinstance(node, n.Product):
                    self.products[node.name.name] = node.path
                if isinstance(node, n.Scenarios):
                    self.scenarios[node.name.name] = node
                if isinstance(node, n.Import):
                    with suppress(ThieleError):
                        if str(path := beside(node.path)) not in seen:
                            seen.add(str(path))
                            waiting.append(loader.source(path))

    @property
    def is_book(self) -> bool:
        return is_book(Path(self.source.name))

    def of_products(self, only: str | None = None) -> list[Symbol]:
        """Return what a book's products declare, or what one of them does."""
        found: list[Symbol] = []
        for name, path in self.products.items():
            if only in (None, name):
                with suppress(ThieleError):
                    found += Outline(self._loader.source(beside(path)), self._loader).symbols
        return found

    def indices_of(self, name: str) -> tuple[str, ...]:
        """Return the indices of a set of scenarios, or none if it cannot be read."""
        try:
            return scenarios.declare(Draft(self.source), self._loader, self.scenarios[name]).indices
        except ThieleError:
            return ()

    def block_at(self, offset: int) -> list[str]:
        """Return the words of the line that opens the outermost block around the offset, or none outside any."""
        opened: list[list[str]] = []
        for line in re.sub(r'"[^"\n]*"|#.*', "", self.source.text[:offset]).split("\n"):
            for brace in re.findall("[{}]", line):
                opened = [*opened, re.findall(r"\w+", line) or [""]] if brace == "{" else opened[:-1]
        return opened[0] if opened else []

    def settable_at(self, offset: int) -> list[Symbol]:
        """Return the inputs and unknowns that a line of a book's block at that offset could set."""
        match self.block_at(offset):
            case ["product", name, *_]:
                symbols = self.of_products(name)
            case ["columns", *_]:
                symbols = self.of_products()
            case _:
                symbols = []
        return [symbol for symbol in symbols if symbol.kind in ("input", "unknown")]

    def line_before(self, offset: int) -> str:
        return self.source.text[self.source.text.rfind("\n", 0, offset) + 1 : offset]

    def word_at(self, offset: int) -> Span | None:
        """Return the word at the offset, or None if there is none or it is in a comment or a quoted text."""
        before = self.line_before(offset)
        if ends_outside_code(before):
            return None
        start = offset - len(re.findall(r"\w*$", before[-200:])[0])
        word = re.compile(r"[^\W\d]\w*").match(self.source.text, start)
        return Span(self.source, start, word.end()) if word else None

    def meant_by(self, word: Span) -> Symbol | None:
        """Find the word's declaration. A value, a label and a basis may share a name, so the words before it decide."""
        before = self.line_before(word.start)
        if self.block_at(word.start)[:1] in (["product"], ["columns"]) and not before.strip():
            return next((symbol for symbol in self.settable_at(word.start) if symbol.name == word.text), None)

        def is_around(span: Span) -> bool:
            return span.source.name == self.source.name and span.start <= word.start < span.end

        def fit(symbol: Symbol) -> int:
            if is_around(symbol.place):
                return 5
            if symbol.kind == "account line" and symbol.owner:
                return 4 if is_around(symbol.owner.span) or before.endswith(f"{symbol.owner.name.name}.") else 0
            if symbol.kind == "stress":
                return 4 if re.search(r"\bstress\s*:\s*$", before) else 0
            if symbol.kind in ("basis", "cashflow"):
                return 4 if (_BEFORE_A_BASIS if symbol.kind == "basis" else _BEFORE_A_LABEL).search(before) else 0
            return 2 if symbol.owner is None else 3 if is_around(symbol.owner.span) else 1

        return max(
            (symbol for symbol in self.symbols if symbol.name == word.text and fit(symbol)), key=fit, default=None
        )
