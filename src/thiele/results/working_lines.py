"""The lines of a working, and the payments that they are made from."""

from typing import NamedTuple

from thiele.ir.contract import Cashflow
from thiele.projection.payments import Part


class Line(NamedTuple):
    """A line is one payment, made at `time` or between it and `until`, in the state or on the move that `where` names.

    Its `value` is amount * probability * discount, and `amount` has the sign that it counts with. The line that
    corrects for Woolhouse's approximation has only a value. Over scenarios, the probability and the value are means,
    and the amount and the discount are the averages that make them agree.
    """

    time: float
    until: float | None
    cashflow: Cashflow
    where: str
    amount: float | None
    probability: float | None
    discount: float | None
    value: float


class Payment(NamedTuple):
    """A payment is a line in the making. Its chance, expected amount and value are sums over some scenarios.

    Those in other scenarios that have the same `key` belong to the same line.
    """

    key: tuple[Cashflow, str, Part | None, float]
    time: float
    until: float | None
    chance: float
    due: float
    value: float

    def plus(self, other: "Payment") -> "Payment":
        until = None if self.until is None or other.until is None else max(self.until, other.until)
        sums = self.chance + other.chance, self.due + other.due, self.value + other.value
        return Payment(self.key, min(self.time, other.time), until, *sums)

    def line(self, scenarios: int) -> Line:
        cashflow, where, part, _ = self.key
        if part is None:
            return Line(self.time, None, cashflow, where, None, None, None, self.value / scenarios)
        factors = self.due / self.chance, self.chance / scenarios, self.value / self.due if self.due else None
        return Line(self.time, self.until, cashflow, where, *factors, self.value / scenarios)
