"""This module finds the instants at which a formula jumps or kinks, so that no step of the grid straddles one.

A formula is smooth for as long as each of its tests, such as an `if` or a `max`, goes the same way. So each step is
split into cells, and a cell whose two ends differ in any test is bisected.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thiele import limits
from thiele.arrays import Flags, Floats, Indexes, Numbers
from thiele.errors import Span
from thiele.evaluate.evaluator import Policy
from thiele.evaluate.moment import INSTANT, Moment
from thiele.projection.grid import Steps

Branches = Callable[[Moment], list[Numbers]]  # It gives the way that each test in a formula goes at those times.

_CELLS = 8
_HALVINGS = 46
_MOST_IN_A_CELL = 64


class _Cells(NamedTuple):
    """Spans of time as [policy, cell]. `is_open` marks those that may still hold a break."""

    low: Floats
    high: Floats
    period_start: Floats
    is_open: Flags

    def only(self, columns: Indexes) -> "_Cells":
        low, high, period_start, is_open = (part[:, columns] for part in np.broadcast_arrays(*self))
        return _Cells(low, high, period_start, is_open)


def _cells_of(steps: Steps) -> _Cells:
    """Equal parts of each step, less an instant at either end, since a jump on a date needs no finding."""

    def by_cell(values: Floats) -> Floats:
        return np.repeat(values, _CELLS, axis=1)

    first, last = steps.start + INSTANT, steps.end - INSTANT
    start, width = by_cell(first), by_cell(last - first) / _CELLS
    number = np.tile(np.arange(_CELLS), steps.start.shape[1])
    is_live = np.repeat(steps.live, _CELLS, axis=1)
    return _Cells(start + number * width, start + (number + 1) * width, by_cell(steps.period_start), is_live)


def _fingerprint(ways: list[Numbers], times: Floats) -> Floats:
    """One number for each time, which changes when any test does. The weights are irrational so that none cancel."""
    summed = np.zeros_like(times)
    for position, way in enumerate(ways):
        summed = summed + np.sqrt(position + np.pi) * np.nan_to_num(way + 0.0, nan=-7.0, posinf=7.0, neginf=7.0)
    return summed


def find_breaks(policy: Policy, branches: Branches, steps: Steps, span: Span) -> list[Floats]:
    """The breaks, as arrays of [policy, time] with NaN where there is none.

    A test that turns and turns back within an eighth of a step is missed.
    """

    def differs_from_start(cells: _Cells, later: Floats) -> Flags:
        # One call for both times: a formula that skips a branch not taken must skip it for both or neither.
        times = np.hstack(np.broadcast_arrays(cells.low, later))
        policy.budget.spend(20_000 + 20 * times.shape[1], span)
        moment = Moment(times, np.hstack([cells.period_start, cells.period_start]), steps.valuation_time)
        at_start, at_later = np.hsplit(_fingerprint(branches(moment), times), 2)
        differs: Flags = at_start != at_later
        return differs

    def first_break(cells: _Cells) -> Floats:
        before, after = cells.low, cells.high
        for _ in range(_HALVINGS):
            middle = (before + after) / 2
            has_broken = differs_from_start(cells, middle)
            before, after = np.where(has_broken, before, middle), np.where(has_broken, middle, after)
        return after

    cells = _cells_of(steps)
    found: list[Floats] = []
    while True:
        cells = cells._replace(is_open=cells.is_open & differs_from_start(cells, cells.high))
        if not (columns := np.flatnonzero(cells.is_open.any(axis=0))).size:
            return found
        if len(found) == _MOST_IN_A_CELL:
            raise limits.too_much(span, "this formula jumps too often to be integrated", "make it smoother")
        cells = cells.only(columns)
        instants = first_break(cells)
        found.append(np.where(cells.is_open, instants, np.nan))
        cells = cells._replace(low=np.minimum(instants + INSTANT, cells.high))
