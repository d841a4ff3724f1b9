"""Evaluating a book's formulas over the rows of its policy file."""

import numpy as np

from thiele.arrays import Data, Flags, is_missing, is_text
from thiele.evaluate.evaluator import Evaluator, Policy
from thiele.evaluate.faults import explain
from thiele.ir import nodes as ir
from thiele.ir.form import walk
from thiele.ir.types import Type, Value
from thiele.portfolio.reader import PieceCells


def cells_read(*formulas: ir.Node) -> list[ir.Cell]:
    return [node for node in walk(*formulas) if isinstance(node, ir.Cell)]


class RowEvaluator(Evaluator):
    """Reads formulas for every row of a piece, as [row, 1]. A bad or blank cell is a fault only in `needed` rows.

    `latest` is a day that no date can be after, which may settle the century of a two-digit year.
    """

    def __init__(self, policy: Policy, cells: PieceCells, needed: Flags, latest: float | None = None) -> None:
        super().__init__(policy)
        self.cells, self.needed, self.latest = cells, needed, latest

    def column(self, formula: ir.Node) -> Data:
        """The formula's value. Needed rows in which it has none are noted as faults."""
        value = self.data(formula)
        wrong = (
            np.ravel(is_missing(value) if is_text(value) else ~np.isfinite(value)) & self.needed & ~self.cells.bad.mask
        )
        if wrong.any():
            fault = explain(self, formula, (int(wrong.argmax()), 0))
            position = next((cell.position for cell in cells_read(formula)), None)
            self.cells.bad.refuse(wrong, position, f"{fault.message}, at {fault.span}", fault.remedy)
        return value

    def holds(self, condition: ir.Node) -> Flags:
        """The needed rows that meet the condition."""
        holds: Flags = np.ravel(self.column(condition) == 1) & self.needed
        return holds

    def _compute(self, node: ir.Node) -> Value:
        if isinstance(node, ir.Cell):
            return self._cell(node)
        if isinstance(node, ir.Choice):
            self._read_each_way(node)
        return super()._compute(node)

    def _read_each_way(self, node: ir.Choice) -> None:
        """Evaluate each test and each value with only the rows that come to it marked as needed."""
        undecided = self.needed
        for arm in node.arms:
            test = np.ravel(self._for_rows(undecided, arm.test))
            if arm.value is not arm.test:
                self._for_rows(undecided & (test == 1), arm.value)
            undecided = undecided & (test == 0)
        if node.otherwise is not node.arms[0].test:
            self._for_rows(undecided, node.otherwise)

    def _for_rows(self, rows: Flags, node: ir.Node) -> Data:
        value = self._known[node] = RowEvaluator(self.policy, self.cells, rows, self.latest).data(node)
        return value

    def _cell(self, node: ir.Cell) -> Data:
        column = self.cells.column(node.position)
        if node.tests_blank:
            return column.blank(self.needed)[:, None].astype(float)
        if node.type is Type.TEXT:
            words, places = column.words(self.needed)
            return np.array([word.casefold() if node.is_caseless else word for word in words], dtype=str)[places, None]
        if node.type is Type.DATE:
            return column.dates(self.needed, self.latest)[:, None]
        values = column.numbers(self.needed, flags=node.type is Type.CONDITION)
        if node.type is Type.CONDITION:
            column.refuse(
                np.isfinite(values) & (values != 0) & (values != 1), "is not a yes or a no", "write Y or N", self.needed
            )
        return values[:, None]
