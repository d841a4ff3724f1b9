"""State probabilities, expected times and expected counts."""

from dataclasses import replace

import numpy as np

from thiele.arrays import Value, first, gather, total
from thiele.check.program import Basis, Cashflow, Interest, Program
from thiele.errors import Span, ThieleError, error
from thiele.lower.policy import INSTANT
from thiele.syntax import nodes as n
from thiele.valuation.curves import first_gap, gap_marks
from thiele.valuation.outlook import Outlook, as_rows, is_single
from thiele.valuation.passes import forward
from thiele.valuation.projection import variant
from thiele.valuation.valuation import Point, Valuation


def undiscounted(program: Program, basis: Basis) -> Basis:
    """The basis with no interest and no textbook shortcuts."""
    span = Span(program.source, 0, 0)
    nil = Interest("force", n.Number(span=span, value=0.0, written="0"), basis.scope)
    return variant(program, basis, "undiscounted", interest=nil, approximations=frozenset())


def last_time(valuation: Valuation, basis: Basis) -> Value:
    """Decrements stop at the term, so with any of them no probability lies past it."""
    return valuation.term(basis.scope) if any(state.is_exit for state in valuation.program.model.states) else np.inf


def probability(
    valuation: Valuation, basis: Basis, states: frozenset[int], point: Point, at: Value, throughout: bool, span: Span
) -> Value:
    """After the moves at `at`. For `throughout`, whoever leaves the states is kept from coming back."""
    program, model = valuation.program, valuation.program.model
    basis = undiscounted(program, basis)
    if throughout:
        basis = variant(program, basis, states, closed_states=frozenset(range(len(model.states))) - states)
    if is_single(at) and np.any(at < point.at - INSTANT):
        raise error(span, "this time is before the one that it starts from", "ask for a later time")
    if is_single(at) and np.any(at > last_time(valuation, basis) + INSTANT):
        raise error(span, "this time is past the term, when decrements no longer act", "ask for a time in the term")
    rows = as_rows(at)
    until = np.maximum(rows.max(axis=1, keepdims=True), point.at)
    outlook = Outlook(valuation, basis, None, point, until=until, dates=[] if is_single(at) else [rows])
    schedule = outlook.schedule
    chances = forward(schedule, outlook.entry, outlook.index)
    met = total(marks * (chances[state] > 0) for state, marks in gap_marks(schedule.gaps).items() if state in chances)
    index = schedule.grid.find(at)[0]
    found = total(gather(chances[state], index) for state in model.copies(states) if state in chances)
    if np.any(met) and np.any(missed := gather(np.cumsum(met, axis=1) - met, index) > 0):
        if is_single(at):
            raise ThieleError(first_gap(schedule.gaps, chances, first(missed)[0]))
        found = np.where(missed, np.nan, found)
    return np.clip(found, 0.0, 1.0)


def _expected_total(valuation: Valuation, basis: Basis, counter: Cashflow, point: Point) -> Value:
    return Outlook(valuation, undiscounted(valuation.program, basis), [counter], point, "count").epv([(1.0, counter)])


def _one(span: Span) -> n.Number:
    return n.Number(span=span, value=1.0, written="1")


def expected_time(valuation: Valuation, basis: Basis, states: frozenset[int], point: Point, span: Span) -> Value:
    program = valuation.program
    paying = tuple(program.model.copies(states))
    counter = Cashflow(span.text, "benefits", span, _one(span), n.Continuous(span=span), {}, paying)
    return _expected_total(valuation, basis, program.memo.setdefault(("time in", span), counter), point)


def expected_count(valuation: Valuation, basis: Basis, cashflow: Cashflow, point: Point, span: Span) -> Value:
    timing = cashflow.timing
    if isinstance(timing, n.Continuous):
        raise error(span, f"`{cashflow.label}` is paid continuously, so it has no count", "use `expected_time`")
    timing = timing.model_copy(update={"per_year": False}) if isinstance(timing, n.Regular) else timing
    counter = replace(cashflow, group="benefits", amount=_one(span), timing=timing)
    return _expected_total(valuation, basis, valuation.program.memo.setdefault(("count", cashflow), counter), point)
