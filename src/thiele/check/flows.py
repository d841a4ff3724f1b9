"""The X of `epv(X)`: a sum of multiples of labels, groups, `loss` and `net_loss`."""

from dataclasses import replace

from thiele.check.draft import Draft
from thiele.check.scope import Scope
from thiele.errors import error, suggest
from thiele.ir.contract import GROUPS, OUTGO
from thiele.ir.nodes import Factor, Multiple, Share
from thiele.syntax import nodes as n

TOTALS = (*GROUPS, "loss", "net_loss")


def shares_of(draft: Draft, name: str) -> tuple[Share, ...]:
    """The cashflows that a label or a total stands for. A label wins over a total of the same name."""
    if name in draft.labels:
        return (Share(list(draft.labels).index(name), 1.0),)
    groups = list(enumerate(group for group, _ in draft.labels.values()))
    if name == "loss":
        return tuple(Share(number, OUTGO[group]) for number, group in groups)
    if name == "net_loss":
        benefits = [Share(number, 1.0) for number, group in groups if group == "benefits"]
        return (*benefits, *(Share(number, -1.0, is_net=True) for number, group in groups if group == "premiums"))
    return tuple(Share(number, 1.0) for number, group in groups if group == name)


def _negated(multiples: list[Multiple]) -> list[Multiple]:
    return [replace(each, shares=tuple(replace(s, sign=-s.sign) for s in each.shares)) for each in multiples]


def multiples(scope: Scope, node: n.Expr) -> list[Multiple]:
    """The terms of the sum. It raises if the formula is not a sum of that kind."""
    if isinstance(node, n.Name):
        if node.name not in scope.draft.labels and node.name not in TOTALS:
            remedy = suggest(node.name, [*scope.draft.labels, *TOTALS])
            raise error(node.span, f"there is no cashflow `{node.name}`", remedy)
        return [Multiple(shares_of(scope.draft, node.name))]
    if isinstance(node, n.Unary) and node.operator == "-":
        return _negated(multiples(scope, node.operand))
    if isinstance(node, n.Chain) and node.operators[0] in "+-":
        found = []
        for operator, operand in zip(("+", *node.operators), node.operands, strict=True):
            found += multiples(scope, operand) if operator == "+" else _negated(multiples(scope, operand))
        return found
    if isinstance(node, n.Chain) and node.operators[0] in "*/":
        return _product(scope, node)
    remedy = "write labels or groups, or a sum of multiples of them, as in `claim - 2 * regular`"
    raise error(node.span, "this is not a cashflow", remedy)


def _product(scope: Scope, node: n.Chain) -> list[Multiple]:
    """A word can be both a label and a value. The factor that can only be a cashflow is taken for the cashflow."""
    written = list(zip(("*", *node.operators), node.operands, strict=True))
    strengths = [_label_strength(scope, operand) * (operator == "*") for operator, operand in written]
    place = max(range(len(written)), key=lambda index: (strengths[index], index))
    if written[place][0] != "*":
        remedy = "write labels or groups, or a sum of multiples of them, as in `claim - 2 * regular`"
        raise error(node.span, "this is not a cashflow", remedy)
    inner = multiples(scope, written.pop(place)[1])
    factors = [Factor(scope.want(operand), divides=operator == "/") for operator, operand in written]
    return [replace(each, factors=(*each.factors, *factors)) for each in inner]


def _label_strength(scope: Scope, node: n.Expr) -> int:
    if isinstance(node, n.Name):
        return (node.name in scope.draft.labels or node.name in TOTALS) * 2 + (node.name not in scope.symbols)
    if isinstance(node, n.Chain | n.Unary):
        return max([_label_strength(scope, child) for child in node.children() if isinstance(child, n.Expr)])
    return 0
