"""This module checks one index's levels or returns, and turns them into the logs of its levels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from thiele.arrays import Floats
from thiele.scenarios.records import period_name
from thiele.tables.life_table import BadTableError

ADD_RETURNS = "if they are returns, add `returns` after the file's name"
_DROP_RETURNS = "if they are levels, remove `returns`"
_START_LATER = f"{ADD_RETURNS}, and remove time 0"
_AS_FRACTIONS = "write 3% as `3%` or 0.03, or put `%` in the column's header"
_SAMPLE_SCENARIOS = 200


@dataclass(frozen=True)
class IndexValues:
    """`values` is [date, scenario] from time 0, with NaN for a blank. It becomes the logs in place."""

    header: str
    values: Floats
    labels: Sequence[str]
    step: int  # Months between dates.
    unit: str

    def logs_of_levels(self) -> Floats:
        values = self.values
        self._refuse(np.isnan(values), "", "fill in every level from time 0")
        sample = np.abs(values[:, :_SAMPLE_SCENARIOS])
        if np.median(sample[0]) < 0.25 and np.median(sample) < 0.25:
            is_suspect = values <= 0 if (values <= 0).any() else values < 0.25
            remedy = f"{ADD_RETURNS}; if they are levels, scale them to start at 1 or 100"
            self._refuse(is_suspect, "and its values look like returns or rates, not levels", remedy)
        self._refuse(values <= 0, "but a level must be positive", f"correct it; {ADD_RETURNS}")
        if np.median(sample[1] / sample[0]) < 0.1:
            self._refuse(values < 0.1 * values[0], "and its later values look like returns, not levels", _START_LATER)
        self._refuse_leaps()
        if _look_like_growth_factors(sample):
            remedy = "give the levels, or subtract 1 from each and add `returns` after the file's name"
            self._refuse(values != 1, "and its values look like 1 plus each period's return, not levels", remedy)
        return np.log(values, out=values)

    def logs_of_returns(self, states_unit: bool, titles_mention_unit: bool) -> Floats:
        values = self.values
        values[0, np.isnan(values[0])] = 0.0
        self._refuse(values[:1] != 0, "so its values look like levels: returns start a period later", _DROP_RETURNS)
        self._refuse(np.isnan(values), "", "fill in every period's return")
        if not states_unit:
            if titles_mention_unit:
                cause = f"a title or note mentions a unit such as per cent: are the returns of `{self.header}` in it?"
                raise BadTableError(cause, "if so, put `%` in its name or its cells; if not, reword that text")
            self._refuse_large_returns()
        self._refuse(values <= -1, "which is a return of -100% or less", f"correct it, and {_AS_FRACTIONS}")
        np.log1p(values, out=values)
        for date in range(1, len(values)):
            values[date] += values[date - 1]
        return values

    def _refuse_leaps(self) -> None:
        """A level that leaps has changed its base, or has a thousands separator that was read as a decimal mark."""
        is_leap = np.zeros(self.values.shape, dtype=np.bool_)
        for date in range(1, len(self.values)):
            is_leap[date] = self.values[date] / 50 > self.values[date - 1]
        remedy = "keep one base throughout, and write no thousands separators"
        self._refuse(is_leap, "which is over 50 times the level before it", remedy)

    def _refuse_large_returns(self) -> None:
        """Refuse returns whose typical size no market has. A few periods may be a shock, and get more room."""
        sample = self.values[1:, :_SAMPLE_SCENARIOS]
        years = self.step / 12
        size, drift = float(np.median(np.abs(sample))), abs(float(np.median(sample)))
        is_long = sample.size * years >= 2 and sample.size >= 8
        if size <= 0.75 and not (is_long and (size > 0.6 * years**0.5 or drift > 0.5 * years)):
            return
        is_large = np.abs(self.values) >= size
        if size > 0.75 and (sample > 0).all():
            remedy = f"{_DROP_RETURNS} and start at time 0; if they are returns, {_AS_FRACTIONS}"
            self._refuse(is_large, "and its values look like levels or percentages, not returns", remedy)
        self._refuse(is_large, "and its returns look like percentages", _AS_FRACTIONS)

    def _refuse(self, is_bad: NDArray[np.bool_], comment: str, remedy: str) -> None:
        """Raise an error at the first bad date of the first scenario that has one."""
        if not is_bad.any():
            return
        scenario = int(is_bad.any(axis=0).argmax())
        date = int(is_bad[:, scenario].argmax())
        value = self.values[date, scenario]
        place = f"scenario {self.labels[scenario]}, {period_name(date * self.step, self.unit)}"
        found = f"is blank in {place}" if np.isnan(value) else f"is {value:g} in {place}, {comment}"
        raise BadTableError(f"`{self.header}` {found}", remedy)


def _look_like_growth_factors(sample: Floats) -> bool:
    """Levels fan out as time passes, while 1 plus a return keeps the same spread about 1."""
    dates, count = sample.shape
    if dates <= 10 or count < 20:
        return False
    spreads = np.log(sample[1:]).std(axis=1)
    is_steady = spreads[0] > 1e-9 and spreads[-5:].mean() > spreads[0] / 2 and spreads[:5].mean() * 1.2 > spreads.mean()
    return bool(is_steady and abs(np.median(sample[-1]) - 1) < 0.2)
