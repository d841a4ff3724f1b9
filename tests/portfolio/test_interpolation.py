"""Policies that differ in a rating read a polynomial through a few projections, where that gives their own values."""

import numpy as np
import polars as pl
import pytest
from kernel_support import valued
from polars.testing import assert_frame_equal
from support import contract

from thiele.errors import ThieleError
from thiele.portfolio import interpolation

RATED = """
input entry = 30
input rating = 1
input cover = 1_000
life x aged entry
decrements lapse
term 10 years
benefits {{ claim: cover on death at end of year }}
premiums {{ regular: P * 1.02^(year - 1) yearly in advance }}
basis b {{
  interest:  4%
  mortality: rate rating * q(am92)
  lapse:     {lapse}
}}
solve P by equivalence
"""


def policies(ages, size=2_000):
    rng = np.random.default_rng(0)
    columns = {"rating": rng.uniform(0.5, 4, size), "cover": rng.uniform(500, 2_000, size)}
    return pl.DataFrame(columns | {"entry": rng.choice(ages, size), "duration_months": rng.choice([0, 24], size)})


@pytest.mark.parametrize(
    ("ages", "lapse", "is_interpolated"),
    [
        ([30, 55], "rate 0.02 * rating", True),
        ([30, 90], "rate 2%", True),
        ([30, 55], "rate if rating > 1.5 and rating < 1.52 then 10% else 0", False),
        ([30, 55], "rate 0.02 * min(rating, 3.99)", False),
    ],
    ids=["smooth", "rates stop at 1 for one age", "a test of the rating", "a cap on the rating"],
)
def test_beside_a_projection_of_each_policy(ages, lapse, is_interpolated, monkeypatch):
    reads, read = [], interpolation._Spread.to_policies
    monkeypatch.setattr(interpolation._Spread, "to_policies", lambda *given: reads.append(1) or read(*given))
    _, found = valued(contract(RATED.format(lapse=lapse)), policies(ages), "never")
    assert bool(reads) == is_interpolated
    monkeypatch.setattr(interpolation, "_FEWEST", np.inf)
    _, wanted = valued(contract(RATED.format(lapse=lapse)), policies(ages), "never")
    assert_frame_equal(found.policies, wanted.policies, rel_tol=1e-9, abs_tol=1e-7)
    assert_frame_equal(found.cashflows, wanted.cashflows, rel_tol=1e-9, abs_tol=1e-7)


def test_only_the_policy_at_fault_is_blamed():
    book = policies([30, 55])
    with pytest.raises(ThieleError, match="1 of 2,000 rows"):
        valued(contract(RATED.format(lapse="rate 2%")), book.with_columns(book["rating"].scatter(77, -1.0)), "never")
