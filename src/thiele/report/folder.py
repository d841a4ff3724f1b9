"""This module writes a report for every spec in a folder, and an index of them."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import quote

from thiele import limits
from thiele.check.checker import compile_file
from thiele.engine import Engine
from thiele.errors import Diagnostic, ThieleError
from thiele.files import refuse_overwriting, write_text
from thiele.parallel import in_processes
from thiele.regression.finding import specs_under
from thiele.regression.inputs import files_read_by
from thiele.report.html import FirmTemplate, render
from thiele.report.writer import write_report
from thiele.results import review


@dataclass(frozen=True)
class Entry:
    """An entry is one spec's row in the index. Its `link` is empty if the spec is broken."""

    spec: str
    title: str = ""
    link: str = ""
    figures: tuple[tuple[str, str], ...] = ()
    passed: int = 0
    checks: int = 0
    told: tuple[Diagnostic, ...] = ()
    files_read: frozenset[Path] = frozenset()


def _page(name: Path) -> Path:
    return Path(f"{name}.html") if name.with_suffix("").as_posix().lower() == "index" else name.with_suffix(".html")


def _entry(folder: Path, output: Path, template: Path | None, spec: Path) -> Entry | None:
    name = spec.relative_to(folder)
    page = _page(name)
    try:
        with limits.guarded():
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
    specs, index = specs_under([folder], books=False), output / "index.html"
    _refuse_overwriting_inputs([index, *(output / _page(spec.relative_to(folder)) for spec in specs)], specs, template)
    entries = [entry for entry in in_processes(partial(_entry, folder, output, template), specs, least=3) if entry]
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
