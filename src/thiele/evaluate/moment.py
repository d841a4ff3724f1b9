"""When a formula is read, and for whom."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thiele.arrays import Flags, Numbers

INSTANT = 1e-9  # Two times closer than this many years are one.
ZERO: Numbers = np.float64(0.0)


class Moment(NamedTuple):
    """Times in years since issue: that of the reading, one in the policy month that it belongs to, and the valuation
    date.

    A payment in arrears at t = 1 has a `period_start` below 1, which is how it comes to be in policy year 1.
    `entered` is when the policy last came into its state, and `time_in_state` how long it has been there.
    """

    t: Numbers = ZERO
    period_start: Numbers = ZERO
    valuation_time: Numbers = ZERO
    entered: Numbers = ZERO
    time_in_state: Numbers = ZERO

    @classmethod
    def closing(cls, t: Numbers, valuation_time: Numbers = ZERO) -> "Moment":
        """The moment as the end of the period before it."""
        return cls(t, t - INSTANT, valuation_time)

    @classmethod
    def of_period(cls, frequency: int, start: Numbers, valuation_time: Numbers) -> "Moment":
        """The moment at which the chance for a period is read: its start, with `month` the last of a dated period."""
        return cls(start, start + (1 / frequency - 1 / 12 + INSTANT) if frequency else start, valuation_time)

    def period(self, frequency: int) -> Numbers:
        """The number, from 1, of the policy year or month that the moment belongs to."""
        number: Numbers = np.floor(self.period_start * frequency) + 1
        return number


AT_ISSUE = Moment()


@dataclass(frozen=True, eq=False)
class InForce:
    """Where the policies of a portfolio stand at the valuation date, which is where their `show` lines are taken from.

    `unanswered`, as [policy, 1], gains the policies for which a result such as the IRR has no answer.
    """

    duration: Numbers
    state: int
    unanswered: Flags
