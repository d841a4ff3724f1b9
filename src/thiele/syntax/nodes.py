"""The syntax tree. It records what was written; `thiele.check` decides what it means."""

from collections.abc import Callable
from typing import Literal

from pydantic import BaseModel, ConfigDict

from thiele.errors import Span

Group = Literal["benefits", "premiums", "expenses", "charges"]


class Node(BaseModel):
    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, defer_build=True)

    span: Span

    def children(self) -> list["Node"]:
        found: list[Node] = []
        for value in self.__dict__.values():
            if isinstance(value, Node):
                found.append(value)
            elif isinstance(value, tuple):
                found += [item for item in value if isinstance(item, Node)]
        return found

    def walk(self) -> list["Node"]:
        """This node and all below it."""
        found: list[Node] = [self]
        for node in found:
            found.extend(node.children())
        return found

    def rewritten(self, change: Callable[["Node"], "Node | None"]) -> "Node":
        """A copy in which each node that `change` answers for is replaced."""
        if (changed := change(self)) is not None:
            return changed
        fields: dict[str, object] = {}
        for field, value in self.__dict__.items():
            if isinstance(value, Node):
                fields[field] = value.rewritten(change)
            elif isinstance(value, tuple):
                fields[field] = tuple(v.rewritten(change) if isinstance(v, Node) else v for v in value)
        return self.model_copy(update=fields)

    def shape(self) -> object:
        """What the node says, without where: equal for two layouts of the same text."""
        return type(self).__name__, tuple(_shape(v) for k, v in self.__dict__.items() if k != "span")


def _shape(value: object) -> object:
    if isinstance(value, tuple):
        return tuple(_shape(item) for item in value if item != ())
    return value.shape() if isinstance(value, Node) else value


# Expressions


class Expr(Node):
    pass


class Number(Expr):
    value: float
    written: str


class Text(Expr):
    value: str


class Name(Expr):
    name: str


class Word(Node):
    """A name that is not itself a value: an option's, a column's or an account line's."""

    name: str


class Base(Expr):
    """The word `base` in a stress, which stands for a value of that kind."""

    kind: str


class StepLength(Expr):
    """The length of an account's step, which the checker adds to each `growth_of` in its lines."""

    years: float


class OwnLine(Expr):
    """Inside an account, one of its own lines. The checker puts it in place of the Name."""

    name: str


class Member(Expr):
    owner: Expr
    member: Word


class Entry(Node):
    """`NAME: EXPR`, as a call's option or a line of an account or a profit test."""

    name: Word
    value: Expr


class Move(Expr):
    """`CONDITION -> CONDITION`, as the argument of `force_of`."""

    source: Expr
    target: Expr


class Call(Expr):
    callee: Expr
    arguments: tuple[Expr, ...]
    options: tuple[Entry, ...]

    def option(self, name: str) -> Expr | None:
        for entry in self.options:
            if entry.name.name == name:
                return entry.value
        return None


class Unary(Expr):
    operator: Literal["-", "not"]
    operand: Expr


class Chain(Expr):
    """Operators of one strength, applied left to right. It is flat, so a long sum is not deep."""

    operands: tuple[Expr, ...]
    operators: tuple[str, ...]


class If(Expr):
    condition: Expr
    then: Expr
    otherwise: Expr


class Years(Node):
    """Policy years, both ends included; `last` is None where they run on."""

    first: Expr
    last: Expr | None


class Band(Node):
    years: Years
    value: Expr


class ByYear(Expr):
    bands: tuple[Band, ...]


# Cashflows


class Timing(Node):
    pass


class Regular(Timing):
    frequency: int
    advance: bool
    per_year: bool
    months_apart: Expr | None = None


class Continuous(Timing):
    pass


class Once(Timing):
    when: Literal["before issue", "issue", "maturity", "start", "middle", "end"]
    year: Expr | None = None


class Event(Node):
    subject: Expr
    life: Name | None
    target: Expr | None


class Claim(Timing):
    """Paid `point` of the way through the 1/`frequency` of a year that holds the event; 0 is at once."""

    event: Event
    frequency: int = 0
    point: float = 0.0


class Clause(Node):
    kind: Literal["in years", "from age", "until age", "for", "while", "guaranteed", "after", "up to"]
    value: Expr
    last: Expr | None = None
    per_year: int = 1  # How many of the unit that `value` is in make a year.


class Cashflow(Node):
    label: Name
    amount: Expr
    timing: Timing
    clauses: tuple[Clause, ...]


class Cashflows(Node):
    group: Group
    lines: tuple[Cashflow, ...]


# Bases


class Interest(Node):
    kind: Literal["effective", "force", "spot"]
    value: Expr


class Hazard(Node):
    """`frequency` is how often in a year a dated move can happen, or 0 for one at any time."""

    kind: Literal["table", "force", "survival", "density", "rate", "probability"]
    value: Expr
    frequency: int


class HazardLine(Node):
    """`names` holds the life (if named), the decrement, or the two states."""

    cause: Literal["mortality", "decrement", "transition"]
    names: tuple[Name, ...]
    hazard: Hazard


class Convention(Node):
    kind: Literal["fractional", "approximate"]
    names: tuple[Name, ...]


class Basis(Node):
    name: Name
    parent: Name | None
    lines: tuple[Node, ...]


class StressLine(Node):
    """`name` is the first word of what it changes. It may go on with `of LIFE` or `-> TARGET`."""

    name: Name
    life: Name | None
    target: Name | None
    measure: Literal["usual", "force", "at once"]
    value: Expr

    @property
    def subject(self) -> str:
        life, target = f" of {self.life.name}" if self.life else "", f" -> {self.target.name}" if self.target else ""
        return f"{self.name.name}{life}{target}"


class Stress(Node):
    name: Name
    lines: tuple[StressLine, ...]


# Other statements


class Title(Node):
    text: str


class Import(Node):
    path: Text


class Declaration(Node):
    name: Name


class Input(Declaration):
    default: Expr
    low: Expr | None = None
    high: Expr | None = None
    choices: tuple[Expr, ...] = ()


class Let(Declaration):
    value: Expr


class Life(Declaration):
    """With `is_born`, `age` holds the date of birth."""

    age: Expr
    selected: Expr | None
    is_born: bool = False


class RowTest(Node):
    """One `HEADER = VALUE` of a table's `where`."""

    header: str
    value: Number | Text


class Table(Declaration):
    """Exactly one of `rows` (the words of each line), `path`, `soa` and `same_as` is given."""

    closed: bool
    rows: tuple[tuple[str, ...], ...] | None = None
    path: Text | None = None
    sheet: Text | None = None
    column: Text | None = None
    soa: Number | None = None
    where: tuple[RowTest, ...] = ()
    same_as: Name | None = None


class Scenarios(Declaration):
    """They come from a file or from a generator."""

    path: Text | None = None
    sheet: Text | None = None
    is_returns: bool = False
    generator: Expr | None = None


class Account(Declaration):
    frequency: int
    now: Expr | None
    lines: tuple[Entry, ...]


class Solve(Declaration):
    """By equivalence where `sides` is empty."""

    basis: Name | None
    sides: tuple[Expr, ...]
    unit: Expr | None


class States(Node):
    kind: Literal["states", "decrements"]
    names: tuple[Name, ...]


class Status(Node):
    condition: Expr


class Term(Node):
    years: Expr


class Issued(Node):
    date: Expr


class ProfitTest(Node):
    frequency: int
    lines: tuple[Entry, ...]


class Expect(Node):
    value: Expr
    expected: Number
    within: Number | None


class Show(Node):
    value: Expr
    name: Name | None
    summed: bool

    @property
    def heading(self) -> str:
        return self.name.name if self.name else self.value.span.text


# Books


class BookStatement(Node):
    pass


class BookTitle(BookStatement):
    text: str


class Policies(BookStatement):
    path: Text
    sheet: Text | None
    dates: Text | None


class Valued(BookStatement):
    date: Expr
    basis: Name | None


class Skip(BookStatement):
    condition: Expr


class Columns(BookStatement):
    lines: tuple[Entry, ...]


class Product(BookStatement):
    name: Name
    path: Text
    condition: Expr | None
    lines: tuple[Entry, ...]


class File(Node):
    statements: tuple[Node, ...]
