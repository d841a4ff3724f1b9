"""Identities that any contract on one life obeys, over seeded random contracts and bases."""

import math
import random
from dataclasses import dataclass

import pytest
from support import contract

FIRST_AGE = 60
INTEREST = (0.0, -0.03, 0.045, 0.12, -0.005)
FRACTIONAL = ("udd", "constant_force", "balducci")
OFFSETS = (0, 0.5, 1.3, 2)

# The three lengths are coprime, so consecutive seeds meet every combination once.
seeds = pytest.mark.parametrize("seed", range(len(INTEREST) * len(FRACTIONAL) * len(OFFSETS)))


def close(value):
    return pytest.approx(value, rel=1e-9, abs=1e-9)


@dataclass
class Case:
    """A life on a short random table that ends at q = 1, with its survival worked out from the definitions."""

    rates: list
    interest: float
    fractional: str
    offset: float
    term: int | None

    @property
    def last_year_starts(self):
        return len(self.rates) - 1 - self.offset

    @property
    def years(self):
        """The number of policy years that some life starts."""
        end = math.ceil(self.last_year_starts + 1)
        return min(self.term or end, sum(self.survival(k) > 0 for k in range(end)))

    def lives(self, offset):
        whole, s = divmod(round(offset, 12), 1)
        if whole >= len(self.rates):
            return 0.0
        start = math.prod(1 - q for q in self.rates[: int(whole)])
        q = self.rates[int(whole)]
        if s == 0:
            return start
        if self.fractional == "udd":
            return start * (1 - s * q)
        if self.fractional == "constant_force":
            return start * (1 - q) ** s
        return start * (1 - q) / (1 - (1 - s) * q)

    def survival(self, t):
        return self.lives(self.offset + t) / self.lives(self.offset)

    def force(self, t):
        whole, s = divmod(self.offset + t, 1)
        q = self.rates[int(whole)]
        if self.fractional == "udd":
            return q / (1 - s * q)
        if self.fractional == "constant_force":
            return -math.log(1 - q)
        return q / (1 - (1 - s) * q)

    def contract(self, benefits, premiums=(), expenses=()):
        lines = ["table own {", "x qx", *(f"{FIRST_AGE + k} {q}" for k, q in enumerate(self.rates)), "}"]
        lines.append(f"life x aged {FIRST_AGE + self.offset}")
        if self.term:
            lines.append(f"term {self.term} years")
        for group, cashflows in (("benefits", benefits), ("premiums", premiums), ("expenses", expenses)):
            if cashflows:
                lines += [group + " {", *cashflows, "}"]
        lines += ["basis b {", f"interest: {self.interest}", "mortality: own", f"fractional: {self.fractional}", "}"]
        if premiums:
            lines.append("solve P by equivalence")
        return contract("\n".join(lines))

    def maturity(self, amount):
        return [f"maturity: {amount} at maturity"] if self.term else []


def draw(seed):
    rng = random.Random(seed)
    rates = [round(rng.uniform(0.005, 0.3), 4) for _ in range(rng.randint(6, 9))] + [1]
    term = rng.choice([None, None, 3, 4, len(rates)])
    return rng, Case(rates, INTEREST[seed % 5], FRACTIONAL[seed % 3], OFFSETS[seed % 4], term)


def random_policy(rng, case):
    """A priced policy that pays claims at once, so that nothing is ever owed to the dead."""
    frequency = ("yearly", "half_yearly", "quarterly", "monthly")
    benefits = [
        f"claim: {rng.choice(['1000', '500 + 100 * year', '1000 * 1.03^t'])} on death immediately",
        f"income: {rng.randint(1, 90)} per year {rng.choice(frequency)} in arrears in years 2..",
        *case.maturity(rng.randint(1, 2000)),
    ]
    timing = rng.choice([f"{name} in advance" for name in frequency] + ["continuously"])
    premiums = [f"regular: P per year {timing} {rng.choice(['', 'for 2 years', 'until age 64.5'])}"]
    expenses = [f"initial: {rng.randint(1, 80)} + 20% * P at issue", "renewal: 3 * 1.02^t yearly in advance"]
    return case.contract(benefits, premiums, expenses)


def annual_policy(case):
    return case.contract(
        ["claim: 1000 + 50 * year on death at end of year", "income: 20 yearly in arrears", *case.maturity(700)],
        ["regular: P yearly in advance"],
        ["renewal: 5 + 4% * P yearly in advance"],
    )


@seeds
def test_assurance_is_one_less_discount_times_annuity(seed):
    _, case = draw(seed)
    policy = case.contract(
        [
            "yearly_claim: 1 on death at end of year",
            "yearly_due: 1 yearly in advance",
            "monthly_claim: 1 on death at end of month",
            "monthly_due: 1 per year monthly in advance",
            "instant_claim: 1 on death immediately",
            "instant_due: 1 per year continuously",
            *case.maturity(1),
        ]
    )
    v = 1 / (1 + case.interest)
    endowment = policy.eval("epv(maturity)") if case.term else 0
    for name, d in (("yearly", 1 - v), ("monthly", 12 * (1 - v ** (1 / 12))), ("instant", -math.log(v))):
        assert policy.eval(f"epv({name}_claim)") + endowment == close(1 - d * policy.eval(f"epv({name}_due)"))


@seeds
def test_prospective_equals_retrospective(seed):
    rng, case = draw(seed)
    policy = random_policy(rng, case)
    end = min(case.term or math.inf, case.last_year_starts)
    times = [1, round(rng.uniform(0, end), 3), end]
    if case.fractional == "udd" and end == case.last_year_starts != case.term:
        times.append(end + 0.25)
    for t in times:
        assert policy.eval(f"retrospective_reserve({t})") == close(policy.eval(f"reserve({t})"))
    t = times[1]
    assert policy.eval(f'retrospective_reserve({t}, reserves: "net")') == close(policy.eval(f"net_reserve({t})"))


@seeds
def test_one_year_recursion(seed):
    _, case = draw(seed)
    policy = annual_policy(case)
    income = 0.96 * policy.eval("P") - 5
    reserves = policy.reserves(range(case.years + 1))
    for k in range(case.years):
        p = case.survival(k + 1) / case.survival(k)
        owed = (1 - p) * (1000 + 50 * (k + 1)) + p * (20 + reserves[k + 1])
        assert (reserves[k] + income) * (1 + case.interest) == close(owed)


@seeds
def test_thieles_equation(seed):
    rng, case = draw(seed)
    policy = case.contract(
        ["claim: 1000 * 1.03^t on death immediately", *case.maturity(700)],
        ["regular: P per year continuously"],
        ["renewal: 5 + t per year continuously"],
    )
    # The force jumps at birthdays, so each stencil stays inside a year of age.
    times = [math.ceil(case.offset) - case.offset + rng.randrange(2) + rng.uniform(0.1, 0.9)]
    if case.fractional == "udd" and case.term is None:
        times.append(case.last_year_starts + 0.4)
    h = 0.01
    for t in times:
        v = policy.reserves([t + k * h for k in range(-3, 4)])
        slope = (45 * (v[4] - v[2]) - 9 * (v[5] - v[1]) + v[6] - v[0]) / (60 * h)
        growth = math.log1p(case.interest) * v[3] + policy.eval("P") - 5 - t
        assert slope == pytest.approx(growth - case.force(t) * (1000 * 1.03**t - v[3]), rel=1e-8, abs=1e-7)


@seeds
def test_repricing_at_the_solved_premium_gives_no_loss(seed):
    rng, case = draw(seed)
    policy = random_policy(rng, case)
    premium = policy.eval("P")
    repriced = policy.with_inputs(P=premium)
    assert repriced.eval("epv(loss)") == close(0)
    assert repriced.eval("reserve(0)") == close(0)
    assert policy.with_inputs(P=1.01 * premium).eval("epv(loss)") < 0


@seeds
def test_variance_agrees_with_enumeration(seed):
    rng, case = draw(seed)
    policy = annual_policy(case)
    income = 0.96 * policy.eval("P") - 5
    v = 1 / (1 + case.interest)
    for start in (0, rng.randrange(case.years), case.years - 1):
        outcomes, so_far = [], 0
        for k in range(start, case.years):
            so_far -= income * v ** (k - start)
            claim = (1000 + 50 * (k + 1)) * v ** (k + 1 - start)
            outcomes.append((case.survival(k) - case.survival(k + 1), so_far + claim))
            so_far += 20 * v ** (k + 1 - start)
        outcomes.append((case.survival(case.years), so_far + 700 * v ** (case.years - start)))
        mean = sum(p * loss for p, loss in outcomes) / case.survival(start)
        variance = sum(p * (loss - mean) ** 2 for p, loss in outcomes) / case.survival(start)
        assert policy.eval(f"epv(loss, at: {start})") == close(mean)
        assert policy.eval(f"variance(loss, at: {start})") == close(variance)


@pytest.mark.parametrize("rule", ["woolhouse", "woolhouse3"])
@pytest.mark.parametrize("timing", ["monthly in advance", "per year continuously"])
def test_the_past_under_woolhouse_inside_a_year(rule, timing):
    text = f"""
        input q_x = 0
        input i = 0
        life x aged 40
        term 2 years
        benefits {{ maturity: 1_200 at maturity }}
        premiums {{ regular: P {timing} }}
        basis only {{
          interest: i
          mortality: rate q_x
          approximate: {rule}
        }}
        solve P by equivalence
    """
    assert contract(text).eval("asset_share(0.5)") == pytest.approx(300)
    risky = contract(text, q_x=0.1, i=0.05)
    for time in (0.5, 0.999, 1.25):
        assert risky.eval(f"retrospective_reserve({time})") == pytest.approx(risky.eval(f"reserve({time})"))
