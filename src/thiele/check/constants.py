"""This module works out formulas of plain numbers, such as `1 / 12`, whose value is the same for every policy."""

import math
import operator
import re

from thiele.dates import read_date
from thiele.errors import error
from thiele.syntax import nodes as n

_DAY_OR_MONTH = r"(?:0?[1-9]|[12]\d|3[01])"
# A date such as 2024-01-31 or 31/01/2024, which would otherwise pass for arithmetic.
LIKE_A_DATE = re.compile(
    rf"(?<![\w.])(?:(?:19|2\d)\d\d([-/]){_DAY_OR_MONTH}\1{_DAY_OR_MONTH}|{_DAY_OR_MONTH}([-/]){_DAY_OR_MONTH}\2(?:19|20)\d\d)"
    r"(?![\w%]|\.\d)"
)

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": math.pow}


def constant(node: n.Expr) -> float | None:
    """The formula's value, or None if it holds anything but numbers and arithmetic, or has no finite value."""
    if isinstance(node, n.Number):
        return node.value
    if isinstance(node, n.Unary) and node.operator == "-":
        return None if (value := constant(node.operand)) is None else -value
    if not isinstance(node, n.Chain) or node.operators[0] not in _ARITHMETIC:
        return None
    result = constant(node.operands[0])
    for symbol, operand in zip(node.operators, node.operands[1:], strict=True):
        if result is None or (value := constant(operand)) is None:
            return None
        try:
            result = _ARITHMETIC[symbol](result, value)
        except (ArithmeticError, ValueError):
            return None
    return result if result is not None and math.isfinite(result) else None


def is_date_call(node: n.Expr) -> bool:
    return isinstance(node, n.Call) and isinstance(node.callee, n.Name) and node.callee.name == "date"


def date_constant(node: n.Expr) -> float:
    """The day number of `date("2026-12-31")`."""
    remedy = 'write the year, month and day, like `date("2026-12-31")`'
    text = node.arguments[0] if isinstance(node, n.Call) and len(node.arguments) == 1 and not node.options else None
    if not is_date_call(node) or not isinstance(text, n.Text):
        raise error(node.span, "this is not a date", remedy)
    if (day := read_date(text.value)) is None:
        raise error(text.span, f'"{text.value}" is not a date', remedy)
    return day
