"""A stress that takes a share of policies out at the valuation date, as a mixture of two futures.

With `lapse: 40% at once`, a result is 60% of that for a policy that stays, plus 40% of that for one that has just
lapsed and been paid what a lapse pays.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thiele.arrays import Numbers, first, total
from thiele.errors import ThieleError
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.faults import explain, needed, require
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir.contract import Basis, Cashflow, Phase
from thiele.ir.model import Model, reachable
from thiele.projection.flows import is_open
from thiele.projection.windows import window_of
from thiele.results.valuation import Multiples, Point, Valuation


class Outcome(NamedTuple):
    """One way that the valuation date can go: its chance, and the point that the policy is then valued from."""

    chance: Numbers
    point: Point
    left: int | None = None  # The state that it has just left, if it has.
    from_issue: bool = False  # Whether what was paid before issue counts for a policy that has left.
    entered: Numbers = 0.0  # When it had entered the state that it has left.


def without_exits(basis: Basis) -> Basis:
    return replace(basis, exits_at_once=()) if basis.exits_at_once else basis


def outcomes(valuation: Valuation, basis: Basis, point: Point) -> list[Outcome]:
    """Only a policy that is in its term at the valuation date can leave, and only a result taken then sees it."""
    model, time = valuation.program.model, point.valuation_time
    state = point.state % len(model.states)
    is_exposed = (np.abs(point.at - time) < INSTANT) & (time < valuation.term(basis.terms.term) - INSTANT)
    found = []
    for exit_ in basis.exits_at_once if np.any(is_exposed) else ():
        share = needed(Evaluator(valuation, Moment(time, np.maximum(time, 0.0), time), state), exit_.share)
        require((share >= 0) & (share <= 1), share, exit_.span, "this share is {}", "give one from 0% to 100%")
        chance = np.where(is_exposed, share / len(exit_.causes), 0.0)[()]
        for (source, target), cause in model.causes:
            if source == state and cause in exit_.causes:
                after = point._replace(entered=None, state=point.state - state + target, from_issue=False)
                found.append(Outcome(chance, after, state, point.from_issue, point.since))
    leaving = total(each.chance for each in found)
    if found:
        message = "the shares that leave at once sum to {}"
        require(leaving <= 1 + 1e-12, leaving, basis.exits_at_once[-1].span, message, "lower one of them")
    return [Outcome(1 - leaving, point), *found]


def paid_on(valuation: Valuation, basis: Basis, multiples: Multiples, outcome: Outcome) -> Numbers:
    """What a policy that leaves is paid at once. From issue, it has cost what is paid before issue as well."""
    return total(multiple * _amount(valuation, basis, cashflow, outcome) for multiple, cashflow in multiples)


def _amount(valuation: Valuation, basis: Basis, cashflow: Cashflow, outcome: Outcome) -> Numbers:
    count, time = len(valuation.program.model.states), outcome.point.valuation_time
    if outcome.left is None:
        return 0.0
    if cashflow.timing.phase is Phase.BEFORE_ISSUE:
        before = outcome.point._replace(state=outcome.left, from_issue=outcome.from_issue)
        return valuation.epv(basis, [(1.0, cashflow)], before)
    if (outcome.left, outcome.point.state % count) not in cashflow.moves:
        return 0.0
    moment = Moment(time, np.maximum(time, 0.0), time, outcome.entered, time - outcome.entered)
    window = window_of(valuation, basis, cashflow, valuation.term(basis.terms.term))
    evaluator = Evaluator(valuation, moment, outcome.left)
    amount = np.where(
        is_open(window, moment.period_start) & (outcome.chance > 0), evaluator.number(cashflow.amount), 0.0
    )
    if not np.isfinite(amount).all():
        raise ThieleError(explain(evaluator, cashflow.amount, first(~np.isfinite(amount))))
    return amount[()]


def mean_of(valuation: Valuation, basis: Basis, point: Point, result: Callable[[Basis, Outcome], Numbers]) -> Numbers:
    """The mean over the outcomes of a result, which is given the basis without these exits."""
    if not basis.exits_at_once:
        return result(basis, Outcome(1.0, point))
    return total(each.chance * result(without_exits(basis), each) for each in outcomes(valuation, basis, point))


def present_value(valuation: Valuation, basis: Basis, multiples: Multiples, outcome: Outcome) -> Numbers:
    is_finished = outcome.left is not None and not _may_be_paid(valuation.program.model, multiples, outcome.point.state)
    later = 0.0 if is_finished else valuation.epv(basis, multiples, outcome.point)
    return later + paid_on(valuation, basis, multiples, outcome)


def _may_be_paid(model: Model, multiples: Multiples, state: int) -> bool:
    count = len(model.states)
    ahead = reachable([state % count], [move for move, _ in model.causes])
    return any(paying % count in ahead for _, cashflow in multiples for paying in cashflow.paying_states)
