"""Formulas of plain numbers, which have a value before any policy is known."""

import math
import operator
import re

from thiele.syntax import nodes as n

_DAY_OR_MONTH = r"(?:0?[1-9]|[12]\d|3[01])"
LIKE_A_DATE = re.compile(
    rf"(?<![\w.])(?:(?:19|2\d)\d\d([-/]){_DAY_OR_MONTH}\1{_DAY_OR_MONTH}|{_DAY_OR_MONTH}([-/]){_DAY_OR_MONTH}\2(?:19|20)\d\d)"
    r"(?![\w%]|\.\d)"
)

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": math.pow}


def constant(node: n.Expr) -> float | None:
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
