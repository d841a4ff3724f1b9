"""The faults of a policy file are gathered here, so that each cause is reported once with a count of its rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from thiele.arrays import Flags, Indexes
from thiele.errors import Diagnostic
from thiele.portfolio.pieces import Policies

_ROWS_SHOWN = 8


def row_list(rows: Sequence[int], count: int) -> str:
    """The first few of `count` rows, such as "rows 2, 3 and 40 more"."""
    shown = rows[:_ROWS_SHOWN]
    more = f" and {count - len(shown):,} more" if count > len(shown) else ""
    return f"row{'s' * (count > 1)} {', '.join(map(str, shown))}{more}"


@dataclass
class _Cause:
    first: Diagnostic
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
        if (position, cause) not in self._causes:
            file, row = self._policies.locate(int(rows[0]))
            column = "" if position is None else f", column `{self._policies.headers[position]}`"
            message = f"row {row}{column}: {subject} {cause}" if subject else f"row {row}{column}: {cause}"
            first = Diagnostic(None, message, remedy, place=f"{file}:{row}:{(position or 0) + 1}")
            self._causes[position, cause] = _Cause(first)
        found = self._causes[position, cause]
        found.rows = sorted(found.rows + rows[:_ROWS_SHOWN].tolist())[:_ROWS_SHOWN]
        found.count += len(rows)

    def _counted(self, cause: _Cause) -> Diagnostic:
        if cause.count == 1:
            return cause.first
        places = [self._policies.locate(row) for row in cause.rows]
        rows = [row for file, row in places if file == places[0][0]]
        message = f"{cause.first.message} ({cause.count:,} rows have this fault: {row_list(rows, cause.count)})"
        return replace(cause.first, message=message)

    def diagnostics(self) -> list[Diagnostic]:
        return [self._counted(cause) for cause in sorted(self._causes.values(), key=lambda cause: cause.rows[0])]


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
