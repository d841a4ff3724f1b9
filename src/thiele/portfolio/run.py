"""A whole run of a book: read, valued and handed on in pieces, so that memory does not grow with its size."""

import re
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import polars as pl

from thiele.arrays import Data, scalar
from thiele.dates import as_date
from thiele.errors import Diagnostic, Span, ThieleError, error, suggest
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.faults import needed
from thiele.ir.book import Book
from thiele.ir.nodes import Node
from thiele.ir.program import Program
from thiele.portfolio.batch import MOST_FAULTS, Job, Valued, is_costly, value_batch
from thiele.portfolio.columns import known_names
from thiele.portfolio.extract import Extract, Prepared
from thiele.portfolio.outcome import BookRun, PortfolioRun, RowCounts
from thiele.portfolio.outputs import Outputs
from thiele.portfolio.oversights import idle_skips, personal_defaults
from thiele.portfolio.row_faults import row_list
from thiele.portfolio.run_off import RunOffWanted
from thiele.portfolio.scenario_batches import ready_for_a_book
from thiele.portfolio.scenario_sums import ScenarioSums
from thiele.portfolio.sources import open_policies
from thiele.portfolio.stress_reach import missed_risks
from thiele.portfolio.sums import Sums
from thiele.portfolio.typed_files import Frame
from thiele.results.review import require_contract

STEPS = {"yearly": 1, "monthly": 12}
BATCH = 500_000
FRAME_BATCH = 1_000_000  # For policies that are in memory already.
COSTLY_BATCH = 20_000  # Where each policy has a projection of its own, and so nothing is gained by more.
SCENARIO_TASK = 250_000  # Policies times scenarios, so that even a small book gives each worker of a cluster a share.


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a run is asked to do. `policies`, `sheet`, `valuation_day` and `basis` override the book's own.

    `step` is that of the cashflows, or None for none. `given` has, by product, the inputs set for all its policies.
    """

    policies: object = None
    sheet: str | None = None
    valuation_day: float | None = None
    basis: str | None = None
    given: Mapping[str, Mapping[str, Data]] = field(default_factory=dict)
    step: str | None = None
    by: Sequence[str] = ()
    cashflows_by: str | None = None
    with_reserves: bool = False
    scheduler: str | None = None
    batch_size: int | None = None


class Run:
    """Iterate over `frames()` to carry out a request. The totals in `outputs` are whole once that ends."""

    def __init__(self, book: Book, request: Request) -> None:
        if request.step is not None and request.step not in STEPS:
            raise error(None, f"`{request.step}` is not a step", "use `monthly` or `yearly`")
        self.book, self.request, self.basis = book, request, request.basis or book.basis
        self.valuation_day = book.valuation_day if request.valuation_day is None else request.valuation_day
        self.programs = {name: self._on_the_basis(name, program) for name, program in book.products.items()}
        with_profits = book.has_named_products or self.valuation_day is not None
        wanted = RunOffWanted(STEPS[request.step], request.with_reserves, with_profits) if request.step else None
        self.job = Job(tuple(self.programs.values()), wanted)
        self.outputs = Outputs(book, self.programs, wanted, self.valuation_day, request.cashflows_by)
        known = [*(name for program in self.programs.values() for name in known_names(program)), *book.column_names]
        self.policies = open_policies(
            self._source(), known, request.sheet or (book.sheet if request.policies is None else None)
        )
        given = {name: request.given.get(name, {}) for name in self.programs}
        self.extract = Extract(
            book, self.programs, self.policies, given, self.valuation_day, request.by, request.cashflows_by
        )
        self._unvalued: list[tuple[int, Diagnostic]] = []
        self._is_cut = False

    def _source(self) -> object:
        if self.request.policies is None and self.book.policies is None:
            remedy = 'name one, or add `policies from "FILE"` to a book'
            raise error(Span(self.book.source, 0, 0), "there is no policy file to value", remedy)
        return self.book.policies if self.request.policies is None else self.request.policies

    def _on_the_basis(self, name: str, program: Program) -> Program:
        require_contract(program)
        if program.issued is not None and self.valuation_day is None:
            remedy = 'give `--date 2026-12-31`, or `valued at date("2026-12-31")` in a book'
            raise error(program.issued.span, "this contract has a date of issue, so it needs a valuation date", remedy)
        if name and self.basis and self.basis not in program.bases:
            raise error(None, f"product `{name}` has no basis `{self.basis}`", suggest(self.basis, program.bases))
        return ready_for_a_book(program.on_basis(self.basis))

    @property
    def _fault_count(self) -> int:
        return self.extract.reader.faults.bad_rows + len(self._unvalued)

    def _batch_size(self) -> int:
        scenarios = max((each.scenarios.count for each in self.programs.values() if each.scenarios), default=0)
        if scenarios and self.request.scheduler is not None:
            return min(max(SCENARIO_TASK // scenarios, 1), COSTLY_BATCH)
        if any(map(is_costly, self.programs.values())):
            return COSTLY_BATCH
        return FRAME_BATCH if isinstance(self.policies, Frame) else BATCH

    def _prepared(self) -> Iterator[Prepared]:
        for prepared in self.extract.pieces(self.request.batch_size or self._batch_size()):
            # Past so many faults, the rest of the file is only checked.
            if prepared.parts and self._fault_count < MOST_FAULTS:
                yield prepared
            else:
                self._is_cut |= bool(prepared.parts)

    def _valued(self) -> Generator[tuple[Prepared, list[Valued]], None, None]:
        if self.request.scheduler is None:
            yield from ((each, [value_batch(self.job, batch) for batch in each.batches]) for each in self._prepared())
        else:
            from thiele.portfolio.cluster import on_cluster

            yield from on_cluster(self.request.scheduler, self.job, self._prepared())

    def frames(self, progress: Callable[[float], None] = lambda _: None) -> Generator[pl.DataFrame, None, None]:
        """The policies' results, a piece at a time. If any row is at fault, it raises once all have been read."""
        with closing(self._valued()) as pieces:
            for prepared, results in pieces:
                for part, valued in zip(prepared.parts, results, strict=True):
                    self._unvalued += [
                        (int(prepared.rows[part.places[place]]), fault) for place, fault in valued.faults
                    ]
                if not self._fault_count:
                    yield self.outputs.take(prepared, results)
                progress(self.policies.done)
        if self._fault_count:
            raise ThieleError(*self._faults())
        if not self.outputs.totals["policies"]:
            if sum(self.extract.skipped):
                raise error(
                    self.extract.rules.skips[0].span, f"every row of {self.policies.name} is skipped", "check the rules"
                )
            raise error(None, f"{self.policies.name} has no policies", "add a row for each, under the header")

    def _faults(self) -> list[Diagnostic]:
        """Bad cells, then the policies that could not be valued. Each cause is given once."""
        reader, name = self.extract.reader, self.policies.name
        found = reader.faults.diagnostics()
        by_cause: dict[object, tuple[Diagnostic, list[int]]] = {}
        for row, fault in sorted(self._unvalued, key=lambda each: each[0]):
            cause = str(fault.span), re.sub(r"-?\d[\d.,e+-]*", "", fault.message)  # Each policy has its own numbers.
            by_cause.setdefault(cause, (fault, []))[1].append(row)
        for fault, rows in by_cause.values():
            found.append(replace(fault, message=f"{row_list(rows, len(rows))} of {name}: {fault.message}"))
        at_least = "at least " * (self._is_cut or len(self._unvalued) >= MOST_FAULTS)
        counted = f"{at_least}{self._fault_count:,} of {reader.rows_read:,} rows"
        return [*found, Diagnostic(None, f"{counted} cannot be valued, so nothing is written", place=name)]

    # What is known once the frames have all been taken

    def row_counts(self) -> RowCounts:
        skipped = {skip.condition.span.text: 0 for skip in self.extract.rules.skips}
        for skip, count in zip(self.extract.rules.skips, self.extract.skipped, strict=True):
            skipped[skip.condition.span.text] += count
        valued = {name: int(totals["policies"]) for name, totals in self.outputs.by_product.items()}
        return RowCounts(self.extract.reader.rows_read, skipped, valued)

    def _sums(self) -> Sums:
        sums = {**self.outputs.totals, "skipped": float(sum(self.extract.skipped))}
        for product, totals in self.outputs.by_product.items():
            sums |= {f"{product}.{name}": value for name, value in totals.items()}
        return Sums(self.book, sums, self.outputs.by_scenario())

    def number(self, formula: Node) -> float:
        """The value of a formula in the book's sums."""
        return scalar(needed(Evaluator(self._sums()), formula))

    @cached_property
    def scenario_sums(self) -> ScenarioSums:
        return ScenarioSums(self.outputs)

    def standard_error(self, formula: Node) -> float | None:
        """It is None for a formula that owes nothing to scenarios, and NaN for one whose error cannot be given."""
        return self.scenario_sums.standard_error(self._sums(), formula) if self.book.has_scenarios else None

    def errors_of_shows(self) -> dict[str, float]:
        errors = {name: self.standard_error(show.value) for name, show in self.book.shows.items()}
        return {name: found for name, found in errors.items() if found is not None}

    def shows(self) -> dict[str, float]:
        return {name: self.number(show.value) for name, show in self.book.shows.items()}

    def subtotals(self) -> pl.DataFrame | None:
        if self.extract.is_by_scenario:
            return self.scenario_sums.table(list(dict.fromkeys(self.request.by)))
        headers = self.policies.headers
        return self.outputs.subtotals(
            ["product" if place is None else headers[place] for place in self.extract.by_positions]
        )

    def warnings(self) -> list[Diagnostic]:
        in_specs = [found for program in self.programs.values() for found in program.warnings]
        counted = [
            Diagnostic(None, doubt, severity="warning", place=self.policies.name) for doubt in self.outputs.doubts()
        ]
        found = [*self.book.warnings, *in_specs, *self.extract.warnings(), *counted, *self.outputs.warnings.values()]
        found += [*idle_skips(self.extract), *missed_risks(self.programs)]
        for name, product in self.extract.products.items():
            if name and self.outputs.by_product[name]["policies"]:
                found += personal_defaults(name, product)
        return list({str(each): each for each in found}.values())

    def collected(self) -> PortfolioRun:
        """Carry out the run, and give all its results at once."""
        policies = pl.concat(list(self.frames()), rechunk=False)
        products, headers = self.extract.products, self.policies.headers
        return PortfolioRun(
            policies=policies,
            cashflows=self.outputs.cashflows(),
            totals=self.outputs.totals,
            subtotals=self.subtotals(),
            used_columns=tuple(
                products[""].columns.used if "" in products else (headers[p] for p in self.extract.positions_read)
            ),
            ignored_columns=self.extract.ignored,
            defaulted_inputs=tuple(dict.fromkeys(name for each in products.values() for name in each.columns.defaults)),
            warnings=tuple(map(str, self.warnings())),
            date=None if self.valuation_day is None else as_date(self.valuation_day),
            standard_errors=self.scenario_sums.standard_errors(),
        )

    def collected_book(self) -> BookRun:
        """The same, with what only a book has."""
        found = self.collected()
        return BookRun(
            **{each.name: getattr(found, each.name) for each in fields(found)},
            shows=self.shows(),
            standard_errors_of_shows=self.errors_of_shows(),
            by_product=self.outputs.by_product,
            rows=self.row_counts(),
        )
