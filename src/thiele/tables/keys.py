"""This module makes a lookup from a block: it fills in merged keys, and reads each column as numbers or text."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from thiele.tables.ages import age_in, as_band, is_age_header, is_single_age
from thiele.tables.blocks import Block
from thiele.tables.lookup import Column, Lookup
from thiele.tables.numbers import is_missing, is_number, to_number
from thiele.tables.sheets import Row, cell_text


def with_merged_keys(block: Block) -> Block:
    """The block with each blank key made the one above it, if every row's full key is then unique.

    The keys are taken to be the fewest leading columns that tell the rows apart. The last of them is never blank.
    """
    if not any(row.at(column) == "" for column in block.columns[:-2] for row in block.rows):
        return block
    rows = block.rows
    for count in range(1, len(block.columns)):
        keys = block.columns[:count]
        if _tell_rows_apart(rows, keys):
            return replace(block, rows=rows) if _holds_keys(block, keys) else block
        rows = _filled_down(rows, keys)
    return block


def _tell_rows_apart(rows: Sequence[Row], keys: list[int]) -> bool:
    full_keys = {tuple(row.at(key) for key in keys) for row in rows}
    return len(full_keys) == len(rows) and all(full_key[-1] != "" for full_key in full_keys)


def _filled_down(rows: Sequence[Row], keys: list[int]) -> list[Row]:
    """The last key is filled only while the earlier ones stay the same, as its merged cell lies within theirs."""
    *outer, column = keys
    whole = [rows[0]]
    for row in rows[1:]:
        above = whole[-1]
        is_merged = row.at(column) == "" and all(row.at(key) == above.at(key) for key in outer)
        whole.append(row.with_cell(column, above.at(column)) if is_merged else row)
    return whole


def _holds_keys(block: Block, keys: list[int]) -> bool:
    """Whether the last of these columns is a key. Amounts also tell rows apart, as over an unlabelled total."""
    cells = block.cells(keys[-1])
    if block.notation_of(keys[-1]):
        return False
    if len(set(cells)) < len(cells) or is_age_header(block.header.at(keys[-1])):
        return True
    blanks = [row for row in block.rows if any(row.at(key) == "" for key in keys)]
    may_be_a_total = blanks == block.rows[-1:] and len(block.rows) > 2 and all(map(is_number, cells))
    return not may_be_a_total and all(age_in(cell) is not None or not is_number(cell) for cell in cells)


def lookup_of(block: Block, chosen: int | None) -> Lookup:
    """The block's columns in their order. `chosen` is the place on the sheet of the one that `column` named."""
    columns = tuple(_column(block, index) for index in block.columns)
    return Lookup(columns, None if chosen is None else block.columns.index(chosen))


def _header(block: Block, index: int) -> str:
    """The header as written, unless it is a number that a decimal point would read otherwise, such as `0,5`."""
    written = block.name_of(index)
    number = block.header_as_number(index) if is_number(written) else None
    return written if number is None or number == to_number(written, ".") else cell_text(number)


def _column(block: Block, index: int) -> Column:
    cells, header = block.cells(index), _header(block, index)
    texts = {cell for cell in set(cells) if not (is_number(cell) or is_missing(cell))}
    text = next((row for row in block.rows if row.at(index) in texts), None)
    if text is None:
        # Only a percent sign rescales a lookup: a premium "per 1,000" is meant as it stands.
        shift = 2 if "%" in re.sub(r"\d\s*%", "", header) else 0
        return Column(header, np.array(block.numbers_under_unit(index, shift), dtype=float))
    example = f"`{cell_text(text.at(index))[:40]}` in {block.place(text, index)}"
    if not is_age_header(header) or any(age_in(cell) is None for cell in set(cells)):
        return Column(header, np.array([cell_text(cell)[:200] for cell in cells]), example)
    if all(map(is_single_age, texts)) or index == block.columns[-1]:
        return Column(header, np.array([age_in(cell) for cell in cells], dtype=float))
    bands = {cell: as_band(cell) for cell in set(cells)}
    return Column(header, np.array([bands[cell] for cell in cells]), example)
