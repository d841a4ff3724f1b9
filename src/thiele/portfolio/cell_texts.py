"""The cells of a column of any type become tidy text here."""

import polars as pl

from thiele.arrays import Indexes
from thiele.tables.sheet_xml import UNCALCULATED

ERRORS = ["#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", UNCALCULATED]
_SPACES = " \t\n\r\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"


def as_texts(series: pl.Series) -> pl.Series:
    """The cells as text with no space around it. An empty cell is "", and a whole number has all its digits."""
    if series.dtype.is_float():
        series = series.fill_nan(None)
        whole = series.cast(pl.Int64, strict=False)
        return whole.cast(pl.String).zip_with((whole == series).fill_null(False), series.cast(pl.String)).fill_null("")
    texts = series.cast(pl.String).fill_null("")
    if series.dtype.is_numeric():
        return texts
    # Few columns have anything to trim, and it is much quicker to see that than to trim them.
    if not texts.str.contains(r"^[^!-<>-~£€]|[^!-~]$").any():
        return texts
    texts = texts.str.strip_chars(_SPACES)
    # Spreadsheets export ="007" to keep a cell as text.
    return texts.str.replace(r'^="(.*)"$', "$1") if texts.str.starts_with("=").any() else texts


def distinct_texts(texts: pl.Series) -> tuple[list[str], Indexes]:
    """The distinct texts in order, and each row's place among them."""
    words = texts.unique().sort().to_list()
    return words, texts.cast(pl.Enum(words)).to_physical().to_numpy()
