"""Any table file, told apart by its content and not by its name."""

import re
from collections.abc import Sequence

from thiele.files import decode
from thiele.tables import layout, published, soa_csv
from thiele.tables.blocks import Block
from thiele.tables.life_table import BadTableError
from thiele.tables.sheets import Row, Sheet, is_workbook, text_sheet, workbook_sheets
from thiele.tables.table import Table

_MOST_LINES = 250_000


def read_table(name: str, origin: str, data: bytes, sheet: str | None = None, column: str | None = None) -> Table:
    if is_workbook(data):
        sheets = workbook_sheets(data, sheet)
    elif (text := decode(data, origin)).lstrip().startswith("<"):
        from thiele.tables import xtbml

        return _published(name, origin, xtbml.read(text), sheet, column)
    elif text.count("\n") > _MOST_LINES or len(text) > 30_000_000:
        raise BadTableError(f"it is over the limit of {_MOST_LINES:,} rows or 30 MB of text", "trim it")
    else:
        sheets = [text_sheet(text)]
    if len(sheets) == 1 and soa_csv.is_export(sheets[0]):
        return _published(name, origin, soa_csv.read(sheets[0]), sheet, column)
    return layout.table_from(name, origin, sheets, sheet, column)


def _published(name: str, origin: str, table: published.Published, sheet: str | None, column: str | None) -> Table:
    if column is not None:
        raise BadTableError("an SOA table has no columns to choose from", "remove `column`")
    return published.table_from(name, origin, table, sheet)


def inline_table(name: str, lines: Sequence[Sequence[str]], first_line: int) -> Table:
    """Rows are numbered as the lines of the spec. A header with commas makes commas separate every row."""
    rows = [Row(number, list(words)) for number, words in enumerate(lines, first_line) if words]
    separator = r'"[^"]*"|[^,;|]+' if rows and re.search("[,;|]", " ".join(map(str, rows[0].cells))) else ".+"
    for row in rows:
        row.cells[:] = [part.strip('"') for word in row.cells for part in re.findall(separator, str(word))]
        if len(row.cells) != len(rows[0].cells):
            message = f"row {row.number} has {len(row.cells)} values under {len(rows[0].cells)} headers"
            raise BadTableError(message, "write `-` where a value is missing")
    if len(rows) < 2 or len(rows[0].cells) < 2:
        raise BadTableError("it needs a header and a row, of two columns or more", "start with a header: `x qx`")
    block = Block(Sheet("", rows, " "), rows[0], list(range(len(rows[0].cells))), rows[1:], [])
    return layout.table_of(name, "written in the spec", block, None)
