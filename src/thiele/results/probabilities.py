"""State probabilities, expected times and expected counts."""

from dataclasses import replace

import numpy as np

from thiele.arrays import Numbers, first, gather, is_one_time, side_by_side, total
from thiele.errors import Span, ThieleError, error
from thiele.evaluate.moment import INSTANT
from thiele.ir.clock import needs_clock
from thiele.ir.contract import Basis, Cashflow, Interest, InterestKind, Limits, Phase, Timing
from thiele.ir.nodes import number
from thiele.ir.program import Program
from thiele.projection.curves import first_undefined, undefined_marks
from thiele.projection.passes import forward
from thiele.results import clocked
from thiele.results.at_once import Outcome, mean_of, paid_on
from thiele.results.prospective import Prospective
from thiele.results.valuation import Point, Valuation


def undiscounted(program: Program, basis: Basis) -> Basis:
    """The basis with no interest and no textbook shortcuts."""
    nil = Interest(InterestKind.FORCE, number(Span(program.source, 0, 0), 0.0))
    return replace(basis, interest=nil, approximations=frozenset())


def last_time(valuation: Valuation, basis: Basis) -> Numbers:
    """Decrements stop at the term, so with any of them no probability lies past it."""
    has_decrements = any(state.is_exit for state in valuation.program.model.states)
    return valuation.term(basis.terms.term) if has_decrements else np.inf


def probability(
    valuation: Valuation, basis: Basis, states: frozenset[int], point: Point, at: Numbers, throughout: bool, span: Span
) -> Numbers:
    """After the moves at `at`. For `throughout`, whoever leaves the states is kept from coming back."""
    program, model = valuation.program, valuation.program.model
    basis = undiscounted(program, basis)
    if throughout:
        basis = replace(basis, closed_states=frozenset(range(len(model.states))) - states)
    if is_one_time(at) and np.any(at < point.at - INSTANT):
        raise error(span, "this time is before the one that it starts from", "ask for a later time")
    if is_one_time(at) and np.any(at > last_time(valuation, basis) + INSTANT):
        raise error(span, "this time is past the term, when decrements no longer act", "ask for a time in the term")
    if needs_clock(program, basis):
        return clocked.probability(valuation, basis, model.copies(states), point, at)
    if is_one_time(at) and (known := valuation.state_chances(basis, point, at)) is not None:
        return np.clip(total(known[state] for state in model.copies(states)), 0.0, 1.0)
    rows = side_by_side(at)
    until = np.maximum(rows.max(axis=1, keepdims=True), point.at)
    prospective = Prospective(valuation, basis, None, point, until=until, dates=[] if is_one_time(at) else [rows])
    schedule = prospective.schedule
    chances = forward(schedule, prospective.entry, prospective.index)
    met = total(
        marks * (chances[state] > 0) for state, marks in undefined_marks(schedule.undefined).items() if state in chances
    )
    index = schedule.grid.find(at)[0]
    found = total(gather(chances[state], index) for state in model.copies(states) if state in chances)
    if np.any(met) and np.any(missed := gather(np.cumsum(met, axis=1) - met, index) > 0):
        if is_one_time(at):
            raise ThieleError(first_undefined(schedule.undefined, chances, first(missed)[0]))
        found = np.where(missed, np.nan, found)
    return np.clip(found, 0.0, 1.0)


def _expected_total(valuation: Valuation, basis: Basis, counter: Cashflow, point: Point) -> Numbers:
    def count(on: Basis, outcome: Outcome) -> Numbers:
        later = valuation.expected_total(on, counter, outcome.point)
        return later + paid_on(valuation, on, [(1.0, counter)], outcome)

    return mean_of(valuation, undiscounted(valuation.program, basis), point, count)


def expected_time(valuation: Valuation, basis: Basis, states: frozenset[int], point: Point, span: Span) -> Numbers:
    paying, timing = tuple(valuation.program.model.copies(states)), Timing(Phase.RUNNING, "continuously")
    counter = Cashflow(span.text, "benefits", span, number(span, 1.0), timing, Limits(), paying)
    return _expected_total(valuation, basis, counter, point)


def expected_count(valuation: Valuation, basis: Basis, cashflow: Cashflow, point: Point, span: Span) -> Numbers:
    if cashflow.timing.phase is Phase.RUNNING:
        raise error(span, f"`{cashflow.label}` is paid continuously, so it has no count", "use `expected_time`")
    counter = replace(cashflow, amount=number(span, 1.0), timing=replace(cashflow.timing, is_per_year=False))
    return _expected_total(valuation, basis, counter, point)
