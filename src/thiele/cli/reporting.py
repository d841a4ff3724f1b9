"""The command `thiele report` writes the report of one spec, or of each spec in a folder."""

import os
from pathlib import Path
from typing import Annotated

import typer

from thiele.check.loader import Loader
from thiele.cli.shared import Settings, opened
from thiele.cli.terminal import say, say_written, tell
from thiele.cli.watching import Watcher
from thiele.cli.watching import watch as keep_watching
from thiele.errors import error, printable
from thiele.files import require_file


def _one(
    spec: Path, output: Path | None, template: Path | None, settings: list[str] | None, loader: Loader | None = None
) -> int:
    from thiele.report.writer import write_report

    with opened(spec, settings, loader) as valuation:
        path = spec.with_suffix(".html") if output is None else output
        path = path / f"{spec.stem}.html" if os.path.isdir(path) else path
        write_report(valuation, path, template)
        say_written(path)
    return 0


def _many(folder: Path, output: Path | None, template: Path | None, settings: list[str] | None) -> int:
    from thiele.report.folder import write_reports

    if settings or output is None or output.suffix.lower() in (".html", ".xlsx"):
        raise error(
            None, "a folder's reports go to a folder, each with its spec's own inputs", "give -o DIR, and no --set"
        )
    entries = write_reports(folder, output, template)
    tell(dict.fromkeys(str(found) for entry in entries for found in entry.told))
    say(f"wrote {sum(bool(entry.link) for entry in entries)} reports and {printable(output / 'index.html')}")
    return 0 if all(entry.link for entry in entries) else 2


def report(
    spec: Annotated[
        Path, typer.Argument(metavar="SPEC", help="A .contract file, or a folder of them.", readable=False)
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="An .html or .xlsx file, by default beside the spec; or a folder."),
    ] = None,
    template: Annotated[Path | None, typer.Option(help='A jinja2 template that extends "report.html".')] = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Write it again whenever a file that it reads is saved.")
    ] = False,
    settings: Settings = None,
) -> None:
    """Write the valuation report as one offline HTML file, or as a workbook."""
    if not watch:
        raise typer.Exit((_many if os.path.isdir(spec) else _one)(spec, output, template, settings))
    if os.path.isdir(spec):
        raise error(None, "--watch follows one spec, not a folder", "name the spec that you are working on")
    require_file(spec, None)

    def again(watcher: Watcher) -> int:
        watcher.note(filter(None, [template]))
        return _one(spec, output, template, settings, watcher)

    keep_watching(again)
