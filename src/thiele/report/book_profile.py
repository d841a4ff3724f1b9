"""The tables of a book's report that describe its policies: the amounts in force, the largest and the oddest."""

from collections.abc import Callable
from typing import NamedTuple

from thiele.portfolio.profile import Policy, Profile
from thiele.portfolio.run import Run
from thiele.report.book_tables import WHOLE
from thiele.report.tables import MONEY, PERCENT, Cell, Column, Figure, Style, Table, from_rows

_AGE = Style(1)
_AMOUNTS = {"sum_assured": "Sums assured", "income": "Regular benefits a year", "premium": "Premiums a year"}
_MEANINGS = {
    "sum_assured": "A sum assured is the most that one death or change of state would pay.",
    "income": "Regular benefits are the most that is paid a year in any one state, even if they have yet to start.",
    "premium": "Premiums are the regular ones now being paid.",
}


class _Oddity(NamedTuple):
    """One end of a measure of the profile, with its words."""

    words: str
    measure: str
    is_highest: bool
    style: Style


_ODDITIES = (
    _Oddity("Oldest life", "age", True, _AGE),
    _Oddity("Youngest life", "age", False, _AGE),
    _Oddity("Lowest reserve", "reserve", False, MONEY),
    _Oddity("Largest sum assured", "sum_assured", True, MONEY),
    _Oddity("Largest regular benefit a year", "income", True, MONEY),
    _Oddity("Highest yearly premium for 1,000 assured", "premium_rate", True, MONEY),
    _Oddity("Lowest yearly premium for 1,000 assured", "premium_rate", False, MONEY),
    _Oddity("Highest reserve for a benefit of 1 a year", "years_purchase", True, MONEY),
)


def _amounts_held(profile: Profile) -> list[str]:
    """The kinds of amount that any policy has."""
    products = profile.products.values()
    return [name for name in _AMOUNTS if any(each.amounts[name] or each.unknown[name] for each in products)]


def amounts_in_force(profile: Profile) -> dict[str, float]:
    """The whole book's amounts under their headings, but for any that some policy has no value for."""
    products = profile.products.values()
    whole = [name for name in _amounts_held(profile) if not any(each.unknown[name] for each in products)]
    return {_AMOUNTS[name]: sum(each.amounts[name] for each in products) for name in whole}


def in_force_table(profile: Profile, product_name: Callable[[str], str]) -> Table:
    products, has_total = profile.products.values(), len(profile.products) > 1

    def column(header: str, values: list[float], style: Style) -> Column:
        return Column(header, values + [sum(values)] * has_total, style)

    columns = [Column("Product", [*map(product_name, profile.products), *["Total"] * has_total])]
    notes = ["Amounts are as they stand at the valuation date."]
    for name in _amounts_held(profile):
        columns.append(column(_AMOUNTS[name], [each.amounts[name] for each in products], WHOLE))
        notes.append(_MEANINGS[name])
        if unknown := sum(each.unknown[name] for each in products):
            notes.append(f"It has no value at that date for {unknown:,} of the rows, which are left out of this sum.")
    columns.append(column("Rows with a negative reserve", [each.negative_rows for each in products], WHOLE))
    columns.append(column("Their reserves", [each.negative_reserves for each in products], WHOLE))
    return Table("In force", "Business in force", columns, " ".join(notes), totals=has_total)


def _naming(run: Run, policies: list[Policy]) -> list[Column]:
    """The columns that tell which policy each row is."""
    columns = [Column("Policy", [each.id for each in policies]), Column("Row", [each.row for each in policies], WHOLE)]
    return [Column("Product", [each.product for each in policies]), *columns] if len(run.programs) > 1 else columns


def largest_table(run: Run, profile: Profile) -> Table:
    policies, whole = profile.largest, run.outputs.totals["epv_loss"]
    columns = [*_naming(run, policies), Column("Age", [each.age for each in policies], _AGE)]
    if any(each.policies != 1 for each in policies):
        columns.append(Column("Policies", [each.policies for each in policies]))
    amounts = {
        "Sum assured": [each.sum_assured for each in policies],
        "Benefit a year": [each.income for each in policies],
        "Premium a year": [each.premium for each in policies],
    }
    columns += [Column(header, values, WHOLE) for header, values in amounts.items() if any(values)]
    columns.append(Column("Reserve", [each.reserve for each in policies], MONEY))
    if whole > 0:
        columns.append(Column("Share of the total", [each.reserve / whole for each in policies], PERCENT))
    return Table("Largest policies", "The largest reserves", columns)


def oddest_table(run: Run, profile: Profile) -> Table:
    policies: list[Policy] = []
    rows: list[tuple[Figure | Cell, ...]] = []
    for product in profile.products.values():
        for oddity in _ODDITIES:
            spread = product.spreads.get(oddity.measure)
            if spread is not None and spread.highest.value > spread.lowest.value:
                value, policy = spread.highest if oddity.is_highest else spread.lowest
                policies.append(policy)
                rows.append((oddity.words, Cell(value, oddity.style), Cell(spread.mean, oddity.style)))
    words, *figures = from_rows("", "", ["Stands out as", "Its figure", "Product's mean"], rows).columns
    *product_column, policy_column, row_column = _naming(run, policies)
    note = "A slip in the data often shows here. Each figure is for one policy, and an age is that of its first life."
    columns = [*product_column, words, policy_column, row_column, *figures]
    return Table("Oddest policies", "The oddest policies", columns, note)
