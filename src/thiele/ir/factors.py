"""An amount as a sum of terms, each a coefficient for the policy times a pattern in time.

For example, `sum_assured * 1.03^t + 50` is `sum_assured` times the pattern `1.03^t`, plus 50 times the pattern 1.
Policies that differ only in their coefficients can then share one projection of each pattern.
"""

from dataclasses import replace
from typing import NamedTuple

from thiele.ir import operations as ops
from thiele.ir.contract import Cashflow
from thiele.ir.dependencies import Trait
from thiele.ir.nodes import Arm, Choice, Constant, Missing, Named, Node, Operation, number
from thiele.ir.program import Program, derived

_MOST_TERMS = 12


class _Part(NamedTuple):
    coefficient: Node
    pattern: Node


class Term(NamedTuple):
    """One term of an amount. `cashflow` is the original with the pattern for its amount."""

    coefficient: Node
    cashflow: Cashflow


def _is_constant(node: Node, value: float) -> bool:
    return isinstance(node, Constant) and node.value == value


def _joined(like: Operation, left: Node, right: Node) -> Node:
    """The product or the quotient, as `like` is, without any factor of 1."""
    if _is_constant(right, 1):
        return left
    if _is_constant(left, 1) and like.operator is ops.MULTIPLY:
        return right
    return Operation(like.span, like.operator, (left, right))


def _negated(parts: list[_Part]) -> list[_Part]:
    return [_Part(Operation(part.coefficient.span, ops.NEGATE, (part.coefficient,)), part.pattern) for part in parts]


def _with_one_way(choice: Choice, way: int, pattern: Node) -> Choice:
    """The choice with that pattern for one of its values, and zero for the others. A missing year stays missing."""
    zero = number(choice.span, 0.0)
    values: list[Node] = [value if isinstance(value, Missing) else zero for value in choice.values()]
    values[way] = pattern
    arms = tuple(Arm(arm.test, value) for arm, value in zip(choice.arms, values, strict=False))
    return replace(choice, arms=arms, otherwise=values[-1])


class _Splitter:
    """Splits amounts so that the inputs in `free`, and all results, stay out of the patterns where they can."""

    def __init__(self, free: frozenset[str]) -> None:
        self.free = free
        self.known: dict[Node, list[_Part]] = {}

    def split(self, node: Node) -> list[_Part]:
        one, dependencies = number(node.span, 1.0), node.dependencies
        if not dependencies.varies_in_time and not dependencies.has(Trait.STATE):
            return [_Part(node, one)]
        if node not in self.known:
            parts = self._inside(node) if dependencies.may_read(self.free) else []
            self.known[node] = parts if 0 < len(parts) <= _MOST_TERMS else [_Part(one, node)]
        return self.known[node]

    def _inside(self, node: Node) -> list[_Part]:
        """The parts of a formula that varies, or none if it cannot be split."""
        match node:
            case Named():
                return self.split(node.value)
            case Operation():
                return self._of_operation(node)
            case Choice() if not any(arm.test.dependencies.may_read(self.free) for arm in node.arms):
                return self._of_choice(node)
        return []

    def _of_operation(self, node: Operation) -> list[_Part]:
        if node.operator is ops.NEGATE:
            return _negated(self.split(node.arguments[0]))
        if node.operator not in (ops.ADD, ops.SUBTRACT, ops.MULTIPLY, ops.DIVIDE):
            return []
        left, right = self.split(node.arguments[0]), self.split(node.arguments[1])
        if node.operator in (ops.ADD, ops.SUBTRACT):
            return left + (right if node.operator is ops.ADD else _negated(right))
        if node.operator is ops.DIVIDE and len(right) > 1:
            return []
        return [
            _Part(_joined(node, a.coefficient, b.coefficient), _joined(node, a.pattern, b.pattern))
            for a in left
            for b in right
        ]

    def _of_choice(self, node: Choice) -> list[_Part]:
        if len(node.arms) > 2 * _MOST_TERMS:
            return []
        parts = []
        for way, value in enumerate(node.values()):
            if not isinstance(value, Missing) and not _is_constant(value, 0):
                parts += [_Part(each.coefficient, _with_one_way(node, way, each.pattern)) for each in self.split(value)]
        return parts


@derived
def terms_of(program: Program, cashflow: Cashflow, free: frozenset[str]) -> list[Term]:
    parts = _Splitter(free).split(cashflow.amount)
    return [Term(part.coefficient, replace(cashflow, amount=part.pattern)) for part in parts]
