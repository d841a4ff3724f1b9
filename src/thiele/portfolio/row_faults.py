"""The faults of a policy file are gathered here, so that each cause is reported once with a count of its rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from thiele.arrays import Flags, Indexes
from thiele.errors import Diagnostic, listing
from thiele.portfolio.pieces import Policies

_ROWS_SHOWN = 8

SPREADSHEET_ERROR = "is a spreadsheet's error"


def row_list(rows: Sequence[int], count: int) -> str:
    """The first few of `count` rows, such as "rows 2, 3 and 40 more"."""
    shown = rows[:_ROWS_SHOWN]
    more = f" and {count - len(shown):,} more" if count > len(shown) else ""
    return f"row{'s' * (count > 1)} {', '.join(map(str, shown))}{more}"


@dataclass
class _Cause:
    said: str = ""
    remedy: str = ""
    rows: list[int] = field(default_factory=list)
    count: int = 0


class RowFaults:
    """Row faults keep, for each column and cause, the first fault in full and the number of rows that share it."""

    def __init__(self, policies: Policies) -> None:
        self._policies = policies
        self._causes: dict[tuple[int | None, str], _Cause] = {}
        self.bad_rows = 0

    def __bool__(self) -> bool:
        return bool(self._causes)

    def add(self, rows: Indexes, position: int | None, cause: str, remedy: str, subject: str) -> None:
        """`subject` is what the first of the rows holds, and goes before the cause in the message."""
        found = self._causes.setdefault((position, cause), _Cause())
        # Products are read in turn, so a later one may have an earlier row.
        if not found.rows or rows[0] < found.rows[0]:
            found.said, found.remedy = f"{subject} {cause}".lstrip(), remedy
        found.rows = sorted(found.rows + rows[:_ROWS_SHOWN].tolist())[:_ROWS_SHOWN]
        found.count += len(rows)

    def _told(self, cause: _Cause, positions: list[int]) -> Diagnostic:
        places = [self._policies.locate(row) for row in cause.rows]
        file, row = places[0]
        headers = listing([self._policies.headers[position] for position in positions], "and")
        columns = f", column{'s' * (len(positions) > 1)} {headers}" if positions else ""
        message = f"row {row}{columns}: {cause.said}"
        if cause.count > 1:
            rows = [each for its_file, each in places if its_file == file]
            message += f" ({cause.count:,} rows have this fault: {row_list(rows, cause.count)})"
        return Diagnostic(None, message, cause.remedy, place=f"{file}:{row}:{min(positions, default=0) + 1}")

    def diagnostics(self) -> list[Diagnostic]:
        """One broken reference fills a row with `#REF!`, so columns with it in the same rows are told as one."""
        groups: dict[object, tuple[_Cause, list[int]]] = {}
        for (position, words), cause in self._causes.items():
            key = (cause.said, tuple(cause.rows), cause.count) if words == SPREADSHEET_ERROR else (position, words)
            _, positions = groups.setdefault(key, (cause, []))
            if position is not None:
                positions.append(position)
        in_order = sorted(groups.values(), key=lambda group: group[0].rows[0])
        return [self._told(cause, sorted(positions)) for cause, positions in in_order]


class BadRows:
    """Bad rows are those of one piece that cannot be valued. `mask` is true for each."""

    def __init__(self, rows: Indexes, faults: RowFaults) -> None:
        self.rows, self._faults = rows, faults
        self.mask = np.zeros(len(rows), bool)
        self._by_column: dict[int | None, Flags] = {}

    def refuse(
        self, wrong: Flags, position: int | None, cause: str, remedy: str, subject: Callable[[int], str] = lambda _: ""
    ) -> None:
        """Notes a fault of the rows that are `wrong`, in the column at `position` or in the row as a whole.

        A cell has one fault at most, and a row that is wrong as a whole has no other. `subject` is given a row's index.
        """
        if not wrong.any():
            return
        for known in (None, position):
            wrong = wrong & ~self._by_column.get(known, np.False_)
        if wrong.any():
            self._faults.add(self.rows[wrong], position, cause, remedy, subject(int(wrong.argmax())))
            self._faults.bad_rows += int((wrong & ~self.mask).sum())
            self._by_column[position] = wrong | self._by_column.get(position, np.False_)
            self.mask |= wrong
