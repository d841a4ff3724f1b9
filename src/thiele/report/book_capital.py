"""A book's `total` and `show` lines, sorted for its report into stresses, capital and other results."""

import re

from thiele.errors import Span
from thiele.ir import nodes as ir
from thiele.ir.program import Show
from thiele.portfolio.run import Run
from thiele.portfolio.stress_reach import stresses_in
from thiele.report.tables import MONEY, PLAIN, Cell, Column, Table, from_rows, style_for

_STRESSED_RESERVE = re.compile(r"epv\(loss,stress:\w+\)")


def _formula(line: Show) -> str:
    """The formula on one line, without the spaces and the last comma that breaking it over several leaves."""
    return " ".join(line.value.span.text.split()).replace("( ", "(").replace(", )", ")").replace(" )", ")")


class Capital:
    """A stress is a `total` that takes a result under a stress, and capital is any `show` that reads such a total."""

    def __init__(self, run: Run) -> None:
        self._run, self._shown = run, run.shows()
        self._totals = {
            name: line for each in run.programs.values() for name, line in each.shows.items() if line.is_summed
        }
        self._stressed = {name: line for name, line in self._totals.items() if stresses_in(line.value)}
        self._capital = {name: line for name, line in run.book.shows.items() if self._reads_a_stress(line.value)}

    def _reads_a_stress(self, formula: ir.Node) -> bool:
        return any(name.rpartition(".")[2] in self._stressed for name in formula.dependencies.inputs)

    def headline(self) -> list[tuple[str, Cell]]:
        """The last line of capital, which is the one that gathers the others."""
        return [(name, Cell(self._shown[name], style_for(self._shown[name]))) for name in list(self._capital)[-1:]]

    def stresses(self) -> Table:
        lines, outputs = self._stressed, self._run.outputs
        columns = [
            Column("Total", [Cell(name, PLAIN, line.span) for name, line in lines.items()]),
            Column("Whole book", [outputs.totals[name] for name in lines], MONEY),
        ]
        # Only a stressed reserve can be set against the reserve: any other total may be a difference already.
        changes = [
            outputs.totals[name] - outputs.totals["epv_loss"]
            if _STRESSED_RESERVE.fullmatch(_formula(line).replace(" ", ""))
            else None
            for name, line in lines.items()
        ]
        if any(change is not None for change in changes):
            columns.append(Column("Change in the reserve", changes, MONEY))
        for product, sums in outputs.by_product.items() if len(outputs.by_product) > 1 else ():
            columns.append(Column(product, [sums.get(name) for name in lines], MONEY))
        columns.append(Column("For each policy", [_formula(line) for line in lines.values()]))
        return Table("Stresses", "Totals under stress", columns)

    def definitions(self) -> Table:
        """Each line of each stress that a total uses, with the products in which it changes something."""
        lines: dict[tuple[str, str], tuple[Span, list[str]]] = {}
        for name in dict.fromkeys(name for line in self._stressed.values() for name in stresses_in(line.value)):
            for product, program in self._run.programs.items():
                if (stress := program.stresses[program.basis().name].get(name)) is None:
                    continue
                used = [change.span for change in stress.changes]
                for span in (*used, *stress.unused):
                    _, products = lines.setdefault((name, " ".join(span.text.split())), (span, []))
                    products += [product or program.title] * (span in used)
        rows = [
            (name, Cell(text, PLAIN, span), ", ".join(dict.fromkeys(products)) or "nothing, so it is not used")
            for (name, text), (span, products) in lines.items()
        ]
        note = (
            "Each applies from the valuation date, with premiums as priced. In a line, “base” is the value before it."
        )
        return from_rows("Stress definitions", "What each stress changes", ["Stress", "Line", "Applies to"], rows, note)

    def _rows(self, lines: dict[str, Show], values: dict[str, float]) -> list[tuple[Cell, str, Cell]]:
        is_of_shows, rows = values is self._shown, []
        errors = self._run.errors_of_shows() if is_of_shows else self._run.scenario_sums.standard_errors()
        for name, line in lines.items():
            figure = Cell(values[name], style_for(values[name] or 100), standard_error=errors.get(name))
            rows.append((Cell(name, PLAIN, line.span), _formula(line), figure))
        return rows

    def capital(self) -> Table:
        return from_rows("Capital", "Capital", ["Result", "Formula", "Value"], self._rows(self._capital, self._shown))

    def other_results(self) -> Table:
        """The `total` and `show` lines that are not about stresses."""
        totals = {name: line for name, line in self._totals.items() if name not in self._stressed}
        shows = {name: line for name, line in self._run.book.shows.items() if name not in self._capital}
        rows = [
            (name, f"the sum of {text}", value) for name, text, value in self._rows(totals, self._run.outputs.totals)
        ]
        return from_rows(
            "Results", "Other results", ["Result", "Formula", "Value"], rows + self._rows(shows, self._shown)
        )
