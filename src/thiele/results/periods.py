"""The periods of a profit test, as the general projection gives them."""

from functools import cached_property

import numpy as np

from thiele.arrays import ByState, Flags, Numbers, add_to, first, gather, total
from thiele.errors import ThieleError
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import OUTGO, Basis, Cashflow
from thiele.ir.model import leading_to
from thiele.projection.grid import on_rhythm
from thiele.projection.matrices import Matrix, expectation
from thiele.projection.passes import backward, earlier, forward
from thiele.projection.payments import expected
from thiele.projection.periods import Periods
from thiele.results import policy_values
from thiele.results.prospective import Prospective
from thiele.results.valuation import Point, Valuation


class ProjectedPeriods(Periods):
    """Periods from the general projection, which can also give each cashflow apart."""

    def __init__(self, valuation: Valuation, basis: Basis, frequency: int, point: Point, end: Numbers) -> None:
        super().__init__(frequency, point.at, end)
        self.cashflows = basis.cashflows
        prospective = Prospective(valuation, basis, self.cashflows, point, until=end, dates=[self.edges])
        self.prospective, self.schedule, grid = prospective, prospective.schedule, prospective.schedule.grid
        prospective.epv(policy_values.loss(valuation, basis))
        for gap in self.schedule.undefined_interest[:1]:
            raise ThieleError(gap.explain(*first(gap.where[0])))
        self.index = grid.find(self.times)[0]
        self._ends_step = grid.live & grid.closes & (on_rhythm(grid.end, frequency) | (grid.end > end - INSTANT))
        self._within = (grid.live & ~self._ends_step).astype(float)
        logs = np.log(self.schedule.discount)
        so_far = gather(np.cumsum(logs, axis=1) - logs, self.index)
        self.growth = np.exp(-np.diff(so_far, prepend=so_far[:, :1]))
        self.moves, self.outgo = self._moves(), {}
        for cashflow in self.cashflows:
            for state, value in self._by_step(prospective.projection.paid(cashflow), with_interest=True).items():
                add_to(self.outgo, state, OUTGO[cashflow.group] * value * self.growth)
        self.initial = total(OUTGO[each.group] * self.before_issue(each) for each in self.cashflows)

    @cached_property
    def chances(self) -> ByState:
        chances = forward(self.schedule, self.prospective.entry, self.prospective.index)
        return {state: gather(chance, self.index) for state, chance in chances.items()}

    def before_issue(self, cashflow: Cashflow) -> Numbers:
        return self.prospective.before_issue(self.prospective.projection.flow(cashflow).amounts.before)

    def _at_starts(self, values: ByState) -> ByState:
        return {state: earlier(gather(value, self.index)) * self.is_active for state, value in values.items()}

    def _moves(self) -> Matrix:
        matrix: Matrix = {state: {} for state in self.schedule.matrix}
        for target in matrix:
            last = {s: row[target] * self._ends_step for s, row in self.schedule.matrix.items() if target in row}
            for source, chance in self._at_starts(backward(self.schedule, last, self._within)).items():
                matrix[source][target] = chance
        return matrix

    def _by_step(self, paid: ByState, with_interest: bool) -> ByState:
        """Summed over each step and valued at its start. What is due at maturity belongs to the last step."""
        live, discount = self.schedule.grid.live, self.schedule.discount if with_interest else 1.0
        summed = self._at_starts(
            backward(self.schedule, {s: p * live for s, p in paid.items()}, discount * self._within)
        )
        matures = {state: gather(amount * ~live, self.index) * self.is_last for state, amount in paid.items()}
        for state, mean in expectation(self.moves, {s: each for s, each in matures.items() if each.any()}).items():
            add_to(summed, state, mean / self.growth if with_interest else mean)
        return summed

    def amounts(self, cashflow: Cashflow) -> ByState:
        """What each step is expected to pay, with no interest."""
        paid = expected(self.schedule, self.prospective.projection.flow(cashflow).amounts)
        return self._by_step(paid, with_interest=False)

    @cached_property
    def is_open(self) -> dict[int, Flags]:
        due: ByState = {}
        for cashflow in self.cashflows:
            for state, chance in expected(self.schedule, self.prospective.projection.flow(cashflow).marks).items():
                add_to(due, state, chance)
        grid, model = self.schedule.grid, self.schedule.model
        # With no term, the horizon is no end: what runs past it still remains, and its reserve is not released.
        for cashflow, window in self.schedule.windows.items():
            runs_on = (window.last > self.end + INSTANT) & ~grid.live
            for state in leading_to([*cashflow.states, *(source for source, _ in cashflow.moves)], model.moves):
                add_to(due, state, runs_on.astype(float))
        in_term = (self.times < self.schedule.term - INSTANT) & (self.is_active | (self.times <= self.start))
        left = backward(self.schedule, due, np.ones_like(self._within))
        return {state: (gather(value, self.index) > 0) & in_term for state, value in left.items()}
