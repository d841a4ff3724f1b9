"""This module holds a table of figures in the one form from which text, HTML and worksheets are made."""

import csv
import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from thiele.dates import as_date
from thiele.errors import Span, printable

BLANK = "–"
_PAPER = 112  # How many digits of 8-point type fit across A4.
_NARROWEST_TEXT = 14  # A column of text is not wrapped to less than this.

Figure: TypeAlias = float | str | None  # None is a figure that has no answer.


class Style(NamedTuple):
    """A style writes a number with `digits` decimal places, or as briefly as it can if `digits` is None.

    With `is_date`, the number is a count of days since 1970-01-01, and is written as that date.
    """

    digits: int | None = None
    percent: bool = False
    is_date: bool = False

    def __call__(self, value: Figure) -> str:
        if isinstance(value, str):
            return value
        if value is None or not math.isfinite(value):
            return BLANK
        if self.is_date:
            return as_date(float(value)).isoformat()
        if self.digits is None:
            return f"{value:,.10g}" if abs(value) >= 10_000 or abs(value) < 0.01 else f"{round(value, 6):.10g}"
        scaled = round(value * 100**self.percent, self.digits) + 0.0
        return f"{scaled:,.{self.digits}f}{'%' * self.percent}" if abs(scaled) < 1e18 else f"{scaled:.6e}"

    @property
    def in_excel(self) -> str:
        if self.is_date:
            return "yyyy-mm-dd"
        return (
            "General"
            if self.digits is None
            else "#,##0" + ("." + "0" * self.digits) * (self.digits > 0) + "%" * self.percent
        )


PLAIN, MONEY, CHANCE, PERCENT = Style(), Style(2), Style(6), Style(2, percent=True)
DATE = Style(is_date=True)


def style_for(size: float) -> Style:
    """Choose two decimal places for money, and six for figures as small as a rate or a value per unit sum."""
    return MONEY if abs(size) >= 100 else CHANCE


def error_style(error: float, style: Style) -> Style:
    """A standard error is written like its figure, but to two significant digits at least."""
    shown = error * 100**style.percent
    needed = min(1 - math.floor(math.log10(shown)), 10) if 1e-9 < shown < math.inf else 0
    return Style(max(style.digits or 0, needed), style.percent)


class Cell(NamedTuple):
    """A cell holds a figure with its own style, the line that it comes from, and the expression that gives it."""

    value: Figure
    style: Style = PLAIN
    span: Span | None = None
    expression: str = ""
    is_figure: bool = False  # for a number that is already written out
    standard_error: float | None = None  # for a figure that comes from scenarios; NaN if none can be given

    @property
    def error_cell(self) -> "Cell":
        """Its standard error as a cell of its own, which is empty if the figure owes nothing to scenarios."""
        if self.standard_error is None or math.isnan(self.standard_error):
            return Cell("" if self.standard_error is None else "not given", is_figure=True)
        return Cell(self.standard_error, error_style(self.standard_error, self.style))

    def __str__(self) -> str:
        return self.style(self.value)


@dataclass(frozen=True)
class Column:
    """A column holds a header and its values. `style` applies to each value that is not already a `Cell`."""

    header: str
    values: Sequence[Figure | Cell] | NDArray[np.float64] | NDArray[np.int64]
    style: Style = PLAIN
    span: Span | None = None

    def cells(self) -> list[Cell]:
        return [value if isinstance(value, Cell) else Cell(value, self.style) for value in self.values]

    @property
    def is_text(self) -> bool:
        return all(isinstance(cell.value, str) and not cell.is_figure for cell in self.cells())

    @property
    def least_width(self) -> int:
        """The characters that it needs once its header and any text are wrapped. A figure is never wrapped."""
        pieces = self.header.split()
        for cell in self.cells():
            is_words = isinstance(cell.value, str) and not cell.is_figure
            pieces.append(str(cell)[:_NARROWEST_TEXT] if is_words else str(cell))
        return max(map(len, pieces), default=0)


@dataclass(frozen=True)
class Table:
    """A table holds columns of figures. `name` is short enough for a worksheet; the last `totals` rows are sums."""

    name: str
    title: str
    columns: Sequence[Column]
    note: str = ""
    totals: int = 0

    def rows(self) -> Iterator[tuple[Cell, ...]]:
        return zip(*(column.cells() for column in self.columns), strict=True)

    def __len__(self) -> int:
        return len(self.columns[0].values)

    def with_rows(self, numbers: Sequence[int]) -> "Table":
        cells = [column.cells() for column in self.columns]
        kept = [replace(c, values=[own[n] for n in numbers]) for c, own in zip(self.columns, cells, strict=True)]
        return replace(self, columns=kept)

    def with_errors(self) -> "Table":
        """Put a column of standard errors after each column that has any."""
        columns = []
        for column in self.columns:
            cells = column.cells()
            if all(cell.standard_error is None for cell in cells):
                columns.append(column)
                continue
            columns.append(replace(column, values=[cell._replace(standard_error=None) for cell in cells]))
            columns.append(Column("Standard error", [cell.error_cell for cell in cells]))
        return replace(self, columns=columns)

    def as_csv(self) -> str:
        """Return the table as CSV at full precision, with an empty field where there is no figure."""

        def written(value: Figure) -> str:
            if isinstance(value, str):
                return safe_text(value)
            return "" if value is None or not math.isfinite(value) else repr(float(value)).removesuffix(".0")

        out = io.StringIO()
        rows: list[list[Figure]] = [[column.header for column in self.columns]]
        rows += [[cell.value for cell in row] for row in self.rows()]
        csv.writer(out, lineterminator="\n").writerows([written(value) for value in row] for row in rows)
        return out.getvalue()

    @property
    def least_width(self) -> int:
        return sum(column.least_width + 2 for column in self.columns)

    @property
    def is_broad(self) -> bool:
        """Whether it needs more than half of a page's width."""
        return len(self.columns) > 4 or self.least_width > _PAPER // 2

    def in_parts(self, width: int) -> list["Table"]:
        """Share the columns among tables of at most that many characters, each of which repeats the first column."""
        first, *others = self.columns
        parts, used = [[first]], first.least_width + 2
        for column in others:
            if used + column.least_width + 2 > width and len(parts[-1]) > 1:
                parts.append([first])
                used = first.least_width + 2
            parts[-1].append(column)
            used += column.least_width + 2
        return [replace(self, columns=columns) for columns in parts]

    def for_paper(self) -> list["Table"]:
        return self.in_parts(_PAPER)

    def as_text(self, width: int | None = None) -> str:
        """Return the table in aligned columns. To fit a width, words are wrapped and then columns go below."""
        lines = wrapped(self.title, width)
        for number, part in enumerate([self] if width is None else self.in_parts(width)):
            lines += [""] * (number > 0) + part._lines(width)
        return "\n".join([*lines, *wrapped(self.note, width, "  ")])

    def _widths(self, width: int | None) -> list[int]:
        """Each column's width. Room is taken first from the column that has most to spare."""
        widths = [max(len(printable(str(text))) for text in (each.header, *each.cells())) for each in self.columns]
        if width is not None:
            least = [column.least_width for column in self.columns]
            for _ in range(sum(widths) + 2 * len(widths) - width):
                spare = [now - needed for now, needed in zip(widths, least, strict=True)]
                widths[spare.index(max(spare))] -= max(spare) > 0
        return widths

    def _lines(self, width: int | None) -> list[str]:
        widths, lines = self._widths(width), []
        aligns = [str.ljust if column.is_text else str.rjust for column in self.columns]
        headers = [column.header for column in self.columns]
        for row in [*([headers] if any(headers) else []), *self.rows()]:
            texts = [printable(str(cell)) for cell in row]
            cells = [[t] if len(t) <= room else textwrap.wrap(t, room) for t, room in zip(texts, widths, strict=True)]
            height = max(map(len, cells))
            for pieces in cells:
                place = 0 if row is headers else len(pieces)
                pieces[place:place] = [""] * (height - len(pieces))
            for line in zip(*cells, strict=True):
                aligned = (align(text, room) for text, align, room in zip(line, aligns, widths, strict=True))
                lines.append(f"  {'  '.join(aligned)}".rstrip())
        return lines


def wrapped(text: str, width: int | None, indent: str = "") -> list[str]:
    """Return a sentence as lines of at most that width, or with no width as one line."""
    if width is None:
        return [indent + printable(text)] if text else []
    return textwrap.wrap(printable(text), width, initial_indent=indent, subsequent_indent=indent)


def safe_text(text: str) -> str:
    """Put an apostrophe before CSV text that a spreadsheet would run as a formula. Our table reader takes it off."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def from_rows(
    name: str,
    title: str,
    headers: Sequence[str],
    rows: Sequence[Sequence[Figure | Cell]],
    note: str = "",
    totals: int = 0,
) -> Table:
    columns = [Column(header, [row[i] for row in rows]) for i, header in enumerate(headers)]
    return Table(name, title, columns, note, totals).with_errors()
