"""Array conventions: the last two axes are [policy, time], and either may have length 1."""

from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Value: TypeAlias = Any  # a number, a text or an Array of them; it broadcasts against [policy, time]
ByState: TypeAlias = dict[int, Array]  # a state that is left out holds zero

Key = TypeVar("Key", bound=Hashable)


def column(value: Value) -> Array:
    """One number for each policy, as [policy, 1]."""
    return np.asarray(value, dtype=float).reshape(-1, 1)


def add_to(totals: dict[Key, Array], key: Key, value: Array) -> None:
    totals[key] = totals[key] + value if key in totals else value


def total(values: Iterable[Value]) -> Value:
    result = None
    for value in values:
        result = value if result is None else result + value
    return 0.0 if result is None else result


def scaled(multiple: Value, value: Value) -> Value:
    """The product, with no pass over a long array to multiply it by 1."""
    if np.ndim(multiple) == 0 and multiple == 1:
        return value
    return multiple if np.ndim(value) == 0 and value == 1 else multiple * value


def gather(values: Array, index: Array) -> Array:
    """values[p, index[..., p, k]], where either may be shared by all policies."""
    if len(values) == 1:
        picked: Array = values[0][index]
    elif index.ndim == 2 and len(index) == 1:
        picked = values[:, index[0]]
    else:
        picked = values[np.arange(len(values))[:, None], index]
    return picked


def locate(ordered: Array, wanted: Array) -> Array:
    """For each policy's ordered row, the first index whose entry is not below `wanted`, or the last."""
    last = ordered.shape[1] - 1
    if len(ordered) == 1:
        return np.asarray(np.minimum(ordered[0].searchsorted(wanted), last))
    shape = np.broadcast_shapes(wanted.shape, (len(ordered), 1))
    low, high = np.zeros(shape, int), np.full(shape, last)
    for _ in range(last.bit_length()):
        middle = (low + high) // 2
        below = gather(ordered, middle) < wanted
        low, high = np.where(below, np.minimum(middle + 1, high), low), np.where(below, high, middle)
    return low


def pick(value: Value, index: tuple[int, ...]) -> Any:
    """The element that broadcasting would put at `index`."""
    array = np.asarray(value)
    index = (0,) * array.ndim + index
    place = index[len(index) - array.ndim :]
    return array[tuple(i if size > 1 else 0 for i, size in zip(place, array.shape, strict=True))]


def first(mask: Value) -> tuple[int, ...]:
    """The index of the first true element."""
    mask = np.atleast_2d(mask)
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))


def round_half_away(value: Value, digits: Value = 0.0) -> Value:
    """As a spreadsheet rounds: 2.675 goes to 2.68, though its binary value is a shade under."""
    is_whole = np.ndim(digits) == 0 and digits == 0
    scale = 10.0 ** np.abs(digits)
    size = np.abs(value if is_whole else np.where(digits >= 0, value * scale, value / scale))
    if np.all(size < 1e12):
        whole = np.copysign(np.floor(size * (1 + 1e-15) + 0.5), value) + 0.0
        return whole if is_whole else np.where(digits >= 0, whole / scale, whole * scale)
    whole = np.copysign(np.floor(size + np.minimum(size * 1e-15, 1e-3) + 0.5), value)
    return np.where(size > 2.0**52, value, np.where(digits >= 0, whole / scale, whole * scale) + 0.0)


def rows(value: Value, policies: Array | slice) -> Value:
    """Those policies' share of a value that is [policy, 1], or the same for all. One policy's is a scalar."""
    share = value if np.size(value) == 1 else value[policies]
    return share[0, 0] if np.shape(share) == (1, 1) else share


def collapsed(values: Array) -> Value:
    """One value for each policy as [policy, 1], or a scalar if all are the same, so that what follows is found once."""
    return values[0] if len(values) and values[0] == values[-1] and (values == values[0]).all() else values[:, None]
