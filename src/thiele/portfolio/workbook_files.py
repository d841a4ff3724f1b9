"""A sheet of a workbook is read as policies here."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from pathlib import Path

import numpy as np
import polars as pl

from thiele import limits
from thiele.errors import listing, suggest
from thiele.files import read_bytes
from thiele.portfolio.pieces import HEADER_ROWS, Piece, Policies, header_index, known_count, stored_numbers
from thiele.portfolio.row_faults import row_list
from thiele.tables.life_table import BadTableError
from thiele.tables.workbooks import Grid, WorkbookFile

_ROWS_AT_ONCE = 20_000
_DAY_ZERO, _DAY_ZERO_OF_1904 = -25_569.0, -24_107.0


def _text(cell: object) -> str:
    """A whole number keeps all its digits, and a date is written with its year first."""
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() and abs(cell) < 1e16 else f"{cell:.15g}"
    return str(cell)


def _header(cells: Sequence[object]) -> list[str]:
    texts = [" ".join(_text(cell).replace("\u200b", "").replace("\ufeff", "").split()) for cell in cells]
    while texts and not texts[-1]:
        texts.pop()
    return texts


@dataclass(frozen=True)
class _Table:
    """A table is a sheet whose header has been found. `body` has the rows under it."""

    sheet: str
    headers: list[str]
    body: Grid


def _table(book: WorkbookFile, sheet: str, known: Sequence[str]) -> _Table | None:
    grid = book.grid(sheet)
    top = list(islice((row for row in grid.rows if _header(row[1])), HEADER_ROWS))
    if not top:
        return None
    index = header_index([_header(cells) for _, cells in top], known)
    return _Table(sheet, _header(top[index][1]), Grid(chain(top[index + 1 :], grid.rows), grid.total_rows))


def _chosen_table(book: WorkbookFile, known: Sequence[str], sheet: str | None) -> _Table:
    if sheet is not None and sheet not in book.sheet_names:
        raise BadTableError(f'it has no sheet "{sheet}"', suggest(sheet, book.sheet_names))
    names = book.sheet_names if sheet is None else [sheet]
    tables = [table for name in names if (table := _table(book, name, known))]
    tables = [table for table in tables if known_count(table.headers, known)] or tables
    if not tables:
        what = "it" if sheet is None else f'its sheet "{sheet}"'
        raise BadTableError(f"{what} is empty", "it needs a header row, and a row for each policy")
    if len(tables) > 1:
        choices = listing(table.sheet for table in tables)
        raise BadTableError(f"it has policies on {len(tables)} sheets", f"add --sheet with {choices}")
    return tables[0]


class Workbook(Policies):
    """A workbook's policies are held in memory as text, beside the exact value of each cell that is a number."""

    is_typed_by_people = True

    def __init__(self, path: Path, known: Sequence[str], sheet: str | None) -> None:
        book = WorkbookFile(read_bytes(path, None, limits.POLICY_WORKBOOK_BYTES), limits.POLICY_WORKBOOK_BYTES)
        table = _chosen_table(book, known, sheet)
        self.name, self.headers = str(path), table.headers
        self.total_rows, self._shows_errors = table.body.total_rows, book.shows_errors
        self.day_zero = _DAY_ZERO_OF_1904 if book.counts_from_1904 else _DAY_ZERO
        frames, numbers = [self._frame([])], list[int]()
        width, self._overflowing = len(self.headers), list[int]()
        while rows := list(islice(table.body.rows, _ROWS_AT_ONCE)):
            frames.append(self._frame([cells[:width] for _, cells in rows]))
            numbers += [number for number, _ in rows]
            self._overflowing += [number for number, cells in rows if cells[width : width + 1] not in ([], [""])]
        self._whole = Piece(pl.concat(frames), np.array(numbers, dtype=int))
        self._is_filled = self._whole.frame.select(pl.any_horizontal(pl.col(pl.String) != "")).to_series().to_numpy()
        # A stray cell or a note beside the table does not make it longer.
        self._table = self._whole.where(np.logical_or.accumulate(self._is_filled[::-1])[::-1])

    def _frame(self, rows: list[list[object]]) -> pl.DataFrame:
        columns = []
        for position, (_, *cells) in enumerate(zip_longest(self.headers, *rows, fillvalue="")):
            numbers = [float(cell) if type(cell) in (int, float) else None for cell in cells]  # type: ignore[arg-type]
            columns.append(pl.Series(str(position), [_text(cell) for cell in cells], pl.String))
            columns.append(pl.Series(stored_numbers(position), numbers, pl.Float64))
        return pl.DataFrame(columns)

    def pieces(self, positions: Collection[int], size: int) -> Iterator[Piece]:
        for piece in self._table.split(size):
            self.done = piece.rows[-1] / self._table.rows[-1]
            yield piece

    def _first_empty_row(self) -> int | None:
        rows = self._whole.rows
        empty = np.setdiff1d(np.arange(rows[0], rows[-1] + 1), rows[self._is_filled]) if len(rows) else rows
        return int(empty[0]) if len(empty) else None

    def doubts(self) -> list[str]:
        doubts = []
        if self._overflowing:
            rows = row_list(self._overflowing, len(self._overflowing))
            doubts.append(f"a value just past the last header is ignored in {rows}: check that no cells have shifted")
        if not self._shows_errors and (row := self._first_empty_row()):
            doubts.append(f"row {row} is taken as empty, but in this format #N/A looks empty too: save it as .xlsx")
        return doubts
