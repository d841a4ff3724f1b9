"""The summary of a portfolio's or a book's run, as text for a terminal and as data for JSON."""

from dataclasses import asdict
from pathlib import Path

from thiele.dates import as_date
from thiele.ir.book import unused_stress_lines
from thiele.ir.changes import stress_lines_as_text
from thiele.portfolio.run import Run
from thiele.portfolio.stress_reach import reach
from thiele.report import book_tables


def book_text(run: Run, width: int | None = None) -> str:
    tables = [
        book_tables.data_table(run),
        book_tables.rows_table(run),
        book_tables.general_path_table(run),
        book_tables.totals_table(run),
        *book_tables.subtotal_tables(run),
        book_tables.reach_table(run),
        book_tables.shows_table(run),
    ]
    title = "".join(letter for letter in run.book.title if letter.isprintable())
    return "\n\n".join([title, *(table.as_text(width) for table in tables if len(table))])


def _product_data(run: Run, name: str) -> dict[str, object]:
    product = run.extract.products[name]
    return {
        "basis": product.program.default_basis,
        "unknowns_solved": book_tables.unknowns_solved(run, name),
        "unknowns_read": product.unknowns_read,
        "defaulted_inputs": product.columns.defaults,
    }


def book_data(run: Run) -> dict[str, object]:
    """A spec's one product has no name in a run, so here it takes that of its file."""
    subtotals, rows = run.subtotals(), run.row_counts()
    names = {name: name or Path(program.source.name).stem for name, program in run.programs.items()}
    data: dict[str, object] = {
        "title": run.book.title,
        "date": None if run.valuation_day is None else as_date(run.valuation_day).isoformat(),
        "totals": run.outputs.totals,
        "shows": run.shows(),
        "rows": asdict(rows) | {"valued": {names[name]: count for name, count in rows.valued.items()}},
        "by_product": {names[name]: totals for name, totals in run.outputs.by_product.items()},
        "subtotals": None if subtotals is None else subtotals.to_dicts(),
        "products": {names[name]: _product_data(run, name) for name in run.programs},
        "used_columns": book_tables.columns_used(run),
        "ignored_columns": run.extract.ignored,
        "unused_stress_lines": stress_lines_as_text(unused_stress_lines(run.programs)),
        "stress_reach": {
            stress: {names[name]: things for name, things in by_product.items()}
            for stress, by_product in reach(run.programs).items()
        },
        "general_path": book_tables.general_path_counts(run),
        "warnings": [str(found) for found in run.warnings()],
    }
    if run.book.has_scenarios:
        errors = {
            "totals": run.scenario_sums.standard_errors(),
            "shows": run.errors_of_shows(),
            "by_product": {names[name]: run.scenario_sums.standard_errors(name) for name in run.programs},
        }
        data["scenarios"] = {"count": len(run.book.scenario_labels), "standard_errors": errors}
    return data
