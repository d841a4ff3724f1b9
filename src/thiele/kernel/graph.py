"""A kernel before it is rendered: a graph of values, and the loops and stores that use them.

Every value is a vector with one lane for each of several policies. Values are pure, and the same one is never made
twice. Each belongs to the innermost loop that changes any of its operands, and is worked out there. So what depends
only on the policy or on the year is hoisted without being asked, and what nothing uses is never rendered.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import StrEnum, auto


class Op(StrEnum):
    """What a value is."""

    LITERAL = auto()  # A number that is part of the code.
    PARAMETER = auto()  # A number that is given at each call, and is the same in every lane.
    COLUMN = auto()  # A number that is given for each policy.
    POSITION = auto()  # The policy's place among those of the call.
    LANE = auto()
    READ = auto()  # What a variable held at one point of the code.
    GATHER = auto()  # An array's entry at each lane's own index.
    LOAD = auto()  # An array's consecutive entries, from the first lane's index.
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    NEGATE = auto()
    ABS = auto()
    SQRT = auto()
    FLOOR = auto()
    CEIL = auto()
    RINT = auto()
    COPYSIGN = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    POW = auto()
    ERFC = auto()
    LOWEST = auto()  # The least over all lanes.
    SELECT = auto()
    AS_NUMBER = auto()
    LESS = auto()
    AT_MOST = auto()
    EQUAL = auto()
    UNEQUAL = auto()
    AND = auto()
    OR = auto()
    NOT = auto()


FLAGS = frozenset({Op.LESS, Op.AT_MOST, Op.EQUAL, Op.UNEQUAL, Op.AND, Op.OR, Op.NOT})


@dataclass(eq=False)
class Block:
    """Statements in order. `depth` counts the loops that it is in."""

    depth: int
    statements: list["Statement"] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Value:
    """`detail` is a literal's number, or the place of a parameter, a column, a variable or an array."""

    op: Op
    operands: tuple["Value", ...]
    detail: float
    depth: int
    is_flag: bool

    @property
    def literal(self) -> float | None:
        return self.detail if self.op is Op.LITERAL else None


@dataclass(frozen=True)
class Read:
    value: Value


@dataclass(frozen=True)
class Write:
    variable: int
    value: Value


@dataclass(frozen=True)
class Store:
    """Put the lanes in consecutive entries of an array, from the first lane's index."""

    array: int
    index: Value
    value: Value


@dataclass(frozen=True)
class AddAt:
    """Add each lane of each value to an array. The first goes at the lane's index, and the rest `stride` apart."""

    array: int
    index: Value
    stride: Value
    values: tuple[Value, ...]


@dataclass(frozen=True)
class Loop:
    body: Block


@dataclass(frozen=True)
class LeaveUnless:
    """Leave the loop unless the flag is set in some lane."""

    flag: Value


@dataclass(frozen=True)
class When:
    """Run the body only if the flag is set in some lane."""

    flag: Value
    body: Block


Statement = Read | Write | Store | AddAt | Loop | LeaveUnless | When


class Graph:
    """A kernel as it is being written. `whole_parts` has values whose floor is already known as another value."""

    def __init__(self) -> None:
        self.body = Block(0)
        self.variables = 0
        self.takes_one_policy = False  # Whether a column has the same policy in every lane.
        self.whole_parts: dict[Value, Value] = {}
        self._open = [self.body]
        self._known: dict[Hashable, Value] = {}

    def _made(self, op: Op, operands: tuple[Value, ...], detail: float, is_flag: bool) -> Value:
        key = op, operands, repr(detail), is_flag
        if key not in self._known:
            self._known[key] = Value(op, operands, detail, max([0, *(each.depth for each in operands)]), is_flag)
        return self._known[key]

    def literal(self, number: float | bool) -> Value:
        return self._made(Op.LITERAL, (), float(number), isinstance(number, bool))

    def value(self, op: Op, *operands: Value, detail: float = 0) -> Value:
        is_flag = op in FLAGS or (op is Op.SELECT and operands[1].is_flag)
        return self._simplified(op, operands) or self._made(op, operands, detail, is_flag)

    def _simplified(self, op: Op, operands: tuple[Value, ...]) -> Value | None:
        """A value that is equal to the last bit, and costs less."""
        known = [each.literal for each in operands]
        match op:
            case Op.SELECT if known[0] is not None or operands[1] is operands[2]:
                return operands[1] if known[0] else operands[2]
            case Op.ADD | Op.OR if 0 in known:
                return operands[1 - known.index(0)]
            case Op.MULTIPLY | Op.AND if 1 in known:
                return operands[1 - known.index(1)]
            case Op.AND if 0 in known:
                return self.literal(False)
            case Op.OR if 1 in known:
                return self.literal(True)
            case Op.SUBTRACT if known[1] == 0:
                return operands[0]
            case Op.DIVIDE if known[1] == 1:
                return operands[0]
            case Op.NEGATE if operands[0].op is Op.NEGATE:
                return operands[0].operands[0]
            case Op.LOG1P if operands[0].op is Op.EXPM1:
                return operands[0].operands[0]
            case Op.FLOOR:
                return self.whole_parts.get(operands[0])
        return None

    # Statements

    def add(self, statement: Statement) -> None:
        self._open[-1].statements.append(statement)

    def variable(self) -> int:
        self.variables += 1
        return self.variables - 1

    def read(self, variable: int, *index: Value) -> Value:
        """What a variable holds now, or with an index what the array at that place does."""
        value = Value(Op.READ, index, variable, self._open[-1].depth, False)
        self.add(Read(value))
        return value

    @contextmanager
    def _inside(self, block: Block) -> Iterator[None]:
        self._open.append(block)
        yield
        self._open.pop()

    @contextmanager
    def loop(self) -> Iterator[None]:
        body = Block(self._open[-1].depth + 1)
        self.add(Loop(body))
        with self._inside(body):
            yield

    @contextmanager
    def when(self, flag: Value) -> Iterator[None]:
        body = Block(self._open[-1].depth)
        self.add(When(flag, body))
        with self._inside(body):
            yield
