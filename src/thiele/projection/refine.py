"""Cutting steps finer where the integrals inside them are not yet accurate."""

from collections.abc import Callable, Sequence

import numpy as np

from thiele.arrays import ByState, Floats, Indexes, Numbers, add_to
from thiele.projection.grid import Grid, Steps, require_steps
from thiele.projection.transitions import StepTransitions
from thiele.projection.undefined import UndefinedSteps

# The transitions over those steps, its undefined, and the relative error in any discount or amount that is integrated.
Survey = Callable[[Steps], tuple[StepTransitions, list[UndefinedSteps], Numbers]]

_TOLERANCE = 2e-12
_NOISE = 2e-13  # A time is only good to about this, so a very short step cannot be held to the tolerance.
_SHORTEST = 1e-10
_PIECES = 4


def refined(grid: Grid, surveys: Sequence[Survey]) -> tuple[Grid, StepTransitions, list[UndefinedSteps]]:
    """An error counts only as far as a policy can still be in that state, so a huge force costs few cuts.

    The surveys have more and more nodes. Only the last one's steps are cut.
    """
    for survey in surveys:
        transitions, undefined, other = survey(grid)
        weights: ByState = dict.fromkeys(transitions.ends, np.ones((1, grid.count)))
        if not _rough(grid, transitions, undefined, other, weights).size:
            return grid, transitions, undefined
    # A cycle never empties, so all of it needs steps as short as its fastest move.
    require_steps(np.nan_to_num(transitions.churn, posinf=0.0).sum(axis=1).max() / 4)
    step, low, high = np.arange(grid.count), np.zeros(grid.count), np.ones(grid.count)
    pieces: Steps = grid
    cuts: list[tuple[Indexes, Floats]] = []
    while (rough := _rough(pieces, transitions, undefined, other, weights)).size:
        edges = low[rough, None] + (high - low)[rough, None] * _fractions(pieces, transitions, weights, rough)
        edges[:, -1] = high[rough]
        cuts.append((np.repeat(step[rough], _PIECES - 1), edges[:, 1:-1].ravel()))
        require_steps(grid.count + sum(len(cut) for cut, _ in cuts))
        step, low, high = np.repeat(step[rough], _PIECES), edges[:, :-1].ravel(), edges[:, 1:].ravel()
        start, width = grid.start[:, step], grid.width[:, step]
        end = np.where(high == 1, grid.end[:, step], start + width * high)
        pieces = Steps(start + width * low, end, grid.period_start[:, step], grid.live[:, step], grid.valuation_time)
        transitions, undefined, other = survey(pieces)
        weights = _carried({state: weight[:, rough] for state, weight in weights.items()}, transitions)
    grid = grid.cut(np.concatenate([cut for cut, _ in cuts]), np.concatenate([at for _, at in cuts]))
    return grid, *survey(grid)[:2]


def _rough(
    pieces: Steps, transitions: StepTransitions, undefined: list[UndefinedSteps], other: Numbers, weights: ByState
) -> Indexes:
    error = other + np.zeros_like(pieces.width)
    for state, own in transitions.errors.items():
        for gap in undefined:
            own = np.where(gap.where.get(state, False), 0.0, own)
        error = np.maximum(error, np.nan_to_num(own, nan=1.0) * weights[state])
    # An abrupt exit is timed only to within the step, whatever the noise.
    allowed = np.minimum(_TOLERANCE + _NOISE / pieces.width, 1e-3)
    return np.flatnonzero(((error > allowed) & (pieces.width > _PIECES * _SHORTEST) & pieces.live).any(axis=0))


def _fractions(pieces: Steps, transitions: StepTransitions, weights: ByState, rough: Indexes) -> Floats:
    """Even cuts, or cuts crowded towards the start where a state empties at once."""
    fastest = np.zeros(len(rough))
    for state, at_once in transitions.emptied.items():
        emptied = np.where(at_once & (weights[state] > _TOLERANCE), transitions.hazard[state], 0.0)
        fastest = np.maximum(fastest, emptied.max(axis=0)[rough])
    first = np.clip(2 / fastest, _SHORTEST / pieces.width.max(axis=0)[rough], 1 / 32)[:, None]
    crowded = np.hstack([0 * first, first, 4 * first, 16 * first, 1 + 0 * first])
    return np.where(fastest[:, None] > 64, crowded, np.linspace(0, 1, _PIECES + 1))


def _carried(entering: ByState, transitions: StepTransitions) -> ByState:
    """The weights at the start of each piece, from those at the start of the span that was cut."""
    history = [entering]
    for piece in range(_PIECES - 1):
        onward: ByState = {}
        for source, row in transitions.ends.items():
            for target, chance in row.items():
                add_to(
                    onward, target, history[-1][source] * (chance[:, piece::_PIECES] if chance.shape[1] > 1 else chance)
                )
        history.append(onward)
    stacked = {
        state: np.stack(np.broadcast_arrays(*[weights[state] for weights in history]), axis=2) for state in entering
    }
    return {state: np.minimum(weights.reshape(len(weights), -1), 1.0) for state, weights in stacked.items()}
