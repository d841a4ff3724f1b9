"""This module finds the header of a table among its titles, and makes one header of several rows."""

import re
from collections import Counter
from functools import lru_cache
from itertools import islice, takewhile

from thiele.tables.ages import age_in, is_age_header, is_age_in_words, is_band
from thiele.tables.headers import fold
from thiele.tables.notation import notation
from thiele.tables.numbers import Cell, is_missing, is_number
from thiele.tables.sheets import Row, cell_text, letter

_MOST_HEADER_ROWS = 6
_SAMPLE_ROWS = 200
_PARAMETER = re.compile(r"coupon.?freq\w*|llp|convergence|ufr|alpha|cra|va|currency|date|radix")


def filled(row: Row) -> list[Cell]:
    """The row's cells that have something in them."""
    return [cell for cell in row.cells if cell != ""]


@lru_cache(maxsize=4096)
def is_key(cell: Cell) -> bool:
    """Whether the cell is a number, an age or a band, as the first cell of a row of data most often is."""
    return is_number(cell) or is_band(cell) or age_in(cell) is not None


def is_parameter(cell: Cell) -> bool:
    """Whether the cell is a label that publishers put between a header and its rows."""
    return bool(_PARAMETER.fullmatch(fold(cell)))


def is_words(row: Row) -> bool:
    """Whether the row has no number in it."""
    return not any(map(is_number, row.cells))


def heads_ages(row: Row) -> bool:
    """Whether the row has both a header of ages and one of q or l."""
    return any(map(is_age_header, row.cells)) and any(notation(cell, loose=True) for cell in row.cells)


def joined(upper: Row, lower: Row) -> Row:
    """One header from two rows. A label of the upper row spans the columns up to the next, as a merged cell does."""
    cells: list[Cell] = []
    group = ""
    for index in range(max(len(upper.cells), len(lower.cells))):
        above, below = cell_text(upper.at(index)), cell_text(lower.at(index))
        group = "" if is_age_header(above) else above or (group if below else "")
        cells.append(above if is_age_header(above) else f"{group} {below}".strip())
    return Row(upper.number, cells)


def _continues_header(upper: Row, lower: Row) -> bool:
    age = next((index for index, cell in enumerate(upper.cells) if is_age_header(cell)), None)
    if age is None or len(lower.cells) < 2 or not is_words(lower) or heads_ages(lower):
        return False
    return bool(re.fullmatch(r"|\(.*\)|years?|jahre|x", fold(lower.at(age))))


def _is_calendar_years(row: Row) -> bool:
    years = row.cells[1:]
    return row.cells[0] == "" and len(years) > 1 and all(re.fullmatch(r"(19|20)\d\d\+?", cell_text(c)) for c in years)


def with_whole_headers(rows: list[Row]) -> list[Row]:
    """The rows with each header of ages on one row. Calendar years over an empty corner get `age` there."""
    whole: list[Row] = []
    for row, following in zip(rows, [*rows[1:], None], strict=False):
        if whole and _continues_header(whole[-1], row):
            whole[-1] = joined(whole[-1], row)
        elif _is_calendar_years(row) and not (following and any(map(is_age_header, following.cells))):
            whole.append(Row(row.number, ["age", *row.cells[1:]]))
        else:
            whole.append(row)
    return whole


def _usual_width(rows: list[Row]) -> int | None:
    widths = Counter(len(filled(row)) for row in rows if not is_words(row) and len(filled(row)) > 1)
    return widths.most_common(1)[0][0] if widths else None


def _is_top_of_grid(row: Row) -> bool:
    """Whether the row is the labels of keys and then numbers or bands, as the header of a two-way table is."""
    labels = list(takewhile(lambda cell: not is_key(cell), filled(row)))
    top = filled(row)[len(labels) :]
    are_keys = all(is_number(cell) or is_band(cell) for cell in top)
    return are_keys and (len(labels) == 1 or (len(labels) > 1 and _counts_up(top)))


def _counts_up(cells: list[Cell]) -> bool:
    starts = [re.match(r"\d+(?![\d.,])", cell_text(cell).lstrip("<≤= ")) for cell in cells]
    numbers = [int(start[0]) for start in starts if start]
    return len(numbers) == len(cells) > 1 and numbers == sorted(numbers) and numbers[0] < numbers[-1]


def _header_over_keys(rows: list[Row], width: int) -> int | None:
    """The full row just over the first that starts with a number, whatever the titles before it hold."""
    keyed = [index for index, row in enumerate(rows[:_SAMPLE_ROWS]) if _starts_with_a_key(row)]
    above = [index for index in range(keyed[0]) if len(filled(rows[index])) >= width] if keyed else []
    if not above or len(keyed) < len(above) - 1:
        return None
    row, data = rows[above[-1]], rows[keyed[0]]
    lead, *rest = filled(row)
    has_corner = row.at(data.cells.index(filled(data)[0])) != ""
    if not has_corner or is_parameter(lead) or fold(lead).startswith("#") or any(map(is_missing, rest)):
        return None
    is_grid = not is_key(lead) and _counts_up([cell for cell in rest if is_key(cell)]) and above[-1] == keyed[0] - 1
    return above[-1] if is_words(row) or is_grid else None


def _starts_with_a_key(row: Row) -> bool:
    lead, *rest = filled(row)
    return is_key(lead) and any(map(is_number, rest))


def plain_header(rows: list[Row]) -> int | None:
    """The place of the last row of words before the numbers start, of those as wide as the table."""
    width = _usual_width(rows)
    if width is None:
        return next((index for index, row in enumerate(rows[:-1]) if len(filled(row)) > 1), None)
    numbered = islice((row for row in rows if not is_words(row) and len(filled(row)) >= width), _SAMPLE_ROWS)
    values = {place for row in numbered for place in enumerate(row.cells) if place[1] != ""}
    found = None
    for index, row in enumerate(rows[:-1]):
        if len(filled(row)) < width or fold(row.cells[0]).startswith("#"):
            continue
        if is_words(row):
            found = index if found is None or not _is_row_without_numbers(row, values) else found
        elif is_age_header(filled(row)[0]):
            return index
        elif found is None and _is_title_with_a_number(row, rows[index + 1], width):
            continue
        else:
            later = _header_over_keys(rows, width)
            if later is not None and later >= index:
                return later
            return index if found is None and _is_top_of_grid(row) and not _is_under_a_corner(rows, index) else found
    return found


def _is_row_without_numbers(row: Row, values: set[tuple[int, Cell]]) -> bool:
    """Whether a row of words is data whose numbers are missing or spoilt, and so no header.

    `values` has the column and the cell of each value in the rows that are surely data.
    """
    cells = filled(row)
    if any(is_missing(cell) or re.fullmatch(r"#\S+[!?]|-?inf|.* \d*\.\d+", fold(cell)) for cell in cells):
        return not any("%" in str(cell) for cell in cells)
    return not values.isdisjoint(enumerate(row.cells))


def _is_title_with_a_number(row: Row, following: Row, width: int) -> bool:
    """Whether the row is like `Table 1` over a full row of labels, which is then the header."""
    labels = filled(following)
    is_header = is_words(following) and len(labels) >= width and not any(map(is_missing, labels))
    return is_header and not _counts_up(filled(row)[1:]) and not is_key(labels[0])


def _is_under_a_corner(rows: list[Row], index: int) -> bool:
    """Whether the row is data under a header that lacks only its first cell, as in a matrix of correlations."""
    above = rows[index - 1]
    lacks_corner = index > 0 and above.cells[0] == "" != rows[index].cells[0]
    return lacks_corner and len(filled(above)) == len(filled(rows[index])) - 1 > 1


def _is_data(row: Row) -> bool:
    cells = filled(row)
    return len(cells) > 1 and not is_words(row) and not fold(cells[0]).startswith("#")


def header_with_gaps(rows: list[Row]) -> tuple[int, int, Row] | None:
    """A header that no one row holds in full: its first row's place, the place after its last, and the header.

    Statistical offices leave the cells over the keys empty, and spread the others over several rows.
    """
    width = _usual_width(rows) or 2
    wide = [index for index, row in enumerate(rows) if _is_data(row) and len(filled(row)) >= width]
    if not wide:
        return None
    end = wide[0]
    if rows[end].cells[0] == "" and end + 1 < len(rows) and rows[end + 1].cells[0] != "":
        end += 1  # The top of a grid with few rows is as wide as most.
    heading = [index for index in range(max(end - _MOST_HEADER_ROWS, 0), end) if len(rows[index].cells) > 1]
    named = [index for index in heading if any(notation(cell, loose=True) for cell in rows[index].cells)]
    named = [index for index in named if rows[index].cells[0] == ""]
    if not heading:
        return None
    start = (named or heading)[-1]
    header = rows[start]
    if not named and header.cells[0] == "" and start - 1 in heading and _labels_the_keys(rows[start - 1], rows[end]):
        start -= 1
        corner = rows[start].cells[0]
        header = (
            Row(header.number, [corner, *header.cells[1:]])
            if _counts_up(filled(header))
            else joined(rows[start], header)
        )
    elif header.cells[0] != "":
        return None
    for lower in (rows[index] for index in heading if index > (named or heading)[-1]):
        header = _with_row_of_units(header, lower)
    return start, end, _with_keys_named(header, rows[end:])


def _labels_the_keys(upper: Row, data: Row) -> bool:
    return upper.cells[0] != "" and upper.at(1) != "" and is_words(upper) and len(upper.cells) <= len(data.cells)


def _with_row_of_units(header: Row, lower: Row) -> Row:
    """Labels that repeat under one header are its unit, and the second stands over a column of flags."""
    repeats = [
        index > 0 and header.at(index) == "" and cell == lower.cells[index - 1]
        for index, cell in enumerate(lower.cells)
    ]
    cells = ["" if repeated else cell for repeated, cell in zip(repeats, lower.cells, strict=True)]
    return joined(header, Row(lower.number, cells))


def _with_keys_named(header: Row, body: list[Row]) -> Row:
    """Each column before the first with a header is `age` if its cells say so, and is otherwise named by its letter."""
    cells, data = list(header.cells), [row for row in body[:_SAMPLE_ROWS] if _is_data(row)]
    has_rates = any(notation(cell, loose=True) for cell in header.cells)
    for column in range(header.cells.index(filled(header)[0])):
        keys = [row.at(column) for row in data if row.at(column) != ""]
        if not keys or _numbers_the_rows(column, data):
            continue
        ages = [age_in(key) for key in keys]
        # Bare numbers from 0 or 1 may only count the rows.
        are_ages = None not in ages and (any(map(is_age_in_words, keys)) or (has_rates and 1 < (ages[0] or 0) < 131))
        cells[column] = "age" if are_ages else letter(column)
    return Row(header.number, cells)


def _numbers_the_rows(column: int, data: list[Row]) -> bool:
    """Whether the column is the count that pandas and R put before a table that has keys of its own."""
    counts = [cell_text(row.at(column)) for row in data]
    is_count = any(counts == [str(number) for number in range(first, first + len(data))] for first in (0, 1))
    has_keys = all(age_in(key) is not None or not is_number(key) for key in (row.at(column + 1) for row in data))
    return is_count and has_keys and len(data[0].cells) > column + 2


def groups_over(above: list[Row], header: Row, columns: list[int]) -> dict[int, list[str]]:
    """The labels over each column's header, from the top down, taken from the rows just before it."""
    groups: dict[int, list[str]] = {column: [] for column in columns}
    for row in reversed(above[-_MOST_HEADER_ROWS:]):
        is_full = len(columns) > 2 and len(filled(row)) == len(filled(header)) and is_words(row)
        if (row.at(columns[0]) != "" and not is_full) or is_key(row.cells[0]):
            break
        # A label that is centred over its columns does not say where they start.
        spans, label = row.at(columns[1]) != "", ""
        for column in columns[1:]:
            label = cell_text(row.at(column)) or (label if spans else "")
            if label:
                groups[column].insert(0, label)
    return groups
