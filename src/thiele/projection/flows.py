"""Placing one cashflow on a schedule: in which steps it falls due, and what it pays in each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thiele.arrays import Flags, Floats, Mask, Numbers, matrix
from thiele.evaluate import faults
from thiele.evaluate.evaluator import Evaluator, Policy
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir.contract import Cashflow, Phase, Timing
from thiele.ir.dependencies import Trait
from thiele.projection.grid import on_rhythm
from thiele.projection.payments import Part, Payments, Where, expected, source_of
from thiele.projection.schedule import Schedule
from thiele.projection.undefined import UndefinedSteps
from thiele.projection.windows import Window

_PARTS = {Phase.BEFORE_ISSUE: Part.BEFORE, Phase.CLOSING: Part.CLOSING}


@dataclass(frozen=True, eq=False)
class Flow:
    """A cashflow on a schedule. `amounts` are as paid, and `present` as they are worth at their step's start.

    `marks` is 1 wherever a payment falls, even of nothing. `dates` says when each part is paid, unless it is spread
    through its steps. `reach` is how far the projection is needed, as [policy, 1].
    """

    cashflow: Cashflow
    amounts: Payments
    present: Payments
    marks: Payments
    dates: dict[Part, Numbers]
    reach: Floats
    undefined: list[UndefinedSteps]


def is_open(window: Window, period_start: Numbers) -> Mask:
    """Whether the steps that start at those dates lie in the window."""
    return (period_start > window.start - INSTANT) & (period_start < window.end - INSTANT)


def falls_due(window: Window, at: Numbers) -> Mask:
    """Whether a regular or a single payment falls at those dates, given that their steps lie in the window."""
    if window.date is None:
        return on_rhythm(at, window.frequency, window.start)
    on_date: Mask = np.abs(at - window.date) <= INSTANT
    return on_date


def is_paid_outside_steps(timing: Timing, window: Window, valuation_time: Numbers) -> Mask:
    """Whether a payment before issue, or at maturity, is in its window and still to come."""
    if timing.phase is Phase.BEFORE_ISSUE:
        return (window.start < INSTANT) & (window.end > INSTANT) & (valuation_time < INSTANT)
    date = window.last
    return (date > window.start + INSTANT) & (date < window.end + INSTANT) & (date > valuation_time - INSTANT)


def claim_date(frequency: int, lag: float, period_start: Numbers) -> Numbers:
    """When a claim is paid, for an event in the step that starts at that date."""
    date: Numbers = (np.floor(period_start * frequency) + lag) / frequency
    return date


def flow_of(policy: Policy, schedule: Schedule, cashflow: Cashflow, exact: bool, unit: bool) -> Flow:
    """`exact` ignores `claims_acceleration`, and `unit` pays 1 in place of the amount.

    The policy may differ from the schedule's own in what only the amounts read.
    """
    return _Placer(policy, schedule, cashflow, exact, unit).place()


class _Placer:
    """Fills in the parts of one Flow."""

    def __init__(self, policy: Policy, schedule: Schedule, cashflow: Cashflow, exact: bool, unit: bool) -> None:
        self.policy, self.schedule, self.cashflow, self.unit = policy, schedule, cashflow, unit
        self.grid, self.window, self.timing = schedule.grid, schedule.windows[cashflow], cashflow.timing
        self.is_accelerated = not exact and "claims_acceleration" in schedule.basis.approximations
        self.amounts, self.present, self.marks = Payments(), Payments(), Payments()
        self.dates: dict[Part, Numbers] = {}
        self.undefined: list[UndefinedSteps] = []

    def place(self) -> Flow:
        grid, phase = self.grid, self.timing.phase
        due = self._due_steps()
        if phase is Phase.ON_EVENT:
            self._on_moves(due)
        elif phase is Phase.RUNNING:
            self._in_states(Part.RUNNING, due, self._at(self.schedule.nodes), self.schedule.node_discount)
        elif phase is Phase.CLOSING:
            self._in_states(Part.CLOSING, due, self._at(grid.end), self.schedule.discount)
        else:
            moment = (
                Moment.closing(grid.start, grid.valuation_time) if phase is Phase.MATURITY else self._at(grid.start)
            )
            self._in_states(_PARTS.get(phase, Part.OPENING), due, moment, None)
        ends_later = phase in (Phase.ON_EVENT, Phase.RUNNING, Phase.CLOSING)
        reach = self._reach(np.where(due, grid.end if ends_later else grid.start, 0.0))
        return Flow(self.cashflow, self.amounts, self.present, self.marks, self.dates, reach, self.undefined)

    def _at(self, times: Numbers) -> Moment:
        return Moment(times, self.grid.period_start, self.grid.valuation_time)

    def _due_steps(self) -> Flags:
        """Payments in advance fall in [start, end) of the window, and those in arrears in (start, end]."""
        grid, window, timing = self.grid, self.window, self.timing
        if timing.phase in (Phase.BEFORE_ISSUE, Phase.MATURITY):
            is_paid = is_paid_outside_steps(timing, window, grid.valuation_time)
            return grid.opens & falls_due(window, grid.start) & is_paid
        running = grid.live & is_open(window, grid.period_start)
        if timing.phase is Phase.OPENING:
            return running & grid.opens & falls_due(window, grid.start)
        if timing.phase is Phase.CLOSING:
            return running & grid.closes & falls_due(window, grid.end)
        return running

    def _reach(self, paid_by: Floats) -> Floats:
        last: Floats = paid_by.max(axis=1, keepdims=True)
        if self.policy.program.has_term:
            return last
        # If dates lie past the horizon, that they are negligible rests on every step before it.
        horizon = np.where(self.grid.live, self.grid.end, 0.0).max(axis=1, keepdims=True)
        final = self.window.end if self.window.date is None else self.window.date + 2 * INSTANT
        return np.where(final > horizon + INSTANT, horizon, last)

    def _in_states(self, part: Part, due: Flags, moment: Moment, discount: Floats | None) -> None:
        self._put(part, self.cashflow.states, due, moment, discount)
        if self.cashflow.vested:
            is_guaranteed = moment.period_start < self.window.certain - INSTANT / 2
            self._put(part, self.cashflow.vested, due & is_guaranteed, moment, discount)
        if part is not Part.RUNNING:
            self.dates[part] = moment.t

    def _on_moves(self, due: Flags) -> None:
        schedule, timing = self.schedule, self.timing
        dated = [move for move in self.cashflow.moves if move in schedule.causes.dated]
        undated = [move for move in self.cashflow.moves if move in schedule.causes.continuous]
        if timing.frequency:
            self._later(Part.EXITS, dated, due, timing.frequency, timing.lag)
            self._later(Part.CLAIMS, undated, due, timing.frequency, timing.lag)
            return
        self._put(Part.EXITS, dated, due, self._at(self.grid.end), schedule.discount)
        self.dates[Part.EXITS] = self.grid.end
        if self.is_accelerated:
            self._later(Part.CLAIMS, undated, due, frequency=1, lag=0.5)
        elif undated:
            self._put(Part.CLAIMS, undated, due, self._at(schedule.nodes), schedule.node_discount)

    def _later(self, part: Part, moves: Sequence[Where], due: Flags, frequency: int, lag: float) -> None:
        """Claims that are paid at a set point of the period in which their event falls."""
        if not moves:
            return
        paid_at = self.dates[part] = matrix(claim_date(frequency, lag, self.grid.period_start))
        discount = self.schedule.curve.between(self.grid.start, paid_at)
        if (wrong := due & np.logical_not(is_sound := self.policy.is_sound(discount))).any():
            self.undefined.append(
                self.schedule.undefined_discount(dict.fromkeys(map(source_of, moves), wrong), paid_at)
            )
        self._put(part, moves, due, self._at(paid_at), np.where(is_sound, discount, 1.0))

    def _put(self, part: Part, places: Sequence[Where], due: Flags, moment: Moment, discount: Floats | None) -> None:
        if not places or not due.any():
            return
        self.policy.budget.spend(10_000 + 4 * len(places) * due.shape[1], self.cashflow.span)
        self.marks.part(part).update(dict.fromkeys(places, due.astype(float)))
        reads_state = self.cashflow.amount.dependencies.has(Trait.STATE)
        for alike in [[place] for place in places] if reads_state else [places]:
            amount = self._amount(part, alike, due, self.policy.evaluator(moment, source_of(alike[0])))
            self.amounts.part(part).update(dict.fromkeys(alike, amount))
            self.present.part(part).update(dict.fromkeys(alike, amount if discount is None else amount * discount))

    def _amount(self, part: Part, places: Sequence[Where], due: Flags, evaluator: Evaluator) -> Floats:
        """What is paid in each step.

        A step in which the formula is at fault pays nothing, and is noted as undefined.
        """
        written = 1.0 if self.unit else evaluator.number(self.cashflow.amount)
        if part is Part.RUNNING:
            written = written * self.grid.width
        elif self.timing.is_per_year:
            written = written * (1 / self.window.frequency)
        amount = np.where(due, written, 0.0)
        if not self.unit and not np.all(is_sound := self.policy.is_sound(amount)):
            self.undefined.append(self._undefined(part, places, np.logical_not(is_sound), evaluator))
            amount = np.where(is_sound, amount, 0.0)
        return amount[:, :1] if part is Part.BEFORE else amount

    def _undefined(self, part: Part, places: Sequence[Where], wrong: Flags, evaluator: Evaluator) -> UndefinedSteps:
        marks = Payments.of(
            (Part.OPENING if part is Part.BEFORE else part, place, wrong.astype(float)) for place in places
        )
        where = {state: chance > 0 for state, chance in expected(self.schedule, marks).items()}
        amount = self.cashflow.amount
        return UndefinedSteps(where, lambda p, k: faults.explain(evaluator, amount, faults.place_of(wrong, p, k)))
