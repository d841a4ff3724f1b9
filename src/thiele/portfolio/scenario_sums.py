"""This module reads a book's sums in each scenario: as a table, and as standard errors of their means."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from thiele.arrays import Floats
from thiele.ir import nodes as ir
from thiele.ir.form import walk
from thiele.ir.reach import reads_scenarios
from thiele.ir.signatures import STATISTICS
from thiele.portfolio.outputs import Outputs
from thiele.portfolio.scenario_batches import differs_by_scenario
from thiele.results.standard_errors import NOT_GIVEN, error_of, linearised
from thiele.results.valuation import Valuation


class ScenarioSums:
    """These are the sums of a run that has ended, under the names `NAME` and `PRODUCT.NAME`.

    `varying` has each scenario's value of those that come from scenarios. It is NaN for a sum that is not the mean of
    such values, as one of percentiles or of `max(reserve(t), 0)` is not.
    """

    def __init__(self, outputs: Outputs) -> None:
        self._outputs, self._sums = outputs, outputs.by_scenario()
        self.varying: dict[str, Floats] = {}
        for product, totals in outputs.by_product.items():
            for name, mean in totals.items():
                if self._comes_from_scenarios(product, name):
                    self.varying[f"{product}.{name}"] = self._if_its_mean_is(product, name, mean)
        for name in outputs.summed:
            own = [f"{product}.{name}" for product, totals in outputs.by_product.items() if name in totals]
            if any(each in self.varying for each in own):
                self.varying[name] = np.sum([self.varying.get(each, self._sums[each]) for each in own], axis=0)

    def _comes_from_scenarios(self, product: str, name: str) -> bool:
        program = self._outputs.programs[product]
        if name in program.shows:
            return reads_scenarios(program, program.shows[name].value)
        return name.startswith("epv_") and program.basis().reads_a_scenario(program.basis().cashflows)

    def _if_its_mean_is(self, product: str, name: str, mean: float) -> Floats:
        values, show = self._sums[f"{product}.{name}"], self._outputs.programs[product].shows.get(name)
        is_a_mean = show is None or (
            differs_by_scenario(show.value) and abs(values.mean() - mean) <= 1e-8 * np.abs(values).max()
        )
        return values if is_a_mean else np.full(len(values), np.nan)

    def standard_errors(self, product: str | None = None) -> dict[str, float]:
        """Those of the whole book's sums, or of one product's."""
        prefix = "" if product is None else f"{product}."
        names = [name for name in self._outputs.summed if prefix + name in self.varying]
        return {name: error_of(self.varying[prefix + name]) for name in names}

    def standard_error(self, sums: Valuation, formula: ir.Node) -> float | None:
        """That of a formula in the sums. It is None if it owes nothing to scenarios, and NaN if none can be given."""
        nodes = walk(formula)
        read = [node for node in nodes if isinstance(node, ir.Input) and node.name in self.varying]
        if not read:
            return None
        if any(isinstance(node, ir.Result) and node.signature in STATISTICS for node in nodes):
            return NOT_GIVEN
        return error_of(linearised(sums, formula, {node: self.varying[node.name] for node in read}))

    def table(self, by: Sequence[str]) -> pl.DataFrame:
        """A row for each scenario, or for each product in each if `by` names both."""
        outputs, frames = self._outputs, []
        labels = pl.Series("scenario", outputs.book.scenario_labels, pl.String)
        for product in outputs.programs if "product" in by else [None]:
            prefix = "" if product is None else f"{product}."
            keys = {"scenario": labels, "product": pl.Series([product] * len(labels), dtype=pl.String)}
            columns = [keys[name].alias(name) for name in by]
            for name in ("policies", "count", *outputs.summed):
                values = self._sums.get(prefix + name, np.zeros(len(labels)))
                columns.append(
                    pl.Series(name + "_" * (name in by), values.astype(int) if name == "policies" else values)
                )
            frames.append(pl.DataFrame(columns))
        whole = pl.concat(frames)
        return whole[np.arange(len(whole)).reshape(len(frames), -1).T.ravel()] if by[0] == "scenario" else whole
