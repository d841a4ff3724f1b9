"""The span between two dates, for the stays that run through it. The rules are those of `stays/pieces.py`."""

from collections.abc import Sequence

import numpy as np

from thiele.arrays import Floats, Mask, Numbers, total, varies_within_steps
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir.clock import in_state
from thiele.ir.contract import Cashflow, Phase
from thiele.ir.nodes import Node
from thiele.kernel.policy import TracedPolicy
from thiele.kernel.quadrature import KernelRule
from thiele.kernel.step import KernelCauses
from thiele.kernel.tracing import Variable, any_of
from thiele.projection.discount import Discount
from thiele.projection.flows import claim_date, falls_due, is_open
from thiele.projection.grid import Grid, snap
from thiele.projection.hazards import ROUNDING, as_chance
from thiele.projection.windows import Window
from thiele.stays.cuts import StaySteps


class Cell:
    """Each method takes the `chance` of a stay that began at `entered`, and adds what comes of it to these sums:

    - `paid[cashflow]`, and `present[cashflow]` as at the cell's start;
    - `entries[state]`, the Legendre moments of the times at which policies enter it;
    - `landed[state]`, the chance of a dated move to it as the cell closes;
    - `error`, which is an estimate, and `size`, which is what it is to be compared with;
    - `faults`, which is 1 if a hazard had no value. An amount with none makes its sums NaN.
    """

    def __init__(self, policy: TracedPolicy, windows: dict[Cashflow, Window], grid: Grid, curve: Discount) -> None:
        self.policy, self.tracer, self.windows, self.grid, self.curve = policy, policy.tracer, windows, grid, curve
        states, tracer = policy.task.states(policy.program.model), policy.tracer
        self.causes = {state: KernelCauses.out_of(policy, policy.task.basis, state) for state in states}
        self.paid, self.present = ({each: Variable(tracer, 0.0) for each in windows} for _ in range(2))
        at_any_time = {target for causes in self.causes.values() for _, target in causes.continuous}
        on_dates = {target for causes in self.causes.values() for _, target in causes.dated}
        self.entries = {state: [Variable(tracer, 0.0) for _ in range(4)] for state in states if state in at_any_time}
        self.landed = {state: Variable(tracer, 0.0) for state in states if state in on_dates}
        self.error, self.size, self.faults = (Variable(tracer, 0.0) for _ in range(3))

    def open(self, state: int, entered: Numbers, chance: Floats) -> None:
        self._pay_on_a_date(Phase.OPENING, state, entered, chance)

    def run(self, state: int, entered: Numbers, chance: Floats, start: Floats, end: Floats, rule: KernelRule) -> Floats:
        """Follow a stay over a piece of the cell that has no cut in it. Give the chance that it is still running."""
        grid = self.grid
        steps = StaySteps(start, end, grid.start, end > start, grid.valuation_time, entered)
        is_there = steps.live & (chance != 0)
        integrals, wrongs = self.causes[state].integrals(steps, rule)
        hazard = total(each.total for each in integrals.values())
        occupancy = np.exp(-total(each.partial for each in integrals.values() if each.partial is not None))
        flows = {move[1]: occupancy * each.force for move, each in integrals.items() if each.force is not None}
        leaving = np.where(is_there, -np.expm1(-hazard) * chance, 0.0)
        if flows:
            self._note_faults(is_there & any_of([hazard == np.inf, *(wrong for _, wrong, _ in wrongs)]))
            self._note_error(rule, total(flows.values()), leaving)
            # The exits are scaled to come to exactly 1 - S.
            scale = np.where(leaving != 0, leaving / rule.integral(total(flows.values())), 0.0)
            flows = {target: flow * scale for target, flow in flows.items()}
        nodes = steps.at(rule.nodes)
        is_whole = start is grid.start and end is grid.end
        fractions = rule.nodes if is_whole else np.where(steps.live, (nodes - grid.start) / grid.width, 0.0)
        for target in (each for each in flows if each in self.entries):
            for summed, polynomial in zip(self.entries[target], legendre(fractions), strict=True):
                _add(summed, rule.integral(flows[target] * polynomial))
        for cashflow in (each for each in self.windows if state in each.paying_states):
            targets = [target for source, target in cashflow.moves if source == state and target in flows]
            when: Numbers = nodes
            if cashflow.timing.phase is Phase.RUNNING:
                weights = occupancy * (chance * steps.width)
            elif targets:
                weights, when = total(flows[target] for target in targets), self._claim_date(cashflow, nodes, True)
            else:
                continue
            moment = Moment(when, grid.start, grid.valuation_time, entered, nodes - entered)
            amount = np.where(is_there, self._amount(cashflow, state, moment, 0.0), 0.0)
            _add(self.paid[cashflow], rule.integral(weights * amount))
            _add(self.present[cashflow], rule.integral(weights * (amount * self.curve.between(grid.start, when))))
            if in_state(self.policy.program, cashflow.amount, state).dependencies.varies_in_time:
                self._note_error(rule, amount, np.where(is_there, rule.integral(weights), 0.0))
        return chance - leaving

    def close(self, state: int, entered: Numbers, chance: Floats) -> Floats:
        """Make the dated moves, and then the payments in arrears. Give the chance that the stay goes on."""
        grid, causes, moving = self.grid, self.causes[state], list[Floats]()
        time_in_state = snap(grid.end - entered)
        for move, hazard in causes.dated.items():
            line, is_due = hazard.line, causes.is_due(move, grid, self.policy.term(causes.basis.terms.term))
            start = np.floor(grid.start * line.frequency) / line.frequency
            moment = Moment.of_period(line.frequency, start, grid.valuation_time)
            written = self._read(line.value, state, moment._replace(entered=entered, time_in_state=time_in_state))
            moving.append(np.where(is_due & (chance != 0), as_chance(line, written), 0.0))
            if move[1] in self.landed:
                _add(self.landed[move[1]], chance * moving[-1])
            for cashflow in (each for each in self.windows if move in each.moves):
                when = self._claim_date(cashflow, grid.end, False)
                moment = Moment(when, grid.start, grid.valuation_time, entered, time_in_state)
                self._pay(cashflow, state, moment, chance * moving[-1], -INSTANT)
        if moving:
            self._note_faults(np.logical_not(total(moving) <= 1 + ROUNDING))
            chance = chance * np.maximum(1 - total(moving), 0.0)
        self.pay_in_arrears(state, entered, chance)
        return chance

    def pay_in_arrears(self, state: int, entered: Numbers, chance: Floats) -> None:
        self._pay_on_a_date(Phase.CLOSING, state, entered, chance)

    def _pay_on_a_date(self, phase: Phase, state: int, entered: Numbers, chance: Floats) -> None:
        grid = self.grid
        date, nudge = (grid.start, INSTANT) if phase is Phase.OPENING else (grid.end, -INSTANT)
        moment = Moment(date, grid.start, grid.valuation_time, entered, snap(date - entered))
        for cashflow, window in self.windows.items():
            if cashflow.timing.phase is phase and state in cashflow.paying_states:
                share = 1 / window.frequency if cashflow.timing.is_per_year else 1.0
                self._pay(cashflow, state, moment, chance * np.where(falls_due(window, date), share, 0.0), nudge)

    def _pay(self, cashflow: Cashflow, state: int, moment: Moment, chance: Floats, nudge: float) -> None:
        paid = np.where(chance != 0, chance * self._amount(cashflow, state, moment, nudge), 0.0)
        _add(self.paid[cashflow], paid)
        _add(self.present[cashflow], paid * self.curve.between(self.grid.start, moment.t))

    def _amount(self, cashflow: Cashflow, state: int, moment: Moment, nudge: float) -> Floats:
        """It is 0 outside the window and in the waiting period. `nudge` says which side of their ends a date is on."""
        is_due, limits = self.grid.live & is_open(self.windows[cashflow], self.grid.start), cashflow.limits
        wait = 0.0 if limits.after is None else self.policy.evaluator().number(limits.after.value)
        if limits.has_waiting:
            is_due = is_due & (moment.time_in_state > wait - nudge)
        if limits.up_to is not None:
            is_due = is_due & (moment.time_in_state < wait + self.policy.evaluator().number(limits.up_to.value) - nudge)
        return np.where(is_due, self._read(cashflow.amount, state, moment), 0.0)

    def _read(self, formula: Node, state: int, moment: Moment) -> Numbers:
        return self.policy.evaluator(moment, state).number(in_state(self.policy.program, formula, state))

    def _claim_date(self, cashflow: Cashflow, event: Floats, may_accelerate: bool) -> Numbers:
        if cashflow.timing.frequency:
            return claim_date(cashflow.timing.frequency, cashflow.timing.lag, self.grid.start)
        is_accelerated = may_accelerate and "claims_acceleration" in self.policy.task.basis.approximations
        return claim_date(1, 0.5, self.grid.start) if is_accelerated else event

    def _note_faults(self, is_at_fault: Mask) -> None:
        self.faults.write(np.where(is_at_fault, 1.0, self.faults.read()))

    def _note_error(self, rule: KernelRule, values: Floats, weight: Floats) -> None:
        if varies_within_steps(values):
            _add(self.error, np.where(weight != 0, np.abs(weight) * rule.share_of_error(values), 0.0))
            _add(self.size, np.abs(weight))


def legendre(fraction: Numbers) -> Sequence[Numbers]:
    """The first four Legendre polynomials, for a span that runs from 0 to 1."""
    x = 2 * fraction - 1
    return 1.0, x, 1.5 * x * x - 0.5, (2.5 * x * x - 1.5) * x


def _add(variable: Variable, more: Numbers) -> None:
    variable.write(variable.read() + more)
