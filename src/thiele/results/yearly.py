"""This module follows the gross reserve through each policy year: how it rolls forward, and what the premium buys."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from thiele.arrays import ByState, Floats, scalar, total
from thiele.errors import Span, ThieleError
from thiele.evaluate.moment import INSTANT, ZERO
from thiele.ir.contract import GROUPS, OUTGO, Basis, Cashflow
from thiele.ir.dependencies import ReserveMethod
from thiele.projection.curves import mix
from thiele.projection.grid import snap
from thiele.projection.matrices import CERTAIN
from thiele.projection.passes import backward, forward
from thiele.projection.payments import Payments, expected
from thiele.results.prospective import Prospective
from thiele.results.strain import death_strain
from thiele.results.valuation import Point, Valuation

Figures = NDArray[np.float64]

YEARS_AT_RISK = 130  # Each year's sum at risk needs a projection of its own, so none is found past any lifetime.


@dataclass(frozen=True)
class RollForward:
    """The reserve and the cashflows by group, as expected amounts per policy issued, over all states.

    Entry 0 is for costs before issue, entry k for policy year k, and the last for what is paid at maturity. In each,
    opening + premiums + charges - expenses + interest - benefits = closing, and closing is the next opening.
    """

    opening: Figures
    cashflows: dict[str, Figures]
    interest: Figures
    closing: Figures


@dataclass(frozen=True)
class PremiumSplit:
    """Each year's income and its three uses, for a policy that stays in its starting state, at the year's start.

    `savings` pays that policy's own benefits and takes its reserve to the next one. `risk` is the expected extra cost
    of leaving the state: with yearly payments and death alone, v * q * (claim - closing reserve).
    """

    income: Figures
    risk: Figures
    savings: Figures
    expenses: Figures


class PolicyYears:
    """One policy's projection on a basis, cut into the years between `times`."""

    def __init__(self, valuation: Valuation, basis: Basis, times: Figures) -> None:
        self.valuation, self.basis, self.times = valuation, basis, times
        prospective = Prospective(valuation, basis, basis.cashflows, Point(snap(np.append(times, times[0])[None])))
        self._projection, self._schedule = prospective.projection, prospective.schedule
        self._grid = self._schedule.grid
        self._first_steps = self._grid.find(times)[0][0]

    def _steps(self, values: Floats) -> Figures:
        return np.asarray(np.broadcast_to(values, (1, self._grid.count))[0], dtype=float)

    def _weighted(self, weights: ByState, values: ByState) -> Figures:
        return self._steps(total(weight * values[state] for state, weight in weights.items() if state in values))

    def _by_year(self, by_step: Figures) -> list[Figures]:
        return [by_step[start:end] for start, end in pairwise(self._first_steps)]

    def _yearly_sums(self, by_step: Figures) -> Figures:
        return np.array([float(year.sum()) for year in self._by_year(by_step)])

    def roll_forward(self) -> RollForward:
        schedule, projection, last = self._schedule, self._projection, self._first_steps[-1]
        entry = schedule.entry(0, 0.0)
        chances = forward(schedule, entry)
        curve = mix([(OUTGO[each.group], projection.curve(each)) for each in self.basis.cashflows])
        held = self._weighted(chances, curve.values)
        matures = bool(self.times[-1] > scalar(schedule.term) - INSTANT)

        def entries(before_issue: float, by_step: Figures) -> Figures:
            return np.array([before_issue, *self._yearly_sums(by_step), by_step[last] if matures else 0.0])

        cashflows = {group: np.zeros(len(self.times) + 1) for group in GROUPS}
        outgo, outgo_valued = np.zeros((2, self._grid.count))
        for cashflow in self.basis.cashflows:
            amounts = projection.flow(cashflow).amounts
            paid = self._weighted(chances, expected(schedule, amounts))
            cashflows[cashflow.group] += entries(self._weighted(entry, amounts.before)[0], paid)
            outgo += OUTGO[cashflow.group] * paid
            outgo_valued += OUTGO[cashflow.group] * self._weighted(chances, projection.paid(cashflow))
        # Interest is earned on what is left of the reserve, and on each payment until it is made.
        interest = (held - outgo_valued) * (1 / self._steps(schedule.discount) - 1) + outgo - outgo_valued
        reserves = held[self._first_steps]
        before_issue = sum(OUTGO[group] * amounts[0] for group, amounts in cashflows.items())
        return RollForward(
            opening=np.append(reserves[0] + before_issue, reserves),
            cashflows={str(group): amounts for group, amounts in cashflows.items()},
            interest=entries(0.0, interest),
            closing=np.append(reserves, 0.0 if matures else reserves[-1]),
        )

    def _discounts(self) -> Figures:
        return np.array([year.prod() for year in self._by_year(self._steps(self._schedule.discount))])

    def interest_rates(self) -> Figures:
        """The effective yearly rate that each year earns."""
        return np.asarray(self._discounts() ** (-1 / np.diff(self.times)) - 1, dtype=float)

    def move_rates(self, state: int) -> dict[str, Figures]:
        """By cause, the expected moves out of that state in each year, per policy in it at the year's start."""
        schedule, model = self._schedule, self._schedule.model
        within_year = np.ones((1, self._grid.count))
        within_year[0, self._first_steps[1:] - 1] = 0.0
        entry, found = schedule.entry(state, self._grid.period_start), {}
        for (source, target), cause in model.causes:
            if source == state and cause in self.basis.hazard_of:
                ones = dict.fromkeys(zip(model.copies([source]), model.copies([target]), strict=True), CERTAIN)
                dated = {move: one for move, one in ones.items() if move in schedule.chances}
                counts = backward(schedule, expected(schedule, Payments(claims=ones, exits=dated)), within_year)
                found[str(cause)] = self._weighted(entry, counts)[self._first_steps[:-1]]
        return found

    def _paid_while_staying(self, cashflow: Cashflow) -> Figures:
        """What a policy that stays in the starting state pays or is paid in each year, valued at the year's start."""
        schedule, present = self._schedule, self._projection.flow(cashflow).present
        opens_in, closes_in = schedule.entry(0, self._grid.period_start), schedule.entry(0, self._grid.end)
        by_step = self._weighted(opens_in, present.opening) + self._weighted(closes_in, present.closing)
        if rule := schedule.transitions.rule:
            running = {state: rule.integral(rate) for state, rate in present.running.items()}
            by_step = by_step + self._weighted(opens_in, running)
        years = zip(self._by_year(by_step), self._by_year(self._steps(schedule.discount)), strict=True)
        return np.array([paid @ np.cumprod(np.append(1.0, discount[:-1])) for paid, discount in years])

    def premium_split(self, reserves: Figures) -> PremiumSplit:
        """`reserves` are the gross ones of the starting state, at `times`."""
        paid = {group: np.zeros(len(self.times) - 1) for group in GROUPS}
        for cashflow in self.basis.cashflows:
            paid[cashflow.group] += self._paid_while_staying(cashflow)
        income = paid["premiums"] + paid["charges"]
        savings = self._discounts() * reserves[1:] - reserves[:-1] + paid["benefits"]
        # By Thiele's recursion, all that is left goes to meet the cost of moves.
        return PremiumSplit(income, income - paid["expenses"] - savings, savings, paid["expenses"])

    def sums_at_risk(self) -> Figures:
        """What the language's death strain at risk gives for each year, or NaN where it has no value."""
        found, span = np.full(len(self.times) - 1, np.nan), Span(self.valuation.program.source, 0, 0)
        for year, start in enumerate(self.times[:-1][:YEARS_AT_RISK]):
            self.valuation.budget.renew()
            try:
                _, at_risk = death_strain(self.valuation, self.basis, Point(start), ReserveMethod.GROSS, ZERO, span)
            except ThieleError:
                continue
            found[year] = scalar(at_risk)
        return found
