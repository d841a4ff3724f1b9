"""The periods of a profit test, and reserves at their edges, from what a kernel stored."""

from functools import cached_property

import numpy as np

from thiele.arrays import ByState, Flags, Floats, add_to, total
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import Phase
from thiele.kernel.periods import PeriodsWriter, room_for_periods
from thiele.kernel.running import Ran
from thiele.kernel.task import Call, Source, last_payments
from thiele.projection.matrices import expectation
from thiele.projection.periods import Periods


class CompiledPeriods(Periods):
    """It has only the states from which something may be paid. `discount` and `paid` are as at each step's start."""

    def __init__(self, call: Call, ran: Ran) -> None:
        super().__init__(call.task.periods, call.point.at, call.end)
        writer, self.call, self.ran = ran.writer, call, ran
        assert isinstance(writer, PeriodsWriter)
        stored = ran.arrays[Source(room_for_periods, (len(writer.carried),))][:, :, : call.valuation.size]
        self._stored = {key: stored[:, place].T for place, key in enumerate(writer.carried)}
        self.states = writer.states
        self.discount = np.where(self.is_active, self._stored["discount"], 1.0)
        self.growth = 1 / self.discount
        self.moves = {
            start: {state: self._stored[start, state] for state in writer.reached[start]} for start in self.states
        }
        self.paid = {state: self._stored["paid", state] for state in self.states}
        self.outgo = {state: paid * self.growth for state, paid in self.paid.items()}
        for state, mean in expectation(self.moves, self._at_maturity("paid")).items():
            add_to(self.outgo, state, mean * self.is_last)
        entry = {state: weight for state, weight in call.entry.items() if state in self.states}
        before = total(weight * ran.outputs[Phase.BEFORE_ISSUE, "paid", state] for state, weight in entry.items())
        self.initial = np.where((call.point.at <= 0) & call.point.from_issue, before, 0.0)
        self.moves |= {state: {} for state in call.entry if state not in self.states}

    def _at_maturity(self, what: str) -> ByState:
        """It is nothing for a projection that stops before the term."""
        reaches = self.end > self.call.term - INSTANT
        keys = {state: (Phase.MATURITY, what, state) for state in self.states}
        return {
            state: self.ran.outputs[key] * reaches
            for state, key in keys.items()
            if key in self.ran.outputs and self.ran.outputs[key].any()
        }

    def _by_time(self) -> Floats:
        """Room for a value at each time. Each time's values lie together, as the recursions need."""
        return np.zeros(self.discount.shape, order="F")

    @cached_property
    def chances(self) -> ByState:
        chances = {state: self._by_time() for state in self.moves}
        for state, weight in self.call.entry.items():
            chances[state][:, :1] = weight
        for step in range(1, self.times.shape[1]):
            for source, row in self.moves.items():
                before = chances[source][:, step - 1]
                chances[source][:, step] += before * ~self.is_active[:, step]
                for target, chance in row.items():
                    chances[target][:, step] += before * chance[:, step]
        return chances

    def _remaining(self, paid: ByState, at_the_end: ByState, discount: Floats) -> ByState:
        """Thiele's recursion: V[k - 1] = paid[k] + discount[k] * moves[k] @ V[k]."""
        values = {state: self._by_time() for state in self.states}
        for state, amount in at_the_end.items():
            values[state][:, -1:] = amount
        for step in range(self.times.shape[1] - 1, 0, -1):
            for state, value in values.items():
                later = total(chance[:, step] * values[other][:, step] for other, chance in self.moves[state].items())
                value[:, step - 1] = np.where(
                    self.is_active[:, step], paid[state][:, step] + discount[:, step] * later, value[:, step]
                )
        return values

    @cached_property
    def values(self) -> ByState:
        """The expected present value of what remains, at each time and in each state."""
        return self._remaining(self.paid, self._at_maturity("paid"), self.discount)

    @cached_property
    def is_open(self) -> dict[int, Flags]:
        due, at_the_end = {state: self._stored["due", state] for state in self.states}, self._at_maturity("due")
        # With no term, the horizon is no end: what runs past it still remains, and its reserve is not released.
        for state in self.states:
            lasts = last_payments(self.call.valuation.program.model, self.call.windows, state)
            add_to(at_the_end, state, total(np.where(last > self.end + INSTANT, 1.0, 0.0) for last in lasts))
        in_term = (self.times < self.call.term - INSTANT) & (self.is_active | (self.times <= self.start))
        left = self._remaining(due, at_the_end, np.ones_like(self.discount))
        return {state: (value > 0) & in_term for state, value in left.items()}
