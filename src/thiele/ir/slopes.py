"""The derivative of a formula with respect to time, as another formula. It gives a survival function's force."""

from dataclasses import replace

from thiele.errors import Diagnostic
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.build import apply, compare, either, minus, over, plus, times
from thiele.ir.dependencies import Trait
from thiele.ir.types import Type

_LN, _ABS, _NORMAL = (ops.FUNCTIONS[name] for name in ("ln", "abs", "normal"))
_ROOT_OF_TWO_PI = 2.5066282746310002


def force_of_survival(survival: ir.Node) -> ir.Node:
    """-S'/S. Once nobody survives, it is infinite."""
    return either(compare(survival, ">", 0.0), over(minus(0.0, slope(survival)), survival), float("inf"))


def slope(node: ir.Node) -> ir.Node:
    return _Slopes().of(node)


class _Slopes(dict[ir.Node, ir.Node]):
    def of(self, node: ir.Node) -> ir.Node:
        if node not in self:
            self[node] = self._derive(node) if node.dependencies.has(Trait.SMOOTH) else ir.number(node.span, 0.0)
        return self[node]

    def _derive(self, node: ir.Node) -> ir.Node:
        match node:
            case ir.Time() | ir.Age():
                return ir.number(node.span, 1.0)
            case ir.Named():
                return self.of(node.value)
            case ir.Survival():
                return minus(0.0, node.density)
            case ir.Choice():
                arms = tuple(ir.Arm(arm.test, self.of(arm.value)) for arm in node.arms)
                return replace(node, arms=arms, otherwise=self.of(node.otherwise))
            case ir.Operation() if (found := self._of_operation(node)) is not None:
                return found
        message, remedy = "the force of this survival function cannot be worked out", "give the hazard as a `force`"
        return ir.Undefined(node.span, Type.NUMBER, Diagnostic(node.span, message, remedy))

    def _of_operation(self, node: ir.Operation) -> ir.Node | None:
        operator, operands = node.operator, node.arguments
        if operator.linearity is ops.Linearity.SUM:
            return replace(node, arguments=tuple(map(self.of, operands)))
        if operator in (ops.MIN, ops.MAX):
            found = self.of(operands[-1])
            for operand in operands[-2::-1]:
                found = either(compare(operand, "==", node), self.of(operand), found)
            return found
        if len(operands) == 1:
            outer = _of_function(node)
            return None if outer is None else times(outer, self.of(operands[0]))
        left, right = operands[:2]
        if operator is ops.MULTIPLY:
            return plus(times(self.of(left), right), times(left, self.of(right)))
        if operator is ops.DIVIDE:
            return over(minus(self.of(left), times(node, self.of(right))), right)
        if operator is ops.CALENDAR:
            return self.of(right)
        if operator in (ops.POWER, ops.POWER_FROM_ZERO):
            by_base = times(times(right, apply(operator, left, minus(right, 1.0))), self.of(left))
            by_exponent = times(times(node, apply(_LN, left)), self.of(right))
            parts = [
                part for part, each in ((by_base, left), (by_exponent, right)) if each.dependencies.has(Trait.SMOOTH)
            ]
            return parts[0] if len(parts) == 1 else plus(*parts)
        return None


def _of_function(node: ir.Operation) -> ir.Node | None:
    """The derivative of a function of one number, with respect to that number."""
    operator, (operand,) = node.operator, node.arguments
    if operator is ops.EXP:
        return node
    if operator is _LN:
        return over(1.0, operand)
    if operator in (ops.SQRT, ops.SQRT_FROM_ZERO):
        return over(0.5, node)
    if operator is _ABS:
        return either(compare(operand, "<", 0.0), -1.0, 1.0)
    if operator is _NORMAL:
        return over(apply(ops.EXP, times(times(operand, operand), -0.5)), _ROOT_OF_TWO_PI)
    return None
