"""The checks in a book's report: its `expect` lines and its baseline against this run, and those of each spec."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from thiele.engine import Engine
from thiele.errors import NoAnswerError, ThieleError
from thiele.ir.program import Expect
from thiele.portfolio.run import Run
from thiele.regression import baseline, books
from thiele.regression.expects import Outcome, outcome
from thiele.report.tables import PLAIN, Cell, Table, from_rows

_THIS_RUN = "This valuation"


class Verdict(NamedTuple):
    """A verdict is one check that was run. `subject` says what it is a check of."""

    subject: str
    result: Cell
    expected: str
    found: str
    passed: bool

    @classmethod
    def of(cls, subject: str, found: Outcome) -> "Verdict":
        result = Cell(found.line.value.span.text, PLAIN, found.line.span)
        return cls(subject, result, found.line.written.replace("_", ","), found.shown, found.passed)


def _departures(run: Run) -> list[str]:
    """The ways in which the run differs from the one that the book describes, which its checks are about."""
    book = run.book
    is_own_file = book.policies is None or os.path.realpath(run.policies.name) == os.path.realpath(book.policies)
    differences = {
        "another policy file": not is_own_file or run.request.sheet not in (None, book.sheet),
        "another date": book.valuation_day is not None and run.valuation_day != book.valuation_day,
        "another basis": any(
            program.default_basis != (book.basis or book.products[name].default_basis)
            for name, program in run.programs.items()
        ),
        "inputs that were set for it": any(run.request.given.values()),
    }
    return [words for words, differs in differences.items() if differs]


class BookChecks:
    """`verdicts` has each check that was run, and `note` says why any were not. `baseline` is its file, if read."""

    def __init__(self, run: Run) -> None:
        self._run, self.note = run, ""
        self.verdicts: list[Verdict] = []
        self.baseline: Path | None = None
        path = baseline.path_for(Path(run.book.source.name))
        has_baseline = run.book.has_named_products and os.path.isfile(path)
        if (run.book.expects or has_baseline) and (departures := _departures(run)):
            self.note = f"The book's own checks were not run, since this valuation has {' and '.join(departures)}."
        else:
            self.verdicts += [Verdict.of(_THIS_RUN, self._in_the_sums(line)) for line in run.book.expects]
            if has_baseline:
                self.baseline = path
                self.verdicts.append(self._against(path))
        self.verdicts += self._of_the_specs()
        self.failed = sum(not verdict.passed for verdict in self.verdicts)

    def _in_the_sums(self, line: Expect) -> Outcome:
        try:
            return Outcome(line, self._run.number(line.value))
        except NoAnswerError as problem:
            return Outcome(line, None, problem.diagnostics[0].message)

    def _against(self, path: Path) -> Verdict:
        try:
            changed = len(baseline.changes(baseline.read(path), books.results_of(self._run)))
            found = f"{changed} changed" if changed else "no change"
        except ThieleError as problem:
            changed, found = 1, problem.diagnostics[0].message
        return Verdict(_THIS_RUN, Cell("The results in the baseline"), "no change", found, not changed)

    def _of_the_specs(self) -> Iterator[Verdict]:
        for name, program in self._run.book.products.items():
            at_defaults = Engine(program)
            for line in program.expects:
                yield Verdict.of(f"{name or 'The spec'} at its defaults", outcome(at_defaults, line))

    @property
    def summary(self) -> str:
        count = len(self.verdicts)
        if self.failed:
            said = f"{self.failed} of {count} checks FAILED."
        elif count:
            said = "The one check passed." if count == 1 else f"All {count} checks passed."
        else:
            said = "" if self.note else "There are no checks."
        return f"{said} {self.note}".strip()

    def table(self) -> Table:
        rows = [
            (result, "passed" if passed else "FAILED", Cell(expected, is_figure=True), Cell(found, is_figure=True), of)
            for of, result, expected, found, passed in self.verdicts
        ]
        return from_rows("Checks", "Expected values", ["Result", "Outcome", "Expected", "Found", "Of"], rows, self.note)
