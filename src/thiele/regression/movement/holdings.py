"""This module reads one side of a diff of books: its totals, and its policies with their ids."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from thiele.arrays import Floats, Indexes, Numbers
from thiele.check.books import BookSpec, compile_book
from thiele.check.checker import Spec
from thiele.check.inputs import settings_by_product
from thiele.dates import duration_at, years_between
from thiele.engine import Engine
from thiele.errors import Diagnostic, Span, ThieleError, error
from thiele.evaluate.evaluator import Evaluator
from thiele.ir.program import Program
from thiele.portfolio.batch import Batch, Job, value_batch
from thiele.portfolio.row_faults import row_list
from thiele.portfolio.run import Request, Run
from thiele.regression.books import summed
from thiele.regression.elements import Element, assemble, elements_of, totals_of
from thiele.regression.revisions import Version
from thiele.syntax import nodes as n

Columns = dict[str, Floats]  # Each result's value for each policy.

_BASIS = "valuation basis"
_PIECE = 100_000
_MOST_REPEATS = 10


@dataclass(frozen=True)
class Holding:
    """A holding is some policies of one product, with the program that values them."""

    product: str
    program: Program
    batch: Batch
    ids: pl.Series

    def part(self, policies: Indexes) -> "Holding":
        return replace(self, batch=self.batch.part(policies), ids=self.ids.gather(policies))

    def with_batch(self, batch: Batch) -> "Holding":
        return replace(self, batch=batch)

    def values(self) -> Columns:
        valued = value_batch(Job((self.program,)), replace(self.batch, product=0))
        for place, fault in valued.faults[:1]:
            raise ThieleError(replace(fault, message=f"policy {self.ids[place]}: {fault.message}"))
        return valued.columns

    def term(self) -> Numbers:
        return Engine(self.program, self.batch.settings, self.batch.size).term(self.program.terms.term)

    def duration_on(self, day: float | None, own_day: float | None) -> Numbers:
        """Return the years since issue at the end of that day, for policies that were read as at `own_day`."""
        if day is None or own_day is None:
            return self.batch.duration
        if self.program.issued is None:
            return self.batch.duration + years_between(own_day + 1, day + 1)
        at_issue = Evaluator(Engine(self.program, self.batch.settings, self.batch.size))
        return duration_at(at_issue.number(self.program.issued), day)

    def under(self, program: Program, day: float | None) -> "Holding":
        """Return the same policies for another version of their spec, which must have the states that they are in."""
        known = {*program.inputs, *program.unknowns}
        settings = {name: value for name, value in self.batch.settings.items() if name in known}
        for name in settings.keys() & program.inputs.keys() & self.program.inputs.keys():
            if program.inputs[name].type is not self.program.inputs[name].type:
                raise error(program.inputs[name].span, f"input `{name}` has changed its type", "give it a new name")
        numbers = {state.name: float(number) for number, state in enumerate(program.model.states)}
        renumbered = np.array([numbers.get(state.name, -1.0) for state in self.program.model.states])
        state = renumbered[np.asarray(self.batch.state, dtype=np.intp)]
        if np.any(state < 0):
            raise error(Span(program.source, 0, 0), "some policies are in a state that this version lacks", "add it")
        if program.reads_clock and self.batch.entered is None:
            message = "one version reads the time in a state, which these policies were read without"
            raise error(Span(program.source, 0, 0), message, "value the two books apart")
        entered = self.batch.entered if program.reads_clock else None
        batch = replace(self.batch, settings=settings, state=state, entered=entered)
        moved = replace(self, program=program, batch=batch)
        return moved.with_batch(replace(moved.batch, duration=moved.duration_on(day, day)))


@dataclass(frozen=True)
class Elements:
    """These are all the `parts` that can change for a product: its spec, the book's own lines, and its basis."""

    parts: dict[str, Element]
    like: Spec

    def assembled(self, changes: Mapping[str, Element]) -> Spec:
        parts = {**self.parts, **changes}
        return assemble(parts, self.like).on_basis(str(parts[_BASIS].meaning) if _BASIS in parts else None)


@dataclass(frozen=True)
class Side:
    """A side is one valuation of a book. `run` has been carried out, and `ids` has those of all the holdings."""

    book: BookSpec
    run: Run
    warnings: Sequence[Diagnostic]
    holdings: Sequence[Holding]
    ids: pl.Series

    @property
    def day(self) -> float | None:
        return self.run.valuation_day

    def of_product(self, name: str) -> list[Holding]:
        return [holding for holding in self.holdings if holding.product == name]

    def elements(self, product: str, other: "Side | None" = None) -> Elements:
        """Take a product apart, as finely as it can be compared with that of the other side."""
        spec, others = self.book.products[product], (other or self).book.products[product]
        assert isinstance(spec, Spec)
        parts = elements_of(spec, others) | totals_of(spec)
        if self.run.basis is not None:
            span = self.statement(n.Valued)
            parts[_BASIS] = Element(n.Name(span=span, name=self.run.basis), self.run.basis, span)
        return Elements(parts, spec)

    def statement(self, kind: type[n.Node]) -> Span:
        """Return the place of the book's own statement of that kind, or an imported one, or else the start."""
        spans = [each.span for each in self.book.statements if isinstance(each, kind)]
        own = [span for span in spans if span.source is self.book.source]
        return (own or spans or [Span(self.book.source, 0, 0)])[-1]


def read_side(version: Version, settings: Mapping[str, str]) -> Side:
    """Value that version of a book, on that version of its policy file."""
    with version.named_in_errors():
        book = compile_book(version.path, version.loader)
        if book.policies is None:
            raise error(Span(book.source, 0, 0), "this book names no policy file", 'add `policies from "FILE"`')
        with version.on_disk(book.policies) as policies:
            given = settings_by_product(book.products, settings)
            return _read(book, Request(policies=policies, sheet=book.sheet, given=given))


def _read(book: BookSpec, request: Request) -> Side:
    def opened() -> Run:
        run = Run(book, request)
        run.policies.name = str(book.policies)  # Messages do not name a copy that was taken from git.
        return run

    run, again = summed(opened()), opened()
    names, holdings, rows = list(run.programs), list[Holding](), list[Indexes]()
    for prepared in again.extract.pieces(_PIECE):
        for part in prepared.parts:
            name, ids = names[part.batch.product], prepared.ids.gather(part.places).cast(pl.String)
            holdings.append(Holding(name, run.programs[name], part.batch, ids))
            rows.append(prepared.rows[part.places])
    side = Side(book, run, run.warnings(), holdings, pl.concat([holding.ids.alias("id") for holding in holdings]))
    _require_ids(side)
    _refuse_repeats(side, np.concatenate(rows))
    return side


def _require_ids(side: Side) -> None:
    """Without an id a policy is known by its place in the file, which says nothing of who it was last year."""
    for holding in side.holdings:
        columns = side.run.extract.products[holding.product].columns
        if "policy_id" not in (*columns.used, *columns.computed):
            message = f"the policies of product `{holding.product}` have no id, so they cannot be matched"
            remedy = "name the column that has it, with `columns { policy_id: COLUMN }`"
            raise error(side.statement(n.Policies), message, remedy)


def _refuse_repeats(side: Side, rows: Indexes) -> None:
    every = pl.DataFrame({"id": side.ids, "row": rows}).sort("row")
    repeats = every.filter(pl.col("id").is_duplicated()).group_by("id", maintain_order=True).agg("row")
    remedy = "policies are matched by id, so give each its own"
    faults = [
        Diagnostic(
            None, f"{row_list(same[:10], len(same))} have the same id, {id_!r}", remedy, place=side.run.policies.name
        )
        for id_, same in repeats.head(_MOST_REPEATS).iter_rows()
    ]
    if len(repeats) > _MOST_REPEATS:
        faults.append(Diagnostic(None, f"{len(repeats):,} ids are repeated in all", place=side.run.policies.name))
    if faults:
        raise ThieleError(*faults)
