"""The profit test: what emerges each year or month, in each state, after setting up reserves."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from thiele.arrays import ByState, ByValue, Flags, Floats, Mask, Numbers, add_to, first, gather, matrix, pick, total
from thiele.errors import Diagnostic, Span, ThieleError
from thiele.evaluate import faults
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.moment import INSTANT, ZERO, Moment
from thiele.ir.contract import OUTGO, Basis, Cashflow, Interest, InterestKind
from thiele.ir.model import leading_to
from thiele.projection.discount import discount_curve
from thiele.projection.grid import on_rhythm, require_steps
from thiele.projection.matrices import Matrix, expectation
from thiele.projection.passes import backward, earlier, forward
from thiele.projection.payments import expected
from thiele.results import policy_values
from thiele.results.call import Answer
from thiele.results.horizon import end_for
from thiele.results.irr import rates_of_return, single_rates
from thiele.results.prospective import Prospective
from thiele.results.valuation import ISSUE, Link, Point, Valuation

_LONGER_RUNS = 5
_NOISE = 1e-11  # A profit below this share of the cashflows is rounding.


def _at_the_risk_rate(basis: Basis) -> Basis:
    assert basis.terms.profit_test is not None
    interest = Interest(InterestKind.EFFECTIVE, basis.terms.profit_test.discount)
    return replace(basis, name=f"{basis.name}, at the risk discount rate", interest=interest)


def profits_of(valuation: Valuation, basis: Basis | None = None, step: Numbers = 0.0) -> "Profits":
    """The profit test on that basis, or on its own. With no term, it runs far enough for results at that step."""
    test = valuation.program.profit_test
    assert test is not None
    chosen, point = basis or valuation.program.basis(test.basis, test.span), Point(step / test.frequency)
    ends = [end_for(valuation, on, chosen.cashflows, point, "value") for on in (chosen, _at_the_risk_rate(chosen))]
    return valuation.cached(
        Profits, chosen, ByValue(np.maximum(ends[0], ends[1])), link=Link(test.span, "the profit test")
    )


class Profits:
    """Arrays are [policy, step], with step 0 for the date of issue; one by state is per policy in that state."""

    def __init__(self, valuation: Valuation, basis: Basis, until: ByValue) -> None:
        test, end = basis.terms.profit_test, until.numbers
        assert test is not None
        self.valuation, self.test, self.basis, self.end = valuation, test, basis, end
        self.discounting, self.cashflows = _at_the_risk_rate(basis), basis.cashflows
        require_steps(np.max(end) * test.frequency)
        edges = np.arange(np.ceil(np.max(end) * test.frequency - 1e-6) + 1)[None] / test.frequency
        self.times = np.minimum(edges, self.end)
        self.is_active = np.pad(edges[:, :-1] < self.end - INSTANT, ((0, 0), (1, 0)))
        self.is_last = self.is_active & (edges > self.end - INSTANT)
        prospective = Prospective(valuation, basis, self.cashflows, ISSUE, until=self.end, dates=[edges])
        self.prospective, self.schedule, grid = prospective, prospective.schedule, prospective.schedule.grid
        prospective.epv(policy_values.loss(valuation, basis))
        if self.schedule.undefined_interest:
            gap = self.schedule.undefined_interest[0]
            raise ThieleError(gap.explain(*first(gap.where[0])))
        self.index = grid.find(self.times)[0]
        self._ends_step = (
            grid.live & grid.closes & (on_rhythm(grid.end, test.frequency) | (grid.end > self.end - INSTANT))
        )
        self._within = (grid.live & ~self._ends_step).astype(float)
        logs = np.log(self.schedule.discount)
        self.growth = np.exp(-np.diff(gather(np.cumsum(logs, axis=1) - logs, self.index), prepend=0.0))
        self.chances = {state: gather(c, self.index) for state, c in forward(self.schedule, prospective.entry).items()}
        self.outgo: ByState = {}
        for cashflow in self.cashflows:
            for state, value in self._by_step(prospective.projection.paid(cashflow), with_interest=True).items():
                add_to(self.outgo, state, OUTGO[cashflow.group] * value * self.growth)
        self._unknown: dict[int, tuple[Flags, Evaluator]] = {}
        self.held = self._held()
        self.carried = expectation(self.moves, self.held)
        self.initial = total(OUTGO[c.group] * self.before_issue(c) for c in self.cashflows)

    def before_issue(self, cashflow: Cashflow) -> Numbers:
        return self.prospective.before_issue(self.prospective.projection.flow(cashflow).amounts.before)

    def _at_starts(self, values: ByState) -> ByState:
        return {state: earlier(gather(value, self.index)) * self.is_active for state, value in values.items()}

    @cached_property
    def moves(self) -> Matrix:
        """From the state at each step's start to the state at its end."""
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
        for state, mean in expectation(
            self.moves, {s: amount for s, amount in matures.items() if amount.any()}
        ).items():
            add_to(summed, state, mean / self.growth if with_interest else mean)
        return summed

    def amounts(self, cashflow: Cashflow) -> ByState:
        """What each step is expected to pay, with no interest."""
        paid = expected(self.schedule, self.prospective.projection.flow(cashflow).amounts)
        return self._by_step(paid, with_interest=False)

    @cached_property
    def is_open(self) -> dict[int, Flags]:
        """Where anything remains to be paid."""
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
        in_term = (self.times < self.schedule.term - INSTANT) & (self.is_active | (self.times == 0))
        left = backward(self.schedule, due, np.ones_like(self._within))
        return {state: (gather(value, self.index) > 0) & in_term for state, value in left.items()}

    def _held(self) -> ByState:
        rule = self.test.reserves
        if rule is None:
            return self._zeroised() if self.test.is_zeroised else {}
        held = {}
        for state, is_open in self.is_open.items():
            evaluator = Evaluator(self.valuation, Moment.closing(self.times), state)
            value = np.where(is_open, evaluator.number(rule), 0.0)
            if (wrong := ~np.isfinite(value)).any():
                self._unknown[state] = wrong, evaluator
                self._require_known(state, self.chances.get(state, 0.0) > 0)
            held[state] = np.where(wrong, 0.0, value)
        return held

    def _require_known(self, state: int, wanted: Mask) -> None:
        if state in self._unknown and (rule := self.test.reserves) is not None:
            wrong, evaluator = self._unknown[state]
            if np.any(wrong & wanted):
                raise ThieleError(faults.explain(evaluator, rule, first(wrong & wanted)))

    def _zeroised(self) -> ByState:
        """Backwards from the end, just enough for the next step to break even."""
        shape = np.broadcast_shapes(self.growth.shape, *(outgo.shape for outgo in self.outgo.values()))
        held = {state: np.zeros(shape) for state in self.outgo}
        for step in range(shape[1] - 1, 1, -1):
            for state, outgo in self.outgo.items():
                carried = total(
                    c[:, step] * held[other][:, step] for other, c in self.moves[state].items() if other in held
                )
                held[state][:, step - 1] = np.maximum((outgo[:, step] + carried) / self.growth[:, step], 0.0)
        return held

    @cached_property
    def opening(self) -> ByState:
        return {state: earlier(held) for state, held in self.held.items()}

    @cached_property
    def vector(self) -> ByState:
        """The profit at the end of each step, per policy in the state at its start."""
        at_issue, found = np.arange(self.times.shape[1]) == 0, {}
        for state in self.schedule.matrix:
            parts = [
                self.opening.get(state, 0.0) * self.growth,
                -self.outgo.get(state, 0.0),
                -self.carried.get(state, 0.0),
            ]
            profit = np.where(np.abs(total(parts)) > _NOISE * total(map(np.abs, parts)), total(parts), 0.0)
            strain = self.initial + (self.held[state][:, :1] if state in self.held else 0.0)
            found[state] = np.where(at_issue, -strain, profit)
        return found

    @cached_property
    def in_force(self) -> ByState:
        """The chance of each state at each step's start."""
        return {state: np.hstack([chance[:, :1], chance[:, :-1]]) for state, chance in self.chances.items()}

    @cached_property
    def signature(self) -> Floats:
        found: Floats = total(chance * self.vector[state] for state, chance in self.in_force.items())
        return found

    @cached_property
    def partial_npv(self) -> Floats:
        assert self.discounting.interest is not None
        curve = discount_curve(self.valuation, self.discounting.interest, ZERO, float(np.max(self.end)))
        factors = curve.between(0.0 * self.times, self.times)
        if not np.isfinite(factors).all():
            policy, step = first(~np.isfinite(factors))
            raise ThieleError(curve.explain(policy, *(pick(self.times, (policy, k)) for k in (max(step - 1, 0), step))))
        return np.cumsum(self.signature * factors, axis=1)

    def in_state(self, values: ByState, step: Numbers, state: int, lag: int) -> Numbers:
        """At that step, for a policy in that state `lag` steps earlier; 0 past the end."""
        steps = np.arange(self.times.shape[1])
        index, since = (matrix(np.clip(step - back, 0, steps[-1])).astype(np.intp) for back in (0, lag))
        at = gather(self.times, since)
        Prospective(self.valuation, self.basis, self.cashflows, Point(at, state), until=self.end).epv(
            policy_values.loss(self.valuation, self.basis)
        )
        entry = self.schedule.entry(state, at)
        for number in entry:
            self._require_known(number, steps == since)
            for target, chance in self.moves[number].items() if lag else ():
                self._require_known(target, (steps == index) & (chance > 0))
        found = total(weight * gather(values[number], index) for number, weight in entry.items() if number in values)
        return np.where(step > steps[-1], 0.0, found)

    def margin(self, span: Span) -> Answer:
        premiums = self.valuation.epv(self.discounting, policy_values.group(self.basis, "premiums"), ISSUE)
        why = Diagnostic(span, "there is no profit margin, as there are no premiums", "use `npv`")
        return Answer(self.partial_npv[:, -1:] / premiums, premiums == 0, why)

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
        parts = (self.opening, self.outgo, self.carried)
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
        finishes = all(np.all(w.last <= self.end) for w in self.schedule.windows.values())
        if finishes or (roots and sound == roots) or not runs or end > 4_000:
            return roots if finishes else sound
        try:
            longer = Profits(self.valuation, self.basis, ByValue(2 * self.end))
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
