"""The operators and plain functions. A fault gives NaN, which every one of them passes on."""

import operator
from collections.abc import Callable
from functools import reduce

import numpy as np

from thiele.arrays import Value, round_half_away
from thiele.tables.lookup import NO_TEXT


def is_text(value: Value) -> bool:
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind == "U")


def is_fault(value: Value) -> Value:
    return value == NO_TEXT if is_text(value) else np.isnan(value)


def _choose(test: Value, then: Value, otherwise: Value) -> Value:
    return np.asarray(np.where(test, then, otherwise))[()]


def _divide(top: Value, bottom: Value) -> Value:
    if isinstance(bottom, np.ndarray):
        return top / bottom if bottom.all() else np.where(bottom == 0, np.nan, top / bottom)
    return top / bottom if bottom else top * np.nan


def _power(base: Value, exponent: Value) -> Value:
    # IEEE makes NaN^0 and 1^NaN equal to 1, which would hide a fault.
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, np.power(base, exponent))[()]


def _comparison(test: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    return lambda left, right: np.where(is_fault(left) | is_fault(right), np.nan, test(left, right))[()]


def _normal(z: Value) -> Value:
    from scipy.special import ndtr

    return ndtr(z)


def _normal_inverse(chance: Value) -> Value:
    from scipy.special import ndtri

    return np.where((chance > 0) & (chance < 1), ndtri(chance), np.nan)[()]


def _positive(value: Value) -> Value:
    return np.where(value > 0, value, np.nan)[()]


def _round(value: Value, digits: Value = 0.0) -> Value:
    return np.where(digits % 1 == 0, round_half_away(value, np.clip(digits, -300, 300)), np.nan)[()]


COMPARISONS = {
    symbol: _comparison(test)
    for symbol, test in {
        "==": operator.eq,
        "!=": operator.ne,
        "<": operator.lt,
        "<=": operator.le,
        ">": operator.gt,
        ">=": operator.ge,
    }.items()
}
OPERATORS: dict[str, Callable[[Value, Value], Value]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divide,
    "^": _power,
    "and": lambda left, right: _choose(left == 1, right, left),
    "or": lambda left, right: _choose(left == 0, right, left),
    **COMPARISONS,
}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "abs": np.abs,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": _round,
    "exp": np.exp,
    "ln": np.log,
    "sqrt": np.sqrt,
    "normal": _normal,
    "normal_inverse": _normal_inverse,
    "effective": lambda rate, m: np.expm1(m * np.log1p(rate / _positive(m))),
    "nominal": lambda rate, m: m * np.expm1(np.log1p(rate) / _positive(m)),
}
