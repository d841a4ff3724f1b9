"""The whole of a kernel: for each policy, a loop over its policy years, and inside that one over their steps.

Kolmogorov's recursion runs forward. A step that is not accurate is tried again at half the length. A policy that meets
a fault, or that no step is short enough for, is flagged, and the general path values it again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from enum import IntEnum
from typing import cast

import numpy as np

from thiele.arrays import ByState, Floats, Mask, Numbers, total
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import Cashflow, Phase
from thiele.ir.program import Program
from thiele.kernel.dates import Dates
from thiele.kernel.discounting import YearOfInterest
from thiele.kernel.graph import Op
from thiele.kernel.lanes import scenario_width
from thiele.kernel.ledgers import roll_accounts
from thiele.kernel.policy import TracedPolicy
from thiele.kernel.step import Method, Step, one_step
from thiele.kernel.task import LONGEST, Call, Source, Task
from thiele.kernel.tracing import NotCompiledError, Tracer, Variable, earliest
from thiele.projection import woolhouse
from thiele.projection.grid import Grid
from thiele.projection.matrices import Matrix, times

_SHORTEST = 1e-8  # years
_MOST_TRIES = 3_000  # in one policy year
_OUTSIDE_STEPS = (Phase.BEFORE_ISSUE, Phase.MATURITY)
_MOST_MOVES = 150


class Flag(IntEnum):
    """Why a policy left the kernel."""

    NONE = 0
    FAULT = 1
    ROUGH = 2
    ENDLESS = 3


REASONS = {
    Flag.FAULT: "a rate or an amount with no value",
    Flag.ROUGH: "a rate or an amount that changes too fast",
    Flag.ENDLESS: f"payments that run for over {LONGEST:,} years",
}


class Writer(ABC):
    """Writes a kernel. A subclass says what is carried from step to step, and what is stored.

    Each of `outputs` is an array with one number for each policy.
    """

    def __init__(self, program: Program, task: Task) -> None:
        if any(woolhouse.applies(task.basis, cashflow) for cashflow in task.cashflows):
            raise NotCompiledError("Woolhouse's approximation")
        if len(program.model.moves) > _MOST_MOVES:
            raise NotCompiledError("a model with very many moves")
        self.tracer, self.task, self.states = Tracer(), task, task.states(program.model)
        self.policy = policy = TracedPolicy(self.tracer, program, task)
        self.lanes = policy.lanes
        self.windows = {cashflow: policy.window(cashflow) for cashflow in task.cashflows}
        self.in_steps = [each for each in task.cashflows if each.timing.phase not in _OUTSIDE_STEPS]
        self.method = Method(policy)
        self.dates = Dates(policy, self.windows, bool(self.method.integrated))
        self.rule = self.method.rule(self.dates.are_monthly)
        self.outputs: list[Hashable] = []
        self.start = policy.column(_start)
        self.time, self.end = Variable(self.tracer, self.start), Variable(self.tracer, policy.column(_end))
        self.flag, self.longest_step = Variable(self.tracer, float(Flag.NONE)), Variable(self.tracer, 1.0)

    def write(self) -> None:
        basis = self.task.basis
        formulas = [*(each.amount for each in self.task.cashflows), *basis.hazards, *filter(None, [basis.interest])]
        lowest = roll_accounts(self.policy, formulas)
        self.begin()
        with self.tracer.counting(np.floor(self.start), lambda _: self.time.read() < self.end.read() - INSTANT) as year:
            self._year(year)
        with self.lanes.each_scenario():
            self.finish()
            self.output("flag", self.flag.read())
            self.output("end", self.time.read())
            for account, balance in lowest.items():
                self.output(account, balance.read() < -1e-9)

    @abstractmethod
    def begin(self) -> None: ...

    @abstractmethod
    def chances(self) -> ByState:
        """The chance of each state now, or a bound on it."""

    @abstractmethod
    def advance(self, step: Step, is_taken: Mask) -> None:
        """Carry everything over the step, in the lanes where it is taken."""

    def end_of_step(self, grid: Grid) -> None:
        """A chance to store what the step gave in all scenarios together."""
        return

    def end_of_year(self, year: Floats) -> None:
        """A chance to stop early."""
        return

    @abstractmethod
    def finish(self) -> None: ...

    def output(self, key: Hashable, value: Numbers | Mask) -> None:
        self.outputs.append(key)
        self.lanes.output(Source(room_for_an_output, (key,)), value)

    def stop(self, lanes: Mask, flag: Flag = Flag.NONE) -> None:
        self.end.write(np.where(lanes, -np.inf, self.end.read()))
        if flag:
            self.flag.write(np.where(lanes, float(flag), self.flag.read()))

    def _year(self, year: Floats) -> None:
        tries, interest = Variable(self.tracer, 0.0), YearOfInterest(self.policy, year)
        self.stop(interest.is_rough & (self.time.read() < self.end.read()), Flag.ROUGH)
        with self.tracer.graph.loop():
            start, last = self.time.read(), earliest(year + 1, self.end.read())
            self.tracer.leave_unless(live := start < last - INSTANT)
            self.tracer.graph.whole_parts[self.tracer.number(start)] = self.tracer.number(year)
            self._step(interest, start, np.where(live, self.dates.after(start, year, last), start), live, tries)
        self.end_of_year(year)

    def step_over(
        self, year: YearOfInterest, start: Floats, end: Floats, live: Mask, cashflows: list[Cashflow]
    ) -> Step:
        grid = one_step(start, end, live, self.policy.valuation_time)
        step = Step(self.policy, self.method, self.rule, self.windows, year, grid)
        for cashflow in cashflows:
            step.flow(cashflow)
        return step

    def _step(self, year: YearOfInterest, start: Floats, date: Floats, live: Mask, tries: Variable) -> None:
        is_taken: Mask = np.True_
        end = date
        if not self.step_over(year, start, date, live, self.in_steps).is_exact:
            longest = self.longest_step.read()
            pieces = np.ceil((date - start) / longest - 1e-6)
            end = np.where(pieces > 1, start + (date - start) / pieces, date)
            is_taken = self._is_accurate(lambda: self.step_over(year, start, end, live, self.in_steps), longest, tries)

        def advance() -> Mask:
            step = self.step_over(year, start, end, live, self.in_steps)
            is_at_fault = step.meets_a_fault(self.chances())
            self.advance(step, is_taken)
            return is_at_fault

        is_at_fault = self.lanes.highest(advance) > 0
        self.end_of_step(one_step(start, end, live, self.policy.valuation_time))
        self.time.write(np.where(is_taken, end, start))
        self.stop(is_at_fault, Flag.FAULT)

    def _is_accurate(self, make_step: Callable[[], Step], longest: Floats, tries: Variable) -> Mask:
        """Whether the step can be taken. This also sets the length of the next one to try."""
        step, excess = make_step(), self.lanes.highest(lambda: make_step().excess(self.chances()))
        is_across = step.straddles_a_jump(2 if self.dates.are_monthly else 8)
        is_good, is_shortest = (excess <= 1) & np.logical_not(is_across), step.grid.width < _SHORTEST
        is_taken: Mask = is_good | is_shortest
        longer = np.where(excess < 1 / 64, earliest(2 * longest, 1.0), longest)
        self.longest_step.write(np.where(is_taken, longer, step.grid.width / 2))
        tries.write(count := tries.read() + 1)
        is_excused = is_across | (self.lanes.highest(lambda: make_step().is_sudden) > 0)
        is_hopeless = (is_shortest & ~(excess <= 1e4) & ~is_excused) | (count > _MOST_TRIES)
        self.stop(is_hopeless & step.grid.live, Flag.ROUGH)
        return is_taken

    def outside_steps(self, phase: Phase, time: Numbers) -> Step:
        """A step of no length, for what is paid before issue or at maturity."""
        at, never = self.tracer.apply(Op.ADD, time, 0.0), cast(Mask, self.tracer.stand_in(False))
        return self.step_over(
            YearOfInterest(self.policy, np.floor(at)),
            at,
            at,
            never,
            [each for each in self.task.cashflows if each.timing.phase is phase],
        )


def carried_on(chances: ByState, matrix: Matrix) -> ByState:
    """The chances of the same states after a step."""
    return {
        target: total(
            times(chance, matrix[source][target]) for source, chance in chances.items() if target in matrix[source]
        )
        for target in chances
    }


def mean_over(chances: ByState, values: ByState) -> Floats:
    return total(times(chance, values[state]) for state, chance in chances.items() if state in values)


def _start(call: Call) -> Numbers:
    return call.point.at


def _end(call: Call) -> Numbers:
    return call.end


def room_for_an_output(call: Call, key: Hashable) -> Floats:
    return np.zeros((call.width, int(scenario_width(call)) if call.task.is_across_scenarios else 1))
