"""Tables that are read by key, such as premium rates and lapse rates: by rows, by bands, or as a two-way grid."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple, cast

import numpy as np

from thiele.arrays import NO_TEXT, Data, Floats, Indexes, Numbers, Strings, Texts, is_text, take
from thiele.tables.bands import Band, band_in, fitted_together
from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import is_number, to_number

_MOST_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers with NaN where missing, or texts. `first_text` shows why a column is not numbers."""

    header: str
    values: Floats | Strings
    first_text: str = ""

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    @property
    def is_mixed(self) -> bool:
        return self.is_text and any(map(is_number, self.values.tolist()))

    @property
    def numbers(self) -> Floats:
        return np.asarray(self.values, dtype=float)

    @cached_property
    def bands(self) -> list[Band] | None:
        """The band that each row stands for, if all of them are bands."""
        if not self.is_text:
            return None
        known = {text: band_in(text) for text in np.unique(self.values).tolist()}
        return None if None in known.values() else [cast(Band, known[text]) for text in self.values.tolist()]


def _end_to_end(columns: Sequence[Column]) -> Floats | Strings:
    return cast(Floats | Strings, np.concatenate([column.values for column in columns]))


def last_at_or_below(ordered: Floats, wanted: Numbers) -> Numbers:
    """The position of the last entry that is not above the wanted number, or -1 if there is none."""
    if ordered[0] % 1 == 0 and np.all(np.diff(ordered) == 1):  # Ages and years need no search.
        position: Numbers = np.fmin(np.fmax(np.floor(wanted - ordered[0]), -1.0), np.float64(len(ordered) - 1))
        return position
    return cast(Numbers, np.searchsorted(ordered, wanted, side="right") - 1.0)


def _position(ordered: Floats, wanted: Numbers) -> Numbers:
    """The position of the entry that equals the wanted number, or NaN."""
    position = last_at_or_below(ordered, wanted)
    is_whole_run = ordered[0] % 1 == 0 and np.all(np.diff(ordered) == 1)
    found = np.maximum(position, 0.0) + ordered[0] if is_whole_run else take(ordered, position)
    return np.where(found == wanted, position, np.nan)


def _tidy(keys: Numbers) -> Numbers:
    """A key that arithmetic left a hair from a round number still matches it."""
    tidy: Numbers = np.rint(keys * 1e9) / 1e9
    return tidy


def _unescaped(texts: Texts) -> Strings:
    """Drop the apostrophe that keeps a spreadsheet from running a key such as `+2`, as `thiele grid` writes it."""
    array = np.asarray(texts)
    if not np.strings.startswith(array, "'").any():
        return array
    return np.array([re.sub(r"^'(?=[-=+@])", "", text) for text in array.ravel().tolist()]).reshape(array.shape)


class _Key(NamedTuple):
    """One key's distinct values in order. With `is_banded`, each stands for all up to the next."""

    distinct: Floats | Strings
    is_banded: bool

    def rank(self, key: Data) -> Numbers:
        """The position of the key among the distinct values, or NaN."""
        if is_text(key):
            text = _unescaped(cast(Texts, key))
            position = np.minimum(self.distinct.searchsorted(text), len(self.distinct) - 1)
            return np.where(self.distinct[position] == text, position, np.nan)
        number, distinct = _tidy(cast(Numbers, key)), cast(Floats, self.distinct)
        if self.is_banded:
            return np.where(number >= distinct[0], last_at_or_below(distinct, number), np.nan)
        return _position(distinct, number)


def _ranks_by_row(column: Column, as_bands: bool, others: Sequence[Column]) -> tuple[_Key, list[range] | Indexes]:
    """A key column's distinct values, and the ranks that each row holds. A row holds several only if it is a band."""
    if not as_bands or column.bands is None:
        keys = _unescaped(cast(Strings, column.values)) if column.is_text else np.asarray(_tidy(column.numbers))
        distinct, ranks = np.unique(keys, return_inverse=True)
        return _Key(distinct, False), ranks
    alternatives: dict[tuple[object, ...], list[int]] = {}
    for row in range(len(column.values)):
        alternatives.setdefault(tuple(other.values[row] for other in others), []).append(row)
    bands = list(column.bands)
    for rows in alternatives.values():
        for row, band in zip(rows, fitted_together([bands[row] for row in rows]), strict=True):
            bands[row] = band
    ends = np.clip([[band.start, band.stop] for band in bands], -1e300, 1e300)
    edges = np.unique(ends)
    return _Key(edges, True), [range(start, stop) for start, stop in edges.searchsorted(ends)]


class Reading:
    """One way to read a lookup: which columns are the keys, which of those are bands, and which gives the value."""

    def __init__(self, keys: Sequence[Column], as_bands: Sequence[bool], result: Column) -> None:
        self.columns, self.result = tuple(keys), result
        ranked = [
            _ranks_by_row(column, banded, [other for other in keys if other is not column])
            for column, banded in zip(keys, as_bands, strict=True)
        ]
        self._keys = [key for key, _ in ranked]
        rows, ranks = _cells([held for _, held in ranked], len(result.values))
        # The keys so far are numbered afresh after each one, so that the numbers stay small.
        self._codes: list[Floats] = []
        code = np.zeros(len(rows), np.intp)
        for key, rank in zip(self._keys, ranks, strict=True):
            codes, code = np.unique(code * len(key.distinct) + rank, return_inverse=True)
            self._codes.append(codes.astype(float))
        self._require_unique(rows, code)
        self._rows = rows[np.argsort(code)]

    @property
    def gives_text(self) -> bool:
        return self.result.is_text

    @property
    def has_bands(self) -> bool:
        return any(key.is_banded for key in self._keys)

    def _require_unique(self, rows: Indexes, code: Indexes) -> None:
        repeated = np.flatnonzero(np.bincount(code)[code] > 1)
        if repeated.size:
            named = self.describe([column.values[rows[repeated[0]]] for column in self.columns])
            if self.has_bands:
                raise BadTableError(f"its row for {named} overlaps another", "give each number one band")
            raise BadTableError(f"it has more than one row for {named}", "give more keys, or remove the repeat")

    def find(self, keys: Sequence[Data]) -> Data:
        """The value that the keys pick; NaN, or NO_TEXT, where none does."""
        return self.at_ranks([self.rank(place, key) for place, key in enumerate(keys)])

    def rank(self, place: int, key: Data) -> Numbers:
        """The position of a key among the distinct keys of the column at that place, or NaN."""
        return self._keys[place].rank(key)

    def at_ranks(self, ranks: Sequence[Numbers]) -> Data:
        code: Numbers = 0.0
        for key, codes, rank in zip(self._keys, self._codes, ranks, strict=True):
            code = _position(codes, code * np.float64(len(key.distinct)) + rank)
        if self.gives_text:
            return np.where(code >= 0, self.result.values[self._rows[np.nan_to_num(code).astype(int)]], NO_TEXT)[()]
        return np.where(code >= 0, take(self.result.numbers[self._rows], code), np.nan)[()]

    def describe(self, keys: Sequence[object]) -> str:
        shown = [f'"{key}"' if isinstance(key, str) else f"{key:.12g}" for key in keys]
        return ", ".join(f"{column.header} = {key}" for column, key in zip(self.columns, shown, strict=False))


def _cells(held: Sequence[list[range] | Indexes], count: int) -> tuple[Indexes, list[Indexes]]:
    """Every combination of ranks that some row holds: the row, and the rank in each key."""
    if all(isinstance(ranks, np.ndarray) for ranks in held):
        return np.arange(count), [np.asarray(ranks) for ranks in held]
    cells = []
    for row in range(count):
        choices = [ranks[row] if isinstance(ranks, list) else [ranks[row]] for ranks in held]
        cells += [(row, *combination) for combination in product(*choices)]
        if len(cells) > _MOST_CELLS:
            raise BadTableError("its bands cut each other into too many pieces", "use the same bands in every row")
    rows, *ranks = np.array(cells).T
    return rows, ranks


@dataclass(frozen=True, eq=False)
class Lookup:
    """A table's columns. `chosen` is the one that `column "..."` picked, in place of the one after the keys."""

    columns: tuple[Column, ...]
    chosen: int | None = None

    def index_of(self, name: str) -> int | None:
        for fold in (str, lambda header: "_".join(header.casefold().split())):
            for index, column in enumerate(self.columns):
                if fold(column.header) == fold(name):
                    return index
        return None

    def as_rows(self, keys: int) -> "Lookup | None":
        """A two-way grid with a row for each of its cells, so that its last key is a column like the others.

        It is None unless all the headers after the keys down the side are numbers or bands.
        """
        side, top = self.columns[: keys - 1], self.columns[keys - 1 :]
        headers = [column.header for column in top]
        numbers = [to_number(header, ".") for header in headers]
        if keys < 2 or not top or (None in numbers and not all(map(band_in, headers))):
            return None
        count = len(top[0].values)
        across = np.array(headers) if None in numbers else np.array(numbers, dtype=float)
        repeated = [Column(each.header, _end_to_end([each] * len(top)), each.first_text) for each in side]
        cells = _end_to_end(top)
        first_text = next((column.first_text for column in top if column.is_text), "")
        return Lookup(
            (*repeated, Column("column", np.repeat(across, count), headers[0]), Column("", cells, first_text))
        )

    @cached_property
    def _readings(self) -> dict[tuple[int, ...], Reading]:
        return {}

    def reading(self, as_bands: Sequence[bool], result: int) -> Reading:
        """The reading of that column by the leading ones. It raises if two rows have the same keys."""
        way = (result, *as_bands)
        if way not in self._readings:
            self._readings[way] = Reading(self.columns[: len(as_bands)], as_bands, self.columns[result])
        return self._readings[way]

    def require_unique(self, keys: int) -> None:
        self.reading([False] * keys, 0)
