"""What the checker has gathered about a spec so far. It is filled in pass by pass, and never leaves the checker."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from thiele.errors import Diagnostic, LimitError, Source, Span, ThieleError
from thiele.ir.model import Model
from thiele.ir.program import InputDeclaration
from thiele.scenarios.paths import Paths
from thiele.syntax import nodes as n
from thiele.tables import library
from thiele.tables.mortality import Fractional
from thiele.tables.table import Table

Statement = TypeVar("Statement", bound=n.Node)
Symbols = dict[str, n.Node]  # What each name is declared by. A state's or a decrement's entry is its Name node.


class Faults(list[Diagnostic]):
    """The mistakes and warnings found so far."""

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note what goes wrong in the block, and carry on."""
        try:
            yield
        except LimitError:
            raise
        except ThieleError as problem:
            self.extend(problem.diagnostics)

    def twice(self, what: str, span: Span, earlier: Span, remedy: str = "rename one of them") -> None:
        self.append(Diagnostic(span, what, remedy, ((earlier, "the first is here"),)))


@dataclass(frozen=True)
class BasisNames:
    """What formulas need to know of a basis: the names that it defines, and how its rates spread over a year."""

    symbols: Symbols
    fractional: Fractional


@dataclass(frozen=True)
class ScenarioSet:
    """A `scenarios` statement with its paths. A generated one has Brownian paths, and a force and a volatility."""

    node: n.Scenarios
    paths: Paths
    force: n.Expr | None = None
    volatility: n.Expr | None = None

    @property
    def indices(self) -> tuple[str, ...]:
        return ("cash", "equity") if self.force else self.paths.names


@dataclass(eq=False)
class Draft:
    """A spec's declarations. `contents` has the bytes of each file that was read, and `files` their SHA-256.

    If it is a product of a book, `book_totals` are the book's `total` lines and `book_sources` the book's files.
    """

    source: Source
    title: str = ""
    is_library: bool = False
    sources: list[Source] = field(default_factory=list)
    statements: list[n.Node] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    contents: dict[str, bytes] = field(default_factory=dict)
    symbols: Symbols = field(default_factory=dict)
    basis_lets: dict[str, n.Let] = field(default_factory=dict)
    bases: dict[str, BasisNames] = field(default_factory=dict)
    default_basis: str | None = None
    stresses: dict[str, n.Stress] = field(default_factory=dict)
    inputs: dict[str, InputDeclaration] = field(default_factory=dict)
    unknowns: dict[str, n.Solve] = field(default_factory=dict)
    lives: dict[str, n.Life] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    scenarios: dict[str, ScenarioSet] = field(default_factory=dict)
    accounts: dict[str, n.Account] = field(default_factory=dict)
    model: Model = field(default_factory=lambda: Model.of_lives([]))
    has_states: bool = False
    status: n.Expr | None = None
    term: n.Expr | None = None
    issued: n.Expr | None = None
    labels: dict[str, tuple[n.Group, n.Cashflow]] = field(default_factory=dict)
    profit_test: n.ProfitTest | None = None
    shows: dict[str, n.Show] = field(default_factory=dict)
    book_totals: list[n.Show] = field(default_factory=list)
    book_sources: list[Source] = field(default_factory=list)
    used: set[str] = field(default_factory=set)
    named_bases: set[str] = field(default_factory=set)
    reads_valuation_date: bool = False
    reads_clock: bool = False

    def all(self, kind: type[Statement]) -> list[Statement]:
        return [statement for statement in self.statements if isinstance(statement, kind)]

    def single(self, kind: type[Statement], word: str, faults: Faults) -> Statement | None:
        """The statement of a kind that can be given only once."""
        found = [node for node in self.all(kind) if getattr(node, "kind", word) == word]
        for extra in found[1:]:
            faults.twice(f"`{word}` is given twice", extra.span, found[0].span, "keep one")
        return found[0] if found else None

    def is_own(self, span: Span) -> bool:
        """Whether that place is in the spec's own file, and not in an import."""
        return span.source is self.source

    def table(self, name: str) -> Table:
        return self.tables[name] if name in self.tables else library.built_in(name)
