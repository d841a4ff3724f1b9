"""A compiler for life insurance contracts. These names are the whole public API."""

from thiele.api import Contract, load
from thiele.errors import ThieleError
from thiele.valuation.summary import ProfitSummary, Summary
from thiele.version import __version__

__all__ = ["Contract", "ProfitSummary", "Summary", "ThieleError", "__version__", "load"]
