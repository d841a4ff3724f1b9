"""A column of dates, as people save them, becomes days since 1970-01-01 here.

Each distinct text is read once, in both orders of day and month, so the work hardly grows with the number of rows.
"""

import math
import re
from datetime import date
from enum import IntEnum
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from thiele.arrays import Floats, Indexes
from thiele.tables.headers import fold

Order = Literal["day first", "month first"]

FEW = 200  # So many cells nearly always show their order.
_EPOCH = date(1970, 1, 1).toordinal()
_TIME_OF_DAY = (
    r"(?i)(?:[T_:]|,?\s+(?:at\s+)?)(?:[01]?\d|2[0-3]):[0-5]\d(?::[0-6]\d(?:[.,:]\d+)?)?"
    r"\s*(?:[ap]\.?m\.?)?\s*(?:Z|UTC|GMT|[A-Z]{1,2}[SDE]T)?\s*(?:[+-]\d\d(?::?\d\d)?)?$"
)
_PACKED_TIME = r"^(\d{8})T?(?:[01]\d|2[0-3])[0-5]\d[0-5]\dZ?$"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b|[年月日]")
_MONTH_NAMES = (  # in English, German, French, Spanish, Italian and Dutch
    "january januar janner janvier enero gennaio januari",
    "february februar fevrier febrero febbraio februari",
    "march marz maerz mrz mars marzo maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio mei",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august aout agosto augustus",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre",
)


class Fault(IntEnum):
    """A fault is the reason why a cell gives no date."""

    NONE = 0
    NOT_A_DATE = 1
    NO_SUCH_DAY = 2
    SHORT_YEAR = 3
    NO_ORDER = 4
    OTHER_ORDER = 5
    DAY_COUNT = 6


_YEAR_FIRST = "write it as year, month and day, such as 1980-04-21"
CAUSES = {
    Fault.NOT_A_DATE: ("is not a date", _YEAR_FIRST),
    Fault.NO_SUCH_DAY: ("is a date that does not exist", "correct its day or its month"),
    Fault.SHORT_YEAR: ("has a two-digit year, which could be in either century", "save the years with four digits"),
    Fault.NO_ORDER: (
        "is ambiguous: nothing in its column says whether the day or the month comes first",
        f'{_YEAR_FIRST}, or add `dates "day first"` or `dates "month first"` to a book\'s `policies` line',
    ),
    Fault.OTHER_ORDER: (
        "does not exist when read {order}",
        "write all the column's dates in one order, and check any `dates` on the book's `policies` line",
    ),
    Fault.DAY_COUNT: (
        "is not a date: it may count days, but programs count from different days",
        "format the column as dates, and save it again",
    ),
}


class Dates(NamedTuple):
    """Dates are days since 1970-01-01, and each cell's `Fault`. A day is NaN where there is a fault."""

    days: Floats
    faults: NDArray[np.int8]


class _Reading(NamedTuple):
    day_first: float = math.nan
    month_first: float = math.nan
    fault: int = Fault.NONE
    shows_order: bool = False


def _day(year: int, month: int, day: int) -> float:
    try:
        return date(year, month, day).toordinal() - _EPOCH
    except ValueError:
        return math.nan


def _month(word: str) -> int | None:
    months = [n for n, names in enumerate(_MONTH_NAMES, 1) if any(name.startswith(word) for name in names.split())]
    return months[0] if len(word) >= 3 and len(months) == 1 else None


def _parts(text: str) -> list[str]:
    """The runs of digits and of letters. Eight digits are split where the year is: no month is numbered 18 to 21."""
    if re.fullmatch(r"[0-9]{8}", text):
        ends_in_year = "18" <= text[4:6] <= "21"
        return [text[:2], text[2:4], text[4:]] if ends_in_year else [text[:4], text[4:6], text[6:]]
    bare = _FILLER.sub(" ", _WEEKDAY.sub("", fold(text)))
    return re.findall(r"[0-9]+|[a-z]+", bare) if re.fullmatch(r"[0-9a-z\s./,_'\\-]{,40}", bare) else []


def _in_century(year: int, month: int, day: int, latest: float | None) -> float | None:
    """A two-digit year is in the 1900s if the 2000s would be too late. Otherwise it is not known."""
    later = _day(2000 + year, month, day)
    return _day(1900 + year, month, day) if math.isnan(later) or (latest is not None and later > latest) else None


@lru_cache(maxsize=200_000)
def _read(text: str, latest: float | None, day_zero: float | None) -> _Reading:
    if re.fullmatch(r"[1-9][0-9]{4}(\.[0-9]+)?", text):
        if day_zero is None:
            return _Reading(fault=Fault.DAY_COUNT)
        return _Reading(day_zero + int(text[:5]), day_zero + int(text[:5]))
    if re.fullmatch(r"[0-9]{6}", text):
        return _Reading(fault=Fault.SHORT_YEAR)
    parts = _parts(text)
    if len(parts) != 3:
        return _Reading(fault=Fault.NOT_A_DATE)
    is_year_first = len(parts[0]) == 4 and parts[0].isdigit()
    year, first, second = parts if is_year_first else (parts[2], parts[0], parts[1])
    is_either_order = not is_year_first and first.isdigit() and second.isdigit()
    if second.isalpha():
        first, second = second, first
    if first.isalpha():
        first = str(_month(first))
    if not re.fullmatch(r"(\d\d|[1-9]\d{3}) \d\d? \d\d?", f"{year} {first} {second}"):
        return _Reading(fault=Fault.NOT_A_DATE)
    month_first = int(first), int(second)
    orders = [month_first[::-1] if is_either_order else month_first, month_first]
    # A last part such as 15 could itself be a day, after a year of two digits.
    return _reading(year, orders, latest, shows_order=is_either_order and int(year) > 31)


def _reading(year: str, orders: list[tuple[int, int]], latest: float | None, shows_order: bool) -> _Reading:
    """`orders` has the month and the day, first as read day first and then as read month first."""
    if len(year) == 4:
        day_first, month_first = (_day(int(year), *order) for order in orders)
    else:
        one, other = (_in_century(int(year), *order, latest) for order in orders)
        if one is None or other is None:
            return _Reading(fault=Fault.SHORT_YEAR)
        day_first, month_first = one, other
    if math.isnan(day_first) and math.isnan(month_first):
        return _Reading(fault=Fault.NO_SUCH_DAY if len(year) == 4 else Fault.SHORT_YEAR)
    return _Reading(day_first, month_first, Fault.NONE, shows_order)


def _readings(texts: pl.Series, latest: float | None, day_zero: float | None) -> tuple[Floats, Indexes]:
    """The reading of each distinct text as [field, text], and each row's place among those texts."""
    texts = texts.fill_null("")
    if (texts.str.len_bytes() > 10).any():
        texts = texts.str.replace(_TIME_OF_DAY, "").str.replace(_PACKED_TIME, "$1")
    distinct = texts.unique()
    places = texts.replace_strict(distinct, np.arange(len(distinct)), return_dtype=pl.Int64).to_numpy()
    fields = [field for text in distinct.to_list() for field in _read(text, latest, day_zero)]
    return np.array(fields, dtype=float).reshape(-1, 4).T, places


def first_order_shown(texts: pl.Series) -> tuple[Order, int] | None:
    """The order of the first text that can be read in only one, and the index of that text."""
    if not len(texts):
        return None
    if len(texts) > FEW and (shown := first_order_shown(texts[:FEW])):
        return shown
    (day_first, month_first, _, shows_order), places = _readings(texts, -math.inf, None)
    settles = ((np.isnan(day_first) != np.isnan(month_first)) & (shows_order == 1))[places]
    if not settles.any():
        return None
    index = int(settles.argmax())
    return "day first" if np.isnan(month_first[places[index]]) else "month first", index


def _plain_days(texts: pl.Series, order: Order | None) -> Floats | None:
    """The days, if every text that is not empty is a sound date in one form of ten characters. This is much quicker."""
    lengths = texts.str.len_bytes()
    if lengths.null_count() or lengths.max() != 10 or not lengths.is_in([0, 10]).all():
        return None
    first = texts[lengths.arg_max() or 0]
    if re.fullmatch(r"\d{4}([-/.])\d\d\1\d\d", first):
        form = first[4].join(["%Y", "%m", "%d"])
    elif order and re.fullmatch(r"\d\d([-/.])\d\d\1\d{4}", first):
        form = first[2].join(["%d", "%m", "%Y"] if order == "day first" else ["%m", "%d", "%Y"])
    else:
        return None
    days = texts.str.to_date(form, strict=False, cache=False).to_physical().cast(pl.Float64).to_numpy()
    return days if ((days >= _day(1000, 1, 1)) | (lengths == 0).to_numpy()).all() else None


def _dates_as_they_are(days: Floats) -> Dates:
    return Dates(days, np.isnan(days).astype(np.int8) * np.int8(Fault.NOT_A_DATE))


def read_dates(
    column: pl.Series, order: Order | None = None, latest: float | None = None, day_zero: float | None = None
) -> Dates:
    """The dates in a column of text, numbers, dates or times. A time of day is dropped.

    With no `order`, a date that could be read in either has the fault `NO_ORDER`. `latest` is a day that no date can be
    after, which may settle a two-digit year. `day_zero` is the day from which a number of five digits counts.
    """
    if column.dtype in (pl.Date, pl.Datetime):
        return _dates_as_they_are(column.dt.date().to_physical().cast(pl.Float64).to_numpy())
    texts = column.cast(pl.String).str.strip_suffix(".0") if column.dtype != pl.String else column
    if (plain := _plain_days(texts, order) if len(texts) else np.zeros(0)) is not None:
        return _dates_as_they_are(plain)
    (day_first, month_first, faults, _), places = _readings(texts, latest, day_zero)
    if order is None:
        days = np.where(day_first == month_first, day_first, np.nan)
    else:
        days = day_first if order == "day first" else month_first
    faults[np.isnan(days) & (faults == Fault.NONE)] = Fault.OTHER_ORDER if order else Fault.NO_ORDER
    return Dates(days[places], faults.astype(np.int8)[places])
