"""The kernel for present values where hazards or payments depend on the time in a state.

It runs forward a cell at a time, and no cell is longer than a month. In each, it follows the stays that are under way,
then those that their moves begin, and so on until almost nobody is left to follow. It takes no step twice: the call
gives it the cuts in the time in state, and a policy for which they are too few is flagged.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from thiele.arrays import Floats, Mask, Numbers, total
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir import nodes as ir
from thiele.ir.clock import carries_clock, jumps_with_entry
from thiele.ir.contract import Phase
from thiele.ir.dependencies import Trait
from thiele.ir.form import walk
from thiele.ir.program import Program
from thiele.kernel.cell import Cell, legendre
from thiele.kernel.cohorts import Cohort, Cohorts
from thiele.kernel.discounting import YearOfInterest
from thiele.kernel.graph import Op
from thiele.kernel.loop import Flag
from thiele.kernel.quadrature import KernelRule
from thiele.kernel.step import one_step
from thiele.kernel.task import Call, Source, Task
from thiele.kernel.tracing import NotCompiledError, Variable, any_differ, earliest
from thiele.kernel.values import ValuesWriter
from thiele.projection.grid import on_rhythm

_FINE, _COARSE = KernelRule(4), KernelRule(3)  # The coarse rule is for making cohorts, and for all but early ones.
_TOLERANCE = 1e-6  # The estimate that this bounds is about right at a jump, and 1,000 times too high elsewhere.
_LEFT_OVER = 3e-8  # The share of a cell's entries that may go unfollowed.
_EARLY = 0.3  # years in a state
_MOST_ROUNDS = 40
_CROWDED = 1e-7  # years
_MOST_STATES = 8


class StaysWriter(ValuesWriter):
    """Each state has a `first` cohort: the policy's present stay, or with no clock all who are in it."""

    def __init__(self, program: Program, task: Task) -> None:
        _require_a_plain_task(program, task)
        super().__init__(program, task)
        self.dates.frequencies.add(12)
        self.clocked = [state for state in self.states if carries_clock(program, task.basis, task.cashflows, state)]
        self.formulas = [*(each.value for each in task.basis.hazards), *(each.amount for each in task.cashflows)]
        for amount in (each.amount for each in task.cashflows if each.amount.dependencies.has(Trait.CLOCK)):
            self.dates.add_jumps_of(amount)
        self.kink_dates = self.dates if self._has_cuts_between_payments() else self.dates.of_payments()

    def _has_cuts_between_payments(self) -> bool:
        """If not, the value of entering a state is smooth across birthdays and the like, which saves many cohorts."""
        waits = [
            each for each in self.in_steps if each.limits.has_waiting and (each.timing.is_integrated or each.moves)
        ]
        reads = [each.dependencies for each in self.formulas]
        return bool(waits) or any(each.has(Trait.CLOCK) and each.has(Trait.JUMPS) for each in reads)

    def begin(self) -> None:
        super().begin()
        tracer, since = self.tracer, self.policy.column(_since)
        self.first = {
            state: Cohort(Variable(tracer, since), Variable(tracer, self.entry[state]), Variable(tracer, 0.0))
            for state in self.states
        }
        landings = {target for _, target in self.method.causes.dated}
        self.cohorts = {state: Cohorts(tracer, state, state in landings) for state in self.clocked}
        self.error, self.size = Variable(tracer, 0.0), Variable(tracer, 0.0)

    def end_of_year(self, year: Floats) -> None:
        for state, cohorts in self.cohorts.items():
            self.stop(cohorts.has_overflowed, Flag.ROUGH)
            if not any(map(jumps_with_entry, self.formulas)):
                cohorts.end_the_year(year, self.tracer.parameter(Source(_years_before_merging, (state,))))

    def finish(self) -> None:
        self.stop((self.flag.read() == 0) & (self.error.read() > _TOLERANCE * self.size.read()), Flag.ROUGH)
        super().finish()

    # One cell

    def _step(self, year: YearOfInterest, start: Floats, date: Floats, live: Mask, tries: Variable) -> None:
        grid = one_step(start, date, live, self.policy.valuation_time)
        cell = Cell(self.policy, {each: self.windows[each] for each in self.in_steps}, grid, year.discount(grid))
        for state in self.states:
            self.in_state[state].write(0.0)
            self._stays_under_way(cell, state)
        self._stays_that_begin(cell)
        for state, landed in cell.landed.items():
            cell.pay_in_arrears(state, date, chance := landed.read())
            with self.tracer.graph.when(self.tracer.flag(chance != 0)):
                self._keep_landed(state, date, chance)
        self._add_up(cell)
        self.end_of_step(grid)
        self.time.write(date)
        self.stop(live & self._jumps_within(start, date), Flag.ROUGH)
        self.stop(cell.faults.read() > 0, Flag.FAULT)

    def _add_up(self, cell: Cell) -> None:
        grid, discount = cell.grid, self.discount.read()
        if self.task.run_off:
            paid = {cashflow: variable.read() for cashflow, variable in cell.paid.items()}
            self._note(paid, grid.live & on_rhythm(grid.start, self.task.run_off, grid.valuation_time), grid.live)
        for cashflow, present in cell.present.items():
            value = self.values[cashflow]
            value.write(value.read() + np.where(grid.live, discount * present.read(), 0.0))
        self.discount.write(np.where(grid.live, discount * cell.curve.between(grid.start, grid.end), discount))
        self.error.write(self.error.read() + cell.error.read())
        self.size.write(self.size.read() + cell.size.read())

    def _jumps_within(self, start: Floats, end: Floats) -> Mask:
        """Whether a test in a formula goes two ways for policies that enter their state at two instants of the cell."""
        amounts = [each for each in self.task.cashflows if each.amount.dependencies.has(Trait.CLOCK)]
        formulas = [(each.amount, state) for each in amounts for state in each.paying_states] + self.method.jumping
        ways: list[list[Numbers]] = []
        for time in (start + INSTANT, (start + end) / 2, end - INSTANT):
            moment = Moment(time, start, self.policy.valuation_time, time, self.tracer.apply(Op.ADD, 0.0, 0.0))
            ways.append([way for each in self.method.causes.hazards if each.may_break for way in each.branches(moment)])
            for formula, state in formulas:
                if state >= 0:
                    self.policy.evaluator(moment, state, ways[-1]).value(formula)
        return any_differ(ways[0], ways[1]) | any_differ(ways[1], ways[2])

    # Stays

    def _stays_under_way(self, cell: Cell, state: int) -> None:
        grid, first = cell.grid, self.first[state]
        if state not in self.clocked:
            first.begin(grid.start, first.chance.read())
        with self.tracer.graph.when(self.tracer.flag(first.chance.read() != 0)), self._through(cell, state, first):
            self._piece_by_piece(cell, state, first, grid.start)
        if state not in self.clocked:
            return
        with self.cohorts[state].each_recent() as cohort, self._through(cell, state, cohort):
            self._in_the_quickest_way(cell, state, cohort)
        with self.cohorts[state].each_merged() as cohort, self._through(cell, state, cohort):
            self._in_one_piece(cell, state, cohort, _COARSE)

    @contextmanager
    def _through(self, cell: Cell, state: int, cohort: Cohort) -> Iterator[None]:
        """Open the cell for a cohort, and close it after whatever runs it to the end."""
        cell.open(state, cohort.entered.read(), cohort.chance.read())
        yield
        cohort.chance.write(chance := cell.close(state, cohort.entered.read(), cohort.chance.read()))
        self.in_state[state].write(self.in_state[state].read() + chance)

    def _in_the_quickest_way(self, cell: Cell, state: int, cohort: Cohort) -> None:
        """All lanes go one way, so it is the way that the neediest of them must."""
        grid, entered, when = cell.grid, cohort.entered.read(), self.tracer.graph.when
        is_cut = entered + self._cut(state, cohort.cuts_passed.read()) < grid.end - INSTANT
        ease = np.where(is_cut, 0.0, np.where(grid.start - entered < _EARLY, 1.0, 2.0))
        ease = self.tracer.apply(Op.LOWEST, np.where(grid.live & (cohort.chance.read() != 0), ease, 2.0))
        with when(self.tracer.flag(ease == 0)):
            self._piece_by_piece(cell, state, cohort, grid.start)
        with when(self.tracer.flag(ease == 1)):
            self._in_one_piece(cell, state, cohort, _FINE)
        with when(self.tracer.flag(ease == 2)):
            self._in_one_piece(cell, state, cohort, _COARSE)

    def _in_one_piece(self, cell: Cell, state: int, cohort: Cohort, rule: KernelRule) -> None:
        """What reads only the date is then the same for every cohort, and is worked out once."""
        grid = cell.grid
        cohort.chance.write(cell.run(state, cohort.entered.read(), cohort.chance.read(), grid.start, grid.end, rule))

    def _piece_by_piece(self, cell: Cell, state: int, cohort: Cohort, start: Floats) -> None:
        entered, last, time = cohort.entered.read(), cell.grid.end, Variable(self.tracer, start)
        with self.tracer.graph.loop():
            now, passed, chance = time.read(), cohort.cuts_passed.read(), cohort.chance.read()
            self.tracer.leave_unless((now < last) & (chance != 0))
            is_cut = (cut := entered + self._cut(state, passed)) < last - INSTANT
            end = np.where(is_cut, np.where(cut > now + INSTANT, cut, now), last)
            with self.tracer.graph.when(self.tracer.flag((end > now) & (chance != 0))):
                cohort.chance.write(cell.run(state, entered, chance, now, end, _FINE))
            cohort.cuts_passed.write(passed + (cut < last + INSTANT))
            time.write(end)

    def _cut(self, state: int, number: Floats) -> Floats:
        """A time in state at which stays are cut. After the last comes infinity."""
        return self.tracer.gather(Source(_cuts, (state,)), number)

    def _stays_that_begin(self, cell: Cell) -> None:
        def still_to_follow() -> Floats:
            return total(np.abs(moments[0].read()) for moments in cell.entries.values())

        tracer, added = self.tracer, {state: Variable(self.tracer, 0.0) for state in self.clocked}
        negligible = _LEFT_OVER * still_to_follow()
        with tracer.counting(0.0, lambda rounds: (still_to_follow() > negligible) & (rounds < _MOST_ROUNDS)) as rounds:
            for state in cell.entries:
                self._follow_entries(cell, state, added.get(state), rounds > 0)
        self.stop(still_to_follow() > negligible, Flag.ROUGH)
        for state, count in added.items():
            self.cohorts[state].count.write(self.cohorts[state].count.read() + count.read())

    def _follow_entries(self, cell: Cell, state: int, added: Variable | None, is_again: Mask) -> None:
        """Follow those who have entered a state since this was last done. `added` counts the cohorts that they make."""
        tracer, moments = self.tracer, [each.read() for each in cell.entries[state]]
        for each in cell.entries[state]:
            each.write(0.0)
        if added is not None:
            added.write(0.0)

        def follow(entered: Floats, share: Floats) -> None:
            polynomials = legendre((entered - cell.grid.start) / cell.grid.width)
            density = total((2 * k + 1) * moments[k] * polynomial for k, polynomial in enumerate(polynomials))
            chance = np.where(share > 0, density * share, 0.0)
            cohort = Cohort(Variable(tracer, entered), Variable(tracer, chance), Variable(tracer, 0.0))
            self._piece_by_piece(cell, state, cohort, entered)
            chance = cell.close(state, entered, cohort.chance.read())
            self.in_state[state].write(self.in_state[state].read() + chance)
            if added is None:
                self.first[state].chance.write(self.first[state].chance.read() + chance)
                return
            kept = self.cohorts[state].recent(self.cohorts[state].count.read() + added.read())
            kept.begin(entered, np.where(is_again, kept.chance.read(), 0.0) + chance)
            added.write(added.read() + 1)

        self._at_each_time_of_entry(cell, state, follow)

    def _keep_landed(self, state: int, date: Floats, chance: Floats) -> None:
        self.in_state[state].write(self.in_state[state].read() + chance)
        if state not in self.clocked:
            self.first[state].chance.write(self.first[state].chance.read() + chance)
            return
        count = self.cohorts[state].count.read()
        self.cohorts[state].recent(count).begin(date, chance)
        self.cohorts[state].count.write(count + 1)

    # Times of entry

    def _at_each_time_of_entry(self, cell: Cell, state: int, follow: Callable[[Floats, Floats], None]) -> None:
        """Call `follow` with each node for integrating over the cell, and the share of the cell that it stands for."""
        tracer, grid, time = self.tracer, cell.grid, Variable(self.tracer, cell.grid.start)
        rule = _COARSE if state in self.clocked else _FINE
        with tracer.graph.loop():
            tracer.leave_unless((start := time.read()) < grid.end)
            width = (end := self._next_kink(state, start, grid.end)) - start
            with tracer.counting(0.0, lambda node: node < rule.order) as node:
                fraction, weight = (
                    tracer.stand_in(node).index_into(each) for each in (rule.nodes.ravel(), rule.weights)
                )
                follow(start + width * fraction, np.where(width > 0, weight * width / grid.width, 0.0))
            time.write(end)

    def _next_kink(self, state: int, time: Floats, last: Floats) -> Floats:
        """The value of entering jumps or kinks wherever a cut of the stay comes to fall on a date."""
        found, end = Variable(self.tracer, last), self.end.read()
        with self.tracer.counting(0.0, lambda number: time + self._cut(state, number) < end) as number:
            cut = self._cut(state, number)
            year = np.floor((later := time + cut + _CROWDED) + INSTANT)
            kink = self.kink_dates.after(later, year, earliest(year + 1, end)) - cut
            is_sooner = (kink > time + _CROWDED) & (kink < found.read() - _CROWDED) & (cut > 1e-3)
            found.write(np.where(is_sooner, kink, found.read()))
        return found.read()


def _require_a_plain_task(program: Program, task: Task) -> None:
    formulas = [task.basis.frame, *task.cashflows]
    results = [node.dependencies for node in walk(*formulas) if isinstance(node, ir.Result | ir.AtYearEnd)]
    at_maturity = [each for each in task.cashflows if each.timing.phase is Phase.MATURITY]
    obstacles = {
        "no term": task.basis.terms.term is None,
        "a guarantee": bool(program.model.guarantees),
        "many states": len(task.states(program.model)) > _MOST_STATES,
        "a reserve in an amount": any(each.varies_in_time or each.has(Trait.STATE) for each in results),
        "a maturity that reads it": any(
            each.limits.has_waiting or each.amount.dependencies.has(Trait.CLOCK) for each in at_maturity
        ),
    }
    for words, is_there in obstacles.items():
        if is_there:
            raise NotCompiledError(f"the time in a state, with {words}")


def _since(call: Call) -> Numbers:
    return call.point.since


def _cuts(call: Call, state: int) -> Floats:
    return np.append(call.cuts.get(state, []), np.inf)


def _years_before_merging(call: Call, state: int) -> float:
    return float(np.ceil(np.max(call.cuts.get(state, []), initial=0.0) + 0.5))
