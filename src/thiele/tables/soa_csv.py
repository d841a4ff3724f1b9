"""This module reads the CSV export of the SOA's table site: `Key:,value` lines, then each part as a grid."""

from thiele.tables.ages import age_in
from thiele.tables.blocks import Block
from thiele.tables.headers import fold
from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import Cell, is_number, to_number
from thiele.tables.published import Part, Published, axis_name
from thiele.tables.sheets import Row, Sheet, cell_text

_CORNER = "row\\column"


def is_export(sheet: Sheet) -> bool:
    return any(fold(row.cells[0]) == _CORNER for row in sheet.rows[:100])


def _field(rows: list[Row], key: str) -> list[str]:
    found = [row for row in rows if fold(row.cells[0]).rstrip(": ").endswith(key)]
    return [cell_text(cell) for cell in found[-1].cells[1:]] if found else []


def _whole(cell: Cell, row: Row) -> int:
    if (value := age_in(cell)) is None:
        raise BadTableError(f"`{cell_text(cell)[:40]}` in row {row.number} is not a whole number", "export it again")
    return value


def read(sheet: Sheet) -> Published:
    rows, parts = sheet.rows, []
    corners = [index for index, row in enumerate(rows) if fold(row.cells[0]) == _CORNER]
    for corner, end in zip(corners, [*corners[1:], len(rows)], strict=True):
        above, header = rows[:corner], rows[corner]
        axes = tuple(axis_name(name) for name in _field(above, "axisname"))
        if len(axes) not in (1, 2) or (len(axes) == 1 and len(header.cells) != 2):
            raise BadTableError(f"its axes do not match the header in row {header.number}", "export it again")
        shift = int(min(abs(to_number("".join(_field(above, "scaling factor")), ".") or 0), 99))
        body = [row for row in rows[corner + 1 : end] if is_number(row.cells[0])]
        block = Block(sheet, header, list(range(len(header.cells))), body)
        cells: dict[tuple[int, ...], float] = {}
        for column in block.columns[1:]:
            for row, value in zip(body, block.numbers(column, shift), strict=True):
                key = (_whole(row.cells[0], row), _whole(header.cells[column], header))[: len(axes)]
                if key in cells:
                    raise BadTableError(f"row {row.number} repeats an earlier one", "export it again")
                if value is not None:
                    cells[key] = value
        parts.append(Part(" ".join(_field(above, "table description")), axes, cells))
    identity = age_in("".join(_field(rows, "table identity")))
    return Published(identity, " ".join(_field(rows, "table name")), " ".join(_field(rows, "content type")), parts)
