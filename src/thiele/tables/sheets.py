"""A sheet is the rows of cells that a text file or a workbook holds. This module also splits text into one."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import Cell, is_number

_SAMPLE_LINES = 300
_TWO_NUMBERS = re.compile(r"\d+ \d[\d ]*$")  # What a split at the wrong mark leaves of `40 0,5`.
_FOOTNOTE = re.compile(r"\d[.)] +[^\W\d]+ ")
_SPACED = re.compile(r'"[^"]*"|\S+')


class Row(NamedTuple):
    """A row's cells, with its number in the file for messages."""

    number: int
    cells: list[Cell]

    def at(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""

    def with_cell(self, index: int, cell: Cell) -> "Row":
        """A copy of the row with that cell in that place."""
        return Row(self.number, [*map(self.at, range(index)), cell, *self.cells[index + 1 :]])


@dataclass(frozen=True)
class Sheet:
    """Rows with something in them. `name` is empty for a text file, and `delimiter` for a workbook."""

    name: str
    rows: list[Row]
    delimiter: str = ""
    may_show_percent: bool = False  # so that a cell which holds 0.01 may be shown as 1%
    is_inline: bool = False  # written in a spec, where no `column` or `where` can choose from it


def letter(index: int) -> str:
    return (letter(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def cell_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _clean(cell: object) -> Cell:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    text = " ".join(str(cell).replace("\u200b", "").replace("\ufeff", "").split())
    # Spreadsheets export ="007" to keep a cell as text.
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def tidy_rows(numbered: Iterable[tuple[int, Iterable[object]]]) -> Iterator[Row]:
    for number, raw in numbered:
        cells = [_clean(cell) for cell in raw]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield Row(number, cells)


def split_lines(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[Row]:
    """With `strict`, a quote that is never closed is an error, and does not swallow the rows after it."""
    if delimiter == " ":
        yield from tidy_rows((i, (w.strip('"') for w in _SPACED.findall(line))) for i, line in enumerate(lines, 1))
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        yield from tidy_rows((reader.line_num, cells) for cells in reader)
    except csv.Error as problem:
        raise BadTableError(f"row {reader.line_num} cannot be read: {problem}", "check its quotes") from None


def _without_titles(lines: list[str]) -> list[str]:
    """The lines that start with a number, if they are most of those from the first on. A title may hold any mark."""
    written = [line for line in lines if line.strip() and not _FOOTNOTE.match(line)]
    numbered = [line for line in written if re.match(r'\s*"?\d', line) and _is_mostly_digits(line)]
    are_most = len(numbered) > 1 and 2 * len(numbered) >= len(written) - written.index(numbered[0])
    return numbered if are_most else written


def _is_mostly_digits(line: str) -> bool:
    return sum(map(str.isdigit, line)) >= sum(map(str.isalpha, line))


def _is_header_with_commas(cells: list[Cell]) -> bool:
    """Whether the commas of this row cannot be decimal ones."""
    if len(cells) < 2 or is_number(cells[0]):
        return False
    return not is_number(cells[1]) or (len(cells) > 2 and not cell_text(cells[0])[-1:].isdigit())


def find_delimiter(lines: list[str]) -> str:
    """The one that gives the most rows with a number in them. A decimal comma loses ties."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]

    def rows_of(sample: list[str], delimiter: str) -> list[list[Cell]]:
        try:
            return [row.cells for row in split_lines(sample, delimiter)]
        except BadTableError:
            return []

    def score(delimiter: str) -> float:
        rows = [
            cells
            for cells in rows_of(data, delimiter)
            if not _TWO_NUMBERS.match(cell_text(cells[0])) or is_number(cells[0])
        ]
        count = sum(len(cells) > 1 and any(map(is_number, cells)) for cells in rows)
        if delimiter == "," and not any(map(_is_header_with_commas, rows_of(lines[:_SAMPLE_LINES], ","))):
            return min(count, 0.5)
        return count / (2 if delimiter == " " else 1)

    data = _without_titles(lines[:_SAMPLE_LINES])
    scores = {delimiter: score(delimiter) for delimiter in ("\t", ";", "|", ",", " ")}
    best = max(scores.values())
    return next(d for d, points in scores.items() if points >= 0.8 * best) if best else ","


def text_sheet(text: str) -> Sheet:
    lines = [line + "\n" for line in text.split("\n")]
    delimiter = find_delimiter(lines)
    return Sheet("", list(split_lines(lines, delimiter)), delimiter)
