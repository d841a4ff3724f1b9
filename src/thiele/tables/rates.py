"""This module reads a life table's ages, rates and survivors, and checks them against the rest of the sheet."""

import numpy as np

from thiele.tables.ages import age_in
from thiele.tables.blocks import Block
from thiele.tables.life_table import BadTableError
from thiele.tables.notation import is_years_lived, notation
from thiele.tables.numbers import Mark
from thiele.tables.sheets import cell_text
from thiele.tables.units import units_mentioned

_OLD_AGE = 90


def ages_of(block: Block) -> list[int]:
    """Each row's age."""
    column, rows = block.age_column, dict[int, int]()
    assert column is not None
    for row in block.rows:
        age = age_in(row.at(column))
        if age is None:
            written = f"`{cell_text(row.at(column))[:40]}`" if row.at(column) != "" else "the empty cell"
            message = f"{written} in {block.place(row, column)} is not a whole age"
            raise BadTableError(message, "a life table has one row for each year of age")
        if age in rows:
            raise BadTableError(f"it gives age {age} twice, in rows {rows[age]} and {row.number}", "keep one")
        rows[age] = row.number
    return list(rows)


def rates_of(block: Block, column: int, shift: int) -> list[float | None]:
    """Each row's q, where the header says that the column is q times 10^`shift`."""
    values = block.numbers_under_unit(column, shift)
    has_own_signs = any(str(cell).endswith(("%", "‰")) for cell in block.cells(column))
    if shift and not has_own_signs:
        _refuse_if_not_scaled(block, column, shift)
    elif not has_own_signs:
        values = _under_unit_mentioned(block, column, values)
    if (ratio := agreement(block, values)) is not None and not 0.05 < ratio < 20:
        message = f"its q is {ratio:.3g} times what its l gives"
        raise BadTableError(message, "put the unit in the header, as in `1000qx`")
    return values


def _refuse_if_not_scaled(block: Block, column: int, shift: int) -> None:
    """Values that rise to exactly 1 in old age are plain rates, whatever their header seems to say."""
    known = sorted((age, q) for age, q in zip(ages_of(block), block.numbers(column), strict=True) if q is not None)
    if known and known[-1][0] >= _OLD_AGE and known[0][1] < known[-1][1] == 1 == max(q for _, q in known):
        message = f"`{block.name_of(column)}` speaks of rates per {10**shift:,}, but they end at 1 as plain rates do"
        raise BadTableError(message, "if they are plain rates, take the unit out of the header")


def _under_unit_mentioned(block: Block, column: int, values: list[float | None]) -> list[float | None]:
    """A unit that is only mentioned is believed if some rate is above 1, and is otherwise queried."""
    in_header = units_mentioned(block.name_of(column), in_header=True)
    mentioned = in_header.union(*map(units_mentioned, block.remarks))
    if len(mentioned) == 1 and any(value and value > 1 for value in values):
        return block.numbers(column, min(mentioned))
    if not mentioned or 1.0 in values or agreement(block, values) is not None:  # A rate of 1 ends a table.
        return values
    unit = 10 ** min(mentioned)
    message = f"a title or a note speaks of rates per {unit:,}, but its header does not"
    if in_header:
        message = f"`{block.name_of(column)}` may or may not mean rates per {unit:,}"
    raise BadTableError(message, f"head the column `qx per {unit}` if they are, else reword that text")


def agreement(block: Block, rates: list[float | None]) -> float | None:
    """The rates over those that a column of survivors beside them gives, if there is one that can be read."""
    plain = [c for c in block.columns if (found := notation(block.name_of(c))) and found[:3] == ("l", 0, None)]
    if not plain:
        return None
    column, ages = min(plain, key=lambda each: is_years_lived(block.name_of(each))), ages_of(block)
    try:
        alive = dict(zip(ages, survivors_of(block, column), strict=True))
    except BadTableError:
        return None
    steps = [(q, alive.get(age), alive.get(age + 1)) for age, q in zip(ages, rates, strict=True)]
    ratios = [q / (1 - later / now) for q, now, later in steps if q and now and later and later < now]
    return float(np.median(ratios)) if ratios else None


def survivors_of(block: Block, column: int) -> list[float | None]:
    """Each row's l. Whether 99.500 is decimal or thousands does not matter to l, so long as l falls."""
    try:
        return block.numbers(column)
    except BadTableError:
        marks: tuple[Mark, ...] = (".", ",")
        for mark in marks:
            values = block.numbers(column, mark=mark)
            known = [value for _, value in sorted(zip(ages_of(block), values, strict=True)) if value is not None]
            if known == sorted(known, reverse=True) and all(value % 1 == 0 for value in known):
                return values
        raise
