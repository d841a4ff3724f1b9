"""This module makes a table from a block. The headers settle the layout; where they cannot, the user is asked."""

import re
from itertools import pairwise

from thiele.tables.ages import age_in, is_band
from thiele.tables.blocks import Block
from thiele.tables.choice import offers
from thiele.tables.keys import lookup_of
from thiele.tables.life_table import BadTableError, LifeTable
from thiele.tables.notation import (
    Notation,
    has_symbol,
    is_bound_of,
    is_other_function,
    is_years_lived,
    notation,
    spans_an_interval,
    speaks_of_bounds,
)
from thiele.tables.rates import ages_of, agreement, rates_of, survivors_of
from thiele.tables.sheets import cell_text, letter
from thiele.tables.table import Table
from thiele.tables.units import unit_of
from thiele.tables.where import example_where

# The columns that make a life table, by their place on the sheet.
Layout = dict[int, Notation]

_CENTRAL_RATES = re.compile(
    r"(?i)death rates \((period|cohort)|central (death |mortality )?rates?|forces? of mortality"
)


def table_of(name: str, origin: str, block: Block, chosen: int | None) -> Table:
    """The block as a life table, a lookup, or both."""
    layout: Layout = {}
    try:
        layout = _layout(name, block, chosen)
        life = _life_table(name, block, layout)
    except BadTableError as reason:
        if _is_named_for_mortality(block, layout):
            raise
        read = [] if chosen is None else [chosen]
        return Table(origin + _described(block, read), lookup=lookup_of(block, chosen), not_life=reason.args)
    try:
        lookup, not_lookup = lookup_of(block, chosen), None
    except BadTableError as reason:
        lookup, not_lookup = None, reason.args  # A fault in a column that mortality does not read must not stop it.
    not_scale = ("it is a mortality table", "name a scale") if _is_named_for_mortality(block, layout) else None
    return Table(origin + _described(block, list(layout)), life, lookup, not_lookup=not_lookup, not_scale=not_scale)


def _is_named_for_mortality(block: Block, layout: Layout) -> bool:
    return any(has_symbol(block.name_of(column)) for column in layout)


def _described(block: Block, columns: list[int]) -> str:
    names = [", ".join([block.name_of(column), *block.groups.get(column, [])]) for column in columns]
    shown = " ".join(f"{letter(column)} ({name})" for column, name in zip(columns, names, strict=True))
    return f", column {shown}" if columns else ""


def _layout(name: str, block: Block, chosen: int | None) -> Layout:
    """The columns that make the life table. This raises with the reason if the block is not one."""
    if block.age_column is None:
        if any(block.notation_of(column) for column in block.columns):
            raise BadTableError("it is a lookup table: no column is headed as ages", "head the ages `x` or `age`")
        raise BadTableError("it is a lookup table", "a mortality table is headed `x qx` or `x lx`")
    _require_one_row_an_age(name, block, block.age_column)
    layout = _headed_layout(block) if chosen is None else _chosen_layout(name, block, chosen)
    _require_single_years(name, block, block.age_column, layout)
    return layout


def _require_one_row_an_age(name: str, block: Block, age: int) -> None:
    """`sex age qx` is a lookup with two keys, not a damaged life table."""
    ages = block.cells(age)
    if len(set(ages)) == len(ages):
        return
    keys: list[int] = []
    told_apart = len(set(ages))
    others = [column for column in block.columns if column != age and not block.notation_of(column)]
    for column in sorted(others, key=lambda each: len(set(block.cells(each)))):
        distinct = len(set(zip(*map(block.cells, [age, *keys, column]), strict=True)))
        if distinct > told_apart:
            keys, told_apart = [*keys, column], distinct
        if distinct == len(ages):
            keys.sort(key=block.columns.index)
            by_keys = f"read it by its keys, as in `rate {name}(key, floor(age))`"
            remedy = (
                by_keys if block.sheet.is_inline else f"choose its rows, as in `where {example_where(block, keys)}`"
            )
            raise BadTableError(f"it has a row for each age and {' and '.join(map(block.name_of, keys))}", remedy)


def _require_single_years(name: str, block: Block, age: int, layout: Layout) -> None:
    cells = block.cells(age)
    band = next((cell for cell in cells if age_in(cell) is None and is_band(cell)), None)
    if band is not None:
        message = f"`{cell_text(band)}` is a band, and not a whole age"
        raise BadTableError(message, f"if its rates are yearly, write `rate {name}(floor(age))`")
    ages = sorted(age for age in map(age_in, cells) if age is not None)
    has_gaps = any(later - earlier > 1 for earlier, later in pairwise(ages))
    if ages[:4] == [0, 1, 5, 10] or (has_gaps and any(spans_an_interval(block.name_of(c)) for c in layout)):
        raise BadTableError("it is abridged: its rows are several years of age apart", "use a table by single ages")


def _ask(block: Block, fault: str) -> BadTableError:
    return BadTableError(
        fault, "head one column `qx` or `lx`, and no other" if block.sheet.is_inline else offers([block])
    )


def _headed_layout(block: Block) -> Layout:
    """The layout by the headers alone: q before l, and never one table's column in place of another's."""
    named = {column: found for column in block.columns if (found := block.notation_of(column))}
    rates = _without_bounds(block, {column: found for column, found in named.items() if found.symbol == "q"})
    survivors = {column: found for column, found in named.items() if found.symbol == "l"}
    survivors = {c: found for c, found in survivors.items() if not is_years_lived(block.name_of(c))} or survivors
    if not named:
        raise _ask(block, "it is a lookup table: no column is headed `qx` or `lx`")
    layout = _one_table(block, rates or survivors)
    is_bare = {column: notation(block.name_of(column)) is not None for column in named}
    if rates and not any(map(is_bare.get, rates)) and any(map(is_bare.get, survivors)):
        return _survivors_if_the_same(block, rates, {c: found for c, found in survivors.items() if is_bare[c]})
    if not rates:
        _refuse_years_lived(block, survivors)
    return layout


def _without_bounds(block: Block, rates: Layout) -> Layout:
    """The columns of rates, less those that are another's confidence bounds."""
    names = {column: block.name_of(column) for column in rates}
    others = ["", *names.values()]
    doubtful = [column for column in rates if speaks_of_bounds(names[column])]
    bounds = {column for column in doubtful if any(is_bound_of(names[column], other) for other in others)}
    if bounds and bounds == set(rates):
        raise _ask(block, "its columns of rates are all confidence bounds")
    return {column: found for column, found in rates.items() if column not in bounds}


def _one_table(block: Block, layout: Layout) -> Layout:
    years = sorted(found.since for found in layout.values() if found.since is not None)
    if len(layout) - len(years) > 1:
        raise _ask(block, "it has several columns of rates")
    if years != list(range(len(years))):
        raise BadTableError("its select columns do not run q[x], q[x]+1, ...", "head each select year once")
    return layout


def _survivors_if_the_same(block: Block, rates: Layout, survivors: Layout) -> Layout:
    """A bare `lx` is read in place of a `qx` with other words, if the two are one table."""
    (column, found), *_ = rates.items()
    if any(is_years_lived(block.name_of(each)) for each in survivors) and _has_total_years(block):
        return rates
    try:
        ratio = agreement(block, rates_of(block, column, found.shift))
    except BadTableError:
        ratio = None  # Its q cannot be read, so only its l can be meant.
    if ratio is not None and abs(ratio - 1) > 0.02:
        message = f"its `{block.name_of(column)}` is {ratio:.3g} times what its l gives"
        choices = " or ".join(f'"{letter(each)}" ({block.name_of(each)})' for each in (column, *survivors))
        raise BadTableError(message, "keep one of the two" if block.sheet.is_inline else f"add `column` with {choices}")
    return _one_table(block, survivors)


def _has_total_years(block: Block) -> bool:
    return any(re.search(r"(?<![A-Za-z])T\W?x(?![a-z])", block.name_of(column)) for column in block.columns)


def _refuse_years_lived(block: Block, survivors: Layout) -> None:
    if _has_total_years(block) and any(is_years_lived(block.name_of(column)) for column in survivors):
        raise BadTableError("its `Lx`, beside `Tx`, is years lived and not survivors", "add a column of `qx` or `lx`")


def _chosen_layout(name: str, block: Block, chosen: int) -> Layout:
    """The layout where `column` names the rates. A header that says nothing is taken for q if its values can be."""
    header, found = block.name_of(chosen), block.notation_of(chosen)
    if found and found.since is not None:
        alike = {
            column: other
            for column in block.columns
            if (other := block.notation_of(column)) and other.symbol == found.symbol
        }
        bare = {column: other for column, other in alike.items() if notation(block.name_of(column))}
        if found.since == 0 and bare != alike:  # It tells the select table from another beside it.
            return _one_table(block, bare)
        raise BadTableError(f"`{header}` is only one year of a select table", "remove `column`")
    if found and found.symbol == "l":
        _refuse_years_lived(block, {chosen: found})
    if found:
        return {chosen: found}
    if any(map(_CENTRAL_RATES.search, [*block.labels_of(chosen), *block.remarks])):
        message = f"column `{header}` holds central death rates, and not q"
        raise BadTableError(message, f"write `force {name}(floor(age))` to use them as the force of mortality")
    shift = unit_of(header)[0]
    values = [value for value in rates_of(block, chosen, shift) if value is not None]
    is_survival = (
        len(values) > 2 and values[0] > 0.9 and values[0] > values[-1] and ages_of(block)[0] < ages_of(block)[-1]
    )
    if is_other_function(header) or is_survival or not all(0 <= value <= 1 for value in values):
        raise BadTableError(f"column `{header}` does not hold rates of mortality", "choose `qx` or `lx`")
    return {chosen: Notation("q", 0, None, shift)}


def _life_table(name: str, block: Block, layout: Layout) -> LifeTable:
    ages = ages_of(block)
    ultimate: dict[int, float] = {}
    select: dict[tuple[int, int], float] = {}
    survivors = any(found.symbol == "l" for found in layout.values())
    for column, (_, offset, since, shift) in layout.items():
        values = survivors_of(block, column) if survivors else rates_of(block, column, shift)
        for age, value in zip(ages, values, strict=True):
            if value is not None and since is None:
                ultimate[age + offset] = value
            elif value is not None and since is not None and age + offset >= since:
                select[age + offset - since, since] = value
    return LifeTable.of(name, ultimate, select, survivors=survivors)
