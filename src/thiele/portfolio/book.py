"""A whole book: read, valued and handed on in batches, so that memory does not grow with its size."""

import re
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from thiele.arrays import Floats
from thiele.errors import Diagnostic, ThieleError, error
from thiele.portfolio.batch import MOST_FAULTS, Job, Valued, is_costly, output_columns, summed_columns, value_batch
from thiele.portfolio.cells import Cells, Prepared
from thiele.portfolio.columns import Columns, known_names, match_columns
from thiele.portfolio.row_faults import row_list
from thiele.portfolio.run_off import RunOff, RunOffWanted
from thiele.portfolio.sources import open_policies
from thiele.portfolio.typed_files import Frame
from thiele.results.review import require_contract
from thiele.results.valuation import Valuation

STEPS = {"yearly": 1, "monthly": 12}
BATCH = 500_000
FRAME_BATCH = 1_000_000  # for policies that are in memory already
COSTLY_BATCH = 20_000  # where each policy has a projection of its own, and so nothing is gained by more


@dataclass(frozen=True)
class PortfolioRun:
    """`policies` has a row for each policy and `cashflows` one for each step; `subtotals` is None without `by`."""

    policies: pl.DataFrame
    cashflows: pl.DataFrame
    totals: dict[str, float]
    subtotals: pl.DataFrame | None
    used_columns: tuple[str, ...]
    ignored_columns: tuple[str, ...]
    defaulted_inputs: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass
class Book:
    """Iterate over `frames()` to run it. The totals are whole once that ends."""

    valuation: Valuation
    source: object
    step: str | None = None
    by: str | None = None
    sheet: str | None = None
    scheduler: str | None = None
    with_reserves: bool = False
    batch_size: int | None = None
    totals: dict[str, float] = field(default_factory=dict)
    run_off: RunOff = field(default_factory=RunOff)
    subtotals: pl.DataFrame | None = None
    warnings: dict[object, Diagnostic] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.step is not None and self.step not in STEPS:
            raise error(None, f"`{self.step}` is not a step", "use `monthly` or `yearly`")
        self.program = program = require_contract(self.valuation.program)
        self.job = Job(program, RunOffWanted(STEPS[self.step], self.with_reserves) if self.step else None)
        output_columns(program)  # Two of one name are refused before any policy is read.
        if self.step and "step" in program.cashflows:
            raise error(
                program.cashflows["step"].span, "the cashflow output has a column `step` of its own", "rename this"
            )
        self.policies = open_policies(self.source, known_names(program), self.sheet)
        self.columns: Columns = match_columns(program, self.policies, self.valuation.settings, self.by)
        self.cells = Cells(program, self.policies, self.columns, self.valuation.settings)
        self.totals = dict.fromkeys(["policies", "count", *summed_columns(program)], 0.0)
        self._unvalued: list[tuple[int, Diagnostic]] = []
        self._is_cut = False

    def _prepared(self) -> Iterator[Prepared]:
        usual = FRAME_BATCH if isinstance(self.policies, Frame) else BATCH
        size = self.batch_size or (COSTLY_BATCH if is_costly(self.program) else usual)
        for prepared in self.cells.batches(size):
            # Past so many faults, the rest of the file is only checked.
            if prepared.batch.size and self._fault_count < MOST_FAULTS:
                yield prepared
            else:
                self._is_cut |= bool(prepared.batch.size)

    @property
    def _fault_count(self) -> int:
        return self.cells.reader.faults.bad_rows + len(self._unvalued)

    def _valued(self) -> Generator[tuple[Prepared, Valued], None, None]:
        if self.scheduler is None:
            yield from ((each, value_batch(self.job, each.batch)) for each in self._prepared())
        else:
            from thiele.portfolio.cluster import on_cluster

            yield from on_cluster(self.scheduler, self.job, self._prepared())

    def frames(self, progress: Callable[[float], None] = lambda _: None) -> Generator[pl.DataFrame, None, None]:
        with closing(self._valued()) as batches:
            for prepared, valued in batches:
                self._unvalued += [(int(prepared.rows[place]), fault) for place, fault in valued.faults]
                if not self._fault_count:
                    yield self._take(prepared, valued)
                progress(self.policies.done)
        if self._fault_count:
            raise ThieleError(*self._faults())
        if not self.totals["policies"]:
            raise error(None, f"{self.policies.name} has no policies", "add a row for each, under the header")
        self.run_off = self.run_off.padded(list(self.program.cashflows))

    def _take(self, prepared: Prepared, valued: Valued) -> pl.DataFrame:
        columns = [
            pl.Series(name, values, nan_to_null=name in self.program.shows) for name, values in valued.columns.items()
        ]
        frame, size = pl.DataFrame([prepared.ids.alias("policy_id"), *columns]), prepared.batch.size
        counts: Floats = np.broadcast_to(np.ravel(prepared.batch.counts), size)
        summed = frame.select(summed_columns(self.program))
        for name, value in {"policies": size, "count": counts.sum(), **summed.sum().row(0, named=True)}.items():
            self.totals[name] += float(value)
        if prepared.groups is not None:
            counted = pl.DataFrame({"by ": prepared.groups, "policies ": np.ones(size, int), "count ": counts}).hstack(
                summed
            )
            every = pl.concat([counted] if self.subtotals is None else [self.subtotals, counted])
            self.subtotals = every.group_by("by ", maintain_order=True).sum()
        self.run_off.add(valued.run_off)
        self.warnings = valued.warnings | self.warnings
        return frame

    def _faults(self) -> list[Diagnostic]:
        """Bad cells, then the policies that could not be valued. Each cause is given once."""
        found = self.cells.reader.faults.diagnostics()
        by_cause: dict[object, tuple[Diagnostic, list[int]]] = {}
        for row, fault in sorted(self._unvalued, key=lambda each: each[0]):
            cause = fault.span, re.sub(r"-?\d[\d.,e+-]*", "", fault.message)  # Each policy has its own numbers.
            by_cause.setdefault(cause, (fault, []))[1].append(row)
        for fault, rows in by_cause.values():
            found.append(
                replace(fault, message=f"{row_list(rows, len(rows))} of {self.policies.name}: {fault.message}")
            )
        at_least = "at least " * (self._is_cut or len(self._unvalued) >= MOST_FAULTS)
        counted = f"{at_least}{self._fault_count:,} of {self.cells.reader.rows_read:,} rows"
        return [
            *found,
            Diagnostic(None, f"{counted} cannot be valued, so nothing is written", place=self.policies.name),
        ]

    def cashflows(self) -> pl.DataFrame:
        steps = max([0, *map(len, self.run_off.cashflows.values())])
        return pl.DataFrame({"step": np.arange(1, steps + 1), **self.run_off.cashflows})

    def sorted_subtotals(self) -> pl.DataFrame | None:
        """Numbers in the order of their size, then texts."""
        if self.subtotals is None or self.columns.by is None:
            return None
        ordered = self.subtotals.sort(pl.col("by ").cast(pl.Float64, strict=False), "by ", nulls_last=True)
        for name, wanted in {
            "policies ": "policies",
            "count ": "count",
            "by ": self.policies.headers[self.columns.by],
        }.items():
            ordered = ordered.rename({name: wanted if wanted not in ordered.columns else f"{wanted}_"})
        return ordered

    def all_warnings(self) -> list[Diagnostic]:
        return [*self.program.warnings, *self.cells.warnings(), *self.warnings.values()]

    def collected(self) -> PortfolioRun:
        policies = pl.concat(list(self.frames()), rechunk=False)
        columns, warnings = self.columns, tuple(map(str, self.all_warnings()))
        return PortfolioRun(
            policies,
            self.cashflows(),
            self.totals,
            self.sorted_subtotals(),
            tuple(columns.used),
            columns.ignored,
            columns.defaults,
            warnings,
        )
