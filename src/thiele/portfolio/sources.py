"""Policy files and data frames, read a piece at a time."""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import polars as pl

from thiele import limits
from thiele.arrays import Array
from thiele.errors import ThieleError, error, listing, suggest
from thiele.files import encoding_of, read_bytes, require_file
from thiele.tables import sheets, workbooks
from thiele.tables.headers import fold
from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import decimal_mark, marks_shown, to_number

_TEXT_AT_ONCE = 8_000_000  # bytes
SURPLUS = "surplus"


class Piece(NamedTuple):
    """Columns are named by their position; text has a SURPLUS one for values past the last header."""

    frame: pl.DataFrame
    rows: Array


class Policies(Protocol):
    """`delimiter` is empty unless it is text. `done` is the share read so far."""

    name: str
    headers: list[str]
    delimiter: str
    done: float
    is_typed_by_people: bool  # so that it may have titles, notes and empty rows

    def pieces(self, wanted: dict[int, bool], size: int) -> Iterator[Piece]:
        """`wanted` says, for the position of each column that is needed, whether it holds numbers."""


def plain_name(header: str) -> str:
    return "_".join(fold(header).replace("-", " ").split())


def _header_row(rows: Sequence[sheets.Row], known: Sequence[str]) -> int:
    """The row that names most of the known columns, else the first that is as wide as any."""
    names = set(map(plain_name, known))
    scores = [(sum(plain_name(sheets.cell_text(c)) in names for c in row.cells), len(row.cells)) for row in rows[:50]]
    if not scores:
        raise BadTableError("it is empty", "it needs a header row, and a row for each policy")
    return max(
        range(len(scores)),
        key=lambda index: scores[index] if scores[index][0] else (0, min(scores[index][1], scores[-1][1])),
    )


@dataclass
class Frame:
    """A polars or a pandas frame."""

    frame: Any
    name: str = "the policies"
    delimiter: str = ""
    done: float = 0.0
    is_typed_by_people: bool = False

    def __post_init__(self) -> None:
        self.headers = [str(header) for header in self.frame.columns]

    def _column(self, position: int) -> pl.Series:
        if isinstance(self.frame, pl.DataFrame):
            return self.frame.to_series(position)
        try:
            return pl.Series(pl.from_pandas(self.frame.iloc[:, position]))
        except (TypeError, ValueError):  # A column of objects may mix numbers and text.
            return pl.Series(self.frame.iloc[:, position].astype("string").to_numpy(na_value=None).tolist())

    def pieces(self, wanted: dict[int, bool], size: int) -> Iterator[Piece]:
        frame, count = pl.DataFrame({str(position): self._column(position) for position in wanted}), len(self.frame)
        for start in range(0, count, size):
            self.done = min(start + size, count) / count
            yield Piece(frame.slice(start, size), np.arange(start + 1, min(start + size, count) + 1))


class Parquet:
    is_typed_by_people = False

    def __init__(self, path: Path) -> None:
        import pyarrow.parquet

        self.name, self.delimiter, self.done = str(path), "", 0.0
        self.file = pyarrow.parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20)
        self.headers: list[str] = self.file.schema_arrow.names

    def pieces(self, wanted: dict[int, bool], size: int) -> Iterator[Piece]:
        start, names = 0, {self.headers[position]: str(position) for position in wanted}
        for batch in self.file.iter_batches(size, columns=list(names), use_threads=False):
            self.done = (start + batch.num_rows) / self.file.metadata.num_rows
            yield Piece(
                pl.DataFrame(batch).rename(names) if names else pl.DataFrame(), start + 1 + np.arange(batch.num_rows)
            )
            start += batch.num_rows


class Workbook:
    is_typed_by_people = True

    def __init__(self, path: Path, known: Sequence[str], sheet: str | None) -> None:
        self.name, self.delimiter, self.done = str(path), "", 0.0
        found = [
            each for each in workbooks.workbook_sheets(read_bytes(path, None, limits.TABLE_BYTES), sheet) if each.rows
        ]
        names, plain = [each.name for each in found], set(map(plain_name, known))
        if sheet is not None and sheet not in names:
            raise BadTableError(f'it has no sheet "{sheet}" with anything on it', suggest(sheet, names))
        found = [
            s for s in found if plain & {plain_name(str(c)) for c in s.rows[_header_row(s.rows, known)].cells}
        ] or found
        if len(found) > 1:
            raise BadTableError(
                f"it has policies on {len(found)} sheets", f"add --sheet with {listing(s.name for s in found)}"
            )
        rows = found[0].rows if found else []
        head = _header_row(rows, known)
        self.headers, self.rows = [sheets.cell_text(cell) for cell in rows[head].cells], rows[head + 1 :]

    def _column(self, position: int, is_number: bool) -> list[str]:
        """Numbers go on as text in a form that no reading can mistake; what is not one goes on as it is."""
        cells = [row.at(position) for row in self.rows]
        if not is_number:
            return [sheets.cell_text(cell) for cell in cells]
        mark = decimal_mark(cells, marks_shown(cell for row in self.rows[:200] for cell in row.cells), "")
        return [
            str(cell) if (value := to_number(cell, mark)) is None or "%" in str(cell) else f"{value:.17e}"
            for cell in cells
        ]

    def pieces(self, wanted: dict[int, bool], size: int) -> Iterator[Piece]:
        columns = {
            str(i): pl.Series(self._column(i, wanted.get(i, False)), dtype=pl.String) for i in range(len(self.headers))
        }
        frame, numbers = pl.DataFrame(columns), np.array([row.number for row in self.rows])
        for start in range(0, len(numbers), size):
            self.done = min(start + size, len(numbers)) / len(numbers)
            yield Piece(frame.slice(start, size), numbers[start : start + size])


class Text:
    is_typed_by_people = True

    def __init__(self, path: Path, known: Sequence[str]) -> None:
        self.path, self.name, self.done = path, str(path), 0.0
        self.encoding = self._encoding()
        with self._open() as file:
            lines = file.readlines(200_000)[:300]
        plain = set(map(plain_name, known))
        # One column has no delimiter to find, and any comma in it is a decimal or a thousands mark.
        is_single = any(plain_name(line.strip('"\n')) in plain for line in lines[:1])
        self.delimiter = "\t" if is_single else sheets.find_delimiter(lines)
        rows = list(sheets.split_lines(lines, self.delimiter))
        header = rows[_header_row(rows, known)]
        self.headers, self.header_line = [sheets.cell_text(cell) for cell in header.cells], header.number

    def _encoding(self) -> str:
        """A letter that is not UTF-8 may come anywhere in the file."""
        with self.path.open("rb") as file:
            if (encoding := encoding_of(head := file.read(_TEXT_AT_ONCE))) != "utf-8":
                return encoding
            decoder = codecs.getincrementaldecoder(encoding)()
            try:
                while head:
                    decoder.decode(head)
                    head = file.read(_TEXT_AT_ONCE)
            except UnicodeDecodeError:
                return "cp1252"
        return encoding

    def doubt(self) -> str | None:
        """Windows-1252 is only a guess, and a poor one for text with runs of accented letters or with UTF-8 in it."""
        with self.path.open("rb") as file:
            if self.encoding == "cp1252" and re.search(
                rb"[\x80-\xff]{4}|[\xc2-\xc5][\x80-\xbf]", file.read(_TEXT_AT_ONCE)
            ):
                return "it is read as Windows-1252, which may garble its text: save it as UTF-8"
        return None

    def _open(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(self.path.open("rb"), self.encoding)

    def _parse(self, text: str) -> pl.DataFrame:
        names = [*map(str, range(len(self.headers))), SURPLUS]
        if self.delimiter != " ":
            data = (self.delimiter.join(names) + "\n" + text).encode()
            try:
                frame = pl.read_csv(data, separator=self.delimiter, infer_schema=False, truncate_ragged_lines=True)
                if len(frame) == text.count("\n") and f'{self.delimiter} "' not in text:
                    return frame
            except pl.exceptions.PolarsError:
                pass
        # Odd quoting, or line ends inside quotes: the slower reader that tables use copes with both.
        cells = [[""] * len(names) for _ in range(text.count("\n"))]
        for row in sheets.split_lines(io.StringIO(text), self.delimiter, strict=True):
            cells[row.number - 1] = [str(row.at(position)) for position in range(len(names))]
        return pl.DataFrame(cells, schema=dict.fromkeys(names, pl.String), orient="row")

    def pieces(self, wanted: dict[int, bool], size: int) -> Iterator[Piece]:
        line, length = self.header_line, self.path.stat().st_size
        with self._open() as file:
            for _ in range(line):
                file.readline()
            while text := file.read(_TEXT_AT_ONCE):
                text += file.readline()
                for _ in range(100 * (text.count('"') % 2)):
                    text += (more := file.readline())
                    if more.count('"') % 2:
                        break
                self.done = os.lseek(file.fileno(), 0, os.SEEK_CUR) / length
                text = text.rstrip("\n\x1a") if self.done == 1 else text.removesuffix("\n")
                frame = self._parse(text + "\n")
                for start in range(0, len(frame), size):
                    yield Piece(frame.slice(start, size), line + 1 + np.arange(start, min(start + size, len(frame))))
                line += len(frame)


def refusal(name: str, problem: Exception) -> ThieleError:
    if isinstance(problem, BadTableError):
        return error(None, f"{name}: {problem.args[0]}", problem.args[1])
    if isinstance(problem, UnicodeDecodeError):
        return error(None, f"{name} is not text in UTF-8, UTF-16 or Windows-1252", "save it as UTF-8 text")
    return error(None, f"cannot read {name}: {problem}", "check that it is a whole CSV, Parquet or Excel file")


UNREADABLE = (BadTableError, OSError, ValueError, csv.Error, pl.exceptions.PolarsError)


def open_policies(source: Any, known: Sequence[str], sheet: str | None = None) -> Policies:
    """A file is told by its content. `known` has the names that mark the header row."""
    if isinstance(source, pl.LazyFrame):
        source = source.collect()
    if isinstance(source, pl.DataFrame) or hasattr(source, "iloc"):
        # A named pandas index is a column like any other.
        levels = [
            name for name in getattr(getattr(source, "index", None), "names", ()) if name and name not in source.columns
        ]
        return Frame(source.reset_index(levels) if levels else source)
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise error(
            None, f"policies cannot be read from a {type(source).__name__}", "give a path, or a polars or pandas frame"
        )
    require_file(path := Path(source), None)
    try:
        with path.open("rb") as file:
            head = file.read(8)
        if workbooks.is_workbook(head):
            return Workbook(path, known, sheet)
        if sheet is not None:
            raise BadTableError("it is not a workbook, so it has no sheets", "leave out --sheet")
        return Parquet(path) if head.startswith(b"PAR1") else Text(path, known)
    except UNREADABLE as problem:
        raise refusal(str(path), problem) from None
