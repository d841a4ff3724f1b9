"""Every kind of policy file is read as a series of pieces, and this module says what those are."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from thiele.arrays import Flags, Indexes
from thiele.tables.headers import column_name, fold
from thiele.tables.life_table import BadTableError

HEADER_ROWS = 50  # The header is looked for among this many rows.


def stored_numbers(position: int) -> str:
    """The name of the column that has those cells of a workbook's column that are stored as numbers."""
    return f"{position} as numbers"


@dataclass(frozen=True)
class Piece:
    """A piece is some rows of a file: their cells, in columns named by position, and their numbers in the file.

    `misshapen` has the numbers of the rows that do not fit the header, under the cause and the remedy.
    """

    frame: pl.DataFrame
    rows: Indexes
    misshapen: Mapping[tuple[str, str], Sequence[int]] = field(default_factory=dict)

    def where(self, kept: Flags) -> "Piece":
        return self if kept.all() else replace(self, frame=self.frame.filter(kept), rows=self.rows[kept])

    def split(self, size: int) -> Iterator["Piece"]:
        for start in range(0, len(self.rows), size):
            yield replace(self, frame=self.frame.slice(start, size), rows=self.rows[start : start + size])


class Policies(ABC):
    """Policies are a file or a frame with a row for each policy. They can be read more than once, even at once."""

    name: str
    headers: list[str]
    delimiter = ""  # empty unless it is text
    done = 0.0  # the share that has been read
    is_typed_by_people = False  # so that it may have titles, notes and empty rows
    total_rows: Collection[int] = ()  # those whose formulas add up other rows
    day_zero: float | None = None  # the day from which a workbook counts its dates, in days since 1970

    @abstractmethod
    def pieces(self, positions: Collection[int], size: int) -> Iterator[Piece]:
        """Pieces of at most `size` rows, with at least the columns at these positions."""

    def locate(self, row: int) -> tuple[str, int]:
        """The file that holds a row, and the row's number there."""
        return self.name, row

    def doubts(self) -> list[str]:
        """What may have been misread, once all has been read."""
        return []


def plain_name(header: str) -> str:
    return "_".join(fold(header).replace("-", " ").split())


def known_count(cells: Sequence[str], known: Sequence[str]) -> int:
    names = set(map(column_name, known))
    return sum(column_name(cell) in names for cell in cells)


def header_index(rows: Sequence[Sequence[str]], known: Sequence[str]) -> int:
    """The row that names most of the known columns, else the first that is as wide as the rows below."""
    rows = rows[:HEADER_ROWS]
    if not rows:
        raise BadTableError("it is empty", "it needs a header row, and a row for each policy")
    usual_width = int(np.median([len(cells) for cells in rows[len(rows) // 2 :]]))

    def score(index: int) -> tuple[int, int]:
        named = known_count(rows[index], known)
        return named, len(rows[index]) if named else min(len(rows[index]), usual_width)

    return max(range(len(rows)), key=score)
