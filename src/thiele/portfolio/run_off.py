"""A book's expected cashflows and reserves, step by step from the valuation date."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from thiele.arrays import Array, ByState, Value, total
from thiele.check.program import OUTGO, Basis, Cashflow
from thiele.lower.grid import every, snap
from thiele.lower.payments import expected
from thiele.lower.policy import INSTANT
from thiele.portfolio.shared import SharedValuation
from thiele.portfolio.stand_ins import UnitValues
from thiele.valuation.horizon import end_for
from thiele.valuation.outlook import Outlook
from thiele.valuation.passes import forward
from thiele.valuation.valuation import Point, Valuation


def _added(left: Array, right: Array) -> Array:
    summed = np.zeros(max(len(left), len(right)))
    summed[: len(left)] += left
    summed[: len(right)] += right
    return summed


@dataclass
class RunOff:
    """Undiscounted totals by label, and the expected gross reserves as each step opens."""

    cashflows: dict[str, Array] = field(default_factory=dict)
    reserves: Array = field(default_factory=lambda: np.zeros(0))

    def add(self, other: "RunOff") -> None:
        for label, amounts in other.cashflows.items():
            self.cashflows[label] = _added(self.cashflows.get(label, amounts[:0]), amounts)
        self.reserves = _added(self.reserves, other.reserves)

    def padded(self, labels: Sequence[str]) -> "RunOff":
        """All to the last step in which anything is paid."""
        nothing = np.zeros(max([0, *(len(np.trim_zeros(amounts, "b")) for amounts in self.cashflows.values())]))
        cashflows = {label: _added(self.cashflows.get(label, nothing), nothing)[: len(nothing)] for label in labels}
        return RunOff(cashflows, _added(self.reserves, nothing)[: len(nothing) + 1])


def _by_step(weights: Array, amounts: Value, steps: Array) -> Array:
    if len(steps) == 1:
        amounts = weights @ amounts if len(amounts) > 1 else weights.sum() * amounts[0]
        return np.bincount(steps[0], amounts)
    return np.bincount(steps.ravel(), np.broadcast_to(weights[:, None] * amounts, steps.shape).ravel())


def _project(
    basis: Basis,
    patterns: list[Cashflow],
    weights: Array,
    frequency: int,
    with_reserves: bool,
    part: Valuation,
    point: Point,
    numbers: Array,
) -> RunOff:
    edges = snap(every(frequency, point.clock, np.max(end_for(part, basis, patterns, point, "value"))))
    outlook = Outlook(part, basis, patterns, point, dates=[edges] if frequency > 1 or np.any(point.clock % 1) else [])
    schedule, grid, found = outlook.schedule, outlook.schedule.grid, RunOff()
    chances = forward(
        schedule, {state: weight * ~outlook.is_over for state, weight in outlook.entry.items()}, outlook.index
    )

    def mean(values: ByState) -> Value:
        return total(chances[state] * value for state, value in values.items() if state in chances)

    # What is due at maturity belongs to the step just ended.
    belongs = np.where(grid.anchor < schedule.term - INSTANT, grid.anchor + INSTANT, grid.anchor - INSTANT)
    steps = np.maximum(np.floor((belongs - point.clock) * frequency), 0).astype(np.intp)
    opens_step = (
        grid.opens & grid.on_rhythm(grid.start, frequency, point.clock) & (grid.anchor < schedule.term - INSTANT)
    )
    for pattern, weight in zip(patterns, weights[:, numbers], strict=True):
        flow = outlook.projection.flow(pattern)
        amounts = mean(expected(schedule, flow.amounts))
        if flow.amounts.before:
            amounts = amounts + outlook.before_issue(flow.amounts.before) * (np.arange(grid.count) == 0)
        if np.ndim(amounts):
            found.add(RunOff({pattern.label: _by_step(weight, amounts, steps)}))
        if with_reserves and np.ndim(held := mean(outlook.projection.curve(pattern).values)):
            found.add(RunOff({}, OUTGO[pattern.group] * _by_step(weight, held * opens_step, steps)))
    return found


def run_off(
    valuation: SharedValuation, basis: Basis, point: Point, counts: Value, frequency: int, with_reserves: bool
) -> RunOff:
    """The stand-ins that gave the present values are projected forward, each weighted by the policies it stands for."""
    together: dict[UnitValues, dict[Cashflow, Value]] = {}
    for cashflow in valuation.program.cashflows.values():
        for coefficient, pattern in valuation.factored(basis, cashflow):
            together.setdefault(valuation.units(basis, pattern, point), {})[pattern] = coefficient * counts
    found = RunOff()
    for units, weights in together.items():
        for stand_ins, left_out in units.layers:
            summed = stand_ins.from_policies(list(weights.values()), left_out)
            for part in stand_ins.project(
                partial(_project, basis, list(weights), summed, frequency, with_reserves), frequency
            ):
                found.add(part)
    return found
