"""The results of valuing a portfolio or a book, as Python callers get them."""

import datetime
from dataclasses import dataclass, field

import polars as pl


@dataclass(frozen=True)
class PortfolioRun:
    """`policies` has a row for each policy and `cashflows` one for each step. `subtotals` is None without `by`.

    `standard_errors` has those of the totals that come from scenarios, with NaN where none can be given.
    """

    policies: pl.DataFrame
    cashflows: pl.DataFrame
    totals: dict[str, float]
    subtotals: pl.DataFrame | None
    used_columns: tuple[str, ...]
    ignored_columns: tuple[str, ...]
    defaulted_inputs: tuple[str, ...]
    warnings: tuple[str, ...]
    date: datetime.date | None = None
    standard_errors: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class RowCounts:
    """The rows that were read are those skipped, by the condition of each rule, and those valued, by product."""

    read: int
    skipped: dict[str, int]
    valued: dict[str, int]


@dataclass(frozen=True, kw_only=True)
class BookRun(PortfolioRun):
    """A portfolio's results, with the book's `show` lines, the totals of each product, and the count of its rows."""

    shows: dict[str, float]
    by_product: dict[str, dict[str, float]]
    rows: RowCounts
    standard_errors_of_shows: dict[str, float] = field(default_factory=dict)
