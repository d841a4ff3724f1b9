"""From sheets of cells to a table. The headers settle the layout; where they cannot, the user is asked."""

import re

import numpy as np

from thiele.errors import listing, suggest
from thiele.tables.blocks import Block, find_blocks
from thiele.tables.headers import Notation, age_in, fold, is_age_header, notation, unit_of
from thiele.tables.life_table import BadTableError, LifeTable
from thiele.tables.lookup import Column, Lookup
from thiele.tables.numbers import Mark, is_missing, is_number
from thiele.tables.sheets import Sheet, cell_text, letter
from thiele.tables.table import Table
from thiele.tables.where import Where, chosen_rows, written

Layout = dict[int, Notation]


def table_from(
    name: str, origin: str, sheets: list[Sheet], sheet: str | None, column: str | None, where: Where
) -> Table:
    blocks = _blocks_of_one_sheet(sheets, sheet)
    if where:
        blocks = [chosen_rows(block, where) for block in blocks]
        origin += f", where {written(where)}"
    return table_of(name, origin, *_choose(blocks, column))


def table_of(name: str, origin: str, block: Block, chosen: int | None) -> Table:
    if block.sheet.name:
        origin += f", sheet {block.sheet.name}"
    try:
        layout = _layout(block, chosen)
    except BadTableError as reason:
        return Table(origin, lookup=_lookup(block, chosen), not_life=reason.args)
    origin += ", column " + " ".join(f"{letter(c)} ({block.name_of(c)})" for c in layout)
    life = _life_table(name, block, layout)
    try:
        lookup = _lookup(block, chosen)
    except BadTableError:
        lookup = None  # A fault in a column that mortality does not read must not stop it.
    named = any(notation(block.header.at(c), loose=True) for c in layout)
    return Table(origin, life, lookup, not_scale=("it is a mortality table", "name a scale") if named else None)


def _blocks_of_one_sheet(sheets: list[Sheet], wanted: str | None) -> list[Block]:
    if wanted is not None:
        names = [sheet.name for sheet in sheets]
        if names == [""]:
            raise BadTableError("it is a text file, which has no sheets", "remove `sheet`")
        sheets = [sheet for sheet in sheets if fold(sheet.name) == fold(wanted)]
        if not sheets:
            raise BadTableError(f'it has no sheet "{wanted}"', suggest(wanted, names))
    found = {sheet.name: blocks for sheet in sheets if (blocks := find_blocks(sheet))}
    # Cover and notes sheets can look like tables of text; they count only if nothing else does.
    for looks_right in (_has_notation, _has_numbers):
        found = {name: blocks for name, blocks in found.items() if any(map(looks_right, blocks))} or found
    if not found:
        raise BadTableError("it has no header row with values under it", "head the columns, as in `x qx`")
    if len(found) > 1:
        raise BadTableError(f"it has tables on {len(found)} sheets", f'add `sheet "..."`: {listing(found, most=60)}')
    return next(iter(found.values()))


def _has_notation(block: Block) -> bool:
    return any(notation(block.header.at(column), loose=True) for column in block.columns) and _has_numbers(block)


def _has_numbers(block: Block) -> bool:
    return any(all(is_number(c) or is_missing(c) for c in block.cells(column)[:5]) for column in block.columns[1:])


def _is_rates(block: Block, column: int) -> bool:
    found = notation(block.header.at(column), loose=True)
    return found is not None and found.symbol == "q"


def _offers(blocks: list[Block]) -> str:
    offers = []
    for block in blocks:
        rates = [c for c in block.columns if _is_rates(block, c)]
        for c in rates or block.columns[1:]:
            offers.append(f'"{letter(c)}" ({", ".join(filter(None, [block.name_of(c), block.caption()]))})')
    return "add `column` with one of " + ", ".join(offers[:20])


def _choose(blocks: list[Block], column: str | None) -> tuple[Block, int | None]:
    matches: list[tuple[Block, int | None]] = [(block, None) for block in blocks]
    if column is not None:
        places = [(block, c) for block in blocks for c in block.columns]
        matches = [(b, c) for b, c in places if b.name_of(c) == column]
        matches = matches or [(b, c) for b, c in places if fold(b.name_of(c)) == fold(column)]
        matches = matches or [(b, c) for b, c in places if letter(c) == column.strip().upper()]
        words = set(fold(column).split())
        matches = matches or [
            (b, c)
            for b, c in places
            if _is_rates(b, c) and words <= set(re.findall(r"\w+", fold(f"{b.name_of(c)} {b.caption()}")))
        ]
        if same := notation(column):
            matches = matches or [(b, c) for b, c in places if notation(b.header.at(c)) == same]
        if not matches:
            raise BadTableError(f'it has no column "{column}"', _offers(blocks))
    if len({block.header.number for block, _ in matches}) > 1:
        rows = " and ".join(str(block.header.number) for block, _ in matches[:5])
        raise BadTableError(f"it has several tables, headed at rows {rows}", "give each a file or sheet of its own")
    if len(matches) > 1:
        raise BadTableError(f"it has {len(matches)} columns that could be meant", _offers(blocks))
    block, chosen = matches[0]
    if chosen is not None and (chosen == block.columns[0] or is_age_header(block.header.at(chosen))):
        raise BadTableError(f'column "{column}" holds its ages or keys', _offers(blocks))
    return block, chosen


def _layout(block: Block, chosen: int | None) -> Layout:
    """The columns that make the life table. Raises with the reason if it is not one."""
    if not any(is_age_header(block.header.at(column)) for column in block.columns):
        raise BadTableError("it is a lookup table", "a mortality table is headed `x qx` or `x lx`")
    if chosen is not None:
        return {chosen: _chosen_notation(block, chosen)}
    for loose in (False, True):
        read = {c: found for c in block.columns if (found := notation(block.header.at(c), loose))}
        layout = {c: n for c, n in read.items() if n.symbol == "q"} or read
        # Beside l(x), L(x) is the years lived.
        layout = {c: n for c, n in layout.items() if not block.name_of(c).startswith("L")} or layout
        names = [block.name_of(c) for c in block.columns]
        if any(re.match(r"L\W?x", block.name_of(c)) for c in layout) and any(
            re.fullmatch(r"T\W?x\W?", name) for name in names
        ):
            raise BadTableError(
                "its `Lx`, beside `Tx`, is years lived and not survivors", "add a column of `qx` or `lx`"
            )
        years = sorted(n.since for n in layout.values() if n.since is not None)
        if len(layout) - len(years) > 1:
            raise BadTableError("it has several columns of rates", _offers([block]))
        if years != list(range(len(years))):
            raise BadTableError("its select columns do not run q[x], q[x]+1, ...", "head each select year once")
        if layout:
            _require_one_row_an_age(block)
            return layout
    raise BadTableError("it is a lookup table: no column is headed `qx` or `lx`", _offers([block]))


def _age_column(block: Block) -> int:
    return next(column for column in block.columns if is_age_header(block.header.at(column)))


def _require_one_row_an_age(block: Block) -> None:
    """`sex age qx` is a lookup with two keys, not a damaged life table."""
    ages = block.cells(_age_column(block))
    if len(set(ages)) < len(ages):
        for column in block.columns:
            other = column != _age_column(block) and not notation(block.header.at(column), loose=True)
            if other and len(set(zip(ages, block.cells(column), strict=True))) == len(ages):
                remedy = "read it by its keys, as in `rate NAME(key, floor(age))`"
                raise BadTableError(f"it has a row for each age and {block.name_of(column)}", remedy)


def _chosen_notation(block: Block, chosen: int) -> Notation:
    header = block.header.at(chosen)
    if found := notation(header, loose=True):
        if found.since is not None:
            raise BadTableError(f"`{header}` is only one year of a select table", "remove `column`")
        return found
    shift, words = unit_of(header)
    other = re.search(r"(?<![a-z])([mdetpa]|mu)[_ (]?x(?![a-z])|lapse|surrender|withdraw|improve|scale", words)
    if other or not all(value is None or 0 <= value <= 1 for value in block.numbers(chosen, shift)):
        raise BadTableError(f"column `{cell_text(header)}` does not hold rates of mortality", "choose `qx` or `lx`")
    _require_one_row_an_age(block)
    return Notation("q", 0, None, shift)


def _ages(block: Block) -> list[int]:
    column, rows = _age_column(block), dict[int, int]()
    for row in block.rows:
        age = age_in(row.at(column))
        if age is None:
            message = f"`{cell_text(row.at(column))[:40]}` in {block.place(row, column)} is not a whole age"
            raise BadTableError(message, "a life table has one row for each year of age")
        if age in rows:
            raise BadTableError(f"it gives age {age} twice, in rows {rows[age]} and {row.number}", "keep one")
        rows[age] = row.number
    return list(rows)


def _rates(block: Block, column: int, shift: int) -> list[float | None]:
    values = block.numbers_under_unit(column, shift)
    # A radix, a rate of interest and a share of a table are not the unit of its rates.
    remarks = [
        text for text in block.remarks() if not re.search(r"(?i)surviv|born|births|radix|\d ?(%|per ?cent)", text)
    ]
    stated = {unit_of(text)[0] for text in remarks} - {0}
    if stated and not shift and not any(str(cell).endswith(("%", "‰")) for cell in block.cells(column)):
        if len(stated) == 1 and any(value and value > 1 for value in values):
            values = block.numbers(column, min(stated))
        elif 1.0 not in values and _agreement(block, values) is None:  # A rate of 1 ends a table.
            message = f"a title or a note speaks of rates per {10 ** min(stated):,}, but its header does not"
            raise BadTableError(
                message, f"head the column `qx per {10 ** min(stated)}` if they are, else reword that text"
            )
    if (ratio := _agreement(block, values)) is not None and not 0.05 < ratio < 20:
        raise BadTableError(
            f"its q is {ratio:.3g} times what its l gives", "put the unit in the header, as in `1000qx`"
        )
    return values


def _agreement(block: Block, rates: list[float | None]) -> float | None:
    """The rates over those that a column of survivors beside them gives, if there is one that can be read."""
    columns = [c for c in block.columns if (found := notation(block.header.at(c))) and found[:3] == ("l", 0, None)]
    try:
        alive = dict(zip(_ages(block), _survivors(block, columns[0]), strict=True)) if columns else {}
    except BadTableError:
        return None
    pairs = [(q, alive.get(age), alive.get(age + 1)) for age, q in zip(_ages(block), rates, strict=True)]
    ratios = [q / (1 - later / now) for q, now, later in pairs if q and now and later and later < now]
    return float(np.median(ratios)) if ratios else None


def _survivors(block: Block, column: int) -> list[float | None]:
    """Whether 99.500 is decimal or thousands does not matter to l, so long as l falls."""
    try:
        return block.numbers(column)
    except BadTableError:
        marks: tuple[Mark, ...] = (".", ",")
        for mark in marks:
            values = block.numbers(column, mark=mark)
            known = [v for _, v in sorted(zip(_ages(block), values, strict=True)) if v is not None]
            if known == sorted(known, reverse=True) and all(value % 1 == 0 for value in known):
                return values
        raise


def _life_table(name: str, block: Block, layout: Layout) -> LifeTable:
    ages = _ages(block)
    ultimate: dict[int, float] = {}
    select: dict[tuple[int, int], float] = {}
    survivors = any(found.symbol == "l" for found in layout.values())
    for column, (_, offset, since, shift) in layout.items():
        values = _survivors(block, column) if survivors else _rates(block, column, shift)
        for age, value in zip(ages, values, strict=True):
            if value is not None and since is None:
                ultimate[age + offset] = value
            elif value is not None and since is not None and age + offset >= since:
                select[age + offset - since, since] = value
    return LifeTable.of(name, ultimate, select, survivors=survivors)


def _lookup(block: Block, chosen: int | None) -> Lookup:
    columns = []
    for index in block.columns:
        cells, header = block.cells(index), block.name_of(index)
        texts = [row for row in block.rows if not (is_number(row.at(index)) or is_missing(row.at(index)))]
        if texts and is_age_header(header) and None not in (ages := [age_in(cell) for cell in cells]):
            columns.append(Column(header, np.array(ages, dtype=float)))
        elif texts:
            example = f"`{cell_text(texts[0].at(index))[:40]}` in {block.place(texts[0], index)}"
            columns.append(Column(header, np.array([cell_text(cell)[:200] for cell in cells]), example))
        else:
            # Only a percent sign rescales a lookup: a premium "per 1,000" is meant as it stands.
            shift = 2 if "%" in header and not re.search(r"\d\s*%", header) else 0
            columns.append(Column(header, np.array(block.numbers_under_unit(index, shift), dtype=float)))
    return Lookup(tuple(columns), None if chosen is None else block.columns.index(chosen))
