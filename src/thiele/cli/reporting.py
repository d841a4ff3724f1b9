"""`thiele report`."""

from pathlib import Path
from typing import Annotated

import typer

from thiele.cli.shared import Settings, Spec, opened


def report(
    spec: Spec,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="An .html or .xlsx file. By default, beside the spec.")
    ] = None,
    settings: Settings = None,
) -> None:
    """Write the valuation report as one offline HTML file, or as a workbook."""
    from thiele.report.writer import write_report

    with opened(spec, settings) as valuation:
        write_report(valuation, path := output or spec.with_suffix(".html"))
        print(f"wrote {path}")
