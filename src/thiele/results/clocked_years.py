"""This module gives a summary its yearly figures, for a contract that reads the time in a state.

`ClockedYears` stands in for `Cohort` and `ProjectedYears`. It follows each scenario alone, and its figures are
[scenario, year].
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from thiele.arrays import Floats, Indexes, matrix, scalar, total
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import GROUPS, OUTGO, Basis, Cashflow
from thiele.results import clocked, policy_values
from thiele.results.averaging import Figures
from thiele.results.valuation import ISSUE, Link, Point, Valuation
from thiele.stays.pieces import WEIGHTS, whole_cells
from thiele.stays.population import Population
from thiele.stays.stays import Stays

_RUN_OFF = 1e-6  # With no term, the table stops once a year's payments are below this share of the largest year's.


def _from_issue(valuation: Valuation, basis: Basis) -> Population:
    end = scalar(clocked.horizon(valuation, basis, ISSUE))
    has_months = basis.terms.profit_test is not None and basis.terms.profit_test.frequency > 1
    dates = np.minimum(np.arange(0, end + 1, 1 / 12 if has_months else 1), end)
    return clocked.population(valuation, basis, basis.cashflows, ISSUE, end, dates)


class Followed:
    """One policy in one scenario, followed from issue. Its figures are per policy issued."""

    def __init__(self, valuation: Valuation, basis: Basis) -> None:
        self.valuation, self.basis = valuation, basis
        self.population = valuation.cached(_from_issue, basis, link=Link(basis.span, f"basis `{basis.name}`"))
        self.chain = self.population.chain

    def cells(self, times: Floats) -> Indexes:
        """The cell that opens at each of those times."""
        return np.searchsorted(self.chain.dates[:-1], times + INSTANT) - 1

    def between(self, by_cell: Floats, times: Floats) -> Floats:
        """The sums between those times. They leave out what is due at the last."""
        return np.array([part.sum() for part in np.split(by_cell, self.cells(times))[1:-1]])

    def at_maturity(self, by_cell: Floats, times: Floats) -> float:
        return float(by_cell[-1]) if times[-1] > scalar(self.chain.term) - INSTANT else 0.0

    def before_issue(self, cashflow: Cashflow) -> float:
        return clocked.before_issue(self.valuation, self.basis, [(1.0, cashflow)], ISSUE)

    def paid(self, cashflow: Cashflow, times: Floats) -> Floats:
        """What is paid before issue, between each of those times and the next, and at maturity."""
        by_cell = self.population.paid[cashflow]
        return np.hstack([self.before_issue(cashflow), self.between(by_cell, times), self.at_maturity(by_cell, times)])

    def chance(self, states: list[int], times: Floats) -> Floats:
        chances = self.population.chances
        copies = [state for state in self.chain.model.copies(states) if state in chances]
        return np.clip(total(chances[state][self.cells(times)] for state in copies) + np.zeros(len(times)), 0.0, 1.0)

    def discounts(self, times: Floats) -> Floats:
        """The value at issue of 1 due at those times."""
        return np.ravel(self.chain.discount(times[None]))

    def held(self, times: Floats) -> Floats:
        """The expected gross reserve at those times, over all states and all times in them."""
        outgo = total(OUTGO[cashflow.group] * present for cashflow, present in self.population.present.items())
        to_come = np.cumsum((outgo + np.zeros(len(self.chain.dates) - 1))[::-1])[::-1]
        found: Floats = to_come[self.cells(times)] / self.discounts(times)
        return found

    def paid_while_staying(self, cashflow: Cashflow) -> Floats:
        """What a policy that never leaves its starting state pays or is paid in each cell, valued at issue."""
        chain, at_issue = self.chain, np.zeros(1)
        state = chain.vested(0, 0)
        if state in chain.clocked:
            parts = [leg.pieces for leg in Stays(chain, state, at_issue, at_issue).legs]
        else:
            parts = [whole_cells(chain, state, at_issue, 0)]
        by_cell = np.zeros(len(chain.dates) - 1)
        for pieces in parts:
            paid = pieces.paid(cashflow, True)
            by_piece = paid.opening + (WEIGHTS * paid.running).sum(axis=0) + paid.closing + np.zeros(pieces.shape)
            np.add.at(by_cell, np.broadcast_to(pieces.cell, pieces.shape), by_piece)
        return by_cell


def each_alone(valuation: Valuation) -> list[Valuation]:
    return [valuation] if valuation.size == 1 else [valuation.alone(row) for row in range(valuation.size)]


class ClockedYears:
    """One policy's projection on a basis, cut into the years between `times`: 0 and each year's end, unless given."""

    def __init__(self, valuation: Valuation, basis: Basis, times: Figures | None = None) -> None:
        self.valuation, self.basis, self._model = valuation, basis, valuation.program.model
        self.times = self._times_worth_showing() if times is None else times

    @cached_property
    def _followed(self) -> list[Followed]:
        return [Followed(one, self.basis) for one in each_alone(self.valuation)]

    def _rows(self, find: Callable[[Followed], Floats]) -> Floats:
        return np.vstack([find(each) for each in self._followed])

    def _times_worth_showing(self) -> Figures:
        end = self._followed[0].chain.end
        times: Figures = np.minimum(np.arange(np.ceil(end) + 1), end)
        if self.basis.terms.term is not None:
            return times
        last_year = 0
        for cashflow in self.basis.cashflows:
            paid = np.abs(self._paid(cashflow, times)[:, 1:-1]).mean(axis=0)
            last_year = max(last_year, np.flatnonzero(paid > _RUN_OFF * paid.max()).max(initial=0))
        return times[: last_year + 2]

    def _paid(self, cashflow: Cashflow, times: Floats) -> Floats:
        return self._rows(lambda each: each.paid(cashflow, times))

    def cashflow(self, cashflow: Cashflow) -> Floats:
        """The costs before issue are in the first year, and what is due at maturity is in the last."""
        paid = self._paid(cashflow, self.times)
        paid[:, 1] += paid[:, 0]
        paid[:, -2] += paid[:, -1]
        return paid[:, 1:-1]

    def probability(self, states: list[int]) -> Floats:
        return self._rows(lambda each: each.chance(states, self.times))

    def exits(self) -> dict[str, Floats]:
        """The expected number of each kind of move out of the states in force."""
        model, found = self._model, dict[str, Floats]()
        for move, cause in model.moves.items():
            if move[0] % len(model.states) in model.in_force:
                by_year = found.setdefault(str(cause), np.zeros((self.valuation.size, len(self.times) - 1)))
                for row, each in enumerate(self._followed):
                    if move in each.population.counts:
                        by_year[row] += each.between(each.population.counts[move], self.times)
        return found

    def roll_forward(self) -> dict[str, Floats]:
        """The lines of a `RollForward`, with one for each group of cashflows."""
        nothing = np.zeros((self.valuation.size, 1))
        cashflows = {str(group): np.zeros((self.valuation.size, len(self.times) + 1)) for group in GROUPS}
        for cashflow in self.basis.cashflows:
            cashflows[cashflow.group] += self._paid(cashflow, self.times)
        outgo = matrix(total(OUTGO[group] * cashflows[group] for group in GROUPS))
        held = self._rows(lambda each: each.held(self.times))
        matures = self.times[-1] > scalar(self._followed[0].chain.term) - INSTANT
        return cashflows | {
            "opening": np.hstack([held[:, :1] + outgo[:, :1], held]),
            "interest": np.hstack([nothing, np.diff(held) + outgo[:, 1:-1], nothing]),
            "closing": np.hstack([held, nothing if matures else held[:, -1:]]),
        }

    def interest_rates(self) -> Floats:
        discounts = self._rows(lambda each: each.discounts(self.times))
        return np.asarray((discounts[:, :-1] / discounts[:, 1:]) ** (1 / np.diff(self.times)) - 1, dtype=float)

    def move_rates(self, state: int) -> dict[str, Floats]:
        """Each year is for a policy that has that state's default time in it as the year starts."""
        model, shape = self._model, (self.valuation.size, len(self.times) - 1)
        causes = [cause for (source, _), cause in model.causes if source == state and cause in self.basis.hazard_of]
        found = {str(cause): np.zeros(shape) for cause in causes}
        for row, one in enumerate(each_alone(self.valuation)):
            for year, (start, end) in enumerate(zip(self.times, self.times[1:], strict=False)):
                one.budget.renew()
                counts = clocked.population(one, self.basis, (), Point(start, state), end, np.array([end])).counts
                for move, by_cell in counts.items():
                    if move[0] % len(model.states) == state:
                        found[str(model.moves[move])][row, year] += by_cell.sum()
        return found

    def premium_split(self) -> dict[str, Floats]:
        """The lines of a `PremiumSplit`."""
        times, discounts = self.times, self._rows(lambda each: each.discounts(self.times))
        reserves = self.valuation.epv(self.basis, policy_values.loss(self.valuation, self.basis), Point(times[None]))
        paid = {group: np.zeros((self.valuation.size, len(times) - 1)) for group in GROUPS}
        for cashflow in self.basis.cashflows:
            at_issue = [each.between(each.paid_while_staying(cashflow), times) for each in self._followed]
            paid[cashflow.group] += np.vstack(at_issue) / discounts[:, :-1]
        income, expenses = paid["premiums"] + paid["charges"], paid["expenses"]
        savings = np.diff(reserves * discounts) / discounts[:, :-1] + paid["benefits"]
        return {"income": income, "risk": income - expenses - savings, "savings": savings, "expenses": expenses}

    def sums_at_risk(self) -> Floats:
        """There is no one sum at risk, since what a death releases depends on the time in a state."""
        return np.full((self.valuation.size, len(self.times) - 1), np.nan)

    def profit_cashflows(self) -> dict[str, Floats]:
        """Each cashflow by the steps of a profit test, which `times` are the ends of. Step 0 is for issue."""
        found = {}
        for cashflow in self.basis.cashflows:
            paid = self._paid(cashflow, self.times)
            paid[:, -2] += paid[:, -1]
            found[cashflow.label] = paid[:, :-1]
        return found
