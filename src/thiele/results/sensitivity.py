"""How the results move when one assumption does, with every unknown and every held reserve left as it was."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thiele.arrays import scalar
from thiele.errors import ThieleError
from thiele.ir import nodes as ir
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.model import Cause
from thiele.ir.operations import MULTIPLY
from thiele.results import policy_values
from thiele.results.profit import profits_of
from thiele.results.valuation import ISSUE, Valuation

INTEREST_SHIFT = 0.01
SHOCK = 0.10


class Sensitivity(NamedTuple):
    """The change in a result when the assumption goes down and up; None where that basis makes no sense."""

    assumption: str
    shock: str
    down: float | None
    up: float | None


def _source(cause: Cause) -> str:
    if cause.kind == "mortality":
        return "Mortality"
    return f"Exits by {cause}" if cause.kind == "decrement" else str(cause).replace("->", "→")


def _with_hazards_times(basis: Basis, source: str, factor: float) -> Basis:
    hazards = [replace(line, multiple=factor) if _source(line.cause) == source else line for line in basis.hazards]
    return replace(basis, hazards=tuple(hazards))


def _with_expenses_times(basis: Basis, factor: float) -> Basis:
    def scaled(cashflow: Cashflow) -> Cashflow:
        span = cashflow.amount.span
        return replace(cashflow, amount=ir.Operation(span, MULTIPLY, (cashflow.amount, ir.number(span, factor))))

    cashflows = [scaled(each) if each.group == "expenses" else each for each in basis.cashflows]
    return replace(basis, terms=replace(basis.terms, cashflows=tuple(cashflows)))


def _stressed(basis: Basis) -> Iterator[tuple[str, str, list[Basis]]]:
    assert basis.interest is not None
    shifted = [replace(basis.interest, shift=sign * INTEREST_SHIFT) for sign in (-1, 1)]
    yield "Interest", "1 point", [replace(basis, interest=interest) for interest in shifted]
    factors, size = (1 - SHOCK, 1 + SHOCK), f"{SHOCK:.0%}"
    for source in dict.fromkeys(_source(line.cause) for line in basis.hazards):
        yield source, size, [_with_hazards_times(basis, source, factor) for factor in factors]
    if basis.group("expenses"):
        yield "Expenses", size, [_with_expenses_times(basis, factor) for factor in factors]


def sensitivities(valuation: Valuation, basis: Basis, of_npv: bool = False) -> list[Sensitivity]:
    """Of `epv(loss)`, or of the profit test's NPV."""

    def result(on: Basis) -> float:
        # A valuation of its own, whose projections are then freed, keeps memory from growing with the number of moves.
        own = valuation.part(np.zeros(1, np.intp))
        try:
            if of_npv:
                return scalar(profits_of(own, on).partial_npv[:, -1])
            return scalar(own.epv(on, policy_values.loss(own, on), ISSUE))
        finally:
            own.forget()

    def change(on: Basis) -> float | None:
        try:
            return result(on) - central
        except ThieleError:
            return None

    central = result(basis)
    return [Sensitivity(name, shock, *map(change, bases)) for name, shock, bases in _stressed(basis)]
