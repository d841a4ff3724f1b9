"""This module finds what the workbook library passes over in the XML of an .xlsx sheet.

The library reads an error as an empty cell, an uncalculated formula as 0, and a long whole number as the nearest float.
It also holds a sheet as one dense block, so that a lone far cell would cost as much as a full sheet.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO

from thiele.tables.life_table import BadTableError

UNCALCULATED = "#UNCALCULATED!"
RECALCULATE = "open it in a spreadsheet, recalculate it (F9 in Excel, Ctrl+Shift+F9 in LibreOffice) and save it"

_AT_ONCE = 4_000_000  # bytes
_LONGEST_ROW = 50_000_000  # bytes
_PREFIX = re.compile(rb"(</?)\w+:")
_PLACE = re.compile(rb'\br="([A-Z]+)(\d+)"')
_FILLED_PLACE = re.compile(rb'<c\s[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_EMPTY_CELL = re.compile(rb"<c\s[^>]*/>")
_COLUMN = re.compile(rb' r="([A-Z]+)')
_ROW = re.compile(rb'<row\s[^>]*?\br="(\d+)"')
_SIGNS_OF_ODD_CELLS = (re.compile(rb"<f[ >/]"), re.compile(rb't="e"'), re.compile(rb"<v>\d{16,}<"))
_VALUE = re.compile(rb"<v(?:\s[^>]*)?>([^<]+)<")
_FORMULA = re.compile(rb"<f(?:\s[^>]*)?(?:/>|>([^<]*))")
_SUM = re.compile(rb"\+?(?:SUM\(|SUBTOTAL\((?:10)?9, ?)\$?([A-Z]+)\$?\d+:\$?\1\$?\d+\)")
_TABLE_TOTAL = re.compile(rb"SUBTOTAL\(109,\w*\[")


@dataclass
class Findings:
    """Findings hold the true text of odd cells by row and column, and the rows that add up their own column.

    Rows count from 1 and columns from 0. `size` is the number of cells in the block that the library would hold.
    """

    texts: dict[int, dict[int, str]] = field(default_factory=dict)
    total_rows: set[int] = field(default_factory=set)
    cells: int = 0
    size: int = 0


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def whole_rows(file: IO[bytes]) -> Iterator[bytes]:
    """The XML in parts that end with a row, and with no namespace prefix on its tags."""
    rest, has_prefix = b"", None
    while more := file.read(_AT_ONCE):
        rest += more
        if has_prefix is None:
            has_prefix = bool(re.search(rb"<\w+:worksheet\b", rest))
        end = max(rest.rfind(b"</row>"), rest.rfind(b":row>"))
        if end >= 0:
            end = rest.index(b">", end) + 1
            yield _PREFIX.sub(rb"\1", rest[:end]) if has_prefix else rest[:end]
            rest = rest[end:]
        if len(rest) > _LONGEST_ROW:
            raise ValueError("a row is too long")
    yield _PREFIX.sub(rb"\1", rest) if has_prefix else rest


def _odd_cells(xml: bytes) -> Iterator[bytes]:
    for sign in _SIGNS_OF_ODD_CELLS:
        for found in sign.finditer(xml):
            start = xml.rfind(b"<c", 0, found.start())
            if xml[start : start + 3] in (b"<c ", b"<c>") and b"</c>" not in xml[start : found.start()]:
                yield xml[start : xml.find(b"</c>", start)]


def _true_text(cell: bytes, awaits_calculation: bool) -> str | None:
    tag = cell[: cell.find(b">")]
    value = found[1].decode(errors="replace") if (found := _VALUE.search(cell)) else ""
    if b't="e"' in tag:
        return value or "#N/A"
    if _FORMULA.search(cell):
        # A program that cannot calculate stores nothing or 0, and asks for the workbook to be calculated on opening.
        is_empty_text = b't="str"' in tag and not awaits_calculation
        if (not value and not is_empty_text and b"<is>" not in cell) or (value == "0" and awaits_calculation):
            return UNCALCULATED
    return value if len(value) >= 16 and value.isdigit() else None


def _adds_its_column(cell: bytes, letters: bytes) -> bool:
    formula = (found[1] or b"") if (found := _FORMULA.search(cell)) else b""
    summed = _SUM.fullmatch(formula)
    return summed[1] == letters if summed else bool(_TABLE_TOTAL.match(formula))


def inspect(file: IO[bytes], awaits_calculation: bool) -> Findings:
    findings, height, width = Findings(), 0, 0
    for xml in whole_rows(file):
        columns = _COLUMN.findall(xml)
        findings.cells += xml.count(b"</c>")
        width = max([width, *(_column_number(letters) + 1 for letters in set(columns))])
        last_places = _PLACE.findall(xml, max(xml.rfind(b"<c "), 0))
        height = max([height, *map(int, _ROW.findall(xml)), *(int(row) for _, row in last_places)])
        for cell in _odd_cells(xml):
            text, place = _true_text(cell, awaits_calculation), _PLACE.search(cell)
            if place and text:
                findings.texts.setdefault(int(place[2]), {})[_column_number(place[1])] = text
            elif text and not text.isdigit():
                raise BadTableError("it has errors, or formulas that were never calculated", RECALCULATE)
            if place and _adds_its_column(cell, place[1]):
                findings.total_rows.add(int(place[2]))
    findings.size = height * width
    return findings


def filled_places(file: IO[bytes]) -> tuple[list[int], list[int]]:
    """The rows and the columns that have something in them."""
    rows, columns = set[bytes](), set[bytes]()
    for xml in whole_rows(file):
        for letters, row in _FILLED_PLACE.findall(xml):
            rows.add(row)
            columns.add(letters)
    return sorted(map(int, rows)), sorted(map(_column_number, columns))


def closed_up(file: IO[bytes], rows: dict[int, int], columns: dict[int, str]) -> Iterator[bytes]:
    """The XML with each cell moved to its new row and column."""

    def moved(cell: re.Match[bytes]) -> bytes:
        place = f'r="{columns[_column_number(cell[1])]}{rows[int(cell[2])]}"'
        return _PLACE.sub(place.encode(), cell[0])

    for xml in whole_rows(file):
        yield _FILLED_PLACE.sub(moved, _EMPTY_CELL.sub(b"", xml))
