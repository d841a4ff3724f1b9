"""From a piece of a policy file to a batch, with every bad cell noted."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from thiele import limits
from thiele.arrays import Array, Value, collapsed
from thiele.check.conditions import Conditions
from thiele.check.program import Program
from thiele.errors import Diagnostic, ThieleError
from thiele.portfolio.batch import MOST_FAULTS, Batch
from thiele.portfolio.columns import Columns
from thiele.portfolio.sources import SURPLUS, Piece, Policies
from thiele.syntax.parser import parse_formula
from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import Mark, decimal_mark, marks_shown, to_number

_REMARK = r"(?i)^(#\s|((grand )?totals?|sum)\b\W*$|(notes?|sources?)\s*:)"


class Prepared(NamedTuple):
    """The sound rows of a piece: their numbers in the file, their ids, and what they are subtotalled by."""

    batch: Batch
    rows: Array
    ids: pl.Series
    groups: pl.Series | None


def _texts(series: pl.Series) -> pl.Series:
    if series.dtype.is_float():
        return series.cast(pl.String).str.strip_suffix(".0")
    return series.cast(pl.String).str.strip_chars().str.replace(r'^="(.*)"$', "$1")


class Cells:
    def __init__(self, program: Program, policies: Policies, columns: Columns, given: Mapping[str, Value]) -> None:
        self.program, self.policies, self.columns, self.given = program, policies, columns, given
        self.faults: list[tuple[int, Diagnostic]] = []
        self.skipped: list[Diagnostic] = []
        self.bad_rows = self.read = 0
        self.marks: dict[int, set[Mark]] = {}
        texts = {"policy_id", "state"} | {name for name, declared in program.inputs.items() if declared.is_text}
        self.wanted = {position: name not in texts for name, position in columns.used.items()}
        if columns.by is not None:
            self.wanted.setdefault(columns.by, False)

    def note(self, row: int, position: int | None, message: str, remedy: str) -> Diagnostic:
        column = "" if position is None else f", column `{self.policies.headers[position]}`"
        place = self.policies.name + f":{row}:{(position or 0) + 1}"
        return Diagnostic(None, f"row {row}{column}: {message}", remedy, place=place)

    def _refuse(self, wrong: Array, position: int | None, why: Callable[[int], tuple[str, str]]) -> None:
        if wrong.any():
            self._is_bad |= wrong
            room = max(MOST_FAULTS - sum(row < self._rows[0] for row, _ in self.faults), 0)
            for index in np.flatnonzero(wrong)[:room].tolist():
                self.faults.append((row := int(self._rows[index]), self.note(row, position, *why(index))))

    def _without_remarks(self, piece: Piece) -> Piece:
        """An empty row is no policy. A note or a total is none either, but that is said."""
        frame = piece.frame.select(pl.all().str.strip_chars().fill_null(""))
        filled, lead = pl.sum_horizontal(pl.all() != ""), pl.col("0")
        is_remark = (filled == 1) & lead.str.contains(r"\pL.* .*\pL") & (len(self.policies.headers) > 1)
        # With one column, an empty row is a blank cell.
        is_empty = (filled == 0) & (len(self.policies.headers) > 1)
        marked = frame.select(remark=is_remark | lead.str.contains(_REMARK), empty=is_empty)
        for index in marked["remark"].arg_true()[: max(10 - len(self.skipped), 0)]:
            message = (
                f"row {piece.rows[index]} is taken for a note or a total, not a policy: {frame['0'][index][:60]!r}"
            )
            self.skipped.append(Diagnostic(None, message, severity="warning", place=self.policies.name))
        kept = ~(marked["remark"] | marked["empty"])
        return Piece(frame, piece.rows) if kept.all() else Piece(frame.filter(kept), piece.rows[kept.to_numpy()])

    def _parsed(self, position: int, text: pl.Series) -> pl.Series:
        marked = text.filter(text.str.contains("[.,]"))
        sample = marked.gather_every(max(len(marked) // 1_000, 1)).to_list()
        own = self.marks[position] = self.marks.get(position) or marks_shown(sample)
        try:
            mark = (
                next(iter(own))
                if len(own) == 1
                else decimal_mark(sample, set().union(*self.marks.values()), self.policies.delimiter)
            )
        except BadTableError as problem:
            raise ThieleError(
                self.note(int(self._rows[text.index_of(sample[0]) or 0]), position, *problem.args)
            ) from None
        plain = text if mark == "." else text.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
        numbers = plain.cast(pl.Float64, strict=False)
        if numbers.null_count():
            odd = text.filter(numbers.is_null()).drop_nulls().unique().to_list()
            numbers = (
                numbers.fill_null(
                    text.replace_strict(
                        odd, [to_number(cell, mark) for cell in odd], default=None, return_dtype=pl.Float64
                    )
                )
                if odd
                else numbers
            )
        return numbers

    def _numbers(self, name: str, position: int, series: pl.Series) -> Array:
        text = None if series.dtype.is_numeric() else _texts(series)
        values = (series.cast(pl.Float64) if text is None else self._parsed(position, text)).to_numpy()

        def shown(index: int) -> str:
            return (
                f"`{str(series[index])[:40]}`"
                if text is not None and "e+" not in text[index]
                else f"{values[index]:.12g}"
            )

        def not_a_number(index: int) -> tuple[str, str]:
            if series[index] is None or str(series[index]).strip() == "":
                return "the cell is blank", "fill it in: a blank is never taken for the default"
            return f"{shown(index)} is not a number", "write a number, with the same decimal mark as the rest"

        self._refuse(~(is_number := np.isfinite(values)), position, not_a_number)
        checks = []
        if declared := self.program.inputs.get(name):
            what = "not one of its choices" if declared.choices else "outside its range"
            if declared.choices or np.isfinite([declared.low, declared.high]).any():
                checks.append((declared.refuses(values), f"is {what}", f"use {declared.allowed}"))
            if declared.is_interest:
                is_bare = True if text is None else ~text.str.contains("%").fill_null(False).to_numpy()
                checks.append(((values >= 1) & is_bare, "is interest of 100% or more", "write 5% as `5%` or 0.05"))
        if name == "count":
            checks.append((values < 0, "is negative", "a count is 0 or more"))
        if name == "duration_months":
            wrong = (values % 1 != 0) | (np.abs(values) > 12 * limits.TERM_YEARS)
            checks.append((wrong, "is not a whole number of months within 1,000 years", "give months since issue"))

        def says(fault: str, remedy: str, index: int) -> tuple[str, str]:
            return f"{shown(index)} {fault}", remedy

        for wrong, fault, remedy in checks:
            self._refuse(wrong & is_number, position, partial(says, fault, remedy))
        return values

    def _words(self, position: int, series: pl.Series) -> tuple[list[str], Array]:
        """The distinct texts, and each row's place among them."""
        text = _texts(series).fill_null("")
        words = text.unique().sort().to_list()
        codes = text.cast(pl.Enum(words)).to_physical().to_numpy()
        self._refuse((text == "").to_numpy(), position, lambda _: ("the cell is blank", "fill it in"))
        return words, codes

    def _choices(self, name: str, position: int, series: pl.Series) -> Array:
        (words, codes), declared = self._words(position, series), self.program.inputs[name]
        wrong = np.array([bool(word and declared.refuses(word)) for word in words], dtype=bool)[codes]
        self._refuse(
            wrong,
            position,
            lambda i: (f'"{words[codes[i]][:40]}" is not one of its choices', f"use {declared.allowed}"),
        )
        found: Array = np.array([word[:200] for word in words], dtype=str)[codes]
        return found

    def _states(self, position: int, series: pl.Series) -> Array:
        (words, codes), states, faults = self._words(position, series), [], {}
        for code, word in enumerate(words):
            try:
                states.append(Conditions(self.program).one_state(parse_formula(word)) if word else 0)
            except ThieleError as problem:
                states.append(-1)
                faults[code] = problem.diagnostics[0].message, problem.diagnostics[0].remedy
        found: Array = np.array(states, dtype=int)[codes]
        self._refuse(found < 0, position, lambda index: faults[codes[index]])
        return found

    def prepare(self, piece: Piece) -> Prepared:
        frame, self._rows = self._without_remarks(piece) if self.policies.is_typed_by_people else piece
        self._is_bad = np.zeros(len(self._rows), bool)
        if SURPLUS in frame.columns:
            why = "it has more values than the header has columns", "a value with a comma in it needs quotes"
            self._refuse((frame[SURPLUS] != "").to_numpy(), None, lambda _: why)
        if self.policies.delimiter == " ":
            why = "it has fewer values than the header has columns", "separate the columns with commas or tabs"
            self._refuse((frame[str(len(self.policies.headers) - 1)] == "").to_numpy(), None, lambda _: why)
        read: dict[str, Array] = {}
        ids = pl.int_range(self.read + 1, self.read + len(self._rows) + 1, eager=True)
        for position in (p for p, is_number in self.wanted.items() if is_number and frame[str(p)].dtype == pl.String):
            self.marks[position] = self.marks.get(position) or marks_shown(
                frame[str(position)].drop_nulls()[:200].to_list()
            )
        for name, position in self.columns.used.items():
            series = frame[str(position)]
            if name == "policy_id":
                ids = series if series.dtype.is_integer() else _texts(series)
                is_blank = ids.is_null() if ids.dtype.is_integer() else ids.fill_null("") == ""
                self._refuse(is_blank.to_numpy(), position, lambda _: ("the cell is blank", "fill it in"))
            elif name == "state":
                read[name] = self._states(position, series)
            else:
                read[name] = (self._numbers if self.wanted[position] else self._choices)(name, position, series)
        groups = None if self.columns.by is None else self._groups(self.columns.by, frame, read)
        self.read, self.bad_rows = self.read + len(self._rows), self.bad_rows + int(self._is_bad.sum())
        rows = self._rows
        if self._is_bad.any():
            read, rows, ids = (
                {name: v[~self._is_bad] for name, v in read.items()},
                rows[~self._is_bad],
                ids.filter(~self._is_bad),
            )
        values = {name: collapsed(column) for name, column in read.items()}
        settings = {
            name: value
            for name, value in values.items()
            if name in self.program.inputs or name in self.program.unknowns
        }
        duration = values.get("duration_months", np.float64(0.0)) / 12
        return Prepared(
            Batch(len(rows), {**self.given, **settings}, values.get("count", 1.0), duration, values.get("state", 0)),
            rows,
            ids,
            groups,
        )

    def _groups(self, position: int, frame: pl.DataFrame, read: dict[str, Array]) -> pl.Series:
        name = next((name for name, place in self.columns.used.items() if place == position), "")
        return _texts(pl.Series(read[name]) if self.wanted[position] else frame[str(position)]).fill_null("")
