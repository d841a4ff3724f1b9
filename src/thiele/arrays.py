"""The types of numbers, texts and arrays, and the helpers that follow their conventions.

The last two axes of an array are [policy, time], and values inside a step have the quadrature node before them. An
axis along which nothing changes has length 1 or is left out, as in numpy's broadcasting. So a plain number is a value
that is the same for every policy at every time, and one policy is a portfolio of one.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from typing import TypeAlias, TypeVar, cast, overload

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indexes: TypeAlias = NDArray[np.intp]
Strings: TypeAlias = NDArray[np.str_]

Numbers: TypeAlias = float | Floats
Mask: TypeAlias = bool | np.bool_ | Flags
Texts: TypeAlias = str | Strings
Data: TypeAlias = Numbers | Texts

ByState: TypeAlias = dict[int, Floats]  # A state that is left out holds zero.
Place: TypeAlias = tuple[int, ...]  # One element, as (policy, time) or (node, policy, time).

NO_TEXT = "\ufffe"  # This is to texts what NaN is to numbers.

Key = TypeVar("Key", bound=Hashable)
Scalar = TypeVar("Scalar", bound=np.generic)


class Traced(ABC):
    """A number that is not known yet, because it stands for a variable in a kernel that is being written.

    It answers to numpy's functions, so the same code serves to compute a formula and to compile it.
    """

    @abstractmethod
    def index_into(self, table: Floats) -> Floats:
        """The table's entry at this position, held within its ends."""


def is_text(value: object) -> bool:
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind == "U")


def is_missing(value: Data) -> Mask:
    """Where a number is NaN, or a text is NO_TEXT."""
    missing: Mask = value == NO_TEXT if is_text(value) else np.isnan(value)
    return missing


def take(table: Floats, position: Numbers) -> Floats:
    """The entries of a one-dimensional table at whole-numbered positions, held within its ends."""
    if isinstance(position, Traced):
        return position.index_into(table)
    return table[np.fmin(np.fmax(position, 0), len(table) - 1).astype(np.intp)]


def matrix(value: Numbers) -> Floats:
    """The value as an array with at least the axes [policy, time]."""
    return cast(Floats, value) if isinstance(value, Traced) else np.atleast_2d(np.asarray(value, dtype=float))


def column(value: Numbers | list[float]) -> Floats:
    """One number for each policy, as [policy, 1]."""
    return np.asarray(value, dtype=float).reshape(-1, 1)


def scalar(value: Numbers) -> float:
    """The value for the one policy that is being valued. A negative zero becomes 0."""
    return float(np.ravel(value)[0]) + 0.0


def varies_within_steps(value: Numbers) -> bool:
    """Whether broadcasting has to tell the nodes of a step apart. Where it need not, an integral is a product."""
    return np.ndim(value) > 2


def is_one_time(value: Data) -> bool:
    """Whether the value has just one entry for each policy, and not one for each of many times."""
    shape = np.shape(value)
    return len(shape) < 2 or shape[1:] == (1,)


def side_by_side(value: Numbers) -> Floats:
    """All of each policy's entries in one row, whatever their steps and nodes."""
    return np.hstack(list(matrix(value))) if varies_within_steps(value) else matrix(value)


def add_to(totals: dict[Key, Floats], key: Key, value: Floats) -> None:
    totals[key] = totals[key] + value if key in totals else value


def total(values: Iterable[Numbers]) -> Floats:
    """The sum, which is zero if there is nothing to add."""
    result: Numbers | None = None
    for value in values:
        result = value if result is None else result + value
    return cast(Floats, np.float64(0.0) if result is None else result)


def scaled(multiple: Numbers, value: Numbers) -> Numbers:
    """The product, with no pass over a long array to multiply it by 1."""
    if isinstance(multiple, float) and multiple == 1:
        return value
    return multiple if isinstance(value, float) and value == 1 else multiple * value


def gather(values: NDArray[Scalar], index: Indexes) -> NDArray[Scalar]:
    """values[p, index[..., p, k]], where either array may be shared by all policies."""
    if len(values) == 1:
        picked: NDArray[Scalar] = values[0][index]
    elif index.shape[:-1] == (1,):
        picked = values[:, index[0]]
    else:
        picked = values[np.arange(len(values))[:, None], index]
    return picked


def locate(ordered: Floats, wanted: Floats) -> Indexes:
    """For each policy's ordered row, the first index whose entry is not below `wanted`, or else the last index."""
    last = ordered.shape[1] - 1
    if len(ordered) == 1:
        return np.asarray(np.minimum(ordered[0].searchsorted(wanted), last))
    shape = np.broadcast_shapes(wanted.shape, (len(ordered), 1))
    low, high = np.zeros(shape, np.intp), np.full(shape, last)
    for _ in range(last.bit_length()):
        middle = (low + high) // 2
        below = gather(ordered, middle) < wanted
        low, high = np.where(below, np.minimum(middle + 1, high), low), np.where(below, high, middle)
    return low


def element(value: Data | Mask | Indexes, place: Place) -> np.generic:
    """The element that broadcasting would put at that place."""
    array = np.asarray(value)
    own = ((0,) * array.ndim + place)[len(place) :]
    found: np.generic = array[tuple(i if size > 1 else 0 for i, size in zip(own, array.shape, strict=True))]
    return found


def pick(value: Numbers | Mask | Indexes, place: Place) -> float:
    """The number that broadcasting would put at that place."""
    return np.float64(element(value, place).item())


def first(mask: Mask) -> Place:
    """The place of the first true element."""
    flags = np.atleast_2d(mask)
    return tuple(int(i) for i in np.unravel_index(flags.argmax(), flags.shape))


def round_half_away(value: Numbers, digits: Numbers = 0.0) -> Numbers:
    """Round as a spreadsheet does: 2.675 goes to 2.68, though its binary value is a shade under."""
    is_whole = isinstance(digits, float) and digits == 0
    scale = 10.0 ** np.abs(digits)
    size = np.abs(value if is_whole else np.where(digits >= 0, value * scale, value / scale))
    if np.all(size < 1e12):
        whole: Floats = np.copysign(np.floor(size * (1 + 1e-15) + 0.5), value) + 0.0
        return whole if is_whole else np.where(digits >= 0, whole / scale, whole * scale)
    whole = np.copysign(np.floor(size + np.minimum(size * 1e-15, 1e-3) + 0.5), value)
    return np.where(size > 2.0**52, value, np.where(digits >= 0, whole / scale, whole * scale) + 0.0)


@overload
def rows(value: Numbers, policies: Indexes | slice) -> Numbers: ...
@overload
def rows(value: Data, policies: Indexes | slice) -> Data: ...
def rows(value: Data, policies: Indexes | slice) -> Data:
    """Those policies' share of a value that is [policy, 1], or the same for all. One policy's is a scalar."""
    if not isinstance(value, np.ndarray):
        return value
    share = value if value.size == 1 else value[policies]
    return cast(Data, share[0, 0]) if share.shape == (1, 1) else share


@overload
def collapsed(values: Floats) -> Numbers: ...
@overload
def collapsed(values: Floats | Strings) -> Data: ...
def collapsed(values: Floats | Strings) -> Data:
    """One value for each policy as [policy, 1], or a scalar if all are the same, so that what follows is found once."""
    if len(values) and values[0] == values[-1] and (values == values[0]).all():
        return cast(Data, values[0])
    return values[:, None]


class ByValue:
    """Numbers as an argument of a cached function: two are equal when their contents are."""

    __slots__ = ("_hash", "_single", "value")

    def __init__(self, value: Data) -> None:
        self.value = value
        is_array = isinstance(value, np.ndarray) and value.size != 1
        self._single = None if is_array else value.item() if isinstance(value, np.ndarray) else value
        # A long array is hashed by its start alone, since reading all of it would cost as much as using it.
        self._hash = hash(np.asarray(value).flat[:64].tobytes() if is_array else self._single)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ByValue):
            return False
        if self._single is not None or other._single is not None:
            return bool(self._single == other._single)
        if self.value is other.value:
            return True
        return np.array_equal(self.value, other.value, equal_nan=not is_text(self.value))

    @property
    def numbers(self) -> Numbers:
        return cast(Numbers, self.value)
