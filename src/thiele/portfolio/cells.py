"""The cells of a piece become a batch here: each column sets the input, unknown or reserved name that it matches."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from thiele.arrays import Data, Floats, Indexes, Numbers, Strings, collapsed
from thiele.errors import Diagnostic, ThieleError
from thiele.ir.program import Program
from thiele.portfolio.batch import Batch
from thiele.portfolio.cell_texts import as_texts
from thiele.portfolio.column_cells import ColumnCells
from thiele.portfolio.columns import Columns
from thiele.portfolio.pieces import Policies
from thiele.portfolio.reader import PieceCells, PolicyReader
from thiele.portfolio.remarks import Roles, UnlabelledTotal
from thiele.portfolio.value_checks import as_choices, input_checks, interest_check, is_flag, reserved_checks

_MOST_STATE_FAULTS = 10


class Prepared(NamedTuple):
    """The sound rows of a piece: their numbers in the file, their ids, and what they are subtotalled by."""

    batch: Batch
    rows: Indexes
    ids: pl.Series
    groups: pl.Series | None


def state_of(program: Program, word: str) -> int:
    """The one state that a condition picks, as it is written or else in lower case."""
    try:
        return program.state(word)
    except ThieleError as problem:
        try:
            return program.state(word.lower())
        except ThieleError:
            raise problem from None


class Cells:
    """Cells read a policy file for one contract. `given` has the inputs that are set for every policy."""

    def __init__(self, program: Program, policies: Policies, columns: Columns, given: Mapping[str, Data]) -> None:
        self.program, self.policies, self.columns, self.given = program, policies, columns, given
        texts = {"policy_id", "state"} | {name for name, declared in program.inputs.items() if declared.is_text}
        self._number_columns = {name: position for name, position in columns.used.items() if name not in texts}
        words = {
            columns.used[name]: [str(choice) for choice in declared.choices]
            for name, declared in program.inputs.items()
            if name in columns.used and declared.is_text and declared.choices
        }
        roles = Roles(columns.used.get("policy_id"), set(self._number_columns.values()), words)
        self.reader = PolicyReader(policies, roles)
        self._last_row = UnlabelledTotal()

    def batches(self, size: int) -> Iterator[Prepared]:
        positions = {*self.columns.used.values(), *([] if self.columns.by is None else [self.columns.by])}
        return map(self._prepare, self.reader.pieces(positions, size))

    def warnings(self) -> list[Diagnostic]:
        doubts = [*self.columns.doubts, *self._last_row.doubts()]
        own = [Diagnostic(None, doubt, severity="warning", place=self.policies.name) for doubt in doubts]
        return [*own, *self.reader.warnings()]

    def _numbers(self, name: str, column: ColumnCells) -> Floats:
        declared = self.program.inputs.get(name)
        values = column.numbers(flags=declared is not None and is_flag(declared))
        for check in reserved_checks(name, values) + (input_checks(declared, values) if declared else []):
            column.refuse(*check)
        if declared and declared.is_interest and (check := interest_check(values)).wrong.any():
            column.refuse(*check, needed=~column.written.str.contains("%").to_numpy())
        return values

    def _choices(self, name: str, column: ColumnCells) -> Floats | Strings:
        (words, places), declared = column.words(), self.program.inputs[name]
        choices = as_choices(declared, words)
        for wrong, cause, remedy in input_checks(declared, choices):
            if wrong.any():
                column.refuse(wrong[places], cause, remedy)
        return choices[places]

    def _states(self, column: ColumnCells, cells: PieceCells) -> Floats:
        words, places = column.words()
        states, faults = np.zeros(len(words)), 0
        for place, word in enumerate(words):
            try:
                states[place] = state_of(self.program, word) if word else 0
            except ThieleError as problem:
                fault, faults = problem.diagnostics[0], faults + 1
                if faults <= _MOST_STATE_FAULTS:
                    cells.bad.refuse(places == place, column.position, fault.message, fault.remedy)
                states[place] = -1
        found = states[places]
        if faults:
            column.refuse(found < 0, "is not a state", "write a condition that picks one state")
        return found

    def _values(self, name: str, cells: PieceCells) -> Floats | Strings:
        column = cells.column(self.columns.used[name])
        if name == "state":
            return self._states(column, cells)
        return self._numbers(name, column) if name in self._number_columns else self._choices(name, column)

    def _groups(self, position: int, cells: PieceCells, read: dict[str, Floats | Strings]) -> pl.Series:
        """An input is subtotalled by its value, however that was written."""
        for name, values in read.items():
            if self.columns.used[name] == position and name != "state":
                return as_texts(pl.Series(values))
        return cells.column(position).written

    def _prepare(self, cells: PieceCells) -> Prepared:
        ids, rows = cells.ids(), cells.rows
        read = {name: self._values(name, cells) for name in self.columns.used if name != "policy_id"}
        groups = None if self.columns.by is None else self._groups(self.columns.by, cells, read)
        if self.policies.is_typed_by_people:
            self._last_row.add(rows, {name: np.asarray(read[name], dtype=float) for name in self._number_columns})
        if cells.bad.mask.any():
            sound = ~cells.bad.mask
            read, rows, ids = {name: values[sound] for name, values in read.items()}, rows[sound], ids.filter(sound)
            groups = None if groups is None else groups.filter(sound)
        return Prepared(self._batch(len(rows), read), rows, ids, groups)

    def _batch(self, size: int, read: dict[str, Floats | Strings]) -> Batch:
        values = {name: collapsed(column) for name, column in read.items()}
        settings = {name: values[name] for name in (*self.program.inputs, *self.program.unknowns) if name in values}

        def reserved(name: str, default: float) -> Numbers:
            return cast(Numbers, values.get(name, default))

        duration = reserved("duration_months", np.float64(0.0)) / 12
        return Batch(size, {**self.given, **settings}, reserved("count", 1.0), duration, reserved("state", 0))
