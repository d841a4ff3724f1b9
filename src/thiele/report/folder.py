"""A report for every spec in a folder, and an index of them."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import quote

from thiele import limits
from thiele.check.checker import compile_file
from thiele.errors import Diagnostic, ThieleError
from thiele.files import write_text
from thiele.parallel import in_processes
from thiele.regression.runner import specs_under
from thiele.report.html import render
from thiele.report.writer import write_report
from thiele.valuation import review
from thiele.valuation.valuation import Valuation


@dataclass(frozen=True)
class Entry:
    """`link` is empty for a spec that is broken."""

    spec: str
    title: str = ""
    link: str = ""
    figures: tuple[tuple[str, str], ...] = ()
    passed: int = 0
    checks: int = 0
    told: tuple[Diagnostic, ...] = ()


def _entry(folder: Path, output: Path, template: Path | None, spec: Path) -> Entry | None:
    name = spec.relative_to(folder)
    page = Path(f"{name}.html") if name.with_suffix("").as_posix().lower() == "index" else name.with_suffix(".html")
    try:
        with limits.guarded():
            if (program := compile_file(spec)).is_library:
                return None
            content = write_report(valuation := Valuation(program), output / page, template)
            figures = [*content.layout.unknowns(), *content.layout.profit_measures()[:1]] or content.headline()[:1]
            told = tuple(review.warnings(valuation))
    except ThieleError as problem:
        return Entry(name.as_posix(), told=problem.diagnostics)
    shown = tuple((label, str(cell)) for label, cell in figures)
    return Entry(
        name.as_posix(), program.title, quote(page.as_posix()), shown, content.passed, len(content.verdicts), told
    )


def write_reports(folder: Path, output: Path, template: Path | None) -> list[Entry]:
    """A broken spec is listed as such, and does not stop the others."""
    entries = [
        entry
        for entry in in_processes(partial(_entry, folder, output, template), specs_under([folder]), least=3)
        if entry
    ]
    write_text(output / "index.html", render("index.html", title="Product library", entries=entries))
    return entries
