"""The dates at which a kernel's steps must end. Each policy has its own, as on the general path's grid."""

from copy import copy

import numpy as np

from thiele.arrays import Floats, Numbers, take
from thiele.evaluate.moment import INSTANT
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.contract import Cashflow, HazardKind, InterestKind, Phase
from thiele.ir.dependencies import Trait
from thiele.ir.form import walk
from thiele.kernel.policy import TracedPolicy
from thiele.kernel.tracing import earliest
from thiele.projection.grid import snap
from thiele.projection.windows import Window
from thiele.tables.lookup import last_at_or_below


class Dates:
    """Policy years always end a step. Beside them, a step ends at:

    - `frequencies`: dates so many times a year from issue;
    - `rhythms`: dates so many times a year from another origin;
    - `anniversaries`: those of another date, such as a birthday or the valuation date;
    - `fixed`: single dates, such as the end of a window;
    - `corners`: the terms of a yield curve, from the valuation date.
    """

    def __init__(self, policy: TracedPolicy, windows: dict[Cashflow, Window], integrates: bool) -> None:
        self.policy, task = policy, policy.task
        self.frequencies = {task.periods or 1}
        self.rhythms: list[tuple[Numbers, Numbers]] = []
        self.anniversaries: list[Numbers] = []
        self.fixed: list[Numbers] = []
        self.corners: list[Floats] = []
        self._of_hazards()
        self._of_interest(integrates)
        for cashflow, window in windows.items():
            self._of_cashflow(cashflow, window)
        if 12 not in self.frequencies:
            self.rhythms += [
                (window.frequency, window.start) for each, window in windows.items() if each.timing.months_apart
            ]
        if task.run_off == 1:
            self.anniversaries.append(policy.valuation_time)
        elif task.run_off:
            self.rhythms.append((task.run_off, policy.valuation_time))

    @property
    def are_monthly(self) -> bool:
        return max(self.frequencies) >= 12 or self.policy.task.run_off == 12

    def of_payments(self) -> "Dates":
        """The same without the anniversaries and the corners, on which nothing is paid."""
        fewer = copy(self)
        fewer.anniversaries, fewer.corners = [], []
        return fewer

    def _of_hazards(self) -> None:
        for line in self.policy.task.basis.hazards:
            dependencies = line.value.dependencies
            self.frequencies.add(line.frequency or 1)
            if line.kind in (HazardKind.RATE, HazardKind.PROBABILITY):
                continue
            self.add_jumps_of(line.value)
            if line.life is not None and line.life.name and dependencies.has(Trait.TABLE, Trait.SELECT):
                age, selected = self.policy.issue_ages(line.life)
                self.anniversaries += [-age] * dependencies.has(Trait.TABLE)
                self.fixed += [selected + 2 - age] * dependencies.has(Trait.SELECT)

    def add_jumps_of(self, formula: ir.Node) -> None:
        """The dates on which a formula that is read at every instant is likely to jump. Others are searched for."""
        paths = self.policy.program.scenarios
        if paths and formula.dependencies.reads_a_scenario and formula.dependencies.has(Trait.SMOOTH):
            self.rhythms.append((paths.frequency, self.policy.valuation_time))
        if formula.dependencies.has(Trait.MONTHLY, Trait.SPIKE):
            self.frequencies.add(12)
        for node in walk(formula) if formula.dependencies.has(Trait.JUMPS) else ():
            if isinstance(node, ir.Age) and node.life.name:
                self.anniversaries.append(-self.policy.issue_ages(node.life).age)
            elif isinstance(node, ir.Time) and node.clock is ir.Clock.ELAPSED:
                self.anniversaries.append(self.policy.valuation_time)
            elif isinstance(node, ir.Operation) and node.operator is ops.CALENDAR:
                self.anniversaries.append(-self.policy.evaluator().number(node.arguments[0]))

    def _of_interest(self, integrates: bool) -> None:
        interest = self.policy.task.basis.interest
        assert interest is not None
        if interest.kind is not InterestKind.SPOT or integrates:
            self.add_jumps_of(interest.value)
        for curve in interest.yield_curves if integrates else ():
            if np.any(curve.terms % 1):
                self.corners.append(curve.terms)
            else:
                self.anniversaries.append(self.policy.valuation_time)

    def _of_cashflow(self, cashflow: Cashflow, window: Window) -> None:
        timing, limits = cashflow.timing, cashflow.limits
        if limits.from_age or limits.until_age or limits.length or limits.guarantee:
            self.fixed += [window.start, window.end, window.certain]
        if timing.year is not None and window.date is not None:
            self.fixed.append(window.date)
        if timing.is_regular and limits.from_age is not None:
            self.rhythms.append((window.frequency, window.start))
        elif timing.months_apart is None:
            self.frequencies.add(timing.frequency or 1)
        if timing.phase in (Phase.RUNNING, Phase.ON_EVENT) and cashflow.amount.dependencies.has(Trait.MONTHLY):
            self.frequencies.add(12)
        if timing.is_integrated:
            self.add_jumps_of(cashflow.amount)

    def after(self, time: Floats, year: Floats, last: Floats) -> Floats:
        """The first date after that time, in the policy year that starts at `year`, and no later than `last`."""
        soon, finest = (
            time + INSTANT,
            [f for f in sorted(self.frequencies) if f > 1 and not any(g > f and g % f == 0 for g in self.frequencies)],
        )
        dates = [(np.floor(soon * frequency) + 1) / frequency for frequency in finest]
        others = [
            origin + (np.floor((soon - origin) * frequency) + 1) / frequency for frequency, origin in self.rhythms
        ]
        for terms in self.corners:
            since = soon - self.policy.valuation_time
            others.append(
                self.policy.valuation_time + take(np.append(terms, np.inf), last_at_or_below(terms, since) + 1)
            )
        dates += [snap(date) for date in others]
        once = [snap(date) for date in (*self.fixed, *(year + origin % 1 for origin in self.anniversaries))]
        date = earliest(*dates, *(np.where(date > soon, date, np.inf) for date in once), last)
        return np.where(date > last - INSTANT, last, date)
