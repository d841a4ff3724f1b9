"""What happens inside a step, where moves can come at any instant.

With S_j the chance of staying in j since the step began, Kolmogorov's equations are

    p_j(u) = S_j(u) * (p_j(0) + integral of inflow_j / S_j)

S_j is exact, even in a table's last year where the force is infinite, and the integral is by
collocation at Gauss-Legendre nodes. One sweep solves a model with no cycles; a cycle is swept until it settles.
"""

import numpy as np

from thiele.arrays import ByState, Flags, Floats, add_to, total
from thiele.ir.model import Move, components, reachable
from thiele.projection.hazards import IntegratedHazard
from thiele.projection.matrices import CERTAIN, Matrix
from thiele.projection.quadrature import Rule

_MOST_SWEEPS = 60
_LARGEST_HAZARD = 300.0  # Its exponential still squares without overflow.
_STIFF = 6.0


def needs_nodes(moves: list[Move]) -> bool:
    """Only a lone exit from each state, to a state with none, has a closed form."""
    sources = [source for source, _ in moves]
    return len(set(sources)) < len(sources) or any(target in sources for _, target in moves)


class StepTransitions:
    """From each state at a step's start: `ends`, where it is at the end, and `counts`, its expected moves.

    With a rule, `occupancy` and `force` (times the step's width) hold the same story at the nodes.
    """

    def __init__(self, size: int, integrals: dict[Move, IntegratedHazard], rule: Rule | None) -> None:
        self.rule, self.moves = rule, list(integrals)
        self.exits: dict[int, list[Move]] = {}
        self.entries: dict[int, list[Move]] = {}
        for move in integrals:
            self.exits.setdefault(move[0], []).append(move)
            self.entries.setdefault(move[1], []).append(move)
        self.hazard: ByState = {s: total(integrals[m].total for m in moves) for s, moves in self.exits.items()}
        self.ends: Matrix = {state: {state: CERTAIN} for state in range(size)}
        self.counts: dict[int, dict[Move, Floats]] = {}
        self.staying: ByState = {}
        self.force: dict[Move, Floats] = {}
        self.abrupt: dict[int, Flags] = {}
        self.emptied: dict[int, Flags] = {}
        self.errors: ByState = {}
        self.churn: Floats = np.zeros((1, 1))  # the largest hazard inside a cycle
        self._occupancy: Matrix = {}
        if rule is None:
            for source, (move,) in self.exits.items():
                self.counts[source] = {move: -np.expm1(-self.hazard[source])}
                self.ends[source] = {source: np.exp(-self.hazard[source]), move[1]: self.counts[source][move]}
            return
        self._groups = components(self.exits, self.moves)
        self.cyclic = {state for group in self._groups if len(group) > 1 for state in group}
        for (source, target), integrated in integrals.items():
            if any(source in group and target in group for group in self._groups):
                self.churn = np.maximum(self.churn, integrated.total)
        self._misfit = {state: self._settle_exits(state, integrals, rule) for state in self.exits}
        for state in self.exits:
            self._solve_from(state, rule)

    def _settle_exits(self, state: int, integrals: dict[Move, IntegratedHazard], rule: Rule) -> Floats:
        """Scale the forces so that exits come to exactly 1 - S, and return by how much they missed."""
        exits = {move: integrals[move] for move in self.exits[state]}
        unscaled = {move: each.force for move, each in exits.items() if each.force is not None}
        summed = total(each.partial for each in exits.values() if each.partial is not None)
        staying = np.exp(-np.clip(summed, 0.0, _LARGEST_HAZARD))
        leaving = -np.expm1(-self.hazard[state])
        found = rule.integral(staying * total(unscaled.values()))
        misfit: Floats = np.abs(found - leaving)
        scale = np.where(found > 0, leaving / found, 0.0)
        forces = {move: force * scale for move, force in unscaled.items()}
        # Where everyone is gone before the first node, spread the exits evenly until the step is cut finer.
        abrupt = self.abrupt[state] = ~(misfit <= leaving / 2 + 1e-13)
        self.emptied[state] = abrupt & ~(staying[0] > 0.1)
        if abrupt.any():
            even = 1 - leaving * rule.nodes
            sizes = {move: np.minimum(integrated.total, 1e100) for move, integrated in exits.items()}
            for move, size in sizes.items():
                share = np.nan_to_num(size / total(sizes.values()))
                forces[move] = np.where(abrupt, share * leaving / even, forces[move])
            staying, misfit = np.where(abrupt, even, staying), np.where(abrupt, 1.0, misfit)
        self.staying[state] = staying
        self.force |= forces
        return misfit

    def spread(self, start: int, added: ByState | None = None) -> tuple[ByState, ByState]:
        """Node values of X' = X Q + added, and each state's inflow / S, in the states that can be left.

        X starts as 1 in `start`, or at 0 if something is `added`: that gives the first moment of payments.
        """
        assert self.rule is not None
        values: ByState = {}
        scaled: ByState = {}
        reach = set(reachable([start], self.moves))
        for group in (group for group in self._groups if group[0] in reach):
            for _ in range(_MOST_SWEEPS):
                change = 0.0
                for state in group:
                    inflow = self.inflow(state, values, added)
                    updated = self.staying[state] * float(state == start and added is None)
                    if inflow is not None:
                        scaled[state] = inflow / self.staying[state]
                        updated = updated + self.staying[state] * self.rule.running_integral(scaled[state])
                        updated = np.clip(updated, -1.0, 2.0) if added is None else updated
                    if len(group) > 1:
                        size = 1.0 if added is None else np.abs(updated).max() + 1e-300
                        change = max(change, np.abs(updated - values.get(state, 0.0)).max() / size)
                    values[state] = updated
                if change < 1e-15 and (len(group) == 1 or all(state in scaled for state in group)):
                    break
        return values, scaled

    def inflow(self, state: int, values: ByState, added: ByState | None = None) -> Floats | None:
        parts = [values[move[0]] * self.force[move] for move in self.entries.get(state, ()) if move[0] in values]
        parts += [added[state]] if added and state in added else []
        return total(parts) if parts else None

    def _solve_from(self, start: int, rule: Rule) -> None:
        occupancy, scaled = self.spread(start)
        flows = {move: occupancy[move[0]] * self.force[move] for move in self.moves if move[0] in occupancy}
        counts = {move: np.maximum(rule.integral(flow), 0.0) for move, flow in flows.items()}
        ends: ByState = {start: np.exp(-self.hazard[start])}
        error = self._misfit[start] + total(rule.error(flow) for flow in flows.values())
        for state, inflow in scaled.items():
            arrived = np.maximum(rule.integral(inflow), 0.0)
            add_to(
                ends,
                state,
                np.exp(-np.minimum(self.hazard[state], _LARGEST_HAZARD)) * arrived * (self.hazard[state] < np.inf),
            )
            is_stiff = self.abrupt[state] | ((self.staying[state][-1] < np.exp(-_STIFF)) & (state in self.cyclic))
            entered = total(counts[move] for move in self.entries[state] if move in counts)
            error = error + np.where(is_stiff, entered, np.minimum(rule.error(inflow), entered))
        for move, count in counts.items():
            if move[1] not in self.exits:
                add_to(ends, move[1], count)
        if scaled:
            summed = total(ends.values())
            ends = {state: np.where(summed > 0, chance / summed, state == start) for state, chance in ends.items()}
            error = error + np.abs(summed - 1)
        self._occupancy[start], self.counts[start] = occupancy, counts
        self.ends[start], self.errors[start] = ends, error

    def flow(self, start: int, move: Move) -> Floats:
        """The rate of that move at each node, times the step's width."""
        return self._occupancy[start][move[0]] * self.force[move]

    def occupancy(self, start: int, state: int) -> Floats | None:
        """The chance of being in `state` at each node, or None if it cannot be reached."""
        assert self.rule is not None
        if start not in self.exits:
            return CERTAIN if state == start else None
        known = self._occupancy[start]
        if state not in known and (inflow := self.inflow(state, known)) is not None:
            known[state] = self.rule.running_integral(inflow)
        return known.get(state)
