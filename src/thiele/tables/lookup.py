"""Tables read by key: premium rates, yield curves, lapse rates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from thiele.arrays import Array, Value
from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import is_number

NO_TEXT = "\ufffe"  # What NaN is to numbers.


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers with NaN where missing, or texts. `first_text` shows why a column is not numbers."""

    header: str
    values: Array
    first_text: str = ""

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    @property
    def is_mixed(self) -> bool:
        return self.is_text and any(map(is_number, self.values.tolist()))


def _unescaped(texts: Array) -> Array:
    """Drop the apostrophe that keeps a spreadsheet from running a key such as `+2`, as `thiele grid` writes it."""
    if not np.strings.startswith(texts, "'").any():
        return texts
    plain = [re.sub(r"^'(?=[-=+@])", "", text) for text in texts.ravel().tolist()]
    return np.array(plain).reshape(texts.shape)


def _comparable(keys: Value) -> Array:
    array = np.asarray(keys)
    return _unescaped(array) if array.dtype.kind == "U" else np.round(array.astype(float), 9)


def _place(ordered: Array, wanted: Array) -> Array:
    index = np.minimum(ordered.searchsorted(wanted), len(ordered) - 1)
    return np.where(ordered[index] == wanted, index, -1)


@dataclass(frozen=True, eq=False)
class Lookup:
    """`chosen` is the column that `column "..."` picked, in place of the one after the keys."""

    columns: tuple[Column, ...]
    chosen: int | None = None
    _levels: list[tuple[Array, Array, Array]] = field(default_factory=list)

    def index_of(self, name: str) -> int | None:
        for fold in (str, lambda header: "_".join(header.casefold().split())):
            for index, column in enumerate(self.columns):
                if fold(column.header) == fold(name):
                    return index
        return None

    def _level(self, depth: int) -> tuple[Array, Array, Array]:
        """A key column's distinct values, the distinct codes of the keys so far, and each row's code."""
        while len(self._levels) <= depth:
            distinct, ranks = np.unique(_comparable(self.columns[len(self._levels)].values), return_inverse=True)
            earlier = self._levels[-1][2] if self._levels else 0
            codes, of_row = np.unique(earlier * len(distinct) + ranks, return_inverse=True)
            self._levels.append((distinct, codes, of_row))
        return self._levels[depth]

    def require_unique(self, keys: int) -> None:
        of_row = self._level(keys - 1)[2]
        counts = np.bincount(of_row)
        if counts.max() > 1:
            row = int(np.flatnonzero(counts[of_row] > 1)[0])
            named = self.describe([column.values[row] for column in self.columns[:keys]])
            raise BadTableError(f"it has more than one row for {named}", "give more keys, or remove the repeat")

    def find(self, keys: Sequence[Value], column: int) -> Value:
        """The column's value in the row that the keys match; NaN, or NO_TEXT, where none does."""
        code: Value = 0
        for depth, key in enumerate(keys):
            distinct, codes, _ = self._level(depth)
            rank = _place(distinct, _comparable(key))
            code = np.where((rank < 0) | (code < 0), -1, _place(codes, code * len(distinct) + rank))
        values = self.columns[column].values[np.argsort(self._level(len(keys) - 1)[2])]
        return np.where(code < 0, NO_TEXT if self.columns[column].is_text else np.nan, values[code])

    def describe(self, keys: Sequence[Value]) -> str:
        shown = [f'"{key}"' if isinstance(key, str) else f"{key:.12g}" for key in keys]
        return ", ".join(f"{column.header} = {key}" for column, key in zip(self.columns, shown, strict=False))
