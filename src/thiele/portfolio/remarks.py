"""Rows that are no policies are found here: empty rows, notes, units, totals and repeats of the header."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from thiele.arrays import Flags, Floats, Indexes
from thiele.portfolio.cell_texts import as_texts
from thiele.portfolio.pieces import Piece, Policies

_TOTAL = r"(?:(?:grand|sub|sous)[- ]?)?tota(?:ls?|le|al|ux)|(?:gesamt|zwischen)?summe|(?:ins)?gesamt"
_LABEL = rf"(?i)^\W*(?:(?:{_TOTAL}|sum)\W*$|(?:sub[- ]?total|grand total|zwischensumme)\b)"
_PHRASE = rf"(?i)(?:^|\s)(?:{_TOTAL})(?:[\s:]|$)"
_NOTE = r"(?i)^(?:#\s|(?:notes?|sources?)\s*:)"
_UNIT_OR_RULE = r"(?i)^(?:\W*|[(\[]\D*[)\]]|years|months|eur|gbp|usd)$"
_SIGNS = ["tota", "sum", "gesamt", "note", "source", "years", "`"]


class Roles(NamedTuple):
    """Roles say what is known of a file's columns, by position: which has the ids, and which have numbers.

    A word that a column is known to hold, such as a choice "total" beside "partial", does not mark a total there.
    """

    id_column: int | None = None
    number_columns: Collection[int] = ()
    words: Mapping[int, Collection[str]] = {}


class Remarks(NamedTuple):
    """Remarks say, for each row of a piece, what it is if it is no plain policy.

    A `doubtful` row has a word such as "total" where a policy could have it too, and so is still a policy.
    """

    empty: Flags
    skipped: Flags
    doubtful: Flags


def _suspects(frame: pl.DataFrame, policies: Policies, id_column: int | None) -> Flags:
    """The few rows that are worth a closer look, by a quick test of the first columns and the ids."""
    leading = {0, 1} if policies.is_typed_by_people else set()
    tests = []
    for position in leading | {id_column}:
        if frame.schema.get(str(position)) == pl.String:
            cell = pl.col(str(position))
            has_sign = cell.str.contains_any(_SIGNS, ascii_case_insensitive=True)
            tests.append((has_sign | (cell < "0") | (cell == policies.headers[position or 0])).fill_null(True))
    return frame.select(pl.any_horizontal(tests)).to_series().to_numpy() if tests else np.zeros(0, bool)


def _is_total(cells: list[pl.Expr], roles: Roles) -> pl.Expr:
    labels = [cell.str.contains(_LABEL) for cell in cells]
    phrases = [label | cell.str.contains(_PHRASE) for cell, label in zip(cells, labels, strict=True)]
    in_place_of_number = pl.any_horizontal(False, *(phrases[position] for position in roles.number_columns))
    if roles.id_column is None:
        return in_place_of_number | labels[0] | ((cells[0] == "") & pl.any_horizontal(labels))
    identity = cells[roles.id_column]
    has_no_id = (identity == "") & pl.any_horizontal(phrases)
    # A total may have the number of its policies under the ids, but never an id with letters.
    has_count_for_id = labels[0] & ~identity.str.contains(r"\pL")
    return in_place_of_number | phrases[roles.id_column] | has_no_id | has_count_for_id


def _tests(policies: Policies, roles: Roles) -> dict[str, pl.Expr]:
    cells = [pl.col(str(position)) for position in range(len(policies.headers))]
    filled, lead = pl.sum_horizontal(cell != "" for cell in cells), cells[0]
    is_note = lead.str.contains(_NOTE) | ((filled == 1) & lead.str.contains(r"\pL.* .*\pL") & (len(cells) > 1))
    is_note |= pl.all_horizontal(cell.str.contains(_UNIT_OR_RULE) for cell in cells) & (len(cells) > 1)
    unexplained = list(cells)
    for position, words in roles.words.items():
        is_known = cells[position].str.to_lowercase().is_in([word.lower() for word in words])
        unexplained[position] = pl.when(is_known).then(pl.lit("known")).otherwise(cells[position])
    is_header = pl.all_horizontal(cell == header for cell, header in zip(cells, policies.headers, strict=True))
    return {
        "empty": ((filled == 0) & (len(cells) > 1)) | is_header,  # With one column, an empty row is a blank cell.
        "skipped": is_note | _is_total(unexplained, roles),
        "doubtful": pl.any_horizontal(cell.str.contains(_PHRASE) for cell in unexplained[:2])
        & (roles.id_column is None),
    }


def find_remarks(piece: Piece, policies: Policies, roles: Roles) -> Remarks | None:
    """What each row is, or None if all are plain policies."""
    is_suspect = _suspects(piece.frame, policies, roles.id_column)
    if not is_suspect.any() and not policies.total_rows:
        return None
    empty, skipped, doubtful = np.zeros((3, len(piece.rows)), bool)
    suspects = piece.frame.filter(is_suspect)
    if policies.is_typed_by_people:
        texts = pl.DataFrame([as_texts(suspects[str(position)]) for position in range(len(policies.headers))])
        found = texts.select(**_tests(policies, roles))
        empty[is_suspect], skipped[is_suspect], doubtful[is_suspect] = (column.to_numpy() for column in found)
    else:
        skipped[is_suspect] = as_texts(suspects[str(roles.id_column)]).str.contains(_LABEL).to_numpy()
    skipped |= np.isin(piece.rows, list(policies.total_rows))
    return Remarks(empty, skipped & ~empty, doubtful & ~skipped & ~empty)


class UnlabelledTotal:
    """An unlabelled total is a last row that holds the sum of the rows above it. It could also be a policy."""

    def __init__(self) -> None:
        self._sums: dict[str, float] = {}
        self._lasts: dict[str, float] = {}
        self._count = self._last_row = 0

    def add(self, rows: Indexes, columns: dict[str, Floats]) -> None:
        for header, values in columns.items():
            self._sums[header] = self._sums.get(header, 0.0) + float(values.sum())
            self._lasts[header] = float(values[-1])
        self._count, self._last_row = self._count + len(rows), int(rows[-1])

    def doubts(self) -> list[str]:
        summed = [name for name, last in self._lasts.items() if abs(self._sums[name] - 2 * last) < 1e-9 * abs(last)]
        # Among a few round numbers, one such column is often chance.
        if self._count < 3 or len(summed) < (1 if self._count > 5 else 2):
            return []
        return [f"row {self._last_row} is valued as a policy, but its `{summed[0]}` is the sum of the rows above it"]
