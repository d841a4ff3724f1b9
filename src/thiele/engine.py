"""The engine: a valuation that can answer every result and solve every unknown.

Formulas ask for results, and results evaluate formulas. The engine joins the two, so that neither imports the other.
"""

from collections.abc import Sequence

import numpy as np

from thiele.arrays import Indexes, Numbers, Place, is_one_time
from thiele.errors import Diagnostic, ThieleError, error
from thiele.evaluate.evaluator import Evaluator
from thiele.ir import nodes as ir
from thiele.ir import signatures
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.program import Unknown
from thiele.projection.periods import Periods
from thiele.results import at_once
from thiele.results.call import ResultCall
from thiele.results.horizon import end_for
from thiele.results.periods import ProjectedPeriods
from thiele.results.prospective import Prospective
from thiele.results.solve import solve
from thiele.results.table import RESULTS
from thiele.results.valuation import Lineage, Link, Multiples, Point, Valuation, Workspace


class Engine(Valuation):
    """A valuation in which every policy has a projection of its own."""

    def result(self, node: ir.Result, evaluator: Evaluator) -> Numbers:
        if self.program.is_library and node.signature is not signatures.WITH:
            message = f"`{node.signature.name}` needs a contract, and this file is a library"
            raise error(node.span, message, "use it from a contract")
        self.budget.spend(5_000, node.span)
        call = ResultCall(self, node, evaluator)
        value = call.completed(self.working_on(Link(node.span, f"`{node.span.text}`"), _answer, call))
        return np.float64(np.ravel(value)[0]) if np.size(value) == 1 and is_one_time(value) else value

    def explain_result(self, node: ir.Result, evaluator: Evaluator, place: Place) -> Diagnostic:
        """Asked for at one moment alone, a result says what is wrong instead of giving NaN."""
        try:
            _answer(self, ResultCall(self, node, evaluator).alone(place))
        except ThieleError as problem:
            return problem.diagnostics[0]
        return Diagnostic(node.span, "this result has no value at the time asked for", "use `t` or a whole year")

    def solve(self, unknown: Unknown) -> Numbers:
        return solve(self, unknown)

    def epv(self, basis: Basis, multiples: Multiples, point: Point) -> Numbers:
        if basis.exits_at_once:
            return at_once.mean_of(
                self, basis, point, lambda on, each: at_once.present_value(self, on, multiples, each)
            )
        return self._projected_epv(basis, multiples, point)

    def _projected_epv(self, basis: Basis, multiples: Multiples, point: Point) -> Numbers:
        return Prospective(self, basis, [cashflow for _, cashflow in multiples], point).epv(multiples)

    def expected_total(self, basis: Basis, cashflow: Cashflow, point: Point) -> Numbers:
        return Prospective(self, basis, [cashflow], point, "count").epv([(1.0, cashflow)])

    def horizon(self, basis: Basis, cashflows: Sequence[Cashflow], point: Point) -> Numbers:
        return end_for(self, basis, cashflows, point, "value")

    def periods(self, basis: Basis, frequency: int, point: Point, end: Numbers) -> Periods:
        return ProjectedPeriods(self, basis, frequency, point, end)

    def part(self, policies: Indexes, workspace: Workspace | None = None) -> "Engine":
        settings, solved = self.settings_of(policies)
        return Engine(self.program, settings, len(policies), Lineage(is_trial=self.lineage.is_trial), workspace, solved)


def _answer(_: Valuation, call: ResultCall) -> Numbers:
    return RESULTS[call.node.signature](call)
