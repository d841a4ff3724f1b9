"""Formulas of plain numbers, which have a value before any policy is known."""

import math
import operator

from thiele.syntax import nodes as n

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
