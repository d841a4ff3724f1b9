"""A book's `total` and `show` lines, sorted for its report into stresses, capital and other results."""

import re

from thiele.ir import nodes as ir
from thiele.ir.form import walk
from thiele.ir.program import Show
from thiele.portfolio.run import Run
from thiele.report.tables import MONEY, PLAIN, Cell, Column, Table, from_rows, style_for

_STRESS = re.compile(r"\bstress\s*:")
_STRESSED_RESERVE = re.compile(r"epv\(loss,stress:\w+\)")


def _is_stressed(formula: ir.Node) -> bool:
    return any(isinstance(node, ir.Result) and _STRESS.search(node.span.text) for node in walk(formula))


def _formula(line: Show) -> str:
    return " ".join(line.value.span.text.split())


class Capital:
    """A stress is a `total` that takes a result under a stress, and capital is any `show` that reads such a total."""

    def __init__(self, run: Run) -> None:
        self._run, self._shown = run, run.shows()
        self._totals = {
            name: line for each in run.programs.values() for name, line in each.shows.items() if line.is_summed
        }
        self._stressed = {name: line for name, line in self._totals.items() if _is_stressed(line.value)}
        self._capital = {name: line for name, line in run.book.shows.items() if self._reads_a_stress(line.value)}

    def _reads_a_stress(self, formula: ir.Node) -> bool:
        return any(name.rpartition(".")[2] in self._stressed for name in formula.dependencies.inputs)

    def stresses(self) -> Table:
        lines, outputs = self._stressed, self._run.outputs
        columns = [
            Column("Total", [Cell(name, PLAIN, line.span) for name, line in lines.items()]),
            Column("For each policy", [_formula(line) for line in lines.values()]),
        ]
        for product, sums in outputs.by_product.items() if len(outputs.by_product) > 1 else ():
            columns.append(Column(product, [sums.get(name) for name in lines], MONEY))
        columns.append(Column("Whole book", [outputs.totals[name] for name in lines], MONEY))
        # Only a stressed reserve can be set against the reserve: any other total may be a difference already.
        changes = [
            outputs.totals[name] - outputs.totals["epv_loss"]
            if _STRESSED_RESERVE.fullmatch(_formula(line).replace(" ", ""))
            else None
            for name, line in lines.items()
        ]
        if any(change is not None for change in changes):
            columns.append(Column("Change in the reserve", changes, MONEY))
        return Table("Stresses", "Stresses", columns, "Each applies from the valuation date, with premiums as priced.")

    def _rows(self, lines: dict[str, Show], values: dict[str, float]) -> list[tuple[Cell, str, Cell]]:
        return [
            (Cell(name, PLAIN, line.span), _formula(line), Cell(values[name], style_for(values[name] or 100)))
            for name, line in lines.items()
        ]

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
