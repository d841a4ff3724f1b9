"""Workbooks are read here, and their sheets become rows of cells."""

import io
import re
import shutil
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count

from defusedxml import ElementTree

from thiele import limits
from thiele.tables import sheet_xml
from thiele.tables.life_table import BadTableError
from thiele.tables.sheet_xml import RECALCULATE, UNCALCULATED, Findings
from thiele.tables.sheets import Sheet, letter, tidy_rows

_MOST_CELLS = 15_000_000
_FEW_CELLS = 2_000_000  # A block of this size is cheap however empty it is.
_INDEX = "xl/workbook.xml"


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (BadTableError, KeyboardInterrupt, GeneratorExit):
        raise
    except BaseException as problem:  # A damaged file can panic the Rust reader, which is no Exception.
        message = f"it is not a workbook that can be read ({str(problem)[:80]})"
        raise BadTableError(message, "remove any password and save it again as .xlsx or .csv") from None


@dataclass(frozen=True)
class Grid:
    """A grid is one sheet's rows with their numbers, to be read once, and the rows that add up their own column."""

    rows: Iterator[tuple[int, list[object]]]
    total_rows: set[int]


class WorkbookFile:
    """A workbook file gives its sheets one at a time. Only an .xlsx file can tell an error from an empty cell."""

    def __init__(self, data: bytes, most_bytes: int = limits.TABLE_BYTES) -> None:
        from python_calamine import CalamineWorkbook

        self._parts: dict[str, str] = {}
        self._awaits_calculation = self.counts_from_1904 = False
        self.may_show_percent = True
        with _reading():
            if data.startswith(b"PK"):
                self._archive = zipfile.ZipFile(io.BytesIO(data))
                self._check_archive(most_bytes)
                if _INDEX in self._archive.namelist():
                    self._read_index()
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        self.sheet_names = [name for name in self._book.sheet_names if name]
        self.shows_errors = bool(self._parts)

    def _check_archive(self, most_bytes: int) -> None:
        if sum(member.file_size for member in self._archive.infolist()) > most_bytes:
            message = f"it is over the limit of {most_bytes // 10**6:,} MB unpacked"
            raise BadTableError(message, "save only the sheet that is needed, or save it as CSV")
        for member in self._archive.infolist():
            with self._archive.open(member) as file:
                if b"<!ENTITY" in file.read(1_000_000):
                    raise BadTableError("it declares XML entities", "save it again as a plain .xlsx")
        styles = b"".join(self._archive.read(name) for name in self._archive.namelist() if "styles" in name)
        self.may_show_percent = bool(re.search(rb'numFmtId="(9|10)"|formatCode="[^"]*%', styles))

    def _read_index(self) -> None:
        index = self._archive.read(_INDEX)
        self._awaits_calculation = bool(re.search(rb'fullCalcOnLoad="(1|true)"', index))
        self.counts_from_1904 = bool(re.search(rb'date1904="(1|true)"', index))
        links = ElementTree.fromstring(self._archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        members = {name.lower(): name for name in self._archive.namelist()}
        for sheet in ElementTree.fromstring(index).iterfind(".//{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
            part = "xl/" + targets.get(link, "").lstrip("/").removeprefix("xl/")
            if part.lower() in members:
                self._parts[sheet.get("name", "")] = members[part.lower()]

    def grid(self, name: str) -> Grid:
        findings = Findings()
        if name in self._parts:
            with _reading(), self._archive.open(self._parts[name]) as file:
                findings = sheet_xml.inspect(file, self._awaits_calculation)
        return Grid(self._true_rows(name, findings), findings.total_rows)

    def _true_rows(self, name: str, findings: Findings) -> Iterator[tuple[int, list[object]]]:
        is_sparse = findings.size > min(_FEW_CELLS + 2 * findings.cells, _MOST_CELLS)
        unplaced = dict(findings.texts)
        with _reading():
            for number, cells in self._sparse_rows(name) if is_sparse else self._dense_rows(name):
                yield number, _overwritten(cells, unplaced.pop(number)) if number in unplaced else cells
        # The library leaves out last rows that hold only formulas with no value.
        for number, texts in sorted(unplaced.items()):
            yield number, _overwritten([], texts)

    def _dense_rows(self, name: str) -> Iterator[tuple[int, list[object]]]:
        sheet = self._book.get_sheet_by_name(name)
        if sheet.start is not None:
            margin: list[object] = [""] * sheet.start[1]
            yield from zip(count(1), ([*margin, *cells] for cells in sheet.iter_rows()))

    def _sparse_rows(self, name: str) -> Iterator[tuple[int, list[object]]]:
        """The library reads a copy with the empty rows and columns taken out, and the cells are then put back."""
        from python_calamine import CalamineWorkbook

        with self._archive.open(self._parts[name]) as file:
            rows, columns = sheet_xml.filled_places(file)
        if len(rows) * len(columns) > _MOST_CELLS or len(rows) * max(columns, default=0) > 20 * _MOST_CELLS:
            message = f'sheet "{name}" spreads over {len(rows):,} rows and {columns[-1] + 1:,} columns'
            raise BadTableError(message, "delete any stray cells, or save it as CSV")
        copy = CalamineWorkbook.from_filelike(self._closed_up(self._parts[name], rows, columns))
        for number, packed in zip(rows, copy.get_sheet_by_name(name).to_python(skip_empty_area=False), strict=False):
            yield number, _overwritten([], {at: cell for at, cell in zip(columns, packed, strict=False) if cell != ""})

    def _closed_up(self, part: str, rows: Sequence[int], columns: Sequence[int]) -> io.BytesIO:
        new_rows = {row: index for index, row in enumerate(rows, 1)}
        new_columns = {column: letter(index) for index, column in enumerate(columns)}
        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for member in self._archive.namelist():
                with self._archive.open(member) as old, archive.open(member, "w") as new:
                    if member == part:
                        new.writelines(sheet_xml.closed_up(old, new_rows, new_columns))
                    else:
                        shutil.copyfileobj(old, new)
        copy.seek(0)
        return copy


def _overwritten(cells: list[object], values: Mapping[int, object]) -> list[object]:
    cells = cells + [""] * (max(values, default=-1) + 1 - len(cells))
    for column, value in values.items():
        cells[column] = value
    return cells


def workbook_sheets(data: bytes, wanted: str | None = None) -> list[Sheet]:
    """Every sheet, or only `wanted` if there is one of that name."""
    book, sheets = WorkbookFile(data), []
    for name in [wanted] if wanted is not None and wanted in book.sheet_names else book.sheet_names:
        rows = list(tidy_rows(book.grid(name).rows))
        for row in rows:
            if UNCALCULATED in row.cells:
                cell = f"{letter(row.cells.index(UNCALCULATED))}{row.number}"
                raise BadTableError(f'the formula in {cell} of sheet "{name}" was never calculated', RECALCULATE)
        sheets.append(Sheet(name, rows, "", book.may_show_percent))
    return sheets
