"""Makes pytest collect .contract files: one test for each `expect` line, and one for the baseline."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest


class _NotHeldError(Exception):
    pass


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.Collector | None:
    return ContractFile.from_parent(parent, path=file_path) if file_path.suffix == ".contract" else None


class ContractFile(pytest.File):
    def collect(self) -> Iterator[pytest.Item]:
        from thiele.regression.runner import Check, check_spec
        from thiele.report.checks import failure_text

        # Checking takes little longer than compiling, and a broken spec must be a failed test, not stop the run.
        for check in check_spec(self.path, {}).checks or [Check("compiles")]:
            told = failure_text(check) if check.failure or check.errors else ""
            yield ContractItem.from_parent(self, name=check.name, line=check.line, told=told)


class ContractItem(pytest.Item):
    def __init__(self, *, line: int, told: str, **options: Any) -> None:
        super().__init__(**options)
        self.line, self.told = line, told

    def runtest(self) -> None:
        if self.told:
            raise _NotHeldError

    def repr_failure(self, excinfo: pytest.ExceptionInfo[BaseException], style: Any = None) -> Any:
        return self.told if isinstance(excinfo.value, _NotHeldError) else super().repr_failure(excinfo, style)

    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, self.line - 1, self.name
