"""The command `thiele report` writes the report of one spec or book, or of each in a folder."""

import os
from pathlib import Path
from typing import Annotated

import typer

from thiele.check.books import is_book
from thiele.check.loader import Loader
from thiele.cli.books import (
    BasisName,
    PolicyFile,
    RunOptions,
    Sheet,
    ValuationDate,
    open_run,
    progress_bar,
)
from thiele.cli.shared import Settings, valuation_of
from thiele.cli.terminal import say, say_written, tell
from thiele.cli.watching import Watcher
from thiele.cli.watching import watch as keep_watching
from thiele.engine import Engine
from thiele.errors import error, printable
from thiele.files import replacing, require_file
from thiele.results import review


def _of_contract(spec: Path, path: Path, template: Path | None, options: RunOptions, loader: Loader | None) -> None:
    from thiele.report.writer import write_report

    if options.date or options.sheet:
        raise error(None, "--date and --sheet are for a file of policies", "name a book, or add `--policies FILE`")
    valuation = valuation_of(spec, options.settings, loader)
    if options.basis is not None:
        valuation = Engine(review.require_contract(valuation.program).on_basis(options.basis), valuation.settings)
    write_report(valuation, path, template)
    say_written(path)
    tell(review.warnings(valuation))


def _of_book(spec: Path, path: Path, template: Path | None, options: RunOptions, watcher: Watcher | None) -> None:
    from thiele.portfolio.run import Request
    from thiele.report.book_writer import BookReport

    if template:
        raise error(None, "a template shapes one contract's report, and not a book's", "leave out --template")
    run = open_run(spec, options, Request(step="yearly", with_reserves=True), [path], watcher)
    if watcher:
        watcher.note([Path(run.policies.name)])
    wanted = BookReport(run, path)
    with replacing(path) as draft:
        with progress_bar() as progress:
            for _ in run.frames(progress):
                pass
        draft.write_bytes(wanted.as_bytes())
    say_written(path)
    tell(run.warnings())


def _one(
    spec: Path, output: Path | None, template: Path | None, options: RunOptions, watcher: Watcher | None = None
) -> int:
    require_file(spec, None)
    path = spec.with_suffix(".html") if output is None else output
    path = path / f"{spec.stem}.html" if os.path.isdir(path) else path
    (_of_book if is_book(spec) or options.policies else _of_contract)(spec, path, template, options, watcher)
    return 0


def _many(folder: Path, output: Path | None, template: Path | None, options: RunOptions) -> int:
    from thiele.report.folder import write_reports

    if options.settings or output is None or output.suffix.lower() in (".html", ".xlsx"):
        raise error(
            None, "a folder's reports go to a folder, each with its spec's own inputs", "give -o DIR, and no --set"
        )
    if options != RunOptions(settings=options.settings):
        raise error(None, "--basis, --date, --policies and --sheet are for one spec or book", "name that file")
    entries = write_reports(folder, output, template)
    tell(dict.fromkeys(str(found) for entry in entries for found in entry.told))
    say(f"wrote {sum(bool(entry.link) for entry in entries)} reports and {printable(output / 'index.html')}")
    return 0 if all(entry.link for entry in entries) else 2


def report(
    spec: Annotated[
        Path,
        typer.Argument(metavar="SPEC|BOOK", help="A .contract or a .book file, or a folder of them.", readable=False),
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="An .html or .xlsx file, by default beside the spec; or a folder."),
    ] = None,
    template: Annotated[Path | None, typer.Option(help='A jinja2 template that extends "report.html".')] = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Write it again whenever a file that it reads is saved.")
    ] = False,
    basis: BasisName = None,
    date: ValuationDate = None,
    policies: PolicyFile = None,
    sheet: Sheet = None,
    settings: Settings = None,
) -> None:
    """Write the valuation report as one offline HTML file, or as a workbook."""
    options = RunOptions(policies, sheet, date, basis, settings)
    if not watch:
        raise typer.Exit((_many if os.path.isdir(spec) else _one)(spec, output, template, options))
    if os.path.isdir(spec):
        raise error(None, "--watch follows one spec, not a folder", "name the spec that you are working on")
    require_file(spec, None)

    def again(watcher: Watcher) -> int:
        watcher.note(filter(None, [template]))
        return _one(spec, output, template, options, watcher)

    keep_watching(again)
