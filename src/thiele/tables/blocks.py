"""Finding the tables on a sheet, among titles, notes and each other."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from thiele.tables.headers import age_in, fold, is_age_header, notation
from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import Cell, Mark, decimal_mark, is_missing, is_number, marks_shown, to_number
from thiele.tables.sheets import Row, Sheet, cell_text, letter


@dataclass(frozen=True)
class Block:
    """A header and the rows under it. `notes` is the text above, where a title may give the unit."""

    sheet: Sheet
    header: Row
    columns: list[int]
    rows: list[Row]
    notes: list[Row]

    def name_of(self, column: int) -> str:
        return cell_text(self.header.at(column))

    def place(self, row: Row, column: int) -> str:
        return f"row {row.number}, column {letter(column)} ({self.name_of(column)})"

    def caption(self) -> str:
        above = [cell_text(row.at(c)) for row in self.notes[-1:] for c in self.columns if row.at(c) != ""]
        return above[0][:60] if len(above) == 1 else ""

    def remarks(self) -> list[str]:
        """The titles above and the notes among and below the rows, each whole again if it was split at a comma."""
        data = {row.number for row in self.rows}
        others = [
            row
            for row in self.sheet.rows
            if row.number not in data and not _heads_ages(row) and row.number != self.header.number
        ]
        return [
            (self.sheet.delimiter or " ").join(map(cell_text, row.cells))
            for row in others
            if not is_number(row.cells[0])
        ]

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


def is_note(row: Row, columns: list[int]) -> bool:
    """A remark or a total, not a row of data with a mistake in it."""
    lead = fold(row.at(columns[0]))
    if re.match(r"#(?!n/a|\S+[!?]$|#+$)|(totals?|sum|notes?|sources?)\b", lead):
        return True
    cells = [row.at(column) for column in columns]
    return not any(map(is_number, cells)) and age_in(cells[0]) is None


def _heads_ages(row: Row) -> bool:
    return any(map(is_age_header, row.cells)) and any(notation(cell, loose=True) for cell in row.cells)


def _side_by_side(header: Row) -> list[list[int]]:
    """Each age header starts a table, and takes the headed columns up to the next."""
    starts = [index for index, cell in enumerate(header.cells) if is_age_header(cell)]
    headed = [index for index, cell in enumerate(header.cells) if cell != ""]
    tables = [[i for i in headed if a <= i < b] for a, b in zip(starts, [*starts[1:], len(header.cells)], strict=False)]
    tables = [columns for columns in tables if len(columns) > 1]
    return tables if len(tables) > 1 else [headed]


def _plain_header(rows: list[Row]) -> int | None:
    """The last row of words before the numbers start, of those as wide as the table."""
    filled = [sum(cell != "" for cell in row.cells) for row in rows]
    widths = Counter(n for n, row in zip(filled, rows, strict=True) if n > 1 and any(map(is_number, row.cells)))
    if not widths:
        return next((index for index, count in enumerate(filled[:-1]) if count > 1), None)
    width, found = widths.most_common(1)[0][0], None
    for index, row in enumerate(rows[:-1]):
        if filled[index] < width or fold(row.cells[0]).startswith("#"):
            continue
        lead, *rest = (cell for cell in row.cells if cell != "")
        if not any(map(is_number, row.cells)):
            found = index
        elif is_age_header(lead) or (found is None and not is_number(lead) and all(map(is_number, rest))):
            return index  # Headed by calendar years or terms, as a two-way table is.
        else:
            break
    return found


def _with_whole_headers(rows: list[Row]) -> list[Row]:
    """A header written over two rows becomes one, and calendar years over an empty corner get `age` there."""
    whole: list[Row] = []
    for row in rows:
        above = whole[-1] if whole else row
        age = next((index for index, cell in enumerate(above.cells) if is_age_header(cell)), None)
        is_second_row = age is not None and above is not row and not any(map(is_number, row.cells))
        if is_second_row and len(row.cells) > 1 and re.fullmatch(r"|\(.*\)|years?|x", fold(row.at(age or 0))):
            cells, group = [], ""
            for index in range(max(len(above.cells), len(row.cells))):
                upper, lower = cell_text(above.at(index)), cell_text(row.at(index))
                group = "" if is_age_header(upper) else upper or group * bool(lower)
                cells.append(upper if is_age_header(upper) else f"{group} {lower}".strip())
            whole[-1] = Row(above.number, list[Cell](cells))
        elif (
            row.cells[0] == ""
            and len(row.cells) > 2
            and all(re.fullmatch(r"(19|20)\d\d\+?", cell_text(c)) for c in row.cells[1:])
        ):
            whole.append(Row(row.number, ["age", *row.cells[1:]]))
        else:
            whole.append(row)
    return whole


def find_blocks(sheet: Sheet) -> list[Block]:
    rows = _with_whole_headers(sheet.rows)
    heads = [index for index, row in enumerate(rows) if _heads_ages(row)]
    if not heads and (plain := _plain_header(rows)) is not None:
        heads = [plain]
    blocks: list[Block] = []
    for head, end in zip(heads, [*heads[1:], len(rows)], strict=False):
        header = rows[head]
        for columns in _side_by_side(header):
            body = _body(sheet, header, columns, rows[head + 1 : end])
            # A header repeated at a page break continues its table; one over the same ages starts another.
            earlier = next((b for b in blocks if b.columns == columns and b.header.cells == header.cells), None)
            if earlier and not set(earlier.cells(columns[0])) & {row.at(columns[0]) for row in body}:
                earlier.rows.extend(body)
            elif body:
                blocks.append(Block(sheet, header, columns, body, rows[: heads[0]]))
    return blocks


def _body(sheet: Sheet, header: Row, columns: list[int], rows: list[Row]) -> list[Row]:
    numeric = any(is_number(row.at(column)) for row in rows for column in columns)
    body = [row for row in rows if not (is_note(row, columns) if numeric else len(row.cells) < 2)]
    for row in body:
        if sheet.delimiter == " " and len(row.cells) != len(header.cells):
            message = f"row {row.number} has {len(row.cells)} values under {len(header.cells)} headers"
            raise BadTableError(message, "write `-` where a value is missing, and no spaces inside a number")
        if sheet.delimiter and is_number(row.at(len(header.cells))):
            message = f"row {row.number} has more values than the header has columns"
            raise BadTableError(message, "a number with a comma in it needs quotes, or semicolons between columns")
    return body
