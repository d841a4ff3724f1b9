"""A table as `thiele table` prints it."""

import numpy as np

from thiele.arrays import Floats
from thiele.report.tables import CHANCE, MONEY, Column, Style
from thiele.tables.life_table import BadTableError, LifeTable
from thiele.tables.lookup import Lookup

_RADIX = 100_000.0
_RATE = Style(8)


def _backward(rates: Floats, on_death: float, on_survival: float, discount: float) -> Floats:
    """Each age's value of a payment at the end of the year of death, and of each year survived; NaN past the table."""
    values, later = np.empty(len(rates)), np.nan
    for index in range(len(rates) - 1, -1, -1):
        q = rates[index]
        later = values[index] = discount * (q * on_death + (0.0 if q == 1 else (1 - q) * (on_survival + later)))
    return values


def life_table_columns(table: LifeTable, selected: int | None, interest: float | None) -> list[Column]:
    spans = [span for since in range(table.select_period + 1) if (span := table.ages(since))]
    if not spans:
        raise BadTableError("it has no rates", "give l at two ages or more")
    ages = np.arange(
        min(span[0] for span in spans) if selected is None else selected, max(span[-1] for span in spans) + 1
    )
    exact_ages = ages.astype(float)
    rates = table.ultimate().at(exact_ages, exact_ages) if selected is None else table.at(exact_ages, selected)
    if selected is not None and (not len(ages) or np.isnan(rates[0])):
        raise BadTableError(f"it has no rate for selection at {selected}", "choose an age that it covers")
    start = int(np.argmax(~np.isnan(rates)))
    alive = np.concatenate([np.full(start, np.nan), _RADIX * np.cumprod([1.0, *(1 - rates[start:-1])])])
    columns = [
        Column("Age", ages),
        Column("l", alive, MONEY),
        Column("d", alive * rates, MONEY),
        Column("q", rates, _RATE),
    ]
    columns.append(Column("e", _backward(rates, 0, 1, 1), Style(4)))
    if interest is not None:
        discount = 1 / (1 + interest)
        columns.append(Column("A", _backward(rates, 1, 0, discount), CHANCE))
        columns.append(Column("ä", 1 + _backward(rates, 0, 1, discount), Style(4)))
    for since in range(table.select_period if selected is None else 0):
        columns.append(
            Column(
                f"q[x]+{since}" if since else "q[x]",
                np.where(table.at(exact_ages, exact_ages) < 1, table.at(exact_ages + since, exact_ages), np.nan),
                _RATE,
            )
        )
    return columns


def lookup_columns(lookup: Lookup) -> list[Column]:
    """Every column, or where one was chosen, that one after as many leading columns as tell the rows apart."""
    shown = list(lookup.columns)
    if lookup.chosen is not None:
        keys = shown[:1]
        for column in shown[1 : lookup.chosen]:
            rows = list(zip(*(key.values.tolist() for key in keys), strict=True))
            if len(set(rows)) < len(rows):
                keys.append(column)
        shown = list(dict.fromkeys([*keys, lookup.columns[lookup.chosen]]))
    return [Column(column.header, column.values.tolist()) for column in shown]


def describe(table: LifeTable, selected: int | None, interest: float | None) -> str:
    ages = table.ages() or table.ages(0)
    words = [f"Ages {ages[0]} to {ages[-1]}" if ages else "Select rates only"]
    if table.select_period:
        view = "l, d and q are ultimate" if selected is None else f"selected at {selected}"
        words.append(f"select for {table.select_period} years; {view}")
    if not np.any(table.rates == 1):
        words.append("it stops short of q = 1, so e, A and ä need --closed")
    return "; ".join(words) + ("." if interest is None else f". Interest {100 * interest:g}%.")
