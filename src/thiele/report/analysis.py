"""This module lays out the results of `diff` and `explain`, as text and as data for JSON."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from thiele.errors import printable
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import Phase
from thiele.ir.program import Program
from thiele.regression.attribution import Attribution, Edit
from thiele.regression.elements import Element
from thiele.report.phrases import move_words
from thiele.report.tables import CHANCE, Cell, Column, Figure, Style, Table, from_rows, style_for
from thiele.results.working import Working
from thiele.results.working_lines import Line

_MOST_ROWS = 40  # A working with more rows than this is summed by year on a terminal.


def _place(edit: Edit) -> str:
    element = edit.new or edit.old
    assert element is not None
    return f"{element.span.source.name}:{element.span.line}"


def _text(element: Element | None) -> str | None:
    return None if element is None else element.span.text


def edit_lines(edit: Edit) -> list[str]:
    """Say where a change is, and give the old and the new text."""
    what = "changed" if edit.old and edit.new else "added" if edit.new else "removed"
    heading, old, new = f"{_place(edit)}: {edit.name} {what}", _text(edit.old), _text(edit.new)
    if old == new:
        reasons = {"table": "its rates differ", "scenarios": "their levels differ"}
        return [heading, f"  {reasons.get(edit.name.split()[0], 'it is in another group')}"]
    return [heading, *(f"  {sign} {text[:200]}" for sign, text in (("-", old), ("+", new)) if text)]


def edit_data(edit: Edit) -> dict[str, object]:
    return {"name": edit.name, "place": _place(edit), "old": _text(edit.old), "new": _text(edit.new)}


def diff_text(found: Attribution, width: int | None = None) -> str:
    if not found.steps:
        return "No input, assumption or cashflow has changed."
    lines = [line for edits, _ in found.steps for edit in edits for line in edit_lines(edit)]
    money = style_for(np.abs([found.old, found.new]).max())
    # A rate or a small premium needs more places than the money beside it.
    styles = [
        CHANCE if name.isidentifier() and name != "npv" and abs(value) < 10 else money
        for name, value in zip(found.measures, found.new, strict=True)
    ]
    rows = [("Old", found.old), *((" + ".join(edit.name for edit in edits), moves) for edits, moves in found.steps)]
    rows += [("Whole move", found.new - found.old), ("New", found.new)]
    cells: list[list[Figure | Cell]] = [[name, *map(Cell, values, styles)] for name, values in rows]
    note = "The changes are made one at a time, in this order."
    return "\n".join(
        [*map(printable, lines), "", from_rows("Diff", "", ["", *found.measures], cells, note).as_text(width)]
    )


def diff_data(found: Attribution) -> dict[str, object]:
    def named(values: NDArray[np.float64]) -> dict[str, float]:
        return dict(zip(found.measures, values.tolist(), strict=True))

    steps = [{"changes": [edit_data(edit) for edit in edits], "moves": named(moves)} for edits, moves in found.steps]
    return {"old": named(found.old), "new": named(found.new), "steps": steps}


def _policy_year(line: Line) -> int:
    """The year that a payment belongs to. One that closes a period is in the year that has just ended."""
    closes = line.until is None and line.cashflow.timing.phase not in (Phase.OPENING, Phase.BEFORE_ISSUE)
    closes &= line.cashflow.timing.phase is not Phase.ON_EVENT or line.cashflow.timing.lag > 0
    return max(math.floor(line.time + (-INSTANT if closes else INSTANT)), 0) + 1


def scenario_note(working: Working, policies: float = 1.0) -> str:
    """What must be said of a working that comes from scenarios. Any other needs nothing."""
    if working.standard_error is None:
        return ""
    error = Cell(0.0, style_for(working.result * policies), standard_error=working.standard_error * policies).error_cell
    return (
        "Probabilities and values are means over the scenarios, and amounts and discounts the averages that go with"
        f" them. The standard error of the total is {error}."
    )


def _working_by_year(working: Working, expression: str) -> Table:
    """The values of each cashflow, summed by policy year. Years far off are taken several at a time."""
    years = [_policy_year(line) for line in working.lines]
    first, last = min(years), max(years)
    starts = list(range(first, last + 1))
    if len(starts) > _MOST_ROWS:
        starts = starts[:10] + starts[10 :: 5 * math.ceil(len(starts) / 130)]
    ends = [start - 1 for start in starts[1:]] + [last]
    sums = {line.cashflow.label: np.zeros(len(starts)) for line in working.lines}
    for line, row in zip(working.lines, np.searchsorted(ends, years), strict=True):
        sums[line.cashflow.label][row] += line.value
    money = style_for(max(np.abs(values).sum() for values in sums.values()))
    names = [str(start) if start == end else f"{start} to {end}" for start, end in zip(starts, ends, strict=True)]
    columns = [Column("Year", [*names, "Total"])]
    columns += [Column(label, np.append(values, values.sum()), money) for label, values in sums.items()]
    if len(sums) > 1:
        columns.append(Column("Value", np.append(np.sum(list(sums.values()), axis=0), working.result), money))
    note = f"Present values by policy year. Add --detail for all {len(working.lines):,} rows of the working."
    note = f"{note} {scenario_note(working)}".strip()
    return Table("Working", f"{expression} = {money(working.result)}", columns, note, 1)


def working_text(
    program: Program, working: Working, expression: str, width: int | None = None, is_brief: bool = False
) -> str:
    if is_brief and len(working.lines) > _MOST_ROWS:
        return _working_by_year(working, expression).as_text(width)
    size = max([abs(line.amount or 0) for line in working.lines], default=0)
    money, value, small = (
        style_for(size),
        Style(4 if size >= 100 else 8),
        Style(8 if width is None or width >= 100 else 6),
    )
    rows: list[tuple[Figure | Cell, ...]] = [
        (
            f"{line.time:.6g}" + ("" if line.until is None else f" to {line.until:.6g}"),
            line.cashflow.label,
            move_words(program, line.where),
            Cell(line.amount, money),
            Cell(line.probability, small),
            Cell(line.discount, small),
            Cell(line.value, value),
            f"{line.cashflow.span.source.name}:{line.cashflow.span.line}",
        )
        for line in working.lines
    ]
    rows.append(("Total", "", "", "", "", "", Cell(working.result, value), ""))
    note = "Over a span, the probability is the expected number of claims or of years paid; the rest are averages."
    headers = ["Time", "Cashflow", "State or move", "Amount", "Probability", "Discount", "Value", "Line"]
    note = f"{note * any(line.until for line in working.lines)} {scenario_note(working)}".strip()
    table = from_rows("Working", expression, headers, rows, note, 1)
    if width is not None:
        # A path is too long for a terminal's row, so each cashflow's place is told once, below.
        places = dict.fromkeys(f"{row[1]} is at {row[-1]}." for row in rows[:-1])
        table = replace(table, columns=table.columns[:-1], note=" ".join([table.note, *places]).strip())
        if is_brief and table.least_width > width:
            table = replace(table, columns=[column for column in table.columns if column.header != "State or move"])
    return table.as_text(width)


def working_data(working: Working) -> dict[str, object]:
    rows = [
        line._asdict() | {"cashflow": line.cashflow.label, "line": line.cashflow.span.line} for line in working.lines
    ]
    error = {} if working.standard_error is None else {"standard_error": working.standard_error}
    return {"result": working.result, **error, "rows": rows}
