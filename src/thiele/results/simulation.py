"""This module simulates one policy's present value from a seed, for when its paths cannot be listed.

Time is laid out as a row of cells. Each step has one cell for its opening payments, several for the moves that can come
at any instant, and then one each for dated moves, guarantees and closing payments. A position along the row is a cell's
number plus a fraction. A path jumps from move to move: it draws an exponential variable, and goes on until the hazard
of its state has grown by that much.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from thiele.arrays import ByState, Floats, Indexes, Numbers, varies_within_steps
from thiele.projection.payments import Payments
from thiele.results.prospective import Prospective

_PATHS_AT_ONCE = 2_000_000
_CERTAIN = 50.0  # Nobody outlasts a hazard as large as this.


class _StateCells(NamedTuple):
    """One state's figures along the row of cells. Amounts are discounted to the start of the simulation.

    `hazard` and `paid` are summed up to each edge. The others are [target, cell], for the states in `targets`: the
    running sum of their shares of the exits, the claim at the cell's start, and by how much it rises across the cell.
    """

    hazard: Floats
    paid: Floats
    targets: Indexes
    shares: Floats
    claims: Floats
    rises: Floats

    def hazard_at(self, position: Floats) -> Floats:
        """The summed hazard. Exits are spread evenly over a cell, which holds even where they are certain."""
        cell = position.astype(np.intp)
        within: Floats = np.log1p((position - cell) * np.expm1(self.hazard[cell] - self.hazard[cell + 1]))
        return self.hazard[cell] - within

    def paid_by(self, position: Floats) -> Floats:
        """The summed payments, which accrue evenly over a cell."""
        cell = np.minimum(position.astype(int), len(self.paid) - 2)
        paid: Floats = self.paid[cell] + (position - cell) * (self.paid[cell + 1] - self.paid[cell])
        return paid


class _Cells:
    """The row of cells for some payments. Each step has `per_step`, of which `inner` are for moves at any instant."""

    def __init__(self, prospective: Prospective, payments: Payments) -> None:
        self.schedule, self.payments = prospective.schedule, payments
        self.transitions, self.steps = self.schedule.transitions, self.schedule.grid.count
        if self.transitions.rule is None:
            self.inner = 1
        else:
            self.inner = 64 if self.steps < 1_000 else 16
        self.per_step, first_step = self.inner + 4, int(prospective.index.item())
        self.start, self.end = first_step * self.per_step, self.steps * self.per_step
        self._inside = slice(1, self.inner + 1)
        self._edges = np.linspace(0, 1, self.inner + 1)
        self._middles = (self._edges[1:] + self._edges[:-1]) / 2
        factors = np.broadcast_to(self.schedule.discount, (1, self.steps))[0].copy()
        factors[:first_step] = 1.0
        self._discount = np.concatenate([[1.0], np.cumprod(factors)[:-1]])[:, None]
        self._by_state: dict[int, _StateCells] = {}

    def of(self, state: int) -> _StateCells:
        if state not in self._by_state:
            hazard = np.minimum(self._hazard(state), _CERTAIN)
            paid = self._paid(state) * self._discount
            self._by_state[state] = _StateCells(_summed(hazard), _summed(paid), *self._moves(state))
        return self._by_state[state]

    def _at(self, values: Numbers, fractions: Floats) -> Floats:
        """The values as [step, fraction], by the polynomial through the nodes if they vary within a step."""
        if varies_within_steps(values) and self.transitions.rule:
            series = self.transitions.rule.series(np.asarray(values))[:, 0]
            return np.asarray(legendre.legval(2 * fractions - 1, series), dtype=float)
        return np.broadcast_to(np.reshape(values, (-1, 1)), (self.steps, len(fractions)))

    def _at_end(self, values: Numbers) -> Floats:
        """The values at each step's end, as [step]."""
        return self._at(values, np.ones(1))[:, 0]

    def _dated(self, state: int) -> dict[int, ByState]:
        """For the cell of dated moves and that of guarantees, the chance of each state that this one leads to."""
        moves = {target: chance for (source, target), chance in self.schedule.chances.items() if source == state}
        return {self.inner + 1: moves, self.inner + 2: self.schedule.vesting[state]}

    def _paid(self, state: int) -> Floats:
        """What is paid for being in the state, as [step, cell]."""
        paid = np.zeros((self.steps, self.per_step))
        paid[:, 0] = self._at_end(self.payments.opening.get(state, 0.0))
        paid[:, self._inside] = self._at(self.payments.running.get(state, 0.0), self._middles) / self.inner
        paid[:, -1] = self._at_end(self.payments.closing.get(state, 0.0))
        return paid

    def _hazard(self, state: int) -> Floats:
        """Minus the log of the chance of staying in the state, as [step, cell]."""
        transitions, hazard = self.transitions, np.zeros((self.steps, self.per_step))
        if state in transitions.exits:
            staying = np.array(self._at(transitions.staying.get(state, 1.0), self._edges))
            staying[:, 0], staying[:, -1] = 1.0, self._at_end(np.exp(-transitions.hazard[state]))
            never_rising = np.minimum.accumulate(np.clip(staying, 1e-200, 1.0), axis=1)
            hazard[:, self._inside] = np.diff(-np.log(never_rising))
        for cell, chances in self._dated(state).items():
            if state in chances:
                hazard[:, cell] = -np.log(self._at_end(chances[state]))
        return hazard

    def _moves(self, state: int) -> tuple[Indexes, Floats, Floats, Floats]:
        """The targets of the moves out of a state, with their shares, claims and rises as in `_StateCells`."""
        transitions, payments, dated = self.transitions, self.payments, self._dated(state)
        targets = sorted(set(self.schedule.matrix[state]).union(*dated.values()) - {state})
        shares, claims, rises = np.zeros((3, len(targets), self.steps, self.per_step))
        for move in transitions.exits.get(state, ()):
            row = targets.index(move[1])
            density = transitions.force[move] * transitions.staying[state] if transitions.rule else 1.0
            shares[row, :, self._inside] = np.maximum(self._at(density, self._middles), 1e-300)
            at_edges = self._at(payments.claims.get(move, 0.0), self._edges)
            claims[row, :, self._inside], rises[row, :, self._inside] = at_edges[:, :-1], np.diff(at_edges)
        for cell, chances in dated.items():
            for target in chances.keys() - {state}:
                row = targets.index(target)
                shares[row, :, cell] = self._at_end(chances[target])
                claims[row, :, cell] = self._at_end(payments.exits.get((state, target), 0.0))
        by_cell = (len(targets), self.end)
        return (
            np.array(targets),
            np.cumsum(shares, axis=0).reshape(by_cell),
            (claims * self._discount).reshape(by_cell),
            (rises * self._discount).reshape(by_cell),
        )


def _summed(by_cell: Floats) -> Floats:
    """From [step, cell], the sum up to each edge of the row."""
    return np.concatenate([[0.0], np.cumsum(by_cell)])


class _Paths:
    """Paths that are drawn together. Each has a position, a state, and the present value of its payments so far."""

    def __init__(self, prospective: Prospective, cells: _Cells, random: "np.random.Generator", count: int) -> None:
        self.prospective, self.cells, self.random = prospective, cells, random
        self.values: Floats = np.zeros(count) + np.ravel(prospective.before_issue(cells.payments.before))
        self.positions = np.full(count, float(cells.start))
        self.states = np.full(count, next(iter(prospective.entry)))

    def run(self) -> Floats:
        """The present value of each path, once all have reached the end."""
        prospective = self.prospective
        going = np.arange(0 if prospective.is_over.any() else len(self.values))
        while going.size:
            prospective.valuation.budget.spend(20_000 + 25 * going.size, prospective.schedule.basis.span)
            states = self.states[going]
            for state in np.unique(states).tolist():
                own = self.cells.of(state)
                self._move(own, *self._stay(own, going[states == state]))
            going = going[self.positions[going] < self.cells.end]
        return self.values

    def _stay(self, own: _StateCells, paths: Indexes) -> tuple[Indexes, Indexes, Floats]:
        """Take those paths to their next move, or to the end. Return those that move, with the cell and fraction."""
        cells, start = self.cells, self.positions[paths]
        hazard = own.hazard_at(start) + self.random.exponential(size=paths.size)
        moves = hazard < own.hazard[-1]
        cell = np.minimum(own.hazard.searchsorted(hazard, side="right"), cells.end) - 1
        fraction = np.expm1(own.hazard[cell] - hazard) / np.expm1(own.hazard[cell] - own.hazard[cell + 1])
        is_dated = cell % cells.per_step > cells.inner
        stop = np.where(moves, cell + np.where(is_dated, 1.0, fraction), cells.end)
        self.values[paths] += own.paid_by(stop) - own.paid_by(start)
        self.positions[paths] = stop
        return paths[moves], cell[moves], fraction[moves]

    def _move(self, own: _StateCells, paths: Indexes, cell: Indexes, fraction: Floats) -> None:
        """Draw the state that each of those paths moves to, and pay its claim."""
        if paths.size:
            drawn = self.random.random(paths.size) * own.shares[-1, cell]
            row = np.zeros(paths.size, np.intp)
            for share in own.shares[:-1]:  # One target at a time, so that memory does not grow with their number.
                row += share[cell] <= drawn
            self.values[paths] += own.claims[row, cell] + fraction * own.rises[row, cell]
            self.states[paths] = own.targets[row]


def simulate(prospective: Prospective, payments: Payments, paths: int, seed: int) -> Floats:
    """The present values of that many independent policies. They are drawn in lots, to keep memory in bounds."""
    cells, random = _Cells(prospective, payments), np.random.default_rng(seed)
    values = np.empty(paths)
    for start in range(0, paths, _PATHS_AT_ONCE):
        count = min(_PATHS_AT_ONCE, paths - start)
        values[start : start + count] = _Paths(prospective, cells, random, count).run()
    return values
