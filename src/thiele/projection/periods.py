"""A projection summed up by policy years or months, which is all that a profit test needs of it."""

from abc import ABC, abstractmethod

import numpy as np

from thiele.arrays import ByState, Flags, Floats, Numbers
from thiele.evaluate.moment import INSTANT
from thiele.projection.grid import require_steps
from thiele.projection.matrices import Matrix


class Periods(ABC):
    """The periods from `start` to `end`. Arrays are [policy, step], where step k ends at `times[k]`.

    Step 0 has no length, and nor has any step that ends before the start or starts after the end. These are per policy
    in each state at a step's start:

    - `moves[source][target]` is the chance of that state at the step's end.
    - `outgo[state]` is outgo less income, with interest to the step's end.

    `growth` is what 1 grows to over each step. `chances[state]` is the chance of that state at each time, and
    `is_open[state]` says whether anything then remains to be paid. `initial` is the outgo before issue.
    """

    growth: Floats
    moves: Matrix
    outgo: ByState
    initial: Numbers

    def __init__(self, frequency: int, start: Numbers, end: Numbers) -> None:
        require_steps(np.max(end) * frequency)
        self.frequency, self.start, self.end = frequency, start, end
        self.edges = np.arange(np.ceil(np.max(end) * frequency - 1e-6) + 1)[None] / frequency
        self.times: Floats = np.minimum(np.maximum(self.edges, start), end)
        self.is_active: Flags = np.diff(self.times, prepend=self.times[:, :1]) > INSTANT
        self.is_last: Flags = self.is_active & (self.edges > end - INSTANT)

    @property
    @abstractmethod
    def chances(self) -> ByState: ...

    @property
    @abstractmethod
    def is_open(self) -> dict[int, Flags]: ...
