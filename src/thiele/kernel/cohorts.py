"""The stays in one state that a kernel is following. A cohort is the policies that entered at one instant.

Every month adds cohorts. Once a policy year's are well past the last cut in the time in state, what becomes of them is
smooth in their time of entry. They are then merged into a few, which give any low polynomial the same mean.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from typing import NamedTuple

import numpy as np

from thiele.arrays import Floats, Mask, Numbers
from thiele.kernel.task import Call, Source, room
from thiele.kernel.tracing import LANES, Tracer, Variable
from thiele.projection.quadrature import rule

_FEWEST_MERGED, _MOST_MERGED = 6, 9  # More are needed where policies enter on dates, and so not smoothly.
_MOST_RECENT = 2**15


class Cohort(NamedTuple):
    """`chance` is that of being in this stay, and `cuts_passed` counts the cuts in the time in state behind it."""

    entered: Variable
    chance: Variable
    cuts_passed: Variable

    def begin(self, entered: Numbers, chance: Numbers) -> None:
        self.entered.write(entered)
        self.chance.write(chance)
        self.cuts_passed.write(0.0)


class _Stored(Variable):
    """A variable that is one row of an array."""

    def __init__(self, tracer: Tracer, array: Source, row: Numbers) -> None:
        self.tracer, self.array, self.index = tracer, array, row * LANES

    def read(self) -> Floats:
        tracer = self.tracer
        return tracer.wrap(tracer.graph.read(tracer.array(self.array), tracer.number(self.index)))

    def write(self, value: Numbers | Mask) -> None:
        self.tracer.store(self.array, self.index, value)


class Cohorts:
    """The recent cohorts are numbered from `first` up to `count`. Those numbers are the same in every lane."""

    def __init__(self, tracer: Tracer, state: int, is_entered_on_dates: bool) -> None:
        self.tracer, self.state = tracer, state
        self.fractions = rule(_MOST_MERGED if is_entered_on_dates else _FEWEST_MERGED).nodes.ravel().tolist()
        self.first, self.count, self.merged_count, self.years = (Variable(tracer, 0.0) for _ in range(4))

    def _in(self, array: Source, place: Numbers) -> Cohort:
        return Cohort(*(_Stored(self.tracer, array, 3 * place + row) for row in range(3)))

    def recent(self, number: Numbers) -> Cohort:
        return self._in(Source(_room_for_recent, (self.state,)), number % _MOST_RECENT)

    def _merged(self, number: Numbers) -> Cohort:
        return self._in(Source(_room_by_year, (self.state, "merged")), number)

    def _count_at_the_end_of(self, year: Numbers) -> Variable:
        return _Stored(self.tracer, Source(_room_by_year, (self.state, "counts")), year)

    @property
    def has_overflowed(self) -> Mask:
        return self.count.read() - self.first.read() > _MOST_RECENT

    @contextmanager
    def each_recent(self, until: Floats | None = None) -> Iterator[Cohort]:
        count = self.count.read() if until is None else until
        with self.tracer.counting(self.first.read(), lambda number: number < count) as number:
            yield self.recent(number)

    @contextmanager
    def each_merged(self) -> Iterator[Cohort]:
        count = self.merged_count.read()
        with self.tracer.counting(0.0, lambda number: number < count) as number:
            yield self._merged(number)

    def end_the_year(self, year: Floats, years_apart: Floats) -> None:
        """Merge the cohorts of the policy year that began so many years before this one."""
        years = self.years.read()
        self.years.write(years + 1)
        self._count_at_the_end_of(years).write(self.count.read())
        with self.tracer.graph.when(self.tracer.flag(years >= years_apart)):
            until, began = self._count_at_the_end_of(years - years_apart).read(), year - years_apart
            sums = [Variable(self.tracer, 0.0) for _ in self.fractions]
            with self.each_recent(until) as cohort:
                fraction, chance = cohort.entered.read() - began, cohort.chance.read()
                for node, summed in zip(self.fractions, sums, strict=True):
                    share = prod((fraction - other) * (1 / (node - other)) for other in self.fractions if other != node)
                    summed.write(summed.read() + np.where(chance != 0, chance * share, 0.0))
            count = self.merged_count.read()
            for place, (node, summed) in enumerate(zip(self.fractions, sums, strict=True)):
                self._merged(count + place).begin(began + node, summed.read())
            self.merged_count.write(count + len(sums))
            self.first.write(until)


def _room_for_recent(_: Call, state: int) -> Floats:
    return room(_MOST_RECENT, 3, LANES)


def _room_by_year(call: Call, state: int, use: str) -> Floats:
    return room(int(np.max(call.end)) + 3, _MOST_MERGED, 3, LANES)
