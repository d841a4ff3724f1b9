"""A book's profit signature and value in force, year by year, for its report."""

import numpy as np

from thiele.portfolio.run import STEPS, Run
from thiele.report.book_tables import WHOLE
from thiele.report.tables import MONEY, Column, Table


class BookProfits:
    """The profits of the products that have a profit test. With no such product, the arrays and tables are empty."""

    def __init__(self, run: Run) -> None:
        self._run, whole, steps_a_year = run, run.outputs.run_off(), STEPS[run.request.step or "yearly"]
        year_starts = np.arange(0, len(np.trim_zeros(whole.signature, "b")), steps_a_year)
        self.signature = np.add.reduceat(whole.signature, year_starts)
        self.value_in_force = whole.value_in_force[year_starts]

    def by_product(self) -> Table:
        run, values = self._run, dict.fromkeys(self._run.outputs.profit_tested, 0.0)
        for stream, run_off in run.outputs.run_offs.items():
            if stream.product in values:
                values[stream.product] += float(run_off.value_in_force[:1].sum())
        names, amounts = [name or run.book.title for name in values], list(values.values())
        if has_total := len(values) > 1:
            names, amounts = [*names, "Total"], [*amounts, sum(amounts)]
        note = "The profits still to come, after tax and capital, at each product's risk discount rate."
        if untested := [name for name in run.programs if name not in values]:
            note += f" Left out, for want of a profit test: {', '.join(untested)}."
        columns = [Column("Product", names), Column("Value in force", amounts, MONEY)]
        return Table("Value in force", "Value in force", columns, note, totals=has_total)

    def by_year(self) -> Table:
        columns = [
            Column("Year", np.arange(1, len(self.signature) + 1)),
            Column("Opening value in force", self.value_in_force, WHOLE),
            Column("Profit", self.signature, WHOLE),
        ]
        note = "The profits are not discounted. Each value is for the policies written by then."
        return Table("Profit signature", "Profit signature", columns, note)
