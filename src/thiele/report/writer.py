"""Writing a report to a file."""

from pathlib import Path

from thiele.errors import error
from thiele.files import refuse_overwriting, replacing
from thiele.report.content import Content
from thiele.valuation.valuation import Valuation


def write_report(valuation: Valuation, path: Path, template: Path | None = None) -> Content:
    refuse_overwriting(path, [*valuation.program.files, *filter(None, [template])])
    kind = path.suffix.lower()
    if kind in (".contract", ".baseline", ".pdf", ".xls", ".csv", ".json", ".docx"):
        raise error(None, f"a report cannot be written as {path}", "name a file that ends in .html or .xlsx")
    if kind == ".xlsx" and template:
        raise error(None, "a template shapes an HTML report, not a workbook", "leave out the template, or write .html")
    content = Content(valuation)
    if kind == ".xlsx":
        from thiele.report.workbook import workbook_bytes

        data = workbook_bytes(content.tables())
    else:
        from thiele.report.html import report_html

        data = report_html(content, template).encode(errors="replace")
    with replacing(path) as draft:
        draft.write_bytes(data)
    return content
