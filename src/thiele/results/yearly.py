"""This module follows the gross reserve through each policy year: how it rolls forward, and what the premium buys."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thiele.arrays import ByState, Floats, Numbers, gather, total
from thiele.errors import Span, ThieleError, error
from thiele.evaluate.moment import INSTANT, ZERO
from thiele.ir.clock import needs_clock
from thiele.ir.contract import GROUPS, OUTGO, Basis, Cashflow
from thiele.ir.dependencies import ReserveMethod
from thiele.projection.curves import mix
from thiele.projection.grid import snap
from thiele.projection.matrices import CERTAIN
from thiele.projection.passes import backward, earlier, forward
from thiele.projection.payments import Payments, expected
from thiele.results.averaging import Figures, Means, by_row, parts_on
from thiele.results.clocked_years import ClockedYears
from thiele.results.prospective import Prospective
from thiele.results.reserves import reserve
from thiele.results.strain import death_strain
from thiele.results.valuation import Point, Valuation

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

    @classmethod
    def of(cls, lines: dict[str, Figures]) -> "RollForward":
        return cls(lines["opening"], {str(name): lines[name] for name in GROUPS}, lines["interest"], lines["closing"])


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


def reserves_by_row(
    valuation: Valuation, basis: Basis, times: Floats, state: int, method: ReserveMethod, strict: bool = False
) -> Floats:
    """The reserves as [scenario, time]. With `strict`, a time that cannot be valued is an error, and not NaN."""
    # The first time is asked for twice so that even one time counts as a row of them.
    found = reserve(valuation, method, basis, Point(snap(np.append(times, times[0])[None]), state))
    values = by_row(found, valuation.size, len(times) + 1)[:, :-1]
    for time in times[~np.isfinite(values).all(axis=0)][: int(strict)]:
        reserve(valuation, method, basis, Point(time, state))
        raise error(basis.span, f"overflow: the reserve at {time:g} is too large to hold", "check the amounts")
    return values


class ProjectedYears:
    """One policy's projection on a basis, cut into the years between `times`. Figures are [scenario, year]."""

    def __init__(self, valuation: Valuation, basis: Basis, times: Figures) -> None:
        self.valuation, self.basis, self.times = valuation, basis, times
        prospective = Prospective(valuation, basis, basis.cashflows, Point(snap(np.append(times, times[0])[None])))
        self._projection, self._schedule = prospective.projection, prospective.schedule
        self._grid, self._rows = self._schedule.grid, valuation.size
        self._first_steps = np.broadcast_to(prospective.index[:, :-1], (self._rows, len(times)))

    def _steps(self, values: Numbers) -> Floats:
        return by_row(values, self._rows, self._grid.count)

    def _weighted(self, weights: ByState, values: ByState) -> Floats:
        return self._steps(total(weight * values[state] for state, weight in weights.items() if state in values))

    def _over_each_year(self, operation: np.ufunc, by_step: Numbers) -> Floats:
        """The sum, or the product, of each year's steps."""
        starts = self._first_steps + self._grid.count * np.arange(self._rows)[:, None]
        found: Floats = operation.reduceat(self._steps(by_step).ravel(), starts.ravel()).reshape(starts.shape)
        return found[:, :-1]

    def roll_forward(self) -> dict[str, Floats]:
        """The lines of a `RollForward`, with one for each group of cashflows."""
        schedule, projection, last = self._schedule, self._projection, self._first_steps[:, -1:]
        entry, nothing = schedule.entry(0, 0.0), np.zeros((self._rows, 1))
        chances = forward(schedule, entry)
        curve = mix([(OUTGO[each.group], projection.curve(each)) for each in self.basis.cashflows])
        held = self._weighted(chances, curve.values)
        matures = bool(self.times[-1] > np.max(schedule.term) - INSTANT)

        def entries(before_issue: Floats, by_step: Floats) -> Floats:
            at_maturity = gather(by_step, last) if matures else nothing
            return np.hstack([before_issue, self._over_each_year(np.add, by_step), at_maturity])

        cashflows = {str(group): np.zeros((self._rows, len(self.times) + 1)) for group in GROUPS}
        outgo, outgo_valued = np.zeros((2, self._rows, self._grid.count))
        for cashflow in self.basis.cashflows:
            amounts = projection.flow(cashflow).amounts
            paid = self._weighted(chances, expected(schedule, amounts))
            cashflows[cashflow.group] += entries(self._weighted(entry, amounts.before)[:, :1], paid)
            outgo += OUTGO[cashflow.group] * paid
            outgo_valued += OUTGO[cashflow.group] * self._weighted(chances, projection.paid(cashflow))
        # Interest is earned on what is left of the reserve, and on each payment until it is made.
        interest = (held - outgo_valued) * (1 / self._steps(schedule.discount) - 1) + outgo - outgo_valued
        reserves = gather(held, self._first_steps)
        before_issue = total(OUTGO[group] * cashflows[group][:, :1] for group in GROUPS)
        return cashflows | {
            "opening": np.hstack([reserves[:, :1] + before_issue, reserves]),
            "interest": entries(nothing, interest),
            "closing": np.hstack([reserves, nothing if matures else reserves[:, -1:]]),
        }

    def _discounts(self) -> Floats:
        return self._over_each_year(np.multiply, self._schedule.discount)

    def interest_rates(self) -> Floats:
        return np.asarray(self._discounts() ** (-1 / np.diff(self.times)) - 1, dtype=float)

    def move_rates(self, state: int) -> dict[str, Floats]:
        schedule, model = self._schedule, self._schedule.model
        within_year = np.ones((self._rows, self._grid.count))
        np.put_along_axis(within_year, self._first_steps[:, 1:] - 1, 0.0, axis=1)
        entry, found = schedule.entry(state, self._grid.period_start), {}
        for (source, target), cause in model.causes:
            if source == state and cause in self.basis.hazard_of:
                ones = dict.fromkeys(zip(model.copies([source]), model.copies([target]), strict=True), CERTAIN)
                dated = {move: one for move, one in ones.items() if move in schedule.chances}
                counts = backward(schedule, expected(schedule, Payments(claims=ones, exits=dated)), within_year)
                found[str(cause)] = gather(self._weighted(entry, counts), self._first_steps[:, :-1])
        return found

    def _discounts_within_years(self) -> Floats:
        """The discount from each step's start back to that of its year."""
        opens_year = np.zeros((self._rows, self._grid.count), np.intp)
        np.put_along_axis(opens_year, self._first_steps, self._first_steps, axis=1)
        logs = earlier(np.cumsum(np.log(self._steps(self._schedule.discount)), axis=1))
        logs[:, 0] = 0.0
        factors: Floats = np.exp(logs - gather(logs, np.maximum.accumulate(opens_year, axis=1)))
        return factors

    def _paid_while_staying(self, cashflow: Cashflow) -> Floats:
        """What a policy that stays in the starting state pays or is paid in each step, valued at the step's start."""
        schedule, present = self._schedule, self._projection.flow(cashflow).present
        opens_in, closes_in = schedule.entry(0, self._grid.period_start), schedule.entry(0, self._grid.end)
        by_step = self._weighted(opens_in, present.opening) + self._weighted(closes_in, present.closing)
        if rule := schedule.transitions.rule:
            running = {state: rule.integral(rate) for state, rate in present.running.items()}
            by_step = by_step + self._weighted(opens_in, running)
        return by_step

    def premium_split(self) -> dict[str, Floats]:
        """The lines of a `PremiumSplit`."""
        valuation, basis, discounts = self.valuation, self.basis, self._discounts_within_years()
        reserves = reserves_by_row(valuation, basis, self.times, 0, ReserveMethod.GROSS)
        paid = {group: np.zeros((self._rows, len(self.times) - 1)) for group in GROUPS}
        for cashflow in basis.cashflows:
            paid[cashflow.group] += self._over_each_year(np.add, self._paid_while_staying(cashflow) * discounts)
        income, expenses = paid["premiums"] + paid["charges"], paid["expenses"]
        savings = self._discounts() * reserves[:, 1:] - reserves[:, :-1] + paid["benefits"]
        # By Thiele's recursion, all that is left goes to meet the cost of moves.
        return {"income": income, "risk": income - expenses - savings, "savings": savings, "expenses": expenses}

    def sums_at_risk(self) -> Floats:
        found, span = np.full((self._rows, len(self.times) - 1), np.nan), Span(self.valuation.program.source, 0, 0)
        for year, start in enumerate(self.times[:-1][:YEARS_AT_RISK]):
            self.valuation.budget.renew()
            try:
                _, at_risk = death_strain(self.valuation, self.basis, Point(start), ReserveMethod.GROSS, ZERO, span)
            except ThieleError:
                continue
            found[:, year] = np.ravel(at_risk)
        return found


def years_of(valuation: Valuation, basis: Basis, times: Figures) -> ProjectedYears | ClockedYears:
    is_clocked = needs_clock(valuation.program, basis, basis.cashflows)
    return (ClockedYears if is_clocked else ProjectedYears)(valuation, basis, times)


class PolicyYears:
    """The figures of each of the policy years between `times`, as means over any scenarios."""

    def __init__(self, valuation: Valuation, basis: Basis, times: Figures) -> None:
        self.valuation, self.basis, self.times = valuation, basis, times

    def _means(self, find: Callable[[ProjectedYears | ClockedYears], dict[str, Floats]]) -> dict[str, Figures]:
        means = Means[str]()
        for part in parts_on(self.valuation, self.basis):
            means.add(find(years_of(part, self.basis, self.times)), part.size)
        return means.values()

    def interest_rates(self) -> Figures:
        """The effective yearly rate that each year earns."""
        return self._means(lambda years: {"rates": years.interest_rates()})["rates"]

    def move_rates(self, state: int) -> dict[str, Figures]:
        """By cause, the expected moves out of that state in each year, per policy in it at the year's start."""
        return self._means(lambda years: years.move_rates(state))

    def premium_split(self) -> PremiumSplit:
        return PremiumSplit(**self._means(lambda years: years.premium_split()))

    def sums_at_risk(self) -> Figures:
        """What the language's death strain at risk gives for each year, or NaN where it has no value."""
        return self._means(lambda years: {"sums": years.sums_at_risk()})["sums"]
