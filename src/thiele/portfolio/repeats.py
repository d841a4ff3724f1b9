"""Repeated policy ids are found here, in eight bytes of memory a policy."""

from collections.abc import Iterable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from thiele.arrays import Indexes
from thiele.portfolio.row_faults import row_list

Keys = NDArray[np.int64 | np.uint64]  # The ids themselves if they are whole numbers, or else their hashes.


def _keys(ids: pl.Series) -> Keys:
    is_small = ids.dtype.is_integer() and ids.dtype != pl.Int128
    return (ids.fill_null(0) if is_small else ids.hash()).to_numpy()


class RepeatedIds:
    """Repeated ids are counted from a 64-bit key for each id. The ids themselves are not kept."""

    def __init__(self) -> None:
        self._keys: list[Keys] = []

    def add(self, ids: pl.Series) -> None:
        if len(ids):
            self._keys.append(_keys(ids))

    def _repeated_keys(self) -> Keys:
        """A key for each row whose id an earlier row has."""
        ends = [end for keys in self._keys for end in (keys[0], keys[-1])]
        is_rising = all(last < first for last, first in zip(ends[1:-1:2], ends[2::2], strict=True))
        if is_rising and all((keys[1:] > keys[:-1]).all() for keys in self._keys):
            return np.zeros(0, np.int64)
        keys = np.concatenate(self._keys)
        keys.sort()
        repeated: Keys = keys[1:][keys[1:] == keys[:-1]]
        return repeated

    def doubts(self, read_again: Iterable[tuple[pl.Series, Indexes]]) -> list[str]:
        """`read_again` gives the ids with their rows once more. It is used only to name an id that is repeated."""
        repeated = self._repeated_keys()
        if not len(repeated):
            return []
        example, rows, count = "", list[int](), 0
        for ids, numbers in read_again:
            found = np.flatnonzero(_keys(ids) == repeated[0])
            if len(found):
                example, rows, count = str(ids[int(found[0])]), rows + numbers[found[:10]].tolist(), count + len(found)
        how_many = "1 row repeats" if len(repeated) == 1 else f"{len(repeated):,} rows repeat"
        return [f"{how_many} an earlier policy id, and all are valued: `{example[:40]}` is in {row_list(rows, count)}"]
