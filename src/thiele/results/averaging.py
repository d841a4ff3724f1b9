"""This module averages rows of figures over the scenarios, a part at a time, so that memory stays small.

Tables are worked out with a row for each scenario. A contract with no scenarios is the case of one row.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from thiele.arrays import Floats, Numbers, matrix
from thiele.ir.contract import Basis
from thiele.results.valuation import Valuation

Figures = NDArray[np.float64]
Key = TypeVar("Key", bound=Hashable)


def varies_by_scenario(valuation: Valuation, basis: Basis) -> bool:
    """Whether the valuation's results on that basis are means over scenarios."""
    return valuation.is_over_scenarios and basis.reads_a_scenario(basis.cashflows)


def parts_of(valuation: Valuation, varies: bool) -> Iterator[Valuation]:
    """Valuations that between them have a row for each scenario, or the valuation itself if nothing varies."""
    if varies and valuation.is_over_scenarios:
        yield from (part.valuation for part in valuation.in_scenarios())
    else:
        yield valuation


def parts_on(valuation: Valuation, basis: Basis) -> Iterator[Valuation]:
    return parts_of(valuation, varies_by_scenario(valuation, basis))


def by_row(values: Numbers, rows: int, length: int | None = None) -> Floats:
    """The values as [row, figure], however few axes they came with."""
    whole = matrix(values)
    return np.broadcast_to(whole, (rows, whole.shape[1] if length is None else length))


class Mean:
    """The mean of the rows that have been added. Where a row is shorter than the others, the rest of it is 0."""

    def __init__(self) -> None:
        self.count = 0
        self.value: Figures = np.zeros(0)
        self._squares: Figures = np.zeros(0)  # The sum of the squared distances from the mean.

    def add(self, values: Numbers, rows: int) -> None:
        whole = matrix(values)  # A single row stands for them all.
        mean = whole.mean(axis=0) + 0.0
        squares = ((whole - mean) ** 2).sum(axis=0)
        if self.count:
            length = max(len(mean), len(self.value))
            mean, squares, old_mean, old_squares = (
                np.pad(each, (0, length - len(each))) for each in (mean, squares, self.value, self._squares)
            )
            gap, share = mean - old_mean, rows / (self.count + rows)
            mean, squares = old_mean + gap * share, old_squares + squares + gap**2 * self.count * share
        self.count, self.value, self._squares = self.count + rows, mean, squares

    @property
    def standard_error(self) -> Figures:
        """It is NaN for a single row."""
        return np.sqrt(self._squares / (self.count * (self.count - 1) or np.nan))


class Means(Generic[Key]):
    """A mean under each of some keys."""

    def __init__(self) -> None:
        self.of: dict[Key, Mean] = {}

    def add(self, values: Mapping[Key, Numbers], rows: int) -> None:
        for key, each in values.items():
            self.of.setdefault(key, Mean()).add(each, rows)

    def values(self) -> dict[Key, Figures]:
        return {key: mean.value for key, mean in self.of.items()}


def mean_on(valuation: Valuation, basis: Basis, work: Callable[[Valuation], Numbers]) -> Figures:
    """The mean over the scenarios of something that is [row, figure]."""
    mean = Mean()
    for part in parts_on(valuation, basis):
        mean.add(work(part), part.size)
    return mean.value
