"""`thiele.load` and `thiele.load_book`, with the contract and the book that they return."""

import datetime
import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from thiele import limits
from thiele.check.books import BookSpec, compile_book, is_book
from thiele.check.checker import compile_file
from thiele.check.inputs import day_from, settings_by_product, settings_from
from thiele.engine import Engine
from thiele.errors import error
from thiele.ir.book import OneProduct
from thiele.ir.program import Setting
from thiele.results import review
from thiele.results.summary import Summary, reserves_at, summarise
from thiele.results.valuation import Valuation

if TYPE_CHECKING:
    from thiele.portfolio.outcome import BookRun, PortfolioRun

PathLike = str | os.PathLike[str]
Date = str | datetime.date

_ONE_AT_A_TIME = threading.RLock()  # Contracts from one spec share the work that they keep.


class Contract:
    """A checked contract with its inputs set. Get one from `load`. Bad input raises `ThieleError`."""

    def __init__(self, valuation: Valuation) -> None:
        self._valuation = valuation

    @contextmanager
    def _working(self) -> Iterator[Valuation]:
        with _ONE_AT_A_TIME, limits.guarded():
            self._valuation.budget.renew()
            yield self._valuation

    @property
    def title(self) -> str:
        return self._valuation.program.title

    @property
    def warnings(self) -> list[str]:
        """What looks like a slip in the spec, or in the results found so far."""
        with self._working() as valuation:
            return [str(found) for found in review.warnings(valuation)]

    def with_inputs(self, /, **inputs: float | Date) -> "Contract":
        """The same contract with those inputs or unknowns set, without reading its files again."""
        own = self._valuation
        with limits.guarded():
            return Contract((own.lineage.parent or own).afresh(own.settings | settings_from(own.program, inputs)))

    def eval(self, expression: str) -> float:
        with self._working() as valuation:
            return valuation.number(str(expression))

    def reserves(self, times: ArrayLike, *, state: str | None = None, basis: str | None = None) -> NDArray[np.float64]:
        """The gross premium reserve at each time, in years since issue."""
        try:
            wanted = np.asarray(times, dtype=float)
        except (TypeError, ValueError):
            wanted = np.array(np.nan)
        if not np.all((wanted >= 0) & (wanted <= limits.OPEN_TERM_YEARS)):
            raise error(None, "a time is out of range", f"give years since issue, from 0 to {limits.OPEN_TERM_YEARS:,}")
        with self._working() as valuation:
            program = review.require_contract(valuation.program)
            number = 0 if state is None else program.state(state, "<state>")
            found = reserves_at(valuation, program.basis(basis), wanted.ravel(), number, strict=True)
            return found.reshape(wanted.shape)

    def value(self, *, basis: str | None = None) -> Summary:
        """What `thiele value` prints."""
        with self._working() as valuation:
            return summarise(valuation, valuation.program.basis(basis))

    def report(self, path: PathLike, *, template: PathLike | None = None, basis: str | None = None) -> None:
        """Write the valuation report: HTML, or Excel for a name that ends in .xlsx."""
        from thiele.report.writer import write_report

        with self._working() as valuation:
            write_report(valuation, Path(path), None if template is None else Path(template), basis)

    def portfolio(
        self,
        policies: object,
        *,
        step: str = "yearly",
        by: str | Sequence[str] | None = None,
        sheet: str | None = None,
        scheduler: str | None = None,
        date: Date | None = None,
        basis: str | None = None,
        cashflows_by: str | None = None,
    ) -> "PortfolioRun":
        """Value each row of a CSV, Parquet or Excel file, or of a polars or pandas frame."""
        from thiele.portfolio.run import Request, Run

        with self._working() as valuation:
            request = Request(
                policies=policies,
                sheet=sheet,
                valuation_day=None if date is None else day_from(date, "`date`"),
                basis=basis,
                given={"": valuation.settings},
                step=step,
                by=_names(by),
                cashflows_by=cashflows_by,
                scheduler=scheduler,
            )
            return Run(OneProduct.of(valuation.program), request).collected()

    def __repr__(self) -> str:
        return f"<thiele.Contract {self.title!r}>"

    def _repr_html_(self) -> str | None:
        from thiele.report.html import notebook_summary

        with self._working() as valuation:
            return None if valuation.program.is_library else notebook_summary(valuation)


class Book:
    """A checked book. Get one from `load_book`. Bad input raises `ThieleError`."""

    def __init__(self, book: BookSpec, given: Mapping[str, Mapping[str, Setting]]) -> None:
        self._book, self._given = book, given

    @property
    def title(self) -> str:
        return self._book.title

    def run(
        self,
        policies: object = None,
        *,
        step: str = "yearly",
        by: str | Sequence[str] | None = None,
        sheet: str | None = None,
        scheduler: str | None = None,
        date: Date | None = None,
        basis: str | None = None,
        cashflows_by: str | None = None,
    ) -> "BookRun":
        """Value the book's own policy file, or another file or frame with the same columns."""
        from thiele.portfolio.run import Request, Run

        with _ONE_AT_A_TIME, limits.guarded():
            request = Request(
                policies=policies,
                sheet=sheet,
                valuation_day=None if date is None else day_from(date, "`date`"),
                basis=basis,
                given=self._given,
                step=step,
                by=_names(by),
                cashflows_by=cashflows_by,
                scheduler=scheduler,
            )
            return Run(self._book, request).collected_book()

    def __repr__(self) -> str:
        return f"<thiele.Book {self.title!r}>"


def _names(by: str | Sequence[str] | None) -> list[str]:
    return [] if by is None else [by] if isinstance(by, str) else list(by)


def load_book(path: PathLike, /, **inputs: float | Date) -> Book:
    """Read and check a book and its products. Each keyword sets an input in every product that has it."""
    with limits.guarded():
        book = compile_book(Path(path))
        return Book(book, settings_by_product(book.products, inputs))


def load(path: PathLike, /, **inputs: float | Date) -> Contract:
    """Read and check a spec. Each keyword sets an input, or an unknown in place of solving for it."""
    if is_book(Path(path)):
        raise error(None, f"{path} is a book", "open it with `thiele.load_book`")
    with limits.guarded():
        program = compile_file(Path(path))
        return Contract(Engine(program, settings_from(program, inputs)))
