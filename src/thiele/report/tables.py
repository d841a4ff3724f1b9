"""A table of figures, before it is text, HTML or a worksheet."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from thiele.errors import Span

BLANK = "–"


class Style(NamedTuple):
    """`digits` of None writes a plain number as short as it can be."""

    digits: int | None = None
    percent: bool = False

    def __call__(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        if value is None or not math.isfinite(value):
            return BLANK
        if self.digits is None:
            return f"{value:,.10g}" if abs(value) >= 10_000 or abs(value) < 0.01 else f"{round(value, 6):.10g}"
        scaled = round(value * 100**self.percent, self.digits) + 0.0
        return f"{scaled:,.{self.digits}f}{'%' * self.percent}" if abs(scaled) < 1e18 else f"{scaled:.6e}"

    @property
    def in_excel(self) -> str:
        return (
            "General"
            if self.digits is None
            else "#,##0" + ("." + "0" * self.digits) * (self.digits > 0) + "%" * self.percent
        )


PLAIN, MONEY, CHANCE, PERCENT = Style(), Style(2), Style(6), Style(2, percent=True)


def style_for(size: float) -> Style:
    """Money has two places; a contract on a unit sum, or a rate, needs more."""
    return MONEY if abs(size) >= 100 else CHANCE


class Cell(NamedTuple):
    """A figure with a style of its own, the line that it comes from, and the expression that gives it."""

    value: Any
    style: Style = PLAIN
    span: Span | None = None
    expression: str = ""
    is_figure: bool = False  # for a number that is already written out

    def __str__(self) -> str:
        return self.style(self.value)


@dataclass(frozen=True)
class Column:
    header: str
    values: Sequence[Any] | Any
    style: Style = PLAIN
    span: Span | None = None

    def cells(self) -> list[Cell]:
        return [value if isinstance(value, Cell) else Cell(value, self.style) for value in self.values]

    @property
    def is_text(self) -> bool:
        return all(isinstance(cell.value, str) and not cell.is_figure for cell in self.cells())


@dataclass(frozen=True)
class Table:
    """`name` is short enough for a worksheet. The last `totals` rows are sums."""

    name: str
    title: str
    columns: Sequence[Column]
    note: str = ""
    totals: int = 0

    def rows(self) -> Iterator[tuple[Cell, ...]]:
        return zip(*(column.cells() for column in self.columns), strict=True)

    def __len__(self) -> int:
        return len(self.columns[0].values)

    def as_csv(self) -> str:
        """At full precision, and empty where there is no figure."""

        def written(value: Any) -> str:
            if isinstance(value, str):
                return safe_text(value)
            return "" if value is None or not math.isfinite(value) else repr(float(value)).removesuffix(".0")

        out = io.StringIO()
        rows = [[column.header for column in self.columns], *([cell.value for cell in row] for row in self.rows())]
        csv.writer(out, lineterminator="\n").writerows([written(value) for value in row] for row in rows)
        return out.getvalue()

    def as_text(self) -> str:
        """Never wrapped or cut to fit a terminal: a figure with digits missing is worse than a long line."""
        lines = [[column.header for column in self.columns], *([str(cell) for cell in row] for row in self.rows())]
        lines = lines if any(lines[0]) else lines[1:]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        aligns = [str.ljust if column.is_text else str.rjust for column in self.columns]
        body = (
            "  ".join(align(cell, width) for cell, align, width in zip(line, aligns, widths, strict=True))
            for line in lines
        )
        return "\n".join(
            [
                *filter(None, [self.title]),
                *(f"  {line}".rstrip() for line in body),
                *([f"  {self.note}"] if self.note else []),
            ]
        )


def safe_text(text: str) -> str:
    """For a CSV cell: a spreadsheet would run text that starts like a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def from_rows(
    name: str, title: str, headers: Sequence[str], rows: Sequence[Sequence[Any]], note: str = "", totals: int = 0
) -> Table:
    return Table(
        name, title, [Column(header, [row[i] for row in rows]) for i, header in enumerate(headers)], note, totals
    )
