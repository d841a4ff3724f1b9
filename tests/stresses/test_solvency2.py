"""The Solvency II library, on a book whose constant forces give each risk a closed form."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from support import SPECS, run

import thiele

LIBRARY = SPECS / "shared/solvency2.contract"
PRODUCTS = {
    "illness": """life x aged 40
decrements diagnosis, lapse
term 5 years
benefits {
  claim: 1_000 on death immediately
  lump_sum: 2_000 on diagnosis immediately
}
premiums {
  regular: 90 per year continuously
}
expenses {
  upkeep: 10 per year continuously
}
basis best {
  interest: 0
  mortality: force 0.01
  diagnosis: force 0.02
  lapse: force 0.1
}
""",
    "income": """states healthy, sick, dead
status not dead
term 5 years
benefits {
  revisable: 500 per year continuously while sick
}
basis best {
  interest: 0
  healthy -> sick: force 0.05
  sick -> healthy: force 0.5
  healthy -> dead: force 0.01
  sick -> dead: force 0.01
}
""",
}
BOOK = """book "Two policies"
policies from "policies.csv"
import "solvency2.contract"
product illness from "illness.contract" where plan == "A"
product income from "income.contract" where plan == "B"
"""


def over_five_years(generator, paid):
    """The value from the first state, when the generator and the rates of payment may differ in the first year."""
    whole = np.eye(len(paid(True)) + 1)
    for is_first, years in ((True, 1), (False, 4)):
        whole = whole @ expm(years * np.block([[generator(is_first), np.c_[paid(is_first)]], [0 * whole[:1]]]))
    return whole[0, -1]


def both_values(deaths=lambda rate, _: rate, inception=lambda _: 1, recovery=0.5, lapses=1.0):
    def dying(is_first):
        return -math.log(1 - deaths(1 - math.exp(-0.01), is_first))

    def sickness(is_first):
        falling = 0.05 * inception(is_first)
        return np.array([[-falling, falling], [recovery, -recovery]]) - dying(is_first) * np.eye(2)

    lapsing = -math.log(1 - lapses * (1 - math.exp(-0.1)))
    illness = over_five_years(
        lambda is_first: np.array([[-dying(is_first) - 0.02 * inception(is_first) - lapsing]]),
        lambda is_first: [1_000 * dying(is_first) + 40 * inception(is_first) - 80],
    )
    return np.array([illness, over_five_years(sickness, lambda _: [0, 500])])


@pytest.fixture
def book(tmp_path):
    for name, text in PRODUCTS.items():
        (tmp_path / f"{name}.contract").write_text(text)
    (tmp_path / "solvency2.contract").write_text(LIBRARY.read_text())
    (tmp_path / "policies.csv").write_text("policy_id,plan\n1,A\n2,B\n")
    (tmp_path / "capital.book").write_text(BOOK)
    return tmp_path / "capital.book"


def test_each_risk_and_the_capital(book):
    best, inflated = both_values(), 0.13 - math.log(1.01)

    def strain(**changes):
        return np.maximum(both_values(**changes) - best, 0).sum()

    risks = {
        "mortality_risk": strain(deaths=lambda rate, _: 1.15 * rate),
        "longevity_risk": strain(deaths=lambda rate, _: 0.8 * rate),
        "disability_risk": strain(inception=lambda is_first: 1.35 if is_first else 1.25, recovery=0.4),
        "expense_risk": 11 * (1 - math.exp(-5 * inflated)) / inflated - 10 * (1 - math.exp(-0.65)) / 0.13,
        "revision_risk": 0.03 * best[1],
        "lapses_at_once": -0.4 * best[0],
        "catastrophe_risk": strain(deaths=lambda rate, is_first: rate + 0.0015 * is_first),
    }
    found = thiele.load_book(book).run()
    expected = risks | {"lapses_up": strain(lapses=1.5), "lapses_down": strain(lapses=0.5)}
    assert {name: found.totals[name] for name in expected} == pytest.approx(expected)
    m, lo, d, e, r, la, c = risks.values()
    quarters = -m * lo + m * (d + e + c) + lo * (e + r + la) + c * (d + e + la)
    squared = sum(risk**2 for risk in risks.values()) + 2 * (0.25 * quarters + 0.5 * e * (d + r + la))
    assert found.shows["life_capital"] == pytest.approx(math.sqrt(squared))


def test_new_gives_the_library():
    assert run("new", "solvency2").stdout == LIBRARY.read_text()
