"""A portfolio's summary, for the terminal and as HTML."""

from pathlib import Path

import numpy as np

from thiele.arrays import total
from thiele.ir.contract import GROUPS, OUTGO
from thiele.portfolio.run import STEPS, Run
from thiele.report.layout import INCOME_FIRST
from thiele.report.tables import MONEY, PLAIN, Cell, Column, Style, Table, from_rows
from thiele.results.summary import omitted_hazards

_MOST_SUBTOTALS = 1_000


def _totals(book: Run) -> Table:
    empty = {f"epv_{group}" for group in GROUPS if not book.programs[""].group(group)}
    rows = [
        (name, Cell(value, PLAIN if name in ("policies", "count") else MONEY))
        for name, value in book.outputs.totals.items()
        if name not in empty
    ]
    return from_rows(
        "Totals", f"Totals at the valuation date, on basis {book.programs[''].default_basis}", ["Result", "Total"], rows
    )


def _subtotals(book: Run) -> list[Table]:
    if (frame := book.subtotals()) is None:
        return []
    hidden = {f"epv_{name}" for name in (*book.programs[""].cashflows, *GROUPS) if not book.programs[""].group(name)}
    columns = [
        Column(name, frame[name][:_MOST_SUBTOTALS].to_list(), MONEY if index > 2 else Style(0) if index == 1 else PLAIN)
        for index, name in enumerate(frame.columns)
        if name not in hidden
    ]
    note = f"The first {_MOST_SUBTOTALS:,} of {len(frame):,}." if len(frame) > _MOST_SUBTOTALS else ""
    return [Table("Subtotals", f"Subtotals by {frame.columns[0]}", columns, note)]


def _columns(book: Run) -> Table:
    columns, inputs = book.extract.products[""].columns, book.programs[""].inputs
    rows = [
        ("Columns used", ", ".join(columns.used)),
        ("Columns ignored", ", ".join(book.extract.ignored) or "none"),
        (
            "Inputs at their defaults",
            ", ".join(f"{name} = {PLAIN(inputs[name].default)}" for name in columns.defaults) or "none",
        ),
    ]
    if given := book.request.given[""]:
        settings = (f"{name} = {PLAIN(np.asarray(value).item())}" for name, value in given.items())
        rows.append(("Set for every policy", ", ".join(settings)))
    if omitted := omitted_hazards(book.programs[""], book.programs[""].basis()):
        rows.append(("Omitted from the basis, so zero", ", ".join(omitted)))
    return from_rows("Columns", "Data", ["", ""], rows)


def book_text(book: Run) -> str:
    title = "".join(c for c in book.programs[""].title if c.isprintable())
    return "\n\n".join([title, *(table.as_text() for table in (_columns(book), _totals(book), *_subtotals(book)))])


def book_html(book: Run) -> str:
    from thiele.report import charts
    from thiele.report.html import render

    program, per_year = book.programs[""], STEPS[book.request.step or "yearly"]
    steps, unit = book.outputs.cashflows()["step"].to_numpy(), "Year" if per_year == 1 else "Month"
    groups = {
        g: total(book.outputs.run_off().cashflows[c.label] for c in program.group(g))
        for g in INCOME_FIRST
        if program.group(g)
    }
    reserves = np.pad(book.outputs.run_off().reserves, (0, len(steps) + 1 - len(book.outputs.run_off().reserves)))
    columns = [Column(unit, steps), Column("Opening reserves", reserves[:-1], MONEY)]
    columns += [Column(label, amounts, MONEY) for label, amounts in book.outputs.run_off().cashflows.items()]
    income, since = {g.capitalize(): -OUTGO[g] * amounts for g, amounts in groups.items()}, "from the valuation date"
    shown = ["policies", *(f"epv_{g}" for g in groups), "epv_loss"]
    return render(
        "portfolio.html",
        title=program.title,
        source=Path(book.policies.name).name,
        headline=[
            (
                name.replace("epv_", "EPV of ").replace("policies", "Policies"),
                Cell(book.outputs.totals[name], PLAIN if name == "policies" else MONEY),
            )
            for name in shown
        ],
        warnings=[found.message for found in book.warnings()],
        totals=_totals(book),
        subtotals=_subtotals(book),
        columns=_columns(book),
        run_off=Table(
            "Run-off",
            "Expected cashflows and reserves",
            columns,
            "Undiscounted. Reserves are gross, for the policies written by then.",
        ),
        cashflow_chart=charts.bars("Run-off of cashflows", steps, income, f"{unit} {since}", "Income (+) and outgo (−)")
        if len(steps)
        else None,
        reserve_chart=charts.lines(
            "Run-off of reserves",
            np.arange(len(reserves)) / per_year,
            {"Reserves": reserves},
            "Expected reserves",
            f"Years {since}",
        ),
    )
