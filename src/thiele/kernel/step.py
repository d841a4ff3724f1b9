"""One step of a kernel. It is the general path's own schedule, built on a grid of one step whose values are traced."""

from itertools import pairwise
from typing import cast

import numpy as np

from thiele.arrays import ByState, Flags, Floats, Mask, Numbers, total, varies_within_steps
from thiele.errors import Diagnostic
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir import nodes as ir
from thiele.ir.contract import Cashflow, HazardKind, InterestKind, Phase
from thiele.ir.dependencies import Trait
from thiele.ir.model import Move, leading_to
from thiele.kernel.discounting import WithinTheYear, YearOfInterest
from thiele.kernel.policy import TracedPolicy
from thiele.kernel.quadrature import KernelRule
from thiele.kernel.tracing import NotCompiledError, StandIn, any_differ, any_of
from thiele.projection.causes import Causes
from thiele.projection.flows import Flow, flow_of
from thiele.projection.grid import Grid, Steps
from thiele.projection.hazards import ActingHazard, IntegratedHazard, as_chance
from thiele.projection.matrices import CERTAIN
from thiele.projection.quadrature import Rule
from thiele.projection.schedule import Schedule
from thiele.projection.transitions import StepTransitions
from thiele.projection.undefined import Explain
from thiele.projection.windows import Window

_TOLERANCE = 3e-10  # The estimates that this bounds are cautious, by a factor of up to 1,000.
_SWEEPS = 3


def _unexplained(policy: int, step: int) -> Diagnostic:
    raise AssertionError("a policy with a fault is valued again on the general path, which explains it")


class _Hazard(ActingHazard):
    def chances(self, steps: Steps) -> tuple[Floats, Explain]:
        frequency = self.line.frequency or 1
        start = np.floor(steps.period_start * frequency) / frequency
        evaluator = self.reading(Moment.of_period(self.line.frequency, start, steps.valuation_time))
        return as_chance(self.line, evaluator.number(self.line.value)), _unexplained

    def _with_singular_ends(
        self, steps: Steps, rule: Rule, force: Floats, total: Floats, partial: Floats
    ) -> tuple[Floats, Floats]:
        return total, partial  # Such a step never passes its test, and so is left to the general path.


class KernelCauses(Causes):
    acting = _Hazard


class _Transitions(StepTransitions):
    """A cycle is swept a set number of times, and what is left unsettled counts as error."""

    unsettled: Numbers = 0.0

    def _settle_cycle(
        self, cycle: list[int], start: int, added: ByState | None, values: ByState, scaled_inflows: ByState
    ) -> None:
        changes = []
        for _ in range(_SWEEPS):
            before = dict(values)
            for state in sorted(cycle, key=lambda each: each != start):
                values[state] = self._updated(state, start, added, values, scaled_inflows)
            changes.append(
                total(np.abs(values[state][-1] - (before[state][-1] if state in before else 0.0)) for state in cycle)
            )
        self.unsettled = self.unsettled + changes[-1] * np.minimum(changes[-1] / (changes[-2] + 1e-300), 1.0)

    def _settle_large_cycle(self, cycle: list[int], start: int, values: ByState, scaled_inflows: ByState) -> None:
        self._settle_cycle(cycle, start, None, values, scaled_inflows)


class _IndependentLives(StepTransitions):
    """Where nothing is paid on a death, the chance of each state is a product over the lives, with no quadrature."""

    def _solve_in_closed_form(self) -> None:
        for source, moves in self.exits.items():
            ends = {source: CERTAIN}
            for move in moves:
                dying = -np.expm1(-self.integrals[move].total)
                living = np.exp(-self.integrals[move].total)
                ends = {
                    state + died: chance * each
                    for state, chance in ends.items()
                    for died, each in ((0, living), (move[1] - source, dying))
                }
            self.ends[source] = ends


class Method:
    """How the steps of one kernel are integrated."""

    def __init__(self, policy: TracedPolicy) -> None:
        task, model = policy.task, policy.program.model
        self.causes = causes = KernelCauses(policy, task.basis)
        on_moves = [each for each in task.cashflows if not causes.continuous.keys().isdisjoint(each.moves)]
        running = [each for each in task.cashflows if each.timing.phase is Phase.RUNNING]
        self.integrated = running + [each for each in on_moves if each.timing.is_integrated]
        self.has_independent_lives = not (on_moves or running or task.basis.closed_states) and all(
            model.moves[move].kind == "mortality"
            and not hazard.dependencies.has(Trait.STATE)
            and not hazard.needs_nodes
            for move, hazard in causes.continuous.items()
        )
        self.jumping = self._jumping(policy)
        if task.is_across_scenarios and any(formula.dependencies.reads_a_scenario for formula, _ in self.jumping):
            raise NotCompiledError("a jump at an instant that differs by scenario")
        self.needs_nodes = bool(self.integrated) or (causes.needs_nodes and not self.has_independent_lives)

    def _jumping(self, policy: TracedPolicy) -> list[tuple[ir.Node, int]]:
        """The amounts and the interest that may jump or kink inside a step, each with a state to read it in."""
        interest = policy.task.basis.interest
        assert interest is not None
        formulas = [(each.amount, state) for each in self.integrated for state in each.paying_states]
        formulas += [(interest.value, 0)] * (interest.kind is not InterestKind.SPOT or bool(self.integrated))
        formulas += [(hazard.line.value, -1) for hazard in self.causes.hazards if hazard.may_break]
        return [(formula, state) for formula, state in formulas if state < 0 or formula.dependencies.has(Trait.JUMPS)]

    def rule(self, are_steps_short: bool) -> KernelRule | None:
        needs_slopes = any(hazard.kind is HazardKind.SURVIVAL for hazard in self.causes.hazards)
        return KernelRule(3 if are_steps_short and not needs_slopes else 6) if self.needs_nodes else None


class Step:
    """The one step of `grid`.

    It is not `live` for finished policies.
    """

    def __init__(
        self,
        policy: TracedPolicy,
        method: Method,
        rule: KernelRule | None,
        windows: dict[Cashflow, Window],
        year: YearOfInterest,
        grid: Grid,
    ) -> None:
        self.policy, self.method, self.rule, self.grid = policy, method, rule, grid
        basis, causes = policy.task.basis, method.causes
        integrals, self._wrong_hazards = causes.integrals(grid, rule)
        transitions = self._transitions(integrals)
        term, curve = policy.term(basis.terms.term), year.discount(grid)
        chances, undefined = causes.at_period_ends(grid, term, transitions)
        self.schedule = Schedule(
            policy, basis, term, term, grid, windows, causes, curve, transitions, chances, undefined
        )
        self._flows: dict[Cashflow, Flow] = {}

    def _transitions(self, integrals: dict[Move, IntegratedHazard]) -> StepTransitions:
        kind = _IndependentLives if self.method.has_independent_lives else _Transitions
        return kind(self.policy.program.model.size, integrals, self.rule)

    def flow(self, cashflow: Cashflow) -> Flow:
        if cashflow not in self._flows:
            self._flows[cashflow] = flow_of(self.policy, self.schedule, cashflow, exact=False, unit=False)
        return self._flows[cashflow]

    def meets_a_fault(self, chances: ByState) -> Mask:
        """Whether a policy with those chances of each state can meet a hazard, a rate or an amount with no value."""
        schedule, wrongs = self.schedule, list[Mask]()
        for source, wrong, _ in self._wrong_hazards:
            wrongs += [
                wrong & (chances[state] > 0)
                for state in leading_to([source], schedule.transitions.moves)
                if state in chances and source in chances
            ]
        undefined = [
            *schedule.undefined,
            *schedule.undefined_interest,
            *(each for flow in self._flows.values() for each in flow.undefined),
        ]
        wrongs += [
            wrong & (chances[state] > 0)
            for each in undefined
            for state, wrong in each.where.items()
            if state in chances
        ]
        return any_of(wrongs)

    # Accuracy

    @property
    def is_exact(self) -> bool:
        """Whether any step between two dates is right, whatever its length."""
        return self.rule is None and not self.method.jumping and not getattr(self.schedule.curve, "errors", None)

    def excess(self, chances: ByState) -> Floats:
        """The estimated error over that which is allowed. The fewer policies there are in a state, the more is."""
        transitions, excesses = self.schedule.transitions, list[Numbers]()
        for state, error in transitions.errors.items():
            if state in chances:
                allowed = _TOLERANCE * np.minimum(transitions.hazard[state], 1.0) + 1e-14
                error = error + getattr(transitions, "unsettled", 0.0) * np.minimum(transitions.hazard[state], 1.0)
                excesses.append(
                    np.where(chances[state] > 0, error * chances[state], 0.0) / (allowed * chances[state] + 1e-14)
                )
        share = (
            total(self._errors_in_amounts())
            * np.minimum(12 * self.grid.width, 1.0)
            * (in_force := total(chances.values()))
        )
        excess = total(excesses) + share / (_TOLERANCE * in_force + 1e-14)
        return np.where(self.grid.live, excess, 0.0)

    def _errors_in_amounts(self) -> list[Numbers]:
        curve = self.schedule.curve
        errors = [*curve.errors] if isinstance(curve, WithinTheYear) else []
        for flow in self._flows.values() if self.rule else ():
            assert self.rule is not None
            distinct = {id(amount): amount for _, _, amount in flow.present.entries() if varies_within_steps(amount)}
            errors += [self.rule.size_and_error(cast(StandIn, amount).nodes())[1] for amount in distinct.values()]
        return errors

    @property
    def is_sudden(self) -> Mask:
        """Whether some state empties at once, as it does in a table's last year at a constant force."""
        return any_of([hazard == np.inf for hazard in self.schedule.transitions.hazard.values()])

    def straddles_a_jump(self, cells: int) -> Mask:
        """Whether any test in a formula goes two ways within the step. It is tried at the edges of so many cells."""
        first, width = self.grid.start + INSTANT, self.grid.width - 2 * INSTANT
        ways = [self._ways(self.grid.moment(first + width * (cell / cells))) for cell in range(cells + 1)]
        return any_of([any_differ(earlier, later) for earlier, later in pairwise(ways)]) & self.grid.live

    def _ways(self, moment: Moment) -> list[Numbers]:
        ways = [way for hazard in self.method.causes.hazards if hazard.may_break for way in hazard.branches(moment)]
        for formula, state in self.method.jumping:
            if state >= 0:
                self.policy.evaluator(moment, state, ways).value(formula)
        return ways


def one_step(start: Floats, end: Floats, live: Mask, valuation_time: Numbers) -> Grid:
    """Its start and its end both count as dates. A payment falls on one only if its rhythm does."""
    always, places = np.ones((1, 1), bool), np.zeros(1, np.intp)
    return Grid(start, end, start, cast(Flags, live), valuation_time, always, always, start, places)
