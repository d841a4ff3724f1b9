"""This module lists the payments behind a present value, for a contract that reads the time in a state."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from thiele.arrays import Floats, rows, scalar
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import Basis, Cashflow, Phase
from thiele.ir.model import Model
from thiele.ir.nodes import number
from thiele.projection.flows import claim_date
from thiele.projection.payments import Part
from thiele.results import clocked
from thiele.results.clocked_years import each_alone
from thiele.results.prospective import lead_in
from thiele.results.valuation import Multiples, Point, Valuation
from thiele.results.working_lines import Payment
from thiele.stays.chain import Chain
from thiele.stays.population import Population


def _by_place(model: Model, cashflow: Cashflow) -> dict[str, Cashflow]:
    """The cashflow cut into one for each state or move in which it is paid. A guaranteed one is kept whole."""
    names = {state: model.state(state).name for state in range(model.size)}
    if cashflow.guarantee is not None:
        return {" or ".join(dict.fromkeys(names[state] for state in sorted(cashflow.paying_states))): cashflow}
    found = {}
    for name in dict.fromkeys(names[state] for state in cashflow.states):
        found[name] = replace(cashflow, states=tuple(state for state in cashflow.states if names[state] == name))
    moves = {move: f"{names[move[0]]} -> {names[move[1]]}" for move in cashflow.moves}
    for name in dict.fromkeys(moves.values()):
        found[name] = replace(cashflow, moves=tuple(move for move in moves if moves[move] == name))
    return found


def _unit(cashflow: Cashflow) -> Cashflow:
    """A cashflow of 1 on each date of this one, whose expected amount is therefore its chance."""
    timing = replace(cashflow.timing, is_per_year=False) if cashflow.timing.is_regular else cashflow.timing
    return replace(cashflow, amount=number(cashflow.span, 1.0), timing=timing)


def _dates(chain: Chain, cashflow: Cashflow) -> Floats | None:
    """When what arises in each cell is paid, unless it is spread over the cell."""
    starts, ends, timing = chain.dates[:-1], chain.dates[1:], cashflow.timing
    if timing.phase is Phase.RUNNING:
        return None
    if timing.phase is not Phase.ON_EVENT:
        return ends if timing.phase is Phase.CLOSING else starts
    if timing.frequency:
        return np.asarray(claim_date(timing.frequency, timing.lag, starts))
    if all(move in chain.causes.dated for move in cashflow.moves):
        return ends
    return np.asarray(claim_date(1, 0.5, starts)) if "claims_acceleration" in chain.basis.approximations else None


def _dues(
    found: Population, whole: Cashflow, where: str, own: Cashflow, multiple: float, lead: float
) -> Iterator[Payment]:
    dates, cells = _dates(found.chain, own), found.chain.dates
    chances = found.paid[_unit(own)]
    columns = np.array([chances, multiple * found.paid[own], multiple * lead * found.present[own]])
    times = cells[:-1] if dates is None else dates
    for time in np.unique(times[chances > 0]).tolist():
        is_then = (times == time) & (chances > 0)
        until = float(cells[1:][is_then].max()) if dates is None else None
        chance, due, value = columns[:, is_then].sum(axis=1).tolist()
        yield Payment((whole, where, Part.RUNNING if until else Part.OPENING, time), time, until, chance, due, value)


def payments(valuation: Valuation, basis: Basis, multiples: Multiples, point: Point) -> Iterator[Payment]:
    """The payments, each summed over the valuation's scenarios. A cashflow that is named twice is listed twice."""
    summed: dict[object, Payment] = {}
    for mention, due in _in_each_scenario(valuation, basis, multiples, point):
        if (same := summed.get((mention, due.key))) is not None:
            due = due._replace(chance=due.chance + same.chance, due=due.due + same.due, value=due.value + same.value)
        summed[mention, due.key] = due
    yield from summed.values()


def _in_each_scenario(
    valuation: Valuation, basis: Basis, multiples: Multiples, point: Point
) -> Iterator[tuple[int, Payment]]:
    places = {cashflow: _by_place(valuation.program.model, cashflow) for _, cashflow in multiples}
    parts = [part for by_place in places.values() for part in by_place.values()]
    for row, one in enumerate(each_alone(valuation)):
        own = point.of(slice(row, row + 1))
        end, lead = scalar(clocked.horizon(one, basis, own)), scalar(lead_in(one, basis, own))
        if scalar(own.at) > end + INSTANT:
            continue
        found = clocked.population(one, basis, [*parts, *map(_unit, parts)], own, end, np.array([end]))
        worth = lead / scalar(found.chain.discount(np.full((1, 1), max(scalar(own.at), 0.0))))
        for mention, (multiples_by_row, cashflow) in enumerate(multiples):
            multiple = scalar(rows(multiples_by_row, slice(row, row + 1)))
            if cost := clocked.before_issue(one, basis, [(multiple, cashflow)], own):
                yield mention, Payment((cashflow, "before issue", Part.BEFORE, 0.0), 0.0, None, 1.0, cost, cost * lead)
            for where, part in places[cashflow].items():
                yield from ((mention, due) for due in _dues(found, cashflow, where, part, multiple, worth))
