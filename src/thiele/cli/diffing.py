"""The command `thiele diff` says why results differ between two versions of a spec, or two valuations of a book."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from thiele.check.books import is_book
from thiele.cli import terminal
from thiele.cli.shared import AsJson, Settings, pairs
from thiele.cli.terminal import say, say_written, tell
from thiele.errors import Diagnostic, error
from thiele.files import refuse_overwriting, write_text
from thiele.regression.revisions import Version, version_of
from thiele.report.formats import is_other_than_html
from thiele.report.plain import as_json

_SIDE = "A spec or a book, REVISION:PATH, or a git revision alone."


def diff(
    old: Annotated[str, typer.Argument(metavar="OLD", help=_SIDE)],
    new: Annotated[str, typer.Argument(metavar="NEW", help=_SIDE)],
    at: Annotated[
        list[float] | None, typer.Option(metavar="T", help="Show the reserve at this time. Repeatable.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(help="For books, also write the movement as HTML, with waterfall charts.")
    ] = None,
    settings: Settings = None,
    json: AsJson = False,
) -> None:
    """Name what changed between two versions of a spec or a book, and how much each change moved the results."""
    from thiele.regression.attribution import attribute
    from thiele.report.analysis import diff_data, diff_text

    if not all(0 <= time < 1e6 for time in at or ()):
        raise error(None, "a time after --at is out of range", "give years since issue, from 0")
    before, after = version_of(old, new), version_of(new, old)
    if is_book(before.path) != is_book(after.path):
        raise error(None, "a book cannot be compared with a spec", "name two books, or two specs")
    if is_book(after.path):
        if at:
            raise error(None, "--at is for specs, as books are compared at their valuation dates", "leave it out")
        _diff_books(before, after, pairs(settings), report, json)
    elif report:
        raise error(None, "--report is for books", "leave it out, or name two books")
    else:
        found = attribute(before.spec(), after.spec(), pairs(settings), list(dict.fromkeys(at or ())))
        say(as_json(diff_data(found)) if json else diff_text(found, terminal.width()))


def _diff_books(old: Version, new: Version, settings: Mapping[str, str], report: Path | None, json: bool) -> None:
    from thiele.regression.movement.analysis import Movement
    from thiele.regression.movement.holdings import read_side
    from thiele.report.movement import movement_data, movement_html, movement_text

    if report and is_other_than_html(report):
        raise error(None, f"a movement cannot be written as {report}", "name a file that ends in .html")
    sides = [read_side(version, settings) for version in (old, new)]
    if report:
        refuse_overwriting(report, [path for side in sides for path in (*side.book.files, str(side.book.policies))])
    found = Movement(*sides)
    if report:
        write_text(report, movement_html(found))
    say(as_json(movement_data(found)) if json else movement_text(found, terminal.width()))
    if report and not json:
        say_written(report)
    tell({str(each): each for each in found.warnings}.values())
    if not found.is_all_explained:
        remedy = "a state alone may not settle a policy's value, as when two policies in it differ in a guarantee"
        tell([Diagnostic(None, "the steps leave some of the movement unexplained", remedy, severity="warning")])
