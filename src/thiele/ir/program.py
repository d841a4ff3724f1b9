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
from thiele.ir.changes import Stress
from thiele.ir.contract import Basis, Cashflow, ProfitTest, Quotation, Terms
from thiele.ir.dependencies import Dependencies, Trait
from thiele.ir.model import Model
from thiele.ir.nodes import Node, Result
from thiele.ir.stress import UNDER, stressed
from thiele.ir.types import Type
from thiele.scenarios.paths import Paths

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

    `stresses[basis][name]` is a stress as it reads on that basis. `scenarios` are the paths with the most dates, of any
    that it has. `issued` is the date of time 0, if it has one. `files` has the SHA-256 of each file that was read.
    `named_bases` are the bases that the spec's own file declares or mentions. `status`, `lets` and `used_names` are
    only quoted in reports. `derived` holds what has been worked out from the rest.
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
    stresses: Mapping[str, Mapping[str, Stress]]
    issued: Node | None
    scenarios: Paths | None
    shows: Mapping[str, Show]
    expects: tuple[Expect, ...]
    reads_valuation_date: bool
    reads_clock: bool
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
        """The named or default basis. One that does not fit this contract is refused only here, when it is used.

        `BASIS under STRESS` names a stressed one.
        """
        name = name or self.default_basis
        if name is None:
            return Basis("", None, Terms())
        if UNDER in name:
            return _under_a_stress(self, name)
        if name not in self.bases:
            raise error(span, f"there is no basis `{name}`", suggest(name, self.bases))
        if self.bases[name].faults:
            raise ThieleError(*self.bases[name].faults)
        return self.bases[name]

    def basis_of_profits(self, result: Result) -> str | None:
        """The basis that a profit result names, or else the profit test's own, under any stress that it is under."""
        if result.names_basis or self.profit_test is None:
            return result.basis
        _, under, stresses = (result.basis or "").partition(UNDER)
        return f"{self.profit_test.basis or self.default_basis}{under}{stresses}"

    def unused_stress_lines(self) -> list[Span]:
        """The lines of imported stresses that name nothing in this contract."""
        return [span for stress in self.stresses.get(self.default_basis or "", {}).values() for span in stress.unused]

    def bases_in_use(self) -> list[Basis]:
        """The default basis first, then the file's own and the imported ones that it names."""
        others = [basis for name, basis in self.bases.items() if name in self.named_bases - {self.default_basis}]
        return [self.basis(), *(basis for basis in others if not basis.faults)]

    def needs_valuation_time(self, dependencies: Dependencies) -> bool:
        """Whether the valuation date can matter to a formula. A result may reach it through any basis."""
        may_reach_it = self.reads_valuation_date or any(self.stresses.values())
        return dependencies.has(Trait.ELAPSED) or (dependencies.has(Trait.RESULT) and may_reach_it)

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


@derived
def _under_a_stress(program: Program, name: str) -> Basis:
    inner, _, last = name.rpartition(UNDER)
    basis, stress = program.basis(inner), program.stresses[name.partition(UNDER)[0]].get(last)
    if stress is None:
        raise error(None, f"there is no stress `{last}`", suggest(last, program.stresses[name.partition(UNDER)[0]]))
    if stress.faults:
        raise ThieleError(*stress.faults)
    return stressed(basis, stress, program.model)
