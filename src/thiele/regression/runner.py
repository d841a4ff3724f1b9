"""Checking many specs. One that is broken does not hide the others."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from thiele import limits
from thiele.check.checker import compile_file
from thiele.check.inputs import settings_from
from thiele.errors import Diagnostic, Span, ThieleError, error
from thiele.regression.expects import outcome
from thiele.valuation import review
from thiele.valuation.valuation import Valuation


@dataclass
class Checked:
    """`errors` are bad input; `failures` are checks that ran and did not hold."""

    path: Path
    checks: int = 0
    is_library: bool = False
    failures: list[Diagnostic] = field(default_factory=list)
    errors: list[Diagnostic] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)

    @property
    def status(self) -> str:
        return "broken" if self.errors else "failed" if self.failures else "passed"

    @property
    def headline(self) -> str:
        what = "a library" if self.is_library and not self.checks else f"{self.checks} check{'s' * (self.checks != 1)}"
        return f"{self.status:6}  {self.path}" + ("" if self.errors else f" ({what})")

    def as_data(self) -> dict[str, Any]:
        messages = {name: [str(found) for found in getattr(self, name)] for name in ("failures", "errors", "warnings")}
        return {"path": str(self.path), "status": self.status, "checks": self.checks, **messages}


def specs_under(paths: Sequence[Path]) -> list[Path]:
    """Each file named, and each .contract file in a folder named, but not in its hidden folders."""
    found: dict[str, Path] = {}
    for path in paths:
        inside = [path]
        if os.path.isdir(path):
            inside = []
            for folder, folders, files in os.walk(path):
                folders[:] = sorted(name for name in folders if not name.startswith("."))
                inside += [
                    Path(folder, name)
                    for name in sorted(files)
                    if name.lower().endswith(".contract") and name[0] != "."
                ]
            if not inside:
                raise error(None, f"there is no .contract file under {path}", "name a spec, or a folder that holds one")
        for spec in inside:
            found.setdefault(os.path.realpath(spec), spec)
    return list(found.values())


def check_spec(path: Path, settings: Mapping[str, str]) -> Checked:
    checked = Checked(path)
    with limits.guarded():
        try:
            program = compile_file(path)
            valuation = Valuation(program, settings_from(program, settings))
        except ThieleError as problem:
            checked.errors += problem.diagnostics
            return checked
        checked.is_library, checked.checks = program.is_library, len(program.expects)
        for line in program.expects:
            try:
                if not (found := outcome(valuation, line)).passed:
                    checked.failures.append(found.failure())
            except ThieleError as problem:
                checked.errors += [fault for fault in problem.diagnostics if fault not in checked.errors]
        if not checked.checks and not program.is_library:
            checked.failures.append(
                Diagnostic(
                    Span(program.source, 0, 0),
                    "this contract has nothing to check",
                    "add an `expect` line",
                    severity="failed",
                )
            )
        checked.warnings = review.warnings(valuation)
    return checked


def check_all(specs: Sequence[Path], settings: Mapping[str, str]) -> list[Checked]:
    return [check_spec(spec, settings) for spec in specs]
