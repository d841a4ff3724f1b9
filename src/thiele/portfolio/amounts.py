"""A column of text becomes numbers here. Plain numbers cost one cast, and only the rest are looked at again."""

import polars as pl

from thiele.tables.numbers import CURRENCY, EITHER_MARK, SPACING, Mark, number_pattern, to_number

MARKS: tuple[Mark, Mark] = (".", ",")
_FLAGS = dict.fromkeys(["y", "yes", "t", "true"], 1.0) | dict.fromkeys(["n", "no", "f", "false"], 0.0)


def signed(texts: pl.Series) -> pl.Series:
    """The texts with an accountant's `(1,000)` and `1,000-` written as `-1,000`."""
    if not texts.str.contains_any(["(", "-"]).any():
        return texts
    in_brackets = rf"^({CURRENCY}?)\s*\(\s*([^()+-]+?)\s*\)(\s*{CURRENCY})?$"
    return texts.str.replace(in_brackets, "-${1}${2}${3}").str.replace(r"^([^()+-]*\d)-$", "-${1}")


def _bare(texts: pl.Series) -> pl.Series:
    bare = signed(texts).str.strip_chars(CURRENCY[1:-1] + " \u00a0\u202f")
    return bare.str.replace(rf"^([+-]){CURRENCY}\s*", "${1}") if bare.str.contains_any(["-", "+"]).any() else bare


def _cast(texts: pl.Series, mark: Mark) -> pl.Series:
    if mark == ",":
        texts = texts.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
    return texts.cast(pl.Float64, strict=False)


def _with_separators(texts: pl.Series, mark: Mark) -> pl.Series:
    bare = _bare(texts)
    digits = bare.str.replace_many(["," if mark == "." else ".", *SPACING[1:-1]], [""])
    return _cast(digits, mark).set(~bare.str.contains(number_pattern(mark)), None)


def _one_by_one(texts: pl.Series, mark: Mark) -> pl.Series:
    distinct = texts.unique()
    numbers = pl.Series([to_number(text, mark) for text in signed(distinct)], dtype=pl.Float64)
    return texts.replace_strict(distinct, numbers, return_dtype=pl.Float64)


def read_numbers(texts: pl.Series, mark: Mark) -> pl.Series:
    """Each text as a number with this decimal mark, or null."""
    numbers = _cast(texts, mark)
    for read in (_with_separators, _one_by_one):
        if numbers.null_count() and len(left := (numbers.is_null() & (texts != "")).arg_true()):
            numbers = numbers.scatter(left, read(texts.gather(left), mark))
    return numbers


def read_flags(texts: pl.Series) -> pl.Series:
    """1 for a yes, 0 for a no, or null."""
    return texts.str.to_lowercase().replace_strict(_FLAGS, default=None, return_dtype=pl.Float64)


def has_mark(texts: pl.Series) -> pl.Series:
    return texts.str.contains_any([".", ",", "．", "，"]).fill_null(False)


def fits_either_mark(texts: pl.Series) -> pl.Series:
    return _bare(texts).str.contains(EITHER_MARK).fill_null(False)


def first_mark_shown(texts: pl.Series) -> tuple[Mark, int] | None:
    """The decimal mark of the first text that can be read with only one, and the index of that text."""
    marked = has_mark(texts).arg_true()
    for indices in (marked[:100], marked[100:]):  # One of the first few nearly always settles it.
        fits_point, fits_comma = (read_numbers(texts.gather(indices), mark).is_not_null() for mark in MARKS)
        for first in (fits_point != fits_comma).arg_true()[:1]:
            return "." if fits_point[first] else ",", indices[first]
    return None
