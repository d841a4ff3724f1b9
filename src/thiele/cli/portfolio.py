"""The command `thiele portfolio` values every policy of a file."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Annotated

import typer

from thiele.cli.shared import Settings, Spec, valuation_of
from thiele.cli.terminal import say, say_written, tell
from thiele.errors import error
from thiele.files import refuse_overwriting, replacing
from thiele.ir.book import OneProduct
from thiele.report.formats import is_other_than_html


@contextmanager
def _progress() -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("Valuing", total=1.0)
        yield lambda done: bar.update(task, completed=done)


def _check_outputs(outputs: list[Path], report: Path | None, policies: Path, spec_files: Iterable[str]) -> None:
    for index, path in enumerate(outputs):
        refuse_overwriting(path, [*spec_files, policies, *outputs[:index]])
        if os.path.isdir(policies) and Path(os.path.realpath(path)).is_relative_to(os.path.realpath(policies)):
            raise error(None, f"{path} is inside the folder that the policies are read from", "write it elsewhere")
    if report and is_other_than_html(report):
        raise error(None, f"a book's report cannot be written as {report}", "name a file that ends in .html")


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
    from thiele.portfolio.run import STEPS, Request, Run
    from thiele.portfolio.sinks import writer_for
    from thiele.report.book import book_html, book_text

    valuation, outputs = valuation_of(spec, settings), [path for path in (output, cashflows, report) if path]
    _check_outputs(outputs, report, policies, valuation.program.files)
    writers = {path: writer_for(path) for path in (output, cashflows) if path}
    wanted = step if cashflows or report or step not in STEPS else None
    request = Request(
        policies=policies,
        sheet=sheet,
        given={"": valuation.settings},
        step=wanted,
        by=[by] if by else [],
        with_reserves=report is not None,
        scheduler=scheduler,
    )
    book = Run(OneProduct.of(valuation.program), request)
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
                write(book.outputs.cashflows())
        if report:
            drafts[report].write_bytes(book_html(book).encode(errors="replace"))
    say(book_text(book), end="\n\n")
    for path in outputs:
        say_written(path)
    tell(book.warnings())
