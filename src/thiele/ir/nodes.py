"""The nodes of a typed formula. Every name is resolved, and each node knows its type and its dependencies.

A formula is resolved once for each basis, so a node means the same wherever it is evaluated. `if`, `by year`, `and` and
`or` have all become a Choice, and every operator, function and law an Operation.
"""

from collections.abc import Iterable
from dataclasses import field
from enum import Enum
from functools import cached_property

from thiele.errors import Diagnostic, Span
from thiele.ir import operations as ops
from thiele.ir import signatures
from thiele.ir.dependencies import (
    CLOCKS,
    NOTHING,
    SCENARIO,
    TIMED,
    Dependencies,
    ReserveMethod,
    ReserveRead,
    Trait,
    only,
    union,
)
from thiele.ir.form import Form
from thiele.ir.types import Type
from thiele.scenarios.paths import Paths
from thiele.tables import library
from thiele.tables.lookup import Reading
from thiele.tables.mortality import Fractional, Mortality
from thiele.tables.scale import Scale
from thiele.tables.table import Table
from thiele.tables.yield_curve import YieldCurve

_MOST_FAULTS = 25


class Node(Form):
    """A formula. `faults` are the mistakes anywhere inside it; in a contract that has passed its checks it is empty."""

    span: Span
    type: Type = field(init=False)
    dependencies: Dependencies = field(init=False)
    faults: tuple[Diagnostic, ...] = field(init=False)

    def __post_init__(self) -> None:
        operands = self.operands()
        faults = [*(fault for operand in operands for fault in operand.faults), *self._own_faults()]
        object.__setattr__(self, "type", self._type())
        object.__setattr__(self, "dependencies", self._derive(dependencies_of(operands)))
        object.__setattr__(self, "faults", tuple(dict.fromkeys(faults))[:_MOST_FAULTS] if faults else ())

    def operands(self) -> tuple["Node", ...]:
        """The formulas that this one is made from."""
        return ()

    def _type(self) -> Type:
        return Type.NUMBER

    def _derive(self, inherited: Dependencies) -> Dependencies:
        """Its own dependencies, given those of its operands."""
        return inherited

    def _own_faults(self) -> tuple[Diagnostic, ...]:
        return ()


def dependencies_of(nodes: Iterable[Node | None]) -> Dependencies:
    return union([node.dependencies for node in nodes if node is not None])


def present(*nodes: Node | None) -> tuple[Node, ...]:
    return tuple(node for node in nodes if node is not None)


class _Typed(Node):
    """A node whose type is given, and not derived."""

    given_type: Type

    def _type(self) -> Type:
        return self.given_type


# Leaves


class Constant(_Typed):
    """A number, a date, a text, a named law, an improvement scale or a yield curve."""

    value: float | str | Mortality | Scale | YieldCurve
    traits: tuple[Trait, ...] = ()

    def _derive(self, inherited: Dependencies) -> Dependencies:
        return only(*self.traits) if self.traits else NOTHING


def number(span: Span, value: float) -> Constant:
    return Constant(span, Type.NUMBER, float(value))


class TableConstant(_Typed):
    """A declared table, or with `declared` None a built-in one, which is read only if it is needed."""

    name: str
    declared: Table | None

    @property
    def table(self) -> Table:
        return self.declared or library.built_in(self.name)

    def _derive(self, inherited: Dependencies) -> Dependencies:
        return only(Trait.TABLE)


class Input(_Typed):
    """An input or an unknown: one value for each policy."""

    name: str

    def _derive(self, inherited: Dependencies) -> Dependencies:
        return Dependencies(inputs=frozenset([self.name]))


class Cell(_Typed):
    """In a book, a row's cell in the column at that position, or with `tests_blank` whether that cell is empty."""

    position: int
    tests_blank: bool = False
    is_caseless: bool = False


class Clock(Enum):
    """The measures of time, each with the traits of a formula that reads it."""

    T = (Trait.SMOOTH, Trait.POLICY_TIME, Trait.SINCE_ISSUE)
    ELAPSED = (Trait.SMOOTH, Trait.POLICY_TIME, Trait.ELAPSED)
    TIME_IN_STATE = (Trait.SMOOTH, Trait.POLICY_TIME, Trait.CLOCK)
    ENTERED = (Trait.SMOOTH, Trait.POLICY_TIME, Trait.CLOCK, Trait.SINCE_ISSUE)
    YEAR = (Trait.YEARLY, Trait.POLICY_TIME, Trait.SINCE_ISSUE)
    MONTH = (Trait.MONTHLY, Trait.POLICY_TIME, Trait.SINCE_ISSUE)


class Time(Node):
    """The moment at which the formula is read, by one clock."""

    clock: Clock

    def _derive(self, inherited: Dependencies) -> Dependencies:
        return only(*self.clock.value)


class StateTest(Node):
    """Whether the policy is in one of these states, numbered as in the model without its guarantees."""

    states: frozenset[int]

    def _type(self) -> Type:
        return Type.CONDITION

    def _derive(self, inherited: Dependencies) -> Dependencies:
        return only(Trait.STATE)


# Arithmetic


class Named(Node):
    """A use of a `let`. It has the value of the formula, and keeps the place of the use for messages."""

    name: str
    value: Node

    def operands(self) -> tuple[Node, ...]:
        return (self.value,)

    def _type(self) -> Type:
        return self.value.type


def unnamed(node: Node) -> Node:
    """The formula itself, behind any `let`s that stand for it."""
    while isinstance(node, Named):
        node = node.value
    return node


class Operation(Node):
    """A row of the table of operations, applied to its arguments."""

    operator: ops.Operator
    arguments: tuple[Node, ...]

    def operands(self) -> tuple[Node, ...]:
        return self.arguments

    def _type(self) -> Type:
        if self.operator.takes_dates_too:
            types = {argument.type for argument in self.arguments}
            return Type.DATE if Type.DATE in types else Type.UNKNOWN if types == {Type.UNKNOWN} else Type.NUMBER
        return self.operator.gives

    def _derive(self, inherited: Dependencies) -> Dependencies:
        operator = self.operator
        if operator.shape is ops.Shape.STEPS:
            return inherited.stepped()
        if operator.shape is ops.Shape.KINKS:
            return inherited.kinked()
        if operator in (ops.POWER, ops.POWER_FROM_ZERO) and self.arguments[0].dependencies.has(Trait.SMOOTH):
            return inherited.plus(Trait.POWER)
        if operator is ops.EXP and inherited.has(Trait.POWER):
            return inherited.plus(Trait.SPIKE)
        return inherited.plus(*operator.traits) if operator.traits else inherited


class Arm(Form):
    """One way that a Choice can go."""

    test: Node
    value: Node


class Choice(_Typed):
    """The value of the first arm whose test holds, or else `otherwise`. An arm that is never taken is not evaluated."""

    arms: tuple[Arm, ...]
    otherwise: Node

    def operands(self) -> tuple[Node, ...]:
        return (*(arm.test for arm in self.arms), *self.values())

    def values(self) -> tuple[Node, ...]:
        return (*(arm.value for arm in self.arms), self.otherwise)


class Lookup(Node):
    """The entry of a lookup table that the keys pick. `source` says where the table was read from."""

    name: str
    source: str
    reading: Reading
    keys: tuple[Node, ...]

    def operands(self) -> tuple[Node, ...]:
        return self.keys

    def _type(self) -> Type:
        return Type.TEXT if self.reading.gives_text else Type.NUMBER

    def _derive(self, inherited: Dependencies) -> Dependencies:
        return inherited.stepped()


class LogLevel(Node):
    """The log of an index in the set of scenarios `name`, at `elapsed` years from the valuation date.

    It is linear between the dates of the paths, and NaN outside them. With `extends_back`, its first slope goes on
    before the valuation date, so that a claim dated then can be discounted.
    """

    name: str
    paths: Paths
    index: str
    elapsed: Node
    extends_back: bool = False

    def operands(self) -> tuple[Node, ...]:
        return (self.elapsed,)

    def _derive(self, inherited: Dependencies) -> Dependencies:
        return union([inherited, Dependencies(inputs=frozenset([SCENARIO]))])


# Lives


class Life(Form):
    """A life's age at issue, and its age at selection if that is earlier."""

    name: str
    span: Span
    age: Node
    selected: Node | None = None

    @cached_property
    def dependencies(self) -> Dependencies:
        return dependencies_of([self.age, self.selected])


class Age(Node):
    """A life's exact age, plus any rating in years."""

    life: Life
    rating: Node | None = None

    def operands(self) -> tuple[Node, ...]:
        return present(self.rating, self.life.age)

    def _derive(self, inherited: Dependencies) -> Dependencies:
        selection = dependencies_of([self.life.selected])
        return union([inherited, Dependencies(inputs=selection.inputs), only(Trait.SMOOTH, Trait.AGE)])


class Rate(Node):
    """A table's or a law's chance of death in the coming year at that age, or with `is_force` its force.

    With `is_in_force` it is the yearly rate that acts at the moment, which for a table is that of the year of age.
    """

    mortality: Node
    age: Age
    fractional: Fractional
    is_force: bool
    is_in_force: bool = False

    def operands(self) -> tuple[Node, ...]:
        return (self.mortality, self.age)

    def _derive(self, inherited: Dependencies) -> Dependencies:
        if self.is_in_force and not self.mortality.dependencies.has(Trait.SMOOTH) and not _has_a_law(self.mortality):
            return inherited.minus(Trait.SMOOTH)  # It steps only at birthdays, which are dates of any grid for a table.
        return inherited.plus(Trait.JUMPS) if inherited.has(Trait.TABLE, Trait.LIMIT, Trait.SELECT) else inherited


def _has_a_law(mortality: Node) -> bool:
    """Whether a table is not the only thing that the formula can come to."""
    if isinstance(mortality, Constant):
        return isinstance(mortality.value, Mortality) and not mortality.value.runs_by_year()
    if isinstance(mortality, Operation) and mortality.operator in ops.LAWS.values():
        return True
    return any(_has_a_law(operand) for operand in mortality.operands() if operand.type is Type.MORTALITY)


class Survival(Node):
    """1 less the integral of a density from issue to the moment. The density must be a proper one within `term`."""

    density: Node
    term: Node | None

    def operands(self) -> tuple[Node, ...]:
        return (self.density,)

    def _derive(self, inherited: Dependencies) -> Dependencies:
        of_term = Dependencies(inputs=dependencies_of([self.term]).inputs)
        return union([inherited, of_term, only(*Clock.T.value)])


# Stresses


class Base(_Typed):
    """In a stress, the value that is being changed. It is gone once the stress is applied."""


class AtPeriodEdge(Node):
    """A formula as it reads at the start of the moment's period, or at its last instant.

    There are `frequency` periods in a policy year. A frequency of 0 is for a yearly rate that acts all through its
    year.
    """

    formula: Node
    frequency: int
    is_end: bool

    def operands(self) -> tuple[Node, ...]:
        return (self.formula,)

    def _derive(self, inherited: Dependencies) -> Dependencies:
        steps = Trait.MONTHLY if self.frequency > 1 else Trait.YEARLY
        return (
            inherited.minus(*TIMED, Trait.AGE, Trait.POWER, Trait.SPIKE).plus(steps)
            if inherited.varies_in_time
            else inherited
        )


# Accounts


class Line(Form):
    """`NAME: EXPR`, as a line of an account or an argument of a result."""

    name: str
    span: Span
    value: Node


class Account(Form):
    """A balance that is rolled forward `frequency` times a year. `lines` are as written, with `opening` among them.

    `now` is the balance at a valuation date after issue, if the spec gives it. `shock` is what a stress makes of the
    balance at the valuation date, which it reads as the line `opening`.
    """

    name: str
    span: Span
    frequency: int
    lines: tuple[Line, ...]
    now: Node | None = None
    shock: Node | None = None

    def formulas(self) -> tuple[Node, ...]:
        return present(*(line.value for line in self.lines), self.now, self.shock)

    @cached_property
    def dependencies(self) -> Dependencies:
        found = dependencies_of(self.formulas())
        return found if self.now is None and self.shock is None else found.plus(Trait.ELAPSED)

    def formula(self, line: str) -> Node:
        return next(each.value for each in self.lines if each.name == line)


class AccountValue(Node):
    """A line of an account in the step that the moment belongs to, or with `line` None its balance at the moment."""

    account: Account
    line: str | None = None

    def operands(self) -> tuple[Node, ...]:
        return self.account.formulas()

    def _derive(self, inherited: Dependencies) -> Dependencies:
        steps = Trait.YEARLY if self.account.frequency == 1 else Trait.MONTHLY
        outside = self.account.dependencies.minus(*TIMED, *CLOCKS, Trait.STATE, Trait.OWN_LINE)
        return outside.plus(Trait.ACCOUNT, Trait.POLICY_TIME, steps)


class OwnLine(Node):
    """Inside an account, an earlier line of the same step."""

    line: str

    def _derive(self, inherited: Dependencies) -> Dependencies:
        return only(Trait.OWN_LINE)


# Results


class Share(Form):
    """The cashflow of that number, with its sign. With `is_net` it is a premium, scaled to a net premium."""

    cashflow: int
    sign: float
    is_net: bool = False


class Factor(Form):
    """A number that multiplies some cashflows, or divides them."""

    value: Node
    divides: bool


class Multiple(Form):
    """One term of the X in `epv(X)`."""

    shares: tuple[Share, ...]
    factors: tuple[Factor, ...] = ()


class Condition(Form):
    """The states in which a condition holds."""

    span: Span
    states: frozenset[int]


class Result(Node):
    """A call of a result. Its arguments are sorted by kind, and keep the names that its signature gives them.

    `basis` is the basis that it is on, whether it says so (`names_basis`) or takes that of the formula around it.
    `settings` are the inputs that `with` sets.
    """

    signature: signatures.Signature
    basis: str | None
    names_basis: bool = False
    numbers: tuple[Line, ...] = ()
    words: tuple[tuple[str, str], ...] = ()
    cashflows: tuple[tuple[Multiple, ...], ...] = ()
    condition: Condition | None = None
    state: int | None = None
    settings: tuple[Line, ...] = ()
    moves: frozenset[tuple[int, int]] = frozenset()

    def number(self, name: str) -> Node | None:
        for argument in self.numbers:
            if argument.name == name:
                return argument.value
        return None

    def word(self, name: str, default: str = "") -> str:
        return dict(self.words).get(name, default)

    @property
    def reserve_method(self) -> ReserveMethod | None:
        method = self.signature.reserve
        return (
            ReserveMethod.PAST_NET if method is ReserveMethod.PAST_GROSS and self.word("reserves") == "net" else method
        )

    def operands(self) -> tuple[Node, ...]:
        factors = [factor.value for terms in self.cashflows for term in terms for factor in term.factors]
        return (*factors, *(line.value for line in (*self.numbers, *self.settings)))

    def _derive(self, inherited: Dependencies) -> Dependencies:
        if self.signature in signatures.STATISTICS:
            inherited = inherited._replace(inputs=inherited.inputs - {SCENARIO})
        found, method = inherited.plus(Trait.RESULT, *self.signature.traits), self.reserve_method
        if method is not None:
            read = Dependencies(frozenset([Trait.RESERVE]), reserves=frozenset([ReserveRead(method, self.basis or "")]))
            found = union([found, read, NOTHING if self.names_basis else only(Trait.UNBASED)])
        is_later_value = method is not None or (self.signature is signatures.EPV and self.number("at") is not None)
        return found.plus(Trait.STATE) if is_later_value and self.state is None else found


class AtYearEnd(Node):
    """`value(FORMULA, year: K)`. `basis` and `state` are None unless it names them."""

    formula: Node
    year: Node
    basis: str | None = None
    state: int | None = None
    time_in_state: Node | None = None

    def operands(self) -> tuple[Node, ...]:
        return present(self.formula, self.year, self.time_in_state)

    def _derive(self, inherited: Dependencies) -> Dependencies:
        return union(
            [self.formula.dependencies.minus(*TIMED, *CLOCKS), dependencies_of([self.year, self.time_in_state])]
        ).kinked()


# Formulas with no value


class Missing(_Typed):
    """A year that `by year` does not cover just once. It is NaN, and so an error only where it is needed.

    The message and the remedy have `{year}` in the place of the year.
    """

    message: str
    remedy: str


class Undefined(_Typed):
    """A name that has no value here, though it may on another basis or in a contract. Evaluating it is an error."""

    error: Diagnostic
    traits: tuple[Trait, ...] = (Trait.UNDEFINED,)
    doubts: tuple[Diagnostic, ...] = ()

    def _derive(self, inherited: Dependencies) -> Dependencies:
        return only(*self.traits)

    def _own_faults(self) -> tuple[Diagnostic, ...]:
        return self.doubts


class Invalid(_Typed):
    """A mistake, with whatever could be made of the formulas around it. It lives only while the checker runs."""

    mistakes: tuple[Diagnostic, ...] = ()
    around: tuple[Node, ...] = ()

    def operands(self) -> tuple[Node, ...]:
        return self.around

    def _own_faults(self) -> tuple[Diagnostic, ...]:
        return self.mistakes
