"""This module finds the transition probabilities over each step, for the moves that can come at any instant.

With S_j(u) the chance of staying in state j from the step's start to u, Kolmogorov's forward equations are

    p_j(u) = S_j(u) * (p_j(0) + integral from 0 to u of inflow_j / S_j)

where inflow_j is the sum over the other states i of p_i times the force from i to j. S_j is exact, even in a table's
last year where the force is infinite, and the integral is by collocation at Gauss-Legendre nodes. One sweep through
the states solves a model with no cycles. A cycle, such as sickness and recovery, is swept until it settles.
"""

import numpy as np

from thiele.arrays import ByState, Flags, Floats, add_to, total
from thiele.ir.model import Move, components, reachable
from thiele.projection.hazards import IntegratedHazard
from thiele.projection.matrices import CERTAIN, Matrix
from thiele.projection.quadrature import Rule

_MOST_SWEEPS = 60
_SETTLED = 1e-15
_LARGEST_HAZARD = 300.0  # Its exponential still squares without overflow.
_STIFF = 6.0  # Past this hazard over a step, a state in a cycle empties too fast for the nodes to follow.

# In a cycle of more states than this, moves are not followed on from a state whose chance in the step is negligible.
# The work then grows with the number of states, and not with its square.
_LARGE_CYCLE = 16
_NEGLIGIBLE = 1e-20


def needs_nodes(moves: list[Move]) -> bool:
    """Whether the moves need quadrature. They do not if each is its state's only exit, and leads to a final state."""
    sources = [source for source, _ in moves]
    return len(set(sources)) < len(sources) or any(target in sources for _, target in moves)


class StepTransitions:
    """The transitions say what becomes of a policy over each step, for each state that it may start the step in.

    These are [policy, step]:

    - `ends[start][state]` is the chance of being in that state at the step's end.
    - `counts[start][move]` is the expected number of those moves.
    - `hazard[state]` is the integral of all the forces out of the state.
    - `errors[start]` estimates the error of quadrature.
    - `abrupt[state]` marks where the exits come too fast for the nodes, and `emptied[state]` where nearly all of them
      come before the first node.
    - `churn` is the largest hazard of a move inside a cycle.

    With a quadrature rule, these are [node, policy, step]:

    - `staying[state]` is the chance of not having left the state since the step began.
    - `force[move]` is the force times the step's width.
    """

    def __init__(self, size: int, integrals: dict[Move, IntegratedHazard], rule: Rule | None) -> None:
        self.rule, self.integrals, self.moves = rule, integrals, list(integrals)
        self.exits: dict[int, list[Move]] = {}
        self.entries: dict[int, list[Move]] = {}
        for move in integrals:
            self.exits.setdefault(move[0], []).append(move)
            self.entries.setdefault(move[1], []).append(move)
        self.hazard: ByState = {
            state: total(integrals[move].total for move in moves) for state, moves in self.exits.items()
        }
        self.ends: Matrix = {state: {state: CERTAIN} for state in range(size)}
        self.counts: dict[int, dict[Move, Floats]] = {}
        self.staying: ByState = {}
        self.force: dict[Move, Floats] = {}
        self.abrupt: dict[int, Flags] = {}
        self.emptied: dict[int, Flags] = {}
        self.errors: ByState = {}
        self.churn: Floats = np.zeros((1, 1))
        self._occupancy: Matrix = {}
        if rule is None:
            self._solve_in_closed_form()
            return
        self._groups = components(self.exits, self.moves)
        self.cyclic = {state for group in self._groups if len(group) > 1 for state in group}
        for (source, target), hazard in integrals.items():
            if any(source in group and target in group for group in self._groups):
                self.churn = np.maximum(self.churn, hazard.total)
        self._misfit = {state: self._fit_exits(state, integrals, rule) for state in self.exits}
        for state in self.exits:
            self._solve_from(state, rule)

    def _solve_in_closed_form(self) -> None:
        """With one exit from each state, the chance of staying is exp(-hazard) and the rest take that exit."""
        for source, (move,) in self.exits.items():
            leaving = -np.expm1(-self.hazard[source])
            self.counts[source] = {move: leaving}
            self.ends[source] = {source: np.exp(-self.hazard[source]), move[1]: leaving}

    def _fit_exits(self, state: int, integrals: dict[Move, IntegratedHazard], rule: Rule) -> Floats:
        """Scale the forces out of a state so that its exits come to exactly 1 - S. Return by how much they missed."""
        exits = {move: integrals[move] for move in self.exits[state]}
        unscaled = {move: each.force for move, each in exits.items() if each.force is not None}
        hazard_to_nodes = total(each.partial for each in exits.values() if each.partial is not None)
        staying = np.exp(-np.clip(hazard_to_nodes, 0.0, _LARGEST_HAZARD))
        leaving = -np.expm1(-self.hazard[state])
        by_quadrature = rule.integral(staying * total(unscaled.values()))
        misfit: Floats = np.abs(by_quadrature - leaving)
        scale = np.where(by_quadrature > 0, leaving / by_quadrature, 0.0)
        forces = {move: force * scale for move, force in unscaled.items()}

        # Where everyone is gone before the first node, spread the exits evenly until the step is cut finer.
        abrupt = self.abrupt[state] = ~(misfit <= leaving / 2 + 1e-13)
        self.emptied[state] = abrupt & ~(staying[0] > 0.1)
        if abrupt.any():
            even_staying = 1 - leaving * rule.nodes
            sizes = {move: np.minimum(hazard.total, 1e100) for move, hazard in exits.items()}
            for move, size in sizes.items():
                share = np.nan_to_num(size / total(sizes.values()))
                forces[move] = np.where(abrupt, share * leaving / even_staying, forces[move])
            staying, misfit = np.where(abrupt, even_staying, staying), np.where(abrupt, 1.0, misfit)
        self.staying[state] = staying
        self.force |= forces
        return misfit

    def spread(self, start: int, added: ByState | None = None) -> tuple[ByState, ByState]:
        """Solve X' = X Q + added at the nodes, where Q is the matrix of forces. Return X, and each state's inflow / S.

        With nothing `added`, X starts as 1 in the state `start`, and is the chance of each state. Otherwise it starts
        at 0, and is the first moment of the payments that are added. Only states that can be left are included.
        """
        values: ByState = {}
        scaled_inflows: ByState = {}
        reach = set(reachable([start], self.moves))
        for group in self._groups:
            if group[0] not in reach:
                continue
            if len(group) == 1:
                values[group[0]] = self._updated(group[0], start, added, values, scaled_inflows)
            elif len(group) > _LARGE_CYCLE and added is None:
                self._settle_large_cycle(group, start, values, scaled_inflows)
            else:
                self._settle_cycle(group, start, added, values, scaled_inflows)
        return values, scaled_inflows

    def _updated(
        self, state: int, start: int, added: ByState | None, values: ByState, scaled_inflows: ByState
    ) -> Floats:
        """One state's X, from the present `values` of the others. Its inflow / S is put in `scaled_inflows`."""
        assert self.rule is not None
        staying = self.staying[state]
        never_left = staying * float(state == start and added is None)
        if (inflow := self.inflow(state, values, added)) is None:
            return never_left
        scaled_inflows[state] = inflow * (1 / staying)
        updated = never_left + staying * self.rule.running_integral(scaled_inflows[state])
        # A step that is too long may not settle, so its chances are held in bounds until it is cut.
        return updated.clip(-1.0, 2.0) if added is None else updated

    def _sweep(self, state: int, start: int, added: ByState | None, values: ByState, scaled_inflows: ByState) -> float:
        """Update one state of a cycle, and return by how much it changed."""
        updated = self._updated(state, start, added, values, scaled_inflows)
        size = 1.0 if added is None else np.abs(updated).max() + 1e-300
        change: float = np.abs(updated - values.get(state, 0.0)).max() / size
        values[state] = updated
        return change

    def _settle_cycle(
        self, cycle: list[int], start: int, added: ByState | None, values: ByState, scaled_inflows: ByState
    ) -> None:
        for _ in range(_MOST_SWEEPS):
            changes = [self._sweep(state, start, added, values, scaled_inflows) for state in cycle]
            if max(0.0, *changes) < _SETTLED and all(state in scaled_inflows for state in cycle):
                return

    def _settle_large_cycle(self, cycle: list[int], start: int, values: ByState, scaled_inflows: ByState) -> None:
        """Sweep only the states that are one move on from the start, or from a state whose chance is not negligible."""
        followed = {start, *values}
        within_reach = {start} | {target for source, target in self.moves if source in followed}
        for _ in range(_MOST_SWEEPS):
            change, known = 0.0, len(followed)
            for state in cycle:
                if state not in within_reach:
                    continue
                change = max(change, self._sweep(state, start, None, values, scaled_inflows))
                if state not in followed and not np.abs(values[state]).max() < _NEGLIGIBLE:
                    followed.add(state)
                    within_reach.update(target for _, target in self.exits[state])
            if change < _SETTLED and len(followed) == known:
                return

    def inflow(self, state: int, values: ByState, added: ByState | None = None) -> Floats | None:
        """The rate at which those values flow into a state at each node, or None if nothing does."""
        parts = [values[move[0]] * self.force[move] for move in self.entries.get(state, ()) if move[0] in values]
        if added and state in added:
            parts.append(added[state])
        return total(parts) if parts else None

    def _solve_from(self, start: int, rule: Rule) -> None:
        """Fill in the results for a policy that starts each step in that state."""
        occupancy, scaled_inflows = self.spread(start)
        flows = {move: occupancy[move[0]] * self.force[move] for move in self.moves if move[0] in occupancy}
        counts = {move: np.maximum(rule.integral(flow), 0.0) for move, flow in flows.items()}
        ends = self._ends(start, scaled_inflows, counts, rule)
        error = self._misfit[start] + total(rule.error(flow) for flow in flows.values())
        for state, inflow in scaled_inflows.items():
            error = error + self._error_on_entering(state, inflow, counts, rule)
        if scaled_inflows:
            # The chances must sum to 1, and whatever they miss by counts as error.
            summed = total(ends.values())
            ends = {state: np.where(summed > 0, chance / summed, state == start) for state, chance in ends.items()}
            error = error + np.abs(summed - 1)
        self._occupancy[start], self.counts[start] = occupancy, counts
        self.ends[start], self.errors[start] = ends, error

    def _ends(self, start: int, scaled_inflows: ByState, counts: dict[Move, Floats], rule: Rule) -> ByState:
        """The chance of each state at the step's end: by never leaving, or by entering it and then staying."""
        ends: ByState = {start: np.exp(-self.hazard[start])}
        for state, inflow in scaled_inflows.items():
            hazard = self.hazard[state]
            arrived = np.maximum(rule.integral(inflow), 0.0)
            add_to(ends, state, np.exp(-np.minimum(hazard, _LARGEST_HAZARD)) * arrived * (hazard < np.inf))
        for (_, target), count in counts.items():
            if target not in self.exits:
                add_to(ends, target, count)
        return ends

    def _error_on_entering(self, state: int, scaled_inflow: Floats, counts: dict[Move, Floats], rule: Rule) -> Floats:
        """At worst, everyone who enters the state is misplaced. That is assumed where it empties too fast to follow."""
        is_stiff = self.abrupt[state] | ((self.staying[state][-1] < np.exp(-_STIFF)) & (state in self.cyclic))
        entered = total(counts[move] for move in self.entries[state] if move in counts)
        return np.where(is_stiff, entered, np.minimum(rule.error(scaled_inflow), entered))

    def flow(self, start: int, move: Move) -> Floats:
        """The rate of that move at each node, times the step's width."""
        return self._occupancy[start][move[0]] * self.force[move]

    def occupancy(self, start: int, state: int) -> Floats | None:
        """The chance of being in `state` at each node, or None if it cannot be reached from `start`."""
        assert self.rule is not None
        if start not in self.exits:
            return CERTAIN if state == start else None
        known = self._occupancy[start]
        is_final = state not in self.exits
        if is_final and state not in known and (inflow := self.inflow(state, known)) is not None:
            known[state] = self.rule.running_integral(inflow)
        return known.get(state)
