"""A book's expected cashflows and reserves, step by step from the valuation date."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from thiele.arrays import ByState, Floats, Indexes, matrix, total
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import OUTGO, Basis, Cashflow
from thiele.projection.grid import every, on_rhythm, snap
from thiele.projection.passes import forward
from thiele.projection.payments import expected
from thiele.results.horizon import end_for
from thiele.results.prospective import Prospective
from thiele.results.valuation import Point, Valuation


class RunOffWanted(NamedTuple):
    """A request for a run-off with so many steps a year, and with or without the reserves and the profits."""

    frequency: int
    with_reserves: bool = False
    with_profits: bool = False


def _added(left: Floats, right: Floats) -> Floats:
    summed = np.zeros(max(len(left), len(right)))
    summed[: len(left)] += left
    summed[: len(right)] += right
    return summed


@dataclass
class RunOff:
    """Undiscounted totals by label for each step, and the expected gross reserves as each step opens.

    `signature` is the profit that emerges in each step, and `value_in_force` is the value of those to come as it opens.
    """

    cashflows: dict[str, Floats] = field(default_factory=dict)
    reserves: Floats = field(default_factory=lambda: np.zeros(0))
    signature: Floats = field(default_factory=lambda: np.zeros(0))
    value_in_force: Floats = field(default_factory=lambda: np.zeros(0))

    def add(self, other: "RunOff") -> None:
        for label, amounts in other.cashflows.items():
            self.cashflows[label] = _added(self.cashflows.get(label, amounts[:0]), amounts)
        self.reserves = _added(self.reserves, other.reserves)
        self.signature = _added(self.signature, other.signature)
        self.value_in_force = _added(self.value_in_force, other.value_in_force)

    def times(self, count: float) -> "RunOff":
        cashflows = {label: count * amounts for label, amounts in self.cashflows.items()}
        return RunOff(cashflows, count * self.reserves, count * self.signature, count * self.value_in_force)

    def padded(self, labels: Sequence[str]) -> "RunOff":
        """The same, with every label running to the last step in which anything is paid or a profit emerges."""
        nothing = np.zeros(max(len(np.trim_zeros(each, "b")) for each in (*self.cashflows.values(), self.signature)))
        cashflows = {label: _added(self.cashflows.get(label, nothing), nothing)[: len(nothing)] for label in labels}
        signature, value = (_added(each, nothing)[: len(nothing)] for each in (self.signature, self.value_in_force))
        return RunOff(cashflows, _added(self.reserves, nothing)[: len(nothing) + 1], signature, value)


def with_step_edges(
    valuation: Valuation, basis: Basis, cashflows: Sequence[Cashflow], point: Point, frequency: int
) -> Prospective:
    """The projection from the valuation date, with the edges of the run-off's steps on its grid."""
    if frequency == 1 and not np.any(point.valuation_time % 1):
        return Prospective(valuation, basis, cashflows, point)
    edges = every(frequency, point.valuation_time, np.max(end_for(valuation, basis, cashflows, point, "value")))
    return Prospective(valuation, basis, cashflows, point, dates=[snap(edges)])


def _by_step(weights: Floats, amounts: Floats, steps: Indexes) -> Floats:
    """The weighted sum over policies of amounts that are [policy, grid step], under the output step of each."""
    if len(steps) == 1:
        summed = weights @ amounts if len(amounts) > 1 else weights.sum() * amounts[0]
        return np.bincount(steps[0], np.broadcast_to(summed, steps[0].shape)).astype(float)
    return np.bincount(steps.ravel(), np.broadcast_to(weights[:, None] * amounts, steps.shape).ravel()).astype(float)


def run_off_of(prospective: Prospective, weights: Mapping[Cashflow, Floats], wanted: RunOffWanted) -> RunOff:
    """The run-off of a chunk of model points, with each one's weight for each cashflow."""
    schedule, grid, start = prospective.schedule, prospective.schedule.grid, prospective.point.valuation_time
    entry = {state: weight * ~prospective.is_over for state, weight in prospective.entry.items()}
    chances = forward(schedule, entry, prospective.index)

    def mean(values: ByState) -> Floats:
        return matrix(total(chances[state] * value for state, value in values.items() if state in chances))

    # What is due at maturity belongs to the step just ended, or to the first if that is the valuation date itself.
    in_term = grid.period_start < schedule.term - INSTANT
    belongs = np.where(in_term, grid.period_start + INSTANT, grid.period_start - INSTANT)
    steps = np.maximum(np.floor((belongs - start) * wanted.frequency), 0).astype(np.intp)
    opens_step = (
        grid.opens & on_rhythm(grid.start, wanted.frequency, start) & (in_term | (grid.start < start + INSTANT))
    )
    found = RunOff()
    for cashflow, weight in weights.items():
        amounts = prospective.projection.flow(cashflow).amounts
        paid = mean(expected(schedule, amounts))
        if amounts.before:
            paid = prospective.before_issue(amounts.before) * matrix(np.arange(grid.count) == 0)
        found.add(RunOff({cashflow.label: _by_step(weight, paid, steps)}))
        if wanted.with_reserves:
            held = mean(prospective.projection.curve(cashflow).values) * opens_step
            found.add(RunOff({}, OUTGO[cashflow.group] * _by_step(weight, held, steps)))
    return found
