"""What depends on where the valuation date falls, against figures worked out by hand."""

import polars as pl
import pytest
from support import contract


def at_months(text, *months, **columns):
    return contract(text).portfolio(pl.DataFrame({"duration_months": months, **columns})).policies


@pytest.mark.parametrize("amount", ["reserve(t, basis: curve)", "floor_value"])
def test_a_reserve_in_an_amount_takes_its_curve_from_the_valuation_date(amount):
    text = f"""
        life x aged 50
        term 4 years
        decrements lapse
        account floor_value yearly {{
          opening: 0
          closing: epv(maturity, at: year, basis: curve)
        }}
        benefits {{
          maturity: 1_000 at maturity
          cash: {amount} on lapse at end of year in years 3
        }}
        basis flat {{
          interest: 0
          mortality: rate 0
          lapse: probability 50% at end of year
        }}
        basis curve {{
          interest: spot 2% + 1% * elapsed
          mortality: rate 0
        }}
    """
    expected = [500 * 1.03 / 1.04**2, 250 * 1.04**2 / 1.05**3, 125 * 1.05**3 / 1.06**4]
    assert at_months(text, 24, 12, 0)["epv_cash"].to_list() == pytest.approx(expected)


def test_the_strain_inside_a_year_takes_its_reserve_from_the_valuation_date():
    text = """
        life x aged 50
        term 4 years
        benefits {
          claim: 1_000 on death at end of year
          maturity: 1_000 at maturity
        }
        basis curve {
          interest: spot 2% + 1% * elapsed
          mortality: rate 1%
        }
        total dsar(year) as strain
    """
    expected = [1_000 - 1_000 * 1.03 / 1.04**2, 1_000 - 1_000 * 1.025**0.5 / 1.035**1.5]
    assert at_months(text, 24, 30)["strain"].to_list() == pytest.approx(expected)


def test_a_claim_dated_before_the_valuation_date_earns_the_spot_rate():
    text = """
        life x aged 50
        term 1 year
        benefits { claim: 100_000 on death at middle of year }
        basis curve {
          interest: spot 5% + 1% * floor(elapsed)
          mortality: rate 1%
        }
    """
    assert at_months(text, 9)["epv_claim"][0] == pytest.approx(100_000 * 0.0025 / 0.9925 * 1.05**0.25)


def test_nothing_is_counted_for_a_policy_that_is_unwritten_ended_or_dead():
    text = """
        life x aged 50
        term 2.5 years
        decrements lapse
        account fund monthly {
          opening: 100
          closing: opening + 1
        }
        benefits { claim: 1_000 on death immediately }
        basis flat {
          interest: 0
          mortality: rate 1%
          lapse: rate 0
        }
        total dsar(year) as strain
        total fund as units
        show probability(x, at: 2) as alive
    """
    found = at_months(text, -3, 29, 30, 31, 12, 12, state=["x"] * 5 + ["not x and not lapse"])
    assert found["strain"].to_list()[:4] == pytest.approx([0, 1_000, 0, 0])
    assert found["units"].to_list() == [0, 129, 130, 0, 112, 0]
    assert found["alive"].to_list() == pytest.approx([0.99**2, None, None, None, 0.99, 0])
