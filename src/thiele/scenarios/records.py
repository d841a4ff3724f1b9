"""Records are a scenario file's values in the file's own order, each with its scenario and month."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from thiele import limits
from thiele.arrays import Floats
from thiele.scenarios.cells import Column, Parsed, labels_in, numbers_in, text_at
from thiele.scenarios.layout import MONTHS_IN, is_unnamed, layout_of
from thiele.scenarios.paths import NotAnIndex
from thiele.scenarios.sources import Source
from thiele.tables.headers import column_name
from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import Mark, decimal_mark, is_number, marks_shown
from thiele.tables.sheets import cell_text
from thiele.tables.units import unit_of, units_mentioned

FROM_ZERO = "count time from 0 at the valuation date"
_MOST_NOTES = 20
_DEFAULT_SHEET = re.compile(r"(?i)((sheet|tabelle|feuil|hoja) ?\d*)?")


def period_name(month: int, unit: str) -> str:
    """A date as the file counts it, such as `year 2.5`."""
    return f"{unit} {month / MONTHS_IN[unit]:.6g}"


@dataclass
class Values:
    """These are one index's values as float64. A bytearray grows in place, where joining arrays would copy them."""

    header: str
    numbers: bytearray = field(default_factory=bytearray)
    states_unit: bool = False  # A header or a percent sign has said how the numbers are scaled.
    fault: NotAnIndex | None = None


@dataclass
class Records:
    """Records hold the indices that share their rows. With time across the top, each row has all of `months`."""

    unit: str
    is_across: bool
    indices: list[Values]
    scenarios: bytearray = field(default_factory=bytearray)  # int32, in order of appearance in the file
    months: bytearray = field(default_factory=bytearray)  # int16
    titles_mention_unit: bool = False

    def places(self) -> tuple[NDArray[np.int32], NDArray[np.int16]]:
        """The scenario and the month of each value."""
        scenarios, months = np.frombuffer(self.scenarios, np.int32), np.frombuffer(self.months, np.int16)
        if self.is_across:
            return np.repeat(scenarios, len(months)), np.tile(months, len(scenarios))
        return scenarios, months


class RecordReader:
    """This reads one source into records. `labels` numbers the scenarios, and is shared by the sheets of a file."""

    def __init__(self, source: Source, labels: dict[str, int], is_returns: bool) -> None:
        self.source, self.labels, self.is_returns = source, labels, is_returns
        self.layout = layout = layout_of(source.header, source.titles[-1].cells if source.titles else [])
        self.headers = [cell_text(cell) for cell in source.header]
        self.is_across = layout.time is None
        # The columns that are read together: all the dates of a row, or each index alone.
        self.groups = [layout.values] if self.is_across else [[at] for at in layout.values]
        self.marks_shown = marks_shown(cell for row in source.sample for cell in row.cells)
        self.mark_faults: dict[int, NotAnIndex] = {}  # By the first column of the group.
        self.marks = [self._mark_of_values(group) for group in self.groups]
        self.months_across = self._months(np.array(layout.times), None)
        self.weights: set[str] = set()
        self.found: dict[tuple[str, int], Records] = {}  # By the index's name and unit, however they are spelt.
        self.notes = {source.sheet, *(cell_text(cell) for row in source.titles for cell in row.cells)}

    def read(self) -> list[Records]:
        for batch in self.source.batches:
            if len(batch[0]):
                self._add(batch)
        if len(self.weights) > 1:
            raise BadTableError("its scenarios have different weights", "use a set of equally likely scenarios")
        for records in self.found.values():
            records.titles_mention_unit = not self.source.may_show_percent and any(map(units_mentioned, self.notes))
        return list(self.found.values())

    def _mark_of_values(self, columns: Sequence[int]) -> Mark:
        cells = [row.at(at) for row in self.source.sample for at in columns]
        # A quoted `1,035` is as likely a level near 1 as one near 1,000, so commas between cells settle nothing.
        delimiter = self.source.delimiter.replace(",", "")
        try:
            return decimal_mark(cells, self.marks_shown, delimiter)
        except BadTableError as problem:
            self.mark_faults[columns[0]] = NotAnIndex(*problem.args)
            return "."

    def _shift(self, header: str) -> int:
        return unit_of(header)[0] if self.is_returns else 0

    def _add(self, batch: list[Column]) -> None:
        layout = self.layout
        labels, positions = labels_in(batch[layout.scenario])
        parsed = [
            numbers_in([batch[at] for at in group], mark, self._shift(self.headers[group[0]]))
            for group, mark in zip(self.groups, self.marks, strict=True)
        ]
        times = None if layout.time is None else self._times(batch[layout.time])
        rows = self._data_rows(labels, positions, parsed if times is None else [times, *parsed])
        self._keep_notes(batch, rows)
        scenarios = self._numbered(labels, positions[rows])
        months = self.months_across
        if times is not None and layout.time is not None:
            self._require_times(batch[layout.time], times, rows, scenarios)
            months = self._months(times.numbers[rows], scenarios)
        if layout.weight is not None:
            weights, weight_positions = labels_in(batch[layout.weight])
            self.weights.update(weights[at] for at in np.unique(weight_positions[rows]))

        for name, chosen in self._rows_of_each_index(batch, rows):
            key = (column_name(name), self._shift(name))
            if key not in self.found:
                self.found[key] = self._new_records(name)
            records = self.found[key]
            records.scenarios += scenarios[chosen].tobytes()
            if not self.is_across:
                records.months += months[chosen].tobytes()
            for values, group, cells in zip(records.indices, self.groups, parsed, strict=True):
                self._append(values, [batch[at] for at in group], cells, rows[chosen], name)
                is_text = cells.is_text.reshape(len(group), -1).T[rows[chosen]]
                if values.fault is None and is_text.any():
                    row, date = np.argwhere(is_text)[0]
                    month = months[date] if self.is_across else months[chosen][row]
                    text = text_at(batch[group[date]], int(rows[chosen][row]))
                    values.fault = self._text_fault(values, text, int(scenarios[chosen][row]), int(month))

    def _append(self, values: Values, columns: list[Column], cells: Parsed, rows: NDArray[np.intp], name: str) -> None:
        numbers = cells.numbers.reshape(len(columns), -1).T[rows]
        if shift := self._shift(name):  # The unit is in the index's name, so the cells were read without it.
            if cells.has_percent:
                values.fault = _twice_percent(name)
            numbers = numbers / 10.0**shift
        values.numbers += numbers.tobytes()
        values.states_unit |= cells.has_percent

    def _text_fault(self, values: Values, text: str, scenario: int, month: int) -> NotAnIndex:
        place = f"scenario {self._label(scenario)}, {period_name(month, self.layout.unit)}"
        return NotAnIndex(f"`{values.header}` has `{text[:40]}` in {place}, which is not a number", "write a number")

    def _times(self, column: Column) -> Parsed:
        """No time has a thousands separator except a month, so a year such as `0,083` or `1,250` has decimals."""
        assert self.layout.time is not None
        cells = [cell_text(row.at(self.layout.time)) for row in self.source.sample]
        if self.layout.unit == "month":
            return numbers_in([column], "," if self.marks_shown == {","} else ".")
        return numbers_in([column], "," if any("," in cell and is_number(cell) for cell in cells) else ".")

    def _data_rows(self, labels: list[str], positions: NDArray[np.int32], parsed: list[Parsed]) -> NDArray[np.intp]:
        """The rows other than blank ones, notes and repeats of the header."""
        has_number = np.zeros(len(positions), dtype=np.bool_)
        for cells in parsed:
            has_number |= ~np.isnan(cells.numbers.reshape(-1, len(positions))).all(axis=0)
        is_header = np.array([label == self.headers[self.layout.scenario] or label[:1] == "#" for label in labels])
        is_numbered = np.array([label.isdigit() for label in labels])
        return np.flatnonzero((has_number | is_numbered[positions]) & ~is_header[positions])

    def _keep_notes(self, batch: list[Column], data_rows: NDArray[np.intp]) -> None:
        """A row of units under the header, or a footnote, may say that returns are percentages."""
        is_note = np.ones(len(batch[0]), dtype=np.bool_)
        is_note[data_rows] = False
        for row in np.flatnonzero(is_note)[:_MOST_NOTES]:
            self.notes.update(text_at(column, int(row)) for column in batch[:_MOST_NOTES])

    def _numbered(self, labels: list[str], positions: NDArray[np.int32]) -> NDArray[np.int32]:
        numbers = np.zeros(len(labels), dtype=np.int32)
        for at in np.flatnonzero(np.bincount(positions)):
            if not labels[at]:
                first = int(np.argmax(positions == at))
                after = f" after scenario {labels[positions[first - 1]]}" if first else ""
                raise BadTableError(f"a row{after} has numbers but no scenario", "name the scenario in every row")
            numbers[at] = self.labels.setdefault(labels[at], len(self.labels))
        return numbers[positions]

    def _label(self, scenario: int) -> str:
        return list(self.labels)[scenario]

    def _require_times(
        self, column: Column, times: Parsed, rows: NDArray[np.intp], scenarios: NDArray[np.int32]
    ) -> None:
        for at in np.flatnonzero(np.isnan(times.numbers[rows]))[:1]:
            text = text_at(column, int(rows[at]))
            written = f"`{text[:40]}`" if text else "a blank"
            cause = f"scenario {self._label(scenarios[at])} has {written} for a {self.layout.unit}"
            raise BadTableError(cause, f"write a number, and {FROM_ZERO}")

    def _months(self, times: Floats, scenarios: NDArray[np.int32] | None) -> NDArray[np.int16]:
        unit = self.layout.unit
        exact = np.clip(times, -1e9, 1e9) * MONTHS_IN[unit]
        months = np.rint(exact)
        tolerance = 0.005 * MONTHS_IN[unit]  # A month may be written as 0.08 years.
        for is_bad, fault, remedy in (
            ((months < 0) | (months > 12 * limits.TERM_YEARS), "is not a time from the valuation date", FROM_ZERO),
            (np.abs(exact - months) > tolerance, "is not a whole number of months", "give monthly dates at most"),
        ):
            for at in np.flatnonzero(is_bad)[:1]:
                place = "the header" if scenarios is None else f"scenario {self._label(scenarios[at])}"
                raise BadTableError(f"{unit} {times[at]:g} in {place} {fault}", remedy)
        return months.astype(np.int16)

    def _rows_of_each_index(
        self, batch: list[Column], rows: NDArray[np.intp]
    ) -> list[tuple[str, slice | NDArray[np.bool_]]]:
        """Each name in the column that names the index, with its rows. With no such column the one name is empty."""
        if self.layout.index_name is None:
            return [("", slice(None))] if len(rows) else []
        names, positions = labels_in(batch[self.layout.index_name])
        positions = positions[rows]
        if not all(column_name(names[at]) for at in np.unique(positions)):
            cause = f"a row has no name under `{self.headers[self.layout.index_name]}`"
            raise BadTableError(cause, "name the index in every row")
        return [(names[at], positions == at) for at in np.unique(positions)]

    def _new_records(self, name: str) -> Records:
        indices = []
        for group in self.groups:
            header = self.headers[group[0]]
            values = Values(name or self._index_header(header), fault=self.mark_faults.get(group[0]))
            values.states_unit = bool(self._shift(header) or self._shift(name))
            if values.states_unit and (self.source.may_show_percent or (self._shift(header) and self._shift(name))):
                values.fault = _twice_percent(values.header)
            indices.append(values)
        return Records(self.layout.unit, self.is_across, indices, months=bytearray(self.months_across.tobytes()))

    def _index_header(self, header: str) -> str:
        """What names an index that no column of names does: its own header, or else its sheet."""
        has_sheet_name = column_name(self.source.sheet) and not _DEFAULT_SHEET.fullmatch(self.source.sheet)
        if self.is_across:
            return self.source.sheet if has_sheet_name else "index"
        return self.source.sheet if has_sheet_name and len(self.groups) == 1 and is_unnamed(header) else header


def _twice_percent(header: str) -> NotAnIndex:
    return NotAnIndex(
        f"`{header}` has a unit in its name, and its cells may be percentages already",
        "take the unit out of the name, and write 3% as `3%` or 0.03",
    )
