"""The rows of one product become its batch here: each input is set by a column, by a formula or by its default."""

from collections.abc import Mapping

import numpy as np

from thiele.arrays import Data, Flags, Floats, Indexes, Numbers, Strings, collapsed, is_missing, rows
from thiele.dates import duration_at
from thiele.engine import Engine
from thiele.errors import Diagnostic, ThieleError, error
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.moment import INSTANT
from thiele.ir import nodes as ir
from thiele.ir.book import CLOCK_COLUMNS, ProductRules, reserved_types
from thiele.ir.program import InputDeclaration, Program
from thiele.ir.types import Type
from thiele.limits import TERM_YEARS
from thiele.portfolio.batch import Batch
from thiele.portfolio.columns import Columns
from thiele.portfolio.reader import PieceCells
from thiele.portfolio.row_formulas import RowEvaluator, cells_read
from thiele.portfolio.value_checks import Check, as_choices, input_checks, interest_check, is_flag, reserved_checks

_MOST_STATE_FAULTS = 10


def _is_plain_words(text: str) -> bool:
    """Whether it is several words that make no condition, as an office's own code such as `In payment` is."""
    words = text.lower().split()
    return len(words) > 1 and all(word.isalnum() and word not in ("and", "or", "not") for word in words)


def _how_to_name_states(program: Program) -> str:
    names = ", ".join(f"`{state.name}`" for state in program.model.states[:8])
    return f'the states are {names}; a book can turn its own codes into them, with `state: if COLUMN == "..." then ...`'


def state_of(program: Program, word: str) -> int:
    """The one state that a condition picks, as it is written or else in lower case."""
    try:
        return program.state(word)
    except ThieleError as problem:
        try:
            return program.state(word.lower())
        except ThieleError:
            raise problem from None


class Product:
    """One product of a run: its spec, its rules, the columns that it reads, and the inputs set for every policy."""

    def __init__(self, program: Program, rules: ProductRules, columns: Columns, given: Mapping[str, Data]) -> None:
        self.program, self.rules, self.columns, self.given = program, rules, columns, given
        issue = ir.dependencies_of([program.issued]).inputs
        ages = ir.dependencies_of([life.age for life in program.terms.lives]).inputs
        self.births = {name for name in ages - issue if self.type_of(name) is Type.DATE}

    def type_of(self, name: str) -> Type:
        if name in self.program.inputs:
            return self.program.inputs[name].type
        return reserved_types(self.program).get(name, Type.NUMBER)

    def position_of(self, name: str) -> int | None:
        """The column that sets a name, or the first that its formula reads."""
        if name in self.columns.computed:
            return next((cell.position for cell in cells_read(self.columns.computed[name])), None)
        return self.columns.used.get(name)

    @property
    def unknowns_read(self) -> list[str]:
        """The unknowns that are given, and so are not solved."""
        given = {*self.columns.used, *self.columns.computed, *self.given}
        return [name for name in self.program.unknowns if name in given]


class ProductRows:
    """Reads the rows of a piece that are of one product, and notes their faults."""

    def __init__(self, product: Product, own: Program, cells: PieceCells, needed: Flags, day: float | None) -> None:
        self.product, self.program, self.cells, self.needed, self.day = product, product.program, cells, needed, day
        self._own = Engine(own)
        columns = product.columns
        names = [name for name in (*columns.used, *columns.computed) if name != "policy_id"]
        self._clock = next((name for name in names if name in CLOCK_COLUMNS and name not in self.program.inputs), None)
        self.values = {name: self._read(name) for name in names if name != self._clock}
        self._places = np.flatnonzero(needed & ~cells.bad.mask)
        self._settings = self._settings_of(self._places)
        self._duration = self._durations() if len(self._places) else 0.0
        self._entered = self._times_of_entry() if self.program.reads_clock and len(self._places) else None

    def batch(self, places: Indexes, product: int) -> Batch:
        """The batch of those sound rows."""
        if len(places) == len(self._places):
            settings, duration = self._settings, self._duration
        else:
            settings, duration = self._settings_of(places), rows(self._duration, self._places.searchsorted(places))
        counts, state = (self._numbers_at(name, places, default) for name, default in (("count", 1.0), ("state", 0.0)))
        entered = None if self._entered is None else collapsed(self._entered[self._places.searchsorted(places)])
        return Batch(
            len(places), settings, counts, duration, state, product, book_size=len(self._places), entered=entered
        )

    def _at(self, name: str, places: Indexes) -> Data:
        values = self.values[name]
        return collapsed(values if len(places) == len(values) else values[places])

    def _numbers_at(self, name: str, places: Indexes, default: float) -> Numbers:
        return np.asarray(self._at(name, places), dtype=float)[()] if name in self.values else np.float64(default)

    def _settings_of(self, places: Indexes) -> dict[str, Data]:
        names = [name for name in (*self.program.inputs, *self.program.unknowns) if name in self.values]
        return {**self.product.given, **{name: self._at(name, places) for name in names}}

    # Reading one name

    def _read(self, name: str) -> Floats | Strings:
        declared, wanted = self.program.inputs.get(name), self.product.type_of(name)
        if wanted is Type.TEXT:
            words, places = self._words(name)
            return self._states(words, places) if declared is None else self._choices(declared, words, places)
        if name in self.product.columns.computed:
            values = np.broadcast_to(np.ravel(self._computed(name)), len(self.needed)).astype(float)
        elif wanted is Type.DATE:
            values = self.cells.column(self.product.columns.used[name]).dates(self.needed, self._latest(name))
        else:
            column = self.cells.column(self.product.columns.used[name])
            values = column.numbers(self.needed, flags=declared is not None and is_flag(declared))
        for check in reserved_checks(name, values) + (input_checks(declared, values) if declared else []):
            self._refuse(name, check, values)
        if declared and declared.is_interest and (check := interest_check(values)).wrong.any():
            self._refuse(name, check._replace(wrong=check.wrong & ~self._has_percent_sign(name)), values)
        return values

    def _latest(self, name: str) -> float | None:
        return self.day if name in self.product.births else None

    def _computed(self, name: str) -> Data:
        evaluator = RowEvaluator(self._own, self.cells, self.needed, self._latest(name))
        return evaluator.column(self.product.columns.computed[name])

    def _has_percent_sign(self, name: str) -> Flags:
        if name not in self.product.columns.used:
            return np.zeros(len(self.needed), bool)
        return self.cells.column(self.product.columns.used[name]).written.str.contains("%").to_numpy().astype(bool)

    def _refuse(self, name: str, check: Check, values: Floats | Strings) -> None:
        if name in self.product.columns.used:
            self.cells.column(self.product.columns.used[name]).refuse(*check, needed=self.needed)
            return
        declared = self.program.inputs.get(name)

        def subject(row: int) -> str:
            value = values[row].item()
            return f"`{name}` comes to {declared.shown(value) if declared else f'{value:.12g}'}, which"

        wrong = check.wrong & self.needed & ~self.cells.bad.mask
        self.cells.bad.refuse(wrong, self.product.position_of(name), check.cause, check.remedy, subject)

    def _words(self, name: str) -> tuple[list[str], Indexes]:
        """The distinct texts, and each row's place among them."""
        if name in self.product.columns.used:
            return self.cells.column(self.product.columns.used[name]).words(self.needed)
        words, places = np.unique(np.ravel(self._computed(name)), return_inverse=True)
        return words.tolist(), np.broadcast_to(places, len(self.needed))

    def _choices(self, declared: InputDeclaration, words: list[str], places: Indexes) -> Strings:
        choices = as_choices(declared, words)
        for check in input_checks(declared, choices):
            if check.wrong.any():
                self._refuse(declared.name, check._replace(wrong=check.wrong[places]), choices[places])
        return choices[places]

    def _states(self, words: list[str], places: Indexes) -> Floats:
        states, faults, position = np.zeros(len(words)), 0, self.product.position_of("state")
        for place in np.flatnonzero(np.bincount(places[self.needed], minlength=len(words))):
            if not words[place] or is_missing(words[place]):
                continue  # A blank has been told already.
            try:
                states[place] = state_of(self.program, words[place])
            except ThieleError as problem:
                fault, faults, states[place] = problem.diagnostics[0], faults + 1, -1
                if _is_plain_words(words[place]):
                    fault = Diagnostic(None, "this is not a state", _how_to_name_states(self.program))
                if faults <= _MOST_STATE_FAULTS:
                    self.cells.bad.refuse((places == place) & self.needed, position, fault.message, fault.remedy)
        if faults:
            wrong = (states[places] < 0) & self.needed
            self.cells.bad.refuse(wrong, position, "this is not a state", "write a condition that picks one state")
        return states[places]

    # The time in state

    def _times_of_entry(self) -> Floats:
        """When each sound row entered its state, in years since issue. Only the starting state can do without."""
        duration = np.zeros(len(self.needed))
        duration[self._places] = np.maximum(np.ravel(self._duration), 0.0)
        years = self._years_in_state()
        is_sound = self.needed & ~self.cells.bad.mask
        position = self.product.position_of(self._clock or "state")
        is_lacking = np.isnan(years) & (self.values.get("state", 0.0) != 0)
        message, remedy = (
            "a policy outside its starting state needs its time in that state",
            "fill in this blank cell" if self._clock else "give `months_in_state` or `state_since`",
        )
        self.cells.bad.refuse(is_lacking & is_sound, position, message, remedy)
        if self._clock is not None:
            wrong = ((years < 0) | (years > duration + INSTANT)) & is_sound
            remedy = "the time in state lies between 0 and the time since issue"
            self.cells.bad.refuse(
                wrong, position, "this puts the entry into the state before issue, or after the valuation date", remedy
            )
        entered: Floats = np.where(np.isnan(years), 0.0, np.clip(duration - years, 0.0, duration))[self._places]
        return entered

    def _years_in_state(self) -> Floats:
        """It is NaN where it is left blank."""
        if self._clock is None:
            return np.full(len(self.needed), np.nan)
        position, needed = self.product.position_of(self._clock), self.needed
        if position is not None:
            self.needed = needed & ~self.cells.column(position).blank(needed)
        values, self.needed = np.where(self.needed, np.asarray(self._read(self._clock), dtype=float), np.nan), needed
        if self._clock == "months_in_state":
            return values / 12
        if self.day is None:
            raise error(
                None, "`state_since` is a date, so it needs a valuation date", "give `--date`, or use `months_in_state`"
            )
        return np.asarray(duration_at(values, self.day))

    # Dates

    def _durations(self) -> Numbers:
        """Years since issue at the valuation date. A row whose dates make no sense is noted as a fault."""
        if self.program.issued is None or self.day is None:
            return self._numbers_at("duration_months", self._places, 0.0) / 12
        at_issue = Evaluator(Engine(self.program, self._settings, len(self._places)))
        duration = duration_at(at_issue.number(self.program.issued), self.day)
        remedy = "check its century, and the valuation date"
        self._refuse_date(
            self.program.issued,
            ~(np.abs(duration) <= TERM_YEARS),
            "is over 1,000 years from the valuation date",
            remedy,
        )
        for life in self.program.terms.lives:
            births = life.age.dependencies.inputs & self.product.births
            if births and not life.age.dependencies.may_read(self.program.unknowns):
                cause = f"makes life `{life.name}` born after the date of issue"
                self._refuse_date(
                    life.age, np.less(at_issue.number(life.age), 0), cause, "correct one of the two dates", births
                )
        return duration

    def _refuse_date(
        self, formula: ir.Node, wrong: Flags, cause: str, remedy: str, among: frozenset[str] | None = None
    ) -> None:
        names = sorted(name for name in among or formula.dependencies.inputs if name in self.values)
        if not np.any(wrong):
            return
        in_piece = np.zeros(len(self.needed), bool)
        in_piece[self._places] = np.ravel(wrong)
        if names:
            self._refuse(names[0], Check(in_piece, cause, remedy), self.values[names[0]])
        else:
            self.cells.bad.refuse(in_piece, None, f"the default date {cause}", remedy)
