"""The engine: a valuation that can answer every result and solve every unknown.

Formulas ask for results, and results evaluate formulas. The engine joins the two, so that neither imports the other.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from thiele.arrays import Floats, Indexes, Numbers, Place, collapsed, is_one_time
from thiele.errors import Diagnostic, ThieleError, error
from thiele.evaluate.evaluator import Evaluator
from thiele.ir import nodes as ir
from thiele.ir import signatures
from thiele.ir.clock import needs_clock
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.dependencies import SCENARIO
from thiele.ir.foresight import refuse_foresight
from thiele.ir.program import Unknown
from thiele.ir.reach import reads_scenarios
from thiele.limits import Budget
from thiele.projection.periods import Periods
from thiele.results import at_once, clocked, scenarios
from thiele.results.call import ResultCall
from thiele.results.horizon import end_for
from thiele.results.periods import ProjectedPeriods
from thiele.results.prospective import Prospective
from thiele.results.solve import solve
from thiele.results.table import RESULTS
from thiele.results.valuation import Lineage, Link, Multiples, Point, ScenarioRows, Valuation, Workspace

_OF_FORMULAS = (signatures.WITH, *signatures.STATISTICS)  # These results evaluate a formula, and project nothing.
_CELLS = 500_000  # Scenarios times months, in one part.


class Engine(Valuation):
    """A valuation in which every policy has a projection of its own."""

    def result(self, node: ir.Result, evaluator: Evaluator) -> Numbers:
        if self.program.is_library and node.signature not in _OF_FORMULAS:
            message = f"`{node.signature.name}` needs a contract, and this file is a library"
            raise error(node.span, message, "use it from a contract")
        self.budget.spend(5_000, node.span)
        if self.is_over_scenarios and node.signature not in _OF_FORMULAS and reads_scenarios(self.program, node):
            means: Floats = scenarios.by_scenario(evaluator, self, node).mean(axis=1)
            return collapsed(means)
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
        if SCENARIO not in self.settings:
            return solve(self, unknown)
        # One value serves every scenario, even inside a `with` that is taken in each.
        settings = {name: value for name, value in self.settings.items() if name != SCENARIO}
        size = max([1, *(np.size(value) for value in settings.values())])
        return solve(Engine(self.program, settings, size, Lineage(is_trial=True), self.workspace), unknown)

    def in_scenarios(self) -> Iterable[ScenarioRows]:
        count = len(self.scenario_labels)
        for policy in range(self.size):
            one = self if self.size == 1 else self._with_unknowns_known().alone(policy)
            for first in range(0, count, most := self._scenarios_at_once()):
                numbers = np.arange(first, min(first + most, count), dtype=float)
                settings = one.settings | {SCENARIO: numbers[:, None] if len(numbers) > 1 else numbers[0]}
                lineage = replace(one.lineage, parent=one, changed=frozenset([SCENARIO]))
                part = Engine(self.program, settings, len(numbers), lineage, replace(one.workspace, budget=Budget()))
                yield ScenarioRows(part, slice(policy, policy + 1), slice(first, first + len(numbers)))
                part.forget()

    def _with_unknowns_known(self) -> "Engine":
        """Policies that are taken one at a time should not each solve what the batch can."""
        solving = set(self.workspace.working.values())
        if not any(Link(each.span, f"`{name}`") in solving for name, each in self.program.unknowns.items()):
            for name in self.program.unknowns:
                self.unknown(name)
        return self

    def _scenarios_at_once(self) -> int:
        term = self.program.terms.term
        is_plain = term is not None and not term.dependencies.may_read(self.program.unknowns)
        return int(max(_CELLS / (12 * np.max(self.term(term)) if is_plain else 1_200), 16))

    def epv(self, basis: Basis, multiples: Multiples, point: Point) -> Numbers:
        if self.is_over_scenarios:
            refuse_foresight(self.program, basis, False)
        if self.is_over_scenarios and basis.reads_a_scenario(cashflow for _, cashflow in multiples):

            def in_each(part: ScenarioRows) -> Numbers:
                return part.valuation.epv(
                    basis, [(part.spread(multiple), each) for multiple, each in multiples], part.at(point)
                )

            return scenarios.mean(self, in_each)
        if basis.exits_at_once:
            return at_once.mean_of(
                self, basis, point, lambda on, each: at_once.present_value(self, on, multiples, each)
            )
        if needs_clock(self.program, basis, [cashflow for _, cashflow in multiples]) or self._is_read_in_stays(point):
            return self._clocked_epv(basis, multiples, point)
        return self._projected_epv(basis, multiples, point)

    def _clocked_epv(self, basis: Basis, multiples: Multiples, point: Point) -> Numbers:
        return clocked.epv(self, basis, multiples, point)

    def _is_read_in_stays(self, point: Point) -> bool:
        """Whether the times are those of many stays of one policy, which only that projection is laid out for."""
        return self.program.reads_clock and self.size == 1 and np.shape(point.at)[-2:-1] > (1,)

    def _projected_epv(self, basis: Basis, multiples: Multiples, point: Point) -> Numbers:
        return Prospective(self, basis, [cashflow for _, cashflow in multiples], point).epv(multiples)

    def expected_total(self, basis: Basis, cashflow: Cashflow, point: Point) -> Numbers:
        if needs_clock(self.program, basis, [cashflow]):
            return clocked.epv(self, basis, [(1.0, cashflow)], point)
        return Prospective(self, basis, [cashflow], point, "count").epv([(1.0, cashflow)])

    def horizon(self, basis: Basis, cashflows: Sequence[Cashflow], point: Point) -> Numbers:
        if needs_clock(self.program, basis, cashflows):
            return clocked.horizon(self, basis, point)
        return end_for(self, basis, cashflows, point, "value")

    def periods(self, basis: Basis, frequency: int, point: Point, end: Numbers) -> Periods:
        if self.program.reads_clock:
            return clocked.ClockedPeriods(self, basis, frequency, point, end)
        return ProjectedPeriods(self, basis, frequency, point, end)

    def part(self, policies: Indexes, workspace: Workspace | None = None) -> "Engine":
        settings, solved = self.settings_of(policies)
        return Engine(self.program, settings, len(policies), Lineage(is_trial=self.lineage.is_trial), workspace, solved)


def _answer(_: Valuation, call: ResultCall) -> Numbers:
    return RESULTS[call.node.signature](call)
