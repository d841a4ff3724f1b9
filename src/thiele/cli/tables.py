"""The command `thiele table` prints a table as it was read, or searches the SOA's tables by name."""

import os
import re
import shlex
from pathlib import Path
from typing import Annotated

import typer

from thiele import limits
from thiele.check.constants import constant
from thiele.cli.terminal import say, tell, width
from thiele.errors import ThieleError, error, listing, suggest
from thiele.files import read_bytes
from thiele.report.tables import Table as Printed
from thiele.report.tables import from_rows
from thiele.syntax.parser import parse_formula
from thiele.tables import library
from thiele.tables.laws import NAMED_LAWS
from thiele.tables.life_table import BadTableError
from thiele.tables.table import Table
from thiele.tables.where import Where

_ROW_TEST = re.compile(r'\s*("[^"]*"|[^=,"]+?)\s*=\s*("[^"]*"|[^=,"]+?)\s*(?:,|$)')


def _read(name: str, sheet: str | None, column: str | None, where: Where) -> Table:
    from thiele.tables.reader import read_table

    if not os.path.isfile(name):
        number = re.fullmatch(r"(?i)(?:soa[ :_-]*)?(\d{1,9})", name)
        names = [*library.BUILT_IN, *NAMED_LAWS]
        if (column and (number or name.lower() in names)) or ((sheet or where) and name.lower() in names):
            raise BadTableError("it has no sheets, columns or rows to choose from", "leave that option out")
        if number:
            return library.soa_table(f"SOA {number[1]}", int(number[1]), sheet, where)
        if name.lower() in names:
            return library.law_as_table(name.lower()) if name.lower() in NAMED_LAWS else library.built_in(name.lower())
        if not re.search(r"[./\\]", name):
            remedy = suggest(name, names, f"name a file, an SOA number, or {listing(names)}")
            raise error(None, f"there is no table or file `{name}`", remedy)
    return read_table(Path(name).stem, name, read_bytes(Path(name), None, limits.TABLE_BYTES), sheet, column, where)


def _row_tests(options: list[str]) -> Where:
    """Each `--where` as in a spec, though text needs no quotes unless it has a comma."""
    tests: list[tuple[str, str | float]] = []
    for option in options:
        if not option or _ROW_TEST.sub("", option):
            raise error(
                None, f"`--where {option}` is not a test of a column", "write it like `--where year=2018,sex=Male`"
            )
        for header, value in _ROW_TEST.findall(option):
            is_number = re.fullmatch(r"-?\d+(\.\d+)?", value)
            tests.append((header.strip('"'), float(value) if is_number else value.strip('"')))
    return tests


def _as_options(remedy: str) -> str:
    """A remedy that was worded for a spec, with the command's options in place of the spec's words."""
    remedy = re.sub(r"`where ([^`]+)`", lambda match: f"`--where {shlex.quote(match[1])}`", remedy)
    return re.sub(r"`(sheet|column|where)\b", r"`--\1", remedy)


def _why_not_mortality(table: Table) -> str:
    fault, remedy = table.not_life
    can_be_chosen = "`where" in remedy or "`column`" in remedy
    return f"Not a mortality table: {fault}." + (f" To read one, {_as_options(remedy)}." if can_be_chosen else "")


def _rate(written: str | None) -> float | None:
    if written is None:
        return None
    try:
        rate = constant(parse_formula(written))
    except ThieleError:
        rate = None
    if rate is None or rate <= -1:
        raise error(None, f"`--interest {written}` is not a rate above -100%", "write it like 4%")
    if rate >= 1 and "%" not in written:
        raise error(None, f"interest of {rate:g} means {100 * rate:g}% a year", f"did you mean {rate:g}%?")
    return rate


def table(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME_OR_FILE", help="A built-in table, an SOA number, or a file.")
    ] = None,
    interest: Annotated[
        str | None, typer.Option(metavar="RATE", help="Also show A and ä at this rate, such as 4%.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="The workbook's sheet, or the SOA file's part.")] = None,
    column: Annotated[str | None, typer.Option(help="A header, or a spreadsheet letter.")] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="HEADER=VALUE", help="Read only the rows with this value.")
    ] = None,
    selected: Annotated[
        int | None, typer.Option(metavar="AGE", min=0, max=10_000, help="Follow a life selected at this age.")
    ] = None,
    closed: Annotated[bool, typer.Option("--closed", help="Add q = 1 after the last age.")] = False,
    csv: Annotated[bool, typer.Option("--csv", help="Print CSV at full precision.")] = False,
    search: Annotated[
        str | None, typer.Option(metavar="WORDS", help="List the SOA tables with these words in their name.")
    ] = None,
) -> None:
    """Print a table as it was read, with l, d, q, e, A and ä by age."""
    from thiele.report import life_table

    if (name is None) == (search is None):
        raise error(
            None,
            "give a table, or --search, but not both",
            'as in `thiele table am92` or `thiele table --search "CSO 2017"`',
        )
    if name is None:
        rows = [(str(number), title, content) for number, title, content in library.search(search or "")]
        if not rows:
            raise error(None, f'no SOA table has all of "{search}" in its name', "try fewer words")
        printed, heading = (
            from_rows("Tables", "", ["SOA", "Name", "Content"], rows),
            ["Use one with `table NAME from soa NUMBER`."],
        )
    else:
        rate = _rate(interest)
        try:
            found = _read(name, sheet, column, _row_tests(where or []))
            found = found.closed() if closed else found
            if found.life:
                columns, note = (
                    life_table.life_table_columns(found.life, selected, rate),
                    life_table.describe(found.life, selected, rate),
                )
            elif found.lookup is None or rate is not None or selected is not None or "several" in found.not_life[0]:
                raise BadTableError(*found.not_life)
            else:
                columns, note = life_table.lookup_columns(found.lookup), _why_not_mortality(found)
        except BadTableError as problem:
            raise error(None, f"{name}: {problem.args[0]}", _as_options(problem.args[1])) from None
        printed, heading = (
            Printed("Table", "", columns),
            [found.source if found.source.startswith(name) else f"{name}: {found.source}", note],
        )
    if csv:
        tell(heading)
    say(printed.as_csv().removesuffix("\n") if csv else "\n".join([*heading, "", printed.as_text(width())]))
