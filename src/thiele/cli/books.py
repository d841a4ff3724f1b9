"""This module holds the options and steps of the commands that read a policy file."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from thiele.check.books import compile_book, is_book
from thiele.check.checker import compile_file
from thiele.check.inputs import day_from, settings_by_product
from thiele.check.loader import Loader
from thiele.cli.shared import pairs
from thiele.errors import error
from thiele.files import refuse_overwriting
from thiele.ir.book import Book, OneProduct

if TYPE_CHECKING:
    from thiele.portfolio.run import Request, Run

SpecOrBook = Annotated[
    Path, typer.Argument(metavar="SPEC|BOOK", help="A .contract or a .book file.", show_default=False, readable=False)
]
ValuationDate = Annotated[
    str | None, typer.Option("--date", metavar="YYYY-MM-DD", help="The valuation date, in place of a book's own.")
]
BasisName = Annotated[
    str | None, typer.Option("--basis", metavar="NAME", help="Value on this basis. Unknowns stay as priced.")
]
Sheet = Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="The sheet of a workbook of policies.")]
PolicyFile = Annotated[
    Path | None,
    typer.Option("--policies", metavar="FILE", help="The policy file, in place of a book's own.", readable=False),
]


@dataclass(frozen=True)
class RunOptions:
    """Run options are what the command line says about which policies are valued, when, and on what."""

    policies: Path | None = None
    sheet: str | None = None
    date: str | None = None
    basis: str | None = None
    settings: list[str] | None = None


def _check_outputs(book: Book, policies: Path | None, outputs: Sequence[Path]) -> None:
    """Refuse an output that would replace an input or another output.

    A book's own extract is kept safe even while another file is valued in its place.
    """
    extracts = [path for path in (policies, book.policies) if path is not None]
    for index, path in enumerate(outputs):
        refuse_overwriting(path, [*book.files, *extracts, *outputs[:index]])
        for folder in filter(os.path.isdir, extracts):
            if Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder)):
                raise error(None, f"{path} is inside the folder that the policies are read from", "write it elsewhere")


def open_run(
    path: Path, options: RunOptions, request: "Request", outputs: Sequence[Path], loader: Loader | None = None
) -> "Run":
    """Check the spec or the book and the files to be written, and open the policy file.

    `request` says which results are wanted, and gains what the options say.
    """
    from thiele.portfolio.run import Run

    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # Arrow's own allocator holds on to what is freed.
    book: Book = compile_book(path, loader) if is_book(path) else OneProduct.of(compile_file(path, loader))
    _check_outputs(book, options.policies, outputs)
    request = replace(
        request,
        policies=options.policies,
        sheet=options.sheet,
        valuation_day=None if options.date is None else day_from(options.date, "`--date`"),
        basis=options.basis,
        given=settings_by_product(book.products, pairs(options.settings)),
    )
    return Run(book, request)


@contextmanager
def progress_bar() -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the share of the work that is done, if a terminal is watching."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("Valuing", total=1.0)
        yield lambda done: bar.update(task, completed=done)
