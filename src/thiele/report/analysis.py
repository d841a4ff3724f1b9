"""This module lays out the results of `diff` and `explain`, as text and as data for JSON."""

import numpy as np
from numpy.typing import NDArray

from thiele.errors import printable
from thiele.regression.attribution import Attribution, Edit
from thiele.regression.elements import Element
from thiele.report.tables import CHANCE, Cell, Figure, Style, from_rows, style_for
from thiele.results.working import Working


def _place(edit: Edit) -> str:
    element = edit.new or edit.old
    assert element is not None
    return f"{element.span.source.name}:{element.span.line}"


def _text(element: Element | None) -> str | None:
    return None if element is None else element.span.text


def diff_text(found: Attribution) -> str:
    if not found.steps:
        return "No input, assumption or cashflow has changed."
    lines = []
    for edit in (edit for edits, _ in found.steps for edit in edits):
        lines.append(
            f"{_place(edit)}: {edit.name} {'changed' if edit.old and edit.new else 'added' if edit.new else 'removed'}"
        )
        if _text(edit.old) == _text(edit.new):
            lines.append("  its rates differ" if edit.name.startswith("table") else "  it is in another group")
        else:
            lines += [
                f"  {sign} {text[:200]}" for sign, text in (("-", _text(edit.old)), ("+", _text(edit.new))) if text
            ]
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
    return "\n".join([*map(printable, lines), "", from_rows("Diff", "", ["", *found.measures], cells, note).as_text()])


def diff_data(found: Attribution) -> dict[str, object]:
    def named(values: NDArray[np.float64]) -> dict[str, float]:
        return dict(zip(found.measures, values.tolist(), strict=True))

    def described(edit: Edit) -> dict[str, object]:
        return {"name": edit.name, "place": _place(edit), "old": _text(edit.old), "new": _text(edit.new)}

    steps = [{"changes": [described(edit) for edit in edits], "moves": named(moves)} for edits, moves in found.steps]
    return {"old": named(found.old), "new": named(found.new), "steps": steps}


def working_text(working: Working, expression: str) -> str:
    size = max([abs(line.amount or 0) for line in working.lines], default=0)
    money, value, small = style_for(size), Style(4 if size >= 100 else 8), Style(8)
    rows: list[tuple[Figure | Cell, ...]] = [
        (
            f"{line.time:.6g}" + ("" if line.until is None else f" to {line.until:.6g}"),
            line.cashflow.label,
            line.where,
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
    return from_rows(
        "Working", expression, headers, rows, note * any(line.until for line in working.lines), 1
    ).as_text()


def working_data(working: Working) -> dict[str, object]:
    rows = [
        line._asdict() | {"cashflow": line.cashflow.label, "line": line.cashflow.span.line} for line in working.lines
    ]
    return {"result": working.result, "rows": rows}
