"""Contracts on one life against sums, quadrature and closed forms that share no code with the engine."""

import math

import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from support import contract

import thiele

V = 1 / 1.05
DELTA = math.log(1.05)
SHORT_TABLE = "table own {\nx qx\n60 0.1\n61 0.2\n62 0.5\n63 1\n}"
PRICED = "premiums {\nregular: P yearly in advance\n}\nsolve P by equivalence"


def close(value):
    return pytest.approx(value, rel=1e-9, abs=0)


def policy(*benefits, age=40, term=None, interest="5%", mortality="sult", basis="", rest=""):
    lines = [f"life x aged {age}", f"term {term} years" if term else "", "benefits {", *benefits, "}"]
    lines += ["basis b {", f"interest: {interest}", f"mortality: {mortality}", basis, "}", rest]
    return contract("\n".join(lines))


def force(x):
    return 0.00022 + 2.7e-6 * 1.124**x


def survival(x, t):
    return math.exp(-0.00022 * t - 2.7e-6 * 1.124**x * (1.124**t - 1) / math.log(1.124))


def due(x, n=100, v=V):
    return sum(survival(x, k) * v**k for k in range(n))


def assurance(x, n, v=V):
    return sum((survival(x, k) - survival(x, k + 1)) * v ** (k + 1) for k in range(n))


def endowment(x, n, v=V):
    return assurance(x, n, v) + survival(x, n) * v**n


def integral(f, a, b):
    return quad(f, a, b, epsabs=0, epsrel=1e-12, limit=200)[0]


def root(f, a, b):
    return brentq(f, a, b, xtol=1e-14)


@pytest.mark.parametrize(("period", "m"), [("year", 1), ("half_year", 2), ("quarter", 4), ("month", 12)])
@pytest.mark.parametrize(("point", "part"), [("start", 0), ("middle", 0.5), ("end", 1)])
def test_claim_timings(period, m, point, part):
    expected = sum(
        (k // m + 1) * (survival(60.3, k / m) - survival(60.3, (k + 1) / m)) * V ** ((k + part) / m)
        for k in range(m, 4 * m)
    )
    cover = policy(f"claim: year on death at {point} of {period} in years 2..4", age=60.3, term=6)
    assert cover.eval("epv(claim)") == close(expected)


@pytest.mark.parametrize(("frequency", "m"), [("yearly", 1), ("quarterly", 4), ("monthly", 12), ("weekly", 52)])
@pytest.mark.parametrize(("timing", "first"), [("advance", 0), ("arrears", 1)])
def test_deferred_guaranteed_annuity_at_a_fractional_age(frequency, m, timing, first):
    expected = sum(
        V ** (4.7 + (k + first) / m) * survival(60.3, 4.7 if k < 5 * m else 4.7 + (k + first) / m) / m
        for k in range(12 * m)
    )
    pension = f"pension: 1 per year {frequency} in {timing} from age 65 for 12 years guaranteed 5 years"
    assert policy(pension, age=60.3).eval("epv(pension)") == close(expected)


@pytest.mark.parametrize(
    ("interest", "discount"),
    [
        ("0", lambda t: 1),
        ("-3%", lambda t: 0.97**-t),
        ("force 0.02 + 0.01 * t", lambda t: math.exp(-0.02 * t - 0.005 * t**2)),
        ("by year { 1: 2%, 2..: 7% }", lambda t: 1.02 ** -min(t, 1) * 1.07 ** -max(t - 1, 0)),
        ("spot 0.03 + 0.002 * t", lambda t: (1.03 + 0.002 * t) ** -t),
    ],
)
def test_moments_of_a_claim_that_jumps_inside_a_year(interest, discount):
    def moment(power):
        def density(t):
            return discount(t) ** power * survival(70, t) * force(70 + t)

        return 2**power * (integral(density, 0, 1) + integral(density, 1, 1.37)) + 5**power * integral(density, 1.37, 8)

    cover = policy("claim: (if t < 1.37 then 2 else 5) on death immediately", age=70, term=8, interest=interest)
    assert cover.eval("epv(claim)") == close(moment(1))
    assert cover.eval("variance(claim)") == close(moment(2) - moment(1) ** 2)


def test_covariance_of_a_claim_and_an_annuity():
    cover = policy("claim: 1 on death immediately", "income: 1 per year continuously", mortality="force 0.04")
    variance = 0.04 / (0.04 + 2 * DELTA) - (0.04 / (0.04 + DELTA)) ** 2
    assert cover.eval("covariance(claim, income)") == close(-variance / DELTA)


@pytest.mark.parametrize(
    "rows",
    [
        "x q[x] q[x]+1 qx+2\n60 0.01 0.02 0.03\n61 0.04 0.05 0.06\n62 0.07 0.08 0.09\n63 0.1 0.11 1",
        "x q[x] q[x]+1 qx\n60 0.01 0.02 0.5\n61 0.04 0.05 0.5\n62 0.07 0.08 0.03\n63 - - 0.06\n64 - - 0.09\n65 - - 1",
        "x q[x] q[x-1]+1 qx\n60 0.01 - -\n61 0.04 0.02 -\n62 0.07 0.05 0.03\n63 - 0.08 0.06\n64 - - 0.09\n65 - - 1",
    ],
    ids=["textbook", "ultimate at the row's age", "attained age"],
)
def test_select_layouts(rows):
    def annuity(age):
        return policy("a: 1 yearly in advance", age=age, interest=0, mortality="own", rest=f"table own {{\n{rows}\n}}")

    assert annuity(60).eval("probability(x, at: 4)") == close(0.99 * 0.98 * 0.97 * 0.94)
    assert annuity("62, selected at 61").eval("epv(a)") == close(1 + 0.95 * (1 + 0.94 * (1 + 0.91)))
    assert annuity(60.5).eval("probability(x, at: 1.5)") == close(0.99 / 0.995 * 0.98)


@pytest.mark.parametrize(("fractional", "expected"), [("udd", (1 - V) / DELTA), ("constant_force", 1), ("balducci", 1)])
def test_immediate_claim_in_a_tables_last_year(fractional, expected):
    basis = f"fractional: {fractional}"
    cover = policy("claim: 1 on death immediately", age=63, mortality="own", basis=basis, rest=SHORT_TABLE)
    assert cover.eval("epv(claim)") == close(expected)


@pytest.mark.parametrize(("rule", "third_term"), [("woolhouse", 0), ("woolhouse3", 1)])
def test_textbook_approximations(rule, third_term):
    cover = policy(
        "instalments: 1 per year monthly in advance",
        "stream: 1 per year continuously",
        "claim: 1 on death immediately",
        term=20,
        basis=f"approximate: {rule}, claims_acceleration",
    )
    pure = survival(40, 20) * V**20
    slope = third_term * (DELTA + force(40) - pure * (DELTA + force(60)))
    assert cover.eval("epv(instalments)") == close(due(40, 20) - 11 / 24 * (1 - pure) - 143 / 1728 * slope)
    assert cover.eval("epv(stream)") == close(due(40, 20) - (1 - pure) / 2 - slope / 12)
    assert cover.eval("epv(claim)") == close(assurance(40, 20) * 1.05**0.5)


@pytest.mark.parametrize(
    ("cashflow", "expected"),
    [
        ("1.04^t yearly in advance", 1 / (1 - 1.04 * V * math.exp(-0.01))),
        ("1.049^t on death immediately", 0.01 / (0.01 + DELTA - math.log(1.049))),
        ("t^3 per year continuously", 6 / (DELTA + 0.01) ** 4),
    ],
)
def test_growing_amounts_with_no_term(cashflow, expected):
    assert policy(f"a: {cashflow}", mortality="force 0.01").eval("epv(a)") == close(expected)


def test_singular_survival_function():
    cover = policy("claim: 1 on death immediately", age=30, mortality="survival (1 - age / 120)^(1 / 6)")
    assert cover.eval("expected_time(x)") == close(90 * 6 / 7)
    assert cover.eval("epv(claim)") == close(integral(lambda u: V ** (90 * (1 - u**6)), 0, 1))


def test_reserve_methods_inside_a_year():
    cover = policy("claim: 1000 on death at end of year", "maturity: 1000 at maturity", term=20, rest=PRICED)
    level, renewal = 1000 * endowment(40, 20) / due(40, 20), 1000 * endowment(41, 19) / due(41, 19)
    p = survival(45.3, 0.7)

    def reserve(premium):
        return V**0.7 * (1000 * (1 - p) + p * (1000 * endowment(46, 14) - premium * due(46, 14)))

    assert cover.eval("net_reserve(5.3)") == close(reserve(level))
    assert cover.eval("asset_share(5.3)") == close(reserve(level))
    assert cover.eval("fpt_reserve(5.3)") == close(reserve(renewal))
    assert cover.eval("zillmer_reserve(5.3, 30)") == close(reserve(level + 30 / due(40, 20)))
    strain = 1000 * due(45, 15) / due(40, 20)
    assert cover.eval("dsar(5)") == close(strain)
    expected_deaths = 1000 * (1 - survival(44, 1))
    assert cover.eval("mortality_profit(5, policies: 1000, deaths: 2)") == close((expected_deaths - 2) * strain)


def test_asset_share_of_the_last_few_survivors_is_right_or_refused():
    cover = policy("claim: 1000 on death at end of year", rest=PRICED)
    try:
        share = cover.eval("asset_share(80)")
    except thiele.ThieleError:
        return
    assert share == close(1000 * (1 - due(120, 30) / due(40)))


@pytest.mark.parametrize("fractional", ["udd", "constant_force", "balducci"])
def test_no_asset_share_once_the_table_has_ended(fractional):
    basis = f"fractional: {fractional}"
    cover = policy("claim: 1 on death immediately", age=63, mortality="own", basis=basis, rest=SHORT_TABLE)
    with pytest.raises(thiele.ThieleError, match="no policy is still in force"):
        cover.eval("asset_share(1)")


@pytest.mark.parametrize("premium", [30, 60], ids=["positive", "negative"])
def test_solve_for_interest(premium):
    cover = policy(
        "claim: 1000 on death at end of year",
        "maturity: 1000 at maturity",
        term=20,
        interest="j",
        rest=f"premiums {{\nregular: {premium} yearly in advance\n}}\nsolve j by equivalence",
    )
    v = root(lambda v: 1000 * endowment(40, 20, v) - premium * due(40, 20, v), 0.8, 1.2)
    assert cover.eval("j") == close(1 / v - 1)


def test_solve_for_age_on_a_law():
    annuity = policy("a: 1 yearly in advance", age="y", rest="solve y so that epv(a) = 12")
    assert annuity.eval("y") == close(root(lambda y: due(y) - 12, 20, 90))


def test_solve_for_age_on_a_table():
    rest = f"{SHORT_TABLE}\nsolve y so that epv(a) = 2"
    annuity = policy("a: 1 yearly in advance", age="y", interest=0, mortality="own", rest=rest)
    # At age 61 + s the annuity is 1 + (0.8 - 0.4 s + 0.4 - 0.4 s) / (1 - 0.2 s).
    assert annuity.eval("y") == close(61 + 1 / 3)


def test_solve_for_term():
    annuity = policy("a: 1 per year continuously", term="n", rest="solve n so that epv(a) = 12")
    assert annuity.eval("n") == close(root(lambda n: integral(lambda t: survival(40, t) * V**t, 0, n) - 12, 1, 50))


@pytest.mark.parametrize("interest", [0.05, -0.02])
@pytest.mark.parametrize("level", [0.5, 0.99])
def test_quantile_of_a_whole_life_claim(interest, level):
    cover = policy("claim: 1 on death immediately", interest=interest, mortality="force 0.03")
    lifetime = -math.log(level if interest > 0 else 1 - level) / 0.03
    assert cover.eval(f"quantile(claim, {level})") == close((1 + interest) ** -lifetime)


def test_loss_probability_where_the_present_value_rises_then_falls():
    early, late = (root(lambda t: t * V**t - 7, *bracket) for bracket in ((0, 1 / DELTA), (1 / DELTA, 99)))
    cover = policy("claim: t on death immediately", mortality="force 0.04")
    assert cover.eval("loss_probability(above: 7)") == close(math.exp(-0.04 * early) - math.exp(-0.04 * late))


@pytest.mark.parametrize(
    ("age", "mortality", "rest"),
    [
        (10, "am92", ""),
        (95, "am92", ""),
        (105, "elt15_males", ""),
        (60, "own", "table own {\nx qx\n60 0.1\n61 -\n62 0.5\n63 1\n}"),
        (60, "own", "table own {\nx qx\n60 0.1\n61 0.2\n}"),
        (40, "rate by year { 1: 0.1, 2: 0.1 }", ""),
        (40, "force 0.01 - 0.002 * t", ""),
    ],
    ids=["too young", "no select row", "open built-in", "gap", "open table", "unlisted year", "negative force"],
)
def test_whole_life_annuity_due_does_not_stop_at_a_missing_rate(age, mortality, rest):
    with pytest.raises(thiele.ThieleError, match=r"has no .*rate|not listed|negative"):
        policy("a: 1 yearly in advance", age=age, mortality=mortality, rest=rest).eval("epv(a)")
