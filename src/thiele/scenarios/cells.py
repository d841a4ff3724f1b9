"""This module turns a column of cells into numbers or labels, a whole column at a time where it can."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import compute

from thiele.arrays import Floats
from thiele.tables.numbers import Cell, Mark, is_missing, is_number, to_number
from thiele.tables.sheets import cell_text

Column: TypeAlias = "pa.Array | list[Cell]"


class Parsed(NamedTuple):
    """A column's numbers have NaN for a blank or a text. `has_percent` tells whether any cell has a percent sign."""

    numbers: Floats
    is_text: NDArray[np.bool_]
    has_percent: bool


def _is_numeric(column: pa.Array) -> bool:
    kind = column.type
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def _texts(column: Column) -> pa.Array:
    if isinstance(column, list):
        return pa.array([cell_text(cell) for cell in column], pa.string())
    try:
        texts = column.cast(pa.string())
    except pa.ArrowException:
        texts = pa.array([str(cell) for cell in column.to_pylist()], pa.string())
    return compute.utf8_trim(texts.fill_null(""), " \t\u00a0\u200b\ufeff")


def text_at(column: Column, row: int) -> str:
    return str(_texts(column[row : row + 1])[0].as_py())


def labels_in(column: Column) -> tuple[list[str], NDArray[np.int32]]:
    """The different texts in order of appearance, and each row's position among them."""
    encoded = _texts(column).dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def numbers_in(columns: Sequence[Column], mark: Mark, shift: int = 0) -> Parsed:
    """The numbers of the columns, end to end. Those with no percent sign are divided by 10^`shift`."""
    if isinstance(columns[0], list):
        return _one_by_one([cell for column in columns for cell in column], mark, shift)
    arrays: Sequence[pa.Array] = columns
    if all(map(_is_numeric, arrays)):
        return _plain(pa.concat_arrays([array.cast(pa.float64(), safe=False) for array in arrays]), shift)
    texts = _texts(pa.concat_arrays([array if array.type == pa.string() else _texts(array) for array in arrays]))
    if mark == ".":
        try:
            return _plain(texts.cast(pa.float64()), shift)
        except pa.ArrowInvalid:
            pass
    return _decorated(texts, mark, shift)


def _plain(numbers: pa.Array, shift: int) -> Parsed:
    values = numbers.to_numpy(zero_copy_only=False) / 10.0**shift
    is_infinite = np.isinf(values)
    values[is_infinite] = np.nan
    return Parsed(values, is_infinite, False)


def _decorated(texts: pa.Array, mark: Mark, shift: int) -> Parsed:
    """Decimal commas and percent signs are read in bulk, and whatever is left once for each different text."""
    is_simple = compute.match_substring_regex(texts, rf"^-?[0-9]{{1,20}}([{mark}][0-9]+)?(%|[eE][+-]?[0-9]{{1,2}})?$")
    simple = compute.if_else(is_simple, texts, "0")
    is_percent = compute.ends_with(simple, "%").to_numpy(zero_copy_only=False)
    simple = compute.replace_substring(compute.replace_substring(simple, ",", "."), "%", "e-2")
    numbers = simple.cast(pa.float64()).to_numpy() / np.where(is_percent, 1.0, 10.0**shift)

    is_other = compute.invert(is_simple)
    different, positions = labels_in(texts.filter(is_other))
    others = _one_by_one(different, mark, shift)
    rows = is_other.to_numpy(zero_copy_only=False)
    is_text = np.zeros(len(numbers), dtype=np.bool_)
    numbers[rows], is_text[rows] = others.numbers[positions], others.is_text[positions]
    return Parsed(numbers, is_text, others.has_percent or bool(is_percent.any()))


def _one_by_one(cells: Sequence[Cell], mark: Mark, shift: int) -> Parsed:
    numbers = np.array([to_number(cell, mark, shift) for cell in cells], dtype=np.float64)
    is_text = np.zeros(len(cells), dtype=np.bool_)
    for row in np.flatnonzero(np.isnan(numbers)):
        is_text[row] = not is_missing(cells[int(row)])
    has_percent = any(isinstance(cell, str) and cell.endswith("%") and is_number(cell) for cell in cells)
    return Parsed(numbers, is_text, has_percent)
