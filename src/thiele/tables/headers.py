"""Headers and other labels are compared without their letter case, accents or punctuation."""

import re
import unicodedata

from thiele.tables.numbers import Cell
from thiele.tables.sheets import cell_text


def fold(cell: Cell) -> str:
    """The cell's text in lower case, with no accents, and with subscripts as plain letters."""
    text = cell_text(cell)
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text).replace("\u2212", "-").replace("\u2013", "-")
        text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return text.casefold().strip()


def words_of(cell: Cell) -> list[str]:
    """The folded runs of letters and digits in the cell."""
    return re.findall(r"[^\W_]+", fold(cell))


def column_name(header: str) -> str:
    """The name that a book knows a column by: `Policy No.` is `policy_no`."""
    return "_".join(words_of(header))


def compact(text: str) -> str:
    """The text without the spaces and brackets that vary from one typist to the next."""
    return re.sub(r"[\s_(){},:]", "", text)
