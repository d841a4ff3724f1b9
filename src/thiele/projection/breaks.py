"""Finding the instants at which a formula jumps or kinks, so that no step straddles one."""

from collections.abc import Callable

import numpy as np

from thiele import limits
from thiele.arrays import Floats, Numbers
from thiele.errors import Span
from thiele.evaluate.evaluator import Policy
from thiele.evaluate.moment import INSTANT, Moment
from thiele.projection.grid import Steps

Branches = Callable[[Moment], list[Numbers]]  # the way that each test in a formula goes at those times

_CELLS = 8
_HALVINGS = 46
_MOST_IN_A_CELL = 64


def find_breaks(policy: Policy, branches: Branches, steps: Steps, span: Span) -> list[Floats]:
    """Rows of [policy, time], NaN where there is none. A test that turns and turns back in 1/8 step is missed."""

    def signature(times: Floats, period_start: Floats) -> Floats:
        policy.budget.spend(20_000 + 20 * times.shape[1], span)
        ways = branches(Moment(times, period_start, steps.valuation_time))
        summed = np.zeros_like(times)
        for position, way in enumerate(ways):
            summed = summed + np.sqrt(position + np.pi) * np.nan_to_num(way + 0.0, nan=-7.0, posinf=7.0, neginf=7.0)
        return summed

    def spread(values: Floats) -> Floats:
        return np.repeat(values, _CELLS, axis=1)

    inside = Steps(steps.start + INSTANT, steps.end - INSTANT, steps.period_start, steps.live, steps.valuation_time)
    cell = np.tile(np.arange(_CELLS), steps.start.shape[1])
    start, width = spread(inside.start), spread(inside.width) / _CELLS
    low, high, period_start, open_ = (
        start + cell * width,
        start + (cell + 1) * width,
        spread(steps.period_start),
        np.repeat(steps.live, _CELLS, axis=1),
    )
    found: list[Floats] = []
    while True:
        # One call for both ends: a formula that skips a branch not taken must skip it for both or neither.
        both = signature(np.hstack(np.broadcast_arrays(low, high)), np.hstack([period_start, period_start]))
        open_ = open_ & np.not_equal(*np.hsplit(both, 2))
        if not (columns := np.flatnonzero(open_.any(axis=0))).size:
            return found
        if len(found) == _MOST_IN_A_CELL:
            raise limits.too_much(span, "this formula jumps too often to be integrated", "make it smoother")
        low, high, period_start, open_ = (a[:, columns] for a in np.broadcast_arrays(low, high, period_start, open_))
        before, after = low, high
        for _ in range(_HALVINGS):
            middle = (before + after) / 2
            same = np.equal(*np.hsplit(signature(np.hstack([low, middle]), np.hstack([period_start, period_start])), 2))
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        found.append(np.where(open_, after, np.nan))
        low = np.minimum(after + INSTANT, high)
