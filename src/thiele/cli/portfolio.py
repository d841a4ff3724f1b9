"""The command `thiele portfolio` values every policy of a file."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from thiele.cli.books import (
    BasisName,
    RunOptions,
    Sheet,
    SpecOrBook,
    ValuationDate,
    open_run,
    progress_bar,
)
from thiele.cli.shared import AsJson, Settings
from thiele.cli.terminal import say, say_written, tell, width
from thiele.errors import error
from thiele.files import replacing
from thiele.report.plain import as_json


def portfolio(
    spec: SpecOrBook,
    policies: Annotated[
        Path | None,
        typer.Argument(
            metavar="[POLICIES]",
            help="A CSV, Parquet, Excel or Prophet file, one policy a row. A book may name its own.",
            readable=False,
        ),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write each policy's results: .csv, .parquet or .xlsx.")
    ] = None,
    date: ValuationDate = None,
    basis: BasisName = None,
    cashflows: Annotated[Path | None, typer.Option(help="Write the expected cashflows by step.")] = None,
    step: Annotated[str, typer.Option(metavar="monthly|yearly", help="The step of the cashflows.")] = "yearly",
    cashflows_by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Split the cashflows by this column.")
    ] = None,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Print subtotals by this column, or by `scenario`. Repeatable."),
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write the valuation report: .html or .xlsx.")] = None,
    sheet: Sheet = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler, or on `local`.")
    ] = None,
    settings: Settings = None,
    json: AsJson = False,
) -> None:
    """Value every policy of a file, and print the totals."""
    from thiele.portfolio.run import STEPS, Request
    from thiele.portfolio.sinks import writer_for
    from thiele.report.book import book_data, book_text
    from thiele.report.book_writer import BookReport

    if cashflows_by is not None and cashflows is None:
        raise error(None, "--cashflows-by splits the cashflows, but none are asked for", "add `--cashflows FILE`")
    request = Request(
        step=step if cashflows or report or step not in STEPS else None,
        by=list(dict.fromkeys(by or ())),
        cashflows_by=cashflows_by,
        with_reserves=report is not None,
        scheduler=scheduler,
    )
    outputs = [path for path in (output, cashflows, report) if path]
    run = open_run(spec, RunOptions(policies, sheet, date, basis, settings), request, outputs)
    writers = {path: writer_for(path) for path in (output, cashflows) if path}
    reports = {report: BookReport(run, report)} if report else {}
    # No file takes its place until all of them are whole, and the summary is known.
    with ExitStack() as stack:
        drafts = {path: stack.enter_context(replacing(path)) for path in outputs}
        with ExitStack() as valuing:
            write = valuing.enter_context(writers[output](drafts[output])) if output else None
            progress = valuing.enter_context(progress_bar())
            for frame in valuing.enter_context(closing(run.frames(progress))):
                if write:
                    write(frame)
        if cashflows:
            with writers[cashflows](drafts[cashflows]) as write:
                write(run.outputs.cashflows())
        for path, wanted in reports.items():
            drafts[path].write_bytes(wanted.as_bytes())
        summary = as_json(book_data(run)) if json else book_text(run, width()) + "\n" * bool(outputs)
    say(summary)
    for path in () if json else outputs:
        say_written(path)
    tell(run.warnings())
