"""This module writes a report for every spec and book in a folder, and an index of them."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import quote

from thiele import limits
from thiele.check.books import compile_book, is_book
from thiele.check.checker import compile_file
from thiele.engine import Engine
from thiele.errors import Diagnostic, ThieleError
from thiele.files import refuse_overwriting, replacing, write_text
from thiele.parallel import in_processes
from thiele.regression.books import summed
from thiele.regression.finding import specs_under
from thiele.regression.inputs import files_read_by
from thiele.report.html import FirmTemplate, render
from thiele.report.writer import write_report
from thiele.results import review


@dataclass(frozen=True)
class Entry:
    """An entry is one spec's or book's row in the index. Its `link` is empty if that file is broken."""

    spec: str
    title: str = ""
    link: str = ""
    figures: tuple[tuple[str, str], ...] = ()
    passed: int = 0
    checks: int = 0
    told: tuple[Diagnostic, ...] = ()
    files_read: frozenset[Path] = frozenset()


def _page(name: Path) -> Path:
    """A book's page keeps `.book` in its name, since a spec beside it may have the same stem."""
    keeps_suffix = is_book(name) or name.with_suffix("").as_posix().lower() == "index"
    return Path(f"{name}.html") if keeps_suffix else name.with_suffix(".html")


def _book_entry(path: Path, name: Path, output: Path) -> Entry | None:
    """A book that names no extract is there to be imported, or given one, and has no report of its own."""
    from thiele.portfolio.run import Request, Run
    from thiele.report.book_writer import BookReport

    if (book := compile_book(path)).policies is None:
        return None
    page, files_read = _page(name), frozenset([*map(Path, book.files), book.policies])
    refuse_overwriting(output / page, files_read)
    run = Run(book, Request(step="yearly", with_reserves=True))
    report = BookReport(run, output / page)
    summed(run)
    with replacing(output / page) as draft:
        draft.write_bytes(report.as_bytes())
    figures, checks = report.content.headline(), report.content.checks
    return Entry(
        name.as_posix(),
        book.title,
        quote(page.as_posix()),
        tuple((label, str(cell)) for label, cell in figures),
        len(checks.verdicts) - checks.failed,
        len(checks.verdicts),
        tuple(run.warnings()),
        files_read,
    )


def _entry(folder: Path, output: Path, template: Path | None, spec: Path) -> Entry | None:
    name = spec.relative_to(folder)
    page = _page(name)
    try:
        with limits.guarded():
            if is_book(spec):
                return _book_entry(spec, name, output)
            if (program := compile_file(spec)).is_library:
                return None
            content, files_read = write_report(valuation := Engine(program), output / page, template)
            npv = [("NPV of profit per policy", cell) for _, cell in content.layout.profit_measures()[:1]]
            figures = [*content.unknowns(), *npv] or content.headline()[:1]
            told = tuple(review.warnings(valuation))
    except ThieleError as problem:
        return Entry(name.as_posix(), told=problem.diagnostics)
    shown = tuple((label, str(cell)) for label, cell in figures)
    return Entry(
        name.as_posix(),
        program.title,
        quote(page.as_posix()),
        shown,
        content.passed,
        len(content.verdicts),
        told,
        frozenset(files_read),
    )


def write_reports(folder: Path, output: Path, template: Path | None) -> list[Entry]:
    """Write the reports and their index. A broken spec is listed as such, and does not stop the others."""
    specs, index = specs_under([folder]), output / "index.html"
    _refuse_overwriting_inputs([index, *(output / _page(spec.relative_to(folder)) for spec in specs)], specs, template)
    write_one = partial(_entry, folder, output, template)
    # A book shares out its own work, so the books are taken one at a time.
    of_books = [write_one(spec) for spec in specs if is_book(spec)]
    of_specs = in_processes(write_one, [spec for spec in specs if not is_book(spec)], least=3)
    entries = [entry for entry in (*of_books, *of_specs) if entry]
    refuse_overwriting(index, {path for entry in entries for path in entry.files_read})
    write_text(index, render("index.html", title="Product library", entries=entries))
    return entries


def _refuse_overwriting_inputs(pages: list[Path], specs: list[Path], template: Path | None) -> None:
    """Refuse before anything is written if one spec's page would replace a file that another spec reads."""
    if existing := [page for page in pages if os.path.exists(page)]:
        templates = FirmTemplate(template).files_named() if template else set()
        inputs = {os.path.realpath(path) for path in (*files_read_by(specs), *templates)}
        for page in existing:
            refuse_overwriting(page, inputs & {os.path.realpath(page)})
