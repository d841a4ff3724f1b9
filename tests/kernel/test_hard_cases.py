"""Kernels beside the general path, on what random specs lack. Each spec has several cases, to save compiling."""

import datetime

import numpy as np
import polars as pl
import pytest
from kernel_support import INTEGRATED, assert_agree
from support import CASES, contract

from thiele.limits import guarded
from thiele.portfolio.batch import Batch, Job, value_batch
from thiele.portfolio.run_off import RunOffWanted

CURVE = """
table curve {
  term  rate
  0.25  0.041
  0.7   0.036
  1.5   0.028
  4.25  0.031
  12    0.035
}
"""
CLOSING = """
table closing {
  age  q
  90   0.2
  91   0.3
  92   0.45
  93   0.7
  94   1
}
"""
# Ends of months, a leap day, a policy that starts on the next day, one not yet written, and one that has ended.
STARTS = ["2020-02-29", "2019-01-31", "2024-02-28", "2023-08-31", "2021-03-01", "2027-12-31", "2028-02-29"]
STARTS += ["2028-03-01", "2029-06-15", "2001-05-17", "2018-02-28", "2018-03-01", "2022-10-13"]


def dated(**columns):
    starts = [datetime.date.fromisoformat(each) for each in STARTS]
    births = [datetime.date(1964, 2, 29) + datetime.timedelta(487 * place) for place in range(len(starts))]
    return pl.DataFrame({"start": starts, "birth": births, **columns})


def in_force(size, months, **ranges):
    """Policies with a number drawn from each range, and with durations of up to so many months."""
    rng = np.random.default_rng(1)
    columns = {name: rng.uniform(low, high, size) for name, (low, high) in ranges.items()}
    return pl.DataFrame(columns | {"duration_months": np.linspace(0, months, size).round()})


SAVINGS = f"""
input start = date("2020-01-01")
input birth = date("1970-01-01")
input balance = 5_000
{CURVE}
issued start
life x born birth
decrements lapse
term 10 years
account fund monthly now balance {{
  opening: 0
  closing: (opening + 95) * 1.002 - q(am92) / 12 * max(20_000 - opening, 0)
}}
benefits {{
  claim:    max(20_000, fund) on death immediately
  cash:     97% * fund on lapse immediately
  maturity: fund at maturity
}}
premiums {{ regular: 100 monthly in advance }}
expenses {{ upkeep: 40 * 1.03^elapsed * (if calendar < 2031 then 1 else 2) yearly in advance }}
basis best {{
  interest:  spot curve
  mortality: am92
  lapse:     rate 6%
}}
"""


@pytest.mark.parametrize(("date", "step"), [("2028-02-29", "monthly"), ("2027-02-28", "yearly")])
def test_dates_a_balance_now_and_a_curve_with_fractional_terms(date, step):
    assert_agree(contract(SAVINGS), dated(balance=np.linspace(900, 30_000, len(STARTS))), step, date)


def test_a_stress_of_each_kind():
    stresses = """
    stress hazards {
      mortality: base + (if elapsed < 1 then 0.15% else 0)
      lapse:     force 1.5 * base
      interest:  base + 1%
    }
    stress at_once {
      lapse:  40% at once
      fund:   70% * base
      upkeep: 110% * base * 1.01^elapsed
    }
    total epv(loss, stress: hazards) as stressed
    total epv(loss, stress: at_once) as shocked
    """
    policies = dated(balance=np.linspace(900, 30_000, len(STARTS)))
    assert_agree(contract(SAVINGS + stresses), policies, "monthly", "2028-02-29")


def test_assumptions_carried_from_an_earlier_valuation(monkeypatch):
    program, size = contract(SAVINGS)._valuation.program, 9
    duration = np.linspace(1.3, 9.1, size)[:, None]
    settings = {"balance": 1_000 * duration}
    batch = Batch(size, settings, 1.0, duration, 0.0, years_carried=np.linspace(0.4, 1.25, size)[:, None])
    found = {}
    for kernels in ("always", "never"):
        monkeypatch.setenv("THIELE_KERNELS", kernels)
        with guarded():
            found[kernels] = value_batch(Job((program,), RunOffWanted(12, True)), batch)
    assert found["always"].tallies == {"compiled": size}
    for name, wanted in found["never"].columns.items():
        np.testing.assert_allclose(found["always"].columns[name], wanted, rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("rule", ["udd", "constant_force", "balducci"])
@pytest.mark.parametrize("lives", [1, 2])
@pytest.mark.sweep
def test_a_table_that_closes_at_one_and_an_open_term(rule, lives):
    second_life = "life y aged second\nstatus x or y" if lives == 2 else ""
    spec = f"""
    input first = 90
    input second = 90
    {CLOSING}
    life x aged first
    {second_life}
    benefits {{
      claim:   1_000 on death immediately
      pension: 100 quarterly in arrears
    }}
    basis b {{
      interest:   4%
      mortality:  closing
      fractional: {rule}
    }}
    """
    ages = pl.Series([90.0, 90.5, 91, 91.37, 92.99, 90.01, 92, 91.75])
    policies = pl.DataFrame({"first": ages, "second": ages.reverse(), "duration_months": [0, 7, 12, 1, 3, 30, 23, 0]})
    assert_agree(contract(spec), policies, within=INTEGRATED if lives == 2 else 1e-9)


def test_jumps_at_odd_instants_and_weekly_payments():
    spec = """
    input issue_age = 40
    life x aged issue_age
    decrements lapse
    term 4.3 years
    benefits {
      claim:  (if t < 1.234 then 5_000 else 9_000) on death immediately
      income: (if age < 42.71 then 300 else 450) per year continuously
    }
    premiums { regular: 9 weekly in advance for 3 years }
    basis b {
      interest:  if t < 2.618 then 3% else 5%
      mortality: force if age < 41.9 then 0.01 else 0.03
      lapse:     force if t < 0.777 then 0.2 else 0.05
    }
    """
    assert_agree(contract(spec), in_force(11, 50, issue_age=(38, 43)), within=INTEGRATED)


def test_windows_by_age_and_guarantees():
    spec = """
    input issue_age = 60
    life x aged issue_age
    benefits {
      pension: 12_000 per year monthly in advance from age 65 guaranteed 5 years
      refund:  year * P on death at end of year until age 65
    }
    premiums { regular: P yearly in advance until age 65 }
    basis b {
      interest:  4%
      mortality: am92
    }
    solve P by equivalence
    """
    assert_agree(contract(spec), in_force(13, 200, issue_age=(55, 63)), "monthly")


def test_a_profit_test_after_tax_and_capital():
    text = (CASES / "stress/tax_and_capital.contract").read_text().replace("aged 60", "aged issue_age")
    shows = "input issue_age = 60\nshow npv as at_issue\nshow irr as rate\ntotal npv(at: t) as in_force\n"
    assert_agree(contract(text + shows), in_force(9, 125, issue_age=(50, 60), premium=(1_450, 1_700)))


def test_surplus_and_probabilities():
    spec = """
    input issue_age = 50
    life x aged issue_age
    term 8 years
    benefits { claim: 10_000 on death at end of year }
    premiums { regular: 150 yearly in advance }
    basis expected {
      interest:  4%
      mortality: sult
    }
    basis actual extends expected { interest: 5% }
    show surplus(3, actual: actual) as gain
    show probability(x, at: 7.5) as survives
    show expected_time(x) as years_alive
    show reserve(4.4) as later
    """
    assert_agree(contract(spec), in_force(9, 40, issue_age=(45, 70)))


def test_retrospective_and_preliminary_term_reserves():
    spec = """
    input issue_age = 50
    life x aged issue_age
    decrements lapse
    term 8 years
    benefits {
      claim:    10_000 on death at end of year
      maturity: 10_000 at maturity
    }
    premiums { regular: 300 quarterly in advance for 6 years }
    expenses { acquisition: 200 before issue }
    basis b {
      interest:  4%
      mortality: am92
      lapse:     probability 5% at end of year
    }
    show asset_share(t) as share
    show retrospective_reserve(8, reserves: "net") as at_the_end
    show fpt_reserve(t) as preliminary
    show fpt_reserve(3.5) as later
    """
    months = pl.Series([-3, 0, 1, 3, 11, 12, 13, 40, 72, 95, 96, 100])
    assert_agree(contract(spec), in_force(12, 0, issue_age=(45, 70)).with_columns(duration_months=months))
