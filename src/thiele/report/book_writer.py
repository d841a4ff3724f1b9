"""This module makes a book's report, as HTML or as a workbook, from a run that it watches."""

from functools import cached_property
from pathlib import Path

from thiele.errors import error
from thiele.portfolio.profile import Profile
from thiele.portfolio.run import Run
from thiele.report.book_content import BookContent
from thiele.report.formats import is_other_than_html


class BookReport:
    """A report is made before its run starts, and gives its bytes once that ends. The run must ask for reserves."""

    def __init__(self, run: Run, path: Path) -> None:
        self._is_workbook = path.suffix.lower() == ".xlsx"
        if is_other_than_html(path) and not self._is_workbook:
            raise error(None, f"a book's report cannot be written as {path}", "name a file that ends in .html or .xlsx")
        self._run, self._profile = run, Profile(run.programs)
        run.outputs.watchers.append(self._profile.take)

    @cached_property
    def content(self) -> BookContent:
        return BookContent(self._run, self._profile)

    def as_bytes(self) -> bytes:
        if self._is_workbook:
            from thiele.report.workbook import workbook_bytes

            return workbook_bytes(self.content.tables())
        from thiele.report.book_html import book_html

        return book_html(self.content).encode(errors="replace")
