"""How the results move when one assumption does, with every unknown and every held reserve left as it was."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from thiele.check.model import Cause
from thiele.check.program import Basis, Program
from thiele.errors import ThieleError
from thiele.valuation import reserves
from thiele.valuation.profit import profits_of
from thiele.valuation.projection import variant
from thiele.valuation.summary import scalar
from thiele.valuation.valuation import ISSUE, Valuation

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


def _stressed(program: Program, basis: Basis) -> Iterator[tuple[str, str, list[Basis]]]:
    assert basis.interest is not None
    shifted = [replace(basis.interest, shift=sign * INTEREST_SHIFT) for sign in (-1, 1)]
    yield "Interest", "1 point", [variant(program, basis, ("shift", i.shift), interest=i) for i in shifted]
    factors, size = (1 - SHOCK, 1 + SHOCK), f"{SHOCK:.0%}"
    for source in dict.fromkeys(map(_source, basis.hazards)):
        scaled = [
            {c: replace(line, multiple=k) if _source(c) == source else line for c, line in basis.hazards.items()}
            for k in factors
        ]
        yield (
            source,
            size,
            [variant(program, basis, (source, k), hazards=h) for k, h in zip(factors, scaled, strict=True)],
        )
    if program.group("expenses"):
        yield "Expenses", size, [variant(program, basis, ("expenses", k), expense_multiple=k) for k in factors]


def sensitivities(valuation: Valuation, basis: Basis, of_npv: bool = False) -> list[Sensitivity]:
    """Of `epv(loss)`, or of the profit test's NPV."""

    def result(on: Basis) -> float:
        valuation.budget.renew()
        if of_npv:
            return scalar(profits_of(valuation, on).partial_npv[:, -1])
        return scalar(valuation.epv(on, reserves.loss(valuation, on), ISSUE))

    def change(on: Basis) -> float | None:
        try:
            return result(on) - central
        except ThieleError:
            return None

    central = result(basis)
    return [Sensitivity(name, shock, *map(change, bases)) for name, shock, bases in _stressed(valuation.program, basis)]
