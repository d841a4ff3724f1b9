"""This module holds a table of figures in the one form from which text, HTML and worksheets are made."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from thiele.errors import Span, printable

BLANK = "–"

Figure: TypeAlias = float | str | None  # None is a figure that has no answer.


class Style(NamedTuple):
    """A style writes a number with `digits` decimal places, or as briefly as it can if `digits` is None."""

    digits: int | None = None
    percent: bool = False

    def __call__(self, value: Figure) -> str:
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
    """Choose two decimal places for money, and six for figures as small as a rate or a value per unit sum."""
    return MONEY if abs(size) >= 100 else CHANCE


class Cell(NamedTuple):
    """A cell holds a figure with its own style, the line that it comes from, and the expression that gives it."""

    value: Figure
    style: Style = PLAIN
    span: Span | None = None
    expression: str = ""
    is_figure: bool = False  # for a number that is already written out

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

    def as_text(self) -> str:
        """Return the table in aligned columns. No line is wrapped or cut, since that could hide a figure's digits."""
        lines = [[column.header for column in self.columns], *([str(cell) for cell in row] for row in self.rows())]
        lines = [[printable(cell) for cell in line] for line in lines]
        lines = lines if any(lines[0]) else lines[1:]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        aligns = [str.ljust if column.is_text else str.rjust for column in self.columns]
        body = (
            "  ".join(align(cell, width) for cell, align, width in zip(line, aligns, widths, strict=True))
            for line in lines
        )
        return "\n".join(
            [
                *filter(None, [printable(self.title)]),
                *(f"  {line}".rstrip() for line in body),
                *([f"  {printable(self.note)}"] if self.note else []),
            ]
        )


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
    return Table(
        name, title, [Column(header, [row[i] for row in rows]) for i, header in enumerate(headers)], note, totals
    )
