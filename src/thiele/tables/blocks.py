"""A block is one table as it stands on a sheet: a header, the rows under it, and the text around it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from thiele.tables.ages import is_age_header
from thiele.tables.life_table import BadTableError
from thiele.tables.notation import Notation, is_other_function, notation
from thiele.tables.numbers import Cell, Mark, decimal_mark, is_missing, is_number, marks_shown, to_number
from thiele.tables.sheets import Row, Sheet, cell_text, letter


@dataclass(frozen=True)
class Block:
    """A header and its rows. `columns` are the places on the sheet that belong to it, with the keys first.

    `groups` has the labels that stand over a column's header, such as a sex. `caption` is the line over the whole
    block, and `remarks` are the sheet's titles and notes, which may give a unit.
    """

    sheet: Sheet
    header: Row
    columns: list[int]
    rows: list[Row]
    groups: Mapping[int, list[str]] = field(default_factory=dict)
    caption: str = ""
    remarks: list[str] = field(default_factory=list)

    def name_of(self, column: int) -> str:
        return cell_text(self.header.at(column))

    def labels_of(self, column: int) -> list[str]:
        """The column's header, and then whatever else tells it from others."""
        labels = [self.name_of(column), *self.groups.get(column, []), self.caption]
        return list(dict.fromkeys(filter(None, labels)))

    def notation_of(self, column: int) -> Notation | None:
        """What the column holds, by its header or else by a label over it, as `qx` over `Males` and `Females`."""
        name = self.name_of(column)
        if (own := notation(name, loose=True)) or is_other_function(name) or is_age_header(name):
            return own
        above = (notation(label, loose=True) for label in reversed(self.groups.get(column, [])))
        return next(filter(None, above), None)

    @property
    def age_column(self) -> int | None:
        return next((column for column in self.columns if is_age_header(self.header.at(column))), None)

    def place(self, row: Row, column: int) -> str:
        return f"row {row.number}, column {letter(column)} ({self.name_of(column)})"

    def numbers_under_unit(self, column: int, shift: int) -> list[float | None]:
        """A workbook's reader does not say how a cell is shown, so `%` in a header may or may not have been applied."""
        stored = [cell for cell in self.cells(column) if not isinstance(cell, str)]
        if shift == 2 and self.sheet.may_show_percent and stored and max(map(abs, stored)) <= 1:
            message = (
                f"column `{self.name_of(column)}` is ambiguous: {stored[0]:g} may be shown as {100 * stored[0]:g}%"
            )
            raise BadTableError(
                message, "if the cells are formatted as percentages, take `%` out of the header; else save as CSV"
            )
        return self.numbers(column, shift)

    def cells(self, column: int) -> list[Cell]:
        return [row.at(column) for row in self.rows]

    @cached_property
    def _marks(self) -> set[Mark]:
        return marks_shown(row.at(column) for row in self.rows for column in self.columns)

    def mark(self, column: int) -> Mark:
        return decimal_mark(self.cells(column), self._marks, self.sheet.delimiter)

    def header_as_number(self, column: int) -> float | None:
        """The number across the top of a grid, read with the file's decimal mark."""
        return to_number(self.header.at(column), decimal_mark(self.header.cells, self._marks, self.sheet.delimiter))

    def numbers(self, column: int, shift: int = 0, mark: Mark | None = None) -> list[float | None]:
        """None where a cell is missing."""
        mark, values = mark or self.mark(column), []
        for row in self.rows:
            cell = row.at(column)
            value = to_number(cell, mark, shift)
            if value is None and not is_missing(cell):
                mixed = is_number(cell)
                fault = "has another decimal mark than its column" if mixed else "is not a number"
                remedy = "use one decimal mark" if mixed else "write a number, or `-` where it is missing"
                raise BadTableError(f"`{cell_text(cell)[:40]}` in {self.place(row, column)} {fault}", remedy)
            values.append(value)
        return values
