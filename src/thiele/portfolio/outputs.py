"""Putting the results of batches together: each policy's row, the totals, the subtotals and the cashflows."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from thiele.arrays import Floats, add_to
from thiele.dates import step_ends
from thiele.errors import Diagnostic, error
from thiele.ir.book import Book, summed_columns
from thiele.ir.contract import GROUPS
from thiele.ir.program import Program
from thiele.portfolio.batch import ENDED, UNWRITTEN, Valued, output_columns
from thiele.portfolio.extract import Prepared
from thiele.portfolio.run_off import RunOff, RunOffWanted

PROFIT_COLUMNS = ("profit_signature", "value_in_force")


class Stream(NamedTuple):
    """What one set of cashflows is for: a product, and a group if they are split by a column."""

    product: str
    group: str | None


class Outputs:
    """The results of a run so far. `tallies` counts policies by what is worth saying of them.

    Each of the `watchers` is shown every piece with its results.
    """

    def __init__(
        self,
        book: Book,
        programs: Mapping[str, Program],
        wanted: RunOffWanted | None,
        valuation_day: float | None,
        cashflows_by: str | None,
    ) -> None:
        self.book, self.programs, self.wanted, self.valuation_day = book, programs, wanted, valuation_day
        self.labels = list(dict.fromkeys(label for program in programs.values() for label in program.cashflows))
        totals = [name for program in programs.values() for name, show in program.shows.items() if show.is_summed]
        self.summed = list(dict.fromkeys([*totals, *(f"epv_{name}" for name in (*self.labels, *GROUPS, "loss"))]))
        every = [name for program in programs.values() for name in output_columns(program)]
        self.unsummed = [name for name in dict.fromkeys(every) if name not in self.summed]
        self.totals = dict.fromkeys(["policies", "count", *self.summed], 0.0)
        self.by_product = {
            name: dict.fromkeys(["policies", "count", *summed_columns(each)], 0.0) for name, each in programs.items()
        }
        self.run_offs: dict[Stream, RunOff] = {}
        self.warnings: dict[Hashable, Diagnostic] = {}
        self.tallies = Counter[str]()
        self._by_scenario: dict[str, dict[str, Floats]] = {name: {} for name in programs}
        self.watchers: list[Callable[[Prepared, Sequence[Valued]], None]] = []
        self._split_by = None if cashflows_by == "product" and book.has_named_products else cashflows_by
        tested = [name for name, program in programs.items() if program.profit_test]
        self.profit_tested = tested if wanted and wanted.with_profits else []
        self._subtotals: pl.DataFrame | None = None
        self._require_distinct_names()

    def _require_distinct_names(self) -> None:
        own = ["step", *["date"] * (self.valuation_day is not None), *["product"] * self.book.has_named_products]
        own += PROFIT_COLUMNS if self.profit_tested else ()
        for program in self.programs.values():
            for name in [*own, self._split_by or ""] if self.wanted else ():
                if name in program.cashflows:
                    raise error(
                        program.cashflows[name].span,
                        f"the cashflow output has a column `{name}` of its own",
                        "rename this",
                    )
            spans = {name: each.span for name, each in program.unknowns.items()}
            for name, span in (spans | {name: each.span for name, each in program.shows.items()}).items():
                if name == "product" and self.book.has_named_products:
                    raise error(span, "a book's output has a column `product` of its own", "rename this")
                if name in self.summed and name not in summed_columns(program):
                    raise error(span, f"`{name}` is a `total` of another product, but is not summed here", "rename one")
        if self._split_by in own:
            raise error(
                None, f"the cashflow output has a column `{self._split_by}` of its own", "split by another column"
            )

    def take(self, prepared: Prepared, results: Sequence[Valued]) -> pl.DataFrame:
        """Add a piece to the totals, and give its policies' rows."""
        names = list(self.programs)
        for watcher in self.watchers:
            watcher(prepared, results)
        for part, valued in zip(prepared.parts, results, strict=True):
            product = names[part.batch.product]
            sums = {
                "policies": part.batch.size,
                "count": np.broadcast_to(part.batch.counts, (part.batch.size, 1)).sum(),
            }
            sums |= {name: _sum(valued.columns[name]) for name in self.summed if name in valued.columns}
            for name, value in sums.items():
                self.totals[name] += float(value)
                self.by_product[product][name] += float(value)
            self.run_offs.setdefault(Stream(product, part.group), RunOff()).add(valued.run_off)
            self.warnings = valued.warnings | self.warnings
            self.tallies += valued.tallies
            for name, in_each in valued.by_scenario.items():
                add_to(self._by_scenario[product], name, in_each)
        columns = [prepared.ids.alias("policy_id")]
        if self.book.has_named_products:
            products = _scattered(
                prepared, [np.full(part.batch.size, float(part.batch.product)) for part in prepared.parts], 0.0
            )
            columns.append(pl.Series("product", names).gather(products.astype(np.intp)))
        shown = {name for program in self.programs.values() for name in program.shows}
        for name in (*self.unsummed, *self.summed):
            values = _scattered(
                prepared, [each.columns.get(name) for each in results], 0.0 if name in self.summed else np.nan
            )
            columns.append(
                pl.Series(name, values, nan_to_null=name in shown or (name in self.unsummed and len(names) > 1))
            )
        frame = pl.DataFrame(columns)
        if prepared.groups:
            counts = [np.broadcast_to(np.ravel(part.batch.counts), part.batch.size) for part in prepared.parts]
            self._add_subtotals(prepared.groups, _scattered(prepared, counts, 0.0), frame)
        return frame

    def _add_subtotals(self, groups: Sequence[pl.Series], counts: Floats, frame: pl.DataFrame) -> None:
        # A name that ends in a space cannot be that of a result.
        keys = {f"{number} ": group for number, group in enumerate(groups)}
        counted = pl.DataFrame({**keys, "policies ": np.ones(len(counts), int), "count ": counts}).hstack(
            frame.select(self.summed)
        )
        every = pl.concat([counted] if self._subtotals is None else [self._subtotals, counted])
        self._subtotals = every.group_by(list(keys), maintain_order=True).sum()

    def subtotals(self, headers: Sequence[str]) -> pl.DataFrame | None:
        """The sums for each group, under those headers. Numbers come in the order of their size, and then texts."""
        if self._subtotals is None:
            return None
        keys = self._subtotals.columns[: len(headers)]
        order = [each for key in keys for each in (pl.col(key).cast(pl.Float64, strict=False), pl.col(key))]
        ordered = self._subtotals.sort(order, nulls_last=True)
        for name, wanted in (("policies ", "policies"), ("count ", "count"), *zip(keys, headers, strict=True)):
            while wanted in ordered.columns:
                wanted += "_"
            ordered = ordered.rename({name: wanted})
        return ordered

    def by_scenario(self) -> dict[str, Floats]:
        """Each sum in each scenario, as `NAME` and `PRODUCT.NAME`. A product with no scenarios is the same in all."""
        alike, sums = np.zeros(len(self.book.scenario_labels)), dict[str, Floats]()
        for product, totals in self.by_product.items():
            for name, mean in totals.items():
                sums[f"{product}.{name}"] = self._by_scenario[product].get(name, mean + alike)
                add_to(sums, name, sums[f"{product}.{name}"])
        return sums

    def run_off(self) -> RunOff:
        """The run-off of the whole book."""
        whole = RunOff()
        for each in self.run_offs.values():
            whole.add(each)
        return whole.padded(self.labels)

    def cashflows(self) -> pl.DataFrame:
        """A row for each step of each product, and of each group if they are split."""
        streams = sorted(self.run_offs, key=lambda each: (list(self.programs).index(each.product), each.group or ""))
        return pl.concat([self._cashflows_of(stream) for stream in streams])

    def _cashflows_of(self, stream: Stream) -> pl.DataFrame:
        run_off = self.run_offs[stream].padded(self.labels)
        steps = len(run_off.signature)
        columns = [pl.Series("step", np.arange(1, steps + 1))]
        if self.valuation_day is not None and self.wanted is not None:
            days = step_ends(self.valuation_day, steps, 12 // self.wanted.frequency)
            columns.append(pl.Series("date", days.astype(np.int32)).cast(pl.Date))
        if self.book.has_named_products:
            columns.append(pl.Series("product", [stream.product] * steps, dtype=pl.String))
        if self._split_by is not None:
            columns.append(pl.Series(self._split_by, [stream.group] * steps, dtype=pl.String))
        columns += [pl.Series(label, values) for label, values in run_off.cashflows.items()]
        profits = dict(zip(PROFIT_COLUMNS, (run_off.signature, run_off.value_in_force), strict=True))
        for name, values in profits.items() if self.profit_tested else ():
            # A product with no profit test has blanks, which cannot be taken for a profit of 0.
            columns.append(
                pl.Series(name, values if stream.product in self.profit_tested else [None] * steps, pl.Float64)
            )
        return pl.DataFrame(columns)

    def doubts(self) -> list[str]:
        """What is worth a warning in a valuation at a date."""
        said = {
            ENDED: "past the end of {its} term at the valuation date, and so worth nothing",
            UNWRITTEN: "issued after the valuation date, and valued as business still to be written",
        }
        counts = {what: self.tallies[what] for what in said if self.tallies[what] and self.valuation_day is not None}
        return [
            f"{count:,} {'policy is' if count == 1 else 'policies are'} "
            + said[what].format(its="its" if count == 1 else "their")
            for what, count in counts.items()
        ]


def _sum(values: Floats) -> float:
    """A total that has no answer for some policies is the sum over the others."""
    summed = values.sum()
    return float(np.nansum(values) if np.isnan(summed) else summed)


def _scattered(prepared: Prepared, by_part: Sequence[Floats | None], absent: float) -> Floats:
    """One value for each policy of the piece, in the order of the file."""
    if len(by_part) == 1 and by_part[0] is not None:
        return by_part[0]
    values = np.full(len(prepared.rows), absent)
    for part, own in zip(prepared.parts, by_part, strict=True):
        if own is not None:
            values[part.places] = own
    return values
