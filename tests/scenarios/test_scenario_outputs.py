"""What is printed and reported over scenarios, against four paths that are followed here by hand."""

import hashlib
import json
import re
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import thiele
from thiele.check.checker import compile_file
from thiele.check.loader import Loader
from thiele.cli import app
from thiele.editor.analysis import Buffers, compiled
from thiele.editor.completion import offers
from thiele.editor.outline import Outline
from thiele.engine import Engine
from thiele.errors import Source
from thiele.report.content import Content
from thiele.report.html import report_html
from thiele.syntax.formatter import formatted

EQUITY = np.array([[100, 112, 125, 131], [100, 84, 70, 88], [100, 97, 108, 92], [100, 121, 95, 104]]) / 100
CASH = np.array([[1, 1.03, 1.065, 1.1], [1, 1.02, 1.03, 1.035], [1, 1.03, 1.07, 1.12], [1, 1.04, 1.085, 1.125]])
SPEC = """contract "Guarantees on four paths"
scenarios market from "four_paths.csv"
input guarantee = 10_000
life x aged 70
decrements lapse
term 3 years
account fund yearly {
  opening: 10_000
  fee:     2% * opening
  closing: (opening - fee) * growth_of(market.equity)
}
benefits {
  on_death:    max(guarantee - fund, 0) on death at end of year
  on_maturity: max(guarantee - fund, 0) at maturity
}
charges {
  fees: fund.fee yearly in advance
}
basis market_consistent {
  interest:  market.cash
  mortality: rate 3%
  lapse:     probability 10% * min(fund.closing / 10_000, 1) at end of year
}
"""
PRICED = "premiums {\n  premium: P yearly in advance\n}\nsolve P by equivalence\n"
TESTED = "profit_test {\n  reserves: none\n  discount: 10%\n}\n"
BOOK = """book "Two products"
policies from "policies.csv"
product a from "four.contract" where kind == "a"
product b from "plain.contract" where kind == "b"
total max(epv(loss), 0) as floored
show a.epv_benefits / a.epv_charges as ratio
show tail_mean(epv_loss, 50%) as tail
"""
PLAIN = "life x aged 70\nterm 1 years\nbenefits {\n  paid: 100 at maturity\n}\n"
PLAIN += "basis only {\n  interest: 0%\n  mortality: rate 0%\n}\n"

# Each of these is [scenario, time] or [scenario, year].
FUND = 10_000 * 0.98 ** np.arange(4) * EQUITY
STAYS = 0.97 * (1 - 0.1 * np.minimum(FUND[:, 1:] / 10_000, 1) * [1, 1, 0])
IN_FORCE = np.hstack([np.ones((4, 1)), STAYS.cumprod(axis=1)])
FEES = 0.02 * FUND[:, :3] * IN_FORCE[:, :3]


def claims(guarantee=10_000):
    shortfall = np.maximum(guarantee - FUND[:, 1:], 0)
    return shortfall * (0.03 * IN_FORCE[:, :3] + IN_FORCE[:, 1:] * [0, 0, 1])


def losses(guarantee=10_000):
    return (claims(guarantee) / CASH[:, 1:] - FEES / CASH[:, :3]).sum(axis=1)


def error_of(values):
    return values.std(axis=0, ddof=1) / 2


BENEFITS, CHARGES = (claims() / CASH[:, 1:]).sum(axis=1), (FEES / CASH[:, :3]).sum(axis=1)
RATIO = BENEFITS.mean() / CHARGES.mean()
ERROR_OF_RATIO = error_of(BENEFITS - RATIO * CHARGES) / CHARGES.mean()


def scenario_file(equity=EQUITY):
    rows = [f"{s + 1},{t},{equity[s, t]},{CASH[s, t]}\n" for s in range(4) for t in range(4)]
    return "scenario,year,equity,cash\n" + "".join(rows)


@pytest.fixture(autouse=True, params=[4, 3], ids=["at once", "in two parts"])
def folder(request, tmp_path, monkeypatch):
    monkeypatch.setattr(Engine, "_scenarios_at_once", lambda _: request.param)
    monkeypatch.chdir(tmp_path)
    files = {"four.contract": SPEC, "four_paths.csv": scenario_file(), "plain.contract": PLAIN, "two.book": BOOK}
    files["policies.csv"] = "policy_id,kind,count,scenario\n1,a,2,low\n2,b,1,high\n3,a,1,low\n"
    for name, text in files.items():
        Path(name).write_text(text)


def command(*arguments):
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False)


def as_json(*arguments):
    return json.loads(command(*arguments, "--json").stdout)


def with_more(text):
    Path("four.contract").write_text(SPEC + text)
    return thiele.load("four.contract")


def test_the_figures_by_hand_are_those_of_the_shared_case():
    assert [losses()[1], error_of(losses())] == pytest.approx([1024.650818, 365.274702])


def test_value_gives_means_and_their_standard_errors():
    found = as_json("value", "four.contract")
    errors = found["scenarios"]["standard_errors"]
    assert found["totals"]["loss"] == pytest.approx(losses().mean())
    assert [errors["totals"]["loss"], errors["epv"]["fees"]] == pytest.approx([error_of(losses()), error_of(CHARGES)])
    assert found["in_force"] == pytest.approx(IN_FORCE.mean(axis=0))
    assert found["cashflows"]["fees"] == pytest.approx(FEES.mean(axis=0))
    assert found["accounts"]["fund"]["closing"] == pytest.approx(FUND[:, 1:].mean(axis=0))
    assert re.search(r"Loss .* 131\.38 +365\.27", command("value", "four.contract", "--detail").stdout)


def test_reserves_are_means_and_roll_forward():
    to_come = (claims() / CASH[:, 1:] - FEES / CASH[:, :3])[:, ::-1].cumsum(axis=1)[:, ::-1] * CASH[:, :3]
    contract = thiele.load("four.contract")
    summary, reserves = contract.value(), to_come / IN_FORCE[:, :3]
    assert contract.reserves([0, 1, 2]) == pytest.approx(reserves.mean(axis=0))
    assert summary.scenarios.standard_errors.reserve[:3] == pytest.approx(error_of(reserves))
    assert summary.roll_forward.opening[1:4] == pytest.approx(to_come.mean(axis=0))
    earned = (to_come + FEES) * (CASH[:, 1:] / CASH[:, :3] - 1)
    assert summary.roll_forward.interest[1:4] == pytest.approx(earned.mean(axis=0))


def test_a_profit_test_gives_its_mean_and_spread():
    signature = FEES * CASH[:, 1:] / CASH[:, :3] - claims()
    npv, summary = signature @ 1.1 ** -np.arange(1, 4), with_more(TESTED).value()
    test, spread = summary.profit_test, summary.scenarios.npv
    assert test.signature[1:] == pytest.approx(signature.mean(axis=0))
    (lines,) = test.by_state.values()
    assert lines["profit"] * lines["in_force"] == pytest.approx(test.signature)
    assert [test.npv, spread.standard_deviation] == pytest.approx([npv.mean(), npv.std(ddof=1)])
    assert [spread.percentiles["5%"], spread.share_below_zero] == pytest.approx([npv.min(), np.mean(npv < 0)])
    assert summary.scenarios.standard_errors.profit_test["npv"] == pytest.approx(error_of(npv))


def test_a_solved_premium_has_the_error_of_a_ratio():
    annuities = (IN_FORCE[:, :3] / CASH[:, :3]).sum(axis=1)
    premium = losses().mean() / annuities.mean()
    error = error_of(losses() - premium * annuities) / annuities.mean()
    assert with_more(PRICED).value().scenarios.standard_errors.unknowns["P"] == pytest.approx(error)
    errors = as_json("eval", "four.contract", "P / 12", "with(P, guarantee: 10_000)", "epv(loss)")["standard errors"]
    assert list(errors.values()) == pytest.approx([error / 12, error, error * annuities.mean()])
    assert "standard errors" not in as_json("eval", "four.contract", "P", "--set", "P=1")


def test_one_scenario_has_no_standard_error():
    Path("four_paths.csv").write_text("".join(scenario_file().splitlines(keepends=True)[:5]))
    errors = with_more(PRICED).value().scenarios.standard_errors
    assert np.isnan([errors.unknowns["P"], errors.totals["loss"]]).all()


def test_eval_keeps_a_pipe_to_bare_numbers():
    formulas = ["epv(benefits) / epv(fees)", "percentile(epv(loss), 75%)", "guarantee"]
    done = command("eval", "four.contract", *formulas)
    assert list(map(float, done.stdout.split())) == pytest.approx([RATIO, np.sort(losses())[2], 10_000])
    assert done.stderr.splitlines() == [
        f"note: {formulas[0]}: standard error {ERROR_OF_RATIO:.6g}",
        f"note: {formulas[1]}: no standard error is given",
    ]


def test_a_spec_with_no_scenarios_says_nothing_of_them():
    assert as_json("eval", "plain.contract", "epv(paid)") == {"epv(paid)": 100}
    assert "scenarios" not in as_json("value", "plain.contract")
    subtotals = as_json("portfolio", "plain.contract", "policies.csv", "--by", "scenario")["subtotals"]
    assert {row["scenario"]: row["epv_loss"] for row in subtotals} == {"high": 100, "low": 300}


def test_explain_has_a_mean_line_for_each_payment():
    found = as_json("explain", "four.contract", "epv(loss)")
    fees = [row for row in found["rows"] if row["cashflow"] == "fees"]
    assert [row["value"] for row in fees] == pytest.approx(-(FEES / CASH[:, :3]).mean(axis=0))
    assert [row["probability"] for row in fees] == pytest.approx(IN_FORCE[:, :3].mean(axis=0))
    assert sum(row["amount"] * row["probability"] * row["discount"] for row in found["rows"]) == pytest.approx(
        losses().mean()
    )
    traced = as_json("explain", "two.book", "--policy", "1")
    assert sum(row["value"] for row in traced["rows"]) == pytest.approx(2 * losses().mean())
    assert traced["standard_error"] == pytest.approx(2 * error_of(losses()))


def test_grid_gives_means():
    rows = command("grid", "four.contract", "epv(loss)", "--over", "guarantee=9000,12000").stdout.splitlines()[1:]
    assert [float(row.split(",")[1]) for row in rows] == pytest.approx([losses(9000).mean(), losses(12000).mean()])


def test_a_book_has_its_totals_in_each_scenario():
    run = thiele.load_book("two.book").run(by="scenario")
    assert run.subtotals["scenario"].to_list() == ["1", "2", "3", "4"]
    assert run.subtotals["epv_loss"].to_numpy() == pytest.approx(3 * losses() + 100)
    assert run.standard_errors["epv_loss"] == pytest.approx(3 * error_of(losses()))
    assert run.standard_errors_of_shows["ratio"] == pytest.approx(ERROR_OF_RATIO)
    assert np.isnan([run.standard_errors["floored"], run.standard_errors_of_shows["tail"]]).all()
    rows = as_json("portfolio", "two.book", "--by", "scenario", "--by", "product")["subtotals"]
    assert [row["epv_loss"] for row in rows] == pytest.approx(np.column_stack([3 * losses(), [100] * 4]).ravel())
    with pytest.raises(thiele.ThieleError, match="cannot also be split by `kind`"):
        thiele.load_book("two.book").run(by=["scenario", "kind"])


def test_a_books_report_has_the_distribution_of_its_reserve():
    printed = command("portfolio", "two.book", "--by", "scenario", "--report", "two.html").stdout
    assert re.search(rf"epv_loss .* {3 * error_of(losses()):,.2f}\n", printed)
    page = Path("two.html").read_text()
    assert "The distribution of the reserve over the scenarios" in page
    assert f"Tail mean at 95%</td><td>{3 * losses().max() + 100:,.0f}<" in page


def test_the_report_has_fans_tails_convergence_and_the_martingale_test():
    content = Content(Engine(compile_file(Path("four.contract"))))
    (fan,), (test,) = content.fans, content.martingales
    assert fan.levels[[0, 2, 4]] == pytest.approx(np.sort(FUND, axis=0)[[0, 1, 3]])
    assert content.outcomes.tail_mean(0.6) == pytest.approx(798.409069)
    numbers, means, errors = content.outcomes.convergence()
    assert list(numbers) == [2, 3, 4]
    assert [means[0], errors[-1]] == pytest.approx([losses()[:2].mean(), error_of(losses())])
    assert test.means == pytest.approx((EQUITY / CASH).mean(axis=0))
    assert test.errors == pytest.approx(error_of(EQUITY / CASH))
    page = report_html(content)
    assert "4 scenarios from four_paths.csv, with yearly levels of equity and cash for 3 years" in page
    assert "standard error 365.27" in page
    assert hashlib.sha256(scenario_file().encode()).hexdigest() in page


def test_the_martingale_test_fails_an_index_that_outgrows_cash():
    Path("four_paths.csv").write_text(scenario_file(EQUITY**0.1 * 1.2 ** np.arange(4)))
    (test,) = Content(Engine(compile_file(Path("four.contract")))).martingales
    assert "over 3 standard errors from 1 at 3 of 3 dates" in test.verdict


def test_a_baseline_has_the_hash_of_the_scenarios():
    command("check", "four.contract", "--update")
    assert hashlib.sha256(scenario_file().encode()).hexdigest() in Path("four.baseline").read_text()
    assert command("check", "four.contract").exit_code == 0
    Path("four_paths.csv").write_text(scenario_file(EQUITY**2))
    done = command("check", "four.contract")
    assert done.exit_code == 1
    assert "recorded with other scenarios" in done.output


def test_diff_tells_new_scenarios_from_a_new_input():
    Path("new").mkdir()
    Path("new/four.contract").write_text(SPEC.replace("guarantee = 10_000", "guarantee = 12_000"))
    Path("new/four_paths.csv").write_text(scenario_file(EQUITY[[1, 1, 1, 1]]))
    steps = as_json("diff", "new/four.contract", "four.contract")["steps"]
    assert [step["changes"][0]["name"] for step in steps] == ["scenarios market", "input guarantee"]
    assert steps[1]["moves"]["epv(loss)"] == pytest.approx(losses().mean() - losses(12_000).mean())


def test_the_editor_knows_scenarios():
    def offered(typed):
        text = SPEC + typed
        return [offer.text for offer in offers(Outline(Source("four.contract", text), Loader()), len(text))]

    assert offered("show market.") == ["equity", "cash"]
    assert offered("scenarios more = lognormal(force: 3%, ") == ["volatility:", "paths:", "seed:"]
    source = Source("four.contract", SPEC)
    symbol = Outline(source, Loader()).symbols[0]
    assert "4 scenarios of: **`equity`, `cash`**" in compiled(source, Buffers({})).describe(symbol)
    untidy = 'scenarios  m  from "a.csv"   returns\nscenarios g=lognormal( force:3%,paths : 9)\n'
    tidy = 'scenarios m from "a.csv" returns\nscenarios g = lognormal(force: 3%, paths: 9)\n'
    assert formatted(Source("a.contract", untidy)) == tidy
