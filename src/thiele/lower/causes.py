"""All of a basis's hazards together: the moves at any instant, and those at the end of a period."""

from collections.abc import Callable
from functools import partial

import numpy as np

from thiele.arrays import Array, ByState, Value, pick, total
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.model import Move, reachable
from thiele.check.program import Basis
from thiele.errors import Diagnostic
from thiele.lower.drift import Drift, needs_nodes
from thiele.lower.faults import Gap
from thiele.lower.formulas import Formulas
from thiele.lower.grid import Grid, Steps, every
from thiele.lower.hazards import ROUNDING, Exposure, Hazard, spread_over_year
from thiele.lower.policy import INSTANT, Policy
from thiele.lower.quadrature import Rule

Explain = Callable[[int, int], Diagnostic]


class Causes:
    def __init__(self, policy: Policy, basis: Basis) -> None:
        self.policy, self.basis, self.model = policy, basis, policy.program.model
        self.continuous: dict[Move, Hazard] = {}
        self.dated: dict[Move, Hazard] = {}
        shared: dict[object, Hazard] = {}
        for move, cause in self.model.moves.items():
            state = move[0] % len(self.model.states)
            if (line := basis.hazards.get(cause)) and state not in basis.closed_states:
                by_state = f.STATE in facts_of(policy.program, line.scope, line.hazard.value)
                if (key := (line, state if by_state else None)) not in shared:
                    shared[key] = Hazard(policy, line, state)
                (self.dated if line.hazard.frequency else self.continuous)[move] = shared[key]
        self.hazards = list(shared.values())

    @property
    def needs_nodes(self) -> bool:
        return needs_nodes(list(self.continuous)) or any(hazard.needs_nodes for hazard in self.hazards)

    def dates(self, end: Value) -> list[Value]:
        """Birthdays where a table or an age matters, ends of select periods, and the dates of dated moves."""
        rows: list[Value] = []
        for hazard in self.hazards:
            line = hazard.assumption
            if (frequency := line.hazard.frequency) > 1:
                rows.append(every(frequency, 0.0, end))
            if hazard.kind in ("rate", "probability"):
                continue
            if hazard.facts & {f.MONTH, f.SPIKE}:
                rows.append(every(12, 0.0, end))
            if hazard.facts & {f.TABLE, f.AGE, f.SELECT}:
                life = Formulas(self.policy, line.scope, life=line.life).insured()
                if f.SELECT in hazard.facts:
                    rows.append(life.selected + 2 - life.age)
                if hazard.facts & {f.TABLE, f.AGE} and np.any(life.age % 1):
                    rows.append(every(1, -life.age % 1, end))
        return rows

    def drift(self, steps: Steps, rule: Rule | None) -> tuple[Drift, list[Gap]]:
        """A step with a fault is given a certain exit, so that the rest can be worked out, and is a gap."""
        exposures: dict[Move, Exposure] = {}
        found: dict[Hazard, tuple[Exposure, Array]] = {}
        wrongs: list[tuple[int, Array, Explain]] = []
        for move, exposure in self._dependent(steps, rule).items():
            exposures[move], wrong = _mended(exposure, steps, rule)
            wrongs.append((move[0], wrong, exposure.explain))
        for move, hazard in self.continuous.items():
            if move not in exposures:
                if hazard not in found:
                    found[hazard] = _mended(hazard.exposure(steps, rule), steps, rule)
                exposures[move], wrong = found[hazard]
                wrongs.append((move[0], wrong, exposures[move].explain))
        wrongs += self._endless(exposures)
        drift, gaps = Drift(self.model.size, exposures, rule), []
        for source, wrong, explain in (entry for entry in wrongs if entry[1].any()):
            where: ByState = {source: wrong}
            for start, counts in drift.counts.items():
                if start != source and source in reachable([start], exposures):
                    where[start] = wrong & (total(c for move, c in counts.items() if move[1] == source) > 0)
            gaps.append(Gap(where, explain))
        return drift, gaps

    def _endless(self, exposures: dict[Move, Exposure]) -> list[tuple[int, Array, Explain]]:
        """Steps in which a move and its reverse are both certain, so that they would alternate without end."""
        found: list[tuple[int, Array, Explain]] = []
        for (a, b), exposure in exposures.items():
            if a < b and (b, a) in exposures:
                escapes = total(
                    e.total for (source, target), e in exposures.items() if source in (a, b) and target not in (a, b)
                )
                wrong = (exposure.total == np.inf) & (exposures[b, a].total == np.inf) & (escapes < np.inf)
                message = f"`{self.model.moves[a, b]}` and its reverse are both certain, so they would never stop"
                fault = Diagnostic(self.continuous[a, b].node.span, message, "lower one, or add `at end of year`")
                found += [(state, wrong, partial(_always, fault)) for state in (a, b)]
        return found

    def _dependent(self, steps: Steps, rule: Rule | None) -> dict[Move, Exposure]:
        """Dependent probabilities leave evenly together, each with its share of the force."""
        exposures = {}
        lines = {move: hazard for move, hazard in self.continuous.items() if hazard.kind == "probability"}
        for chances, summed, explain in self._alternatives(
            lines, {move: h.chances(steps, 1) for move, h in lines.items()}, steps
        ):
            together = spread_over_year(summed, "udd", steps, rule)
            for move, chance in chances.items():
                share = np.where(summed == 0, 0.0, chance / summed)
                whole, partial_, force = (None if x is None else np.where(share == 0, 0.0, share * x) for x in together)
                assert whole is not None
                exposures[move] = Exposure(whole, partial_, force, explain)
        return exposures

    def _alternatives(
        self, lines: dict[Move, Hazard], read: dict[Move, tuple[Array, Explain]], steps: Steps
    ) -> list[tuple[dict[Move, Array], Array, Explain]]:
        """For each state, its moves' chances and their sum, which is NaN if one is at fault or it passes 1."""

        def explain(moves: list[Move], policy: int, step: int) -> Diagnostic:
            values = {move: pick(read[move][0], (policy, step)) for move in moves}
            if wrong := [move for move, value in values.items() if np.isnan(value)]:
                return read[wrong[0]][1](policy, step)
            *others, last = (lines[move].node.span for move, value in values.items() if value > 0)
            state, year = self.model.state(moves[0][0]).name, np.floor(pick(steps.anchor, (policy, step))) + 1
            message = (
                f"the probabilities of leaving `{state}` sum to {sum(values.values()):.6g} in year {year:g}, past 1"
            )
            links = tuple((span, "this is one of them") for span in others)
            return Diagnostic(last, message, "they are alternatives, so lower one of them", links)

        by_state: dict[int, list[Move]] = {}
        for move in lines:
            by_state.setdefault(move[0], []).append(move)
        found: list[tuple[dict[Move, Array], Array, Explain]] = []
        for moves in by_state.values():
            summed = total(read[move][0] for move in moves)
            summed = np.where(summed > 1 + ROUNDING, np.nan, np.where(summed > 1 - ROUNDING, 1.0, summed))
            found.append(({move: read[move][0] for move in moves}, summed, partial(explain, moves)))
        return found

    def at_period_ends(self, grid: Grid, term: Value, drift: Drift) -> tuple[dict[Move, Array], list[Gap]]:
        """The chance of each dated move at each step's end. A state's own key (s, s) has that of staying."""
        read = {}
        for move, hazard in self.dated.items():
            chance, explain = hazard.chances(grid, hazard.assumption.hazard.frequency)
            read[move] = np.where(self.is_due(move, grid, term), chance, 0.0), explain
        chances, gaps = dict[Move, Array](), list[Gap]()
        for alternatives, summed, explain in self._alternatives(self.dated, read, grid):
            source = next(iter(alternatives))[0]
            if (wrong := np.isnan(summed)).any():
                gaps.append(
                    Gap({s: wrong & (row[source] > 0) for s, row in drift.ends.items() if source in row}, explain)
                )
                alternatives = {move: np.where(wrong, 1 / len(alternatives), c) for move, c in alternatives.items()}
                summed = np.where(wrong, 1.0, summed)
            chances |= alternatives | {(source, source): 1 - summed}
        return chances, gaps

    def is_due(self, move: Move, grid: Grid, term: Value) -> Array:
        due = grid.live & grid.closes & grid.on_rhythm(grid.end, self.dated[move].assumption.hazard.frequency)
        # Nobody leaves by a decrement at the very end of the term: those policies mature.
        return due & (grid.end < term - INSTANT) if self.model.moves[move].kind == "decrement" else due


def _always(fault: Diagnostic, policy: int, step: int) -> Diagnostic:
    return fault


def _mended(exposure: Exposure, steps: Steps, rule: Rule | None) -> tuple[Exposure, Array]:
    wrong = np.isnan(exposure.total) & steps.live
    whole = np.where(steps.live, exposure.total, 0.0)
    if rule is None or exposure.partial is None or exposure.force is None:
        return Exposure(np.where(wrong, np.inf, whole) if wrong.any() else whole, None, None, exposure.explain), wrong
    partial_, force = np.where(steps.live, exposure.partial, 0.0), np.where(steps.live, exposure.force, 0.0)
    if wrong.any():
        whole, partial_ = np.where(wrong, np.inf, whole), np.where(wrong, -np.log1p(-rule.nodes), partial_)
        force = np.where(wrong, 1 / (1 - rule.nodes), force)
    return Exposure(whole, partial_, force, exposure.explain), wrong
