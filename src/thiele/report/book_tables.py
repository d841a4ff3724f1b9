"""The tables that a run's summary and its report have in common: rows, columns, totals and subtotals."""

from collections.abc import Callable

import numpy as np

from thiele.arrays import Data
from thiele.dates import as_date
from thiele.ir.book import unused_stress_lines
from thiele.ir.changes import stress_lines_as_text
from thiele.ir.contract import GROUPS
from thiele.ir.program import Program
from thiele.ir.types import Type
from thiele.portfolio.run import Run
from thiele.portfolio.stress_reach import reach
from thiele.report.tables import MONEY, PLAIN, Cell, Column, Style, Table, from_rows, style_for
from thiele.results.summary import omitted_hazards

WHOLE = Style(0)
GENERAL_PATH = "general path: "  # This starts the tallies of policies that left the compiled kernel.

_MOST_SUBTOTALS = 1_000


def count_cell(count: float | None) -> Cell:
    """A number of policies, which may be a fraction. A whole one has its thousands marked, unlike a calendar year."""
    return Cell(count, PLAIN if count is None or count % 1 else WHOLE)


def setting_text(program: Program, name: str, value: Data | str) -> str:
    """An input's value as a user would write it."""
    plain: float | str = np.asarray(value).item()
    is_date = name in program.inputs and program.inputs[name].type is Type.DATE
    return str(as_date(float(plain))) if is_date else PLAIN(plain)


def basis_phrase(run: Run) -> str:
    """The words "basis NAME", or "bases A and B" where the products' own differ."""
    names = list(dict.fromkeys(str(program.default_basis) for program in run.programs.values()))
    return f"basis {names[0]}" if len(names) == 1 else f"bases {' and '.join(names)}"


def groups_in_use(run: Run) -> list[str]:
    return [group for group in GROUPS if any(program.group(group) for program in run.programs.values())]


def total_names(run: Run) -> list[str]:
    """The names of the `total` lines, whether a book or a spec has them."""
    names = [name for each in run.programs.values() for name, show in each.shows.items() if show.is_summed]
    return list(dict.fromkeys(names))


def main_sums(run: Run) -> list[str]:
    """The sums that every product can be compared by, which leaves out those of single cashflows."""
    return [*total_names(run), *(f"epv_{group}" for group in groups_in_use(run)), "epv_loss"]


def rows_table(run: Run) -> Table:
    counts = run.row_counts()
    rows: list[tuple[str, int]] = [("Read", counts.read)]
    rows += [(f"Skipped where {' '.join(rule.split())}", count) for rule, count in counts.skipped.items()]
    if run.book.has_named_products:
        rows += [(f"Valued as {product}", count) for product, count in counts.valued.items()]
    rows.append(("Valued", sum(counts.valued.values())))
    return from_rows("Rows", "Rows", ["", ""], [(name, Cell(count, WHOLE)) for name, count in rows], totals=1)


def general_path_counts(run: Run) -> dict[str, int]:
    """How many policies the compiled kernel passed on to the general path, by reason."""
    tallies = run.outputs.tallies
    return {
        key.removeprefix(GENERAL_PATH): count
        for key, count in tallies.items()
        if key.startswith(GENERAL_PATH) and count
    }


def general_path_table(run: Run) -> Table:
    rows = [(reason, Cell(count, WHOLE)) for reason, count in general_path_counts(run).items()]
    return from_rows("General path", "Policies valued by the general path, and not the compiled kernel", ["", ""], rows)


def unknowns_solved(run: Run, product: str) -> list[str]:
    read = run.extract.products[product].unknowns_read
    return [name for name in run.programs[product].unknowns if name not in read]


def _product_notes(run: Run, name: str) -> list[tuple[str, str]]:
    """What a product takes from somewhere other than the file, and what becomes of its unknowns."""
    program, product = run.programs[name], run.extract.products[name]

    def settings(values: dict[str, Data | str]) -> list[str]:
        return [f"{each} = {setting_text(program, each, value)}" for each, value in values.items()]

    notes = {
        "Inputs at their defaults": settings({each: program.inputs[each].default for each in product.columns.defaults}),
        "Set for every policy": settings(dict(product.given)),
        "Unknowns solved": unknowns_solved(run, name),
        "Unknowns read": [each for each in product.unknowns_read if each not in product.given],
        "Omitted from the basis, so zero": omitted_hazards(program, program.basis()),
    }
    if not name:
        notes["Inputs at their defaults"] = notes["Inputs at their defaults"] or ["none"]
    return [(f"{what}, in {name}" if name else what, ", ".join(found)) for what, found in notes.items() if found]


def columns_used(run: Run) -> list[str]:
    if run.book.has_named_products:
        return [run.policies.headers[position] for position in run.extract.positions_read]
    return list(run.extract.products[""].columns.used)


def data_table(run: Run) -> Table:
    rows = [
        ("Columns used", ", ".join(columns_used(run))),
        ("Columns ignored", ", ".join(run.extract.ignored) or "none"),
    ]
    for name in run.programs:
        rows += _product_notes(run, name)
    if unused := unused_stress_lines(run.programs):
        rows.append(("Stress lines that are not used", "; ".join(stress_lines_as_text(unused))))
    return from_rows("Data", "Data", ["", ""], rows)


def totals_table(run: Run, heading: Callable[[str], str] = str) -> Table:
    """Every sum, with a column for each product. `heading` gives the words for a sum's name."""
    unused = {f"epv_{group}" for group in GROUPS if group not in groups_in_use(run)}
    names = [name for name in run.outputs.totals if name not in unused]
    sums = dict(run.outputs.by_product) if len(run.programs) > 1 else {}
    errors = run.scenario_sums.standard_errors()
    columns = [Column("Result", [heading(name) for name in names])]
    for header, found in (*sums.items(), ("Total", run.outputs.totals)):
        cells = [
            count_cell(found.get(name)) if name in ("policies", "count") else Cell(found.get(name), MONEY)
            for name in names
        ]
        if found is run.outputs.totals:
            cells = [cell._replace(standard_error=errors.get(name)) for name, cell in zip(names, cells, strict=True)]
        columns.append(Column(header, cells))
    date = "the valuation date" if run.valuation_day is None else as_date(run.valuation_day)
    note = f"These are means over {len(run.book.scenario_labels):,} scenarios." * bool(errors)
    return Table("Totals", f"Totals at {date}, on {basis_phrase(run)}", columns, note).with_errors()


def reach_table(run: Run) -> Table:
    """Which products each stress leaves unchanged, so that a risk of 0.00 is not taken for one that was measured."""
    rows, note = [], ""
    for stress, by_product in reach(run.programs).items():
        unchanged = [product or run.book.title for product, things in by_product.items() if not things]
        alike: dict[str, list[str]] = {}
        for product, things in by_product.items():
            if things:
                alike.setdefault(", ".join(things), []).append(product or run.book.title)
        changes = "; ".join(f"{things} in {', '.join(products)}" for things, products in alike.items())
        rows.append((stress, ", ".join(unchanged) or "none", changes or "nothing"))
        if unchanged:
            note = "A stress measures no risk in a product that it leaves unchanged. Check that it has none."
    headers = ["Stress", "Products left unchanged", "Changes"]
    return from_rows("Stress reach", "What each stress reaches", headers, rows, note)


def shows_table(run: Run) -> Table:
    errors, rows = run.errors_of_shows(), []
    for name, value in run.shows().items():
        figure = Cell(value, style_for(value) if value % 1 else WHOLE, standard_error=errors.get(name))
        rows.append((Cell(name, PLAIN, run.book.shows[name].span), figure))
    return from_rows("Results", "Results", ["", ""], rows)


def subtotal_tables(run: Run, heading: Callable[[str], str] = str) -> list[Table]:
    if (frame := run.subtotals()) is None:
        return []
    shown, key_count = frame.head(_MOST_SUBTOTALS), len(run.request.by)
    *keys, policies, count = frame.columns[: key_count + 2]
    columns = [Column(key, shown[key].to_list()) for key in keys]
    columns += [
        Column(heading(policies), shown[policies].to_list(), WHOLE),
        Column(heading(count), shown[count].to_list()),
    ]
    columns += [Column(heading(name), shown[name].to_list(), MONEY) for name in main_sums(run)]
    note = f"The first {_MOST_SUBTOTALS:,} of {len(frame):,}." if len(frame) > _MOST_SUBTOTALS else ""
    return [Table("Subtotals", f"Subtotals by {' and '.join(keys)}", columns, note)]
