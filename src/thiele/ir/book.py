"""A checked book: the products that an extract holds, and the rules that turn its rows into their policies."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from thiele.errors import Diagnostic, Source, Span
from thiele.ir.contract import GROUPS
from thiele.ir.nodes import Node
from thiele.ir.program import Expect, Program, Show
from thiele.ir.types import Type

RESERVED_COLUMNS = ("policy_id", "count", "duration_months", "state")
CLOCK_COLUMNS = ("months_in_state", "state_since")  # These are reserved only for a spec that reads the time in a state.

DateOrder = Literal["day first", "month first"]


def reserved_types(program: Program) -> dict[str, Type]:
    """The names that a row can set beside the spec's own, with their types."""
    names = (*RESERVED_COLUMNS, *(CLOCK_COLUMNS if program.reads_clock else ()))
    others = {"policy_id": Type.TEXT, "state": Type.TEXT, "state_since": Type.DATE}
    return {name: others.get(name, Type.NUMBER) for name in names}


def summed_columns(program: Program) -> list[str]:
    """The results of each policy that are multiplied by its count, and summed over a portfolio."""
    totals = [name for name, show in program.shows.items() if show.is_summed]
    return [*totals, *(f"epv_{name}" for name in (*program.cashflows, *GROUPS, "loss"))]


def unused_stress_lines(products: Mapping[str, Program]) -> list[Span]:
    """The lines of stresses that name nothing in any of the products that have those stresses."""
    unused = [span for program in products.values() for span in program.unused_stress_lines()]
    stresses = [each for program in products.values() for each in program.stresses[program.basis().name].values()]
    used = {(change.span.source.name, change.span.start) for stress in stresses for change in stress.changes}
    return list(
        {(span.source.name, span.start): span for span in unused if (span.source.name, span.start) not in used}.values()
    )


class Skip(NamedTuple):
    """A `skip where` line."""

    span: Span
    condition: Node


@dataclass(frozen=True)
class ProductRules:
    """Which rows are of a product (None for all), and the formulas that set its inputs and reserved names."""

    condition: Node | None = None
    formulas: Mapping[str, Node] = field(default_factory=dict)


@dataclass(frozen=True)
class Rules:
    """A book's formulas, with their names resolved to the columns of one file."""

    skips: tuple[Skip, ...]
    products: Mapping[str, ProductRules]


@dataclass(frozen=True, eq=False, kw_only=True)
class Book(ABC):
    """`own` has the book's own `let`s and tables, and is what its formulas are evaluated with.

    `shows` and `expects` read the sums as inputs, under names such as `epv_loss` and `pensions.epv_loss`. `policies`,
    `valuation_day` and `basis` are None where the book leaves them out. `column_names` are those that its formulas use.
    """

    own: Program
    products: Mapping[str, Program]
    title: str
    policies: Path | None = None
    sheet: str | None = None
    date_order: DateOrder | None = None
    valuation_day: float | None = None
    basis: str | None = None
    totals: tuple[str, ...] = ()
    shows: Mapping[str, Show] = field(default_factory=dict)
    expects: tuple[Expect, ...] = ()
    column_names: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def source(self) -> Source:
        return self.own.source

    @property
    def has_named_products(self) -> bool:
        return "" not in self.products

    @property
    def has_scenarios(self) -> bool:
        return any(program.scenarios for program in self.products.values())

    @property
    def scenario_labels(self) -> Sequence[str]:
        """All its products' scenarios are paired one by one. With none, it counts as having two alike."""
        return next((each.scenarios.labels for each in self.products.values() if each.scenarios), ("1", "2"))

    @property
    def files(self) -> dict[str, str]:
        """The SHA-256 of each spec, library and table that the book reads."""
        return {name: digest for each in (self.own, *self.products.values()) for name, digest in each.files.items()}

    @abstractmethod
    def rules(self, headers: Sequence[str]) -> Rules:
        """Have the checker resolve the book's formulas against the headers of a policy file."""

    @abstractmethod
    def formula(self, text: str) -> Node:
        """Have the checker resolve an expression in the book's sums."""


@dataclass(frozen=True, eq=False, kw_only=True)
class OneProduct(Book):
    """A spec that values a portfolio by itself: every row is of its one product, which has no name."""

    @classmethod
    def of(cls, program: Program) -> "OneProduct":
        return cls(own=program, products={"": program}, title=program.title)

    def rules(self, headers: Sequence[str]) -> Rules:
        return Rules((), {"": ProductRules()})

    def formula(self, text: str) -> Node:
        return self.own.formula(text)
