"""Paths are the levels of some indices over time in each of many scenarios, held as logarithms."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from thiele.arrays import Floats
from thiele.limits import too_much
from thiele.tables.life_table import BadTableError

GENERATED_NUMBERS = 150_000_000


class Paths(ABC):
    """Paths give each index at evenly spaced dates from time 0. They are compared and hashed by identity."""

    count: int  # The number of scenarios.
    names: tuple[str, ...]  # The indices, as a spec writes them.
    frequency: int  # Dates a year: 12, 4, 2 or 1.
    last: float  # The last date, in years.

    @property
    @abstractmethod
    def labels(self) -> Sequence[str]:
        """What each scenario is called, in order."""

    @abstractmethod
    def logs(self, name: str, years: float) -> Floats:
        """The log of an index's level as [date, scenario], up to `years` at least, or else up to the last date.

        The array is C-contiguous, cached and read-only, and any thread may ask for it.
        """


class NotAnIndex(NamedTuple):
    """This is the error that a column of a scenario file gives when it is used as an index."""

    cause: str
    remedy: str


class FilePaths(Paths):
    """These paths were read from a file. Asking for a column that is not an index raises `BadTableError`."""

    def __init__(
        self, labels: Sequence[str], frequency: int, periods: int, columns: Mapping[str, Floats | NotAnIndex]
    ) -> None:
        self.count = len(labels)
        self.names = tuple(columns)
        self.frequency = frequency
        self.last = periods / frequency
        self._labels = tuple(labels)
        self._columns = dict(columns)

    @property
    def labels(self) -> Sequence[str]:
        return self._labels

    def logs(self, name: str, years: float) -> Floats:
        column = self._columns[name]
        if isinstance(column, NotAnIndex):
            raise BadTableError(column.cause, column.remedy)
        column.flags.writeable = False  # Set here, since a pickle does not always keep the flag.
        return column


class BrownianPaths(Paths):
    """These paths have one index, `brownian`, whose log is standard Brownian motion, drawn monthly on demand.

    Each month has a stream of its own, whose kth number belongs to scenario k. So a path depends neither on the
    number of scenarios nor on how far the paths have been drawn.
    """

    names = ("brownian",)
    frequency = 12
    last = math.inf

    def __init__(self, count: int, seed: int) -> None:
        self.count = count
        self.seed = seed
        self._drawn: Floats = np.empty((0, count))
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type["BrownianPaths"], tuple[int, int]]:
        """Another process draws the same paths again, which is quicker than sending them."""
        return BrownianPaths, (self.count, self.seed)

    @cached_property
    def labels(self) -> Sequence[str]:
        return tuple(str(number) for number in range(1, self.count + 1))

    def logs(self, name: str, years: float) -> Floats:
        if name not in self.names:
            raise KeyError(name)
        most_dates = GENERATED_NUMBERS // self.count
        months = max(years, 0.0) * 12 - 1e-9
        if not months <= most_dates - 1:
            raise too_much(
                None,
                f"{self.count:,} monthly paths of {years:g} years need more than {GENERATED_NUMBERS:,} numbers",
                "use fewer paths or a shorter term",
            )
        dates = math.ceil(months) + 1
        with self._lock:
            if dates > len(self._drawn):
                # Growing by a quarter at least keeps a run of small requests from copying the paths each time.
                self._drawn = self._extended(min(max(dates, len(self._drawn) * 5 // 4), most_dates))
            return self._drawn

    def _extended(self, dates: int) -> Floats:
        """A longer copy of the paths drawn so far, which other threads may still be reading."""
        paths = np.zeros((dates, self.count))
        paths[: len(self._drawn)] = self._drawn
        for month in range(max(len(self._drawn), 1), dates):
            paths[month] = paths[month - 1] + math.sqrt(1 / 12) * self._normals(month)
        paths.flags.writeable = False
        return paths

    def _normals(self, month: int) -> Floats:
        """One standard normal number for each scenario.

        numpy guarantees the raw bits of PCG64 for a given seed, but not what its distributions make of them.
        """
        from scipy.special import ndtri

        stream = np.random.SeedSequence(abs(self.seed), spawn_key=(int(self.seed < 0), month))
        bits = np.random.PCG64(stream).random_raw(self.count) >> np.uint64(12)
        uniforms = (bits.view(np.int64) + 0.5) * 2.0**-52  # Exact, and never 0 or 1.
        normals: Floats = ndtri(uniforms)
        return normals
