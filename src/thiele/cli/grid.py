"""The command `thiele grid` tabulates results over combinations of inputs."""

import math
import re
from dataclasses import replace
from decimal import Decimal
from itertools import product
from pathlib import Path
from typing import Annotated

import typer

from thiele.check.inputs import settings_from
from thiele.cli.shared import Settings, Spec, pairs, valuation_of
from thiele.cli.terminal import say, say_written, tell
from thiele.errors import NoAnswerError, ThieleError, error
from thiele.files import refuse_overwriting, replacing
from thiele.ir.program import Program, Setting, shown
from thiele.ir.types import Type
from thiele.report.tables import PLAIN, Column, Table, style_for
from thiele.results import review
from thiele.results.valuation import Valuation

_MOST_ROWS = 100_000
_NUMBER = r"\s*(-?[\d_]{1,20}(?:\.\d{1,20})?%?)\s*"


def _written_values(name: str, written: str) -> list[str]:
    """Return each item of the list, with `A..B` and `A..B by STEP` written out. Decimals keep 0.1 + 0.2 exact."""
    values: list[str] = []
    for item in written.split(","):
        if values and re.fullmatch(r"0\d\d", item) and values[-1].isdecimal():
            raise error(
                None, f"`--over {name}={written}` has a comma inside a number", "group digits with `_`, as in 100_000"
            )
        if not (ends := re.fullmatch(rf"{_NUMBER}\.\.{_NUMBER}(?:by{_NUMBER})?", item)):
            values.append(item.strip())
            continue
        is_percent = "%" in item
        texts = [*ends.groups(default="1%" if is_percent else "1")]
        start, stop, step = (
            Decimal(text.rstrip("%").replace("_", "") or 0) * (100 if is_percent and "%" not in text else 1)
            for text in texts
        )
        if step <= 0 or stop < start or (stop - start) / step > _MOST_ROWS:
            raise error(None, f"`--over {name}={item}` is not a usable range", "write LOW..HIGH, or LOW..HIGH by STEP")
        values += [f"{start + step * k}{'%' * is_percent}" for k in range(int((stop - start) / step) + 1)]
    return values


def _as_cell(program: Program, name: str, value: Setting) -> Setting:
    """A date is written as it was given, and not as the number that stands for it."""
    declared = program.inputs.get(name)
    return declared.shown(value) if declared and declared.type is Type.DATE else value


def _shown(program: Program, name: str, value: Setting) -> str:
    return program.inputs[name].shown(value) if name in program.inputs else shown(value)


def _row(
    base: Valuation, cell: dict[str, Setting], expressions: list[str], told: dict[object, object]
) -> list[float | None]:
    valuation, found = base.afresh(base.settings | cell), list[float | None]()
    where = "at " + ", ".join(f"{name} = {_shown(base.program, name, value)}" for name, value in cell.items())
    for expression in expressions:
        valuation.budget.renew()
        try:
            found.append(valuation.number(expression))
        except NoAnswerError as problem:
            found.append(None)
            valuation.warn(replace(problem.diagnostics[0], severity="warning", remedy="it is left blank"))
        except ThieleError as problem:
            raise ThieleError(*(replace(d, message=f"{where}: {d.message}") for d in problem.diagnostics)) from None
    for warning in review.warnings(valuation):
        told.setdefault(
            warning.span,
            warning if warning in base.program.warnings else replace(warning, message=f"{where}: {warning.message}"),
        )
    return found


def grid(
    spec: Spec,
    expressions: Annotated[list[str], typer.Argument(metavar="EXPR...", help="The results to tabulate.")],
    over: Annotated[
        list[str],
        typer.Option(metavar="NAME=VALUES", help='Such as issue_age=20..60, term=10,20 or "i=2%..5% by 0.5%".'),
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .csv or .xlsx file. By default, CSV is printed.")
    ] = None,
    settings: Settings = None,
) -> None:
    """Write a rate table: the results for every combination of those inputs."""
    base, written = valuation_of(spec, settings), pairs(over, "--over", "issue_age=20..60")
    if len(written) < len(over) or written.keys() & base.settings.keys():
        raise error(None, "an input is given twice", "give each one --over or one --set")
    if output and output.suffix.lower() not in (".csv", ".xlsx"):
        raise error(None, f"cannot tell what to write {output} as", "name a file that ends in .csv or .xlsx")
    if output:
        refuse_overwriting(output, base.program.files)
    axes = {
        name: [settings_from(base.program, {name: v})[name] for v in _written_values(name, text)]
        for name, text in written.items()
    }
    if math.prod(map(len, axes.values())) > _MOST_ROWS:
        raise error(None, f"this table would have over {_MOST_ROWS:,} rows", "use wider steps, or `thiele portfolio`")
    for expression in expressions:
        base.program.formula(expression)
    cells, told = list(product(*axes.values())), dict[object, object]()
    results = [_row(base, dict(zip(axes, cell, strict=True)), expressions, told) for cell in cells]
    columns = [
        Column(name, [_as_cell(base.program, name, value) for value in values], PLAIN)
        for name, values in zip(axes, zip(*cells, strict=True), strict=True)
    ]
    for name, values in zip(expressions, zip(*results, strict=True), strict=True):
        columns.append(Column(name, values, style_for(max(abs(value or 0) for value in values))))
    table = Table("Rates", base.program.title, columns)
    if output is None:
        say(table.as_csv(), end="")
    else:
        from thiele.report.workbook import workbook_bytes

        with replacing(output) as draft:
            draft.write_bytes(workbook_bytes([table]) if output.suffix.lower() == ".xlsx" else table.as_csv().encode())
        say_written(output)
    tell(told.values())
