"""A header or a title may give rates a unit: per cent, per thousand, and so on.

A unit is held as its shift: the power of ten that the printed rates have been multiplied by.
"""

import re

from thiele.tables.headers import fold
from thiele.tables.numbers import Cell
from thiele.tables.sheets import cell_text

_PERCENT = r"%|\b(?:per ?cent(?:age)?|prozent|pour ?cent|por ?cie?nto|pct)"
_PER_MILLE = r"‰|\b(?:per|pro|pour|por) ?(?:thousand|mille|mil|tausend)\b"
_BASIS_POINTS = r"(?<![a-z])bps?\b|basis points"
# A margin, a share or a rate of interest: `34%` is a quantity, where `2020 %` is a year and then a unit.
_QUANTITY = re.compile(rf"(?<![\d.,])(?!(?:19|20)\d\d\b)\d+(?:[.,]\d+)? ?(?:{_PERCENT}|{_PER_MILLE}|{_BASIS_POINTS})")
_POWER = r"10\^-?[2-6](?!\d)|1[,. ']?000[,. ']?000(?!\d)|10{0,2}[,. ']?000(?![,. ']?000|\d)"
_TIMES = r"\b(?:per|pro|pour|por|je) ?|/ ?|[*×] ?|(?<![a-z])x ?"
_MULTIPLIED = re.compile(
    rf"(?:{_TIMES})(?P<a>{_POWER}|100\b(?![,. ']\d))|(?<![\d.,])(?P<b>{_POWER}|^100) ?[*×.·]? ?(?=q)"
)
_IN_WORDS = ((6, r"\bper million"), (5, r"\bper hundred thousand"), (4, _BASIS_POINTS), (3, _PER_MILLE))
_LONE_PERCENT = re.compile(
    rf"[(\[] ?(?:(?:in|en|em|as a) )?(?:{_PERCENT}) ?[)\]]"
    rf"|^(?:{_PERCENT})(?= ?q)|(?:{_PERCENT})\W*$|\bin (?:{_PERCENT})(?! of)"
)
_RADIX = re.compile(r"surviv|born|births|radix|uberlebend|geboren|sopravviv|naissances")


def _folded(cell: Cell) -> str:
    """Folded text in which a power of ten is still one, and quantities such as `34%` are gone."""
    text = re.sub("10(?=[⁻²³⁴⁵⁶])", "10^", cell_text(cell)).replace("**", "^")
    return _QUANTITY.sub(" loaded ", re.sub(r"_(?=per|pour|pct|1)|(?<=per|our)_|(?<=\d)_(?=000)", " ", fold(text)))


def _shift_of(power: str) -> int:
    return int(power[-1]) if "^" in power else power.count("0")


def unit_of(header: Cell) -> tuple[int, str]:
    """The shift that the header plainly states, or 0, and the rest of its folded text."""
    text = _folded(header)
    if match := _MULTIPLIED.search(text):
        return _shift_of(match["a"] or match["b"]), _without(text, match)
    for shift, pattern in (*_IN_WORDS, (2, _LONE_PERCENT.pattern)):
        if match := re.search(pattern, text):
            return shift, _without(text, match)
    return 0, text


def _without(text: str, unit: re.Match[str]) -> str:
    return re.sub(r"\b(in|en)\b|\[\s*\]", "", f"{text[: unit.start()]} {text[unit.end() :]}")


def units_mentioned(text: str, *, in_header: bool = False) -> set[int]:
    """The shifts that a title, a note or a header's other words may be giving to the rates."""
    shifts = set()
    for clause in re.split(r";|\. (?=\D)| and ", _folded(text)):
        if _RADIX.search(clause):
            continue
        shifts.add(unit_of(clause)[0] or (2 if re.search(_PERCENT, clause) else 0))
        if in_header and (power := re.search(rf"(?<![\d.,])(?:{_POWER})", clause)):
            shifts.add(_shift_of(power[0]))
    return shifts - {0}
