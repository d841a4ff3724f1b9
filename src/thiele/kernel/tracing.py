"""Stand-ins for arrays, which answer to numpy by adding to a kernel's graph.

The engine's formulas, hazards, transitions and payments are written once, with numpy. Run on these stand-ins, the same
code writes a kernel. A question about the data gets the cautious answer: `any` is true, and `all` is false.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from thiele.arrays import Floats, Mask, Numbers, Traced
from thiele.kernel.graph import AddAt, Graph, LeaveUnless, Op, Store, Value, Write
from thiele.kernel.identities import survival

LANES = 8


class NotCompiledError(Exception):
    """Something that a kernel cannot do. Its text completes "left the kernel because of"."""


class Tracer:
    """Writes one kernel. `parameters`, `columns` and `arrays` are what it must be given, each under a key."""

    def __init__(self) -> None:
        self.graph = Graph()
        self.parameters: dict[Hashable, float | None] = {}
        self.columns: dict[Hashable, None] = {}
        self.arrays: dict[Hashable, Floats | None] = {}

    def wrap(self, *values: Value, has_nodes: bool = False) -> Floats:
        return cast(Floats, StandIn(self, values, has_nodes))

    def _given(self, op: Op, known: Mapping[Hashable, object], key: Hashable) -> Floats:
        return self.wrap(self.graph.value(op, detail=list(known).index(key)))

    def parameter(self, key: Hashable, number: float | None = None) -> Floats:
        """A number for the whole call. Without `number`, the caller gives it each time."""
        self.parameters.setdefault(key, number)
        return self._given(Op.PARAMETER, self.parameters, key)

    def column(self, key: Hashable) -> Floats:
        self.columns.setdefault(key)
        return self._given(Op.COLUMN, self.columns, key)

    def array(self, key: Hashable, entries: Floats | None = None) -> int:
        self.arrays.setdefault(key, entries)
        return list(self.arrays).index(key)

    def stand_in(self, value: object) -> "StandIn":
        """Python's own numbers are part of the engine, and become literals. numpy's are data, and become parameters."""
        if isinstance(value, StandIn):
            return value
        if isinstance(value, np.ndarray) and value.ndim == 3:
            return StandIn(self, tuple(self.graph.literal(each) for each in value.ravel().tolist()), True)
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.flat[0]
        if isinstance(value, np.float64) and math.isfinite(value) and value not in (0, 1):
            return self.stand_in(self.parameter(float(value), float(value)))
        if not isinstance(value, bool | int | float | np.bool_ | np.number):
            raise NotCompiledError("a text that changes with time")
        return StandIn(
            self, (self.graph.literal(bool(value) if isinstance(value, bool | np.bool_) else float(value)),), False
        )

    def number(self, value: object) -> Value:
        (found,) = self.stand_in(value).values
        return _as_number(self.graph, found)

    def flag(self, value: object) -> Value:
        (found,) = self.stand_in(value).values
        return _as_flag(self.graph, found)

    def apply(self, op: Op, *operands: object, detail: int = 0) -> Floats:
        """One operation, at each node if any operand has nodes."""
        graph, stand_ins = self.graph, [self.stand_in(each) for each in operands]
        count = max([1, *(len(each.values) for each in stand_ins)])
        at_nodes = [[each.values[node if each.has_nodes else 0] for each in stand_ins] for node in range(count)]
        values = [_applied(graph, op, each, detail) for each in at_nodes]
        return self.wrap(*values, has_nodes=any(each.has_nodes for each in stand_ins))

    # Statements

    @contextmanager
    def counting(self, first: Numbers, goes_on: Callable[[Floats], Mask], by: int = 1) -> Iterator[Floats]:
        """A loop that counts up from `first` for as long as the test holds in any lane."""
        counter = Variable(self, first)
        with self.graph.loop():
            number = counter.read()
            self.leave_unless(goes_on(number))
            yield number
            counter.write(number + by)

    def leave_unless(self, flag: Mask) -> None:
        self.graph.add(LeaveUnless(self.flag(flag)))

    def store(self, array: Hashable, index: Numbers, value: Numbers | Mask) -> None:
        self.graph.add(Store(self.array(array), self.number(index), self.number(value)))

    def add_at(self, array: Hashable, index: Numbers, stride: Numbers, values: Sequence[Numbers]) -> None:
        self.graph.add(
            AddAt(self.array(array), self.number(index), self.number(stride), tuple(map(self.number, values)))
        )

    def load(self, array: Hashable, index: Numbers) -> Floats:
        return self.apply(Op.LOAD, index, detail=self.array(array))

    def gather(self, array: Hashable, index: Numbers) -> Floats:
        return self.apply(Op.GATHER, index, detail=self.array(array))


class Variable:
    """A number that a loop carries from one turn to the next."""

    def __init__(self, tracer: Tracer, first: Numbers | Mask) -> None:
        self.tracer, self.place = tracer, tracer.graph.variable()
        self.write(first)

    def read(self) -> Floats:
        return self.tracer.wrap(self.tracer.graph.read(self.place))

    def write(self, value: Numbers | Mask) -> None:
        self.tracer.graph.add(Write(self.place, self.tracer.number(value)))


def _as_number(graph: Graph, value: Value) -> Value:
    if not value.is_flag:
        return value
    return graph.value(Op.AS_NUMBER, value) if value.literal is None else graph.literal(value.literal)


def _as_flag(graph: Graph, value: Value) -> Value:
    return value if value.is_flag else _applied(graph, Op.UNEQUAL, [value, graph.literal(0.0)], 0)


def _applied(graph: Graph, op: Op, operands: list[Value], detail: int) -> Value:
    if op in (Op.AND, Op.OR, Op.NOT):
        operands = [_as_flag(graph, each) for each in operands]
    elif op is Op.SELECT:
        test, *ways = operands
        operands = [
            _as_flag(graph, test),
            *(ways if all(each.is_flag for each in ways) else [_as_number(graph, each) for each in ways]),
        ]
    else:
        operands = [_as_number(graph, each) for each in operands]
    if op in _FOLDED and all(each.literal is not None for each in operands):
        return graph.literal(_FOLDED[op](*(each.literal for each in operands)).item())
    if op in (Op.EXP, Op.EXPM1) and operands[0].op is Op.NEGATE and (found := survival(graph, operands[0].operands[0])):
        return found.whole if op is Op.EXP else found.less_one
    return graph.value(op, *operands, detail=detail)


class StandIn(Traced, NDArrayOperatorsMixin):
    """An array of [policy, step] for one step, or with `has_nodes` of [node, policy, step]."""

    size = 2  # All that the engine asks of a size is whether it is 1.

    def __init__(self, tracer: Tracer, values: tuple[Value, ...], has_nodes: bool) -> None:
        self.tracer, self.values, self.has_nodes = tracer, values, has_nodes

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.values), 1, 1) if self.has_nodes else (1, 1)

    @property
    def depth(self) -> int:
        """How many loops deep it has to be worked out."""
        return max(value.depth for value in self.values)

    def __bool__(self) -> bool:
        raise NotCompiledError("a formula that kernels do not cover")

    def __getitem__(self, index: int | slice | tuple[object, ...]) -> "StandIn":
        if isinstance(index, tuple) or not self.has_nodes:
            return self
        picked = self.values[index]
        return StandIn(self.tracer, picked if isinstance(picked, tuple) else (picked,), isinstance(picked, tuple))

    def nodes(self) -> list[Floats]:
        return [self.tracer.wrap(value) for value in self.values]

    def any(self, axis: int | None = None) -> Mask:
        if axis == 0:
            return cast(Mask, reduce(np.logical_or, self.nodes()))
        return any(value.literal != 0 for value in self.values)

    def all(self) -> bool:
        return all(value.literal for value in self.values)

    def max(self, axis: int, keepdims: bool) -> "StandIn":
        return self  # There is only one step to take it over.

    def astype(self, _: type) -> Floats:
        return self.tracer.apply(Op.ADD, self, 0.0)

    def clip(self, low: Numbers, high: Numbers) -> Floats:
        return _clip(self.tracer, cast(Floats, self), low, high)

    def index_into(self, table: Floats) -> Floats:
        tracer, key = self.tracer, table.tobytes()
        tracer.array(key, np.ascontiguousarray(table, dtype=float))
        last = tracer.parameter(("last", key), len(table) - 1.0)
        return tracer.gather(key, held_within(cast(Floats, self), 0.0, last))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: object, **options: object) -> object:
        if method == "__call__" and ufunc in _OPS:
            return self.tracer.apply(_OPS[ufunc], *operands)
        if method == "__call__" and ufunc.__name__ in _COMPOSED:
            return _COMPOSED[ufunc.__name__](self.tracer, *map(self.tracer.stand_in, operands))
        raise NotCompiledError("a function that kernels do not cover")

    def __array_function__(
        self, function: Callable[..., object], _: object, operands: tuple[object, ...], options: dict[str, object]
    ) -> object:
        if function.__name__ not in _COMPOSED:
            raise NotCompiledError("a function that kernels do not cover")
        return _COMPOSED[function.__name__](self.tracer, *operands, **options)


def held_within(value: Floats, low: Numbers, high: Numbers) -> Floats:
    """The nearest number in the range, which for NaN is `low`. It makes an index safe."""
    return earliest(np.where(value > low, value, low), high)


def earliest(*values: Numbers) -> Floats:
    """The least of numbers that are never NaN."""
    return cast(Floats, reduce(lambda one, other: np.where(one < other, one, other), values))


def any_of(flags: list[Mask]) -> Mask:
    found: Mask = np.False_
    for flag in flags:
        found = found | flag
    return found


def any_differ(some: Sequence[Numbers], others: Sequence[Numbers]) -> Mask:
    """Whether any pair of numbers differs. NaN differs from nothing, since it is a fault and not a jump."""
    return any_of([(one < other) | (other < one) for one, other in zip(some, others, strict=True)])


def is_known(value: Floats) -> bool:
    """Whether the value is a literal that is not NaN."""
    return all(each.literal is not None and not math.isnan(each.literal) for each in cast(StandIn, value).values)


def _extreme(keeps_first: np.ufunc, passes_nan: bool) -> Callable[[Tracer, Floats, Floats], Floats]:
    def of(_: Tracer, one: Floats, other: Floats) -> Floats:
        one, other = (other, one) if is_known(one) else (one, other)
        if is_known(other):
            return (
                np.where(keeps_first(other, one), other, one)
                if passes_nan
                else np.where(keeps_first(one, other), one, other)
            )
        return np.where(keeps_first(one, other) | np.isnan(one if passes_nan else other), one, other)

    return of


def _clip(_: Tracer, value: Floats, low: Numbers, high: Numbers) -> Floats:
    return np.minimum(np.maximum(value, low), high)


def _power(_: Tracer, base: Floats, exponent: Floats) -> Floats:
    """Through the logarithm, which a loop then takes only once for a base that does not change."""
    size = np.where(exponent == 0, 1.0, np.exp(exponent * np.log(np.abs(base))))
    is_whole = np.floor(exponent) == exponent
    size = np.where(is_whole & (np.floor(base) == base) & (exponent > 0), np.rint(size), size)
    signed = np.where(is_whole, np.where(exponent % 2 == 0, size, -size), np.nan)
    return np.where(base < 0, signed, size)


def _search(tracer: Tracer, ordered: Floats, wanted: Floats, side: str) -> Floats:
    """How many entries are not above the wanted number, by halving."""
    assert side == "right"
    padded = np.append(ordered, np.inf)
    count = tracer.wrap(tracer.graph.literal(0.0))
    for power in reversed(range(len(ordered).bit_length())):
        entry = tracer.stand_in(count + (2**power - 1)).index_into(padded)
        count = np.where(entry <= wanted, count + 2**power, count)
    return count


def _nan_to_num(_: Tracer, value: Floats, nan: float = 0.0, posinf: float = 1e308, neginf: float = -1e308) -> Floats:
    return np.where(np.isfinite(value), value, np.where(value > 0, posinf, np.where(value < 0, neginf, nan)))


_OPS: dict[np.ufunc, Op] = {
    np.add: Op.ADD,
    np.subtract: Op.SUBTRACT,
    np.multiply: Op.MULTIPLY,
    np.divide: Op.DIVIDE,
    np.negative: Op.NEGATE,
    np.absolute: Op.ABS,
    np.sqrt: Op.SQRT,
    np.floor: Op.FLOOR,
    np.ceil: Op.CEIL,
    np.rint: Op.RINT,
    np.copysign: Op.COPYSIGN,
    np.exp: Op.EXP,
    np.expm1: Op.EXPM1,
    np.log: Op.LOG,
    np.log1p: Op.LOG1P,
    np.less: Op.LESS,
    np.less_equal: Op.AT_MOST,
    np.equal: Op.EQUAL,
    np.not_equal: Op.UNEQUAL,
    np.bitwise_and: Op.AND,
    np.bitwise_or: Op.OR,
    np.invert: Op.NOT,
    np.logical_and: Op.AND,
    np.logical_or: Op.OR,
    np.logical_not: Op.NOT,
}
_FOLDED = {op: ufunc for ufunc, op in _OPS.items()}
_COMPOSED: dict[str, Callable[..., object]] = {
    "greater": lambda tracer, left, right: tracer.apply(Op.LESS, right, left),
    "greater_equal": lambda tracer, left, right: tracer.apply(Op.AT_MOST, right, left),
    "isnan": lambda tracer, value: tracer.apply(Op.UNEQUAL, value, value),
    "isfinite": lambda _, value: np.abs(value) < math.inf,
    "minimum": _extreme(np.less, passes_nan=True),
    "maximum": _extreme(np.greater, passes_nan=True),
    "fmin": _extreme(np.less, passes_nan=False),
    "fmax": _extreme(np.greater, passes_nan=False),
    "remainder": lambda _, value, divisor: value - np.floor(value / divisor) * divisor,
    "power": _power,
    "ndtr": lambda tracer, z: tracer.apply(Op.ERFC, z * -math.sqrt(0.5)) * 0.5,
    "where": lambda tracer, *operands: tracer.apply(Op.SELECT, *operands),
    "clip": _clip,
    "nan_to_num": _nan_to_num,
    "searchsorted": _search,
    "any": lambda _, value: value.any(),
    "all": lambda _, value: value.all(),
    "ndim": lambda _, value: len(value.shape),
    "shape": lambda _, value: value.shape,
}
