"""The results of valuing a portfolio or a book, as Python callers get them."""

import datetime
from dataclasses import dataclass

import polars as pl


@dataclass(frozen=True)
class PortfolioRun:
    """`policies` has a row for each policy and `cashflows` one for each step. `subtotals` is None without `by`."""

    policies: pl.DataFrame
    cashflows: pl.DataFrame
    totals: dict[str, float]
    subtotals: pl.DataFrame | None
    used_columns: tuple[str, ...]
    ignored_columns: tuple[str, ...]
    defaulted_inputs: tuple[str, ...]
    warnings: tuple[str, ...]
    date: datetime.date | None = None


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
