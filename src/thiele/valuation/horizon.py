"""How far to project a contract with no term: until what remains is negligible."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from thiele import limits
from thiele.arrays import Array, ByState, Value, gather, total
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.model import leading_to, reachable
from thiele.check.program import Basis, Cashflow, Scope
from thiele.errors import Diagnostic, LimitError
from thiele.lower.accounts import Ledger
from thiele.lower.formulas import Formulas
from thiele.lower.matrices import ONE
from thiele.lower.policy import Moment
from thiele.lower.windows import Window, window_of
from thiele.syntax import nodes as n
from thiele.valuation.passes import forward
from thiele.valuation.projection import Projection, plan_for
from thiele.valuation.valuation import Point, Valuation, fingerprint

# A mean, a variance, or something that is not discounted.
Purpose = Literal["value", "square", "count"]

_NEGLIGIBLE = 1e-13
_NEGLIGIBLE_LATER = 1e-11  # for a result taken after issue, so that it can mostly share the first schedule
_AT_THE_LIMIT = 1e-9
_FIRST_GUESS = 130.0  # an age, or years if there is no life; the search goes on from there


class _Survey(NamedTuple):
    """By whole year, as [policy, year]: state probabilities and the log of the discount factor."""

    years: Array
    chances: ByState
    log_discount: Array


class _Rough:
    """The valuation with every result taken as 1: how fast an amount grows does not depend on them."""

    def __init__(self, valuation: Valuation) -> None:
        self.program, self.size, self.budget = valuation.program, valuation.size, valuation.budget
        self.setting, self.issue_ages, self.term = valuation.setting, valuation.issue_ages, valuation.term

    def ledger(self, name: str, scope: Scope, steps: int, clock: Value) -> Ledger:
        return Ledger(self, self.program.accounts[name], scope, steps, clock)

    def result(self, name: str, node: n.Call, formulas: Formulas) -> Value:
        return np.float64(1.0)

    def warn(self, diagnostic: Diagnostic) -> None:
        """Nothing seen this far out is worth a warning."""


def end_for(valuation: Valuation, basis: Basis, cashflows: Sequence[Cashflow], point: Point, purpose: Purpose) -> Value:
    """The term, or the whole number of years that those cashflows need when valued from that point."""
    if valuation.program.term is not None:
        return valuation.term(basis.scope)
    search = _Search(valuation, basis, point.clock, purpose)
    end = search.end(cashflows)
    if point.state or np.any(point.at > 0):
        latest = np.max(np.atleast_2d(point.at), axis=-1, keepdims=True)
        latest = latest.max(axis=0) if latest.ndim == 3 else latest
        # Policies that differ only in their duration can then share every step.
        latest = latest if any(np.size(value) > 1 for value in valuation.settings.values()) else latest.max()
        seed = np.minimum(np.ceil(latest / 5) * 5, limits.OPEN_TERM_YEARS)
        end = np.maximum(end, _Search(valuation, basis, point.clock, purpose, seed, point.state).end(cashflows))
    return end


class _Search:
    def __init__(
        self, valuation: Valuation, basis: Basis, clock: Value, purpose: Purpose, seed: Value = None, state: int = 0
    ) -> None:
        self.valuation, self.program, self.basis, self.purpose = valuation, valuation.program, basis, purpose
        self.plan = plan_for(self.program, basis, None)
        self.clock, self.seed = clock, np.float64(0.0) if seed is None else seed
        model = self.program.model
        self.moves = [move for move, cause in model.causes if cause in basis.hazards]
        self.starts = [0] if seed is None else reachable([state % len(model.states)], self.moves)
        self.tolerance = _NEGLIGIBLE if seed is None else _NEGLIGIBLE_LATER
        self.key = (basis, fingerprint(self.seed), tuple(self.starts), fingerprint(clock))
        ages = [valuation.issue_ages(life, basis.scope)[0] for life in self.program.lives]
        self.guess = np.maximum(
            np.ceil(_FIRST_GUESS - np.min(np.broadcast_arrays(*ages or [0.0]), axis=0)), self.seed + 10
        )

    def end(self, cashflows: Sequence[Cashflow]) -> Value:
        end = np.maximum(self.seed, 1.0)
        for cashflow in cashflows:
            end = np.maximum(end, self._needed(cashflow))
        # Going as far as the other cashflows plainly need lets them all share one schedule.
        for cashflow in plan_for(self.program, self.basis, ()).cashflows if self.purpose != "count" else ():
            if cashflow not in cashflows:
                end = np.maximum(end, np.nan_to_num(self._cut(cashflow, self.guess, with_amount=False), posinf=0.0))
        return end

    def _needed(self, cashflow: Cashflow) -> Value:
        reach, found = self.guess, self._cut(cashflow, self.guess, with_amount=True)
        looked = reach
        while np.any(unfinished := np.isinf(found)):
            longer = np.minimum(reach + 20 if reach is self.guess else reach * 3, limits.OPEN_TERM_YEARS)
            if np.all(longer <= reach):
                raise self._divergence(cashflow, looked)
            reach = np.where(unfinished, longer, reach)
            try:
                found = self._cut(cashflow, reach, with_amount=True)
            except LimitError:
                raise self._divergence(cashflow, looked) from None
            looked = reach
        return found

    def _divergence(self, cashflow: Cashflow, looked: Value) -> LimitError:
        what = {"value": "value", "square": "variance", "count": "undiscounted total"}[self.purpose]
        message = f"with no term, the {what} of `{cashflow.label}` does not converge on basis `{self.basis.name}`"
        message += f" in {np.max(looked):,.0f} years, which is as far as it can be projected"
        remedy = "add a `term`, or check that interest and exits outrun the growth of the amount"
        return limits.too_much(cashflow.span, message, remedy)

    def _survey(self, reach: Value) -> _Survey:
        def find(owner: Valuation) -> _Survey:
            schedule = Projection(owner, self.plan, reach, clock=self.clock).schedule
            years = np.arange(np.max(reach) + 1)[None]
            index, start = schedule.grid.find(years)[0], schedule.grid.find(self.seed)[0]
            chances = forward(schedule, dict.fromkeys(self.starts, ONE), start)
            logs = np.log(schedule.discount)
            logs = np.cumsum(logs, axis=1) - logs
            by_year = {state: np.where(years <= reach, gather(c, index), 0.0) for state, c in chances.items()}
            return _Survey(years, by_year, gather(logs, index) - gather(logs, start))

        return self.valuation.kept(("survey", self.key, fingerprint(reach)), self.plan.facts, find)

    def _cut(self, cashflow: Cashflow, reach: Value, with_amount: bool) -> Value:
        """Years needed, or infinity where looking as far as `reach` does not settle it."""
        scope = self.basis.scope
        amount = facts_of(self.program, scope, cashflow.amount)
        with_amount = with_amount and bool(amount & f.TIMED)
        facts = self.plan.facts | self.valuation.facts(scope, *cashflow.window_formulas())

        def find(owner: Valuation) -> Value:
            window = window_of(owner, scope, cashflow, np.inf)
            last = np.ceil(window.end if window.date is None else window.date + 1e-6)
            if np.all(last <= np.minimum(reach, self.seed + 80 if window.date is None else np.inf)):
                return last
            survey = self._survey(reach)
            count = len(self.program.model.states)
            paying = [state % count for state in (*cashflow.states, *(source for source, _ in cashflow.moves))]
            alive = total(survey.chances.get(state, 0.0) for state in leading_to(paying, self.moves))
            sizes = [0.0 * survey.years]
            if with_amount:
                formulas = Formulas(_Rough(owner), scope, Moment(survey.years, survey.years, self.clock), paying[0])
                sizes.append(np.log(np.nan_to_num(np.abs(formulas.value(cashflow.amount)), posinf=np.inf)))
            cut = np.ceil(np.minimum(window.certain, last))
            discount = 0.0 if self.purpose == "count" else survey.log_discount
            for size in sizes:
                for power in (1, 2) if self.purpose == "square" else (1,):
                    terms = np.where(alive > 0, np.exp(np.log(alive) + power * (discount + size)), 0.0)
                    cut = np.maximum(cut, self._tail(survey.years, terms, window, reach))
            return np.where((cut == np.inf) & (last > reach), np.inf, np.minimum(cut, last))

        key = ("cut", self.key, self.purpose, cashflow, fingerprint(reach), with_amount)
        return self.valuation.kept(key, facts | amount if with_amount else facts, find)

    def _tail(self, years: Array, terms: Array, window: Window, reach: Value) -> Array:
        tails = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]
        start = np.floor(window.start if window.date is None else window.date)
        inside = np.where((years >= start) & (years <= window.end), terms, 0.0).sum(axis=1, keepdims=True)
        tolerance = np.where(reach < limits.OPEN_TERM_YEARS, self.tolerance, _AT_THE_LIMIT)
        size = inside + 1e-6 * tails[:, :1]
        cut = (tails > tolerance * size).sum(axis=1, keepdims=True)
        return np.where((cut <= reach - np.maximum(1, 0.04 * reach)) & (size < np.inf), cut, np.inf)
