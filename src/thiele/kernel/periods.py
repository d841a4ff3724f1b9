"""The kernel for a projection by policy years or months, from which reserves and profit tests are found."""

from collections.abc import Hashable

import numpy as np

from thiele.arrays import ByState, Floats, Mask, Numbers, add_to, total
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import Cashflow, Phase
from thiele.ir.model import reachable
from thiele.kernel.graph import Op
from thiele.kernel.loop import Flag, Writer, carried_on, mean_over
from thiele.kernel.step import Step
from thiele.kernel.task import Call, Source
from thiele.kernel.tracing import Variable, held_within
from thiele.kernel.values import weight_of
from thiele.projection.grid import on_rhythm
from thiele.projection.payments import combined, expected


class PeriodsWriter(Writer):
    """Follows each period afresh from every state. It stores [period, what, policy], where `carried` says what:

    - `"discount"`, over the period;
    - `(start, state)`, the chance of that state at its end;
    - `("paid", start)`, the weighted cashflows as they are worth at its start;
    - `("due", start)`, which is above 0 if any payment can fall in it.

    What is paid before issue and at maturity is an output, by state.
    """

    def begin(self) -> None:
        model = self.policy.program.model
        self.weights = {cashflow: self.policy.column(weight_of, cashflow) for cashflow in self.task.cashflows}
        self.afresh: dict[Hashable, float] = {"discount": 1.0}
        self.reached: dict[int, list[int]] = {}
        for start in self.states:
            plain = reachable([start % len(model.states)], [move for move, _ in model.causes])
            self.reached[start] = [state for state in model.copies(plain) if state in self.states]
            self.afresh |= {(start, state): float(start == state) for state in self.reached[start]}
            self.afresh |= {("paid", start): 0.0, ("due", start): 0.0}
        self.carried = {key: Variable(self.tracer, first) for key, first in self.afresh.items()}

    def _from(self, start: int) -> ByState:
        return {state: self.carried[start, state].read() for state in self.reached[start]}

    def chances(self) -> ByState:
        summed: ByState = {}
        for start in self.states:
            for state, chance in self._from(start).items():
                add_to(summed, state, chance)
        return summed

    def _payments(self, step: Step, cashflows: list[Cashflow]) -> tuple[ByState, ByState]:
        paid = combined((self.weights[each], step.flow(each).present) for each in cashflows)
        due = combined((1.0, step.flow(each).marks) for each in cashflows)
        return expected(step.schedule, paid) | paid.before, expected(step.schedule, due)

    def advance(self, step: Step, is_taken: Mask) -> None:
        schedule, grid, frequency = step.schedule, step.grid, self.task.periods
        before, (paid, due) = (
            {key: each.read() for key, each in self.carried.items()},
            self._payments(step, self.in_steps),
        )
        after: dict[Hashable, Numbers] = {"discount": before["discount"] * schedule.discount}
        for start in self.states:
            chances = self._from(start)
            after |= {(start, state): chance for state, chance in carried_on(chances, schedule.matrix).items()}
            after["paid", start] = before["paid", start] + before["discount"] * mean_over(chances, paid)
            after["due", start] = before["due", start] + mean_over(chances, due)
        closes = grid.live & is_taken & (on_rhythm(grid.end, frequency) | (grid.end > self.end.read() - INSTANT))
        with self.tracer.graph.when(self.tracer.flag(closes)):
            width, last = (self.tracer.parameter(Source(find)) for find in (_width, last_period))
            period = held_within(np.floor(grid.start * frequency + INSTANT) + 1, 0.0, last)
            index = period * (width * len(self.carried)) + self.tracer.apply(Op.POSITION)
            self.tracer.add_at(
                Source(room_for_periods, (len(self.carried),)),
                index,
                width,
                [np.where(closes, after[key], 0.0) for key in self.carried],
            )
        for key, variable in self.carried.items():
            variable.write(np.where(closes, self.afresh[key], np.where(is_taken, after[key], before[key])))

    def finish(self) -> None:
        term = self.task.basis.terms.term
        dates = {Phase.BEFORE_ISSUE: 0.0} | ({Phase.MATURITY: self.policy.term(term)} if term else {})
        for phase, time in dates.items():
            step = self.outside_steps(phase, time)
            paid, due = self._payments(step, [each for each in self.task.cashflows if each.timing.phase is phase])
            self.stop(step.meets_a_fault(dict.fromkeys(self.states, np.ones((1, 1)))), Flag.FAULT)
            for state in self.states:
                self.output((phase, "paid", state), paid.get(state, 0.0))
                self.output((phase, "due", state), total([due.get(state, 0.0)]))


def _width(call: Call) -> float:
    return float(call.width)


def last_period(call: Call) -> float:
    return float(np.ceil(np.max(call.end) * call.task.periods - 1e-6))


def room_for_periods(call: Call, count: int) -> Floats:
    return np.zeros((int(last_period(call)) + 1, count, call.width))
