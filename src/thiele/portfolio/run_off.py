"""A book's expected cashflows and reserves, step by step from the valuation date."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from thiele.arrays import Array, ByState, Value, scaled, total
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


class _Profile(NamedTuple):
    """For a chunk of stand-ins, by grid step: its output step, and each pattern's amounts and reserves."""

    steps: Array
    amounts: dict[Cashflow, Value]
    reserves: dict[Cashflow, Value]

    def weighted(self, weights: dict[Cashflow, Array], numbers: Array) -> RunOff:
        found = RunOff()
        for pattern, weight in weights.items():
            if np.ndim(amounts := self.amounts[pattern]):
                found.add(RunOff({pattern.label: _by_step(weight[numbers], amounts, self.steps)}))
            if np.ndim(held := self.reserves.get(pattern, 0.0)):
                found.add(RunOff({}, OUTGO[pattern.group] * _by_step(weight[numbers], held, self.steps)))
        return found


@dataclass
class Forward:
    """The stand-ins that give the present values are projected forward too, each weighted by its policies."""

    frequency: int
    with_reserves: bool

    def outlook(self, part: Valuation, basis: Basis, cashflows: Sequence[Cashflow], point: Point) -> Outlook:
        if self.frequency == 1 and not np.any(point.clock % 1):
            return Outlook(part, basis, cashflows, point)
        edges = every(self.frequency, point.clock, np.max(end_for(part, basis, cashflows, point, "value")))
        return Outlook(part, basis, cashflows, point, dates=[snap(edges)])

    def of(self, outlook: Outlook, cashflows: Sequence[Cashflow]) -> _Profile:
        schedule, grid, clock = outlook.schedule, outlook.schedule.grid, outlook.point.clock
        chances = forward(schedule, {state: w * ~outlook.is_over for state, w in outlook.entry.items()}, outlook.index)

        def mean(values: ByState) -> Value:
            return total(chances[state] * value for state, value in values.items() if state in chances)

        # What is due at maturity belongs to the step just ended.
        in_term = grid.anchor < schedule.term - INSTANT
        belongs = np.where(in_term, grid.anchor + INSTANT, grid.anchor - INSTANT)
        found = _Profile(np.maximum(np.floor((belongs - clock) * self.frequency), 0).astype(np.intp), {}, {})
        for pattern in cashflows:
            amounts = outlook.projection.flow(pattern).amounts
            found.amounts[pattern] = mean(expected(schedule, amounts))
            if amounts.before:
                found.amounts[pattern] = outlook.before_issue(amounts.before) * (np.arange(grid.count) == 0)[None]
            if self.with_reserves:
                opens_step = grid.opens & grid.on_rhythm(grid.start, self.frequency, clock) & in_term
                found.reserves[pattern] = mean(outlook.projection.curve(pattern).values) * opens_step
        return found

    def _again(
        self, basis: Basis, weights: dict[Cashflow, Array], part: Valuation, point: Point, numbers: Array
    ) -> RunOff:
        return self.of(self.outlook(part, basis, list(weights), point), list(weights)).weighted(weights, numbers)

    def run_off(self, valuation: SharedValuation, basis: Basis, point: Point, counts: Value) -> RunOff:
        together: dict[UnitValues, dict[Cashflow, Value]] = {}
        for cashflow in valuation.program.cashflows.values():
            for coefficient, pattern in valuation.factored(basis, cashflow):
                together.setdefault(valuation.units(basis, pattern, point), {})[pattern] = scaled(coefficient, counts)
        found = RunOff()
        for units, by_policy in together.items():
            for stand_ins, _, left_out, profiles in units.layers:
                weights = dict(zip(by_policy, stand_ins.from_policies(list(by_policy.values()), left_out), strict=True))
                parts = [(numbers, profile.weighted(weights, numbers)) for numbers, profile in profiles if profile]
                if lost := [numbers for numbers, profile in profiles if not profile]:
                    parts += stand_ins.project(partial(self._again, basis, weights), only=lost)
                for part in parts:
                    found.add(part[1])
        return found
