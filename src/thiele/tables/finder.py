"""This module finds the tables on a sheet, among titles, notes and each other."""

import re
from dataclasses import replace
from itertools import pairwise

from thiele.tables.ages import is_age_header
from thiele.tables.blocks import Block
from thiele.tables.header_rows import (
    filled,
    groups_over,
    header_with_gaps,
    heads_ages,
    is_key,
    is_parameter,
    is_words,
    plain_header,
    with_whole_headers,
)
from thiele.tables.headers import fold
from thiele.tables.keys import with_merged_keys
from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import Cell, is_missing, is_number
from thiele.tables.sheets import Row, Sheet, cell_text

_REMARK = re.compile(r"#(?!n/a|\S+[!?]$|#+$)|©|(notes?|sources?|quelle|stand|fonte|fuente)\b")
_TOTAL = re.compile(r"(totals?|sum)\b")
_SCALING = re.compile(r"unit|scal|multipl|factor|\bper\b|divi[ds]")
_LONG_RUN = 10  # So many numbers in a column of keys show that a label before them is not one more key.


def find_blocks(sheet: Sheet) -> list[Block]:
    """Every table on the sheet."""
    rows, heads = _with_headers_found(sheet.rows)
    blocks: list[Block] = []
    for head, end in pairwise([*heads, len(rows)]):
        header = rows[head]
        for columns in _side_by_side(header):
            body = _body(sheet, header, columns, rows[head + 1 : end])
            # A header repeated at a page break continues its table; one over the same ages starts another.
            earlier = next((b for b in blocks if b.columns == columns and b.header.cells == header.cells), None)
            if earlier and not _keys(earlier, earlier.rows) & _keys(earlier, body):
                earlier.rows.extend(body)
            elif body:
                groups = groups_over(rows[:head], header, columns) if len(columns) > 1 else {}
                blocks.append(Block(sheet, header, columns, body, groups, _caption(rows[:head], columns)))
    remarks = _remarks(sheet, rows, blocks)
    return [with_merged_keys(_with_sections(replace(block, remarks=remarks), rows)) for block in blocks]


def _keys(block: Block, rows: list[Row]) -> set[tuple[Cell, ...]]:
    """Each row's cells as far as the block's ages, or else its first."""
    last = block.age_column or block.columns[0]
    return {tuple(row.at(column) for column in block.columns if column <= last) for row in rows}


def _with_headers_found(written: list[Row]) -> tuple[list[Row], list[int]]:
    """The sheet's rows with each header on one of them, and the places of the headers."""
    rows = with_whole_headers(written)
    heads = [index for index, row in enumerate(rows) if heads_ages(row) and not _is_prose(row)]
    if not heads and (plain := plain_header(rows)) is not None:
        heads = [plain]
    elif not heads and (with_gaps := header_with_gaps(rows)):
        start, end, header = with_gaps
        sections = [row for row in rows[start:end] if len(row.cells) == 1]
        rows, heads = [*rows[:start], header, *sections, *rows[end:]], [start]
    if not heads:
        return rows, heads
    further = [index for index in range(heads[0] + 2, len(rows) - 1) if _heads_another(*rows[index - 1 : index + 2])]
    keyed_by_number = is_key(filled(rows[min(heads[0] + 1, len(rows) - 1)])[0])
    return rows, sorted({*heads, *(further if keyed_by_number else [])})


def _is_prose(row: Row) -> bool:
    """Whether the row is a sentence that was split at its spaces, such as `Values of qx by age`."""
    return any(fold(cell) in ("of", "by", "the", "for", "at", "is", "=") for cell in row.cells)


def _heads_another(before: Row, row: Row, after: Row) -> bool:
    """Whether a row of short labels, over a row of numbers, starts a second table under the first."""
    cells = filled(row)
    if is_key(cells[0]) or len(cells) < 2 or not is_words(row) or _REMARK.match(fold(cells[0])):
        return False
    are_labels = all(len(str(cell).split()) <= 3 and not is_missing(cell) for cell in cells)
    is_over_numbers = len(filled(after)) == len(cells) and all(map(is_number, filled(after)))
    return are_labels and is_over_numbers and not is_parameter(cells[0]) and not is_parameter(filled(before)[0])


def _side_by_side(header: Row) -> list[list[int]]:
    """Each age header starts a table, and takes the headed columns up to the next."""
    starts = [index for index, cell in enumerate(header.cells) if is_age_header(cell)]
    headed = [index for index, cell in enumerate(header.cells) if cell != ""]
    tables = [
        [index for index in headed if start <= index < end] for start, end in pairwise([*starts, len(header.cells)])
    ]
    tables = [columns for columns in tables if len(columns) > 1]
    return tables if len(tables) > 1 else [headed]


def _caption(above: list[Row], columns: list[int]) -> str:
    """The last label that stands alone over the first of these columns, or over any on the row before the header."""
    for distance, row in enumerate(reversed(above[-3:])):
        labels = [cell_text(row.at(column)) for column in columns if row.at(column) != ""]
        if is_key(row.cells[0]) and len(labels) > 1:
            break
        if len(labels) == 1 and (row.at(columns[0]) != "" or distance == 0) and (distance == 0 or len(filled(row)) > 1):
            return labels[0][:60]
    return ""


def _remarks(sheet: Sheet, rows: list[Row], blocks: list[Block]) -> list[str]:
    """The titles above and the notes among and below the rows, each whole again if it was split at a comma."""
    taken = {row.number for block in blocks for row in (block.header, *block.rows)}
    others = [row for row in rows if row.number not in taken and not is_number(row.cells[0])]
    return [(sheet.delimiter or " ").join(map(cell_text, row.cells)) for row in others if not heads_ages(row)]


def _body(sheet: Sheet, header: Row, columns: list[int], rows: list[Row]) -> list[Row]:
    if any(is_number(row.at(column)) for row in rows for column in columns):
        keyed_by_number = _is_keyed_by_number(rows, columns[0])
        body = [
            row for row in rows if row.cells != header.cells and not _is_note(row, header, columns, keyed_by_number)
        ]
        body = _without_parameters(body, columns[0])
        _refuse_lost_percent(rows[0], header, columns, body)
    else:
        body = [row for row in rows if len(row.cells) > 1]
    for row in body:
        if sheet.delimiter == " " and len(row.cells) != len(header.cells):
            message = f"row {row.number} has {len(row.cells)} values under {len(header.cells)} headers"
            raise BadTableError(message, "write `-` where a value is missing, and no spaces inside a number")
        if sheet.delimiter and is_number(row.at(len(header.cells))):
            message = f"row {row.number} has more values than the header has columns"
            raise BadTableError(message, "a number with a comma in it needs quotes, or semicolons between columns")
    return body


def _refuse_lost_percent(row: Row, header: Row, columns: list[int], body: list[Row]) -> None:
    """A `%` alone under a header would be passed over as a note, and leave its column 100 times too large."""
    for column in columns if body and row is not body[0] else ():
        if re.fullmatch(r"\(?(in )?% ?(p\.?a\.?)?\)?", fold(row.at(column))) and "%" not in cell_text(
            header.at(column)
        ):
            message = f"row {row.number} has `%` under `{cell_text(header.at(column))}`, whose header does not"
            raise BadTableError(message, "put `%` in the header to read 3.5 as 3.5%, or remove that row")


def _is_keyed_by_number(rows: list[Row], key: int) -> bool:
    leads = [row.at(key) for row in rows[:200] if not is_words(row)]
    labels = [lead for lead in leads if not (is_key(lead) or _REMARK.match(fold(lead)) or _TOTAL.match(fold(lead)))]
    return sum(map(is_key, leads)) >= len(labels)


def _is_note(row: Row, header: Row, columns: list[int], keyed_by_number: bool) -> bool:
    """Whether the row is a remark or a total, and not a row of data with a mistake in it."""
    cells = [row.at(column) for column in columns]
    if re.fullmatch(r"\d[.)]", str(cells[0])) and str(row.at(1)).isalpha():
        return True  # A numbered footnote.
    if is_key(cells[0]):
        return len(filled(row)) == 1 and not is_number(cells[0])
    lead = fold(cells[0])
    if _REMARK.match(lead):
        return True
    if _TOTAL.match(lead) and (keyed_by_number or not all(map(is_key, cells[1:]))):
        return True  # Among keys such as `Male` and `Female`, a full row for `Total` is data.
    is_sentence = keyed_by_number and lead != "" and len(row.cells) > len(header.cells) and not is_number(row.at(1))
    return is_sentence or not any(map(is_number, cells))


def _without_parameters(body: list[Row], key: int) -> list[Row]:
    """The rows without those that give a parameter of each column before the numbered rows start, as EIOPA's do."""
    start = next((index for index, row in enumerate(body) if is_key(row.at(key))), 0)
    labels = [fold(row.at(key)) for row in body[:start]]
    # A label with a digit may be a term, such as `6M`, and one that scales the rows must not be lost.
    if any(re.search(r"[\d#]", label) or _SCALING.search(label) for label in labels):
        return body
    is_plain = any(map(is_parameter, labels)) or len(body) - start >= max(_LONG_RUN, 3 * start)
    return body[start:] if is_plain and all(is_key(row.at(key)) for row in body[start:]) else body


def _with_sections(block: Block, rows: list[Row]) -> Block:
    """Where the ages start again under each of several lone labels, the labels become a first key, `section`."""
    age = block.age_column
    if age is None or age == block.columns[-1] or not block.notation_of(block.columns[block.columns.index(age) + 1]):
        return block
    if len(_keys(block, block.rows)) == len(block.rows):
        return block
    labels = [row for row in rows if len(row.cells) == 1 and block.header.number < row.number < block.rows[-1].number]
    if len(labels) < 2 or labels[0].number > block.rows[0].number:
        return block
    place = max(len(row.cells) for row in (block.header, *block.rows))
    labelled, label = [], labels[0].cells[0]
    for row in sorted([*labels, *block.rows], key=lambda row: row.number):
        if len(row.cells) == 1:
            label = row.cells[0]
        else:
            labelled.append(row.with_cell(place, label))
    return replace(
        block, header=block.header.with_cell(place, "section"), columns=[place, *block.columns], rows=labelled
    )
