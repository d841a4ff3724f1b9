"""All of a basis's hazards together: the moves at any instant, and those at the end of a period."""

from functools import partial
from typing import Self

import numpy as np

from thiele.arrays import Flags, Floats, Numbers, pick, total
from thiele.errors import Diagnostic
from thiele.evaluate.evaluator import Policy
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import Basis, Hazard, HazardKind
from thiele.ir.dependencies import Trait
from thiele.ir.model import Move, reachable
from thiele.projection.grid import Grid, Steps, every, on_rhythm
from thiele.projection.hazards import ROUNDING, ActingHazard, IntegratedHazard, spread_over_year
from thiele.projection.quadrature import Rule
from thiele.projection.transitions import StepTransitions, needs_nodes
from thiele.projection.undefined import Explain, UndefinedSteps

_Wrong = tuple[int, Flags, Explain]  # A state, the steps in which its exits are at fault, and why.


class Causes:
    """The hazard of each move on a basis. `continuous` moves come at any instant, and `dated` ones at periods' ends."""

    acting = ActingHazard

    def __init__(self, policy: Policy, basis: Basis) -> None:
        self.policy, self.basis, self.model = policy, basis, policy.program.model
        self.continuous: dict[Move, ActingHazard] = {}
        self.dated: dict[Move, ActingHazard] = {}
        # A hazard that does not read the state is worked out once for all the states that it acts in.
        shared: dict[Hazard, dict[int | None, ActingHazard]] = {}
        for move, cause in self.model.moves.items():
            state = move[0] % len(self.model.states)
            if (line := basis.hazard_of.get(cause)) and state not in basis.closed_states:
                read_in = state if line.value.dependencies.has(Trait.STATE) else None
                hazard = shared.setdefault(line, {}).setdefault(read_in, self.acting(policy, line, state))
                (self.dated if line.frequency else self.continuous)[move] = hazard
        self.hazards = [hazard for by_state in shared.values() for hazard in by_state.values()]

    @classmethod
    def out_of(cls, policy: Policy, basis: Basis, state: int) -> Self:
        """The causes with only the moves that leave that state."""
        own = cls(policy, basis)
        own.continuous = {move: hazard for move, hazard in own.continuous.items() if move[0] == state}
        own.dated = {move: hazard for move, hazard in own.dated.items() if move[0] == state}
        return own

    @property
    def needs_nodes(self) -> bool:
        return needs_nodes(list(self.continuous)) or any(hazard.needs_nodes for hazard in self.hazards)

    def dates(self, end: Numbers) -> list[Numbers]:
        """Birthdays where a table or an age matters, ends of select periods, and the dates of dated moves."""
        rows: list[Numbers] = []
        for hazard in self.hazards:
            line, dependencies = hazard.line, hazard.dependencies
            if line.frequency > 1:
                rows.append(every(line.frequency, 0.0, end))
            if hazard.kind in (HazardKind.RATE, HazardKind.PROBABILITY):
                continue
            if dependencies.has(Trait.MONTHLY, Trait.SPIKE):
                rows.append(every(12, 0.0, end))
            if line.life is not None and dependencies.has(Trait.TABLE, Trait.AGE, Trait.SELECT):
                age, selected = self.policy.issue_ages(line.life)
                if dependencies.has(Trait.SELECT):
                    rows.append(selected + 2 - age)
                if dependencies.has(Trait.TABLE, Trait.AGE) and np.any(age % 1):
                    rows.append(every(1, -age % 1, end))
        return rows

    def integrals(self, steps: Steps, rule: Rule | None) -> tuple[dict[Move, IntegratedHazard], list[_Wrong]]:
        """Each move's hazard over each step. One with a fault is made a certain exit, so that the rest can be found."""
        integrals: dict[Move, IntegratedHazard] = {}
        found: dict[ActingHazard, tuple[IntegratedHazard, Flags]] = {}
        wrongs: list[_Wrong] = []
        for move, integrated in self._dependent(steps, rule).items():
            integrals[move], wrong = _mended(integrated, steps, rule)
            wrongs.append((move[0], wrong, integrated.explain))
        for move, hazard in self.continuous.items():
            if move not in integrals:
                if hazard not in found:
                    found[hazard] = _mended(hazard.integrated(steps, rule), steps, rule)
                integrals[move], wrong = found[hazard]
                wrongs.append((move[0], wrong, integrals[move].explain))
        return integrals, wrongs + self._endless(integrals)

    def transitions(self, steps: Steps, rule: Rule | None) -> tuple[StepTransitions, list[UndefinedSteps]]:
        """The transitions over each step, and the steps from which a fault can be met."""
        integrals, wrongs = self.integrals(steps, rule)
        transitions, undefined = StepTransitions(self.model.size, integrals, rule), []
        for source, wrong, explain in (entry for entry in wrongs if entry[1].any()):
            where = {source: wrong}
            for start, counts in transitions.counts.items():
                if start != source and source in reachable([start], integrals):
                    where[start] = wrong & (total(c for move, c in counts.items() if move[1] == source) > 0)
            undefined.append(UndefinedSteps(where, explain))
        return transitions, undefined

    def _endless(self, integrals: dict[Move, IntegratedHazard]) -> list[_Wrong]:
        """Steps in which a move and its reverse are both certain, so that they would alternate without end."""
        found: list[_Wrong] = []
        for (a, b), integrated in integrals.items():
            if a < b and (b, a) in integrals:
                escapes = total(
                    e.total for (source, target), e in integrals.items() if source in (a, b) and target not in (a, b)
                )
                wrong = (integrated.total == np.inf) & (integrals[b, a].total == np.inf) & (escapes < np.inf)
                message = f"`{self.model.moves[a, b]}` and its reverse are both certain, so they would never stop"
                fault = Diagnostic(self.continuous[a, b].line.value.span, message, "lower one, or add `at end of year`")
                found += [(state, wrong, partial(_always, fault)) for state in (a, b)]
        return found

    def _dependent(self, steps: Steps, rule: Rule | None) -> dict[Move, IntegratedHazard]:
        """Dependent probabilities leave evenly together, each with its share of the force."""
        integrals = {}
        lines = {move: hazard for move, hazard in self.continuous.items() if hazard.kind is HazardKind.PROBABILITY}
        read = {move: hazard.chances(steps) for move, hazard in lines.items()}
        for chances, summed, explain in self._alternatives(lines, read, steps):
            together = spread_over_year(summed, "udd", steps, rule, explain)
            for move, chance in chances.items():
                integrals[move] = together.times(np.where(summed == 0, 0.0, chance / summed))
        return integrals

    def _alternatives(
        self, lines: dict[Move, ActingHazard], read: dict[Move, tuple[Floats, Explain]], steps: Steps
    ) -> list[tuple[dict[Move, Floats], Floats, Explain]]:
        """For each state, its moves' chances and their sum, which is NaN if one is at fault or it passes 1."""

        def explain(moves: list[Move], policy: int, step: int) -> Diagnostic:
            values = {move: pick(read[move][0], (policy, step)) for move in moves}
            if wrong := [move for move, value in values.items() if np.isnan(value)]:
                return read[wrong[0]][1](policy, step)
            *others, last = (lines[move].line.value.span for move, value in values.items() if value > 0)
            state, year = self.model.state(moves[0][0]).name, np.floor(pick(steps.period_start, (policy, step))) + 1
            message = (
                f"the probabilities of leaving `{state}` sum to {sum(values.values()):.6g} in year {year:g}, past 1"
            )
            links = tuple((span, "this is one of them") for span in others)
            return Diagnostic(last, message, "they are alternatives, so lower one of them", links)

        by_state: dict[int, list[Move]] = {}
        for move in lines:
            by_state.setdefault(move[0], []).append(move)
        found: list[tuple[dict[Move, Floats], Floats, Explain]] = []
        for moves in by_state.values():
            summed = total(read[move][0] for move in moves)
            summed = np.where(summed > 1 + ROUNDING, np.nan, np.where(summed > 1 - ROUNDING, 1.0, summed))
            found.append(({move: read[move][0] for move in moves}, summed, partial(explain, moves)))
        return found

    def at_period_ends(
        self, grid: Grid, term: Numbers, transitions: StepTransitions
    ) -> tuple[dict[Move, Floats], list[UndefinedSteps]]:
        """The chance of each dated move at each step's end. A state's own key (s, s) has that of staying."""
        read = {}
        for move, hazard in self.dated.items():
            chance, explain = hazard.chances(grid)
            read[move] = np.where(self.is_due(move, grid, term), chance, 0.0), explain
        chances, undefined = dict[Move, Floats](), list[UndefinedSteps]()
        for alternatives, summed, explain in self._alternatives(self.dated, read, grid):
            source = next(iter(alternatives))[0]
            if (wrong := np.logical_not(self.policy.is_sound(summed))).any():
                undefined.append(
                    UndefinedSteps(
                        {s: wrong & (row[source] > 0) for s, row in transitions.ends.items() if source in row}, explain
                    )
                )
                alternatives = {move: np.where(wrong, 1 / len(alternatives), c) for move, c in alternatives.items()}
                summed = np.where(wrong, 1.0, summed)
            chances |= alternatives | {(source, source): 1 - summed}
        return chances, undefined

    def is_due(self, move: Move, grid: Grid, term: Numbers) -> Flags:
        due = grid.live & grid.closes & on_rhythm(grid.end, self.dated[move].line.frequency)
        # Nobody leaves by a decrement at the very end of the term: those policies mature.
        return due & (grid.end < term - INSTANT) if self.model.moves[move].kind == "decrement" else due


def _always(fault: Diagnostic, policy: int, step: int) -> Diagnostic:
    return fault


def _mended(integrated: IntegratedHazard, steps: Steps, rule: Rule | None) -> tuple[IntegratedHazard, Flags]:
    wrong = np.isnan(integrated.total) & steps.live
    whole = np.where(steps.live, integrated.total, 0.0)
    if rule is None or integrated.partial is None or integrated.force is None:
        return IntegratedHazard(
            np.where(wrong, np.inf, whole) if wrong.any() else whole, None, None, integrated.explain
        ), wrong
    partial_, force = np.where(steps.live, integrated.partial, 0.0), np.where(steps.live, integrated.force, 0.0)
    if wrong.any():
        whole, partial_ = np.where(wrong, np.inf, whole), np.where(wrong, -np.log1p(-rule.nodes), partial_)
        force = np.where(wrong, 1 / (1 - rule.nodes), force)
    return IntegratedHazard(whole, partial_, force, integrated.explain), wrong
