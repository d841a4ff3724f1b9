"""A compiler for life insurance contracts. These names are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING

from thiele.version import __version__

if TYPE_CHECKING:
    from thiele.api import Contract, load
    from thiele.errors import ThieleError
    from thiele.portfolio.book import PortfolioRun
    from thiele.results.summary import ProfitSummary, Summary

__all__ = ["Contract", "PortfolioRun", "ProfitSummary", "Summary", "ThieleError", "__version__", "load"]

# Imported on first use: pytest and Pygments import this package at every start, for its plugins.
_HOMES = {
    "Contract": "api",
    "load": "api",
    "PortfolioRun": "portfolio.book",
    "ThieleError": "errors",
    "Summary": "valuation.summary",
    "ProfitSummary": "valuation.summary",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'thiele' has no attribute {name!r}")
    return getattr(import_module(f"thiele.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
