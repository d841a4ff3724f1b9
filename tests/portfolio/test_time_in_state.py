"""Books of policies with claims in payment or still waiting."""

import json
import math

import polars as pl
import pytest
from support import contract, run

import thiele

SPEC = """
input income = 1_200
states healthy, sick, dead
status not dead
term 10 years
benefits { claim: income per year continuously while sick after 3 months }
basis standard {
  interest: force 0.03
  healthy -> sick: force 0.05
  sick -> dead: force 0.4
}
total reserve(t) as held
show time_in_state as clock
"""


def claimant(years_left, months_sick):
    """With no recovery, a claim is a deferred annuity at a constant force."""
    wait = max(3 - months_sick, 0) / 12
    return 1_200 * (math.exp(-0.43 * wait) - math.exp(-0.43 * years_left)) / 0.43


def test_claimants_are_valued_at_their_own_time_in_state():
    rows = {"state": ["sick", "sick", "healthy", "sick"], "months_in_state": [1, 18, None, 1]}
    valued = contract(SPEC).portfolio(pl.DataFrame(rows | {"duration_months": [30, 30, 30, 30], "count": [1, 1, 1, 3]}))
    found = valued.policies
    expected = [claimant(7.5, 1), claimant(7.5, 18), contract(SPEC).eval("reserve(2.5)"), 3 * claimant(7.5, 1)]
    assert found["epv_loss"].to_list() == pytest.approx(expected, rel=1e-8)
    assert found["held"].to_list() == pytest.approx(expected, rel=1e-8)
    assert found["clock"].to_list() == pytest.approx([1 / 12, 1.5, 2.5, 1 / 12])


def test_the_first_year_of_a_claim_that_is_still_waiting():
    run = contract(SPEC).portfolio(pl.DataFrame({"state": ["sick"], "months_in_state": [1], "duration_months": [7]}))
    assert run.cashflows["claim"][0] == pytest.approx(1_200 * (math.exp(-0.4 / 6) - math.exp(-0.4)) / 0.4, rel=1e-8)


def test_a_date_gives_the_time_in_state():
    dated = contract(SPEC + 'input start = date("2020-01-01")\nissued start')
    rows = pl.DataFrame({"start": ["2024-07-01"], "state": ["sick"], "state_since": ["2026-12-01"]})
    assert dated.portfolio(rows, date="2026-12-31").totals["epv_loss"] == pytest.approx(claimant(7.5, 1), rel=1e-8)


@pytest.mark.parametrize(
    ("rows", "told"),
    [
        ({"state": ["sick"]}, "row 1, column `state`: a policy outside its starting state needs its time"),
        ({"state": ["healthy", "sick"], "months_in_state": [2, None]}, "row 2, column `months_in_state`: a policy"),
        ({"state": ["In payment"], "months_in_state": [2]}, "the states are `healthy`, `sick`, `dead`"),
        ({"state": ["sick"], "months_in_state": [31]}, "row 1, column `months_in_state`: this puts the entry"),
        ({"state": ["sick"], "months_in_state": [-1]}, "row 1, column `months_in_state`: this puts the entry"),
        ({"state": ["sick"], "state_since": ["2026-01-01"]}, "needs a valuation date"),
    ],
)
def test_a_time_in_state_that_is_missing_or_impossible(rows, told):
    with pytest.raises(thiele.ThieleError, match=told):
        contract(SPEC).portfolio(pl.DataFrame(rows).with_columns(duration_months=30))


def test_explain_starts_from_the_claims_own_time_in_state(tmp_path):
    (tmp_path / "a.contract").write_text(SPEC)
    (tmp_path / "a.csv").write_text("policy_id,state,duration_months,months_in_state\nA,sick,30,1\n")
    done = run("explain", "a.contract", "--policies", "a.csv", "--policy", "A", "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["result"] == pytest.approx(claimant(7.5, 1), rel=1e-8)
    assert json.loads(done.stdout)["time_in_state"] == pytest.approx(1 / 12)


def test_a_claim_on_a_move_is_simulated_beside_payments_in_arrears():
    spec = (
        SPEC.replace("per year continuously", "monthly in arrears")
        + "expenses { fee: 9 on healthy -> sick immediately }"
    )
    chance = contract(spec).eval('loss_probability(method: "simulation", paths: 4_000)')
    assert chance == pytest.approx(1 - math.exp(-0.5), abs=0.03)  # There is a loss once the life has been sick.
