"""Yield curves: effective spot rates by term, with a constant forward force between two terms."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from thiele.arrays import Floats, Numbers, take
from thiele.tables.life_table import BadTableError
from thiele.tables.lookup import Lookup, last_at_or_below

_FORM = "a yield curve has a column of terms in years, and one of effective rates"


@dataclass(frozen=True, eq=False)
class YieldCurve:
    """`terms` start at 0. `summed` is minus the log of the discount factor at each, and `forwards` its slope after."""

    terms: Floats
    summed: Floats
    forwards: Floats

    @classmethod
    def of(cls, table: Lookup) -> Self:
        terms, rates = _terms_and_rates(table)
        terms, summed = np.append(0.0, terms), np.append(0.0, terms * np.log1p(rates))
        slopes = np.diff(summed) / np.diff(terms)
        return cls(terms[:-1], summed[:-1], slopes)  # The last slope continues, so the last term is no corner.

    def summed_force(self, term: Numbers) -> Numbers:
        """Minus the log of the discount factor."""
        piece = np.maximum(last_at_or_below(self.terms, term), 0.0)
        return take(self.summed - self.forwards * self.terms, piece) + take(self.forwards, piece) * term

    def spot_rate(self, term: Numbers) -> Numbers:
        """The effective rate to that term. Up to the first term of the curve it is the first rate."""
        positive = np.maximum(term, 1e-9)
        rate: Numbers = np.expm1(self.summed_force(positive) / positive)
        return rate


def _terms_and_rates(table: Lookup) -> tuple[Floats, Floats]:
    """The rows that have a rate, in order of term. A term of 0 says nothing about discounting, and is left out."""
    columns = table.columns
    if table.chosen is None and len(columns) > 2:
        offered = ", ".join(f'"{column.header}"' for column in columns[1:13])
        raise BadTableError("it has several columns of rates", f"add `column` with one of {offered}")
    keys, values = columns[0], columns[table.chosen or 1]
    if text := next((column for column in (keys, values) if column.is_text), None):
        raise BadTableError(f"it has text where a number belongs: {text.first_text}", _FORM)
    if re.search(r"(?i)month|days?\b|week|quarter", keys.header):
        raise BadTableError(f"its terms are headed `{keys.header}`, and a curve's are in years", _FORM)
    if re.search(r"(?i)forward|discount factor|price", values.header):
        raise BadTableError(f"its rates are headed `{values.header}`, and a curve's are spot rates", _FORM)
    terms, rates = keys.numbers, values.numbers
    if np.any(~(terms >= 0) | (terms > 1_000)):
        raise BadTableError("one of its terms is missing, negative or over 1,000 years", _FORM)
    if len(np.unique(terms)) < len(terms):
        raise BadTableError("it gives a term twice", "keep one, or choose rows with `where`")
    order = [row for row in np.argsort(terms) if terms[row] > 0 and not np.isnan(rates[row])]
    if not order:
        raise BadTableError("it has no rate for a term above 0", _FORM)
    if np.abs(rates[order]).max() >= 1:
        remedy = "write 3% as `3%` or 0.03, or put `%` in the column's header"
        raise BadTableError(f"it has a rate of {np.abs(rates[order]).max():.0%} a year", remedy)
    return terms[order], rates[order]
