"""Seeing in the tree that a projection is an analytic function of an input, so that it can be interpolated."""

from collections.abc import Sequence

from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.program import Basis, Cashflow, Program, Scope
from thiele.syntax import nodes as n
from thiele.valuation.projection import frame_formulas

_ANALYTIC = {"exp", "ln", "sqrt", "normal", "effective", "nominal", "makeham", "gompertz", "weibull", "q", "mu"}


def _is_analytic(program: Program, scope: Scope, formula: n.Expr, name: str) -> bool:
    def uses(node: n.Node) -> bool:
        return any(
            name in facts_of(program, scope, part) for part in (node, *node.children()) if isinstance(part, n.Expr)
        )

    waiting, seen = [formula], set()
    while waiting:
        node = waiting.pop()
        if id(node) in seen or name not in facts_of(program, scope, node):
            continue
        seen.add(id(node))
        match node:
            case n.Name() if isinstance(symbol := scope.symbols.get(node.name), n.Let):
                waiting.append(symbol.value)
            case n.Name() if node.name == name:
                pass
            case n.Unary(operator="-"):
                waiting.append(node.operand)
            case n.Chain() if node.operators[0] in "+-*/^":
                waiting += node.operands
            case n.If() if not uses(node.condition):
                waiting += [node.then, node.otherwise]
            case n.ByYear() if not any(uses(band.years) for band in node.bands):
                waiting += [band.value for band in node.bands]
            case n.Call() if (callee := node.callee.span.text) in _ANALYTIC and callee not in program.tables:
                if any(name in facts_of(program, scope, rating) for rating in [node.option("rated")] if rating):
                    return False
                waiting += node.arguments
            case _:
                return False
    return True


def is_smooth_in(program: Program, basis: Basis, cashflows: Sequence[Cashflow], name: str) -> bool:
    """No date may depend on it, and no test. A rate that stops at 1 can still kink, which the fit itself shows."""
    dates, formulas = frame_formulas(program, basis)
    dates += [node for cashflow in cashflows for node in cashflow.window_formulas()]
    formulas += [(basis.scope, cashflow.amount) for cashflow in cashflows]
    if any({name, f.RESULT} & facts_of(program, basis.scope, node) for node in dates):
        return False
    return all(
        f.RESULT not in facts_of(program, s, node) and _is_analytic(program, s, node, name) for s, node in formulas
    )
