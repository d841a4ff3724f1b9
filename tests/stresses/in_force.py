"""Valuing one policy in force, for the tests of stresses."""

import calendar
import datetime

import polars as pl
from support import contract


def valuation_date(duration):
    """The day at whose end a policy issued on 1 January 2020 has run for that many years."""
    months, part = divmod(round(12 * duration, 9), 1)
    year, month = 2020 + int(months // 12), 1 + int(months % 12)
    days = part * calendar.monthrange(year, month)[1]
    assert abs(days - round(days)) < 1e-6
    return datetime.date(year, month, 1) + datetime.timedelta(round(days) - 1)


def in_force(text, duration, *formulas, **columns):
    """Each formula as a portfolio reads it for one policy, that many years after issue."""
    shows = "".join(f"\nshow {formula} as shown_{place}" for place, formula in enumerate(formulas))
    policy = pl.DataFrame({"policy_id": ["A"]} | {name: [cell] for name, cell in columns.items()})
    run = contract(f'issued date("2020-01-01")\n{text}{shows}').portfolio(policy, date=valuation_date(duration))
    return [run.policies[f"shown_{place}"].item() for place in range(len(formulas))]
