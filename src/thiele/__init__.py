"""A compiler for life insurance contracts. These names are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING

from thiele.version import __version__

if TYPE_CHECKING:
    from thiele.api import Book, Contract, load, load_book
    from thiele.errors import ThieleError
    from thiele.portfolio.outcome import BookRun, PortfolioRun, RowCounts
    from thiele.results.profit_summary import ProfitSummary
    from thiele.results.summary import Summary

__all__ = [
    "Book",
    "BookRun",
    "Contract",
    "PortfolioRun",
    "ProfitSummary",
    "RowCounts",
    "Summary",
    "ThieleError",
    "__version__",
    "load",
    "load_book",
]

# Imported on first use: pytest and Pygments import this package at every start, for its plugins.
_HOMES = {
    "Contract": "api",
    "load": "api",
    "PortfolioRun": "portfolio.outcome",
    "Book": "api",
    "load_book": "api",
    "BookRun": "portfolio.outcome",
    "RowCounts": "portfolio.outcome",
    "ThieleError": "errors",
    "Summary": "results.summary",
    "ProfitSummary": "results.profit_summary",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'thiele' has no attribute {name!r}")
    return getattr(import_module(f"thiele.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
