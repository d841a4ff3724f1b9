"""The working of a present value or a reserve: one row for each payment, and the rows sum to the result."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thiele.arrays import ByState, Floats, Numbers, scalar, total
from thiele.errors import error
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.faults import needed
from thiele.evaluate.moment import INSTANT
from thiele.ir import nodes as ir
from thiele.ir import signatures
from thiele.ir.contract import Cashflow
from thiele.ir.dependencies import ReserveMethod
from thiele.projection import woolhouse
from thiele.projection.passes import forward
from thiele.projection.payments import Part, Payments, Where, expected
from thiele.results import policy_values
from thiele.results.call import ResultCall
from thiele.results.prospective import Prospective
from thiele.results.summary import row
from thiele.results.valuation import ISSUE, Multiples, Valuation

_SHORTEST = 1e-13  # of the sum of the rows' sizes; with no term, rows below it are not worth a line


class Line(NamedTuple):
    """Paid at `time`, or between it and `until`. `amount` has the sign that it counts with."""

    time: float
    until: float | None
    cashflow: Cashflow
    where: str
    amount: float | None
    probability: float | None
    discount: float | None
    value: float


class Working(NamedTuple):
    lines: list[Line]
    result: float


def _result_in(formula: ir.Node) -> ir.Result:
    node = ir.unnamed(formula)
    if isinstance(node, ir.Result) and (node.signature is signatures.EPV or node.reserve_method is not None):
        return node
    raise error(
        formula.span, "only one EPV or one reserve can be explained", "write it like `epv(loss)` or `reserve(10)`"
    )


def _lines(
    prospective: Prospective, cashflow: Cashflow, multiple: Numbers, chances: ByState, worth: ByState, end: float
) -> Iterator[Line]:
    """`multiple` may differ by step. `worth` is `chances` times the discount."""
    schedule, flow = prospective.schedule, prospective.projection.flow(cashflow)
    grid, model = schedule.grid, schedule.model

    def mean(part: Part, keys: list[Where], amounts: Payments, weights: ByState, scale: Numbers = 1.0) -> Floats:
        only = Payments.of((part, key, amounts.part(part)[key] * scale) for key in keys)
        return row(total(weights[s] * paid for s, paid in expected(schedule, only).items() if s in weights), grid.count)

    for part in Part:
        places: dict[str, list[Where]] = {}
        for key in flow.marks.part(part) if part is not Part.BEFORE else ():
            places.setdefault(" -> ".join(model.state(state).name for state in np.ravel(key)), []).append(key)
        for where, keys in places.items():
            chance = mean(part, keys, flow.marks, chances, grid.width if part is Part.RUNNING else 1.0)
            paid, value = (
                mean(part, keys, amounts, w, multiple)
                for amounts, w in ((flow.amounts, chances), (flow.present, worth))
            )
            is_spread = part not in flow.dates
            times = row(grid.period_start if is_spread else flow.dates[part], grid.count)
            steps = np.flatnonzero(chance > 0)
            for same in np.split(steps, np.flatnonzero(np.diff(times[steps])) + 1) if steps.size else ():
                likely, due, present = (float(values[same].sum()) for values in (chance, paid, value))
                until = float(grid.end[0, same[-1]]) if is_spread else None
                if due or present:
                    yield Line(
                        float(times[same[0]]),
                        until,
                        cashflow,
                        where,
                        due / likely,
                        likely,
                        present / due if due else None,
                        present,
                    )
    if woolhouse.applies(schedule.basis, cashflow):
        exact = expected(schedule, flow.present)
        gap = total(
            worth[s] * multiple * (paid - exact.get(s, 0.0))
            for s, paid in prospective.projection.paid(cashflow).items()
            if s in worth
        )
        yield Line(end, None, cashflow, "Woolhouse's approximation", None, None, None, float(np.sum(gap)))


def _multiples(call: ResultCall, prospective: Prospective) -> Multiples:
    """What the result is the present value of."""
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
    """The working of the formula as at issue, or as that evaluator reads it."""
    evaluator = evaluator or Evaluator(valuation)
    call = ResultCall(valuation, _result_in(formula), evaluator)
    result, method = scalar(needed(evaluator, formula)), call.node.reserve_method
    point, is_past = call.point(), method is not None and method.is_retrospective
    cashflows = policy_values.cashflows_of(call.basis, method) if method else [each for _, each in call.cashflows()]
    if is_past:
        prospective = Prospective(valuation, call.basis, cashflows, ISSUE, until=point.at, dates=[point.at])
    else:
        prospective = Prospective(valuation, call.basis, cashflows, point)
    schedule, lines = prospective.schedule, list[Line]()
    end = scalar(point.at) if is_past else float(schedule.grid.end[0, -1])
    chances, worth = (
        forward(schedule, prospective.entry, prospective.index, discount) for discount in (None, schedule.discount)
    )
    likely = now = 1.0
    if is_past:
        # The past is shared among those still in force, and accumulated to that time.
        in_force, last = schedule.model.copies(schedule.model.in_force), int(schedule.grid.find(end)[0].item())
        likely, now = (
            1 / scalar(total(values[s][0, last] for s in in_force if s in values)) for values in (chances, worth)
        )
        chances, worth = (
            {s: v * k * (np.arange(schedule.grid.count) < last) for s, v in values.items()}
            for values, k in ((chances, likely), (worth, now))
        )
    for multiple, cashflow in () if prospective.is_over.any() else _multiples(call, prospective):
        if cost := scalar(multiple) * scalar(
            prospective.before_issue(prospective.projection.flow(cashflow).amounts.before)
        ):
            lines.append(Line(0.0, None, cashflow, "before issue", cost, likely, now / likely, cost * now))
        lines += _lines(prospective, cashflow, multiple, chances, worth, end)
    least = 0.0 if call.program.has_term else _SHORTEST * sum(abs(line.value) for line in lines) / max(len(lines), 1)
    return Working(
        sorted((line for line in lines if abs(line.value) >= least), key=lambda line: (line.time, line.until or 0)),
        result,
    )
