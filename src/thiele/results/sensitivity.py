"""How the results move under a stress of each assumption, with every unknown left as it was priced."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from thiele.arrays import scalar
from thiele.errors import ThieleError
from thiele.ir import nodes as ir
from thiele.ir.build import plus, times
from thiele.ir.changes import Change, Measure, Stress, stress_lines_as_text
from thiele.ir.contract import Basis
from thiele.ir.model import Cause
from thiele.ir.stress import UNDER, changed
from thiele.ir.types import Type
from thiele.results import policy_values
from thiele.results.averaging import Mean, parts_of
from thiele.results.profit import net_present_value
from thiele.results.profit_summary import profits_vary
from thiele.results.valuation import ISSUE, Valuation

INTEREST_SHIFT = 0.01
SHOCK = 0.10


class Sensitivity(NamedTuple):
    """The change in a result when the assumption goes down and up; None where that basis makes no sense."""

    assumption: str
    shock: str
    down: float | None
    up: float | None
    is_declared: bool = False  # A spec's own stress goes only one way.


def _source(cause: Cause) -> str:
    if cause.kind == "mortality":
        return "Mortality"
    return f"Exits by {cause}" if cause.kind == "decrement" else str(cause).replace("->", "→")


def _standard_stresses(basis: Basis) -> Iterator[tuple[str, str, list[Stress]]]:
    """Each assumption's name, the size of its shock, and the stresses that move it down and up."""
    assert basis.interest is not None
    span = basis.interest.value.span
    base, factors, size = ir.Base(span, Type.NUMBER), (1 - SHOCK, 1 + SHOCK), f"{SHOCK:.0%}"

    def stresses(changes: Iterable[Change]) -> list[Stress]:
        return [Stress("a sensitivity", None, (change,)) for change in changes]

    shifts = (-INTEREST_SHIFT, INTEREST_SHIFT)
    yield "Interest", "1 point", stresses(Change(span, plus(base, shift), is_of_interest=True) for shift in shifts)
    for source in dict.fromkeys(_source(line.cause) for line in basis.hazards):
        causes = tuple(line.cause for line in basis.hazards if _source(line.cause) == source)
        yield source, size, stresses(Change(span, times(base, each), Measure.AS_WRITTEN, causes) for each in factors)
    if labels := tuple(cashflow.label for cashflow in basis.group("expenses")):
        yield "Expenses", size, stresses(Change(span, times(base, each), labels=labels) for each in factors)


def sensitivities(valuation: Valuation, basis: Basis, of_npv: bool = False) -> list[Sensitivity]:
    """The changes in `epv(loss)`, or in the profit test's NPV. The spec's own stresses come last, each as an `up`."""
    program = valuation.program

    def result(on: Basis) -> float:
        # A valuation of its own, whose projections are then freed, keeps memory from growing with the number of moves.
        own = valuation.part(np.zeros(1, np.intp))
        try:
            if not of_npv:
                return scalar(own.epv(on, policy_values.loss(own, on), ISSUE))
            npv = Mean()
            for part in parts_of(own, profits_vary(own, on)):
                npv.add(net_present_value(part, on, ISSUE), part.size)
            return scalar(npv.value)
        finally:
            own.forget()

    def change(stress: Stress) -> float | None:
        try:
            on = (
                program.basis(f"{basis.name}{UNDER}{stress.name}")
                if stress.span
                else changed(basis, stress, program.model)
            )
            return result(on) - central
        except ThieleError:
            return None

    central = result(basis)
    found = [
        Sensitivity(name, shock, change(down), change(up)) for name, shock, (down, up) in _standard_stresses(basis)
    ]
    declared = [stress for stress in program.stresses.get(basis.name, {}).values() if stress.changes]
    for stress in declared:
        lines = "; ".join(stress_lines_as_text(each.span for each in stress.changes))
        found.append(Sensitivity(f"Stress {stress.name}", lines, None, change(stress), is_declared=True))
    return found
