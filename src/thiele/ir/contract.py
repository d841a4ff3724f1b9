"""A contract's terms and assumptions as they read on one basis.

A basis is a specialisation: it holds its own copy of the terms, with its `let`s put in. Terms that two bases read alike
are one object, since records are interned.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from enum import Enum, StrEnum, auto
from functools import cached_property
from typing import Literal, NamedTuple

from thiele.errors import Diagnostic, Span
from thiele.ir.dependencies import Dependencies, Trait, union
from thiele.ir.form import Form, walk
from thiele.ir.model import Cause, Move
from thiele.ir.nodes import (
    Account,
    Choice,
    Constant,
    Life,
    Line,
    Named,
    Node,
    Operation,
    Rate,
    dependencies_of,
    present,
)
from thiele.ir.operations import DIVIDE, MULTIPLY
from thiele.tables.mortality import Fractional
from thiele.tables.yield_curve import YieldCurve

Group = Literal["benefits", "premiums", "expenses", "charges"]

GROUPS: tuple[Group, ...] = ("benefits", "premiums", "expenses", "charges")
OUTGO: dict[str, float] = {"benefits": 1.0, "premiums": -1.0, "expenses": 1.0, "charges": -1.0}
APPROXIMATIONS = ("woolhouse", "woolhouse3", "claims_acceleration")


class Phase(Enum):
    """Where a payment stands in the order of events. The reserve at a date is taken after CLOSING, before OPENING."""

    BEFORE_ISSUE = auto()
    OPENING = auto()
    RUNNING = auto()  # Continuously, through the step.
    ON_EVENT = auto()
    CLOSING = auto()
    MATURITY = auto()  # At the end of the term, after the last reserve.


class Timing(Form):
    """When a cashflow is paid, as data. `words` say it in a report.

    A regular payment falls `frequency` times a year from the start of its window; with `is_per_year` its amount is
    shared among them. A single payment has a frequency of 0. It is at issue or at maturity, or with `year` it is `lag`
    of the way through that policy year. A claim is paid `lag` of the way through the 1/`frequency` of a policy year
    that holds its event, or with a frequency of 0 at once.

    With `months_apart`, a regular payment falls only in every so many of its months, as each policy has it.
    """

    phase: Phase
    words: str
    frequency: int = 0
    is_per_year: bool = False
    lag: float = 0.0
    year: Node | None = None
    months_apart: Node | None = None

    @property
    def is_regular(self) -> bool:
        return self.phase in (Phase.OPENING, Phase.CLOSING) and self.frequency > 0

    @property
    def is_single(self) -> bool:
        return self.phase not in (Phase.RUNNING, Phase.ON_EVENT) and not self.frequency

    @property
    def is_at_issue(self) -> bool:
        return self.is_single and self.year is None and self.phase is not Phase.MATURITY

    @property
    def is_integrated(self) -> bool:
        """Whether it is paid at instants between the grid's dates."""
        return self.phase is Phase.RUNNING or (self.phase is Phase.ON_EVENT and not self.frequency)


class Limits(Form):
    """The clauses that bound a cashflow's window. `length` and `guarantee` are in years from the window's start.

    `after` and `up_to` are in years of each stay in the state.
    """

    first_year: Node | None = None
    last_year: Node | None = None
    from_age: Node | None = None
    until_age: Node | None = None
    length: Line | None = None
    guarantee: Line | None = None
    after: Line | None = None
    up_to: Line | None = None

    @property
    def has_waiting(self) -> bool:
        return self.after is not None or self.up_to is not None

    def formulas(self) -> tuple[Node, ...]:
        lengths = [
            clause.value for clause in (self.length, self.guarantee, self.after, self.up_to) if clause is not None
        ]
        return present(self.first_year, self.last_year, self.from_age, self.until_age, *lengths)


class Cashflow(Form):
    """One line of benefits, premiums, expenses or charges. It is paid in `states`, or on `moves`.

    While guarantee number `guarantee` runs, it is paid in the states `vested` too.
    """

    label: str
    group: Group
    span: Span
    amount: Node
    timing: Timing
    limits: Limits
    states: tuple[int, ...] = ()
    moves: tuple[Move, ...] = ()
    guarantee: int | None = None
    vested: tuple[int, ...] = ()

    def date_formulas(self) -> tuple[Node, ...]:
        """The formulas that fix its dates."""
        return present(*self.limits.formulas(), self.timing.year, self.timing.months_apart)

    @cached_property
    def dependencies(self) -> Dependencies:
        return dependencies_of([self.amount, *self.date_formulas()])

    @cached_property
    def paying_states(self) -> tuple[int, ...]:
        """The states in which it is paid, or from which a move pays it."""
        return tuple(sorted({*self.states, *self.vested, *(source for source, _ in self.moves)}))

    @cached_property
    def shapes_grid(self) -> bool:
        """Whether its amount is integrated and changes within a step, so that the grid must suit it."""
        amount = self.amount.dependencies
        return self.timing.is_integrated and amount.has(Trait.SMOOTH, Trait.JUMPS) and not amount.has(Trait.RESERVE)

    @cached_property
    def grid_dependencies(self) -> Dependencies:
        """What the dates that it puts on the grid depend on."""
        return dependencies_of([*self.date_formulas(), self.amount if self.shapes_grid else None])


class ProfitTest(Form):
    """A profit test. It holds the reserves that `reserves` gives, or with None either zeroised ones or none."""

    span: Span
    frequency: int
    basis: str | None
    discount: Node
    reserves: Node | None
    is_zeroised: bool
    tax: Node | None = None
    capital: Node | None = None


class Terms(Form):
    """What the policy promises, as against what is assumed about it."""

    lives: tuple[Life, ...] = ()
    term: Node | None = None
    cashflows: tuple[Cashflow, ...] = ()
    accounts: tuple[Account, ...] = ()
    profit_test: ProfitTest | None = None


class HazardKind(StrEnum):
    """What a hazard's formula gives."""

    TABLE = auto()  # A table or a law.
    FORCE = auto()
    SURVIVAL = auto()
    RATE = auto()  # An independent yearly rate.
    PROBABILITY = auto()  # A dependent yearly probability, or the chance of a dated move.


class Hazard(Form):
    """The line of a basis for one cause. `life` is the one whose age a table is read at.

    `frequency` is how often in a year a dated move can happen, or 0 for a move at any time. `multiple` scales the force
    of a table, a force or a survival function.
    """

    cause: Cause
    span: Span
    kind: HazardKind
    value: Node
    frequency: int
    fractional: Fractional
    life: Life | None
    multiple: float = 1.0

    @cached_property
    def is_multiple_of_q(self) -> bool:
        """Whether the formula is some factor times `q(...)`, in which case it stops at 1."""
        return bool(rates_multiplied(self.value))


def rates_multiplied(formula: Node) -> list[Rate]:
    """The calls of `q` that the formula is a multiple of, on any of the ways that it can go."""
    found, seen = [formula], {formula}
    for node in found:
        factors: tuple[Node, ...] = ()
        if isinstance(node, Named):
            factors = (node.value,)
        elif isinstance(node, Choice):
            factors = node.values()
        elif isinstance(node, Operation) and node.operator in (MULTIPLY, DIVIDE):
            factors = node.arguments if node.operator is MULTIPLY else node.arguments[:1]
        found += [factor for factor in factors if factor not in seen]
        seen.update(factors)
    return [node for node in found if isinstance(node, Rate) and not node.is_force]


class InterestKind(StrEnum):
    """What the interest formula gives."""

    EFFECTIVE = auto()
    FORCE = auto()
    SPOT = auto()


class Interest(Form):
    """The interest line of a basis."""

    kind: InterestKind
    value: Node

    @cached_property
    def yield_curves(self) -> list[YieldCurve]:
        """The curves that the formula reads."""
        constants = [node.value for node in walk(self.value) if isinstance(node, Constant)]
        return [value for value in constants if isinstance(value, YieldCurve)]


class ExitAtOnce(Form):
    """The share of policies that a stress takes out at the valuation date, evenly by those decrements."""

    span: Span
    causes: tuple[Cause, ...]
    share: Node


class Quotation(NamedTuple):
    """Where a `let` is written, for messages and reports: its name, its whole line and its formula."""

    name: str
    name_span: Span
    span: Span
    formula: Span


class Basis(Form):
    """A set of assumptions, with the contract's terms as they read on it.

    `lets` and `unused` (imported lines for causes that the contract lacks) are only for reports. `faults` are mistakes
    that matter only if the basis is used. No move leaves a state in `closed_states`.
    """

    name: str
    span: Span | None
    terms: Terms
    interest: Interest | None = None
    hazards: tuple[Hazard, ...] = ()
    fractional: Fractional = "udd"
    approximations: frozenset[str] = frozenset()
    lets: tuple[Quotation, ...] = ()
    unused: tuple[Span, ...] = ()
    faults: tuple[Diagnostic, ...] = ()
    closed_states: frozenset[int] = frozenset()
    exits_at_once: tuple[ExitAtOnce, ...] = ()

    @property
    def cashflows(self) -> tuple[Cashflow, ...]:
        return self.terms.cashflows

    def group(self, name: str) -> list[Cashflow]:
        return [cashflow for cashflow in self.terms.cashflows if cashflow.group == name]

    @cached_property
    def hazard_of(self) -> dict[Cause, Hazard]:
        return {hazard.cause: hazard for hazard in self.hazards}

    @cached_property
    def frame(self) -> "Basis":
        """The basis without its name or anything that is paid. Bases with one frame can share their projections."""
        terms = Terms(self.terms.lives, self.terms.term)
        return replace(self, name="", span=None, terms=terms, lets=(), unused=())

    def reads_a_scenario(self, cashflows: Iterable[Cashflow]) -> bool:
        """Whether a projection of those cashflows differs from one scenario to another."""
        return self.frame_dependencies.reads_a_scenario or any(each.dependencies.reads_a_scenario for each in cashflows)

    @property
    def uses_woolhouse(self) -> bool:
        return not self.approximations.isdisjoint(("woolhouse", "woolhouse3"))

    def _frame_formulas(self) -> Iterator[Node | None]:
        yield self.terms.term
        for life in self.terms.lives:
            yield from (life.age, life.selected)
        yield from (hazard.value for hazard in self.hazards)
        yield from (each.share for each in self.exits_at_once)

    @cached_property
    def transition_dependencies(self) -> Dependencies:
        """What the term, the ages and the hazards depend on."""
        return dependencies_of(self._frame_formulas())

    @cached_property
    def frame_dependencies(self) -> Dependencies:
        """What a projection depends on whatever is paid: the term, the ages, the hazards and the interest."""
        if self.interest is None:
            return self.transition_dependencies
        found = union([self.transition_dependencies, self.interest.value.dependencies])
        return found.plus(Trait.ELAPSED) if self.interest.kind is InterestKind.SPOT else found
