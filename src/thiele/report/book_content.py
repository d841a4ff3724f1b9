"""Everything that a book's report holds, whichever form it is written in."""

import hashlib
import os
from pathlib import Path

import numpy as np

from thiele.arrays import Floats, total
from thiele.dates import as_date, step_ends
from thiele.errors import Source
from thiele.ir.contract import OUTGO
from thiele.portfolio.profile import Profile
from thiele.portfolio.run import STEPS, Run
from thiele.portfolio.sources import reading
from thiele.report import book_profile, book_tables, words
from thiele.report.book_capital import Capital
from thiele.report.book_checks import BookChecks
from thiele.report.book_profits import BookProfits
from thiele.report.book_tables import WHOLE
from thiele.report.scenario_content import Outcomes
from thiele.report.tables import MONEY, PERCENT, PLAIN, Cell, Column, Figure, Table, from_rows
from thiele.tables.yield_curve import YieldCurve
from thiele.version import __version__

_CURVE_TERMS = np.array([1, 2, 3, 5, 7, 10, 15, 20, 30, 40, 50, 60], dtype=float)
_GROUP_ORDER = ("premiums", "charges", "benefits", "expenses")


def _hashes(name: str) -> dict[str, str]:
    """The SHA-256 of a file, or of each file in a folder of parts."""
    path, found = Path(name), {}
    with reading(name):
        for part in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
            with part.open("rb") as file:
                found[str(part)] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def _by_year(amounts: Floats, steps_a_year: int) -> Floats:
    padded = np.pad(amounts, (0, -len(amounts) % steps_a_year))
    summed: Floats = padded.reshape(-1, steps_a_year).sum(axis=1)
    return summed


class BookContent:
    """The report of a run that has ended. `profile` has seen all its pieces."""

    def __init__(self, run: Run, profile: Profile) -> None:
        self.run, self.book, self.profile = run, run.book, profile
        self.date = None if run.valuation_day is None else words.date_words(as_date(run.valuation_day))
        self.capital, self.checks = Capital(run), BookChecks(run)
        self.files_read = _hashes(run.policies.name) | run.book.files
        if self.checks.baseline is not None:
            self.files_read |= _hashes(str(self.checks.baseline))
        self.cashflows, self.reserves = self._yearly_run_off()
        self.profits = BookProfits(run)
        reserves = run.scenario_sums.varying.get("epv_loss")
        self.outcomes = None if reserves is None else Outcomes("reserve", reserves, WHOLE)

    def file_name(self, name: str) -> str:
        """The name relative to the book, so that the report does not depend on where it was run from."""
        return Path(os.path.relpath(name, Path(self.book.source.name).parent)).as_posix()

    def heading(self, name: str) -> str:
        """The words for one of the run's sums."""
        own = {"policies": "Rows valued", "count": "Policies", "epv_loss": "Reserve"}
        if name in own or name in book_tables.total_names(self.run):
            return own.get(name, name)
        return f"Present value of {name.removeprefix('epv_')}" if name.startswith("epv_") else name

    def headline(self) -> list[tuple[str, Cell]]:
        totals = self.run.outputs.totals
        error = self.run.scenario_sums.standard_errors().get("epv_loss")
        found = [
            ("Reserve", Cell(totals["epv_loss"], WHOLE, standard_error=error)),
            ("Policies", book_tables.count_cell(totals["count"])),
        ]
        amounts = book_profile.amounts_in_force(self.profile)
        return found + [(name, Cell(amount, WHOLE)) for name, amount in amounts.items()] + self.capital.headline()

    def scope(self) -> Table:
        run = self.run
        rows = [
            ("Valuation date", f"The end of {self.date}" if self.date else "Not stated: each row gives its duration"),
            ("Valued on", book_tables.basis_phrase(run)),
            ("Policy file", self.file_name(run.policies.name)),
            (
                "The reserve",
                "The present value of future benefits and expenses, less that of future premiums and charges. "
                "Negative reserves count in full.",
            ),
        ]
        if sheet := run.request.sheet or (self.book.sheet if run.request.policies is None else None):
            rows.insert(3, ("Sheet", sheet))
        return from_rows("Scope", "What was valued", ["", ""], rows)

    def by_product(self) -> Table:
        run = self.run
        names = [
            "count",
            "epv_loss",
            *(f"epv_{group}" for group in _GROUP_ORDER if group in book_tables.groups_in_use(run)),
        ]
        sums = [*run.outputs.by_product.values(), run.outputs.totals]
        labels: list[Figure] = [*(self.product_name(name) for name in run.programs), "Total"]
        if len(run.programs) == 1:
            labels, sums = labels[:1], sums[:1]
        columns = [Column("Product", labels)]
        for name in names:
            header = self.heading(name).removeprefix("Present value of ").capitalize()
            cells = [
                book_tables.count_cell(each[name]) if name == "count" else Cell(each[name], MONEY) for each in sums
            ]
            columns.append(Column(header, cells))
        if self.outcomes:
            errors = [run.scenario_sums.standard_errors(name).get("epv_loss") for name in (*run.programs, None)]
            cells = [Cell(0.0, MONEY, standard_error=each).error_cell for each in errors[: len(labels)]]
            columns.insert(3, Column("Standard error", cells))
        note = "Premiums, benefits and expenses are present values at the valuation date."
        return Table("By product", "Reserve by product", columns, note, totals=len(run.programs) > 1)

    def product_name(self, name: str) -> str:
        return name or self.book.title

    def all_sums(self) -> Table:
        table = book_tables.totals_table(self.run, self.heading)
        return Table("All sums", "Every sum, by cashflow", table.columns)

    def subtotals(self) -> list[Table]:
        return book_tables.subtotal_tables(self.run, self.heading)

    def stress_reach(self) -> Table:
        return book_tables.reach_table(self.run)

    def in_force(self) -> Table:
        return book_profile.in_force_table(self.profile, self.product_name)

    def reconciliation(self) -> Table:
        table = book_tables.rows_table(self.run)
        note = "The rows read are those skipped and those valued. A row that two rules skip is under the first."
        columns = [Column(header, each.values) for header, each in zip(("Rows", "Number"), table.columns, strict=True)]
        return Table("Rows", "Reconciliation of rows", columns, note, totals=1)

    def data(self) -> Table:
        return Table("Data", "Columns and inputs", book_tables.data_table(self.run).columns)

    def largest(self) -> Table:
        return book_profile.largest_table(self.run, self.profile)

    def oddest(self) -> Table:
        return book_profile.oddest_table(self.run, self.profile)

    def _yearly_run_off(self) -> tuple[dict[str, Floats], Floats]:
        """Each group's cashflows by year, and the reserves as each year opens. Products may group one label apart."""
        run, steps_a_year = self.run, STEPS[self.run.request.step or "yearly"]
        whole = run.outputs.run_off()
        steps = max([0, *map(len, whole.cashflows.values())])
        by_group: dict[str, list[Floats]] = {group: [] for group in _GROUP_ORDER}
        for stream, run_off in run.outputs.run_offs.items():
            for label, amounts in run_off.cashflows.items():
                padded = np.pad(amounts[:steps], (0, max(steps - len(amounts), 0)))
                by_group[run.programs[stream.product].cashflows[label].group].append(padded)
        cashflows = {group: _by_year(np.asarray(total(each)), steps_a_year) for group, each in by_group.items() if each}
        years = -(-steps // steps_a_year)
        reserves = np.pad(whole.reserves, (0, years * steps_a_year + 1 - len(whole.reserves)))
        return cashflows, reserves[::steps_a_year]

    def run_off(self) -> Table:
        years = len(self.reserves) - 1
        columns = [Column("Year", np.arange(1, years + 1))]
        if self.run.valuation_day is not None and years:
            columns.append(
                Column("Ending", [str(as_date(day)) for day in step_ends(self.run.valuation_day, years, 12)])
            )
        columns.append(Column("Opening reserve", self.reserves[:-1], WHOLE))
        columns += [Column(group.capitalize(), amounts, WHOLE) for group, amounts in self.cashflows.items()]
        net = np.zeros(years) + total(OUTGO[group] * amounts for group, amounts in self.cashflows.items())
        note = "The cashflows are not discounted. Each reserve is for the policies written by then."
        return Table("Run-off", "Expected cashflows and reserves", [*columns, Column("Net outgo", net, WHOLE)], note)

    def bases(self) -> list[Table]:
        """Each product's bases in words, and then its cashflows, since those hold the expenses that are assumed."""
        found = []
        for name, program in self.run.programs.items():
            for basis in program.bases_in_use():
                table = words.basis_table(program, basis)
                role = ", on which it is valued" * (basis.name == program.default_basis)
                title = f"{self.product_name(name)}: basis {basis.name}{role}"
                found.append(Table(f"Basis {name} {basis.name}", title, table.columns, table.note))
            terms, title = words.cashflow_terms(program), f"{self.product_name(name)}: what is paid"
            found.append(Table(f"Cashflows {name}", title, terms.columns, terms.note))
        return found

    def formulas(self) -> Table:
        """What the names in the bases and the amounts stand for. Products that share a line list it once."""
        rows = [row for program in self.run.programs.values() for row in words.named_formulas(program).rows()]
        distinct = {tuple(map(str, row)): row for row in rows}
        return from_rows("Formulas", "Named formulas", ["Name", "Stands for"], [row[:2] for row in distinct.values()])

    def curves(self) -> dict[str, YieldCurve]:
        """Each distinct yield curve, under the name of the first basis that discounts by it."""
        found: dict[bytes, tuple[str, YieldCurve]] = {}
        for program in self.run.programs.values():
            for basis in program.bases_in_use():
                for curve in basis.interest.yield_curves if basis.interest else ():
                    is_taken = basis.name in (name for name, _ in found.values())
                    name = f"{basis.name}, curve {len(found) + 1}" if is_taken else basis.name
                    found.setdefault(curve.terms.tobytes() + curve.forwards.tobytes(), (name, curve))
        return dict(found.values())

    def curve_table(self) -> Table:
        curves = self.curves()
        columns = [Column("Term in years", _CURVE_TERMS if curves else [])]
        columns += [Column(name, np.ravel(curve.spot_rate(_CURVE_TERMS)), PERCENT) for name, curve in curves.items()]
        return Table("Yield curve", "Spot rates", columns, "Effective yearly rates from the valuation date.")

    def warnings(self) -> list[Cell]:
        return [Cell(found.message, PLAIN, found.span) for found in self.run.warnings()]

    def sources(self) -> list[Source]:
        every = [source for each in (self.book.own, *self.book.products.values()) for source in each.sources]
        return list({self.file_name(source.name): source for source in every}.values())

    def files(self) -> Table:
        hashes = {self.file_name(name): digest for name, digest in self.files_read.items()}
        return from_rows("Files", "Files read", ["File", "SHA-256"], list(hashes.items()))

    def tables(self) -> list[Table]:
        """All that the page has, as the sheets of a workbook."""
        summary = [*self.headline(), *self.scope().rows(), ("Checks", self.checks.summary), ("thiele", __version__)]
        source = [
            (self.file_name(each.name), number, line)
            for each in self.sources()
            for number, line in enumerate(each.text.splitlines(), 1)
        ]
        signing = [(role, "", "", "", "") for role in ("Prepared by", "Checked by", "Approved by")]
        found = [
            from_rows("Summary", self.book.title, ["Result", "Value"], summary),
            from_rows("Warnings", "Warnings", ["Warning"], [[each] for each in self.warnings()]),
            *(self.by_product(), self.in_force(), self.capital.other_results(), *self.subtotals(), self.all_sums()),
            *(self.capital.stresses(), self.capital.capital(), self.stress_reach(), self.capital.definitions()),
            *((self.outcomes.table(), self.outcomes.convergence_table()) if self.outcomes else ()),
            *(self.reconciliation(), self.data(), self.largest(), self.oddest(), self.run_off()),
            *(self.profits.by_product(), self.profits.by_year()),
            *(*self.bases(), self.formulas(), self.curve_table(), self.checks.table()),
            from_rows("Sign-off", "Sign-off", ["Role", "Name", "Position", "Signature", "Date"], signing),
            self.files(),
            from_rows("Source", "Source", ["File", "Line", "Text"], source),
        ]
        return [table for table in found if len(table)]
