"""The kernel for present values from one point, with the run-off of their expected amounts."""

import numpy as np

from thiele.arrays import ByState, Floats, Mask, Numbers, total
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import OUTGO, Cashflow, Phase
from thiele.kernel.graph import Op
from thiele.kernel.loop import Flag, Writer, carried_on, mean_over
from thiele.kernel.step import Step
from thiele.kernel.task import LONGEST, Call, Source, last_payments, room
from thiele.kernel.tracing import LANES, Variable, any_of, held_within
from thiele.projection.grid import Grid, on_rhythm
from thiele.projection.payments import expected

_NEGLIGIBLE = 1e-13


class ValuesWriter(Writer):
    """Outputs each cashflow's present value. The run-off is [step, cashflow and then the reserve, lane]."""

    def begin(self) -> None:
        tracer, task = self.tracer, self.task
        self.entry = {state: self.policy.column(_entry, state) for state in self.states}
        self.in_state = {state: self.lanes.variable(chance) for state, chance in self.entry.items()}
        self.discount = self.lanes.variable(1.0)
        self.values = {cashflow: self.lanes.variable(0.0) for cashflow in task.cashflows}
        self.a_year_ago = {cashflow: self.lanes.variable(0.0) for cashflow in task.cashflows if task.is_open_ended}
        self.weights = {
            cashflow: self.policy.column(weight_of, cashflow) for cashflow in task.cashflows if task.run_off
        }
        self.unrecorded = [Variable(tracer, 0.0) for _ in range(len(self.weights) + task.with_reserves)]

    def chances(self) -> ByState:
        return {state: variable.read() for state, variable in self.in_state.items()}

    def advance(self, step: Step, is_taken: Mask) -> None:
        schedule, grid, chances, discount = step.schedule, step.grid, self.chances(), self.discount.read()
        if self.task.run_off:
            paid = {each: mean_over(chances, expected(schedule, step.flow(each).amounts)) for each in self.in_steps}
            self._note(paid, grid.live & on_rhythm(grid.start, self.task.run_off, grid.valuation_time), is_taken)
        for cashflow in self.in_steps:
            worth = discount * mean_over(chances, expected(schedule, step.flow(cashflow).present))
            self.values[cashflow].write(self.values[cashflow].read() + np.where(is_taken, worth, 0.0))
        for state, chance in carried_on(chances, schedule.matrix).items():
            self.in_state[state].write(np.where(is_taken, chance, chances[state]))
        self.discount.write(np.where(is_taken, discount * schedule.discount, discount))

    def end_of_step(self, grid: Grid) -> None:
        """The run-off is kept in registers until some policy comes to the end of one of its steps."""
        if self.task.run_off:
            place, is_last = self._place(grid.start + INSTANT), grid.end > self.end.read() - INSTANT
            with self.tracer.graph.when(
                self.tracer.flag(grid.live & (is_last | (self._place(grid.end + INSTANT) != place)))
            ):
                self._record(place)

    def end_of_year(self, year: Floats) -> None:
        if not self.task.is_open_ended:
            return
        if self.task.run_off:
            self._record(self._place(self.time.read() - INSTANT))
        self.stop(self.lanes.highest(self._goes_on) == 0)
        self.stop(
            (year - self.policy.valuation_time > LONGEST - 2) & (self.time.read() < self.end.read()), Flag.ENDLESS
        )

    def _goes_on(self) -> Mask:
        """With no term, a policy is finished once it is all but certain to be gone, and its values stand still."""
        time, model = self.time.read(), self.policy.program.model
        in_force = total(
            np.where(any_of([time < last + INSTANT for last in last_payments(model, self.windows, state)]), chance, 0.0)
            for state, chance in self.chances().items()
        )
        is_settled = in_force * self.discount.read() < _NEGLIGIBLE
        for cashflow, earlier in self.a_year_ago.items():
            value = self.values[cashflow].read()
            is_settled = is_settled & (np.abs(value - earlier.read()) <= _NEGLIGIBLE * np.abs(value))
            earlier.write(value)
        goes_on: Mask = ~is_settled & (in_force != 0)
        return goes_on

    def finish(self) -> None:
        term = self.policy.term(self.task.basis.terms.term)
        before, last = (
            self.outside_steps(Phase.BEFORE_ISSUE, 0.0),
            self.outside_steps(Phase.MATURITY, term) if self.task.basis.terms.term else None,
        )
        is_issue, paid = (self.start <= 0) & (self.policy.column(_from_issue) == 1), dict[Cashflow, Numbers]()
        for cashflow in self.task.cashflows:
            if cashflow.timing.phase is Phase.BEFORE_ISSUE:
                paid[cashflow] = np.where(is_issue, mean_over(self.entry, before.flow(cashflow).amounts.before), 0.0)
        self.stop(before.meets_a_fault(self.entry) & is_issue, Flag.FAULT)
        self._record_once(paid, np.False_, self._place(self.start + INSTANT))
        if last is not None:
            paid |= self._at_maturity(last, term)
        for cashflow, value in self.values.items():
            discount = self.discount.read() if cashflow.timing.phase is Phase.MATURITY else 1.0
            self.output(cashflow, discount * paid[cashflow] if cashflow in paid else value.read())

    def _at_maturity(self, step: Step, term: Numbers) -> dict[Cashflow, Numbers]:
        """It belongs to the step just ended, or to the first if the term ends at the valuation date itself."""
        chances, maturing = (
            self.chances(),
            [each for each in self.task.cashflows if each.timing.phase is Phase.MATURITY],
        )
        paid: dict[Cashflow, Numbers] = {each: mean_over(chances, step.flow(each).amounts.opening) for each in maturing}
        self.stop(step.meets_a_fault(chances), Flag.FAULT)
        self._record_once(paid, np.abs(term - self.policy.valuation_time) < INSTANT, self._place(term - INSTANT))
        return paid

    # The run-off

    def _place(self, time: Numbers) -> Floats:
        steps = np.floor((time - self.policy.valuation_time) * self.task.run_off)
        return held_within(steps, 0.0, self.tracer.parameter(Source(step_count)) - 1)

    def _note(self, paid: dict[Cashflow, Numbers] | dict[Cashflow, Floats], opens_a_step: Mask, is_taken: Mask) -> None:
        amounts = [
            self.lanes.real(weight) * paid[cashflow] if cashflow in paid else 0.0
            for cashflow, weight in self.weights.items()
        ]
        if self.task.with_reserves:
            so_far = total(
                OUTGO[each.group] * weight * self.values[each].read() for each, weight in self.weights.items()
            )
            amounts.append(
                np.where(opens_a_step, (self.policy.column(reserve_of) - so_far) / self.discount.read(), 0.0)
            )
        for variable, amount in zip(self.unrecorded, amounts, strict=True):
            variable.write(variable.read() + np.where(is_taken, amount, 0.0))

    def _record(self, place: Floats) -> None:
        index = place * (len(self.unrecorded) * LANES) + self.tracer.apply(Op.LANE)
        self.tracer.add_at(Source(room_for_the_run_off), index, LANES, [each.read() for each in self.unrecorded])
        for variable in self.unrecorded:
            variable.write(0.0)

    def _record_once(self, paid: dict[Cashflow, Numbers], opens_a_step: Mask, place: Floats) -> None:
        if self.task.run_off:
            self._note(paid, opens_a_step, np.True_)
            self._record(place)


def _entry(call: Call, state: int) -> Numbers:
    return np.where(call.point.at > call.term + INSTANT, 0.0, call.entry.get(state, 0.0))


def _from_issue(call: Call) -> Numbers:
    return float(call.point.from_issue)


def weight_of(call: Call, cashflow: Cashflow) -> Numbers:
    return call.weights[cashflow]


def reserve_of(call: Call) -> Numbers:
    return call.reserve


def step_count(call: Call) -> float:
    years = np.minimum(np.max(call.end - call.point.valuation_time), LONGEST)
    return float(max(np.ceil(years), 0) * call.task.run_off + 2)


def room_for_the_run_off(call: Call) -> Floats:
    return room(int(step_count(call)), len(call.task.cashflows) + call.task.with_reserves, LANES)
