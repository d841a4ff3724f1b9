"""Books over scenarios, against a loop, and by kernels against the general path."""

import datetime
import tracemalloc

import numpy as np
import polars as pl
import pytest
from kernel_support import differences, reasons
from markets import ANNUITY, OPEN_TERM, Market, by_loop, load
from support import contract

import thiele

DATED = ANNUITY + 'input start = date("2026-01-01")\nissued start\n'
# Each date of issue, with the duration that it gives at the end of 2026.
DURATIONS = {(2026, 3, 11): (9 + 21 / 31) / 12, (2025, 1, 1): 2.0, (2024, 7, 25): (29 + 7 / 31) / 12}
IN_FORCE = pl.DataFrame(
    {
        "duration_months": [0, 7, 12, 35],
        "term": [3, 4, 2, 3],
        "guarantee": [1000.0, 500.0, 2000.0, 800.0],
        "fund_value": [1000.0, 450.0, 2300.0, 700.0],
    }
)


@pytest.fixture(params=["always", "never"])
def both_paths(request, monkeypatch):
    monkeypatch.setenv("THIELE_KERNELS", request.param)


def losses(market, policies=IN_FORCE, **changes):
    """As [policy, scenario]."""
    rows = [(term, guarantee, fund, months / 12) for months, term, guarantee, fund in policies.rows()]
    return np.array([by_loop(market, *row[:3], duration=row[3], **changes)["loss"] for row in rows])


@pytest.mark.parametrize("count", [1, 13, 261])
def test_any_number_of_scenarios(tmp_path, both_paths, count):
    market = Market(count)
    found = load(tmp_path, market).portfolio(IN_FORCE)
    assert found.policies["epv_loss"].to_numpy() == pytest.approx(losses(market).mean(axis=1), rel=1e-10)


@pytest.mark.parametrize("frequency", [12, 1])
def test_policy_months_need_not_line_up_with_the_file(tmp_path, both_paths, frequency):
    market = Market(10, frequency=frequency)
    policies = pl.DataFrame({"start": [datetime.date(*day) for day in DURATIONS], "fund_value": 900.0})
    found = load(tmp_path, market, DATED).portfolio(policies, date="2026-12-31").policies
    expected = [by_loop(market, fund_value=900, duration=duration) for duration in DURATIONS.values()]
    for label in expected[0]:
        assert found[f"epv_{label}"].to_list() == pytest.approx([each[label].mean() for each in expected], rel=1e-10)


@pytest.mark.parametrize("count", [13, 261])
def test_cashflows_are_means(tmp_path, both_paths, count):
    market = Market(count)
    cashflows = load(tmp_path, market).portfolio(IN_FORCE.with_columns(count=3)).cashflows
    undiscounted = 3 * losses(market, discount=lambda _: 1.0).mean(axis=1).sum()
    paid = cashflows["on_death"].sum() + cashflows["on_maturity"].sum() - cashflows["fees"].sum()
    assert paid == pytest.approx(undiscounted, rel=1e-10)


def test_a_book_is_stressed_in_every_scenario(tmp_path, both_paths):
    text = ANNUITY + "stress run {\n lapse: 40% at once\n}\ntotal epv(loss, at: t, stress: run) as after_the_run"
    found = load(tmp_path, market := Market(5), text).portfolio(IN_FORCE).policies["after_the_run"]
    assert found.to_numpy() == pytest.approx(0.6 * losses(market).mean(axis=1), rel=1e-10)


def test_each_policy_has_one_premium_for_all_the_scenarios(tmp_path, both_paths):
    text = ANNUITY + "premiums {\n single: P at issue\n}\nsolve P by equivalence"
    found = load(tmp_path, market := Market(9), text).portfolio(IN_FORCE).policies["P"]
    at_issue = IN_FORCE.with_columns(duration_months=0, fund_value="guarantee")
    assert found.to_numpy() == pytest.approx(losses(market, at_issue).mean(axis=1), rel=1e-10)


CERTAIN = """
input guarantee = 0
life x aged 60
term 1 years
benefits {
  lump: guarantee at maturity
}
basis fair {
  interest:  25%
  mortality: force 0
}
"""
BOOK = """
book "Mixed"
product variable from "annuity.contract" where kind == "V"
product fixed from "certain.contract" where kind == "F"
stress crash {
  fund: 70% * base
}
total epv(loss, at: t, stress: crash) - epv(loss, at: t) as rise
show tail_mean(epv_loss, 75%) as tail
show standard_error(variable.epv_loss) as error
show percentile(fixed.epv_loss, 90%) as fixed_part
show scenario(rise, 5) as fifth_rise
show rise as mean_rise
"""


def mixed_book(folder, market):
    load(folder, market)
    (folder / "certain.contract").write_text(CERTAIN)
    (folder / "mixed.book").write_text(BOOK)
    policies = pl.concat([IN_FORCE.with_columns(kind=pl.lit("V")), IN_FORCE.head(1).with_columns(kind=pl.lit("F"))])
    return thiele.load_book(folder / "mixed.book"), policies.with_columns(count=pl.Series([1, 2, 3, 4, 5]))


def test_statistics_are_taken_of_the_books_sums(tmp_path, both_paths):
    book, policies = mixed_book(tmp_path, market := Market(12))
    counts, crashed = np.arange(1, 5), IN_FORCE.with_columns(pl.col("fund_value") * 0.7)
    sums = counts @ losses(market)
    rises = counts @ losses(market, crashed) - sums
    expected = {
        "tail": np.sort(sums)[-3:].mean() + 4000,
        "error": sums.std(ddof=1) / np.sqrt(12),
        "fixed_part": 4000,
        "fifth_rise": rises[4],
        "mean_rise": rises.mean(),
    }
    assert book.run(policies).shows == pytest.approx(expected, rel=1e-10)


VARIANTS = {
    "plain": {},
    "continuous": {
        "on death at end of month": "on death immediately",
        "fund.fee monthly in advance": "2% * market.equity per year continuously",
        "probability 1% * min(fund.closing / guarantee, 1.2) at end of month": "force 0.1 * fund / guarantee",
    },
    "yearly": {"fund monthly": "fund yearly", "end of month": "end of year", "fee monthly in": "fee yearly in"},
    "later claims": {"on death at end of month": "on death at end of year"},
    "two lives": {"life x aged 60": "life x aged 60\nlife y aged 55.5\nstatus x or y", "force 0.03": "sult"},
    "two sets": {
        "input term": "scenarios prices = lognormal(force: 2%, volatility: 3%, paths: 11, seed: 2)\ninput term",
        "max(guarantee - fund, 0) at": "max(guarantee * prices.equity - fund, 0) at",
    },
    "stressed": {
        "charges {": """
        stress bad {
          interest: base - 1%
          lapse: 30% at once
          fund: 80% * base
          mortality: 2 * base
        }
        total epv(loss, at: t, stress: bad) as stressed
        charges {"""
    },
    "level interest": {"market.cash": "3%", "force 0.03": "am92"},
    "generated": {'from "market.csv"': "= lognormal(force: 2%, volatility: 15%, paths: 11, seed: 4)"},
    "solved": {"charges {": "solve P by equivalence\npremiums {\n regular: P yearly in advance\n}\ncharges {"},
    "shown": {"charges {": "show tail_mean(epv(loss, at: t), 60%) as tail\nshow reserve(t) as held\ncharges {"},
    "profit": {"charges {": "profit_test {\n reserves: 2% * fund\n discount: 8%\n}\nshow npv(at: t) as vif\ncharges {"},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_kernels_agree_with_the_general_path(tmp_path, variant):
    text = DATED
    for old, new in VARIANTS[variant].items():
        assert old in text
        text = text.replace(old, new)
    policies = pl.DataFrame({"start": [datetime.date(*day) for day in DURATIONS], "fund_value": [900.0, 1200, 1000]})
    run, shares = differences(load(tmp_path, Market(11), text), policies, date="2026-12-31")
    assert (run.outputs.tallies["compiled"], reasons(run)) == (3, {})
    assert max(shares.values()) < 1e-9, shares


def test_kernels_run_an_open_term():
    run, shares = differences(
        contract(OPEN_TERM.replace("force 0.25", "am92")),
        pl.DataFrame({"size": [1.0, 2.0], "duration_months": [0, 17]}),
    )
    assert (run.outputs.tallies["compiled"], reasons(run)) == (2, {})
    assert max(shares.values()) < 1e-9, shares


def test_memory_does_not_grow_with_policies_times_scenarios(tmp_path, monkeypatch):
    monkeypatch.setattr("thiele.portfolio.model_points.on_every_core", lambda work, parts: list(map(work, parts)))
    annuity, peaks = load(tmp_path, Market(1_000, years=1), term=1), []
    for size in (500, 500, 4_000):
        tracemalloc.start()
        annuity.portfolio(pl.DataFrame({"guarantee": 1_000.0 + np.arange(size)}))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_products_need_the_same_number_of_scenarios(tmp_path):
    mixed_book(tmp_path, Market(12))
    generated = "scenarios other = lognormal(force: 1%, volatility: 10%, paths: 5, seed: 1)\n"
    (tmp_path / "certain.contract").write_text(generated + CERTAIN.replace("25%", "other.cash"))
    with pytest.raises(thiele.ThieleError, match="scenarios"):
        thiele.load_book(tmp_path / "mixed.book")


def test_a_cluster_shares_the_work_and_is_sent_the_scenarios_once(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    book, policies = mixed_book(tmp_path, Market(200))
    monkeypatch.setattr("thiele.portfolio.run.SCENARIO_TASK", 200)
    submit, sizes = distributed.Client.submit, []

    def measured(client, task, *arguments, **options):
        sizes.append(sum(map(len, arguments)))
        return submit(client, task, *arguments, **options)

    monkeypatch.setattr(distributed.Client, "submit", measured)
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        found = book.run(policies, scheduler=cluster.scheduler_address)
        assert not [name for name in cluster.scheduler.worker_plugins if name.startswith("thiele")]
    expected = book.run(policies)
    assert len(sizes) == len(policies)
    assert max(sizes) < 5_000
    assert found.shows == pytest.approx(expected.shows, rel=1e-12)
    assert found.policies["epv_loss"].to_list() == pytest.approx(expected.policies["epv_loss"].to_list(), rel=1e-12)
