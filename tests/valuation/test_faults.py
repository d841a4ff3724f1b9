"""Results that once were wrong with no warning, and the warnings about specs that do not mean what they seem to."""

import math

import polars as pl
import pytest
from support import SPECS, contract

import thiele
from thiele.ir.book import OneProduct
from thiele.limits import guarded
from thiele.portfolio.run import Request, Run


def assurance(*, amount="100_000", interest="4%", mortality="am92", term="term 20 years", age=40, extra=""):
    return contract(f"""
        life x aged {age}
        {term}
        benefits {{ claim: {amount} on death at end of year }}
        basis b {{
          interest:  {interest}
          mortality: {mortality}
        }}
        {extra}
    """)


def warnings_at(spec, *months):
    return "\n".join(spec.portfolio(pl.DataFrame({"duration_months": months})).warnings)


@pytest.mark.parametrize("name", ["q", "mu", "profit", "reserve", "epv", "npv", "value", "min"])
def test_a_users_table_is_not_mistaken_for_a_built_in(name):
    table = f"table {name} {{\n key rate\n 1 0.25\n 2 0.5\n}}"
    spec = assurance(
        amount=f"100 * {name}(year)", interest="0", mortality=f"rate {name}(year)", term="term 2 years", extra=table
    )
    assert spec.value().epv["claim"] == pytest.approx(0.25 * 25 + 0.75 * 0.5 * 50)
    assert spec.eval(f"{name}(2)") == 0.5
    in_force = spec.portfolio(pl.DataFrame({"duration_months": [12]}))
    assert in_force.totals["epv_claim"] == pytest.approx(0.5 * 50)
    assert in_force.warnings == ()


def test_a_multiple_of_a_users_table_named_q_does_not_stop_at_one():
    spec = assurance(mortality="rate 3 * q(year)", term="term 1 year", extra="table q {\n key rate\n 1 0.5\n}")
    with pytest.raises(thiele.ThieleError, match=r"1\.5"):
        spec.eval("epv(claim)")


def test_a_total_that_reads_a_table_named_profit_is_not_taken_for_a_profit_test():
    spec = assurance(extra="table profit {\n key margin\n 1 7\n 2 9\n}\ntotal profit(year) as margin")
    run = spec.portfolio(pl.DataFrame({"duration_months": [6, 18]}))
    assert (run.totals["margin"], run.warnings) == (16, ())


@pytest.mark.parametrize("step", ["yearly", "monthly"])
def test_a_policy_at_its_maturity_is_in_the_opening_reserve(step):
    program = thiele.load(SPECS / "endowment.contract")._valuation.program
    policies = pl.DataFrame({"duration_months": [240, 120, 241]})
    with guarded():
        run = Run(OneProduct.of(program), Request(policies=policies, given={"": {}}, step=step, with_reserves=True))
        total = run.collected().totals["epv_loss"]
    assert total == pytest.approx(100_000 + 35_796.88, abs=0.005)
    assert run.outputs.run_off().reserves[0] == pytest.approx(total)


def test_a_policy_with_no_net_premium_is_left_blank():
    extra = "input P = 10\npremiums { regular: P yearly in advance }\nshow net_premium"
    run = assurance(amount="1_000", mortality="rate 1%", extra=extra).portfolio(pl.DataFrame({"P": [10, 0]}))
    assert run.policies["net_premium"].to_list() == [pytest.approx(10 / 1.04), None]
    assert "there is no net premium" in run.warnings[0]


def test_a_far_outlier_does_not_move_the_cashflows_of_other_policies():
    spec = assurance(interest="0", mortality="rate rating * q(am92)", term="", age=60, extra="input rating = 1")
    ratings = [1 + 0.02 * step for step in range(20)] + [20]
    cashflows = spec.portfolio(pl.DataFrame({"rating": ratings})).cashflows
    assert cashflows["claim"][44] == pytest.approx(454.97, abs=0.005)


def test_a_far_outlier_does_not_move_the_values_of_other_policies():
    spec = assurance(amount="100_000 * exp(-(t - peak)^2)", extra="input peak = 10")
    peaks = [5 + 0.5 * step for step in range(21)] + [999, -999]
    assert spec.portfolio(pl.DataFrame({"peak": peaks})).policies["epv_claim"][0] == pytest.approx(192.9345, abs=5e-5)


@pytest.mark.parametrize("curve", ["2% + 0.1% * t", "2% + 0.1% * year", "by year { 1: 2%, 2..: 3% }"])
def test_a_spot_curve_keyed_on_the_time_since_issue_warns_for_policies_in_force(curve):
    spec = assurance(interest=f"spot {curve}")
    assert "chosen by the time since issue" in warnings_at(spec, 0, 24)
    assert warnings_at(spec, 0) == ""


def test_a_spot_curve_keyed_on_elapsed_does_not_warn():
    assert warnings_at(assurance(interest="spot 2% + 0.1% * elapsed"), 24) == ""


@pytest.mark.parametrize("kind", ["rate", "probability"])
def test_a_rate_that_tests_elapsed_warns_between_anniversaries(kind):
    spec = assurance(mortality=f"{kind} if elapsed < 1 then 2% else 1%")
    assert "its test of `elapsed` acts late" in warnings_at(spec, 24, 30)
    assert warnings_at(spec, 0, 24) == ""


def test_a_force_that_tests_elapsed_acts_on_time():
    spec = assurance(interest="0", mortality="force if elapsed < 1 then 0.02 else 0")
    run = spec.portfolio(pl.DataFrame({"duration_months": [30]}))
    assert run.totals["epv_claim"] == pytest.approx(100_000 * (1 - math.exp(-0.02)))
    assert run.warnings == ()


def test_a_multiple_of_q_that_lets_lives_outlast_the_table_warns():
    spec = assurance(mortality="rate 30% * q(am92)", term="")
    assert "of the lives outlast it" in spec.warnings[0]
    assert "of the lives outlast it" in warnings_at(spec, 24)


@pytest.mark.parametrize(
    ("mortality", "term"),
    [
        ("rate 30% * q(am92)", "term 20 years"),
        ("rate 150% * q(am92)", ""),
        ("rate if q(am92) == 1 then 1 else 30% * q(am92)", ""),
    ],
)
def test_a_multiple_of_q_that_no_life_outlasts_is_quiet(mortality, term):
    assert assurance(mortality=mortality, term=term).warnings == []


@pytest.mark.parametrize(("bare", "offer"), [("1980-01-01", "1980-01-01"), ("01/02/1980", "YYYY-MM-DD")])
def test_a_bare_date_warns(bare, offer):
    (warning,) = assurance(extra=f"show {bare} as born").warnings
    assert "not a date" in warning
    assert f'date("{offer}")' in warning


def test_a_bare_date_is_still_a_subtraction_and_spaces_quieten_it():
    assert assurance().eval("1980-01-01") == 1978
    assert assurance(extra="show 1980 - 01 - 01 as difference # 1980-01-01").warnings == []


def test_total_npv_warns_that_it_is_as_at_issue():
    spec = assurance(extra="profit_test {\n reserves: none\n discount: 10%\n}\ntotal npv as profits")
    assert "is as at each policy's issue" in warnings_at(spec, 24)
    assert warnings_at(spec, 0) == ""


def test_a_quoting_error_past_the_first_batch_names_its_own_row(tmp_path):
    policies = tmp_path / "policies.csv"
    policies.write_text("count,note\n" + "1,a note of about thirty letters\n" * 300_000 + '1,"open\n1,b\n')
    with pytest.raises(thiele.ThieleError, match="row 300002 cannot be read"):
        assurance().portfolio(policies)


def test_the_remedy_for_total_npv_can_be_followed():
    extra = "profit_test {\n reserves: none\n discount: 10%\n}\ntotal npv(at: t) as in_force"
    spec = assurance(mortality="rate 1%", term="term 3 years", extra=extra)
    run = spec.portfolio(pl.DataFrame({"duration_months": [24]}))
    assert run.totals["in_force"] == pytest.approx(-1_000 / 1.1)
    assert run.warnings == ()
