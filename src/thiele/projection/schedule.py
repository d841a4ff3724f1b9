"""The one form that every contract comes to: a Markov chain over a grid of dates.

A step runs in this order: the payments that open it; the moves that can come at any instant, with continuous payments
and their claims; the moves dated at its end; guarantees that open then; the payments that close it. The reserve stands
between two steps.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thiele.arrays import ByState, Flags, Floats, Numbers, matrix, pick
from thiele.evaluate.evaluator import Policy
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.model import Model, Move, components
from thiele.projection.causes import Causes
from thiele.projection.discount import Discount
from thiele.projection.grid import Grid
from thiele.projection.guarantees import Guarantee, entry_states, guarantees_of, vesting_matrix
from thiele.projection.matrices import CERTAIN, Matrix, compose
from thiele.projection.transitions import StepTransitions
from thiele.projection.undefined import UndefinedSteps
from thiele.projection.windows import Window


@dataclass(frozen=True, eq=False)
class Schedule:
    """A basis on a grid up to `end`.

    `chances` are those of the dated moves, and `undefined` has the hazards' faults.
    """

    policy: Policy
    basis: Basis
    term: Numbers
    end: Numbers
    grid: Grid
    windows: dict[Cashflow, Window]
    causes: Causes
    curve: Discount
    transitions: StepTransitions
    chances: dict[Move, Floats]
    undefined: list[UndefinedSteps]

    @property
    def model(self) -> Model:
        return self.policy.program.model

    @cached_property
    def _discount(self) -> Floats:
        return np.where(self.grid.live, self.curve.between(self.grid.start, self.grid.end), 1.0)

    @cached_property
    def discount(self) -> Floats:
        """The discount factor from each step's end back to its start. It is 1 where the interest is at fault."""
        return np.where(self.policy.is_sound(self._discount), self._discount, 1.0)

    @cached_property
    def undefined_interest(self) -> list[UndefinedSteps]:
        if not (wrong := np.logical_not(self.policy.is_sound(self._discount))).any():
            return []
        return [self.undefined_discount(dict.fromkeys(range(self.model.size), wrong), self.grid.end)]

    def undefined_discount(self, where: dict[int, Flags], due: Floats) -> UndefinedSteps:
        """The steps in which there is no discount factor from the start to the time `due`."""
        start = self.grid.start
        return UndefinedSteps(where, lambda p, k: self.curve.explain(p, pick(start, (p, k)), pick(due, (p, k))))

    @cached_property
    def nodes(self) -> Floats:
        """The times of the quadrature nodes, as [node, policy, step]."""
        assert self.transitions.rule is not None
        return self.grid.at(self.transitions.rule.nodes)

    @cached_property
    def node_discount(self) -> Floats:
        factors: Floats = matrix(self.curve.between(self.grid.start, self.nodes))
        return np.nan_to_num(factors, nan=1.0, posinf=1.0)

    @cached_property
    def guarantees(self) -> list[Guarantee]:
        return guarantees_of(self.windows)

    @cached_property
    def vesting(self) -> Matrix:
        return vesting_matrix(self.model, self.guarantees, self.grid)

    @cached_property
    def landing(self) -> Matrix:
        """From the state just before a step's dated moves to the state in which the step closes."""
        jumps: Matrix = {state: {state: CERTAIN} for state in range(self.model.size)}
        for (source, target), chance in self.chances.items():
            jumps[source][target] = chance
        return compose(jumps, self.vesting) if self.guarantees else jumps

    @cached_property
    def matrix(self) -> Matrix:
        """From the state in which a step opens to the state in which it closes."""
        within = self.transitions.ends
        return compose(within, self.landing) if self.chances or self.guarantees else within

    @cached_property
    def groups(self) -> list[list[int]]:
        """The groups of states that lead to each other, each before all that it leads to."""
        return components(self.matrix, [(source, target) for source, row in self.matrix.items() for target in row])

    def leading_to(self, states: Iterable[int]) -> set[int]:
        found = set(states)
        for group in self.groups[::-1]:
            if any(not found.isdisjoint(self.matrix[state]) for state in group):
                found.update(group)
        return found

    def entry(self, state: int, at: Numbers) -> ByState:
        """A state as users name it, as weights on the states of this chain."""
        return entry_states(self.model, self.guarantees, state, at)
