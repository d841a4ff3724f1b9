"""This module checks specs and books. One that is broken does not hide the others."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from thiele import limits
from thiele.check.books import compile_book, is_book
from thiele.check.checker import compile_file
from thiele.check.inputs import settings_from
from thiele.engine import Engine
from thiele.errors import Diagnostic, Source, Span, ThieleError
from thiele.files import refuse_overwriting, write_text
from thiele.ir.nodes import Node
from thiele.ir.program import Expect
from thiele.parallel import in_processes
from thiele.regression import baseline, books
from thiele.regression.expects import outcome_of, value_at_issue
from thiele.results import review
from thiele.results.valuation import Valuation


@dataclass
class Check:
    """An `expect` line or a baseline. `errors` are bad input; a `failure` is a check that ran and did not hold."""

    name: str
    line: int = 1
    failure: Diagnostic | None = None
    errors: tuple[Diagnostic, ...] = ()
    changes: Sequence[baseline.Change] = ()


@dataclass
class Checked:
    """This is all that checking one spec or book has found."""

    path: Path
    checks: list[Check] = field(default_factory=list)
    is_library: bool = False
    is_updated: bool = False
    warnings: list[Diagnostic] = field(default_factory=list)

    @property
    def errors(self) -> list[Diagnostic]:
        return list(dict.fromkeys(found for check in self.checks for found in check.errors))

    @property
    def failures(self) -> list[Diagnostic]:
        return [check.failure for check in self.checks if check.failure]

    @property
    def status(self) -> str:
        return "broken" if self.errors else "failed" if self.failures else "passed"


class _Subject(NamedTuple):
    """The subject is a contract or a book, as its baseline sees it. `results` works out what is to be recorded."""

    kind: str
    source: Source
    files: Sequence[str]
    has_settings: bool
    results: Callable[[], dict[str, baseline.Result]]
    scenario_lines: Sequence[str]


def _contract(valuation: Valuation) -> _Subject:
    program, results = valuation.program, partial(baseline.results_of, valuation)
    scenarios = baseline.scenario_lines([program])
    return _Subject("contract", program.source, list(program.files), bool(valuation.settings), results, scenarios)


def against_baseline(valuation: Valuation, path: Path) -> Check:
    return _against_baseline(_contract(valuation), path)


def _against_baseline(subject: _Subject, path: Path) -> Check:
    recorded = baseline.read(path)
    if not (changes := baseline.changes(recorded, subject.results())):
        return Check("baseline")
    message = f"{len(changes)} result{'s have' if len(changes) > 1 else ' has'} changed from {path.name}"
    message += ", which was recorded with other scenarios" * baseline.has_other_scenarios(path, subject.scenario_lines)
    remedy = "`thiele diff` says why; `thiele check --update` accepts the change"
    failure = Diagnostic(None, message, remedy, severity="failed", place=subject.source.name)
    return Check("baseline", failure=failure, changes=changes)


def _update(subject: _Subject, path: Path) -> bool:
    """Write the baseline if it is out of date, and tell whether it was."""
    results, earlier = subject.results(), None
    with suppress(ThieleError):
        earlier = baseline.read(path)
    has_moved = earlier is None or bool(baseline.changes(earlier, results))
    if is_stale := has_moved or baseline.has_other_scenarios(path, subject.scenario_lines):
        refuse_overwriting(path, subject.files, is_baseline=True)
        write_text(path, baseline.text_of(results, earlier or {}, subject.scenario_lines))
    return is_stale


def _check_baseline(subject: _Subject, checked: Checked, update: bool) -> None:
    """A baseline is of the spec's own inputs, so it is passed over when any is set."""
    path = baseline.path_for(checked.path)
    try:
        if update and not checked.errors:
            checked.is_updated = _update(subject, path)
            checked.checks.append(Check("baseline"))
        elif os.path.lexists(path) and not subject.has_settings:
            checked.checks.append(_against_baseline(subject, path))
        elif not checked.checks:
            subject.results()  # If it cannot even be valued, that is the thing to tell.
            book = books.book_that_checks(checked.path)
            checked.checks.append(
                Check(f"a product of {book.name}") if book else _nothing_to_check(subject, os.path.lexists(path))
            )
    except ThieleError as problem:
        checked.checks.append(Check("baseline", errors=problem.diagnostics))


def _nothing_to_check(subject: _Subject, has_baseline: bool) -> Check:
    remedy = "add an `expect` line, or record a baseline with `thiele check --update`"
    if has_baseline:
        remedy = "`--set` passes over the baseline: leave it out, or add an `expect` line"
    message = f"this {subject.kind} has nothing to check"
    failure = Diagnostic(Span(subject.source, 0, 0), message, remedy, severity="failed")
    return Check("something to check", failure=failure)


def _check_expect(line: Expect, number: Callable[[Node], float]) -> Check:
    check = Check(line.span.text, line.span.line)
    try:
        check.failure = None if (found := outcome_of(number, line)).passed else found.failure()
    except ThieleError as problem:
        check.errors = problem.diagnostics
    return check


def _check_contract(path: Path, settings: Mapping[str, str], update: bool) -> Checked:
    program = compile_file(path)
    valuation = Engine(program, settings_from(program, {} if program.is_library and not program.expects else settings))
    if program.is_empty or (program.is_library and os.path.lexists(baseline.path_for(path))):
        review.require_contract(program)
    checks = [_check_expect(line, partial(value_at_issue, valuation)) for line in program.expects]
    checked = Checked(path, checks, is_library=program.is_library)
    if not program.is_library:
        valuation.budget.renew()
        _check_baseline(_contract(valuation), checked, update)
    checked.warnings = review.warnings(valuation)
    return checked


def _check_book(path: Path, settings: Mapping[str, str], update: bool) -> Checked:
    """A book that names no policy file is there to be imported or to be given one, so it need only compile."""
    book = compile_book(path)
    if book.policies is None and not book.expects and not os.path.lexists(baseline.path_for(path)):
        return Checked(path, is_library=True, warnings=list(book.warnings))
    run = books.summed(books.opened(book, settings))
    checked = Checked(path, [_check_expect(line, run.number) for line in book.expects], warnings=run.warnings())
    files = [*book.files, str(book.policies)]
    results, scenarios = partial(books.results_of, run), baseline.scenario_lines(book.products.values())
    _check_baseline(_Subject("book", book.source, files, bool(settings), results, scenarios), checked, update)
    return checked


def check_spec(path: Path, settings: Mapping[str, str], update: bool = False) -> Checked:
    """Run the `expect` lines of a spec or a book, and compare or update its baseline."""
    if not os.path.lexists(path) and os.path.lexists(orphan := baseline.path_for(path)):
        message = f"this baseline has no spec: there is no {path.name}"
        fault = Diagnostic(None, message, "rename it with its spec, or delete it", place=str(orphan))
        return Checked(path, [Check("baseline", errors=(fault,))])
    with limits.guarded():
        try:
            return (_check_book if is_book(path) else _check_contract)(path, settings, update)
        except ThieleError as problem:
            return Checked(path, [Check("compiles", errors=problem.diagnostics)])


def check_all(specs: Sequence[Path], settings: Mapping[str, str], update: bool = False) -> list[Checked]:
    return in_processes(partial(check_spec, settings=settings, update=update), specs, least=12)
