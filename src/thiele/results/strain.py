"""This module sets one policy year against its reserves, for the death strain and the analysis of surplus.

Every amount is accumulated to the end of the year.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from thiele.arrays import ByState, Floats, Numbers, first, gather, total, varies_within_steps
from thiele.errors import Span, ThieleError, error
from thiele.evaluate.moment import INSTANT
from thiele.ir import nodes as ir
from thiele.ir.clock import needs_clock
from thiele.ir.contract import Basis, ProfitTest
from thiele.ir.dependencies import ReserveMethod
from thiele.ir.model import Move
from thiele.ir.signatures import RESERVE, SOURCES
from thiele.projection.curves import first_undefined, undefined_marks
from thiele.projection.matrices import CERTAIN
from thiele.projection.passes import forward
from thiele.projection.payments import Payments, combined, expected
from thiele.results import clocked_strain, policy_values, reserves
from thiele.results.profit import one_step
from thiele.results.prospective import Prospective
from thiele.results.valuation import Point, Valuation


class _Year:
    """A year follows a policy, which is in `point.state` at the start of a policy year, to its end on one basis.

    `chances` are [policy, step] for each state, and `worth` is the same times the discount. `steps` marks those in the
    year, `last` is the step that opens at its end, and `growth` is what 1 accumulates to over it.
    """

    def __init__(self, valuation: Valuation, basis: Basis, point: Point, method: ReserveMethod) -> None:
        self.end = np.minimum(point.at + 1, valuation.term(basis.terms.term))
        self.cashflows = policy_values.cashflows_of(basis, method)
        self.prospective = prospective = Prospective(valuation, basis, self.cashflows, point, until=self.end)
        self.schedule, grid = prospective.schedule, prospective.schedule.grid
        self.last = grid.find(self.end)[0]
        self.steps = (grid.period_start > point.at - INSTANT) & grid.live
        self.chances = forward(self.schedule, prospective.entry, prospective.index)
        self.worth = forward(self.schedule, prospective.entry, prospective.index, self.schedule.discount)
        self.growth: Floats = 1 / np.where(self.steps, self.schedule.discount, 1.0).prod(axis=1, keepdims=True)
        self._require_defined()

    def _require_defined(self) -> None:
        """It is an error if a policy can meet a step that cannot be valued."""
        undefined = [*self.schedule.undefined, *self.schedule.undefined_interest]
        for cashflow in self.cashflows:
            undefined += self.prospective.projection.flow(cashflow).undefined
        marks = undefined_marks(undefined)
        by_step = total(self.chances[state] * mark for state, mark in marks.items() if state in self.chances)
        is_met = (by_step * np.ones_like(self.schedule.grid.start)).sum(axis=1, keepdims=True) > 0
        if np.any(is_met):
            raise ThieleError(first_undefined(undefined, self.chances, first(is_met)[0]))

    def deaths(self) -> list[Move]:
        """The moves that can happen to this policy and that make the status fail."""
        schedule, model = self.schedule, self.schedule.model
        failing, count = set(model.failing_moves), len(model.states)
        possible = {*schedule.transitions.moves, *schedule.chances}
        moves = [move for move in model.moves if move in possible and move[0] in self.chances]
        return [(source, target) for source, target in moves if (source % count, target % count) in failing]

    def paid_on(self, move: Move, payments: Payments) -> ByState:
        """The mean of what each step pays on that one move."""
        claims, exits = ({move: part[move]} if move in part else {} for part in (payments.claims, payments.exits))
        return expected(self.schedule, Payments(claims=claims, exits=exits))

    def chance_of(self, move: Move) -> Numbers:
        """The expected number of those moves in the year."""
        one_on_each = Payments(claims={move: CERTAIN}, exits={move: CERTAIN} if move in self.schedule.chances else {})
        return self.summed(expected(self.schedule, one_on_each), self.chances)

    def summed(self, paid: ByState, weights: ByState) -> Numbers:
        """The sum over the year's steps and over states of each amount times its weight."""
        by_step = total(weights[state] * amount for state, amount in paid.items() if state in weights)
        in_year: Floats = (by_step * self.steps).sum(axis=1, keepdims=True)
        return in_year

    def accumulated(self, paid: ByState) -> Numbers:
        """The expected value of those payments at the year's end."""
        return self.summed(paid, self.worth) * self.growth


def _closing_reserve(
    valuation: Valuation, method: ReserveMethod, basis: Basis, year: _Year, state: int, valuation_time: Numbers
) -> Numbers:
    point = Point(year.end, state, np.minimum(valuation_time, year.end), is_exact=True)
    return reserves.reserve(valuation, method, basis, point)


def death_strain(
    valuation: Valuation, basis: Basis, point: Point, method: ReserveMethod, valuation_time: Numbers, span: Span
) -> tuple[Numbers, Numbers]:
    """The chance of death in the year, and what a death costs at its end beyond what survival costs.

    The closing reserve is as seen from the valuation date, which may be inside the year.
    """
    if needs_clock(valuation.program, basis, basis.cashflows):
        return clocked_strain.death_strain(valuation, basis, point, method, valuation_time, span)
    year = _Year(valuation, basis, point, method)
    schedule, projection, deaths = year.schedule, year.prospective.projection, year.deaths()
    if not deaths:
        raise error(span, "no death can make the status fail from this state, so there is no strain", "check `state:`")
    loss = policy_values.loss(valuation, basis, method)
    multiples = [(multiple, cashflow) for multiple, cashflow in loss if method.is_gross or cashflow.group == "benefits"]
    amounts = combined((multiple, projection.flow(cashflow).amounts) for multiple, cashflow in multiples)
    present = combined((multiple, projection.flow(cashflow).present) for multiple, cashflow in multiples)

    def needs(state: int) -> Numbers:
        """What a policy in that state needs at the year's end: the payments then due, and its reserve."""
        due = gather(amounts.closing[state], year.last - 1) if state in amounts.closing else 0.0
        return due + _closing_reserve(valuation, method, basis, year, state, valuation_time)

    def cost_at_the_very_end(move: Move) -> Numbers:
        claim = amounts.claims.get(move, amounts.exits.get(move, np.zeros((1, schedule.grid.count))))
        return gather(claim[-1] if varies_within_steps(claim) else claim, year.last - 1) + needs(move[1])

    chances = {move: year.chance_of(move) for move in deaths}
    dying = total(chances.values())
    cost = total(year.accumulated(year.paid_on(move, present)) + chances[move] * needs(move[1]) for move in deaths)
    # With no deaths expected there is nothing to average over, so take one at the very end of the year.
    on_death = np.where(dying > 0, cost / dying, cost_at_the_very_end(deaths[0]))
    on_survival = total(weight * needs(state) for state, weight in schedule.entry(point.state, year.end).items())
    return dying, on_death - on_survival


def blended(expected_: Basis, actual: Basis, sources: Sequence[str]) -> Basis:
    """The valuation basis, with those sources of surplus as they really were."""

    def for_source(source: str) -> Basis:
        return actual if source in sources else expected_

    mortality = [line for line in for_source("mortality").hazards if line.cause.kind != "decrement"]
    decrements = [line for line in for_source("decrements").hazards if line.cause.kind == "decrement"]
    interest, terms = for_source("interest").interest, for_source("expenses").terms
    return replace(expected_, hazards=(*mortality, *decrements), interest=interest, terms=terms)


def surplus(
    valuation: Valuation, basis: Basis, actual: Basis, point: Point, source: str | None, order: Sequence[str]
) -> Numbers:
    """The surplus of one policy year from that source, or from all of them if `source` is None.

    The sources change from expected to actual one at a time, so that the parts sum to the whole. One that is left out
    of `order` comes last.
    """
    if valuation.program.reads_clock:
        return _surplus_with_a_clock(valuation, basis, actual, point, source, order)
    opening = reserves.reserve(valuation, ReserveMethod.GROSS, basis, point)

    term = valuation.term(basis.terms.term)
    end = np.minimum(point.at + 1, term)

    def closing(state: int) -> Numbers:
        at_the_end = Point(end, state, np.minimum(point.valuation_time, end), is_exact=True)
        return reserves.reserve(valuation, ReserveMethod.GROSS, basis, at_the_end)

    def gain(sources: Sequence[str]) -> Numbers:
        """The surplus if just those sources are as they really were."""
        if not sources:
            return 0.0
        year = valuation.periods(blended(basis, actual, sources), 1, point, end)
        starts = {state: chance[:, :1] for state, chance in year.chances.items() if state in year.outgo}
        outgo = total(chance * year.outgo[state].sum(axis=1, keepdims=True) for state, chance in starts.items())
        ends = {state: chance[:, -1:] for state, chance in year.chances.items()}
        held = total(chance * closing(state) for state, chance in ends.items() if np.any(chance))
        # The reserve at the end of the term is the maturity payments, which are in the outgo as they really were.
        growth: Floats = year.growth.prod(axis=1, keepdims=True)
        return opening * growth - outgo - np.where(end < term, held, 0.0)

    return _by_source(gain, source, order)


def _by_source(gain: Callable[[Sequence[str]], Numbers], source: str | None, order: Sequence[str]) -> Numbers:
    order = list(dict.fromkeys([*order, *SOURCES]))
    if source is None:
        return gain(order)
    place = order.index(source)
    return gain(order[: place + 1]) - gain(order[:place])


def _surplus_with_a_clock(
    valuation: Valuation, basis: Basis, actual: Basis, point: Point, source: str | None, order: Sequence[str]
) -> Numbers:
    """The surplus is the year's profit in a test that holds the gross reserve, by state and time in it."""
    span = basis.span or Span(valuation.program.source, 0, 0)
    held = ir.Result(span, RESERVE, basis.name, True, (ir.Line("at", span, ir.Time(span, ir.Clock.T)),))
    test = ProfitTest(span, 1, None, ir.number(span, 0.0), held, is_zeroised=False)

    def gain(sources: Sequence[str]) -> Numbers:
        as_it_was = blended(basis, actual, sources)
        as_it_was = replace(as_it_was, terms=replace(as_it_was.terms, profit_test=test))
        found: Numbers = one_step(valuation, as_it_was, point).signature.sum(axis=1, keepdims=True) if sources else 0.0
        return found

    return _by_source(gain, source, order)
