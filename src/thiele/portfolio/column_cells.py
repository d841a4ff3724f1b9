"""One column of a piece is read here as numbers, texts or dates. This module knows nothing of contracts."""

from functools import cached_property
from unicodedata import normalize

import numpy as np
import polars as pl

from thiele.arrays import Flags, Floats, Indexes, Strings
from thiele.portfolio.amounts import fits_either_mark, read_flags, read_numbers
from thiele.portfolio.cell_texts import ERRORS, as_texts, distinct_texts
from thiele.portfolio.conventions import Conventions, Settled, typed_texts
from thiele.portfolio.dates import CAUSES, FEW, Fault, read_dates
from thiele.portfolio.pieces import Piece, stored_numbers
from thiele.portfolio.row_faults import SPREADSHEET_ERROR, BadRows
from thiele.tables.numbers import UNAMBIGUOUS, Mark
from thiele.tables.sheet_xml import RECALCULATE, UNCALCULATED

_NO_VALUE = r"(?i)^(|-|–|\.|n/?a|na[nt]|<na>|null|none|\\N)$"
_LONGEST_TEXT = 200
_FILL_IT_IN = "fill it in: a blank is never taken for a default, though a book can test for one with `blank(COLUMN)`"


class ColumnCells:
    """Column cells are one column of one piece, which can be read as any type, and as more than one.

    Each reading gives a value for every row. A blank or bad cell is noted in `bad` only in the rows that are `needed`,
    which are all of them by default; as a number or a date, it is NaN.
    """

    def __init__(
        self, piece: Piece, position: int, bad: BadRows, conventions: Conventions, day_zero: float | None
    ) -> None:
        self._piece, self._bad, self._conventions, self._day_zero = piece, bad, conventions, day_zero
        self.position, self.series = position, piece.frame[str(position)]

    @cached_property
    def written(self) -> pl.Series:
        """The cells as tidy text, unchecked."""
        return as_texts(self.series)

    def shown(self, index: int) -> str:
        cell = self.series[index]
        text = f"{cell:.12g}" if isinstance(cell, float) else str(cell).strip()
        return f"`{text[:40]}`"

    def refuse(self, wrong: Flags, cause: str, remedy: str, needed: Flags | None = None) -> None:
        """Notes a fault of the `wrong` cells, in a message that has the first of them and then the cause."""
        self._bad.refuse(wrong if needed is None else wrong & needed, self.position, cause, remedy, self.shown)

    def _refuse_blanks(self, needed: Flags | None) -> None:
        is_empty = (self.written == "").to_numpy()
        wrong = is_empty if needed is None else is_empty & needed
        self._bad.refuse(wrong, self.position, "the cell is blank", _FILL_IT_IN)

    def _refuse_errors(self, needed: Flags | None) -> None:
        if self.series.dtype.is_numeric() or not self.written.str.starts_with("#").any():
            return
        wrong = (self.written == UNCALCULATED).to_numpy() & (True if needed is None else needed)
        self._bad.refuse(wrong, self.position, "its formula was never calculated", RECALCULATE)
        is_error = self.written.is_in(ERRORS).to_numpy()
        self.refuse(is_error, SPREADSHEET_ERROR, "mend the formula that gave it, or type the value", needed)

    def blank(self, needed: Flags | None = None) -> Flags:
        """Whether each cell is empty, or says so with a word such as `NULL`. An error such as `#N/A` is a fault."""
        self._refuse_errors(needed)
        return self.written.str.contains(_NO_VALUE).to_numpy()

    def text_series(self, needed: Flags | None = None) -> pl.Series:
        self._refuse_blanks(needed)
        self._refuse_errors(needed)
        return self.written

    def words(self, needed: Flags | None = None) -> tuple[list[str], Indexes]:
        """The distinct texts, and each row's place among them. This is much quicker to work on than `texts`."""
        words, places = distinct_texts(self.text_series(needed))
        return [normalize("NFC", " ".join(word.split()))[:_LONGEST_TEXT] for word in words], places

    def texts(self, needed: Flags | None = None) -> Strings:
        words, places = self.words(needed)
        return np.array(words, dtype=str)[places]

    def ids(self, needed: Flags | None = None) -> pl.Series:
        """Whole numbers stay as they are, and all else is text."""
        if not self.series.dtype.is_integer():
            return self.text_series(needed)
        if self.series.null_count():
            self._refuse_blanks(needed)
        return self.series

    @cached_property
    def _mark(self) -> Settled[Mark]:
        return self._conventions.mark(self.position, self._typed, self._piece)

    @cached_property
    def _typed(self) -> pl.Series:
        return typed_texts(self._piece, self.position, self.written)

    @cached_property
    def _numbers(self) -> Floats:
        if self.series.dtype.is_numeric():
            return self.series.cast(pl.Float64).to_numpy()
        numbers = read_numbers(self._typed, self._mark.way or ".")
        if self._mark.way is None:
            numbers = numbers.set(fits_either_mark(self._typed), None)
        stored = self._piece.frame.get_column(stored_numbers(self.position), default=None)
        return (numbers if stored is None else numbers.fill_null(stored)).to_numpy()

    def numbers(self, needed: Flags | None = None, flags: bool = False) -> Floats:
        """With `flags`, Y, yes and true are 1, and N, no and false are 0."""
        values = self._numbers
        if np.isfinite(values).all():
            return values
        if flags:
            values = np.where(np.isnan(values), read_flags(self.written).to_numpy(), values)
        wrong = ~np.isfinite(values)
        if (faulty := wrong if needed is None else wrong & needed).any():
            self._refuse_non_numbers(faulty, flags)
        return np.where(wrong, np.nan, values)

    def _refuse_non_numbers(self, wrong: Flags, flags: bool) -> None:
        self.text_series(wrong)
        if not self.series.dtype.is_numeric():
            if self._mark.way is None:
                cause = "is ambiguous: its mark could be for decimals or for thousands"
                self.refuse(fits_either_mark(self._typed).to_numpy(), cause, UNAMBIGUOUS, wrong)
            else:
                fits_other = read_numbers(self._typed, "," if self._mark.way == "." else ".").is_finite()
                cause = f"is not a number where the decimal mark is `{self._mark.way}`{self._mark.source}"
                self.refuse(fits_other.fill_null(False).to_numpy(), cause, "use one decimal mark in the column", wrong)
            remedy = "write a number; a yes or a no is read only for an input that is declared `in 0, 1`"
            self.refuse(
                read_flags(self.written).is_not_null().to_numpy(), "is no number but a yes or a no", remedy, wrong
            )
        self.refuse(wrong, "is not a number", "write 1 or 0, or yes or no" if flags else "write a number, such as 1500")

    def dates(self, needed: Flags | None = None, latest: float | None = None) -> Floats:
        """Days since 1970-01-01. `latest` is a day that none can be after, which may settle a two-digit year."""
        column = self.series if self.series.dtype in (pl.Date, pl.Datetime) else self.written
        order = self._conventions.order(self.position)
        # A few cells go first, since the rest are read much faster once their order is known.
        for cells in (column[:FEW], column):
            days, faults = read_dates(cells, order.way, latest, self._day_zero)
            if (faults == Fault.NO_ORDER).any():
                order = self._conventions.settle_order(self.position)
                days, faults = read_dates(cells, order.way, latest, self._day_zero)
        if (wrong := faults != Fault.NONE if needed is None else (faults != Fault.NONE) & needed).any():
            self.text_series(wrong)
            for fault, (cause, remedy) in CAUSES.items():
                self.refuse(faults == fault, cause.format(order=f"{order.way}{order.source}"), remedy, wrong)
        return days
