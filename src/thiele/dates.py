"""Dates, held as whole numbers of days since 1970-01-01, and the years between them."""

import datetime
import re

import numpy as np

from thiele.arrays import Floats, Indexes, Numbers

_DAY_ZERO = datetime.date(1970, 1, 1)


def day_number(date: datetime.date) -> float:
    return float(date.toordinal() - _DAY_ZERO.toordinal())


def as_date(day: float) -> datetime.date:
    return _DAY_ZERO + datetime.timedelta(days=day)


def read_date(value: object) -> float | None:
    """The day that a Python date, `2026-12-31` or `date("2026-12-31")` stands for, or None if it is no such thing."""
    if isinstance(value, np.datetime64):
        value = value.astype("M8[D]").item()
    if isinstance(value, datetime.date):
        return day_number(value) if value == value else None  # pandas' missing date is not equal to itself.
    written = (
        re.fullmatch(r'(?:date\(\s*)?"?(\d{4})-(\d\d?)-(\d\d?)"?\s*\)?', value.strip())
        if isinstance(value, str)
        else None
    )
    try:
        return day_number(datetime.date(*map(int, written.groups()))) if written else None
    except ValueError:
        return None


class _Calendar:
    """The months that some days lie in, with a margin. Looking these up is quicker than numpy's own conversions."""

    def __init__(self, earliest: int, latest: int) -> None:
        first, last = np.array([earliest, latest], "M8[D]").astype("M8[M]")
        self.month_starts = np.arange(first, last + 4).astype("M8[D]").astype(np.intp)
        self._month_of_day = np.repeat(np.arange(len(self.month_starts) - 1), np.diff(self.month_starts))

    def month_of(self, days: Indexes) -> Indexes:
        months: Indexes = self._month_of_day[days - self.month_starts[0]]
        return months

    def day_in(self, month: Indexes, days_gone: Indexes) -> Indexes:
        """The day that comes so many days after a month's first, or the month's last if it is too short."""
        day: Indexes = np.minimum(self.month_starts[month] + days_gone, self.month_starts[month + 1] - 1)
        return day


def years_between(start: Numbers, end: Numbers) -> Numbers:
    """The whole calendar months from one date to another, plus the share of the next month that has gone, over 12.

    Months are counted from the earlier date itself, and stop at a short month's end: 31 January, 28 February, 31 March.
    """
    is_known = np.isfinite(start) & np.isfinite(end)
    first, last = (np.where(is_known, each(start, end), 0).astype(np.intp) for each in (np.minimum, np.maximum))
    calendar = _Calendar(int(first.min()), int(last.max()))
    first_month, month = calendar.month_of(first), calendar.month_of(last)
    days_gone = first - calendar.month_starts[first_month]
    month = month - (calendar.day_in(month, days_gone) > last)
    opens, closes = calendar.day_in(month, days_gone), calendar.day_in(month + 1, days_gone)
    years = (month - first_month + (last - opens) / (closes - opens)) / 12
    return np.where(is_known, np.where(end < start, -years, years), np.nan)[()]


def calendar_time(day: Numbers) -> Numbers:
    """The date's year, plus the years from that 1 January to the date."""
    year = np.nan_to_num(np.asarray(day)).astype("M8[D]").astype("M8[Y]")
    time: Numbers = 1970 + year.astype(int) + years_between(year.astype("M8[D]").astype(float), day)
    return time


def duration_at(issued: Numbers, valuation_day: float) -> Numbers:
    """Cover starts as its day begins, and a valuation is taken as its day ends."""
    return years_between(issued, valuation_day + 1)


def step_ends(valuation_day: float, steps: int, months_each: int) -> Floats:
    """The last day of each step of so many months, counted from the end of the valuation date."""
    start = np.array(int(valuation_day) + 1)
    calendar = _Calendar(int(start), int(start) + 31 * steps * months_each)
    days_gone, months = start - calendar.month_starts[0], months_each * np.arange(1, steps + 1)
    return (calendar.day_in(months, days_gone) - 1).astype(float)


def day_after(start: float, years: float) -> float:
    """The day that begins nearest to so many years after a date. This undoes `years_between`."""
    whole_months, part = divmod(12 * years, 1.0)
    first = np.array(int(start), "M8[D]")
    month = first.astype("M8[M]")
    month_starts = (month + int(whole_months) + np.arange(3)).astype("M8[D]").astype(float)
    opens, closes = np.minimum(month_starts[:2] + (first - month).astype(float), month_starts[1:] - 1)
    return float(round(opens + part * (closes - opens)))
