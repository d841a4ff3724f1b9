"""The profit test: what emerges each year or month, in each state, after reserves, tax and capital."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from thiele.arrays import ByState, ByValue, Flags, Floats, Mask, Numbers, first, gather, matrix, pick, total
from thiele.errors import Diagnostic, Span, ThieleError, error
from thiele.evaluate import faults
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir.contract import Basis, Cashflow, Interest, InterestKind
from thiele.ir.dependencies import Trait
from thiele.ir.nodes import Node
from thiele.projection.discount import discount_curve
from thiele.projection.guarantees import entry_states, guarantees_of
from thiele.projection.matrices import expectation
from thiele.projection.passes import earlier
from thiele.projection.periods import Periods
from thiele.projection.schedule import Schedule
from thiele.projection.windows import window_of
from thiele.results import at_once, policy_values
from thiele.results.call import Answer
from thiele.results.clocked import ClockedPeriods
from thiele.results.irr import rates_of_return, single_rates
from thiele.results.periods import ProjectedPeriods
from thiele.results.prospective import Prospective
from thiele.results.valuation import ISSUE, Link, Point, Start, Valuation

_LONGER_RUNS = 5
_NOISE = 1e-11  # A profit below this share of the cashflows is rounding.


def _at_the_risk_rate(basis: Basis) -> Basis:
    assert basis.terms.profit_test is not None
    interest = Interest(InterestKind.EFFECTIVE, basis.terms.profit_test.discount)
    return replace(basis, name=f"{basis.name}, at the risk discount rate", interest=interest)


def profits_of(
    valuation: Valuation, basis: Basis | None = None, step: Numbers = 0.0, point: Point = ISSUE
) -> "Profits":
    """The profit test from that point, on that basis or its own. With no term, it runs far enough for that step."""
    test = valuation.program.profit_test
    assert test is not None
    chosen = basis or valuation.program.basis(test.basis, test.span)
    latest = point._replace(at=np.maximum(point.at, step / test.frequency), from_issue=False)
    ends = [valuation.horizon(on, chosen.cashflows, latest) for on in (chosen, _at_the_risk_rate(chosen))]
    end = ByValue(np.maximum(ends[0], ends[1]))
    return valuation.cached(Profits, chosen, Start.of(point), end, link=Link(test.span, "the profit test"))


def one_step(valuation: Valuation, basis: Basis, point: Point) -> "Profits":
    """The profit test from a point at the edge of a step to the end of that step."""
    assert basis.terms.profit_test is not None
    end = np.minimum(point.at + 1 / basis.terms.profit_test.frequency, valuation.term(basis.terms.term))
    return Profits(valuation, basis, Start.of(point), ByValue(end))


def net_present_value(valuation: Valuation, basis: Basis, point: Point) -> Numbers:
    """The value at the point of the profits after it, and from issue of that at issue too.

    A policy that a stress takes out at once releases its reserve and its capital, less what it is paid.
    """

    def of(on: Basis, outcome: at_once.Outcome) -> Numbers:
        profits = profits_of(valuation, on, point=outcome.point)
        if outcome.left is None:
            return profits.npv
        staying = profits_of(valuation, on, point=point)
        paid = at_once.paid_on(valuation, on, policy_values.loss(valuation, on), outcome)
        if point.from_issue:
            return profits.npv - profits.tied_up - (1 - staying.tax_at_the_start) * paid
        return profits.npv - profits.tied_up + staying.tied_up - (1 - staying.tax_at_the_start) * paid

    return at_once.mean_of(valuation, basis, point, of)


class Profits:
    """Arrays are [policy, step], with step 0 for the date of issue. One by state is per policy in that state.

    From a later point, the steps before it have no length and no profit.
    """

    def __init__(self, valuation: Valuation, basis: Basis, start: Start, until: ByValue) -> None:
        test, self.point, self.end = basis.terms.profit_test, start.point, until.numbers
        assert test is not None
        self.valuation, self.test, self.basis = valuation, test, basis
        self.discounting, self.cashflows = _at_the_risk_rate(basis), basis.cashflows
        self.periods: Periods = valuation.periods(basis, test.frequency, self.point, self.end)
        self.times, self.growth = self.periods.times, self.periods.growth
        self._unknown: dict[int, list[tuple[Flags, Evaluator, Node]]] = {}
        self.held = self._zeroised() if test.is_zeroised else self._by_rule(test.reserves)
        self.capital = self._by_rule(test.capital)
        self.carried = expectation(self.periods.moves, self.held)

    # What only the general projection can tell

    @cached_property
    def _projected(self) -> ProjectedPeriods:
        if isinstance(self.periods, ProjectedPeriods):
            return self.periods
        return ProjectedPeriods(self.valuation, self.basis, self.test.frequency, self.point, self.end)

    @property
    def schedule(self) -> Schedule:
        return self._projected.schedule

    def before_issue(self, cashflow: Cashflow) -> Numbers:
        return self._projected.before_issue(cashflow)

    def amounts(self, cashflow: Cashflow) -> ByState:
        return self._projected.amounts(cashflow)

    # What is held

    def _by_rule(self, rule: Node | None) -> ByState:
        """A reserve or a capital. None is held where nothing remains to be paid."""
        if rule is not None and isinstance(self.periods, ClockedPeriods):
            return {0: self.periods.mean_of(rule)}
        held: ByState = {}
        for state, is_open in self.periods.is_open.items() if rule else ():
            assert rule is not None
            evaluator = Evaluator(self.valuation, Moment.closing(self.times, self.point.valuation_time), state)
            value = np.where(is_open, evaluator.number(rule), 0.0)
            if (wrong := ~np.isfinite(value)).any():
                self._unknown.setdefault(state, []).append((wrong, evaluator, rule))
                self._require_known(state, self.periods.chances.get(state, 0.0) > 0)
            held[state] = np.where(wrong, 0.0, value)
        return held

    def _require_known(self, state: int, wanted: Mask) -> None:
        for wrong, evaluator, rule in self._unknown.get(state, ()):
            if np.any(wrong & wanted):
                raise ThieleError(faults.explain(evaluator, rule, first(wrong & wanted)))

    def _zeroised(self) -> ByState:
        """Backwards from the end, just enough for the next step to break even. None is held at issue."""
        periods, frequency, at = self.periods, self.test.frequency, self.point.at
        shape = np.broadcast_shapes(self.growth.shape, *(outgo.shape for outgo in periods.outgo.values()))
        held = {state: np.zeros(shape, order="F") for state in periods.outgo}
        for step in range(shape[1] - 1, 0, -1):
            for state, outgo in periods.outgo.items():
                moves = periods.moves[state].items()
                carried = total(chance[:, step] * held[other][:, step] for other, chance in moves if other in held)
                needed = np.maximum((outgo[:, step] + carried) / self.growth[:, step], 0.0) * (
                    self.times[:, step - 1] > 0
                )
                held[state][:, step - 1] = np.where(periods.is_active[:, step], needed, held[state][:, step])
        last_edge = np.floor(at * frequency + 1e-6) / frequency
        return held if np.all(at - last_edge < INSTANT) else self._interpolated(held, last_edge)

    def _interpolated(self, held: ByState, last_edge: Numbers) -> ByState:
        """Inside a step, a zeroised reserve lies on the straight line between those at the step's two ends."""
        at, step = self.point.at, matrix(np.minimum(last_edge * self.test.frequency + 1.5, self.times.shape[1] - 1))
        then = self.point._replace(at=last_edge, valuation_time=np.minimum(self.point.valuation_time, last_edge))
        whole_step = Profits(self.valuation, self.basis, Start.of(then), ByValue(self.end))
        next_edge = gather(self.times, step.astype(np.intp))
        share = np.where(next_edge > last_edge, (np.minimum(at, next_edge) - last_edge) / (next_edge - last_edge), 1.0)
        for state, values in held.items():
            between = (1 - share) * whole_step.held[state][:, :1] + share * gather(values, step.astype(np.intp))
            held[state] = np.where(self.times <= at, between, values)
        return held

    @cached_property
    def opening(self) -> ByState:
        return {state: earlier(held) * self.periods.is_active for state, held in self.held.items()}

    @property
    def tied_up(self) -> Numbers:
        """What would be released at the point, after tax, if the policy's reserve and capital were no longer held."""
        chances = self.periods.chances.items()
        reserve, capital = (
            total(c[:, :1] * part[s][:, :1] for s, c in chances if s in part) for part in (self.held, self.capital)
        )
        return (1 - self.tax_at_the_start) * reserve + capital

    # Profits

    @cached_property
    def tax_rate(self) -> Floats:
        if (formula := self.test.tax) is None:
            return np.zeros((1, 1))
        if formula.dependencies.has(Trait.STATE, Trait.CLOCK):
            raise error(formula.span, "the rate of tax cannot depend on the state", "write a rate in time alone")
        moment = Moment(self.times, np.maximum(self.times - INSTANT, 0.0), self.point.valuation_time)
        rate = faults.needed(Evaluator(self.valuation, moment), formula)
        faults.require((rate >= 0) & (rate <= 1), rate, formula.span, "the rate of tax is {}", "write it like 25%")
        return matrix(rate)

    @property
    def tax_at_the_start(self) -> Floats:
        return self.tax_rate[:, :1]

    @property
    def _is_issue(self) -> Flags:
        is_first: Flags = np.arange(self.times.shape[1]) == 0
        return is_first & self.point.from_issue

    @cached_property
    def before_tax(self) -> ByState:
        """The profit at the end of each step, before tax and capital."""
        found = {}
        for state in self.periods.moves:
            parts = [
                self.opening.get(state, 0.0) * self.growth,
                -self.periods.outgo.get(state, 0.0),
                -self.carried.get(state, 0.0),
            ]
            profit = np.where(np.abs(total(parts)) > _NOISE * total(map(np.abs, parts)), total(parts), 0.0)
            strain = self.periods.initial + (self.held[state][:, :1] if state in self.held else 0.0)
            found[state] = np.where(self._is_issue, -strain, profit)
        return found

    @cached_property
    def opening_capital(self) -> ByState:
        return {state: earlier(capital) * self.periods.is_active for state, capital in self.capital.items()}

    @cached_property
    def closing_capital(self) -> ByState:
        """The capital that is expected to be held at each step's end."""
        later = expectation(self.periods.moves, self.capital)
        return {state: np.where(self._is_issue, self.capital.get(state, 0.0), value) for state, value in later.items()}

    @cached_property
    def tax(self) -> ByState:
        """The tax on each step's profit and on the interest that its capital earns. A loss earns relief."""
        interest = {state: capital * (self.growth - 1) for state, capital in self.opening_capital.items()}
        return {state: self.tax_rate * (profit + interest.get(state, 0.0)) for state, profit in self.before_tax.items()}

    @cached_property
    def vector(self) -> ByState:
        """The profit at the end of each step, per policy in the state at its start."""
        if self.test.tax is None and self.test.capital is None:
            return self.before_tax
        return {
            state: profit
            - self.tax[state]
            + self.opening_capital.get(state, 0.0) * self.growth
            - self.closing_capital.get(state, 0.0)
            for state, profit in self.before_tax.items()
        }

    @cached_property
    def in_force(self) -> ByState:
        """The chance of each state at each step's start."""
        return {state: np.hstack([chance[:, :1], chance[:, :-1]]) for state, chance in self.periods.chances.items()}

    @cached_property
    def signature(self) -> Floats:
        found: Floats = total(chance * self.vector[state] for state, chance in self.in_force.items())
        return found

    def discount_to(self, times: Floats) -> Floats:
        """The discount factors at the risk discount rate, from those times back to the point."""
        assert self.discounting.interest is not None
        curve = discount_curve(
            self.valuation, self.discounting.interest, self.point.valuation_time, float(np.max(times))
        )
        factors = matrix(curve.between(times[:, :1] + 0.0 * times, times))
        if not np.isfinite(factors).all():
            policy, step = first(~np.isfinite(factors))
            raise ThieleError(curve.explain(policy, *(pick(times, (policy, k)) for k in (max(step - 1, 0), step))))
        return factors

    @cached_property
    def partial_npv(self) -> Floats:
        return np.cumsum(self.signature * self.discount_to(self.times), axis=1)

    @property
    def npv(self) -> Floats:
        return self.partial_npv[:, -1:]

    def in_state(self, values: ByState, step: Numbers, state: int, lag: int) -> Numbers:
        """At that step, for a policy in that state `lag` steps earlier. It is 0 past the end."""
        steps = np.arange(self.times.shape[1])
        index, since = (matrix(np.clip(step - back, 0, steps[-1])).astype(np.intp) for back in (0, lag))
        at = gather(self.times, since)
        if isinstance(self.periods, ProjectedPeriods):  # A kernel has met every fault already.
            loss = policy_values.loss(self.valuation, self.basis)
            Prospective(self.valuation, self.basis, self.cashflows, Point(at, state), until=self.end).epv(loss)
        term = self.valuation.term(self.basis.terms.term)
        windows = {each: window_of(self.valuation, self.basis, each, term) for each in self.cashflows}
        entry = entry_states(self.valuation.program.model, guarantees_of(windows), state, at)
        for number in entry.keys() & self.periods.moves.keys():
            self._require_known(number, steps == since)
            for target, chance in self.periods.moves[number].items() if lag else ():
                self._require_known(target, (steps == index) & (chance > 0))
        found = total(weight * gather(values[number], index) for number, weight in entry.items() if number in values)
        return np.where(step > steps[-1], 0.0, found)

    def margin(self, span: Span) -> Answer:
        premiums = self.valuation.epv(self.discounting, policy_values.group(self.basis, "premiums"), ISSUE)
        why = Diagnostic(span, "there is no profit margin, as there are no premiums", "use `npv`")
        return Answer(self.npv / premiums, premiums == 0, why)

    def payback(self, span: Span) -> Answer:
        partial = self.partial_npv
        behind = partial < -1e-10 * np.abs(partial).max(axis=1, keepdims=True)
        npv = partial[np.argmax(behind[:, -1]), -1]
        message = f"the profit never pays back: the NPV is {npv:,.{2 if npv < -0.01 else 8}f}"
        step = np.where(behind[:, :-1], np.arange(1, behind.shape[1]), 0).max(axis=1, keepdims=True)
        why = Diagnostic(span, message, "raise the premium, or lower the discount rate")
        return Answer(gather(self.times, step), behind[:, -1:], why)

    @cached_property
    def _significant(self) -> Floats:
        """The signature without what is only rounding, which would give roots of its own."""
        parts = (self.opening, self.periods.outgo, self.carried, self.opening_capital)
        size = total(c * np.abs(part.get(state, 0.0)) for state, c in self.in_force.items() for part in parts)
        return np.where(np.abs(self.signature) > 100 * _NOISE * size, self.signature, 0.0)

    def _roots(self, policy: int, runs: int = _LONGER_RUNS) -> list[float]:
        """With no term, a root counts only if the far future is negligible at that rate too."""
        signature, times = (values[min(policy, len(values) - 1)] for values in (self._significant, self.times))
        roots, end = rates_of_return(signature, times), times[-1]
        if self.basis.terms.term is not None:
            return roots
        weights = [
            np.exp(logs - logs.max()) for logs in (np.log(np.abs(signature)) - times * np.log1p(r) for r in roots)
        ]
        sound = [r for r, weight in zip(roots, weights, strict=True) if weight[times > 0.96 * end - 1].sum() < 1e-11]
        finishes = all(
            np.all(window_of(self.valuation, self.basis, each, np.inf).last <= self.end) for each in self.cashflows
        )
        if finishes or (roots and sound == roots) or not runs or end > 4_000:
            return roots if finishes else sound
        try:
            longer = Profits(self.valuation, self.basis, Start.of(self.point), ByValue(2 * self.end))
        except ThieleError:
            return sound
        return longer._roots(policy, runs - 1 if roots else runs // 4)

    def irr(self, span: Span) -> Answer:
        signature, times = np.broadcast_arrays(self._significant, self.times)
        rates = single_rates(signature, times) if self.basis.terms.term else np.full(len(signature), np.nan)
        message = ""
        for policy in np.flatnonzero(np.isnan(rates)).tolist():
            if len(roots := self._roots(policy)) == 1:
                rates[policy] = roots[0]
            elif not message:
                listed = " and ".join(f"{root:.2%}" for root in roots)
                message = (
                    f"there are several IRRs: {listed}" if roots else "there is no IRR: no rate makes the NPV zero"
                )
                message = message if signature[policy].any() else "there is no IRR: every profit is zero"
        why = Diagnostic(span, message, "judge this signature by `npv`")
        return Answer(rates[:, None], np.isnan(rates)[:, None], why)
