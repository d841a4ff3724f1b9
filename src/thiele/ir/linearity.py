"""Seeing in the typed form that an equation is linear in its unknown, so that two trials give the root."""

from collections.abc import Iterable

from thiele.ir import signatures
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.nodes import Choice, Input, Multiple, Named, Node, Operation, Result
from thiele.ir.operations import Linearity
from thiele.ir.program import Program, Unknown, derived

CONSTANT, LINEAR, CURVED = 0, 1, 2


class _Degree:
    """The degree of formulas in one unknown. Whatever is not known to be linear counts as CURVED, which is safe."""

    def __init__(self, program: Program, unknown: str) -> None:
        self.program, self.unknown = program, unknown
        self.known: dict[Node, int] = {}

    def of(self, node: Node) -> int:
        if not node.dependencies.may_read([self.unknown]):
            return CONSTANT
        if node not in self.known:
            self.known[node] = LINEAR  # A reserve that reads itself is linear if all else in it is.
            self.known[node] = min(self._derive(node), CURVED)
        return self.known[node]

    def highest(self, nodes: Iterable[Node]) -> int:
        return max([CONSTANT, *[self.of(node) for node in nodes]])

    def _derive(self, node: Node) -> int:
        match node:
            case Input():
                return LINEAR
            case Named():
                return self.of(node.value)
            case Operation():
                return self._of_operation(node)
            case Choice() if self.highest([arm.test for arm in node.arms]) == CONSTANT:
                return self.highest(node.values())
            case Result() if node.signature in (signatures.EPV, signatures.RESERVE):
                return self._of_value(node)
        return CURVED

    def _of_operation(self, node: Operation) -> int:
        degrees = [self.of(argument) for argument in node.arguments]
        match node.operator.linearity:
            case Linearity.SUM:
                return max(degrees)
            case Linearity.PRODUCT:
                return sum(degrees)
            case Linearity.QUOTIENT:
                return degrees[0] + CURVED * degrees[1]
        return CURVED

    def _of_value(self, node: Result) -> int:
        basis = self.program.basis(node.basis, node.span)
        if self.highest([argument.value for argument in node.numbers]) != CONSTANT:
            return CURVED
        if node.signature is signatures.RESERVE:
            return self.of_cashflows(basis.cashflows, basis)
        return max([self._of_multiple(multiple, basis) for multiple in node.cashflows[0]])

    def _of_multiple(self, multiple: Multiple, basis: Basis) -> int:
        if any(share.is_net for share in multiple.shares):
            return CURVED
        factors = [self.of(factor.value) * (CURVED if factor.divides else 1) for factor in multiple.factors]
        return self.of_cashflows([basis.cashflows[share.cashflow] for share in multiple.shares], basis) + sum(factors)

    def of_cashflows(self, cashflows: Iterable[Cashflow], basis: Basis) -> int:
        """The degree of their present values."""
        cashflows = list(cashflows)
        dates = [formula for cashflow in cashflows for formula in cashflow.date_formulas()]
        if basis.frame_dependencies.may_read([self.unknown]) or self.highest(dates) != CONSTANT:
            return CURVED
        return self.highest([cashflow.amount for cashflow in cashflows])


@derived
def is_linear(program: Program, unknown: Unknown) -> bool:
    degree, basis = _Degree(program, unknown.name), program.basis(unknown.basis)
    return (degree.highest(unknown.sides) if unknown.sides else degree.of_cashflows(basis.cashflows, basis)) < CURVED
