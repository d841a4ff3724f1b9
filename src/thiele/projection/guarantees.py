"""Guarantees as part of the state: each doubles the states, to remember whether it has taken hold."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thiele.arrays import ByState, Floats, Numbers, add_to, matrix
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import Cashflow
from thiele.ir.model import Model, leading_to, reachable
from thiele.projection.grid import Grid
from thiele.projection.matrices import CERTAIN, Matrix, compose
from thiele.projection.windows import Window


class Guarantee(NamedTuple):
    """A guarantee takes hold at the time `opens`, for a policy that is then in one of `states`."""

    bit: int
    opens: Numbers
    states: tuple[int, ...]

    def offset(self, model: Model) -> int:
        """What is added to a state's number once it holds."""
        return len(model.states) << self.bit

    def is_taken_to_hold(self, model: Model, state: int, at: Numbers) -> Floats:
        """1 where a policy that users say is in that state is taken to have the guarantee, and else 0.

        It has it if it can, except in a state where it may simply have been waiting for the condition to be met.
        """
        paying, moves = [s for s in self.states if s < len(model.states)], [move for move, _ in model.causes]
        held_from_issue = 0 in paying and state in reachable([0], moves)
        is_waiting = state not in paying and state in leading_to(paying, moves)
        held_from_later = state in reachable(paying, moves) and not is_waiting
        held_before = (at > self.opens) & np.where(self.opens > INSTANT, held_from_later, held_from_issue)
        opens_now = np.abs(at - np.maximum(self.opens, 0.0)) <= INSTANT
        return matrix(np.where(opens_now, state in paying, held_before))


def guarantees_of(windows: Mapping[Cashflow, Window]) -> list[Guarantee]:
    paying = {cashflow.guarantee: (window, cashflow) for cashflow, window in windows.items()}
    return [Guarantee(bit, window.start, each.states) for bit, (window, each) in paying.items() if bit is not None]


def entry_states(model: Model, guarantees: list[Guarantee], state: int, at: Numbers) -> ByState:
    """A state as users name it, as weights on the states that know of guarantees."""
    weights = {state: CERTAIN}
    for guarantee in guarantees:
        held = guarantee.is_taken_to_hold(model, state, at)
        split: ByState = {}
        for number, weight in weights.items():
            add_to(split, number, weight * (1 - held))
            add_to(split, number + guarantee.offset(model), weight * held)
        weights = {number: weight for number, weight in split.items() if weight.any()}
    return weights


def vesting_matrix(model: Model, guarantees: list[Guarantee], grid: Grid) -> Matrix:
    """The move by which each guarantee takes hold, at the end of the step before it opens."""
    unmoved: Matrix = {state: {state: CERTAIN} for state in range(model.size)}
    moves = unmoved
    for guarantee in guarantees:
        now = (grid.closes & (np.abs(grid.end - guarantee.opens) <= INSTANT)) + 0.0
        if now.any():
            offset = guarantee.offset(model)
            vesting = [state for state in guarantee.states if not state // offset & 1]
            moves = compose(moves, unmoved | {state: {state: 1 - now, state + offset: now} for state in vesting})
    return moves
