"""An amount as a sum of terms, each a coefficient for the policy times a pattern in time.

Policies that differ only in coefficients then share one projection of each pattern.
"""

from dataclasses import replace
from typing import NamedTuple

from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.program import Basis, Cashflow, Program
from thiele.errors import Span
from thiele.syntax import nodes as n

_MOST_TERMS = 12
_MOVING = f.TIMED | {f.STATE}

Parts = list[tuple[n.Expr, n.Expr]]  # coefficient and pattern


class Term(NamedTuple):
    """`cashflow` is the original with the pattern for its amount."""

    coefficient: n.Expr
    cashflow: Cashflow


def _number(span: Span, value: float) -> n.Number:
    return n.Number(span=span, value=value, written=f"{value:g}")


def _joined(left: n.Expr, operator: str, right: n.Expr, span: Span) -> n.Expr:
    if isinstance(right, n.Number) and right.value == 1:
        return left
    if isinstance(left, n.Number) and left.value == 1 and operator == "*":
        return right
    return n.Chain(span=span, operands=(left, right), operators=(operator,))


class _Splitter:
    """`free` has the names that are to be kept out of the patterns where they can be."""

    def __init__(self, program: Program, basis: Basis, free: f.Facts) -> None:
        self.program, self.scope, self.free = program, basis.scope, free | {f.RESULT}
        self.lets: dict[str, Parts] = {}

    def facts(self, node: n.Expr) -> f.Facts:
        return facts_of(self.program, self.scope, node)

    def split(self, node: n.Expr) -> Parts:
        one, facts = _number(node.span, 1.0), self.facts(node)
        if facts.isdisjoint(_MOVING):
            return [(node, one)]
        parts = None if facts.isdisjoint(self.free) else self._inside(node)
        return parts if parts and len(parts) <= _MOST_TERMS else [(one, node)]

    def _inside(self, node: n.Expr) -> Parts | None:
        span, zero = node.span, _number(node.span, 0.0)
        match node:
            case n.Name() if isinstance(symbol := self.scope.symbols.get(node.name), n.Let):
                if node.name not in self.lets:
                    self.lets[node.name] = self.split(symbol.value)
                return self.lets[node.name]
            case n.Unary(operator="-"):
                return self._negated(self.split(node.operand))
            case n.Chain() if node.operators[0] in "+-":
                signed = zip(("+", *node.operators), [self.split(operand) for operand in node.operands], strict=True)
                return [part for sign, parts in signed for part in (self._negated(parts) if sign == "-" else parts)]
            case n.Chain() if node.operators[0] in "*/":
                product = self.split(node.operands[0])
                for symbol_, operand in zip(node.operators, node.operands[1:], strict=True):
                    parts = self.split(operand)
                    if (symbol_ == "/" and len(parts) > 1) or len(product) > _MOST_TERMS:
                        return None
                    product = [
                        (_joined(c, symbol_, d, span), _joined(p, symbol_, q, span))
                        for c, p in product
                        for d, q in parts
                    ]
                return product
            case n.If() if self.facts(node.condition).isdisjoint(self.free):
                return [
                    (coefficient, node.model_copy(update={"then": zero, "otherwise": zero, way: pattern}))
                    for way in ("then", "otherwise")
                    for coefficient, pattern in self.split(getattr(node, way))
                ]
            case n.ByYear() if len(node.bands) <= _MOST_TERMS:
                return [
                    (coefficient, node.model_copy(update={"bands": _only(node.bands, band, pattern, zero)}))
                    for band in node.bands
                    for coefficient, pattern in self.split(band.value)
                ]
        return None

    def _negated(self, parts: Parts) -> Parts:
        return [(n.Unary(span=c.span, operator="-", operand=c), pattern) for c, pattern in parts]


def _only(bands: tuple[n.Band, ...], kept: n.Band, value: n.Expr, zero: n.Expr) -> tuple[n.Band, ...]:
    return tuple(band.model_copy(update={"value": value if band is kept else zero}) for band in bands)


def terms_of(program: Program, basis: Basis, cashflow: Cashflow, free: f.Facts) -> list[Term]:
    if (key := ("terms", basis, cashflow, free)) not in program.memo:
        parts = _Splitter(program, basis, free).split(cashflow.amount)
        program.memo.setdefault(key, [Term(c, replace(cashflow, amount=pattern)) for c, pattern in parts])
    found: list[Term] = program.memo[key]
    return found
