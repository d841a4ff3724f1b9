"""Checking many specs. One that is broken does not hide the others."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from thiele import limits
from thiele.check.checker import compile_file
from thiele.check.inputs import settings_from
from thiele.engine import Engine
from thiele.errors import Diagnostic, Span, ThieleError, error
from thiele.files import refuse_overwriting, write_text
from thiele.parallel import in_processes
from thiele.regression import baseline
from thiele.regression.expects import outcome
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


def specs_under(paths: Sequence[Path], orphans: bool = False) -> list[Path]:
    """Each file named, and each .contract file in a folder named, but not in its hidden folders.

    With `orphans`, also the spec that a baseline belongs to where that spec is missing.
    """
    found: dict[str, Path] = {}
    for path in paths:
        inside = [path.with_suffix(".contract") if path.suffix == ".baseline" else path]
        if os.path.isdir(path):
            inside = []
            for folder, folders, files in os.walk(path, onerror=_unreadable):
                folders[:] = sorted(name for name in folders if not name.startswith("."))
                names = [name for name in sorted(files) if name.lower().endswith(".contract") and name[0] != "."]
                stems = {Path(name).stem for name in names} | set(files)
                lost = [Path(name).stem for name in sorted(files) if name.endswith(".baseline") and orphans]
                inside += [Path(folder, name) for name in (*names, *(f"{s}.contract" for s in lost if s not in stems))]
            if not inside:
                raise error(None, f"there is no .contract file under {path}", "name a spec, or a folder that holds one")
        for spec in inside:
            found.setdefault(os.path.realpath(spec), spec)
    return list(found.values())


def _unreadable(problem: OSError) -> None:
    raise error(None, f"cannot read {problem.filename}: {problem.strerror}", "check its permissions")


def against_baseline(valuation: Valuation, path: Path) -> Check:
    recorded = baseline.read(path)
    if not (changes := baseline.changes(recorded, baseline.results_of(valuation))):
        return Check("baseline")
    message = f"{len(changes)} result{'s have' if len(changes) > 1 else ' has'} changed from {path.name}"
    remedy = "`thiele diff` says why; `thiele check --update` accepts the change"
    failure = Diagnostic(None, message, remedy, severity="failed", place=valuation.program.source.name)
    return Check("baseline", failure=failure, changes=changes)


def _update(valuation: Valuation, path: Path) -> bool:
    """Whether the file had to change."""
    results, earlier = baseline.results_of(valuation), None
    with suppress(ThieleError):
        earlier = baseline.read(path)
    if is_stale := earlier is None or bool(baseline.changes(earlier, results)):
        refuse_overwriting(path, valuation.program.files, is_baseline=True)
        write_text(path, baseline.text_of(results, earlier or {}))
    return is_stale


def _whole_contract(valuation: Valuation, checked: Checked, update: bool) -> None:
    """A baseline is of the spec's own inputs, so it is passed over when any is set."""
    path = baseline.path_for(checked.path)
    if update:
        checked.is_updated = _update(valuation, path)
        checked.checks.append(Check("baseline"))
    elif os.path.lexists(path) and not valuation.settings:
        checked.checks.append(against_baseline(valuation, path))
    elif not checked.checks:
        baseline.results_of(valuation)  # If it cannot even be valued, that is the thing to tell.
        remedy = "add an `expect` line, or record a baseline with `thiele check --update`"
        if os.path.lexists(path):
            remedy = "`--set` passes over the baseline: leave it out, or add an `expect` line"
        failure = Diagnostic(
            Span(valuation.program.source, 0, 0), "this contract has nothing to check", remedy, severity="failed"
        )
        checked.checks.append(Check("something to check", failure=failure))


def check_spec(path: Path, settings: Mapping[str, str], update: bool = False) -> Checked:
    checked = Checked(path)
    if not os.path.lexists(path) and os.path.lexists(orphan := baseline.path_for(path)):
        fault = Diagnostic(
            None,
            f"this baseline has no spec: there is no {path.name}",
            "rename it with its spec, or delete it",
            place=str(orphan),
        )
        return Checked(path, [Check("baseline", errors=(fault,))])
    with limits.guarded():
        try:
            program = compile_file(path)
            valuation = Engine(
                program, settings_from(program, {} if program.is_library and not program.expects else settings)
            )
            if program.is_empty or (program.is_library and os.path.lexists(baseline.path_for(path))):
                review.require_contract(program)
        except ThieleError as problem:
            return Checked(path, [Check("compiles", errors=problem.diagnostics)])
        checked.is_library = program.is_library
        for line in program.expects:
            checked.checks.append(check := Check(line.span.text, line.span.line))
            try:
                check.failure = None if (found := outcome(valuation, line)).passed else found.failure()
            except ThieleError as problem:
                check.errors = problem.diagnostics
        try:
            valuation.budget.renew()
            if not program.is_library:
                _whole_contract(valuation, checked, update and not checked.errors)
        except ThieleError as problem:
            checked.checks.append(Check("baseline", errors=problem.diagnostics))
        checked.warnings = review.warnings(valuation)
    return checked


def check_all(specs: Sequence[Path], settings: Mapping[str, str], update: bool = False) -> list[Checked]:
    return in_processes(partial(check_spec, settings=settings, update=update), specs, least=12)
