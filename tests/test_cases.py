"""Published and independently computed values, held in the cases' own `expect` lines."""

from decimal import Decimal, localcontext

import pytest
from support import CASES

import thiele
from thiele.regression.runner import check_spec

# The products of the books are held to files of expected values, in portfolio/test_dated_books.py.
SPECS = [path for path in CASES.rglob("*.contract") if path.parent.name != "books"]


@pytest.mark.parametrize(
    "path", sorted([*SPECS, *CASES.rglob("*.book")]), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_case(path):
    checked = check_spec(path, {})
    assert [str(found) for found in checked.errors + checked.failures + checked.warnings] == []
    assert checked.checks or checked.is_library


def test_the_month_end_assurance_summed_in_forty_digits():
    with localcontext(prec=40):
        alive, v = [250, 217, 161, 107, 62, 28, 0], 1 / Decimal("1.065")
        deaths = [Decimal(alive[k] - alive[k + 1]) / 250 / 12 for k in range(6)]
        exact = sum(deaths[k] * v ** (k + Decimal(j) / 12) for k in range(6) for j in range(1, 13))
    found = thiele.load(CASES / "single_life/within_the_year.contract").eval("epv(month_end)")
    assert found == pytest.approx(float(exact), rel=1e-14)
