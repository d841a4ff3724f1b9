"""This module cuts the steps of a grid finer, wherever the integrals inside them are not yet accurate."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from thiele.arrays import ByState, Floats, Indexes, Numbers, add_to
from thiele.projection.grid import Grid, Steps, require_steps
from thiele.projection.transitions import StepTransitions
from thiele.projection.undefined import UndefinedSteps

# A survey integrates over some steps. It gives their transitions, those of them that cannot be valued, and the largest
# relative error in integrating the discount or an amount.
_Findings = tuple[StepTransitions, list[UndefinedSteps], Numbers]
Survey = Callable[[Steps], _Findings]

_TOLERANCE = 2e-12
_NOISE = 2e-13  # A time is only good to about this, so a very short step cannot be held to the tolerance.
_SHORTEST = 1e-10
_PIECES = 4  # An inaccurate step is cut into this many.


class _Pieces(NamedTuple):
    """Each piece is the part of the grid's step number `step` that runs from the fraction `low` of it to `high`."""

    step: Indexes
    low: Floats
    high: Floats

    def cut(self, chosen: Indexes, fractions: Floats) -> "_Pieces":
        """The parts of the chosen pieces, whose edges are at `fractions` of each, as [piece, edge]."""
        edges = self.low[chosen, None] + (self.high - self.low)[chosen, None] * fractions
        edges[:, -1] = self.high[chosen]
        return _Pieces(np.repeat(self.step[chosen], _PIECES), edges[:, :-1].ravel(), edges[:, 1:].ravel())

    def on(self, grid: Grid) -> Steps:
        step = self.step
        start, width = grid.start[:, step], grid.width[:, step]
        end = np.where(self.high == 1, grid.end[:, step], start + width * self.high)
        return Steps(start + width * self.low, end, grid.period_start[:, step], grid.live[:, step], grid.valuation_time)


def refined(grid: Grid, surveys: Sequence[Survey]) -> tuple[Grid, StepTransitions, list[UndefinedSteps]]:
    """A grid on which the integrals are accurate, with its transitions and the steps that cannot be valued.

    The surveys have more and more nodes, and the first that is accurate on the grid as it stands is taken. If none is,
    the steps are cut until the last one is.
    """
    for survey in surveys:
        findings = transitions, undefined, _ = survey(grid)
        weights: ByState = dict.fromkeys(transitions.ends, np.ones((1, grid.count)))
        if not _inaccurate(grid, findings, weights).size:
            return grid, transitions, undefined
    # A cycle never empties, so all of it needs steps as short as its fastest move.
    require_steps(np.nan_to_num(transitions.churn, posinf=0.0).sum(axis=1).max() / 4)
    grid = grid.cut(*_cuts(grid, survey, findings, weights))
    transitions, undefined, _ = survey(grid)
    return grid, transitions, undefined


def _cuts(grid: Grid, survey: Survey, findings: _Findings, weights: ByState) -> tuple[Indexes, Floats]:
    """The step and the fraction of each cut that is needed. Only the new pieces are surveyed in each round.

    `weights` is the chance, at most, of being in each state as a piece begins. An error counts only that far, so a
    huge force costs few cuts.
    """
    pieces = _Pieces(np.arange(grid.count), np.zeros(grid.count), np.ones(grid.count))
    steps: Steps = grid
    cut_steps: list[Indexes] = []
    cut_fractions: list[Floats] = []
    while (chosen := _inaccurate(steps, findings, weights)).size:
        pieces = pieces.cut(chosen, _fractions(steps, findings[0], weights, chosen))
        begins_at_a_cut = np.arange(len(pieces.step)) % _PIECES > 0
        cut_steps.append(pieces.step[begins_at_a_cut])
        cut_fractions.append(pieces.low[begins_at_a_cut])
        require_steps(grid.count + sum(map(len, cut_steps)))
        steps = pieces.on(grid)
        findings = survey(steps)
        weights = _carried({state: weight[:, chosen] for state, weight in weights.items()}, findings[0])
    return np.concatenate(cut_steps), np.concatenate(cut_fractions)


def _inaccurate(steps: Steps, findings: _Findings, weights: ByState) -> Indexes:
    """The steps whose error is too large for any policy, and that are long enough to cut."""
    transitions, undefined, error_in_amounts = findings
    error = error_in_amounts + np.zeros_like(steps.width)
    for state, error_in_state in transitions.errors.items():
        for fault in undefined:
            error_in_state = np.where(fault.where.get(state, False), 0.0, error_in_state)
        error = np.maximum(error, np.nan_to_num(error_in_state, nan=1.0) * weights[state])
    # An abrupt exit is timed only to within the step, whatever the noise.
    allowed = np.minimum(_TOLERANCE + _NOISE / steps.width, 1e-3)
    can_be_cut = (steps.width > _PIECES * _SHORTEST) & steps.live
    return np.flatnonzero(((error > allowed) & can_be_cut).any(axis=0))


def _fractions(steps: Steps, transitions: StepTransitions, weights: ByState, chosen: Indexes) -> Floats:
    """Where to cut the chosen steps, as [step, edge]: evenly, or close to the start if a state empties at once."""
    fastest = np.zeros(len(chosen))
    for state, at_once in transitions.emptied.items():
        hazard = np.where(at_once & (weights[state] > _TOLERANCE), transitions.hazard[state], 0.0)
        fastest = np.maximum(fastest, hazard.max(axis=0)[chosen])
    first = np.clip(2 / fastest, _SHORTEST / steps.width.max(axis=0)[chosen], 1 / 32)[:, None]
    crowded = np.hstack([0 * first, first, 4 * first, 16 * first, 1 + 0 * first])
    return np.where(fastest[:, None] > 64, crowded, np.linspace(0, 1, _PIECES + 1))


def _carried(entering: ByState, transitions: StepTransitions) -> ByState:
    """The weights at the start of each piece, from those at the start of the step that was cut into them."""
    by_piece = [entering]
    for piece in range(_PIECES - 1):
        onward: ByState = {}
        for source, row in transitions.ends.items():
            for target, chance in row.items():
                in_piece = chance[:, piece::_PIECES] if chance.shape[1] > 1 else chance
                add_to(onward, target, by_piece[-1][source] * in_piece)
        by_piece.append(onward)
    carried: ByState = {}
    for state in entering:
        interleaved = np.stack(np.broadcast_arrays(*[weights[state] for weights in by_piece]), axis=2)
        carried[state] = np.minimum(interleaved.reshape(len(interleaved), -1), 1.0)
    return carried
