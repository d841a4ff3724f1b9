"""Keys that stand for a range of numbers, such as `18-29`, `4+` and `<18`."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

_NUMBER = r"(\d{1,3}(?:,\d{3})+|\d+(?:_\d+)*)(\.\d+)?"
_UNIT = r"(?: ?(?:years?|yrs?|jahre?|ans?))?"
_FORMS = {
    "between": rf"{_NUMBER}{_UNIT} ?(?:[-–—]|\.\.|to) ?{_NUMBER}{_UNIT}",
    "only": rf"{_NUMBER}{_UNIT}",
    "from": rf"(?:>=|≥) ?{_NUMBER}{_UNIT}|{_NUMBER}{_UNIT} ?(?:\+|\.\.|plus|(?:or|and|&) (?:over|older|more|above|up))",
    "above": rf"(?:>|over|above) ?{_NUMBER}{_UNIT}",
    "below": rf"(?:<|under|below) ?{_NUMBER}{_UNIT}",
    "up to": rf"(?:<=|≤|up to) ?{_NUMBER}{_UNIT}|{_NUMBER}{_UNIT} (?:or|and|&) (?:under|below|less)",
}


class Band(NamedTuple):
    """The numbers from `start` up to but not including `stop`.

    `last` is the upper end as it was written, which is one unit of its last digit below `stop`. With `is_above` the
    band was written as `>start`.
    """

    start: float
    stop: float
    last: float = math.nan
    is_above: bool = False


def _ending(start: float, last: Decimal) -> Band:
    return Band(start, float(last + Decimal(1).scaleb(int(last.as_tuple().exponent))), float(last))


def band_in(text: str) -> Band | None:
    """The band that a key stands for, or None if it is not one. A lone `3` is the band `3-3`."""
    plain = text.casefold().strip()
    if re.search(r"(?<![\d.,])[1-9]\d{0,2}\.\d{3}(?!\d)", plain):
        return None  # The point in `5.000+` could mark decimals or thousands.
    form = next((name for name, pattern in _FORMS.items() if re.fullmatch(pattern, plain)), None)
    ends = [Decimal(re.sub("[,_]", "", whole + part)) for whole, part in re.findall(_NUMBER, plain.replace("..", "-"))]
    match form:
        case "between" | "only" if ends[0] <= ends[-1]:
            return _ending(float(ends[0]), ends[-1])
        case "from" | "above":
            return Band(float(ends[0]), math.inf, is_above=form == "above")
        case "below":
            return Band(-math.inf, float(ends[0]))
        case "up to":
            return _ending(-math.inf, ends[0])
    return None


def fitted_together(bands: Sequence[Band]) -> list[Band]:
    """Bands that are alternatives to each other, with each shared end given to one of them.

    Of `18-30` and `30-40`, the later holds 30. Of `60-65` and `>65`, the later starts where the earlier stops.
    """
    stops = {band.last: band.stop for band in bands}
    moved = [band._replace(start=stops.get(band.start, band.start + 1e-9)) if band.is_above else band for band in bands]
    starts = {band.start for band in moved}
    return [band._replace(stop=band.last) if band.start < band.last and band.last in starts else band for band in moved]
