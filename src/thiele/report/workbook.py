"""This module writes tables as a workbook, in which numbers stay numbers, and text is never a formula."""

import io
import math
import re
from collections.abc import Sequence
from datetime import datetime
from functools import cache

import xlsxwriter
from xlsxwriter.format import Format

from thiele.report.tables import Table
from thiele.version import __version__

_EXCEL_1970 = 25_569  # The number by which a spreadsheet knows 1970-01-01.


def _sheet_name(name: str, taken: set[str]) -> str:
    base = candidate = re.sub(r"[\[\]:*?/\\']", " ", name)[:31].strip()
    number = 1
    while candidate.casefold() in taken:
        number += 1
        candidate = f"{base[:27]} {number}"
    taken.add(candidate.casefold())
    return candidate


def workbook_bytes(tables: Sequence[Table]) -> bytes:
    out, taken = io.BytesIO(), set[str]()
    book = xlsxwriter.Workbook(out, {"in_memory": True})
    book.set_properties(
        {"comments": f"thiele {__version__}", "created": datetime(2000, 1, 1)}
    )  # A fixed date keeps the bytes the same.

    @cache
    def look(**options: str | int) -> Format:
        return book.add_format(options)

    for table in tables:
        sheet = book.add_worksheet(_sheet_name(table.name, taken))
        sheet.write_string(0, 0, table.title, look(bold=True, font_size=13))
        sheet.write_string(1, 0, table.note, look(italic=True))
        sheet.freeze_panes(3, 1)
        for index, column in enumerate(table.columns):
            cells = column.cells()
            sheet.write_string(
                2, index, column.header, look(bold=True, bottom=1, align="left" if column.is_text else "right")
            )
            sheet.set_column(index, index, min(max(len(str(text)) for text in (column.header, *cells)) + 3, 90))
            for row, cell in enumerate(cells):
                bold = row >= len(cells) - table.totals
                if isinstance(cell.value, str):
                    sheet.write_string(row + 3, index, cell.value, look(bold=bold))
                elif cell.value is not None and math.isfinite(cell.value):
                    number = float(cell.value) + _EXCEL_1970 * cell.style.is_date
                    sheet.write_number(row + 3, index, number, look(bold=bold, num_format=cell.style.in_excel))
    book.close()
    return out.getvalue()
