"""One policy year against its reserves: death strain, mortality profit and the analysis of surplus."""

from collections.abc import Sequence

import numpy as np

from thiele.arrays import Array, ByState, Value, first, gather, total
from thiele.check.cashflows import failing_moves
from thiele.check.model import Move
from thiele.check.program import Basis, Program
from thiele.check.signatures import SOURCES
from thiele.errors import Span, ThieleError, error
from thiele.lower.payments import Payments, combined, expected
from thiele.lower.policy import INSTANT
from thiele.valuation import reserves
from thiele.valuation.curves import first_gap, gap_marks, read
from thiele.valuation.outlook import Outlook
from thiele.valuation.passes import forward
from thiele.valuation.projection import variant
from thiele.valuation.valuation import Point, Valuation


class _Year:
    """A policy in `point.state` at the start of a policy year, followed to its end on one basis."""

    def __init__(self, valuation: Valuation, basis: Basis, point: Point, kind: str) -> None:
        self.end = np.minimum(point.at + 1, valuation.term(basis.scope))
        self.cashflows = reserves.cashflows_of(valuation.program, kind)
        self.outlook = outlook = Outlook(valuation, basis, self.cashflows, point, until=self.end)
        self.schedule, grid = outlook.schedule, outlook.schedule.grid
        self.last = grid.find(self.end)[0]
        self.steps = (grid.anchor > point.at - INSTANT) & grid.live
        self.chances = forward(self.schedule, outlook.entry, outlook.index)
        self.worth = forward(self.schedule, outlook.entry, outlook.index, self.schedule.discount)
        self.growth = 1 / np.where(self.steps, self.schedule.discount, 1.0).prod(axis=1, keepdims=True)
        gaps = [*self.schedule.gaps, *self.schedule.interest_gaps]
        gaps += [gap for cashflow in self.cashflows for gap in outlook.projection.flow(cashflow).gaps]
        marks = total(self.chances[state] * mark for state, mark in gap_marks(gaps).items() if state in self.chances)
        if np.any(met := (marks * np.ones_like(grid.start)).sum(axis=1, keepdims=True) > 0):
            raise ThieleError(first_gap(gaps, self.chances, first(met)[0]))

    def summed(self, paid: ByState, weights: ByState) -> Value:
        by_step = total(weights[state] * amount for state, amount in paid.items() if state in weights)
        return (by_step * self.steps).sum(axis=1, keepdims=True)

    def accumulated(self, paid: ByState) -> Value:
        return self.summed(paid, self.worth) * self.growth


def _closing_reserve(valuation: Valuation, kind: str, basis: Basis, year: _Year, state: int, clock: Value) -> Value:
    return reserves.reserve(valuation, kind, basis, Point(year.end, state, np.minimum(clock, year.end), is_exact=True))


def death_strain(
    valuation: Valuation, basis: Basis, point: Point, kind: str, clock: Value, span: Span
) -> tuple[Value, Value]:
    """The chance of death in the year, and what a death costs at its end beyond what survival costs.

    The closing reserve is as seen from the valuation date `clock`, which may be inside the year.
    """
    model = valuation.program.model
    year = _Year(valuation, basis, point, kind)
    schedule, count, projection = year.schedule, len(model.states), year.outlook.projection
    failing = set(failing_moves(model))
    deaths = [move for move in model.moves if (move[0] % count, move[1] % count) in failing]
    deaths = [
        move
        for move in deaths
        if move[0] in year.chances and (move in schedule.drift.moves or move in schedule.chances)
    ]
    if not deaths:
        raise error(span, "no death can make the status fail from this state, so there is no strain", "check `state:`")
    multiples = [(m, c) for m, c in reserves.loss(valuation, basis, kind) if kind == "gross" or c.group == "benefits"]
    amounts = combined((multiple, projection.flow(cashflow).amounts) for multiple, cashflow in multiples)
    present = combined((multiple, projection.flow(cashflow).present) for multiple, cashflow in multiples)

    def needs(state: int) -> Value:
        """What a policy in that state needs at the year's end: the payments then due, and its reserve."""
        due = gather(amounts.closing[state], year.last - 1) if state in amounts.closing else 0.0
        return due + _closing_reserve(valuation, kind, basis, year, state, clock)

    def on(move: Move, claims: dict[Move, Array], exits: dict[Move, Array]) -> ByState:
        only = [{move: part[move]} if move in part else {} for part in (claims, exits)]
        return expected(schedule, Payments(claims=only[0], exits=only[1]))

    ones = [dict.fromkeys(moves, np.ones((1, 1))) for moves in (schedule.drift.moves, schedule.chances)]
    chances = {move: year.summed(on(move, *ones), year.chances) for move in deaths}
    dying = total(chances.values())
    cost = total(year.accumulated(on(m, present.claims, present.exits)) + chances[m] * needs(m[1]) for m in deaths)
    # With no deaths expected there is nothing to average over, so take one at the very end of the year.
    late = amounts.claims.get(deaths[0], amounts.exits.get(deaths[0], np.zeros((1, schedule.grid.count))))
    fallback = gather(late[-1] if late.ndim == 3 else late, year.last - 1) + needs(deaths[0][1])
    survivor = schedule.entry(point.state, year.end)
    return dying, np.where(dying > 0, cost / dying, fallback) - total(w * needs(s) for s, w in survivor.items())


def _blend(program: Program, expected_: Basis, actual: Basis, sources: frozenset[str]) -> Basis:
    """The valuation basis, with those sources as they really were."""
    hazards = {}
    for basis in (expected_, actual):
        for cause, line in basis.hazards.items():
            if (("decrements" if cause.kind == "decrement" else "mortality") in sources) == (
                basis is actual
            ) or expected_ is actual:
                hazards[cause] = line
    interest, scope = (
        (actual if "interest" in sources else expected_).interest,
        (actual if "expenses" in sources else expected_).scope,
    )
    return variant(program, expected_, (actual, sources), hazards=hazards, interest=interest, scope=scope)


def surplus(
    valuation: Valuation, basis: Basis, actual: Basis, point: Point, source: str | None, order: Sequence[str]
) -> Value:
    """The sources change one at a time, so that the parts sum to the whole. One left out of `order` comes last."""
    program = valuation.program
    opening = reserves.reserve(valuation, "gross", basis, point)

    def gain(sources: Sequence[str]) -> Value:
        if not sources:
            return 0.0
        year = _Year(valuation, _blend(program, basis, actual, frozenset(sources)), point, "gross")
        outgo = total(m * year.accumulated(year.outlook.projection.paid(c)) for m, c in reserves.loss(valuation, basis))
        ends = {state: gather(chance, year.last) for state, chance in year.chances.items()}
        held = total(
            c * _closing_reserve(valuation, "gross", basis, year, s, point.clock) for s, c in ends.items() if np.any(c)
        )
        # The reserve at the end of the term is the maturity payments, and those are as they really were.
        matured = total(
            m * read(year.outlook.projection.paid(c), year.last, ends) for m, c in reserves.loss(valuation, basis)
        )
        return opening * year.growth - outgo - np.where(year.end < year.schedule.term, held, matured)

    order = list(dict.fromkeys([*order, *SOURCES]))
    if source is None:
        return gain(order)
    place = order.index(source)
    return gain(order[: place + 1]) - gain(order[:place])
