"""A cashflow's amounts, placed on the schedule."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from thiele.arrays import Array, ByState, Value, add_to
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.model import Move
from thiele.check.program import Cashflow
from thiele.lower import faults
from thiele.lower.faults import Gap
from thiele.lower.formulas import Formulas
from thiele.lower.matrices import expectation, times
from thiele.lower.policy import INSTANT, Moment, Policy
from thiele.lower.schedule import Schedule
from thiele.syntax import nodes as n


@dataclass(frozen=True)
class Payments:
    """Amounts by step, under the state or the move that they are paid in.

    `running` is the rate at each node times the step's width. `claims` are on moves in the drift (by node,
    if paid at once) and `exits` on dated moves. `before` is before issue, and has no step axis.
    """

    before: ByState = field(default_factory=dict)
    opening: ByState = field(default_factory=dict)
    running: ByState = field(default_factory=dict)
    claims: dict[Move, Array] = field(default_factory=dict)
    exits: dict[Move, Array] = field(default_factory=dict)
    closing: ByState = field(default_factory=dict)

    def parts(self) -> dict[str, dict[Any, Array]]:
        return self.__dict__

    def mapped(self, change: Callable[[Array], Array]) -> "Payments":
        return Payments(**{name: {key: change(a) for key, a in part.items()} for name, part in self.parts().items()})


def combined(multiples: Iterable[tuple[Value, Payments]]) -> Payments:
    summed = Payments()
    for multiple, payments in multiples:
        for part in fields(Payments):
            for key, amounts in payments.parts()[part.name].items():
                add_to(summed.parts()[part.name], key, multiple * amounts)
    return summed


def expected(schedule: Schedule, payments: Payments) -> ByState:
    """The mean of what each step pays, by the state at its start, as [policy, step]."""
    drift, means = schedule.drift, dict(payments.opening)
    for start in drift.ends if payments.running else ():
        for state, rate in payments.running.items():
            if drift.rule and (occupancy := drift.occupancy(start, state)) is not None:
                add_to(means, start, drift.rule.integral(times(occupancy, rate)))
    for start, counts in drift.counts.items():
        for move in (move for move in payments.claims if move in counts):
            amount = payments.claims[move]
            if drift.rule and amount.ndim == 3:
                add_to(means, start, drift.rule.integral(drift.flows[start][move] * amount))
            else:
                add_to(means, start, counts[move] * amount)
    at_end = expectation(schedule.landing, payments.closing) if payments.closing else {}
    for move, amount in payments.exits.items():
        add_to(at_end, move[0], schedule.chances[move] * amount)
    for start, mean in expectation(drift.ends, at_end).items() if at_end else ():
        add_to(means, start, mean)
    return means


@dataclass(frozen=True, eq=False)
class Flow:
    """`amounts` are as paid, and `present` as worth at their step's start.

    `marks` is true wherever a payment falls, even of nothing, and `dates` says when each part is paid.
    `reach` is how far the projection is needed.
    """

    cashflow: Cashflow
    amounts: Payments
    present: Payments
    marks: Payments
    dates: dict[str, Array]
    reach: Array
    gaps: list[Gap]


def flow_of(policy: Policy, schedule: Schedule, cashflow: Cashflow, *, exact: bool = False, unit: bool = False) -> Flow:
    """`exact` ignores `claims_acceleration`. `policy` may differ from the schedule's in what only amounts read."""
    return _Placer(policy, schedule, cashflow, exact, unit).place()


class _Placer:
    def __init__(self, policy: Policy, schedule: Schedule, cashflow: Cashflow, exact: bool, unit: bool) -> None:
        self.unit, self.dates = unit, dict[str, Array]()
        self.policy, self.schedule, self.cashflow = policy, schedule, cashflow
        self.grid, self.window = schedule.grid, schedule.windows[cashflow]
        self.accelerated = not exact and "claims_acceleration" in schedule.basis.approximations
        self.by_state = f.STATE in facts_of(policy.program, schedule.basis.scope, cashflow.amount)
        self.scale: Value = schedule.basis.expense_multiple if cashflow.group == "expenses" else 1.0
        self.amounts, self.present, self.marks, self.gaps = Payments(), Payments(), Payments(), list[Gap]()

    def place(self) -> Flow:
        grid, timing = self.grid, self.cashflow.timing
        if isinstance(timing, n.Claim):
            due, reach = self._running_steps(), grid.end
            self._claims(timing, due)
        elif isinstance(timing, n.Continuous):
            due, reach, paid_at = self._running_steps(), grid.end, self.schedule.nodes
            self.scale = self.scale * grid.width
            self._in_states("running", due, Moment(paid_at, grid.anchor, grid.clock), self.schedule.node_discount)
        else:
            part, due = self._dates(timing)
            paid_at = reach = grid.end if part == "closing" else grid.start
            matures = isinstance(timing, n.Once) and timing.when == "maturity"
            moment = Moment.closing(paid_at, grid.clock) if matures else Moment(paid_at, grid.anchor, grid.clock)
            self._in_states(part, due, moment, self.schedule.discount if part == "closing" else None)
        last = np.where(due, reach, 0.0).max(axis=1, keepdims=True)
        if self.policy.program.term is None:
            # If dates lie past the horizon, that they are negligible rests on every step before it.
            horizon = np.where(grid.live, grid.end, 0.0).max(axis=1, keepdims=True)
            final = self.window.end if self.window.date is None else self.window.date + 2 * INSTANT
            last = np.where(final > horizon + INSTANT, horizon, last)
        return Flow(self.cashflow, self.amounts, self.present, self.marks, self.dates, last, self.gaps)

    def _running_steps(self) -> Array:
        anchor, window = self.grid.anchor, self.window
        due: Array = self.grid.live & (anchor > window.start - INSTANT) & (anchor < window.end - INSTANT)
        return due

    def _dates(self, timing: n.Timing) -> tuple[str, Array]:
        """Payments in advance fall in [start, end) of the window, and those in arrears in (start, end]."""
        grid, window = self.grid, self.window
        if isinstance(timing, n.Regular):
            self.scale = self.scale / (timing.frequency if timing.per_year else 1)
            edge, times_ = (grid.opens, grid.start) if timing.advance else (grid.closes, grid.end)
            due = self._running_steps() & edge & grid.on_rhythm(times_, timing.frequency, window.start)
            return "opening" if timing.advance else "closing", due
        assert isinstance(timing, n.Once)
        if timing.when == "end":
            return "closing", self._running_steps() & grid.closes & (np.abs(grid.end - window.date) <= INSTANT)
        on_date = grid.opens & (np.abs(grid.start - window.date) <= INSTANT)
        if timing.when == "maturity":
            inside = (window.date > window.start + INSTANT) & (window.date < window.end + INSTANT)
            return "opening", on_date & inside & (window.date > grid.clock - INSTANT)
        if timing.when == "before issue":
            return "before", on_date & (window.start < INSTANT) & (window.end > INSTANT) & (grid.clock < INSTANT)
        return "opening", on_date & self._running_steps()

    def _in_states(self, part: str, due: Array, moment: Moment, discount: Array | None) -> None:
        cashflow = self.cashflow
        self._put(part, {state: state for state in cashflow.states}, due, moment, discount)
        if cashflow.vested:
            certain = due & (moment.anchor < self.window.certain - INSTANT / 2)
            self._put(part, {state: state for state in cashflow.vested}, certain, moment, discount)

    def _claims(self, timing: n.Claim, due: Array) -> None:
        grid, schedule = self.grid, self.schedule
        for part, active in (("exits", schedule.causes.dated), ("claims", schedule.causes.continuous)):
            frequency, point = timing.frequency, timing.point
            if part == "claims" and self.accelerated and not frequency:
                frequency, point = 1, 0.5
            sources = {move: move[0] for move in self.cashflow.moves if move in active}
            if not sources:
                continue
            if frequency:
                paid_at = (np.floor(grid.anchor * frequency) + point) / frequency
                discount = schedule.curve.between(grid.start, paid_at)
                if (wrong := due & ~np.isfinite(discount)).any():
                    self.gaps.append(schedule.interest_gap(dict.fromkeys(sources.values(), wrong), paid_at))
                discount = np.where(np.isfinite(discount), discount, 1.0)
            elif part == "claims":
                paid_at, discount = schedule.nodes, schedule.node_discount
            else:
                paid_at, discount = grid.end, schedule.discount
            self._put(part, sources, due, Moment(paid_at, grid.anchor, grid.clock), discount)

    def _put(self, part: str, states: dict[Any, int], due: Array, moment: Moment, discount: Array | None) -> None:
        """`states` has, for each state or move that pays, the state that the amount is read in."""
        if not states or not due.any():
            return
        self.policy.budget.spend(10_000 + 4 * len(states) * due.shape[1], self.cashflow.span)
        self.marks.parts()[part].update(dict.fromkeys(states, due))
        self.dates[part] = moment.t
        groups = [[key] for key in states] if self.by_state else [list(states)]
        for keys in groups:
            formulas = Formulas(self.policy, self.schedule.basis.scope, moment, states[keys[0]])
            amount = np.where(due, self.scale if self.unit else formulas.value(self.cashflow.amount) * self.scale, 0.0)
            if not self.unit and not (sound := np.isfinite(amount)).all():
                self.gaps.append(self._gap(part, keys, ~sound, formulas))
                amount = np.where(sound, amount, 0.0)
            amount = amount[:, :1] if part == "before" else amount
            self.amounts.parts()[part].update(dict.fromkeys(keys, amount))
            self.present.parts()[part].update(dict.fromkeys(keys, amount if discount is None else amount * discount))

    def _gap(self, part: str, keys: list[Any], wrong: Array, formulas: Formulas) -> Gap:
        marks = replace(Payments(), **{"opening" if part == "before" else part: dict.fromkeys(keys, wrong + 0.0)})
        where = {state: chance > 0 for state, chance in expected(self.schedule, marks).items()}
        return Gap(where, lambda p, k: faults.explain(formulas, self.cashflow.amount, faults.place_of(wrong, p, k)))
