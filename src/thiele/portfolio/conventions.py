"""A column's decimal mark, and its order of day and month, are settled here once for the whole file.

The first cell that can be read in only one way settles it. The file is read ahead only when a piece has cells that
could be read in two ways and none that says which, so the result never depends on where the pieces end.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Generic, NamedTuple, TypeVar

import polars as pl

from thiele.portfolio.amounts import first_mark_shown, fits_either_mark, has_mark, signed
from thiele.portfolio.cell_texts import as_texts
from thiele.portfolio.dates import Order, first_order_shown
from thiele.portfolio.pieces import Piece, Policies, stored_numbers
from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import Mark, decimal_mark

Way = TypeVar("Way")


class Settled(NamedTuple, Generic[Way]):
    """A settled way of writing comes with the row that showed it, if one did. `way` is None if nothing settles it."""

    way: Way | None
    row: int | None = None

    @property
    def source(self) -> str:
        return "" if self.row is None else f", as in row {self.row}"


def typed_texts(piece: Piece, position: int, texts: pl.Series) -> pl.Series:
    """A column's texts, but for the cells that a workbook stores as numbers, which have no decimal mark."""
    stored = piece.frame.get_column(stored_numbers(position), default=None)
    return texts if stored is None else texts.set(stored.is_not_null(), "")


class Conventions:
    """Conventions are how each column of one file writes its numbers and dates.

    `read_ahead` reads the file from its start. The `number_columns` may lend their mark to a column that shows none.
    """

    def __init__(
        self,
        policies: Policies,
        read_ahead: Callable[[Collection[int]], Iterator[Piece]],
        number_columns: Collection[int],
        date_order: Order | None,
    ) -> None:
        self._policies, self._read_ahead = policies, read_ahead
        self._number_columns, self._date_order = number_columns, date_order
        self._marks: dict[int, Settled[Mark]] = {}
        self._orders: dict[int, Settled[Order]] = {}

    def mark(self, position: int, texts: pl.Series, piece: Piece) -> Settled[Mark]:
        if position not in self._marks:
            if shown := first_mark_shown(texts):
                self._marks[position] = Settled(shown[0], int(piece.rows[shown[1]]))
            elif fits_either_mark(texts.filter(has_mark(texts))).any():
                self._marks[position] = self._mark_in_file(position)
        return self._marks.get(position, Settled("."))

    def _mark_in_file(self, position: int) -> Settled[Mark]:
        columns = {position, *self._number_columns}
        elsewhere: dict[int, Mark] = {}
        sample: list[str] = []
        for piece in self._read_ahead(columns):
            for column in columns - elsewhere.keys():
                if (series := piece.frame[str(column)]).dtype.is_numeric():
                    continue
                texts = typed_texts(piece, column, as_texts(series))
                shown = first_mark_shown(texts)
                if shown and column == position:
                    return Settled(shown[0], int(piece.rows[shown[1]]))
                if shown:
                    elsewhere[column] = shown[0]
                elif column == position:
                    sample = list(dict.fromkeys(sample + _shapes(texts)))
        try:
            return Settled(decimal_mark(sample, set(elsewhere.values()), self._policies.delimiter))
        except BadTableError:
            return Settled(None)

    def order(self, position: int) -> Settled[Order]:
        """The order that is known so far."""
        return self._orders.get(position, Settled(self._date_order))

    def settle_order(self, position: int) -> Settled[Order]:
        if position not in self._orders:
            self._orders[position] = Settled(None)
            for piece in self._read_ahead([position]):
                if shown := first_order_shown(as_texts(piece.frame[str(position)])):
                    self._orders[position] = Settled(shown[0], int(piece.rows[shown[1]]))
                    break
        return self._orders[position]


def _shapes(texts: pl.Series) -> list[str]:
    """The distinct forms of the texts that fit either mark, with 1 for every digit but 0."""
    either = signed(texts.filter(fits_either_mark(texts)))
    return either.str.replace_all("[2-9]", "1").unique(maintain_order=True).to_list()
