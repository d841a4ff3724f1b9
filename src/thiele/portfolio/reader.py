"""A policy file is read here as pieces of cells, without its notes and totals. It knows nothing of contracts."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from thiele.arrays import Flags, Indexes
from thiele.errors import Diagnostic
from thiele.portfolio.cell_texts import as_texts
from thiele.portfolio.column_cells import ColumnCells
from thiele.portfolio.conventions import Conventions
from thiele.portfolio.dates import Order
from thiele.portfolio.pieces import Piece, Policies
from thiele.portfolio.remarks import Roles, find_remarks
from thiele.portfolio.repeats import RepeatedIds
from thiele.portfolio.row_faults import BadRows, RowFaults, row_list
from thiele.portfolio.sources import reading

_ROWS_AHEAD = 200_000


class PieceCells:
    """Piece cells are the policies of one piece: their `rows` in the file, their columns, and which are `bad`."""

    def __init__(self, piece: Piece, reader: "PolicyReader") -> None:
        self.rows, self.bad = piece.rows, BadRows(piece.rows, reader.faults)
        self._piece, self._reader, self._first = piece, reader, reader.rows_read + 1
        self._columns: dict[int, ColumnCells] = {}
        for (cause, remedy), rows in piece.misshapen.items():
            if rows:
                self.bad.refuse(np.isin(piece.rows, rows), None, cause, remedy)

    def only(self, kept: Flags) -> "PieceCells":
        return PieceCells(self._piece.where(kept), self._reader)

    def column(self, position: int) -> ColumnCells:
        if position not in self._columns:
            conventions, day_zero = self._reader.conventions, self._reader.policies.day_zero
            self._columns[position] = ColumnCells(self._piece, position, self.bad, conventions, day_zero)
        return self._columns[position]

    def ids(self, needed: Flags | None = None) -> pl.Series:
        """Each policy's id, or its number from 1 if no column has ids. Ask once a piece: repeats are counted here."""
        if self._reader.id_column is None:
            return pl.int_range(self._first, self._first + len(self.rows), eager=True)
        ids = self.column(self._reader.id_column).ids(needed)
        self._reader.repeats.add(ids if needed is None else ids.filter(needed))
        return ids


@dataclass
class _NotedRows:
    """Noted rows are the first few rows of one kind, how many there are, and what the first of them says."""

    rows: list[int] = field(default_factory=list)
    count: int = 0
    text: str = ""

    def add(self, piece: Piece, found: Flags) -> None:
        if found.any() and not self.count:
            cells = piece.frame.select(pl.col(pl.String)).row(int(found.argmax()))
            self.text = ", ".join(cell.strip() for cell in cells if cell)[:60]
        self.rows = (self.rows + piece.rows[found][:10].tolist())[:10]
        self.count += int(found.sum())

    def doubts(self, of_one: str, of_many: str) -> list[str]:
        what = of_one if self.count == 1 else of_many
        return [f"{row_list(self.rows, self.count)} {what}: {self.text!r}"] if self.count else []


class PolicyReader:
    """A policy reader goes through a file once, and gathers its `faults` and its warnings.

    `roles` help to tell totals from policies, and to settle decimal marks.
    """

    def __init__(self, policies: Policies, roles: Roles, date_order: Order | None = None) -> None:
        self.policies, self.id_column, self._roles = policies, roles.id_column, roles
        self.faults, self.repeats = RowFaults(policies), RepeatedIds()
        self.conventions = Conventions(policies, self._read_ahead, roles.number_columns, date_order)
        self.rows_read = 0
        self._skipped, self._doubtful = _NotedRows(), _NotedRows()
        self._warnings: list[Diagnostic] | None = None

    def _policy_pieces(self, positions: Collection[int], size: int, is_noted: bool) -> Iterator[Piece]:
        wanted = sorted({*positions, *([] if self.id_column is None else [self.id_column])})
        with reading(self.policies.name):
            for piece in self.policies.pieces(wanted, size):
                remarks = find_remarks(piece, self.policies, self._roles)
                if remarks and is_noted:
                    self._skipped.add(piece, remarks.skipped)
                    self._doubtful.add(piece, remarks.doubtful)
                kept = piece.where(~(remarks.empty | remarks.skipped)) if remarks else piece
                if len(kept.rows):
                    yield kept

    def _read_ahead(self, positions: Collection[int]) -> Iterator[Piece]:
        done = self.policies.done
        try:
            yield from self._policy_pieces(positions, _ROWS_AHEAD, is_noted=False)
        finally:
            self.policies.done = done

    def pieces(self, positions: Collection[int], size: int) -> Iterator[PieceCells]:
        """Pieces of 1 to `size` policies. `positions` has every column that will be asked for."""
        for piece in self._policy_pieces(positions, size, is_noted=True):
            cells = PieceCells(piece, self)
            self.rows_read += len(piece.rows)
            yield cells

    def _ids_again(self) -> Iterator[tuple[pl.Series, Indexes]]:
        for piece in self._read_ahead([]):
            ids = piece.frame[str(self.id_column)]
            yield ids if ids.dtype.is_integer() else as_texts(ids), piece.rows

    def warnings(self) -> list[Diagnostic]:
        """What was passed over or may have been misread. Ask only when the whole file has been read."""
        if self._warnings is None:
            doubts = [
                *self.policies.doubts(),
                *self._skipped.doubts(
                    "is taken for a note or a total, not a policy", "are taken for notes or totals, not policies"
                ),
                *self._doubtful.doubts(
                    "is valued as a policy, but may be a total", "are valued as policies, but may be totals"
                ),
                *self.repeats.doubts(self._ids_again()),
            ]
            self._warnings = [Diagnostic(None, each, severity="warning", place=self.policies.name) for each in doubts]
        return self._warnings
