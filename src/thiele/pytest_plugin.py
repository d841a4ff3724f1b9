"""This plugin makes pytest collect specs and books: one test for each `expect` line, and one for the baseline.

It is loaded into every project that has thiele installed, so it leaves other programs' .contract and .book files
alone, and imports the compiler only when it meets such a file.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import pytest

# Lines that only a spec would have. One is enough, so a spec with a mistake in it is still collected, and fails.
_OUR_LINE = re.compile(
    r"""^[ \t]*(
        life [ ]+ \w+ [ ]+ (aged | born) \b
      | (benefits | premiums | expenses | charges | profit_test) [ ]* \{
      | basis [ ]+ \w+ [ ]* (\{ | extends \b)
      | solve [ ]+ \w+ [ ]+ (by [ ]+ equivalence | so [ ]+ that) \b
      | table [ ]+ \w+ [ ]+ (closed [ ]+)? from [ ]+ (" | soa \b)
    )""",
    re.MULTILINE | re.VERBOSE,
)
# Other languages also start lines with these two words, but do not end them with a quoted text.
_OUR_TITLE_OR_IMPORT = re.compile(r'(contract|import)\s*"[^"]*"\s*(#.*)?')


def _starts_a_statement(line: str) -> bool:
    from thiele.syntax.lexer import STATEMENTS

    word = re.split(r"\W", line)[0]
    return bool(_OUR_TITLE_OR_IMPORT.fullmatch(line)) if word in ("contract", "import") else word in STATEMENTS


def _is_a_spec(path: Path) -> bool:
    """Tell whether the file has a baseline, has a line that only a spec would have, or is all statements of ours."""
    from thiele.check.loader import Loader
    from thiele.errors import ThieleError

    if os.path.exists(path.with_suffix(".baseline")):
        return True
    try:
        source = Loader().source(path)
    except ThieleError:
        return False
    outer_lines = [line for line in source.lines if line.strip() and line[0] not in " \t#})"]
    return bool(_OUR_LINE.search(source.text)) or (bool(outer_lines) and all(map(_starts_a_statement, outer_lines)))


def _is_a_book(path: Path) -> bool:
    from thiele.regression.books import is_our_book

    return is_our_book(path)


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.Collector | None:
    is_ours = {".contract": _is_a_spec, ".book": _is_a_book}.get(file_path.suffix.lower())
    if is_ours and (parent.session.isinitpath(file_path) or is_ours(file_path)):
        return ContractFile.from_parent(parent, path=file_path)
    return None


class ContractFile(pytest.File):
    """This collector checks one spec or book, and gives a test for each of its checks."""

    def collect(self) -> Iterator[pytest.Item]:
        from thiele.errors import printable
        from thiele.regression.runner import Check, check_spec
        from thiele.report.checks import failure_text

        # Checking takes little longer than compiling, and a broken spec must be a failed test, not stop the run.
        for check in check_spec(self.path, {}).checks or [Check("compiles")]:
            failure = failure_text(check) if check.failure or check.errors else ""
            yield ContractItem.from_parent(self, name=printable(check.name), line=check.line, failure=failure)


class ContractItem(pytest.Item):
    """This test reports one check that has already run. Its `failure` is empty if the check held."""

    def __init__(self, *, name: str, parent: ContractFile, line: int, failure: str) -> None:
        super().__init__(name, parent)
        self.line, self.failure = line, failure

    def runtest(self) -> None:
        if self.failure:
            pytest.fail(self.failure, pytrace=False)

    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, self.line - 1, self.name
