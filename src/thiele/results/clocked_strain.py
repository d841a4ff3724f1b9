"""This module finds the death strain at risk in a contract that reads the time in a state."""

from dataclasses import replace

import numpy as np

from thiele.arrays import Numbers, matrix, rows, scalar
from thiele.errors import Span, error
from thiele.ir.contract import Basis, Cashflow, Phase
from thiele.ir.dependencies import ReserveMethod
from thiele.results import clocked, policy_values, reserves
from thiele.results.valuation import Point, Valuation
from thiele.stays.blocks import closing_on_landing


def death_strain(
    valuation: Valuation, basis: Basis, point: Point, method: ReserveMethod, valuation_time: Numbers, span: Span
) -> tuple[Numbers, Numbers]:
    """The chance of death in the year, and what a death costs at its end beyond what staying in the state costs."""
    remedy = "use `surplus`, or work it out from `reserve`"
    if any(cashflow.guarantee is not None for cashflow in basis.cashflows):
        raise error(span, "with time in a state, there is no death strain for a contract with a guarantee", remedy)
    if method not in (ReserveMethod.GROSS, ReserveMethod.NET):
        raise error(span, "with time in a state, a death strain is taken on gross or net reserves", remedy)

    def of_one(one: Valuation, own: Point, policy: int) -> Numbers:
        seen_from = scalar(rows(valuation_time, slice(policy, policy + 1)))
        return matrix(np.array(_of_one_policy(one, basis, own, method, seen_from, span)))

    found = matrix(clocked.each_policy(valuation, point, of_one))
    return found[:, :1], found[:, 1:]


def _of_one_policy(
    valuation: Valuation, basis: Basis, point: Point, method: ReserveMethod, valuation_time: float, span: Span
) -> tuple[float, float]:
    failing = valuation.program.model.failing_moves
    end = scalar(np.minimum(point.at + 1, valuation.term(basis.terms.term)))
    loss = clocked.multiples_of_one(policy_values.loss(valuation, basis, method), 0)
    multiples = [(multiple, each) for multiple, each in loss if method.is_gross or each.group == "benefits"]
    closing = [(multiple, each) for multiple, each in multiples if each.timing.phase is Phase.CLOSING]
    claims: list[tuple[float, Cashflow]] = [
        (multiple, replace(each, moves=moves))
        for multiple, each in multiples
        if (moves := tuple(move for move in each.moves if move in failing))
    ]
    # The reserves at the year's end may carry the clock for the sake of any cashflow.
    cashflows = [*basis.cashflows, *(each for _, each in claims)]
    year = clocked.population(valuation, basis, cashflows, point, end, np.array([end]))
    chain = year.chain
    deaths = {move: float(counts.sum()) for move, counts in year.counts.items() if move in failing}
    dying = sum(deaths.values())
    if not dying:
        raise error(span, "no death is expected in this year from this state, so there is no strain", "check `state:`")
    if any(target in chain.clocked for _, target in deaths):
        message = "there is no death strain where what follows a death depends on the time since it"
        raise error(span, message, "use `surplus`")

    def needs(state: int, entered: float) -> float:
        """What a policy in that state needs at the year's end: the payments then due, and its reserve."""
        last = np.array([len(chain.dates) - 2])
        due = [
            multiple * closing_on_landing(chain, state, last, each, False, end - entered) for multiple, each in closing
        ]
        then = Point(end, state, min(valuation_time, end), is_exact=True, entered=entered)
        return scalar(sum(due) + reserves.reserve(valuation, method, basis, then))

    paid = sum(multiple * year.present[each].sum() for multiple, each in claims) / scalar(chain.discount(end))
    left_behind = sum(chance * needs(target, end) for (_, target), chance in deaths.items() if chance)
    return dying, (paid + left_behind) / dying - needs(point.state, scalar(point.since))
