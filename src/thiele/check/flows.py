"""The X of `epv(X)`: a sum of multiples of labels, groups, `loss` and `net_loss`."""

from typing import NamedTuple

from thiele.check.program import GROUPS, Program, Scope
from thiele.errors import error, suggest
from thiele.syntax import nodes as n

TOTALS = (*GROUPS, "loss", "net_loss")


class Multiple(NamedTuple):
    name: n.Name
    sign: float = 1.0
    factors: tuple[tuple[str, n.Expr], ...] = ()


def multiples(node: n.Expr, program: Program, scope: Scope) -> list[Multiple]:
    known = [*program.labels, *TOTALS]
    if isinstance(node, n.Name):
        if node.name not in known:
            raise error(node.span, f"there is no cashflow `{node.name}`", suggest(node.name, known))
        return [Multiple(node)]
    if isinstance(node, n.Unary) and node.operator == "-":
        return [m._replace(sign=-m.sign) for m in multiples(node.operand, program, scope)]
    if isinstance(node, n.Chain) and node.operators[0] in "+-":
        return [
            m._replace(sign=-m.sign) if operator == "-" else m
            for operator, operand in zip(("+", *node.operators), node.operands, strict=True)
            for m in multiples(operand, program, scope)
        ]
    if isinstance(node, n.Chain) and node.operators[0] in "*/":
        factors = list(zip(("*", *node.operators), node.operands, strict=True))
        # A word can be both a label and a value. One that can only be a label settles which factor is which.
        strength = [_label_strength(operand, known, scope) * (operator == "*") for operator, operand in factors]
        place = max(range(len(factors)), key=lambda index: (strength[index], index))
        if factors[place][0] == "*":
            inner = factors.pop(place)[1]
            return [m._replace(factors=(*m.factors, *factors)) for m in multiples(inner, program, scope)]
    remedy = "write labels or groups, or a sum of multiples of them, as in `claim - 2 * regular`"
    raise error(node.span, "this is not a cashflow", remedy)


def _label_strength(node: n.Expr, known: list[str], scope: Scope) -> int:
    if isinstance(node, n.Name):
        return (node.name in known) * 2 + (node.name not in scope.symbols)
    if isinstance(node, n.Chain | n.Unary):
        return max(_label_strength(child, known, scope) for child in node.children() if isinstance(child, n.Expr))
    return 0
