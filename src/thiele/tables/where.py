"""A table's `where` keeps the rows that hold given values, and drops the columns that it tests."""

from collections.abc import Sequence
from dataclasses import replace

from thiele.errors import listing, suggest
from thiele.tables.ages import age_in
from thiele.tables.blocks import Block
from thiele.tables.headers import words_of
from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import Cell, is_number, to_number
from thiele.tables.sheets import cell_text, letter

Where = Sequence[tuple[str, Cell]]


def written(where: Where) -> str:
    """The tests as a spec writes them."""
    return ", ".join(f"{_as_name(header)} = {_as_value(value)}" for header, value in where)


def _as_name(header: str) -> str:
    return header if header.isidentifier() else f'"{header}"'


def _as_value(value: Cell) -> str:
    return f'"{value}"' if isinstance(value, str) else cell_text(value)


def example_where(block: Block, keys: list[int]) -> str:
    """The tests that would keep the rows like the block's last."""
    cells = [(block.name_of(key), block.rows[-1].at(key)) for key in keys]
    return written([(header, float(cell) if str(cell).isdecimal() else cell) for header, cell in cells])


def _tested_column(block: Block, header: str) -> int | None:
    """The column with that header: as written, or else in any letter case and with `_` for spaces and punctuation."""
    for form in (str, words_of):
        found = [column for column in block.columns if form(block.name_of(column)) == form(header)]
        if len(found) > 1:
            places = " and ".join(map(letter, found))
            raise BadTableError(f"columns {places} are both headed `{header}`", "rename one of them in the file")
        if found:
            return found[0]
    return None


def _matching(block: Block, column: int, wanted: Cell) -> set[Cell]:
    cells = set(block.cells(column))
    if isinstance(wanted, str):
        exact = {cell for cell in cells if cell_text(cell) == wanted}
        return exact or {cell for cell in cells if cell_text(cell).casefold() == wanted.strip().casefold()}
    mark = block.mark(column)
    numbers = {cell: to_number(cell, mark) if is_number(cell) else age_in(cell) for cell in cells}
    return {cell for cell, number in numbers.items() if number is not None and round(number - wanted, 9) == 0}


def blocks_where(blocks: list[Block], where: Where) -> list[Block]:
    """The chosen rows of each table that has the tested columns."""
    tested = [block for block in blocks if _tested_column(block, where[0][0]) is not None]
    return [_chosen_rows(block, where) for block in tested or blocks]


def _chosen_rows(block: Block, where: Where) -> Block:
    """The block with only the rows that pass every test, and without the tested columns."""
    for done, (header, wanted) in enumerate(where):
        column = _tested_column(block, header)
        if column is None:
            if words_of(header) in (words_of(earlier) for earlier, _ in where[:done]):
                raise BadTableError(f"`where` tests `{header}` twice", "keep one of the tests")
            headers = [block.name_of(column) for column in block.columns]
            raise BadTableError(f"it has no column `{header}` for `where` to test", suggest(header, headers))
        matching = _matching(block, column, wanted)
        if not matching:
            values = list(dict.fromkeys(cell_text(cell) for cell in block.cells(column) if cell != ""))
            shown = listing(values) if len(values) <= 12 else f"a value from `{values[0]}` to `{values[-1]}`"
            raise BadTableError(
                f"it has no row where {written(where[: done + 1])}",
                f"choose {shown}" if values else "fill in that column",
            )
        rows = [row for row in block.rows if row.at(column) in matching]
        block = replace(block, rows=rows, columns=[other for other in block.columns if other != column])
    if len(block.columns) < 2:
        raise BadTableError("`where` leaves it without a key and a value", "test fewer columns")
    return block
