"""This module follows a policy from its issue, year by year: where it is likely to be, and what it pays and is paid."""

import numpy as np

from thiele.arrays import ByState, Floats, gather, matrix, total
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import Basis, Cashflow
from thiele.projection.curves import undefined_marks
from thiele.projection.matrices import CERTAIN
from thiele.projection.passes import forward
from thiele.projection.payments import Payments, expected
from thiele.results.averaging import Figures, by_row
from thiele.results.prospective import Prospective
from thiele.results.valuation import ISSUE, Valuation

_RUN_OFF = 1e-6  # With no term, the table stops once fewer policies than this have anything to come.


class Cohort:
    """Its figures are per policy issued, as [scenario, year]. `times` are 0 and each year's end, unless it is given."""

    def __init__(self, valuation: Valuation, basis: Basis, times: Figures | None = None) -> None:
        self._prospective = Prospective(valuation, basis, basis.cashflows, ISSUE)
        self._schedule, self._model, self._rows = self._prospective.schedule, valuation.program.model, valuation.size
        self._chances = forward(self._schedule, self._prospective.entry)
        self.times = self._times_worth_showing(basis) if times is None else times
        self._steps = self._schedule.grid.find(np.minimum(self.times, self._prospective.projection.end))[0]

    def _times_worth_showing(self, basis: Basis) -> Figures:
        projection, schedule = self._prospective.projection, self._schedule
        end = float(np.max(projection.end))
        times: Figures = np.minimum(np.arange(np.ceil(end) + 1), end)
        if basis.terms.term is None:
            due = (expected(schedule, projection.flow(each).marks) for each in basis.cashflows)
            by_year = total(self._by_year(marks, len(times) - 1) for marks in due)
            paying = by_row(by_year, self._rows, len(times) - 1).mean(axis=0)
            last = np.flatnonzero(paying > _RUN_OFF * paying.max())
            times = times[: last[-1] + 2 if last.size else 2]
        # The hazards may run out once nothing more is paid, and probabilities past that would be made up.
        undefined = undefined_marks(schedule.undefined)
        is_met = total(marks * (self._chances.get(state, 0.0) > 0) for state, marks in undefined.items()) > 0
        if np.any(is_met):
            first_met = np.where(is_met, schedule.grid.period_start, np.inf).min()
            times = times[: max(2, np.count_nonzero(times <= first_met))]
        return times

    def _by_year(self, paid: ByState, years: int) -> Floats:
        grid, chances = self._schedule.grid, self._chances
        by_step = matrix(total(chances[state] * amount for state, amount in paid.items() if state in chances))
        # What is due at maturity belongs to the year just ended.
        year = np.floor(np.where(grid.live, grid.period_start, grid.period_start - INSTANT)).astype(int)
        by_step, year = np.broadcast_arrays(by_step, np.clip(year, 0, years))
        places = year + (years + 1) * np.arange(len(year))[:, None]
        sums = np.bincount(places.ravel(), by_step.ravel(), len(year) * (years + 1))
        return sums.reshape(len(year), -1)[:, :years].astype(float)

    def cashflow(self, cashflow: Cashflow) -> Floats:
        amounts, years = self._prospective.projection.flow(cashflow).amounts, len(self.times) - 1
        before_issue = self._prospective.before_issue(amounts.before) * (np.arange(years) == 0)
        return matrix(self._by_year(expected(self._schedule, amounts), years) + before_issue)

    def probability(self, states: list[int]) -> Floats:
        copies = [state for state in self._model.copies(states) if state in self._chances]
        summed = total(gather(self._chances[state], self._steps) for state in copies)
        return matrix(np.clip(summed, 0.0, 1.0) + np.zeros(len(self.times)))

    def exits(self) -> dict[str, Floats]:
        """The expected number of each kind of move out of the states in force."""
        schedule, model, found = self._schedule, self._model, dict[str, Floats]()
        for move, cause in model.moves.items():
            if move[0] % len(model.states) in model.in_force:
                ones = Payments(claims={move: CERTAIN}, exits={move: CERTAIN} if move in schedule.chances else {})
                moves = self._by_year(expected(schedule, ones), len(self.times) - 1)
                found[str(cause)] = found.get(str(cause), 0.0) + moves
        return found
