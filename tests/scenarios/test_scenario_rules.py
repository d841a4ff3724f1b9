"""What is refused over scenarios, and the words that a user may still take as names."""

import polars as pl
import pytest
from markets import ANNUITY, Market, by_loop, load

from thiele import ThieleError

FUTURE = "epv(on_maturity, basis: fair)"
ONE_POLICY = pl.DataFrame({"term": [3]})
CERTAIN_BASIS = """
basis certain {
  interest:  3%
  mortality: am92
  lapse:     rate 0
  let growth = 4%
}
"""
# Only the basis `fair` reads the scenarios, and it is not the default.
TWO_BASES = (
    ANNUITY.replace("growth_of(market.equity)", "(1 + growth / 12)")
    .replace("basis fair {", CERTAIN_BASIS + "basis fair {\n let growth = market.equity / 1_000")
    .replace("probability 1% * min(fund.closing / guarantee, 1.2) at end of month", "rate 1%")
)


@pytest.mark.parametrize(
    "text",
    [
        ANNUITY.replace("fund.fee monthly", "1% * epv(on_maturity, at: t) monthly"),
        ANNUITY.replace("force 0.03", f"force {FUTURE} / 1_000"),
        ANNUITY + "profit_test {\n reserves: reserve(t)\n discount: 5%\n}",
        ANNUITY + "profit_test {\n reserves: zeroised\n discount: 5%\n}",
        ANNUITY + "profit_test {\n reserves: none\n capital: tail_mean(epv(loss), 90%)\n discount: 5%\n}",
    ],
    ids=["amount", "hazard", "reserves", "zeroised", "capital"],
)
def test_a_spec_cannot_know_the_future(tmp_path, text):
    with pytest.raises(ThieleError, match="would know the future"):
        load(tmp_path, Market(3), text)


@pytest.mark.parametrize(
    "line", [f"fees: base + {FUTURE}", f"lapse: {FUTURE} / 1_000 at once", f"fund: base - {FUTURE}"]
)
def test_nor_can_a_stress(tmp_path, line):
    text = ANNUITY + f"stress peek {{\n {line}\n}}\n"
    for formula in ("epv(loss, stress: peek)", "scenario(epv(loss, stress: peek), 1)"):
        with pytest.raises(ThieleError, match="would know the future"):
            load(tmp_path, Market(3), text).eval(formula)
    with pytest.raises(ThieleError, match="would know the future"):
        load(tmp_path, Market(3), text + "show epv(loss, stress: peek) as seen").portfolio(ONE_POLICY)


def test_nor_can_an_imported_basis(tmp_path):
    (tmp_path / "library.contract").write_text(f"basis peek extends fair {{\n lapse: rate {FUTURE} / 1_000\n}}\n")
    annuity = load(tmp_path, market := Market(3), 'import "library.contract"\n' + ANNUITY)
    assert annuity.eval("epv(loss)") == pytest.approx(by_loop(market)["loss"].mean())
    with pytest.raises(ThieleError, match="would know the future"):
        annuity.eval("epv(loss, basis: peek)")
    with pytest.raises(ThieleError, match="would know the future"):
        annuity.portfolio(ONE_POLICY, basis="peek")


@pytest.mark.parametrize("formula", ["npv(basis: fair)", "npv(stress: indexed)"])
def test_zeroised_reserves_are_refused_wherever_they_meet_scenarios(tmp_path, formula):
    tested = "profit_test {\n reserves: zeroised\n discount: 5%\n}\nstress indexed {\n fees: base * market.equity\n}"
    with pytest.raises(ThieleError, match="zeroised reserves on a basis with scenarios"):
        load(tmp_path, Market(3), TWO_BASES + tested).eval(formula)


def test_a_book_reads_scenarios_only_on_a_basis_that_needs_them(tmp_path):
    annuity = load(tmp_path, Market(3), TWO_BASES)
    for basis in ("certain", "fair"):
        found = annuity.portfolio(ONE_POLICY, basis=basis).totals["epv_loss"]
        assert found == pytest.approx(annuity.eval(f"epv(loss, basis: {basis})"), rel=1e-11)
    shown = load(tmp_path, Market(3), TWO_BASES + "show epv(fees, basis: fair) as fair_fees").portfolio(ONE_POLICY)
    assert shown.policies["fair_fees"][0] == pytest.approx(annuity.eval("epv(fees, basis: fair)"), rel=1e-11)


@pytest.mark.parametrize("kernels", ["always", "never"])
def test_the_end_of_the_file_is_named(tmp_path, monkeypatch, kernels):
    monkeypatch.setenv("THIELE_KERNELS", kernels)
    annuity = load(tmp_path, Market(3), term=5)
    with pytest.raises(ThieleError, match="scenario 1 of `market` ends at month 48, and month 49 is needed"):
        annuity.eval("epv(loss)")
    with pytest.raises(ThieleError, match=r"row 2 of .* scenario 1 of `market` ends at month 48, and month 49"):
        annuity.portfolio(pl.DataFrame({"duration_months": [12, 11]}))


def test_an_account_in_force_needs_its_balance(tmp_path):
    with pytest.raises(ThieleError, match="with `now`"):
        load(tmp_path, Market(3), ANNUITY.replace(" now fund_value", "")).portfolio(
            pl.DataFrame({"duration_months": [5]})
        )


@pytest.mark.parametrize(
    "word", ["scenarios", "returns", "lognormal", "growth_of", "scenario", "percentile", "tail_mean", "standard_error"]
)
def test_each_word_can_be_a_users_own_name(tmp_path, word):
    market = Market(2, years=1)
    as_a_set = ANNUITY.replace("market", word).replace(f"{word}.csv", "market.csv")
    for text in (ANNUITY.replace("fee_rate", word), ANNUITY.replace("fees", word), as_a_set):
        found = load(tmp_path, market, text, term=1).eval("epv(loss)")
        assert found == pytest.approx(by_loop(market, term=1)["loss"].mean(), rel=1e-11)
