"""The profile of a book: the amounts in force, and the policies that stand out. It keeps only a few rows of a run."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from thiele import limits
from thiele.arrays import Floats
from thiele.ir.program import Program
from thiele.portfolio.batch import Valued
from thiele.portfolio.cover import Cover, cover_of
from thiele.portfolio.extract import Part, Prepared

LARGEST_KEPT = 10
AMOUNTS = ("sum_assured", "income", "premium")


class Policy(NamedTuple):
    """One row of the file. `reserve` is for all its `policies`, and the other amounts are for one of them."""

    id: str
    row: int
    product: str
    policies: float
    reserve: float
    sum_assured: float
    income: float
    premium: float
    age: float


class Extreme(NamedTuple):
    """The policy that is furthest out by some measure, with its value by that measure."""

    value: float
    policy: Policy


@dataclass
class Spread:
    """How one measure ranges over a product's rows, among those that it applies to."""

    lowest: Extreme
    highest: Extreme
    summed: float
    rows: int

    @property
    def mean(self) -> float:
        return self.summed / self.rows

    def joined(self, later: "Spread") -> "Spread":
        lowest = min(self.lowest, later.lowest, key=lambda each: (each.value, each.policy.row))
        highest = min(self.highest, later.highest, key=lambda each: (-each.value, each.policy.row))
        return Spread(lowest, highest, self.summed + later.summed, self.rows + later.rows)


@dataclass
class ProductProfile:
    """`amounts` sums each of AMOUNTS times the counts, and `unknown` counts the rows for which it has no value."""

    amounts: dict[str, float] = field(default_factory=lambda: dict.fromkeys(AMOUNTS, 0.0))
    unknown: Counter[str] = field(default_factory=Counter)
    negative_rows: int = 0
    negative_reserves: float = 0.0
    spreads: dict[str, Spread] = field(default_factory=dict)


def _measures(cover: Cover, reserves: Floats) -> dict[str, Floats]:
    """The measures by which a policy may be odd. Each is NaN for the policies that it does not apply to."""
    assured, income, premium = (np.where(each > 0, each, np.nan) for each in cover[:3])
    return {
        "age": cover.age,
        "reserve": reserves,
        "sum_assured": assured,
        "income": income,
        "premium_rate": 1_000 * premium / assured,
        "years_purchase": reserves / income,
    }


class Profile:
    """A profile is given each piece of a run as it is valued. `largest` has the rows with the largest reserves."""

    def __init__(self, programs: Mapping[str, Program]) -> None:
        self._programs = programs
        self.products = {name: ProductProfile() for name in programs}
        self.largest: list[Policy] = []

    def take(self, prepared: Prepared, results: Sequence[Valued]) -> None:
        with limits.guarded():
            for part, valued in zip(prepared.parts, results, strict=True):
                self._take_part(prepared, part, valued)

    def _take_part(self, prepared: Prepared, part: Part, valued: Valued) -> None:
        name = list(self._programs)[part.batch.product]
        product, cover = self.products[name], cover_of(self._programs[name], part.batch, valued.columns)
        counts, reserves = np.broadcast_to(np.ravel(part.batch.counts), part.batch.size), valued.columns["epv_loss"]

        def policy(index: int) -> Policy:
            place = int(part.places[index])
            figures = (float(each[index]) for each in (counts, reserves, *cover))
            return Policy(str(prepared.ids[place]), int(prepared.rows[place]), name, *figures)

        for amount, values in zip(AMOUNTS, cover, strict=False):
            is_known = np.isfinite(values)
            product.amounts[amount] += float(values[is_known] @ counts[is_known])
            product.unknown[amount] += int((~is_known).sum())
        product.negative_rows += int((reserves < 0).sum())
        product.negative_reserves += float(reserves[reserves < 0].sum())
        candidates = [policy(int(index)) for index in np.argsort(-reserves, kind="stable")[:LARGEST_KEPT]]
        self.largest = sorted(self.largest + candidates, key=lambda each: (-each.reserve, each.row))[:LARGEST_KEPT]
        for measure, values in _measures(cover, reserves / np.where(counts > 0, counts, np.nan)).items():
            if len(known := np.flatnonzero(np.isfinite(values))):
                ends = int(known[values[known].argmin()]), int(known[values[known].argmax()])
                lowest, highest = (Extreme(float(values[index]), policy(index)) for index in ends)
                spread = Spread(lowest, highest, float(values[known].sum()), len(known))
                product.spreads[measure] = (
                    product.spreads[measure].joined(spread) if measure in product.spreads else spread
                )
