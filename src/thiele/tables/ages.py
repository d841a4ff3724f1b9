"""This module recognises ages, and the headers over them, as statistical offices and actuaries write them."""

import re
from functools import lru_cache

from thiele.tables.bands import band_in
from thiele.tables.headers import compact, fold, words_of
from thiele.tables.numbers import Cell, is_number, to_number
from thiele.tables.sheets import cell_text

_AGE = "ages?|alter|edad|edades|eta|idades?|leeftijd|alder|ika|wiek|vek|anb|alb|年齢|年龄"
_SHORT_HEADER = re.compile(rf"(exact|attained|issue|select)?(x|\[x\]|{_AGE})(x|\[x\])?((in)?years?)?")
_QUALIFIERS = re.compile(
    r"x|exact|exac?t[ao]s?|attained|completed?|single|last|nearest|birthday|group|interval|in|en|of|years?|yrs"
    r"|vollendetes|jahren?|revolus?|atteint|annees|ans|anos|anni"
)

_YEARS = r"(?: ?(?:years?|yrs?|jahre?|ans?|anos?|anni|anno|jaar|ar|歳|岁|年))?"
_AND_OVER = (
    r"\+|plus|(?:or|and|&) (?:over|older|more|above|up)|(?:und|u\.|oder) (?:alter|mehr)|(?:ou|et) plus"
    r"|(?:y|o|ou|e) (?:mas|mais|piu|oltre)|(?:of|en) ouder|以上"
)
_AGE_CELL = re.compile(
    rf"(?:age )?(?P<below>(?:≤|<=) ?)?(?P<age>\d{{1,5}})(?:[.,]0*)?{_YEARS}"
    rf" ?(?:(?:-|to) ?(?P<next>\d{{1,5}})|(?P<over>{_AND_OVER}))?{_YEARS}\.*"
)
_INFANT = re.compile(rf"(under|less than|unter|moins de|menos de|<) ?1{_YEARS}")


def is_age_header(cell: Cell) -> bool:
    """Whether the cell heads a column of ages, as `x`, `Age exact x` and `Vollendetes Alter` do."""
    return isinstance(cell, str) and 0 < len(cell) < 40 and not cell[0].isdigit() and _names_ages(cell)


@lru_cache(maxsize=1024)
def _names_ages(header: str) -> bool:
    if _SHORT_HEADER.fullmatch(compact(fold(header))):
        return True
    words = words_of(re.sub(r"\bx (to|-) x ?\+ ?[1n]\b", "", fold(header)))
    others = [word for word in words if not re.fullmatch(_AGE, word)]
    return len(others) < len(words) and all(_QUALIFIERS.fullmatch(word) for word in others)


def _match(cell: Cell) -> re.Match[str] | None:
    if "e" in str(cell).lower() and (number := to_number(cell, ".")) is not None:
        cell = number
    text = fold(cell).removeprefix("'")
    match = _AGE_CELL.fullmatch("0" if _INFANT.fullmatch(text) else text)
    spans_years = match and match["next"] and int(match["next"]) != int(match["age"]) + 1
    return None if spans_years else match


def age_in(cell: Cell) -> int | None:
    """The age in `40`, `40 Jahre`, `40-41`, `100+` or `100 or over`."""
    match = _match(cell)
    return int(match["age"]) if match else None


def is_age_in_words(cell: Cell) -> bool:
    """Whether the cell says for itself that it is an age, as `40 years` does."""
    return age_in(cell) is not None and any(letter.isalpha() for letter in str(cell))


def is_band(cell: Cell) -> bool:
    """Whether the cell is a range of numbers, such as `18-29`, `4+` or `<18`."""
    return isinstance(cell, str) and not is_number(cell) and band_in(cell) is not None and not is_single_age(cell)


def is_single_age(cell: Cell) -> bool:
    """Whether the cell is one age, as `40` and `40 Jahre` are, and `40-41` and `100+` are not."""
    match = _match(cell)
    return match is not None and not (match["below"] or match["next"] or match["over"])


def as_band(cell: Cell) -> str:
    """An age as a lookup's key: as written if that is a band, and otherwise with signs for its words."""
    match = _match(cell)
    if match is None or band_in(cell_text(cell)):
        return cell_text(cell)
    ending = f"-{match['next']}" if match["next"] else "+" if match["over"] else ""
    return f"{'<=' if match['below'] else ''}{match['age']}{ending}"
