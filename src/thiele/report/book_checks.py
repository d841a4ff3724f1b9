"""The checks in a book's report: the book's `expect` lines against this run, and those of each product's spec."""

import os
from collections.abc import Iterator

from thiele.engine import Engine
from thiele.errors import NoAnswerError
from thiele.ir.program import Expect
from thiele.portfolio.run import Run
from thiele.regression.expects import Outcome, outcome
from thiele.report.tables import PLAIN, Cell, Table, from_rows


def _departures(run: Run) -> list[str]:
    """The ways in which the run is not the one that the book describes, and so that its `expect` lines are about."""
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
    """`outcomes` has each check that was run, with what it is a check of. `note` says why any were not run."""

    def __init__(self, run: Run) -> None:
        self._run, self.note = run, ""
        self.outcomes: list[tuple[str, Outcome]] = []
        if run.book.expects and (departures := _departures(run)):
            self.note = f"The book's own checks were not run, since this valuation has {' and '.join(departures)}."
        else:
            self.outcomes += [("This valuation", self._in_the_sums(line)) for line in run.book.expects]
        self.outcomes += self._of_the_specs()
        self.failed = sum(not found.passed for _, found in self.outcomes)

    def _in_the_sums(self, line: Expect) -> Outcome:
        try:
            return Outcome(line, self._run.number(line.value))
        except NoAnswerError as problem:
            return Outcome(line, None, problem.diagnostics[0].message)

    def _of_the_specs(self) -> Iterator[tuple[str, Outcome]]:
        for name, program in self._run.book.products.items():
            at_defaults = Engine(program)
            for line in program.expects:
                yield f"{name or 'The spec'} at its defaults", outcome(at_defaults, line)

    @property
    def verdict(self) -> str:
        count = len(self.outcomes)
        if self.failed:
            said = f"{self.failed} of {count} checks FAILED."
        elif count:
            said = "The one check passed." if count == 1 else f"All {count} checks passed."
        else:
            said = "" if self.note else "There are no checks."
        return f"{said} {self.note}".strip()

    def table(self) -> Table:
        rows = [
            (
                subject,
                Cell(found.line.value.span.text, PLAIN, found.line.span),
                Cell(found.line.written.replace("_", ","), is_figure=True),
                Cell(found.shown, is_figure=True),
                "passed" if found.passed else "FAILED",
            )
            for subject, found in self.outcomes
        ]
        return from_rows("Checks", "Expected values", ["Of", "Result", "Expected", "Found", "Outcome"], rows, self.note)
