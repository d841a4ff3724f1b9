"""This module writes a contract's report to a file, as HTML or as a workbook."""

from pathlib import Path
from typing import NamedTuple

from thiele.engine import Engine
from thiele.errors import error
from thiele.files import refuse_overwriting, replacing
from thiele.report.content import Content
from thiele.report.formats import is_other_than_html
from thiele.results.valuation import Valuation


class Written(NamedTuple):
    """This records what a report holds, and every file that was read to make it."""

    content: Content
    files_read: set[Path]


def write_report(valuation: Valuation, path: Path, template: Path | None = None, basis: str | None = None) -> Written:
    """Write the report whole or not at all, and never over a file that it is made from."""
    refuse_overwriting(path, [*valuation.program.files, *filter(None, [template])])
    is_workbook = path.suffix.lower() == ".xlsx"
    if is_other_than_html(path) and not is_workbook:
        raise error(None, f"a report cannot be written as {path}", "name a file that ends in .html or .xlsx")
    if is_workbook and template:
        raise error(None, "a template shapes an HTML report, not a workbook", "leave out the template, or write .html")
    as_written = valuation.program
    if basis is not None:
        valuation = Engine(as_written.on_basis(basis), valuation.settings)
    content = Content(valuation, as_written)
    files_read = set(map(Path, content.files_read))
    if is_workbook:
        from thiele.report.workbook import workbook_bytes

        data = workbook_bytes(content.tables())
    else:
        from thiele.report.html import FirmTemplate, report_html

        own = FirmTemplate(template) if template else None
        data = report_html(content, own).encode(errors="replace")
        files_read |= own.files_read if own else set()
    refuse_overwriting(path, files_read)  # Only now are the baseline and the template's includes known.
    with replacing(path) as draft:
        draft.write_bytes(data)
    return Written(content, files_read)
