"""Seeing in the tree that an equation is linear in its unknown."""

from thiele.check import facts as f
from thiele.check.flows import multiples
from thiele.check.meaning import facts_of
from thiele.check.program import GROUPS, Basis, Cashflow, Program
from thiele.syntax import nodes as n
from thiele.valuation.projection import frame_facts

CURVED = 2


class Degree:
    """0 if a formula does not depend on the unknown, 1 if it is linear in it, else CURVED."""

    def __init__(self, program: Program, unknown: str) -> None:
        self.program, self.unknown = program, unknown
        self.known: dict[tuple[int, str], int] = {}

    def of(self, node: n.Expr, basis: Basis) -> int:
        if not {self.unknown, f.RESULT} & facts_of(self.program, basis.scope, node):
            return 0
        if (key := (id(node), basis.name)) not in self.known:
            self.known[key] = 1  # A reserve that reads itself is linear if all else in it is.
            self.known[key] = min(self._of(node, basis), CURVED)
        return self.known[key]

    def _of(self, node: n.Expr, basis: Basis) -> int:
        match node:
            case n.Name() if isinstance(symbol := basis.scope.symbols.get(node.name), n.Let):
                return self.of(symbol.value, basis)
            case n.Name() if node.name == self.unknown:
                return 1
            case n.Unary(operator="-"):
                return self.of(node.operand, basis)
            case n.Chain() if node.operators[0] in "+-":
                return max([self.of(operand, basis) for operand in node.operands])
            case n.Chain() if node.operators[0] in "*/":
                return self._product(list(zip(("*", *node.operators), node.operands, strict=True)), basis)
            case n.If() if not self.of(node.condition, basis):
                return max(self.of(node.then, basis), self.of(node.otherwise, basis))
            case n.ByYear() if not any(
                self.of(edge, basis) for b in node.bands for edge in (b.years.first, b.years.last) if edge
            ):
                return max([self.of(band.value, basis) for band in node.bands])
            case n.Call() if (
                node.callee.span.text in ("epv", "reserve") and node.callee.span.text not in self.program.tables
            ):
                return self._result(node, basis)
        return CURVED

    def _product(self, factors: list[tuple[str, n.Expr]], basis: Basis) -> int:
        return sum([self.of(factor, basis) * (1 if symbol == "*" else CURVED) for symbol, factor in factors])

    def _result(self, node: n.Call, basis: Basis) -> int:
        named, is_epv = node.option("basis"), node.callee.span.text == "epv"
        on = self.program.bases[named.span.text] if named else basis
        time = node.option("at") if is_epv else node.arguments[0]
        if time is not None and self.of(time, basis):
            return CURVED
        if not is_epv:
            return self.cashflows(list(self.program.cashflows.values()), on)
        degrees = [0]
        for multiple in multiples(node.arguments[0], self.program, basis.scope):
            name, cashflows = multiple.name.name, list(self.program.cashflows.values())
            if name in self.program.cashflows or name in GROUPS:
                cashflows = (
                    [self.program.cashflows[name]] if name in self.program.cashflows else self.program.group(name)
                )
            inner = CURVED if name == "net_loss" else self.cashflows(cashflows, on)
            degrees.append(inner + self._product(list(multiple.factors), basis))
        return max(degrees)

    def cashflows(self, cashflows: list[Cashflow], basis: Basis) -> int:
        if {self.unknown, f.RESULT} & frame_facts(self.program, basis):
            return CURVED
        if any(self.of(node, basis) for cashflow in cashflows for node in cashflow.window_formulas()):
            return CURVED
        return max([0, *[self.of(cashflow.amount, basis) for cashflow in cashflows]])


def is_linear(program: Program, solve: n.Solve) -> bool:
    if (key := ("linear", solve.name.name)) not in program.memo:
        degree, basis = Degree(program, solve.name.name), program.basis(solve.basis.name if solve.basis else None)
        degrees = [degree.of(side, basis) for side in solve.sides] or [
            degree.cashflows(list(program.cashflows.values()), basis)
        ]
        program.memo[key] = max(degrees) < CURVED
    return bool(program.memo[key])
