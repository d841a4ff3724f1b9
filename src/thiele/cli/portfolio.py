"""`thiele portfolio`."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Annotated

import typer

from thiele.cli.shared import Settings, Spec, tell, valuation_of
from thiele.files import refuse_overwriting, replacing


@contextmanager
def _progress() -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("Valuing", total=1.0)
        yield lambda done: bar.update(task, completed=done)


def portfolio(
    spec: Spec,
    policies: Annotated[
        Path, typer.Argument(metavar="POLICIES", help="A CSV, Parquet or Excel file, one policy a row.", readable=False)
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="Each policy's results: .csv, .parquet or .xlsx.")],
    cashflows: Annotated[Path | None, typer.Option(help="Also write the expected cashflows by step.")] = None,
    step: Annotated[str, typer.Option(metavar="monthly|yearly", help="The step of the cashflows.")] = "yearly",
    by: Annotated[str | None, typer.Option(metavar="COLUMN", help="Print subtotals by this column.")] = None,
    report: Annotated[Path | None, typer.Option(help="Also write an HTML summary.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The workbook's sheet.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler, or on `local`.")
    ] = None,
    settings: Settings = None,
) -> None:
    """Value every policy of a file, and print the totals."""
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # Arrow's own allocator holds on to what is freed.
    from thiele.portfolio.book import STEPS, Book
    from thiele.portfolio.sinks import writer_for
    from thiele.report.book import book_html, book_text

    valuation, outputs = valuation_of(spec, settings), [path for path in (output, cashflows, report) if path]
    for index, path in enumerate(outputs):
        refuse_overwriting(path, [*valuation.program.files, policies, *outputs[:index]])
    writers = {path: writer_for(path) for path in (output, cashflows) if path}
    wanted = step if cashflows or report or step not in STEPS else None
    book = Book(valuation, policies, wanted, by, sheet, scheduler, with_reserves=report is not None)
    # No file takes its place until all of them are whole.
    with ExitStack() as stack:
        drafts = {path: stack.enter_context(replacing(path)) for path in outputs}
        with (
            writers[output](drafts[output]) as write,
            _progress() as progress,
            closing(book.frames(progress)) as frames,
        ):
            for frame in frames:
                write(frame)
        if cashflows:
            with writers[cashflows](drafts[cashflows]) as write:
                write(book.cashflows())
        if report:
            drafts[report].write_bytes(book_html(book).encode(errors="replace"))
    print(book_text(book), "", *(f"wrote {path}" for path in outputs), sep="\n", flush=True)
    tell(book.all_warnings())
