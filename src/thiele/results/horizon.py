"""How far to project a contract with no term: until what remains is negligible."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from thiele import limits
from thiele.arrays import ByState, ByValue, Data, Floats, Mask, Numbers, Place, gather, side_by_side, total
from thiele.errors import Diagnostic, LimitError
from thiele.evaluate.accounts import roll_forward
from thiele.evaluate.evaluator import Evaluator, IssueAges, Ledger
from thiele.evaluate.moment import Moment
from thiele.ir import nodes as ir
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.dependencies import union
from thiele.ir.model import Move, leading_to, reachable
from thiele.projection.matrices import CERTAIN
from thiele.projection.passes import forward
from thiele.projection.windows import Window, window_of
from thiele.results.plans import co_scheduled, plan_for, project
from thiele.results.valuation import Point, Valuation

# A mean, a variance, a higher moment, or something that is not discounted.
Purpose = Literal["value", "square", "cube", "fourth power", "count"]

_POWERS = {"square": 2, "cube": 3, "fourth power": 4}
_NEGLIGIBLE = 1e-13
_NEGLIGIBLE_LATER = 1e-11  # For a result taken after issue, so that it can mostly share the first schedule.
_AT_THE_LIMIT = 1e-9
_FIRST_GUESS = 130.0  # An age, or years if there is no life. The search goes on from there.


class _Start(NamedTuple):
    """Where a search starts: at issue, or with `is_later` at the whole year `time` in any of `states`."""

    basis: Basis
    time: ByValue
    states: tuple[int, ...]
    valuation_time: ByValue
    is_later: bool


class _Survey(NamedTuple):
    """The state probabilities and the log of the discount factor at each whole year, as [policy, year]."""

    years: Floats
    chances: ByState
    log_discount: Floats


class _WithoutResults:
    """The valuation with every result taken as 1, since how fast an amount grows does not depend on them."""

    def __init__(self, valuation: Valuation) -> None:
        self._valuation, self.program, self.size = valuation, valuation.program, valuation.size
        self.budget = valuation.budget

    def evaluator(self, moment: Moment, state: int = 0, branches: list[Numbers] | None = None) -> Evaluator:
        return Evaluator(self, moment, state, branches=branches)

    def setting(self, name: str) -> Data:
        return self._valuation.setting(name)

    def issue_ages(self, life: ir.Life) -> IssueAges:
        return self._valuation.issue_ages(life)

    def term(self, formula: ir.Node | None) -> Numbers:
        return self._valuation.term(formula)

    def ledger(self, account: ir.Account, steps: int, valuation_time: Numbers) -> Ledger:
        return roll_forward(self, account, steps, valuation_time)

    def survival(self, node: ir.Survival, evaluator: Evaluator) -> Numbers:
        return self._valuation.survival(node, evaluator)

    def result(self, node: ir.Result, evaluator: Evaluator) -> Numbers:
        return np.float64(1.0)

    def explain_result(self, node: ir.Result, evaluator: Evaluator, place: Place) -> Diagnostic:
        return self._valuation.explain_result(node, evaluator, place)

    def is_sound(self, values: Numbers) -> Mask:
        return np.isfinite(values)

    def warn(self, diagnostic: Diagnostic) -> None:
        """Nothing that is seen this far out is worth a warning."""


def end_for(
    valuation: Valuation, basis: Basis, cashflows: Sequence[Cashflow], point: Point, purpose: Purpose
) -> Numbers:
    """The term, or the whole number of years that those cashflows need when they are valued from that point."""
    if basis.terms.term is not None:
        return valuation.term(basis.terms.term)
    at_issue = _Start(basis, ByValue(np.float64(0.0)), (0,), ByValue(point.valuation_time), is_later=False)
    end = _end_from(valuation, at_issue, cashflows, purpose)
    if point.state or np.any(point.at > 0):
        latest = side_by_side(point.at).max(axis=1, keepdims=True)
        if all(np.size(value) == 1 for value in valuation.settings.values()):
            latest = latest.max()  # Policies that differ only in their duration can then share every step.
        time = np.minimum(np.ceil(latest / 5) * 5, limits.OPEN_TERM_YEARS)
        states = reachable([point.state % len(valuation.program.model.states)], _moves(valuation, basis))
        later = at_issue._replace(time=ByValue(time), states=tuple(states), is_later=True)
        end = np.maximum(end, _end_from(valuation, later, cashflows, purpose))
    return end


def _moves(valuation: Valuation, basis: Basis) -> list[Move]:
    return [move for move, cause in valuation.program.model.causes if cause in basis.hazard_of]


def _first_reach(valuation: Valuation, start: _Start) -> Numbers:
    ages = [valuation.issue_ages(life).age for life in start.basis.terms.lives] or [0.0]
    reach: Numbers = np.maximum(
        np.ceil(_FIRST_GUESS - np.min(np.broadcast_arrays(*ages), axis=0)), start.time.numbers + 10
    )
    return reach


def _end_from(valuation: Valuation, start: _Start, cashflows: Sequence[Cashflow], purpose: Purpose) -> Numbers:
    end: Numbers = np.maximum(start.time.numbers, 1.0)
    for cashflow in cashflows:
        end = np.maximum(end, _years_needed(valuation, start, cashflow, purpose))
    if purpose == "count":
        return end
    depends_on = co_scheduled(valuation.program, start.basis).dependencies
    shared: Numbers = np.maximum(end, valuation.cached(_plainly_needed, start, purpose, depends_on=depends_on))
    return shared


def _plainly_needed(valuation: Valuation, start: _Start, purpose: Purpose) -> Numbers:
    """How far the contract's cashflows need, whatever their amounts. Going that far lets them all share a schedule."""
    end: Numbers = np.float64(0.0)
    reach = _first_reach(valuation, start)
    for cashflow in co_scheduled(valuation.program, start.basis).cashflows:
        end = np.maximum(end, np.nan_to_num(_cut(valuation, start, cashflow, purpose, reach, False), posinf=0.0))
    return end


def _years_needed(valuation: Valuation, start: _Start, cashflow: Cashflow, purpose: Purpose) -> Numbers:
    """Look further and further ahead, until what lies beyond is negligible for every policy."""
    reach = _first_reach(valuation, start)
    found, is_first_look = _cut(valuation, start, cashflow, purpose, reach, True), True
    while np.any(unfinished := np.isinf(found)):
        longer = np.minimum(reach + 20 if is_first_look else reach * 3, limits.OPEN_TERM_YEARS)
        if np.all(longer <= reach):
            raise _divergence(start.basis, cashflow, purpose, reach)
        longer = np.where(unfinished, longer, reach)
        try:
            found = _cut(valuation, start, cashflow, purpose, longer, True)
        except LimitError:
            raise _divergence(start.basis, cashflow, purpose, reach) from None
        reach, is_first_look = longer, False
    return found


def _divergence(basis: Basis, cashflow: Cashflow, purpose: Purpose, reach: Numbers) -> LimitError:
    names = {"square": "variance", "cube": "third moment", "fourth power": "fourth moment"}
    what = (names | {"value": "value", "count": "undiscounted total"})[purpose]
    message = f"with no term, the {what} of `{cashflow.label}` does not converge on basis `{basis.name}`"
    message += f" in {np.max(reach):,.0f} years, which is as far as it can be projected"
    remedy = "add a `term`, or check that interest and exits outrun the growth of the amount"
    return limits.too_much(cashflow.span, message, remedy)


def _cut(
    valuation: Valuation, start: _Start, cashflow: Cashflow, purpose: Purpose, reach: Numbers, with_amount: bool
) -> Numbers:
    """The years that a cashflow needs, or infinity where looking as far as `reach` does not settle it."""
    amount = cashflow.amount if with_amount and cashflow.amount.dependencies.varies_in_time else None
    depends_on = union([start.basis.frame_dependencies, ir.dependencies_of([*cashflow.date_formulas(), amount])])
    return valuation.cached(_find_cut, start, cashflow, purpose, ByValue(reach), amount, depends_on=depends_on)


def _find_cut(
    valuation: Valuation, start: _Start, cashflow: Cashflow, purpose: Purpose, reach: ByValue, amount: ir.Node | None
) -> Numbers:
    window = window_of(valuation, start.basis, cashflow, np.inf)
    last: Numbers = np.ceil(window.end if window.date is None else window.date + 1e-6)
    if np.all(last <= np.minimum(reach.numbers, start.time.numbers + 80 if window.date is None else np.inf)):
        return last  # The window closes so soon that there is nothing to gain by stopping earlier.
    survey = valuation.cached(_survey, start, reach, depends_on=start.basis.frame_dependencies)
    cut = np.ceil(np.minimum(window.certain, last))
    for terms in _yearly_terms(valuation, start, survey, cashflow, purpose, amount):
        cut = np.maximum(cut, _tail(start, survey.years, terms, window, reach.numbers))
    return np.where((cut == np.inf) & (last > reach.numbers), np.inf, np.minimum(cut, last))


def _survey(valuation: Valuation, start: _Start, reach: ByValue) -> _Survey:
    plan = plan_for(valuation.program, start.basis, None)
    schedule = project(valuation, plan, reach.numbers, valuation_time=start.valuation_time.numbers).schedule
    years = np.arange(np.max(reach.numbers) + 1)[None]
    index, first_step = schedule.grid.find(years)[0], schedule.grid.find(start.time.numbers)[0]
    chances = forward(schedule, dict.fromkeys(start.states, CERTAIN), first_step)
    logs = np.log(schedule.discount)
    logs = np.cumsum(logs, axis=1) - logs
    by_year = {state: np.where(years <= reach.numbers, gather(each, index), 0.0) for state, each in chances.items()}
    return _Survey(years, by_year, gather(logs, index) - gather(logs, first_step))


def _yearly_terms(
    valuation: Valuation, start: _Start, survey: _Survey, cashflow: Cashflow, purpose: Purpose, amount: ir.Node | None
) -> list[Floats]:
    """Series that must all die away: the chance of still being paid times the discount, and times the amount too."""
    count = len(valuation.program.model.states)
    paying = [state % count for state in (*cashflow.states, *(source for source, _ in cashflow.moves))]
    alive = total(survey.chances.get(state, 0.0) for state in leading_to(paying, _moves(valuation, start.basis)))
    log_sizes = [0.0 * survey.years]
    if amount is not None:
        moment = Moment(survey.years, survey.years, start.valuation_time.numbers)
        size = np.abs(Evaluator(_WithoutResults(valuation), moment, paying[0]).number(amount))
        log_sizes.append(np.log(np.nan_to_num(size, posinf=np.inf)))
    log_discount = 0.0 if purpose == "count" else survey.log_discount
    highest = _POWERS.get(purpose, 1)
    logs = []
    for log_size in log_sizes:
        log_value = log_discount + log_size
        logs += [power * log_value for power in range(1, highest + 1)]
        if highest > 2:  # A late payment adds to a high power in proportion to all that was paid before it.
            log_paid = np.logaddexp.accumulate(np.where(alive > 0, log_value, -np.inf), axis=1)
            logs.append(log_value + (highest - 1) * log_paid)
    return [np.where(alive > 0, np.exp(np.log(alive) + log), 0.0) for log in logs]


def _tail(start: _Start, years: Floats, terms: Floats, window: Window, reach: Numbers) -> Floats:
    """The first year from which the rest of a series is negligible, or infinity if it is too near the end to trust."""
    tails = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]
    opens = np.floor(window.start if window.date is None else window.date)
    inside = np.where((years >= opens) & (years <= window.end), terms, 0.0).sum(axis=1, keepdims=True)
    negligible = _NEGLIGIBLE_LATER if start.is_later else _NEGLIGIBLE
    tolerance = np.where(reach < limits.OPEN_TERM_YEARS, negligible, _AT_THE_LIMIT)
    size = inside + 1e-6 * tails[:, :1]
    cut = (tails > tolerance * size).sum(axis=1, keepdims=True)
    return np.where((cut <= reach - np.maximum(1, 0.04 * reach)) & (size < np.inf), cut, np.inf)
