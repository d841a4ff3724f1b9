"""The working of a present value or a reserve has one line for each payment, and its lines sum to the result."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thiele.arrays import ByState, Floats, Indexes, Numbers, scalar, total
from thiele.errors import error
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.faults import needed
from thiele.evaluate.moment import INSTANT
from thiele.ir import nodes as ir
from thiele.ir import signatures
from thiele.ir.contract import Cashflow
from thiele.ir.dependencies import ReserveMethod
from thiele.projection import woolhouse
from thiele.projection.flows import Flow
from thiele.projection.passes import forward
from thiele.projection.payments import Part, Payments, Where, expected
from thiele.projection.schedule import Schedule
from thiele.results import policy_values
from thiele.results.call import ResultCall
from thiele.results.prospective import Prospective
from thiele.results.summary import row
from thiele.results.valuation import ISSUE, Multiples, Valuation

_NEGLIGIBLE = 1e-13  # With no term, a line is left out if it is below this share of the lines' mean size.


class Line(NamedTuple):
    """A line is one payment, made at `time` or between it and `until`, in the state or on the move that `where` names.

    Its `value` is amount * probability * discount, and `amount` has the sign that it counts with. The line that
    corrects for Woolhouse's approximation has only a value.
    """

    time: float
    until: float | None
    cashflow: Cashflow
    where: str
    amount: float | None
    probability: float | None
    discount: float | None
    value: float


class Working(NamedTuple):
    """A working has its lines in order of time, and the result that they sum to."""

    lines: list[Line]
    result: float


class _Weights(NamedTuple):
    """`chances` are those of each state as [policy, step], and `worth` is the same times the discount.

    `chance_at_issue` and `worth_at_issue` are the weights of a payment before issue.
    """

    chances: ByState
    worth: ByState
    chance_at_issue: float = 1.0
    worth_at_issue: float = 1.0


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
    in_force, last = schedule.model.copies(schedule.model.in_force), int(schedule.grid.find(time)[0].item())
    is_past = np.arange(schedule.grid.count) < last

    def rescaled(by_state: ByState) -> tuple[ByState, float]:
        factor = 1 / scalar(total(by_state[state][0, last] for state in in_force if state in by_state))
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


def _lines_of_part(schedule: Schedule, flow: Flow, part: Part, multiple: Numbers, weights: _Weights) -> Iterator[Line]:
    """A line for each date and place at which that part of a cashflow is paid."""
    grid, is_spread = schedule.grid, part not in flow.dates

    def by_step(places: list[Where], payments: Payments, by_state: ByState, scale: Numbers) -> Floats:
        only = Payments.of((part, place, payments.part(part)[place] * scale) for place in places)
        means = expected(schedule, only)
        return row(total(by_state[state] * mean for state, mean in means.items() if state in by_state), grid.count)

    for where, places in _places(schedule, flow, part).items():
        chances = by_step(places, flow.marks, weights.chances, grid.width if part is Part.RUNNING else 1.0)
        amounts = by_step(places, flow.amounts, weights.chances, multiple)
        values = by_step(places, flow.present, weights.worth, multiple)
        times = row(grid.period_start if is_spread else flow.dates[part], grid.count)
        for steps in _by_date(np.flatnonzero(chances > 0), times):
            chance, due, value = (float(column[steps].sum()) for column in (chances, amounts, values))
            if due or value:
                time, until = float(times[steps[0]]), float(grid.end[0, steps[-1]]) if is_spread else None
                discount = value / due if due else None
                yield Line(time, until, flow.cashflow, where, due / chance, chance, discount, value)


def _by_date(steps: Indexes, times: Floats) -> list[Indexes]:
    """Those steps, in runs that have the same time."""
    return np.split(steps, np.flatnonzero(np.diff(times[steps])) + 1) if steps.size else []


def _lines(
    prospective: Prospective, cashflow: Cashflow, multiple: Numbers, weights: _Weights, end: float
) -> Iterator[Line]:
    """All the lines of one cashflow. Any correction for Woolhouse's approximation is put at the time `end`."""
    schedule, flow = prospective.schedule, prospective.projection.flow(cashflow)
    if cost := scalar(multiple) * scalar(prospective.before_issue(flow.amounts.before)):
        chance, worth = weights.chance_at_issue, weights.worth_at_issue
        yield Line(0.0, None, cashflow, "before issue", cost, chance, worth / chance, cost * worth)
    for part in Part:
        if part is not Part.BEFORE:
            yield from _lines_of_part(schedule, flow, part, multiple, weights)
    if woolhouse.applies(schedule.basis, cashflow):
        exact, approximate = expected(schedule, flow.present), prospective.projection.paid(cashflow)
        correction = total(
            weights.worth[state] * multiple * (paid - exact.get(state, 0.0))
            for state, paid in approximate.items()
            if state in weights.worth
        )
        yield Line(end, None, cashflow, "Woolhouse's approximation", None, None, None, float(np.sum(correction)))


def _multiples(call: ResultCall, prospective: Prospective) -> Multiples:
    """The multiples of cashflows that the result is the present value of. A multiple may differ by step."""
    valuation, basis, method = call.valuation, call.basis, call.node.reserve_method
    if method is None:
        return call.cashflows()
    if method is ReserveMethod.PRELIMINARY_TERM:
        early, late = policy_values.fpt_factors(prospective.projection)
        scale: Numbers = np.where(prospective.schedule.grid.period_start < 1 - INSTANT, early, late)
        return policy_values.group(basis, "benefits") + policy_values.group(basis, "premiums", -scale)
    found = policy_values.loss(valuation, basis, method)
    if call.node.signature is signatures.ZILLMER_RESERVE:
        share = call.number("allowance") / valuation.epv(basis, policy_values.group(basis, "premiums"), ISSUE)
        return [(multiple - share * (cashflow.group == "premiums"), cashflow) for multiple, cashflow in found]
    return [(-multiple, cashflow) for multiple, cashflow in found] if method.is_retrospective else found


def working_of(valuation: Valuation, formula: ir.Node, evaluator: Evaluator | None = None) -> Working:
    """The working of a formula, which is read at issue unless an evaluator gives another time and state."""
    evaluator = evaluator or Evaluator(valuation)
    call = ResultCall(valuation, _result_in(formula), evaluator)
    result, method = scalar(needed(evaluator, formula)), call.node.reserve_method
    point = call.point()
    cashflows = policy_values.cashflows_of(call.basis, method) if method else [each for _, each in call.cashflows()]
    if method is not None and method.is_retrospective:
        prospective = Prospective(valuation, call.basis, cashflows, ISSUE, until=point.at, dates=[point.at])
        end = scalar(point.at)
        weights = _looking_back(_weights(prospective), prospective.schedule, end)
    else:
        prospective = Prospective(valuation, call.basis, cashflows, point)
        end, weights = float(prospective.schedule.grid.end[0, -1]), _weights(prospective)

    lines: list[Line] = []
    if not prospective.is_over.any():
        for multiple, cashflow in _multiples(call, prospective):
            lines += _lines(prospective, cashflow, multiple, weights, end)
    least = 0.0 if call.program.has_term else _NEGLIGIBLE * sum(abs(line.value) for line in lines) / max(len(lines), 1)
    shown = [line for line in lines if abs(line.value) >= least]
    return Working(sorted(shown, key=lambda line: (line.time, line.until or 0)), result)
