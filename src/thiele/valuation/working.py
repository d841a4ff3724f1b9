"""The working of a present value or a reserve: one row for each payment, and the rows sum to the result."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thiele.arrays import Array, ByState, Value, total
from thiele.check.calls import reserve_kind
from thiele.check.program import Cashflow
from thiele.check.signatures import RESERVES
from thiele.errors import error
from thiele.lower.formulas import Formulas
from thiele.lower.payments import Payments, expected
from thiele.lower.policy import INSTANT
from thiele.syntax import nodes as n
from thiele.valuation import reserves, woolhouse
from thiele.valuation.ask import Ask
from thiele.valuation.outlook import Outlook
from thiele.valuation.passes import forward
from thiele.valuation.summary import row, scalar
from thiele.valuation.valuation import ISSUE, Multiples, Valuation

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


def _call_in(valuation: Valuation, node: n.Expr) -> n.Call:
    scope, asked = valuation.program.basis().scope, node
    while isinstance(node, n.Name) and isinstance(symbol := scope.symbols.get(node.name), n.Let):
        node = symbol.value
    if not (
        isinstance(node, n.Call)
        and (name := node.callee.span.text) in ("epv", *RESERVES)
        and name not in valuation.program.tables
    ):
        raise error(
            asked.span, "only one EPV or one reserve can be explained", "write it like `epv(loss)` or `reserve(10)`"
        )
    return node


def _lines(
    outlook: Outlook, cashflow: Cashflow, multiple: Value, chances: ByState, worth: ByState, end: float
) -> Iterator[Line]:
    """`multiple` may differ by step. `worth` is `chances` times the discount."""
    schedule, flow = outlook.schedule, outlook.projection.flow(cashflow)
    grid, model = schedule.grid, schedule.model

    def mean(part: str, keys: list[Value], amounts: Payments, weights: ByState, scale: Value = 1.0) -> Array:
        only = Payments(**{part: {key: amounts.parts()[part][key] * scale for key in keys}})
        return row(total(weights[s] * paid for s, paid in expected(schedule, only).items() if s in weights), grid.count)

    for part, marks in flow.marks.parts().items():
        places: dict[str, list[Value]] = {}
        for key in marks if part != "before" else ():
            places.setdefault(" -> ".join(model.state(state).name for state in np.ravel(key)), []).append(key)
        for where, keys in places.items():
            chance = mean(part, keys, flow.marks, chances, grid.width if part == "running" else 1.0)
            paid, value = (
                mean(part, keys, amounts, w, multiple)
                for amounts, w in ((flow.amounts, chances), (flow.present, worth))
            )
            is_spread = flow.dates[part].ndim == 3
            times = row(grid.anchor if is_spread else flow.dates[part], grid.count)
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
            for s, paid in outlook.projection.paid(cashflow).items()
            if s in worth
        )
        yield Line(end, None, cashflow, "Woolhouse's approximation", None, None, None, float(np.sum(gap)))


def _multiples(ask: Ask, kind: str, outlook: Outlook) -> Multiples:
    valuation, basis = ask.valuation, ask.basis
    if kind == "fpt":
        early, late = reserves.fpt_factors(outlook.projection)
        scale: Value = np.where(outlook.schedule.grid.anchor < 1 - INSTANT, early, late)
        return reserves.group(ask.program, "benefits") + reserves.group(ask.program, "premiums", -scale)
    found = reserves.loss(valuation, basis, kind)
    if ask.name == "zillmer_reserve":
        share = ask.number(1) / valuation.epv(basis, reserves.group(ask.program, "premiums"), ISSUE)
        return [(multiple - share * (cashflow.group == "premiums"), cashflow) for multiple, cashflow in found]
    return [(-multiple, cashflow) for multiple, cashflow in found] if kind.startswith("past") else found


def working_of(valuation: Valuation, node: n.Expr) -> Working:
    call, result = _call_in(valuation, node), scalar(valuation.value(node))
    ask = Ask(valuation, call.callee.span.text, call, Formulas(valuation, valuation.program.basis().scope))
    kind = "" if ask.name == "epv" else reserve_kind(call, ask.name)
    point, is_past = ask.point(0 if kind else "at"), kind.startswith("past")
    cashflows = reserves.cashflows_of(ask.program, kind) if kind else [cashflow for _, cashflow in ask.flows()]
    if is_past:
        outlook = Outlook(valuation, ask.basis, cashflows, ISSUE, until=point.at, dates=[point.at])
    else:
        outlook = Outlook(valuation, ask.basis, cashflows, point)
    schedule, lines = outlook.schedule, list[Line]()
    end = scalar(point.at) if is_past else float(schedule.grid.end[0, -1])
    chances, worth = (
        forward(schedule, outlook.entry, outlook.index, discount) for discount in (None, schedule.discount)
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
    for multiple, cashflow in () if outlook.is_over.any() else _multiples(ask, kind, outlook) if kind else ask.flows():
        if cost := scalar(multiple) * scalar(outlook.before_issue(outlook.projection.flow(cashflow).amounts.before)):
            lines.append(Line(0.0, None, cashflow, "before issue", cost, likely, now / likely, cost * now))
        lines += _lines(outlook, cashflow, multiple, chances, worth, end)
    least = 0.0 if ask.program.term else _SHORTEST * sum(abs(line.value) for line in lines) / max(len(lines), 1)
    return Working(
        sorted((line for line in lines if abs(line.value) >= least), key=lambda line: (line.time, line.until or 0)),
        result,
    )
