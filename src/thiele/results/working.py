"""The working of a present value or a reserve has one line for each payment, and its lines sum to the result."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thiele.arrays import ByState, Floats, Numbers, gather, matrix, scalar, total
from thiele.errors import error
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.faults import needed
from thiele.evaluate.moment import INSTANT
from thiele.ir import nodes as ir
from thiele.ir import signatures
from thiele.ir.clock import needs_clock
from thiele.ir.contract import Cashflow
from thiele.ir.dependencies import SCENARIO, ReserveMethod
from thiele.ir.reach import reads_scenarios
from thiele.projection import woolhouse
from thiele.projection.flows import Flow
from thiele.projection.passes import forward
from thiele.projection.payments import Part, Payments, Where, expected
from thiele.projection.schedule import Schedule
from thiele.results import clocked_working, policy_values
from thiele.results.averaging import by_row
from thiele.results.call import ResultCall
from thiele.results.prospective import Prospective
from thiele.results.scenarios import by_scenario, for_rows
from thiele.results.standard_errors import error_of
from thiele.results.valuation import ISSUE, Multiples, Valuation
from thiele.results.working_lines import Line, Payment

_NEGLIGIBLE = 1e-13  # With no term, a line is left out if it is below this share of the lines' mean size.


class Working(NamedTuple):
    """A working has its lines in order of time, and the result that they sum to.

    Only a result that comes from scenarios has a standard error, which is NaN if there is just one.
    """

    lines: list[Line]
    result: float
    standard_error: float | None = None


class _Weights(NamedTuple):
    """`chances` are those of each state as [policy, step], and `worth` is the same times the discount.

    `chance_at_issue` and `worth_at_issue` are the weights of a payment before issue.
    """

    chances: ByState
    worth: ByState
    chance_at_issue: Numbers = 1.0
    worth_at_issue: Numbers = 1.0


def _result_in(formula: ir.Node) -> ir.Result:
    node = ir.unnamed(formula)
    if isinstance(node, ir.Result) and (node.signature is signatures.EPV or node.reserve_method is not None):
        return node
    remedy = "write it like `epv(loss)` or `reserve(10)`"
    raise error(formula.span, "only one EPV or one reserve can be explained", remedy)


def _weights(prospective: Prospective) -> _Weights:
    schedule, entry, index = prospective.schedule, prospective.entry, prospective.index
    return _Weights(forward(schedule, entry, index), forward(schedule, entry, index, schedule.discount))


def _looking_back(weights: _Weights, schedule: Schedule, time: float) -> _Weights:
    """The weights for a retrospective reserve: the past is shared among those in force then, and accumulated."""
    in_force, last = schedule.model.copies(schedule.model.in_force), schedule.grid.find(time)[0]
    is_past = np.arange(schedule.grid.count) < last

    def rescaled(by_state: ByState) -> tuple[ByState, Numbers]:
        factor = 1 / total(gather(by_state[state], last) for state in in_force if state in by_state)
        return {state: values * factor * is_past for state, values in by_state.items()}, factor

    (chances, chance_at_issue), (worth, worth_at_issue) = rescaled(weights.chances), rescaled(weights.worth)
    return _Weights(chances, worth, chance_at_issue, worth_at_issue)


def _places(schedule: Schedule, flow: Flow, part: Part) -> dict[str, list[Where]]:
    """The states or moves in which that part is paid, by name. Those that differ only in guarantees share a name."""
    places: dict[str, list[Where]] = {}
    for place in flow.marks.part(part):
        name = " -> ".join(schedule.model.state(state).name for state in np.ravel(place))
        places.setdefault(name, []).append(place)
    return places


def _payments_of_part(
    prospective: Prospective, flow: Flow, part: Part, multiple: Numbers, weights: _Weights
) -> Iterator[Payment]:
    """A payment for each date and place at which that part of a cashflow is paid."""
    schedule, valuation, is_spread = prospective.schedule, prospective.valuation, part not in flow.dates
    grid, rows = schedule.grid, valuation.size

    def by_step(places: list[Where], payments: Payments, by_state: ByState, scale: Numbers) -> Floats:
        only = Payments.of((part, place, payments.part(part)[place] * scale) for place in places)
        means = expected(schedule, only)
        summed = total(by_state[state] * mean for state, mean in means.items() if state in by_state)
        return by_row(summed, rows, grid.count)

    for where, places in _places(schedule, flow, part).items():
        chances = by_step(places, flow.marks, weights.chances, grid.width if part is Part.RUNNING else 1.0)
        amounts = by_step(places, flow.amounts, weights.chances, multiple)
        values = by_step(places, flow.present, weights.worth, multiple)
        is_paid = chances > 0
        times = by_row(grid.period_start if is_spread else flow.dates[part], rows, grid.count)[is_paid]
        # Each scenario may cut a month into steps of its own.
        is_by_month = is_spread and SCENARIO in valuation.settings
        dates, which = np.unique(np.floor(12 * times + 1e-6) if is_by_month else times, return_inverse=True)
        starts, ends = np.full(len(dates), np.inf), np.full(len(dates), -np.inf)
        np.minimum.at(starts, which, times)
        np.maximum.at(ends, which, by_row(grid.end, rows, grid.count)[is_paid])
        sums = (np.bincount(which, column[is_paid], len(dates)).tolist() for column in (chances, amounts, values))
        for date, start, end, *summed in zip(dates.tolist(), starts.tolist(), ends.tolist(), *sums, strict=True):
            yield Payment((flow.cashflow, where, part, date), start, end if is_spread else None, *summed)


def _payments(
    prospective: Prospective, cashflow: Cashflow, multiple: Numbers, weights: _Weights, end: float
) -> Iterator[Payment]:
    """All the payments of one cashflow. Any correction for Woolhouse's approximation is put at the time `end`."""
    schedule, flow = prospective.schedule, prospective.projection.flow(cashflow)

    def summed(values: Numbers) -> float:
        return float(by_row(values, prospective.valuation.size).sum())

    if flow.amounts.before:
        cost = matrix(multiple)[:, :1] * prospective.before_issue(flow.amounts.before)
        chance, worth = weights.chance_at_issue, weights.worth_at_issue
        sums = summed(chance), summed(cost * chance), summed(cost * worth)
        yield Payment((cashflow, "before issue", Part.BEFORE, 0.0), 0.0, None, *sums)
    for part in Part:
        if part is not Part.BEFORE:
            yield from _payments_of_part(prospective, flow, part, multiple, weights)
    if woolhouse.applies(schedule.basis, cashflow):
        exact, approximate = expected(schedule, flow.present), prospective.projection.paid(cashflow)
        correction = total(
            weights.worth[state] * multiple * (paid - exact.get(state, 0.0))
            for state, paid in approximate.items()
            if state in weights.worth
        )
        yield Payment((cashflow, "Woolhouse's approximation", None, 0.0), end, None, 0.0, 0.0, summed(correction))


def _multiples(call: ResultCall, prospective: Prospective | None = None) -> Multiples:
    """The multiples of cashflows that the result is the present value of. A multiple may differ by step."""
    valuation, basis, method = call.valuation, call.basis, call.node.reserve_method
    if method is None:
        return call.cashflows()
    if method is ReserveMethod.PRELIMINARY_TERM:
        assert prospective is not None
        early, late = policy_values.fpt_factors(prospective.projection)
        scale: Numbers = np.where(prospective.schedule.grid.period_start < 1 - INSTANT, early, late)
        return policy_values.group(basis, "benefits") + policy_values.group(basis, "premiums", -scale)
    found = policy_values.loss(valuation, basis, method)
    if call.node.signature is signatures.ZILLMER_RESERVE:
        share = call.number("allowance") / valuation.epv(basis, policy_values.group(basis, "premiums"), ISSUE)
        return [(multiple - share * (cashflow.group == "premiums"), cashflow) for multiple, cashflow in found]
    return [(-multiple, cashflow) for multiple, cashflow in found] if method.is_retrospective else found


def _payments_of(call: ResultCall) -> Iterator[Payment]:
    valuation, method, point = call.valuation, call.node.reserve_method, call.point()
    cashflows = policy_values.cashflows_of(call.basis, method) if method else [each for _, each in call.cashflows()]
    if needs_clock(valuation.program, call.basis, cashflows):
        yield from clocked_working.payments(valuation, call.basis, _multiples(call), point)
        return
    if method is not None and method.is_retrospective:
        prospective = Prospective(valuation, call.basis, cashflows, ISSUE, until=point.at, dates=[point.at])
        end = scalar(point.at)
        weights = _looking_back(_weights(prospective), prospective.schedule, end)
    else:
        prospective = Prospective(valuation, call.basis, cashflows, point)
        end, weights = float(prospective.schedule.grid.end[0, -1]), _weights(prospective)
    if not prospective.is_over.any():
        for multiple, cashflow in _multiples(call, prospective):
            yield from _payments(prospective, cashflow, multiple, weights, end)


def working_of(valuation: Valuation, formula: ir.Node, evaluator: Evaluator | None = None) -> Working:
    """The working of a formula, which is read at issue unless an evaluator gives another time and state."""
    evaluator, node = evaluator or Evaluator(valuation), _result_in(formula)
    result, count, error_of_result = scalar(needed(evaluator, formula)), 1, None
    if valuation.is_over_scenarios and reads_scenarios(valuation.program, node):
        merged: dict[object, Payment] = {}
        for part in valuation.in_scenarios():
            # A formula may name one cashflow twice, and each mention has lines of its own.
            mentions = Counter[object]()
            for payment in _payments_of(ResultCall(part.valuation, node, for_rows(evaluator, part))):
                mentions[payment.key] += 1
                key = payment.key, mentions[payment.key]
                merged[key] = merged[key].plus(payment) if key in merged else payment
        payments, count = list(merged.values()), len(valuation.scenario_labels)
        error_of_result = error_of(by_scenario(evaluator, valuation, node)[0])
    else:
        payments = list(_payments_of(ResultCall(valuation, node, evaluator)))

    lines = [each.line(count) for each in payments if each.due or each.value or each.key[2] is None]
    mean_size = sum(abs(line.value) for line in lines) / max(len(lines), 1)
    shown = [line for line in lines if valuation.program.has_term or abs(line.value) >= _NEGLIGIBLE * mean_size]
    return Working(sorted(shown, key=lambda line: (line.time, line.until or 0)), result, error_of_result)
