"""The rows of `thiele explain` sum to the result, and each column holds what its heading says."""

import json
import math

import numpy as np
import pytest
from support import CASES, SPECS
from typer.testing import CliRunner

import thiele
from thiele.cli import app

EVERY = [
    path for folder in (SPECS, CASES) for path in sorted(folder.rglob("*.contract")) if 'contract "' in path.read_text()
]


def explained(path, expression):
    with np.errstate(all="ignore"):
        done = CliRunner().invoke(app, ["explain", str(path), expression, "--json"], catch_exceptions=False)
    return json.loads(done.stdout)["rows"]


def assert_sums(path, expression):
    rows = explained(path, expression)
    size = sum(abs(row["value"]) for row in rows)
    assert sum(row["value"] for row in rows) == pytest.approx(thiele.load(path).eval(expression), abs=1e-10 * size)
    for row in (row for row in rows if row["discount"] is not None):
        assert row["amount"] * row["probability"] * row["discount"] == pytest.approx(row["value"], abs=1e-12 * size)


def assert_rows(path, expression, expected):
    """`expected` has the amount, probability and discount of every row, by cashflow and time."""
    rows = explained(path, expression)
    assert sorted((row["cashflow"], row["time"]) for row in rows) == sorted(expected)
    for row in rows:
        found = (row["amount"], row["probability"], row["discount"])
        assert found == pytest.approx(expected[row["cashflow"], row["time"]], rel=1e-9), row


@pytest.fixture
def endowment(tmp_path):
    (path := tmp_path / "endowment.contract").write_text("""
        life x aged 40
        term 2 years
        benefits {
          claim: 1_000 * year on death at end of year
          maturity: 500 at maturity
        }
        premiums { regular: 100 half_yearly in advance }
        expenses { selling: 30 before issue }
        basis only {
          interest: 5%
          mortality: rate 0.1
        }
    """)
    return path


def test_each_column_of_a_present_value(endowment):
    expected = {
        ("selling", 0): (30, 1, 1),
        ("regular", 0): (-100, 1, 1),
        ("regular", 0.5): (-100, 0.95, 1.05**-0.5),
        ("regular", 1): (-100, 0.9, 1.05**-1),
        ("regular", 1.5): (-100, 0.9 * 0.95, 1.05**-1.5),
        ("claim", 1): (1_000, 0.1, 1.05**-1),
        ("claim", 2): (2_000, 0.9 * 0.1, 1.05**-2),
        ("maturity", 2): (500, 0.81, 1.05**-2),
    }
    assert_rows(endowment, "epv(loss)", expected)


def test_each_column_of_a_reserve_is_seen_from_its_date(endowment):
    alive = 1 - 0.25 * 0.1
    expected = {
        ("regular", 1.5): (-100, 0.95 / alive, 1.05**-0.25),
        ("claim", 2): (2_000, 0.075 / alive, 1.05**-0.75),
        ("maturity", 2): (500, 0.9 / alive, 1.05**-0.75),
    }
    assert_rows(endowment, "reserve(1.25)", expected)


def test_each_column_of_an_asset_share_is_per_survivor_and_accumulated(endowment):
    expected = {
        ("selling", 0): (-30, 1 / 0.9, 1.05),
        ("regular", 0): (100, 1 / 0.9, 1.05),
        ("regular", 0.5): (100, 0.95 / 0.9, 1.05**0.5),
        ("claim", 1): (-1_000, 0.1 / 0.9, 1),
    }
    assert_rows(endowment, "asset_share(1)", expected)


def test_each_column_of_payments_spread_over_a_year(tmp_path):
    (path := tmp_path / "continuous.contract").write_text("""
        states active, dead
        status active
        term 2 years
        benefits {
          claim: 1_000 on active -> dead immediately
          income: 70 per year continuously
        }
        basis only {
          interest: force 0.05
          active -> dead: force 0.2
        }
    """)

    def integral(force, start):
        return (math.exp(-force * start) - math.exp(-force * (start + 1))) / force

    expected = {}
    for start in (0, 1):
        time_alive = integral(0.2, start)
        mean_discount = integral(0.25, start) / time_alive
        expected["claim", start] = (1_000, 0.2 * time_alive, mean_discount)
        expected["income", start] = (70, time_alive, mean_discount)
    assert_rows(path, "epv(benefits)", expected)


@pytest.mark.parametrize("expression", ["epv(loss)", "reserve(0.75)"])
@pytest.mark.parametrize("path", EVERY, ids=lambda path: f"{path.parent.name}/{path.stem}")
@pytest.mark.sweep
def test_the_rows_sum_to_the_result(path, expression):
    assert_sums(path, expression)


@pytest.mark.parametrize(
    "expression",
    [
        "epv(claim - 2 * regular, at: 3)",
        "net_reserve(5, basis: valuation)",
        "fpt_reserve(0.5)",
        "fpt_reserve(4)",
        "zillmer_reserve(4, 300)",
        "asset_share(4)",
        'retrospective_reserve(15, reserves: "net")',
        "reserve(99)",
    ],
)
def test_every_kind_of_reserve(expression):
    assert_sums(SPECS / "profit_tested_term.contract", expression)


@pytest.mark.parametrize("time", [0, 0.3, 0.5, 1, 1.75, 2])
@pytest.mark.parametrize("rule", ["woolhouse", "woolhouse3"])
def test_the_past_under_woolhouse(rule, time, tmp_path):
    (path := tmp_path / "savings.contract").write_text(f"""
        life x aged 40
        term 2 years
        benefits {{ maturity: 1_200 at maturity }}
        premiums {{ regular: 50 monthly in advance }}
        basis only {{
          interest: 5%
          mortality: rate 0.1
          approximate: {rule}
        }}
    """)
    assert_sums(path, f"asset_share({time})")
