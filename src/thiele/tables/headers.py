"""What a column's header says that it holds."""

import re
import unicodedata
from typing import Literal, NamedTuple

from thiele.tables.numbers import Cell, to_number
from thiele.tables.sheets import cell_text

_AGE = re.compile(
    r"(exact|attained|issue|select)?(x|\[x\]|ages?|alter|edad|eta|idade|leeftijd|alder)(x|\[x\])?((in)?years?)?"
)
_UNITS = (
    (5, r"(per|/|[x*×])\s*100[,. ]?000\b|per hundred thousand|^100[,. ]?000\s*[*×.]?"),
    (4, r"(per|/|[x*×])\s*10[,. ]?000\b|^10[,. ]?000\s*[*×.]?"),
    (4, r"\bbps?\b|basis points"),
    (3, r"(per|/|(?<= )x|[*×])\s*1[,. ]?000\b|(per|pro|pour) ?(thousand|mille|mil\b)|‰|^1[,. ]?000\s*[*×.]?"),
    (3, r"[x*×]?\s*10\^?3(?![0-9])\s*[*×]?|1,?000\s*[*×]?\s*(?=q)"),
    (2, r"%|per ?cent|prozent|pour ?cent|per 100\b"),
)
_OPEN_AGE = r"(\+|(or|and|&) (over|older|more|above|up)|plus)"
_AGE_CELL = re.compile(rf"(\d{{1,5}})(?:[.,]0*)?(?: ?(?:years?|yrs?))? ?(?:[-–] ?(\d+)|{_OPEN_AGE})?\.*")


class Notation(NamedTuple):
    """q or l at age `row + offset`, in the select year `since` (None if ultimate), times 10^`shift`."""

    symbol: Literal["q", "l"]
    offset: int
    since: int | None
    shift: int


def fold(cell: Cell) -> str:
    """Lower case, with no accents; subscripts become plain letters."""
    letters = unicodedata.normalize("NFKD", cell_text(cell).replace("\u2212", "-").replace("\u2013", "-"))
    return "".join(c for c in letters if not unicodedata.combining(c)).casefold().strip()


def _compact(text: str) -> str:
    return re.sub(r"[\s_(){},:]", "", text)


def is_age_header(cell: Cell) -> bool:
    return isinstance(cell, str) and len(cell) < 40 and bool(_AGE.fullmatch(_compact(fold(cell))))


def unit_of(cell: Cell) -> tuple[int, str]:
    """The power of ten that the text says its rates are multiplied by, and the rest of the text."""
    text = fold(cell)
    for shift, pattern in _UNITS:
        if re.search(pattern, text):
            return shift, re.sub(r"\bin\b|\[\s*\]", "", re.sub(pattern, " ", text, count=1))
    return 0, text


def notation(cell: Cell, loose: bool = False) -> Notation | None:
    """`loose` also takes a header with other words around the symbol, such as `qx male`."""
    shift, text = unit_of(re.sub(r"(?i)(?<=[ql])x(?=\s*[x*×/])", "x ", cell_text(cell)))
    match = re.fullmatch(r"([ql])(?:x?|x\+(\d{1,3})|(\[x(?:-(\d{1,3}))?\])(?:\+(\d{1,3}))?)", _compact(text))
    if match is None:
        word = re.search(r"(?<![a-z0-9])([ql])[_ (]?x(?![a-z+])", text) if loose else None
        if loose and not word and re.search("death probability|probability of (death|dying)", text):
            return Notation("q", 0, None, shift)
        return Notation("q" if word[1] == "q" else "l", 0, None, shift) if word else None
    symbol: Literal["q", "l"] = "q" if match[1] == "q" else "l"
    if match[3]:
        since = int(match[5] or 0)
        return Notation(symbol, since - int(match[4] or 0), since, shift)
    return Notation(symbol, int(match[2] or 0), None, shift)


def age_in(cell: Cell) -> int | None:
    """The age in `40`, `40-41`, `100+` or `100 or over`."""
    if "e" in str(cell).lower() and (number := to_number(cell, ".")) is not None:
        cell = number
    match = _AGE_CELL.fullmatch(re.sub(r"^('|(≤|<=) ?)", "", re.sub(r"^(under|<) ?1( year)?$", "0", fold(cell))))
    if match is None or (match[2] and int(match[2]) != int(match[1]) + 1):
        return None
    return int(match[1])
