"""This module chooses the sheet, table and column that a spec means, and asks where several could be meant."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from thiele.errors import listing, suggest
from thiele.tables.ages import age_in, is_age_header
from thiele.tables.blocks import Block
from thiele.tables.finder import find_blocks
from thiele.tables.headers import fold, words_of
from thiele.tables.life_table import BadTableError
from thiele.tables.notation import is_other_function, notation
from thiele.tables.numbers import is_missing, is_number, to_number
from thiele.tables.sheets import Row, Sheet, letter

Place = tuple[Block, int]
_MOST_OFFERS = 24
_NEGATIONS = {"non", "not", "no", "without", "excl", "excluding", "ohne", "nicht"}


def blocks_of_one_sheet(sheets: list[Sheet], wanted: str | None) -> tuple[list[Block], list[str]]:
    """The tables on the sheet that is named, or else on the only one that could be meant.

    The only sheet of mortality is taken unnamed. It then comes with the names of all the sheets that hold lookups.
    """
    if wanted is not None:
        names = [sheet.name for sheet in sheets]
        if names == [""]:
            raise BadTableError("it is a text file, which has no sheets", "remove `sheet`")
        sheets = [sheet for sheet in sheets if fold(sheet.name) == fold(wanted)]
        if not sheets:
            raise BadTableError(f'it has no sheet "{wanted}"', suggest(wanted, names))
    found = {sheet.name: blocks for sheet in sheets if (blocks := find_blocks(sheet))}
    if not any(sheet.rows for sheet in sheets):
        raise BadTableError("it is empty", "save it again with a header and a row for each age or key")
    if not found:
        raise BadTableError("it has no header row with values under it", "head the columns, as in `x qx`")
    # Cover and notes sheets can look like tables of text; they count only if nothing else does.
    found = {name: blocks for name, blocks in found.items() if any(map(_has_numbers, blocks))} or found
    lookups = [name for name, blocks in found.items() if any(len(block.rows) > 1 for block in blocks)]
    if any(_has_notation(block) for blocks in found.values() for block in blocks):
        found = {name: blocks for name, blocks in found.items() if any(map(_may_be_mortality, blocks))}
    if len(found) > 1:
        raise BadTableError(*ask_for_sheet(list(found)))
    name, blocks = found.popitem()
    return blocks, list(dict.fromkeys([name, *lookups]))


def ask_for_sheet(names: list[str]) -> tuple[str, str]:
    """The fault and the remedy where any of these sheets could be meant."""
    return f"it has tables on {len(names)} sheets", f'add `sheet "..."`: {listing(names, most=60)}'


def _has_numbers(block: Block) -> bool:
    starts = (block.cells(column)[:5] for column in block.columns[1:])
    return any(all(is_number(cell) or is_missing(cell) for cell in cells) for cells in starts)


def _has_notation(block: Block) -> bool:
    return any(map(block.notation_of, block.columns))


def _may_be_mortality(block: Block) -> bool:
    """Whether the block is headed as a life table, or has a column by age that no header tells from one."""
    unexplained = [column for column in _values(block) if not is_other_function(block.name_of(column))]
    firsts = [
        to_number(block.rows[0].at(column), ".") for column in unexplained if not is_number(block.name_of(column))
    ]
    return _has_notation(block) or (block.age_column is not None and any(first and first < 1 for first in firsts))


def _holds_rates(block: Block, column: int) -> bool:
    found = block.notation_of(column)
    return found is not None and found.symbol == "q"


def _values(block: Block) -> list[int]:
    return [column for column in block.columns[1:] if not is_age_header(block.header.at(column))]


def offers(blocks: list[Block]) -> str:
    """The remedy that lists the columns to choose from, each by a text that `column` takes."""
    places = [(block, column) for block in blocks for column in _values(block)]
    places = [place for place in places if _holds_rates(*place)] or places
    headers = {fold(block.name_of(column)) for block in blocks for column in block.columns}
    is_stacked = len({block.header.number for block in blocks}) > 1
    shown = []
    for block, column in places[:_MOST_OFFERS]:
        labels = block.labels_of(column)
        if is_stacked or fold(letter(column)) in headers:
            shown.append(f'"{" ".join(labels)}"')
        else:
            told_apart = labels if len(blocks) > 1 else [label for label in labels if label != block.caption]
            shown.append(f'"{letter(column)}" ({", ".join(told_apart or labels)})')
    more = f", or {len(places) - _MOST_OFFERS} more" if len(places) > _MOST_OFFERS else ""
    return f"add `column` with one of {', '.join(shown)}{more}"


def choose(blocks: list[Block], column: str | None) -> tuple[Block, int | None]:
    """The one table that is meant, and the place on the sheet of the column that is named."""
    if column is None:
        blocks = _joined_if_continued(blocks)
        _require_one(blocks, blocks, f"it has {len(blocks)} tables side by side")
        return blocks[0], None
    matches = next(filter(None, _matches(blocks, column)), None)
    if not matches:
        raise BadTableError(f'it has no column "{column}"', offers(blocks))
    _require_one([block for block, _ in matches], blocks, f'it has {len(matches)} columns that "{column}" could mean')
    block, chosen = matches[0]
    if chosen not in _values(block):
        raise BadTableError(f'column "{column}" holds its ages or keys', offers(blocks))
    return block, chosen


def _require_one(matches: list[Block], blocks: list[Block], fault: str) -> None:
    rows = list(dict.fromkeys(block.header.number for block in matches))
    if len(rows) > 1:
        labels = {tuple(block.labels_of(block.columns[-1])) for block in blocks}
        remedy = offers(blocks) if len(labels) == len(blocks) else "give each a file or sheet of its own"
        raise BadTableError(f"it has several tables, headed at rows {' and '.join(map(str, rows[:5]))}", remedy)
    if len(matches) > 1:
        raise BadTableError(fault, offers(blocks))


def _matches(blocks: list[Block], wanted: str) -> Iterator[list[Place]]:
    """The columns that the text may name, by each way of naming one, from the surest way to the least sure."""
    places = [(block, column) for block in blocks for column in block.columns]

    def where(test: Callable[[Block, int], bool]) -> list[Place]:
        return [place for place in places if test(*place)]

    yield where(lambda block, column: block.name_of(column) == wanted)
    by_header = where(lambda block, column: fold(block.name_of(column)) == fold(wanted))
    # "D" may be the fourth column or the one headed `d`, but "d" is the header.
    by_letter = where(lambda block, column: letter(column) == wanted.strip() and column in _values(block))
    yield by_header + [(b, c) for b, c in by_letter if by_header and fold(b.name_of(c)) != fold(wanted)]
    yield where(lambda _, column: letter(column) == wanted.strip().upper())
    yield where(lambda block, column: words_of(" ".join(block.labels_of(column))) == words_of(wanted))
    yield where(lambda block, column: _holds_rates(block, column) and _has_words(block, column, wanted))
    if same := notation(wanted):
        yield where(lambda block, column: notation(block.name_of(column)) == same)
    yield where(lambda block, column: fold(wanted) in map(fold, block.labels_of(column)) and column in _values(block))
    if len(words_of(wanted)) > 1:
        yield where(lambda block, column: _has_words(block, column, wanted) and column in _values(block))


def _has_words(block: Block, column: int, wanted: str) -> bool:
    """Whether the column's labels have all the wanted words. "smoker" does not name `non-smoker`."""
    labels, words = words_of(" ".join(block.labels_of(column))), set(words_of(wanted))
    plain = [word for before, word in zip(["", *labels], labels, strict=False) if before not in _NEGATIONS - words]
    return bool(words) and words <= set(plain)


def _joined_if_continued(blocks: list[Block]) -> list[Block]:
    """One table from several with the same headers and no age in common, as a page prints a long one."""
    first = blocks[0]
    labels = {tuple(" ".join(block.labels_of(column)) for column in block.columns) for block in blocks}
    if len(blocks) == 1 or len(labels) > 1 or first.age_column != first.columns[0]:
        return blocks
    ages = [age_in(cell) for block in blocks for cell in block.cells(block.columns[0])]
    if len(set(ages)) < len(ages):
        return blocks
    rows = list(first.rows)
    for block in blocks[1:]:
        for row in block.rows:
            moved = Row(row.number, [])
            for source, target in zip(block.columns, first.columns, strict=True):
                moved = moved.with_cell(target, row.at(source))
            rows.append(moved)
    return [replace(first, rows=rows)]
