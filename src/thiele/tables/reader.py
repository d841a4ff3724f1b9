"""This module reads any table file, told apart by its content and not by its name, and tables written in a spec."""

import csv
import re
from collections.abc import Sequence
from dataclasses import replace

from thiele.files import decode
from thiele.tables import layout, published, soa_csv
from thiele.tables.blocks import Block
from thiele.tables.choice import ask_for_sheet, blocks_of_one_sheet, choose
from thiele.tables.keys import with_merged_keys
from thiele.tables.life_table import BadTableError
from thiele.tables.sheets import Row, Sheet, text_sheet
from thiele.tables.table import Table
from thiele.tables.where import Where, blocks_where, written
from thiele.tables.workbooks import is_workbook, workbook_sheets

_MOST_LINES = 250_000


def read_table(
    name: str, origin: str, data: bytes, sheet: str | None = None, column: str | None = None, where: Where = ()
) -> Table:
    if is_workbook(data):
        sheets = workbook_sheets(data, sheet)
    elif re.match(r"\s*<[^\d= ]", text := decode(data, origin)):
        from thiele.tables import xtbml

        return _published(name, origin, xtbml.read(text), sheet, column, where)
    elif text.count("\n") > _MOST_LINES or len(text) > 30_000_000:
        raise BadTableError(f"it is over the limit of {_MOST_LINES:,} rows or 30 MB of text", "trim it")
    else:
        sheets = [text_sheet(text)]
        if not text.strip():
            sheet = None  # A workbook that was saved empty is told so, and not that it has no sheets.
    if len(sheets) == 1 and soa_csv.is_export(sheets[0]):
        return _published(name, origin, soa_csv.read(sheets[0]), sheet, column, where)
    return _from_sheets(name, origin, sheets, sheet, column, where)


def _from_sheets(
    name: str, origin: str, sheets: list[Sheet], sheet: str | None, column: str | None, where: Where
) -> Table:
    blocks, could_be_meant = blocks_of_one_sheet(sheets, sheet)
    if blocks[0].sheet.name:
        origin += f", sheet {blocks[0].sheet.name}"
    if where:
        blocks = blocks_where(blocks, where)
        origin += f", where {written(where)}"
    table = layout.table_of(name, origin, *choose(blocks, column))
    if len(could_be_meant) > 1 and column is None and not where:
        if table.life is None:
            raise BadTableError(*ask_for_sheet(could_be_meant))
        # A lookup by key may well mean one of the other sheets.
        return replace(table, lookup=None, not_lookup=ask_for_sheet(could_be_meant))
    return table


def _published(
    name: str, origin: str, table: published.Published, sheet: str | None, column: str | None, where: Where
) -> Table:
    if column is not None:
        raise BadTableError("an SOA table has no columns to choose from", "remove `column`")
    return published.table_from(name, origin, table, sheet, where)


def _inline_cells(words: Sequence[str], separator: str) -> list[str]:
    if not separator or separator not in (text := " ".join(words)):
        return [word.strip('"') for word in words]
    try:
        cells = next(csv.reader([text.strip("|")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise BadTableError("a value in it is too long", "check its separators and quotes") from None
    return [cell.strip() for cell in cells]


def inline_table(name: str, lines: Sequence[Sequence[str]], first_line: int) -> Table:
    """Rows are numbered as the lines of the spec. A separator in the header separates every row."""
    header = re.sub(r'"[^"]*"', "", " ".join(next((words for words in lines if words), ())))
    separator = next((mark for mark in ";|," if mark in header), "")
    rows = [Row(number, [*_inline_cells(words, separator)]) for number, words in enumerate(lines, first_line) if words]
    for row in rows:
        while row.cells[-1:] == [""] and (row is rows[0] or len(row.cells) > len(rows[0].cells)):
            row.cells.pop()
        if len(row.cells) != len(rows[0].cells):
            message = f"line {row.number} has {len(row.cells)} values under {len(rows[0].cells)} headers"
            raise BadTableError(message, "write `-` where a value is missing, and put text with spaces in quotes")
    if len(rows) < 2 or len(rows[0].cells) < 2:
        raise BadTableError("it needs a header and a row, of two columns or more", "start with a header: `x qx`")
    block = Block(Sheet("", rows, " ", is_inline=True), rows[0], list(range(len(rows[0].cells))), rows[1:])
    return layout.table_of(name, "written in the spec", with_merged_keys(block), None)
