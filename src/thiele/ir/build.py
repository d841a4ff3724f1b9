"""Short ways to write typed formulas, for the rewrites that make new ones."""

from thiele.ir import operations as ops
from thiele.ir.nodes import Arm, Choice, Node, Operation, number

Operand = Node | float


def apply(operator: ops.Operator, *operands: Operand) -> Node:
    """The operation. It takes its place in the spec from its first operand that is a formula."""
    span = next(operand.span for operand in operands if isinstance(operand, Node))
    return Operation(span, operator, tuple(each if isinstance(each, Node) else number(span, each) for each in operands))


def plus(left: Operand, right: Operand) -> Node:
    return apply(ops.ADD, left, right)


def minus(left: Operand, right: Operand) -> Node:
    return apply(ops.SUBTRACT, left, right)


def times(left: Operand, right: Operand) -> Node:
    return apply(ops.MULTIPLY, left, right)


def over(top: Operand, bottom: Operand) -> Node:
    return apply(ops.DIVIDE, top, bottom)


def compare(left: Operand, symbol: str, right: Operand) -> Node:
    return apply(ops.COMPARISONS[symbol], left, right)


def either(test: Node, then: Operand, otherwise: Operand) -> Node:
    then, otherwise = (each if isinstance(each, Node) else number(test.span, each) for each in (then, otherwise))
    return Choice(otherwise.span, otherwise.type, (Arm(test, then),), otherwise)
