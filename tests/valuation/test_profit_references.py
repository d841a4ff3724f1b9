"""Profit tests, accounts, reserve-dependent amounts and surplus, against loops and ODEs written out here."""

import itertools
import json
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import contract, run

from thiele import ThieleError


def close(expected):
    return pytest.approx(expected, rel=1e-9, abs=1e-8)


def spec(benefits, premiums="", expenses="", term=5, basis="interest: 5%\nmortality: rate 1%", rest=""):
    blocks = {"benefits": benefits, "premiums": premiums, "expenses": expenses, "basis main": basis}
    text = "".join(f"{name} {{\n{lines}\n}}\n" for name, lines in blocks.items() if lines)
    return f"life x aged 60\n{f'term {term} years' if term else ''}\n{text}{rest}\n"


def profit_test(reserves="none", discount="10%", frequency="yearly"):
    return f"profit_test {frequency} {{\nreserves: {reserves}\ndiscount: {discount}\n}}\n"


# A five-year endowment, reserved for on another basis.


def endowment(rest, premium="2_400"):
    return spec(
        "claim: 20_000 on death at end of year\nmaturity: 10_000 at maturity",
        f"regular: {premium} yearly in advance",
        "acquisition: 700 before issue\nrenewal: 50 yearly in advance",
        rest="basis prudent {\ninterest: 3%\nmortality: rate 2%\n}\n" + rest,
    )


def endowment_reserves(method, premium):
    benefits, annuity = np.array([0.0] * 5 + [10_000]), np.zeros(6)
    for k in reversed(range(5)):
        benefits[k] = (400 + 0.98 * benefits[k + 1]) / 1.03
        annuity[k] = 1 + 0.98 * annuity[k + 1] / 1.03
    net = benefits - benefits[0] / annuity[0] * annuity
    fund = [-700]
    for _ in range(5):
        fund.append(((fund[-1] + premium - 50) * 1.03 - 400) / 0.98)
    return {
        "reserve(t": benefits - (premium - 50) * annuity,
        "net_reserve(t": net,
        "zillmer_reserve(t, 300": net - 300 * annuity / annuity[0],
        "fpt_reserve(t": [0, *(benefits - benefits[1] / annuity[1] * annuity)[1:]],
        "asset_share(t": fund,
    }[method]


def endowment_signature(method, premium):
    held = [*endowment_reserves(method, premium)[:5], 10_000]
    later = [0.99**k * ((held[k] + premium - 50) * 1.05 - 200 - 0.99 * held[k + 1]) for k in range(5)]
    return np.array([-700 - held[0], *later])


@pytest.mark.parametrize(
    "method", ["reserve(t", "net_reserve(t", "zillmer_reserve(t, 300", "fpt_reserve(t", "asset_share(t"]
)
def test_each_reserve_method_on_another_basis(method):
    tested = contract(endowment(profit_test(f"{method}, basis: prudent)")))
    assert [tested.eval(f"signature({k})") for k in range(6)] == close(endowment_signature(method, 2_400))


@pytest.mark.parametrize("target", ["npv = 250", "irr = 15%", "profit_margin = 5%", "profit(2) = 100"])
def test_solving_for_a_profit_target(target):
    def gap(premium):
        signature = endowment_signature("net_reserve(t", premium)
        npv = signature @ 1.1 ** -np.arange(6)
        return {
            "npv = 250": npv - 250,
            "irr = 15%": signature @ 1.15 ** -np.arange(6),
            "profit_margin = 5%": npv - 0.05 * premium * sum(0.9**k for k in range(5)),
            "profit(2) = 100": signature[2] / 0.99 - 100,
        }[target]

    tested = contract(endowment(profit_test("net_reserve(t, basis: prudent)") + f"solve P so that {target}", "P"))
    assert tested.eval("P") == close(brentq(gap, 1_000, 5_000))


@pytest.mark.parametrize(
    ("timing", "accumulation"),
    [
        ("immediately", 0.05 / math.log(1.05)),
        ("at start of year", 1.05),
        ("at middle of year", 1.05**0.5),
        ("at end of quarter", np.mean(1.05 ** (1 - np.arange(1, 5) / 4))),
        ("at middle of month", np.mean(1.05 ** (1 - np.arange(0.5, 12) / 12))),
    ],
)
def test_claims_lose_interest_to_the_end_of_the_step(timing, accumulation):
    text = spec(f"claim: 100_000 on death {timing}", "regular: 130 monthly in advance", rest=profit_test())
    income = sum(130 * (1 - 0.01 * m / 12) * 1.05 ** (1 - m / 12) for m in range(12))
    assert contract(text).eval("profit(3)") == close(income - 1_000 * accumulation)


def test_zeroised_reserves_in_two_states():
    tested = contract(f"""
        states well, sick, dead
        status not dead
        term 6 years
        benefits {{
          income: 5_000 yearly in arrears while sick
          claim: 10_000 on not dead -> dead at end of year
        }}
        premiums {{
          regular: by year {{ 1..2: 2_500, 3: 0, 4: 3_000, 5..: 100 }} yearly in advance while well
        }}
        basis main {{
          interest: 4%
          well -> sick: probability 10% at end of year
          well -> dead: probability 1% at end of year
          sick -> well: probability 30% at end of year
          sick -> dead: probability 5% at end of year
        }}
        {profit_test("zeroised")}""")
    moves = np.array([[0.89, 0.1], [0.3, 0.65]])
    held = np.zeros(2)
    for k, premium in reversed(list(enumerate([2_500, 2_500, 0, 3_000, 100, 100]))):
        profit = np.array([premium * 1.04 - 100, -500]) - moves @ (held + np.array([0, 5_000]))
        held = np.maximum(-profit / 1.04, 0) * (k > 0)
        for j, state in enumerate(["well", "sick"] if k else ["well"]):
            assert tested.eval(f"held_reserve({k}, state: {state})") == close(held[j])
            assert tested.eval(f"profit({k + 1}, state: {state})") == close(profit[j] + 1.04 * held[j])


@pytest.mark.parametrize("discount", [0.1, 0.02, 0, -0.025, -0.04])
def test_npv_with_no_term(discount):
    text = spec(
        "claim: 100_000 on death at end of year",
        "regular: 1_500 yearly in advance",
        term=None,
        basis="interest: 5%\nmortality: rate 5%",
        rest=profit_test(discount=discount),
    )
    assert contract(text).eval("npv") == close((1_575 - 5_000) / (0.05 + discount))


def test_an_npv_that_does_not_converge_is_refused():
    text = spec("claim: 100_000 on death at end of year", term=None, rest=profit_test(discount="-2%"))
    with pytest.raises(ThieleError, match="converge"):
        contract(text).eval("npv")


def test_a_negative_irr_with_no_term():
    text = spec(
        "", "regular: 10 yearly in arrears", "outlay: 1_000 before issue", None, "interest: 5%\nmortality: rate 5%"
    )
    assert contract(text + profit_test()).eval("irr") == pytest.approx(0.95 * 1.01 - 1, rel=1e-9)


def test_the_end_of_an_open_projection_is_no_source_of_profit():
    text = spec(
        "pension: 1_000 yearly in advance", "single: 10_000 at issue", "", None, "interest: 5%\nmortality: sult"
    )
    with pytest.raises(ThieleError, match="there is no IRR"):  # a loss at issue, then nothing
        contract(text + profit_test("reserve(t)")).eval("irr")


# Accounts


@pytest.mark.parametrize(("kind", "frequency"), list(itertools.product("AB", ["yearly", "monthly"])))
def test_universal_life(kind, frequency):
    tested = contract(
        spec(
            f"claim: max(20_000 + {int(kind == 'B')} * fund, 1.5 * fund) on death at end of month\n"
            "cash: max(fund - 900 / year, 0) on lapse at end of month\nmaturity: fund at maturity",
            "regular: 400 monthly in advance",
            "acquisition: 600 before issue\nrenewal: 6 monthly in advance",
            basis="interest: 5%\nmortality: force 0.01\nlapse: probability 0.5% at end of month",
            rest=f"""decrements lapse
            account fund monthly {{
              opening: 100
              net: opening + 97% * 400
              cover: 0.00002 * age * max(20_000 - {int(kind == "A")} * net, 0.5 * net)
              closing: (net - cover) * 1.003
            }}
            {profit_test("fund", frequency=frequency)}""",
        )
    )
    size = 12 if frequency == "yearly" else 1
    fund, in_force, assets, signature = 100, 1, 100, [-700]
    for m in range(60):
        net = fund + 388
        fund = (net - 0.00002 * (60 + m / 12) * max(20_000 - (kind == "A") * net, 0.5 * net)) * 1.003
        deaths = in_force * -math.expm1(-0.01 / 12)
        lapses = (in_force - deaths) * 0.005 * (m < 59)
        assets = (assets + in_force * 394) * 1.05 ** (1 / 12)
        assets -= deaths * max(20_000 + (kind == "B") * fund, 1.5 * fund) + lapses * max(fund - 900 / (m // 12 + 1), 0)
        in_force -= deaths + lapses
        if (m + 1) % size == 0:
            signature.append(assets - in_force * fund)
            assets = in_force * fund
    assert tested.eval("value(fund, year: 5)") == close(fund)
    assert [tested.eval(f"signature({k})") for k in range(len(signature))] == close(signature)
    assert tested.eval("npv") == close(signature @ 1.1 ** (-np.arange(len(signature)) * size / 12))


def test_with_profits_bonuses():
    valued = contract(
        spec(
            "claim: 10_000 + bonus.opening on death immediately\nmaturity: 1.1 * (10_000 + bonus) at maturity",
            rest="account bonus yearly {\nopening: 0\nclosing: opening + 2% * 10_000 + 4% * opening\n}",
        )
    )
    bonus = [200 * (1.04**k - 1) / 0.04 for k in range(6)]
    claims = sum(0.99**k * 0.01 * (10_000 + bonus[k]) / 1.05 ** (k + 1) for k in range(5)) * 0.05 / math.log(1.05)
    assert valued.eval("epv(benefits)") == close(claims + 1.1 * (10_000 + bonus[5]) * (0.99 / 1.05) ** 5)


def with_account(change):
    account = f"account fund yearly {{\nopening: 0\nclosing: opening + {change}\n}}"
    return contract(spec("claim: fund on death at end of year", rest=account))


def test_an_overdrawn_account_warns_with_the_step():
    valued = with_account("300 - 200 * t")
    valued.value()
    (warning,) = valued.warnings
    assert "account `fund` goes below zero at step 5 (year 5), to -500.00" in warning


def test_a_fault_in_an_account_is_not_also_an_overdraft():
    valued = with_account("ln(2 - t)")
    with pytest.raises(ThieleError, match=r"ln\(0\) has no value in year 3"):
        valued.value()
    assert valued.warnings == []


# Amounts that depend on a reserve


@pytest.mark.parametrize(
    ("amount", "formula"),
    [
        ("5_000 + reserve(t)", lambda reserve: 5_000 + reserve),
        ("max(5_000, reserve(t))", lambda reserve: max(5_000, reserve)),
    ],
    ids=["plus", "greater"],
)
class TestDeathBenefitThatReadsTheReserve:
    def test_at_the_end_of_the_year(self, amount, formula):
        benefits = f"claim: {amount} on death at end of year\nmaturity: 10_000 at maturity"
        valued = contract(spec(benefits, "regular: P yearly in advance", rest="solve P by equivalence"))

        def at_issue(premium):
            reserve = 10_000
            for _ in range(5):
                reserve = (0.01 * formula(reserve) + 0.99 * reserve) / 1.05 - premium
            return reserve

        assert valued.eval("P") == close(brentq(at_issue, 0, 10_000))

    @pytest.mark.parametrize("continuous", [True, False])
    def test_immediately(self, amount, formula, continuous):
        valued = contract(
            spec(
                f"claim: {amount} on death immediately\nmaturity: 10_000 at maturity",
                "regular: 1_700 " + ("per year continuously" if continuous else "yearly in advance"),
                basis="interest: force 0.05\nmortality: force 0.05 + 0.01 * t",
            )
        )

        def slope(t, y):
            return 0.05 * y + 1_700 * continuous - (0.05 + 0.01 * t) * (formula(y[0]) - y)

        reserve = 10_000
        for k in reversed(range(5)):
            solution = solve_ivp(slope, (k + 1, k), [reserve], method="DOP853", rtol=1e-13, atol=1e-10, max_step=0.02)
            reserve = solution.y[0, -1] - 1_700 * (not continuous)
            assert valued.eval(f"reserve({k})") == close(reserve)


@pytest.mark.parametrize("method", ["reserve", "net_reserve", "asset_share"])
def test_surrender_value_as_a_share_of_the_very_reserve(method):
    valued = contract(
        spec(
            "claim: 20_000 on death at end of year\nmaturity: 10_000 at maturity\n"
            f"cash: 80% * {method}(t) on lapse at end of year",
            "regular: 2_100 yearly in advance",
            "renewal: 50 yearly in advance",
            basis="interest: 5%\nmortality: rate 1%\nlapse: probability 10% at end of year",
            rest="decrements lapse",
        )
    )

    def backward(income, cash=None):
        reserves = [0, 0, 0, 0, 0, 10_000]
        for k in reversed(range(5)):
            paid, lapse = 0.8 * (cash or reserves)[k + 1], 0.1 * (k < 4)
            reserves[k] = (200 + 0.99 * (lapse * paid + (1 - lapse) * reserves[k + 1])) / 1.05 - income
        return reserves

    shares = [0]
    for _ in range(5):
        shares.append(((shares[-1] + 2_050) * 1.05 - 200) / (0.99 * 0.98))
    net = backward(brentq(lambda premium: backward(premium)[0], 0, 10_000))
    cash = {"reserve": None, "net_reserve": net, "asset_share": shares}[method]
    assert [valued.eval(f"reserve({k})") for k in range(6)] == close(backward(2_050, cash))


@pytest.mark.parametrize(("term", "lapse"), [(10, 0.2), (30, 0.05), (30, 0.1), (30, 0.2)])
def test_paying_leavers_their_asset_share_leaves_a_savings_account(term, lapse):
    basis = f"interest: 5%\nmortality: rate 0\nlapse: probability {lapse} at end of year"
    text = spec("cash: asset_share(t) on lapse at end of year", "regular: 1_000 yearly in advance", "", term, basis)
    expected = sum(1_000 * 1.05**k for k in range(1, term))
    assert contract(text + "decrements lapse").eval(f"asset_share({term - 1})") == close(expected)


@pytest.mark.parametrize("share", [0.5, 0.9, 0.99, -1])
def test_a_circle_that_has_a_value_is_solved(share):
    valued = contract(spec(f"income: 1_000 + {share} * reserve(t) yearly in advance", term=1))
    assert valued.eval("reserve(0)") == close(1_000 / (1 - share))


def test_a_circle_with_no_value_names_its_links():
    with pytest.raises(ThieleError, match=r"no value settles it: the gross reserve .* -> cashflow `income` -> "):
        contract(spec("income: 1_000 + reserve(t) yearly in advance")).eval("reserve(0)")


def test_a_hazard_cannot_read_a_reserve_on_its_own_basis():
    text = spec("claim: 1_000 on death at end of year", basis="interest: 5%\nmortality: rate 1% + reserve(t) / 1e7")
    with pytest.raises(ThieleError, match=r"in a circle: .*basis `main`"):
        contract(text).eval("reserve(0)")


# Surplus


def test_surplus_by_source_in_every_order():
    expected = {"interest": 0.05, "expenses": 50, "mortality": 0.01, "decrements": 0.1}
    actual = {"interest": 0.065, "expenses": 70, "mortality": 0.004, "decrements": 0.16}
    lines = (
        "interest: {interest}\nlet upkeep = {expenses}\nmortality: rate {mortality}\n"
        "lapse: probability {decrements} at end of year"
    )
    valued = contract(
        spec(
            "claim: 20_000 on death at end of year\nmaturity: 10_000 at maturity\n"
            "cash: 1_500 * t on lapse at end of year",
            "regular: 2_000 yearly in advance",
            "renewal: upkeep yearly in advance\nsettling: 4 * upkeep on death at end of year",
            basis=lines.format(**expected),
            rest=f"decrements lapse\nbasis seen {{\n{lines.format(**actual)}\n}}",
        )
    )

    def gain(year, opening, closing, interest, expenses, mortality, decrements):
        lapse = decrements * (year < 5)
        survivors = (1 - mortality) * (lapse * 1_500 * year + (1 - lapse) * closing)
        return (opening + 2_000 - expenses) * (1 + interest) - mortality * (20_000 + 4 * expenses) - survivors

    reserves = {5: 10_000}
    for year in range(5, 0, -1):
        reserves[year - 1] = -gain(year, 0, reserves[year], **expected) / 1.05
    for year, order in itertools.product([1, 3, 5], itertools.permutations(expected)):
        used, before = dict(expected), 0
        for source in order:
            used[source] = actual[source]
            after = gain(year, reserves[year - 1], reserves[year], **used)
            part = valued.eval(f'surplus({year}, actual: seen, source: "{source}", order: "{" ".join(order)}")')
            assert part == close(after - before), (year, order, source)
            before = after


@pytest.mark.parametrize("timing", ["at end of year 5", "at maturity"])
def test_surplus_bears_a_terminal_bonus_that_was_not_reserved_for(timing):
    text = spec(
        f"maturity: 1_000 * (1 + bonus) {timing}",
        basis="interest: 5%\nmortality: rate 0\nlet bonus = 0",
        rest="basis seen extends main {\nlet bonus = 10%\n}",
    )
    assert contract(text).eval("surplus(5, actual: seen)") == close(-100)


# IRR and payback


def signature_spec(first, *later):
    amounts = ", ".join(f"{year}: {amount}" for year, amount in enumerate(later, 1))
    return spec(
        "",
        f"income: by year {{ {amounts} }} yearly in arrears",
        f"outlay: {-first} before issue",
        term=len(later),
        basis="interest: 0\nmortality: rate 0",
        rest=profit_test(),
    )


@pytest.mark.parametrize(
    ("signature", "irr"),
    [((-100, 50, 40), (50 + 18_500**0.5) / 200 - 1), ((0, 0, -100, 120), 0.2), ((-100, 0.001), -0.99999)],
)
def test_one_irr(signature, irr):
    assert contract(signature_spec(*signature)).eval("irr") == pytest.approx(irr, rel=1e-9)


@pytest.mark.parametrize(
    ("signature", "result", "message"),
    [
        ((-50, -100, 600, 300, -100), "irr", "several IRRs: -76.89% and 185.44%"),
        ((-100, 250, -160), "irr", "there is no IRR"),
        ((100, 5, 5), "irr", "there is no IRR"),
        ((-100, 50, 40), "payback", "never pays back: the NPV is -21.49"),
    ],
)
def test_a_result_with_no_answer_says_why(signature, result, message):
    tested = contract(signature_spec(*signature))
    with pytest.raises(ThieleError, match=message):
        tested.eval(result)
    assert message in tested.value().profit_test.unanswered[result]


def test_payback_waits_for_the_last_deficit():
    assert contract(signature_spec(-100, 200, -300, 100, 400, -10)).eval("payback") == 4


def test_commands_with_several_irrs(tmp_path):
    path = tmp_path / "roots.contract"
    path.write_text(signature_spec(-50, -100, 600, 300, -100))
    assert run("eval", path, "irr").returncode == 2
    assert json.loads(run("value", path, "--json").stdout)["profit_test"]["irr"] is None
    assert run("report", path).returncode == 0
    assert "185.44%" in path.with_suffix(".html").read_text()


def test_the_tables_by_state_weight_to_the_signature_under_a_deferred_guarantee():
    test = (
        contract("""
        life x aged 60
        term 3 years
        benefits { income: 100 yearly in arrears in years 2.. guaranteed 2 years }
        basis only {
          interest: 0
          mortality: rate 10%
        }
        profit_test {
          reserves: none
          discount: 0
        }
    """)
        .value()
        .profit_test
    )
    weighted = sum(lines["profit"] * lines["in_force"] for lines in test.by_state.values())
    assert [*weighted, *test.signature] == pytest.approx([0, 0, -90, -90] * 2)
