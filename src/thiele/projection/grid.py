"""The time grid divides a projection into steps, with an edge at each date that matters and at no other.

Times are in years from issue. Arrays are [policy, step], with one row if all the policies share their dates.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from thiele import limits
from thiele.arrays import Flags, Floats, Indexes, Mask, Numbers, column, gather, locate, matrix
from thiele.evaluate.moment import INSTANT, Moment

_LATTICE = 312  # Weeks, months and mid-months all fall on multiples of 1/312 of a year.


def snap(times: Numbers) -> Numbers:
    """Make exact the dates that should be, so that `floor(t)` and `floor(12 * t)` are safe."""
    exact = np.rint(times * _LATTICE) / _LATTICE
    return np.where(np.abs(times - exact) < INSTANT, exact, times)[()]


def require_steps(count: float) -> None:
    """Refuse a grid of that many steps if it is over the limit."""
    if count > limits.STEPS:
        message = f"this projection needs over {limits.STEPS:,} steps"
        raise limits.too_much(None, message, "give a shorter `term`, less frequent payments or smaller forces")


def on_rhythm(times: Numbers, frequency: Numbers, origin: Numbers = 0.0) -> Mask:
    """Whether those times are among the dates that fall `frequency` times a year from `origin`."""
    periods = (times - origin) * frequency
    near: Mask = np.abs(periods - np.rint(periods)) <= INSTANT * frequency
    return near


def every(frequency: float, start: Numbers, end: Numbers) -> Floats:
    """The dates `frequency` times a year from `start` to `end`, in one row if they are the same for all policies."""
    start = np.maximum(start, np.mod(start, 1 / frequency) - 1 / frequency)
    phase = np.mod(np.rint(np.mod(start * frequency, 1) / INSTANT) * INSTANT, 1)
    if np.ndim(start) and np.ptp(phase) == 0:
        start = np.min(start)
    count = max(np.floor(np.max(end - start) * frequency + 1e-6) + 1, 0)
    require_steps(count)
    return column(start) + np.arange(count) / frequency


@dataclass(frozen=True, eq=False)
class Steps:
    """Steps are spans of time, each from `start` to `end`, as [policy or 1, step].

    `period_start` is the date at or before each start. `live` marks the steps that have a length, and lie between the
    valuation date and the end of that policy's projection.
    """

    start: Floats
    end: Floats
    period_start: Floats
    live: Flags
    valuation_time: Numbers

    @cached_property
    def width(self) -> Floats:
        return self.end - self.start

    def at(self, fraction: Numbers) -> Floats:
        """The time at that fraction of the way through each step."""
        return self.start + self.width * fraction

    def moment(self, times: Numbers) -> Moment:
        """Those times, each as a moment in its own step."""
        return Moment(times, self.period_start, self.valuation_time)


@dataclass(frozen=True, eq=False)
class Grid(Steps):
    """A grid is a run of steps, each starting where the one before ends.

    The last step has no length, and holds what is due at the last date. Where policies need different dates each has
    its own row, padded with steps of no length.

    Cuts that are made only for accuracy are not dates. `opens` and `closes` mark the steps that start and end on a
    date, and `places` has the step that opens at each of `dates`.
    """

    opens: Flags
    closes: Flags
    dates: Floats
    places: Indexes

    @property
    def count(self) -> int:
        return int(self.start.shape[1])

    def find(self, times: Numbers) -> tuple[Indexes, Flags]:
        """The step that opens at each time, and whether there is one."""
        times = matrix(times)
        index = locate(self.dates, times - INSTANT)
        return self.places[index], np.abs(gather(self.dates, index) - times) <= INSTANT

    def cut(self, steps: Indexes, fractions: Floats) -> "Grid":
        """The grid with each of those steps cut at its fraction. A step may be named more than once."""
        steps = np.concatenate([np.arange(self.count), steps])
        fractions = np.concatenate([np.zeros(self.count), fractions])
        order = np.lexsort((fractions, steps))
        steps, fractions = steps[order], fractions[order]
        start = self.start[:, steps] + self.width[:, steps] * fractions
        is_first = fractions == 0
        return replace(
            self,
            start=start,
            end=np.concatenate([start[:, 1:], self.end[:, -1:]], axis=1),
            period_start=self.period_start[:, steps],
            live=self.live[:, steps],
            opens=self.opens[:, steps] & is_first,
            closes=self.closes[:, steps] & np.append(is_first[1:], True),
            places=np.flatnonzero(is_first),
        )


def _distinct(times: Floats) -> Floats:
    """The times in order, with those that are within an instant of each other made one."""
    times = np.sort(times)
    kept: Floats = times[np.concatenate([[True], times[1:] - times[:-1] > INSTANT])]
    return kept


def build_grid(rows: Iterable[Numbers], end: Numbers, valuation_time: Numbers) -> Grid:
    """The grid from issue to `end`, with each whole year and the dates in `rows`, which are [policy or 1, date].

    The steps before the valuation date are not live.
    """
    last = float(np.max(end))
    require_steps(last)
    every_row: list[Numbers] = [np.arange(last), 0.0, end, valuation_time, *rows]
    arrays = [np.atleast_2d(row) for row in every_row]
    shared = np.asarray(snap(np.concatenate([row[0] for row in arrays if len(row) == 1])))
    dates = _distinct(shared[(shared >= 0) & (shared <= last + INSTANT)])[None]
    if own := [row for row in arrays if len(row) > 1]:
        dates = _with_own_dates(dates[0], matrix(snap(np.concatenate(own, axis=1))), last)
    require_steps(dates.shape[1])
    finish = np.concatenate([dates[:, 1:], dates[:, -1:]], axis=1)
    opens = np.concatenate([np.ones((len(dates), 1), bool), dates[:, 1:] > dates[:, :-1]], axis=1)
    closes = finish > dates
    live = closes & (dates < end - INSTANT) & (dates > valuation_time - INSTANT)
    return Grid(dates, finish, dates, live, valuation_time, opens, closes, dates, np.arange(dates.shape[1]))


def _with_own_dates(shared: Floats, own: Floats, last: float) -> Floats:
    """The shared dates with each policy's own, as [policy or 1, date].

    One row serves for all if that adds few dates. Otherwise each has its own, padded by repeating its last date.
    """
    own = np.where((own >= 0) & (own <= last + INSTANT), own, 0.0)
    together = _distinct(np.concatenate([shared, np.unique(own)]))
    if len(together) <= 1.25 * (len(shared) + own.shape[1]):
        return together[None]
    dates = np.sort(np.concatenate([np.broadcast_to(shared, (len(own), len(shared))), own], axis=1))
    dates[:, 1:][np.diff(dates) <= INSTANT] = np.inf
    dates.sort()
    dates = dates[:, : np.isfinite(dates).sum(axis=1).max()]
    padded: Floats = np.minimum(dates, np.where(np.isfinite(dates), dates, 0.0).max(axis=1, keepdims=True))
    return padded
