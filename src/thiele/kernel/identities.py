"""Exponentials that undo a logarithm.

A yearly rate becomes a hazard by a logarithm, and the hazard a chance of survival by an exponential. In a kernel the
two cancel, which leaves a division.
"""

import math
from typing import NamedTuple

from thiele.kernel.graph import Graph, Op, Value


class Survival(NamedTuple):
    """exp(-hazard), and that less 1, which keeps its digits for a small hazard."""

    whole: Value
    less_one: Value


def survival(graph: Graph, hazard: Value) -> Survival | None:
    """It is None unless the hazard is made only of logarithms and literals."""
    one = graph.literal(1.0)
    if hazard.literal is not None and hazard.literal >= 0:
        return Survival(graph.literal(math.exp(-hazard.literal)), graph.literal(math.expm1(-hazard.literal)))
    if hazard.op is Op.LOG1P:
        odds = hazard.operands[0]
        whole = graph.value(Op.DIVIDE, one, graph.value(Op.ADD, one, odds))
        is_small, product = graph.value(Op.LESS, odds, one), graph.value(Op.MULTIPLY, odds, whole)
        return Survival(
            whole,
            graph.value(Op.SELECT, is_small, graph.value(Op.NEGATE, product), graph.value(Op.SUBTRACT, whole, one)),
        )
    if hazard.op not in (Op.SELECT, Op.ADD):
        return None
    first, second = (survival(graph, each) for each in hazard.operands[-2:])
    if first is None or second is None:
        return None
    if hazard.op is Op.SELECT:
        return Survival(
            *(graph.value(Op.SELECT, hazard.operands[0], *ways) for ways in zip(first, second, strict=True))
        )
    later = graph.value(Op.MULTIPLY, first.whole, second.less_one)
    return Survival(graph.value(Op.MULTIPLY, first.whole, second.whole), graph.value(Op.ADD, first.less_one, later))
