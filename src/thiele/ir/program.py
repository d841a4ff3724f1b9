"""A whole checked contract, which is all that the stages after the checker are given."""

import datetime
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property, wraps
from typing import TypeVar, TypeVarTuple, cast

import numpy as np

from thiele.arrays import Data, Mask, Numbers
from thiele.dates import as_date
from thiele.errors import Diagnostic, Source, Span, ThieleError, error, listing, suggest
from thiele.ir.contract import Basis, Cashflow, ProfitTest, Quotation, Terms
from thiele.ir.dependencies import Dependencies, Trait
from thiele.ir.model import Model
from thiele.ir.nodes import Node
from thiele.ir.types import Type

Setting = float | str

Found = TypeVar("Found")
Arguments = TypeVarTuple("Arguments")


def shown(value: Setting) -> str:
    return f'"{value}"' if isinstance(value, str) else f"{value:.12g}"


@dataclass(frozen=True)
class InputDeclaration:
    """An input with its default and its range.

    `is_interest` marks one that is used as an interest rate as it stands.
    """

    name: str
    span: Span
    type: Type
    default: Setting
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[Setting, ...] = ()
    is_interest: bool = False

    @property
    def is_text(self) -> bool:
        return self.type is Type.TEXT

    def shown(self, value: Setting) -> str:
        return str(self.plain(value)) if self.type is Type.DATE else shown(value)

    def plain(self, value: Setting) -> Setting | datetime.date:
        """The value as a user would have it."""
        return as_date(value) if self.type is Type.DATE and not isinstance(value, str) else value

    @property
    def allowed(self) -> str:
        if self.choices:
            return listing([self.shown(choice) for choice in self.choices])
        return "..".join(self.shown(edge) if math.isfinite(edge) else "" for edge in (self.low, self.high))

    def refuses(self, values: Data) -> Mask:
        if self.choices:
            return ~np.isin(values, self.choices)
        numbers = cast(Numbers, values)
        return False if self.is_text else (numbers < self.low) | (numbers > self.high)

    def outside(self, value: Setting, span: Span | None = None) -> ThieleError:
        what = "not one of its choices" if self.choices else f"outside its range {self.allowed}"
        remedy = f"use {self.allowed}" if self.choices else "use a value in the range, or widen the range"
        return error(span or self.span, f"input `{self.name}` is {self.shown(value)}, which is {what}", remedy)


@dataclass(frozen=True, eq=False)
class Unknown:
    """A value that is found as the root of an equation: `sides` are equal, or with none the loss on `basis` is zero."""

    name: str
    name_span: Span
    span: Span
    basis: str | None
    sides: tuple[Node, ...]
    unit: Node | None


@dataclass(frozen=True, eq=False)
class Show:
    """A `show` line, or with `is_summed` a `total` line."""

    span: Span
    value: Node
    is_summed: bool


@dataclass(frozen=True, eq=False)
class Expect:
    """An `expect` line. `expected` keeps the digits that were written, since the last sets the default tolerance."""

    span: Span
    value: Node
    written: str
    expected: Decimal
    within: float | None


@dataclass(frozen=True, eq=False)
class Program(ABC):
    """A contract, or a library, that has passed its checks.

    `issued` is the date of time 0, if it has one. `files` has the SHA-256 of each file that was read. `named_bases` are
    the bases that the spec's own file declares or mentions. `status`, `lets` and `used_names` are only quoted in
    reports. `derived` holds what has been worked out from the rest.
    """

    source: Source
    title: str
    is_library: bool
    is_empty: bool
    model: Model
    has_states: bool
    inputs: Mapping[str, InputDeclaration]
    unknowns: Mapping[str, Unknown]
    bases: Mapping[str, Basis]
    default_basis: str | None
    issued: Node | None
    shows: Mapping[str, Show]
    expects: tuple[Expect, ...]
    reads_valuation_date: bool
    named_bases: frozenset[str]
    status: Span | None
    lets: tuple[Quotation, ...]
    used_names: frozenset[str]
    sources: tuple[Source, ...]
    files: Mapping[str, str]
    warnings: tuple[Diagnostic, ...]
    derived: dict[Hashable, object] = field(default_factory=dict, init=False, repr=False)

    @abstractmethod
    def formula(self, text: str) -> Node:
        """Have the checker resolve an expression from outside the spec, such as `thiele eval` takes."""

    @abstractmethod
    def state(self, text: str, origin: str = "<expression>") -> int:
        """Have the checker resolve a condition from outside the spec to the one state that it picks."""

    @abstractmethod
    def on_basis(self, name: str | None) -> "Program":
        """The same contract with that basis as its default, and its unknowns still priced as they were."""

    def basis(self, name: str | None = None, span: Span | None = None) -> Basis:
        """The named or default basis. One that does not fit this contract is refused only here, when it is used."""
        name = name or self.default_basis
        if name is None:
            return Basis("", None, Terms())
        if name not in self.bases:
            raise error(span, f"there is no basis `{name}`", suggest(name, self.bases))
        if self.bases[name].faults:
            raise ThieleError(*self.bases[name].faults)
        return self.bases[name]

    def bases_in_use(self) -> list[Basis]:
        """The default basis first, then the file's own and the imported ones that it names."""
        others = [basis for name, basis in self.bases.items() if name in self.named_bases - {self.default_basis}]
        return [self.basis(), *(basis for basis in others if not basis.faults)]

    def needs_valuation_time(self, dependencies: Dependencies) -> bool:
        """Whether the valuation date can matter to a formula. A result may reach it through any basis."""
        return dependencies.has(Trait.ELAPSED) or (dependencies.has(Trait.RESULT) and self.reads_valuation_date)

    # The terms on the default basis. Their labels, groups, timings and states are the same on every basis.

    @property
    def terms(self) -> Terms:
        return self.bases[self.default_basis].terms if self.default_basis else Terms()

    @cached_property
    def cashflows(self) -> dict[str, Cashflow]:
        return {cashflow.label: cashflow for cashflow in self.terms.cashflows}

    def group(self, name: str) -> list[Cashflow]:
        return [cashflow for cashflow in self.terms.cashflows if cashflow.group == name]

    @property
    def has_term(self) -> bool:
        return self.terms.term is not None

    @property
    def profit_test(self) -> ProfitTest | None:
        return self.terms.profit_test


def derived(find: Callable[[Program, *Arguments], Found]) -> Callable[[Program, *Arguments], Found]:
    """Cache a function of a program that no input can change. The answers live as long as the program does."""

    @wraps(find)
    def cached(program: Program, *arguments: *Arguments) -> Found:
        call = (find, *arguments)
        if call not in program.derived:
            program.derived.setdefault(call, find(program, *arguments))
        return cast(Found, program.derived[call])

    return cached
