"""Dates in the language, against values that are worked out here from the calendar."""

import datetime
import math
import random

import polars as pl
import pytest
from dateutil.relativedelta import relativedelta
from support import contract

import thiele

BASIS = "basis b {\n interest: force 0.04\n mortality: force 0.01\n}\n"
DATES = contract('input a = date("2000-01-01")\ninput b = date("2000-01-01")\nshow years_between(a, b)')


@pytest.mark.parametrize(
    ("start", "end", "months"),
    [
        ("2023-01-31", "2023-02-28", 1),
        ("2023-01-31", "2023-02-27", 27 / 28),
        ("2023-01-31", "2023-03-01", 1 + 1 / 31),
        ("2023-01-31", "2023-03-30", 1 + 30 / 31),
        ("2023-01-31", "2023-03-31", 2),
        ("2024-01-31", "2024-02-28", 28 / 29),
        ("2024-02-29", "2025-02-28", 12),
        ("2024-02-29", "2025-03-01", 12 + 1 / 29),
        ("2024-02-29", "2028-02-28", 47 + 30 / 31),
        ("2024-02-29", "2028-02-29", 48),
        ("2023-02-28", "2023-03-31", 1 + 3 / 31),
        ("1899-12-31", "1900-03-01", 2 + 1 / 31),
        ("2026-12-31", "2026-12-31", 0),
    ],
)
def test_years_between_at_month_ends_and_leap_days(start, end, months):
    dated = DATES.with_inputs(a=start, b=end)
    assert dated.eval("years_between(a, b)") == pytest.approx(months / 12, abs=1e-14)
    assert dated.eval("years_between(b, a)") == pytest.approx(-months / 12, abs=1e-14)


def test_years_between_against_dateutil():
    chooser = random.Random(0)
    for _ in range(200):
        start = datetime.date(1930, 1, 1) + datetime.timedelta(chooser.randrange(40_000))
        end = start + datetime.timedelta(chooser.randrange(30_000))
        gap = relativedelta(end, start)
        whole = 12 * gap.years + gap.months
        length = (start + relativedelta(months=whole + 1)) - (start + relativedelta(months=whole))
        found = DATES.with_inputs(a=start, b=end).eval("years_between(a, b)")
        assert found == pytest.approx((whole + gap.days / length.days) / 12, abs=1e-12)


def test_born_and_calendar():
    dated = contract(
        'issued date("2024-10-16")\nlife x born date("1984-02-29")\nterm 2 years\n'
        "benefits { stamp: floor(calendar) monthly in advance }\nbasis b {\n interest: 0%\n mortality: force 0\n}"
    )
    assert dated.eval("x.age") == pytest.approx(40 + (7 + 17 / 30) / 12)
    assert dated.eval("calendar") == pytest.approx(2024 + (9 + 15 / 31) / 12)
    assert dated.eval("epv(stamp)") == pytest.approx(3 * 2024 + 12 * 2025 + 9 * 2026)


def test_dates_are_compared_and_chosen():
    dated = DATES.with_inputs(a="2020-01-01", b="2021-01-01")
    assert dated.eval('years_between(min(a, b), max(a, b, date("2023-01-01")))') == 3
    assert dated.eval('if a < b and a == date("2020-01-01") then 1 else 0') == 1
    for wrong in ("a + 1", "if a < 5 then 1 else 0", 'years_between(a, date("2023-02-29"))'):
        with pytest.raises(thiele.ThieleError):
            dated.eval(wrong)


def test_a_bare_date_is_a_subtraction_with_a_warning():
    bare = contract("let cutoff = 2026-12-31\nshow cutoff")
    assert bare.eval("cutoff") == 1983
    assert 'date("2026-12-31")' in bare.warnings[0]


@pytest.mark.parametrize("months", [1, 3, 5, 7, 12, 18, 60])
def test_every_so_many_months_against_a_sum(months):
    paying = contract(
        "input gap = 1\nlife x aged 40\nterm 10 years\nbenefits {\n ahead: 1 every gap months in advance\n"
        " behind: 1 every gap months in arrears\n rated: 1 per year every gap months in advance\n}\n" + BASIS,
        gap=months,
    )
    ahead = sum(math.exp(-0.05 * month / 12) for month in range(0, 120, months))
    behind = sum(math.exp(-0.05 * month / 12) for month in range(months, 121, months))
    found = [paying.eval(f"epv({label})") for label in ("ahead", "behind", "rated")]
    assert found == pytest.approx([ahead, behind, ahead * months / 12], rel=1e-12)


@pytest.mark.parametrize("months", [0, 1.5, -3])
def test_the_months_are_a_whole_number(months):
    spec = "input gap = 1\nlife x aged 40\nterm 10 years\nbenefits { paid: 1 every gap months in advance }\n" + BASIS
    with pytest.raises(thiele.ThieleError, match="whole"):
        contract(spec, gap=months).eval("epv(paid)")


@pytest.mark.parametrize(
    ("start", "opening", "steps"),
    [("2025-01-01", 500, 12), ("2025-01-15", 500, 12), ("2024-12-31", 500, 11), ("2027-01-01", 7, 36)],
)
def test_now_opens_the_first_step_at_or_after_the_valuation_date(start, opening, steps):
    saving = contract(
        'input start = date("2020-01-01")\ninput held = 0\nissued start\nlife x aged 40\nterm 3 years\n'
        "account fund monthly now held {\n opening: 7\n closing: opening * 1.01 + 10\n}\n"
        "benefits { paid: fund at maturity }\nbasis b {\n interest: 0%\n mortality: force 0\n}"
    )
    found = saving.portfolio(pl.DataFrame({"start": [start], "held": [500]}), date="2026-12-31")
    assert found.totals["epv_paid"] == pytest.approx(opening * 1.01**steps + 10 * (1.01**steps - 1) / 0.01)
    assert saving.with_inputs(held=500).eval("epv(paid)") == pytest.approx(7 * 1.01**36 + 10 * (1.01**36 - 1) / 0.01)
