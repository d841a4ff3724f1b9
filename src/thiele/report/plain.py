"""This module writes a contract's summary as text for a terminal, and any result as JSON for a program."""

import datetime
import json
import math
from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace

import numpy as np

from thiele.ir.program import Program
from thiele.report import schedules
from thiele.report.layout import Layout
from thiele.report.phrases import cause_words
from thiele.report.tables import MONEY, Cell, Figure, Style, Table, from_rows, wrapped
from thiele.results.summary import Summary, omitted_hazards

_MOST_ROWS = 32  # A brief table with more rows than this shows only some years.


def _heading(program: Program, summary: Summary) -> list[str]:
    heading = ["".join(c for c in summary.title if c.isprintable())]
    if summary.issued is not None:
        heading.append(f"Issued on {summary.issued}, and valued as at that date")
    for name in dict.fromkeys([summary.basis, summary.profit_test.basis if summary.profit_test else summary.basis]):
        if omitted := [cause_words(program, cause) for cause in omitted_hazards(program, program.bases[name])]:
            heading.append(f"Omitted from basis {name}, so zero on it: {', '.join(omitted)}")
        if approximations := program.bases[name].approximations:
            heading.append(f"Approximations on basis {name}: {', '.join(sorted(approximations))}")
    if summary.unused_stress_lines:
        heading.append(f"Stress lines that are not used: {'; '.join(summary.unused_stress_lines)}")
    return heading


def _thinned(table: Table) -> Table:
    """Keep the first five years, then every fifth, and the last."""
    if len(table) <= _MOST_ROWS:
        return table
    years, gap = [cell.value for cell in table.columns[0].cells()], 5 * math.ceil(len(table) / 130)
    kept = [
        row
        for row, year in enumerate(years)
        if year is None or isinstance(year, str) or year <= 5 or year % gap == 0 or row == len(years) - 1
    ]
    return replace(table.with_rows(kept), title=f"{table.title} ({len(kept)} of {len(table)} rows)")


def _fitted_years(layout: Layout, width: int | None) -> Table:
    """The yearly rows in one piece if they can be: first the cents go, and then the columns that do not add across."""
    table = layout.year_by_year()
    if width is None or table.least_width <= width:
        return table
    if layout.money == MONEY:
        table = schedules.year_by_year(layout.program, layout.summary, Style(0), is_printed=True)
    for header in ("Starts", "In force", "Age"):
        if table.least_width > width:
            table = replace(table, columns=[column for column in table.columns if not column.header.startswith(header)])
    return table


def summary_text(
    program: Program, summary: Summary, width: int | None = None, is_brief: bool = False, more: Sequence[Table] = ()
) -> str:
    """The brief form has the answer and the yearly rows. The full one has every table, with `more` after those rows."""
    layout = Layout(program, summary)
    lists: dict[str, Sequence[Sequence[Figure | Cell]]] = {
        "Inputs": list(layout.inputs().rows()),
        "Unknowns": layout.unknowns(),
        "Results": layout.shows() + layout.net_premium(),
        "Profit": layout.profit_measures(),
        "The NPV over the scenarios": layout.npv_spread(),
    }
    tables = [from_rows(title, title, ["", ""], rows) for title, rows in lists.items() if rows]
    tables.append(layout.present_values())
    rest = {
        "the states": layout.by_state(),
        "the accounts": layout.accounts(),
        "the profit test": layout.profit_tests(),
    }
    if is_brief:
        tables.append(_thinned(_fitted_years(layout, width)))
        hidden = ", ".join(["every year in full", *(name for name, found in rest.items() if found)])
        closing = [f"Add --detail for {hidden}, the rates used and the split of the premium."]
    else:
        tables += [layout.year_by_year(), *more, *(table for found in rest.values() for table in found)]
        closing = []
    sentences = _heading(program, summary) + layout.scenario_words()
    heading = [line for sentence in sentences for line in wrapped(sentence, width)]
    parts = ["\n".join(heading), *(table.as_text(width) for table in tables)]
    return "\n\n".join([*parts, *("\n".join(wrapped(sentence, width)) for sentence in closing)])


def _plain(value: object) -> object:
    if is_dataclass(value):
        data = {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
        return {key: item for key, item in data.items() if key != "scenarios" or item is not None}
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | list | tuple):
        return [_plain(item) for item in (value.tolist() if isinstance(value, np.ndarray) else value)]
    if isinstance(value, datetime.date):
        return value.isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(value: object) -> str:
    return json.dumps(_plain(value), indent=2, allow_nan=False)
