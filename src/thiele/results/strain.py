"""One policy year against its reserves: death strain, mortality profit and the analysis of surplus."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from thiele.arrays import ByState, Floats, Numbers, first, gather, total, varies_within_steps
from thiele.errors import Span, ThieleError, error
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import Basis
from thiele.ir.dependencies import ReserveMethod
from thiele.ir.model import Move
from thiele.ir.signatures import SOURCES
from thiele.projection.curves import first_undefined, read, undefined_marks
from thiele.projection.passes import forward
from thiele.projection.payments import Payments, combined, expected
from thiele.results import policy_values, reserves
from thiele.results.prospective import Prospective
from thiele.results.valuation import Point, Valuation


class _Year:
    """A policy in `point.state` at the start of a policy year, followed to its end on one basis."""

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
        undefined = [*self.schedule.undefined, *self.schedule.undefined_interest]
        undefined += [gap for cashflow in self.cashflows for gap in prospective.projection.flow(cashflow).undefined]
        marks = total(
            self.chances[state] * mark for state, mark in undefined_marks(undefined).items() if state in self.chances
        )
        if np.any(met := (marks * np.ones_like(grid.start)).sum(axis=1, keepdims=True) > 0):
            raise ThieleError(first_undefined(undefined, self.chances, first(met)[0]))

    def summed(self, paid: ByState, weights: ByState) -> Numbers:
        by_step = total(weights[state] * amount for state, amount in paid.items() if state in weights)
        in_year: Floats = (by_step * self.steps).sum(axis=1, keepdims=True)
        return in_year

    def accumulated(self, paid: ByState) -> Numbers:
        return self.summed(paid, self.worth) * self.growth


def _closing_reserve(
    valuation: Valuation, method: ReserveMethod, basis: Basis, year: _Year, state: int, valuation_time: Numbers
) -> Numbers:
    return reserves.reserve(
        valuation, method, basis, Point(year.end, state, np.minimum(valuation_time, year.end), is_exact=True)
    )


def death_strain(
    valuation: Valuation, basis: Basis, point: Point, method: ReserveMethod, valuation_time: Numbers, span: Span
) -> tuple[Numbers, Numbers]:
    """The chance of death in the year, and what a death costs at its end beyond what survival costs.

    The closing reserve is as seen from the valuation date `valuation_time`, which may be inside the year.
    """
    model = valuation.program.model
    year = _Year(valuation, basis, point, method)
    schedule, count, projection = year.schedule, len(model.states), year.prospective.projection
    failing = set(model.failing_moves)
    deaths = [move for move in model.moves if (move[0] % count, move[1] % count) in failing]
    deaths = [
        move
        for move in deaths
        if move[0] in year.chances and (move in schedule.transitions.moves or move in schedule.chances)
    ]
    if not deaths:
        raise error(span, "no death can make the status fail from this state, so there is no strain", "check `state:`")
    multiples = [
        (m, c) for m, c in policy_values.loss(valuation, basis, method) if method.is_gross or c.group == "benefits"
    ]
    amounts = combined((multiple, projection.flow(cashflow).amounts) for multiple, cashflow in multiples)
    present = combined((multiple, projection.flow(cashflow).present) for multiple, cashflow in multiples)

    def needs(state: int) -> Numbers:
        """What a policy in that state needs at the year's end: the payments then due, and its reserve."""
        due = gather(amounts.closing[state], year.last - 1) if state in amounts.closing else 0.0
        return due + _closing_reserve(valuation, method, basis, year, state, valuation_time)

    def on(move: Move, claims: dict[Move, Floats], exits: dict[Move, Floats]) -> ByState:
        only = [{move: part[move]} if move in part else {} for part in (claims, exits)]
        return expected(schedule, Payments(claims=only[0], exits=only[1]))

    ones = [dict.fromkeys(moves, np.ones((1, 1))) for moves in (schedule.transitions.moves, schedule.chances)]
    chances = {move: year.summed(on(move, *ones), year.chances) for move in deaths}
    dying = total(chances.values())
    cost = total(year.accumulated(on(m, present.claims, present.exits)) + chances[m] * needs(m[1]) for m in deaths)
    # With no deaths expected there is nothing to average over, so take one at the very end of the year.
    late = amounts.claims.get(deaths[0], amounts.exits.get(deaths[0], np.zeros((1, schedule.grid.count))))
    fallback = gather(late[-1] if varies_within_steps(late) else late, year.last - 1) + needs(deaths[0][1])
    survivor = schedule.entry(point.state, year.end)
    return dying, np.where(dying > 0, cost / dying, fallback) - total(w * needs(s) for s, w in survivor.items())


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
    """The sources change one at a time, so that the parts sum to the whole. One left out of `order` comes last."""
    opening = reserves.reserve(valuation, ReserveMethod.GROSS, basis, point)

    def gain(sources: Sequence[str]) -> Numbers:
        if not sources:
            return 0.0
        as_it_was = blended(basis, actual, sources)
        year, loss = _Year(valuation, as_it_was, point, ReserveMethod.GROSS), policy_values.loss(valuation, as_it_was)
        outgo = total(m * year.accumulated(year.prospective.projection.paid(c)) for m, c in loss)
        ends = {state: gather(chance, year.last) for state, chance in year.chances.items()}
        held = total(
            c * _closing_reserve(valuation, ReserveMethod.GROSS, basis, year, s, point.valuation_time)
            for s, c in ends.items()
            if np.any(c)
        )
        # The reserve at the end of the term is the maturity payments, and those are as they really were.
        matured = total(m * read(year.prospective.projection.paid(c), year.last, ends) for m, c in loss)
        return opening * year.growth - outgo - np.where(year.end < year.schedule.term, held, matured)

    order = list(dict.fromkeys([*order, *SOURCES]))
    if source is None:
        return gain(order)
    place = order.index(source)
    return gain(order[: place + 1]) - gain(order[:place])
