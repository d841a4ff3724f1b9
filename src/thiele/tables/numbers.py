"""Numbers as people type them: decimal commas, thousands separators, percent signs."""

import re
from collections.abc import Iterable, Sequence
from typing import Literal

from thiele.tables.life_table import BadTableError

Cell = str | float
Mark = Literal[".", ","]

MISSING = r"(?i)^(|-+|–|—|\.{1,3}|n/?a|#n/a|nan|null|none)$"
CURRENCY = "[$£€¥₹]"
DECORATION = rf"^([+-]?){CURRENCY}\s*|\s*{CURRENCY}$"
LOOKALIKES = str.maketrans("\u2212\u2013０１２３４５６７８９．，", "--0123456789.,")
SPACING = "[ \u00a0\u202f\u2009_'’]"
UNAMBIGUOUS = "save the numbers with no thousands separator, or with another decimal place"
EITHER_MARK = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}\s*[%‰]?$"


def number_pattern(mark: Mark) -> str:
    point, grouping = (r"\.", ",") if mark == "." else (",", r"\.")
    groups = f"[1-9][0-9]{{0,2}}({grouping}[0-9]{{2}})*(({grouping}|{SPACING})[0-9]{{3}})+"
    digits = f"(([0-9]+|{groups})({point}([0-9]+(_[0-9]+)*)?)?|{point}[0-9]+)"
    return rf"^[+-]?{digits}([eE][+-]?[0-9]{{1,3}})?\s*[%‰]?$"


_NUMBER = {mark: re.compile(number_pattern(mark)) for mark in (".", ",")}
_MISSING, _DECORATION, _EITHER = re.compile(MISSING), re.compile(DECORATION), re.compile(EITHER_MARK)


def _bare(text: str) -> str:
    return _DECORATION.sub(r"\1", text.translate(LOOKALIKES).removeprefix("'"))


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_MISSING.match(cell))


def is_number(cell: Cell) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def to_number(cell: Cell, mark: Mark, shift: int = 0) -> float | None:
    """The cell times 10^-`shift`, unless its own percent or per-mille sign says how to scale it."""
    if not isinstance(cell, str):
        return cell / 10.0**shift
    text = _bare(cell)
    if len(text) > 60 or not _NUMBER[mark].match(text):
        return None
    shift = {"%": 2, "‰": 3}.get(text[-1], shift)
    digits, _, exponent = re.sub(f"[^0-9eE+{mark}-]", "", text).replace(",", ".").lower().partition("e")
    value = float(f"{digits}e{int(exponent or 0) - shift}")
    return value if abs(value) < 1e308 else None


def marks_shown(cells: Iterable[Cell]) -> set[Mark]:
    """The decimal marks that some cell can only be read with."""
    shown: set[Mark] = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            fits: list[Mark] = [mark for mark in (".", ",") if to_number(cell, mark) is not None]
            shown.update(fits if len(fits) == 1 else ())
    return shown


def _doubtful(cells: list[str], elsewhere: set[Mark], delimiter: str) -> list[str]:
    """Those of the cells, each of which fits either mark, that nothing else in the file speaks for."""
    if elsewhere == {","}:
        return []
    # Money is seldom written to three decimals, so `100.000 €` is in doubt even among decimal points.
    if money := [cell for cell in cells if "." in cell and re.search(CURRENCY, cell)]:
        return money
    if elsewhere == {"."} or delimiter == ",":
        return []
    if delimiter == ";" or all(re.search(r"\d\d\.000$", cell) for cell in cells):
        return cells
    return [cell for cell in cells if "," in cell]


def decimal_mark(cells: Sequence[Cell], elsewhere: set[Mark], delimiter: str) -> Mark:
    """A column's mark: from its own cells, else from the rest of the file, else from the delimiter."""
    own = marks_shown(cells)
    if len(own) == 1:
        return next(iter(own))
    either = [cell for cell in cells if isinstance(cell, str) and _EITHER.match(_bare(cell))]
    if not own and (doubtful := _doubtful(either, elsewhere, delimiter)):
        cell = doubtful[0]
        message = f"`{cell}` is ambiguous: its `{',' if ',' in cell else '.'}` could mark decimals or thousands"
        raise BadTableError(message, UNAMBIGUOUS)
    return next(iter(elsewhere)) if len(elsewhere) == 1 else "."
