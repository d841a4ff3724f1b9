"""Identities that every profit test obeys, on seeded random contracts and models."""

import itertools
import math
import random

import numpy as np
import pytest
from support import contract

SEEDS = range(30)
TOLERANCE = 1e-6  # 1e-11 of the largest sum assured
SOURCES = ["interest", "expenses", "mortality", "decrements"]
PERIODS = ["year", "half_year", "quarter", "month"]
CLAIMS = ["immediately"] + [f"at {point} of {period}" for point in ("start", "middle", "end") for period in PERIODS]
REGULAR = ["per year continuously"] + [
    f"per year {often} in {side}"
    for often in ("yearly", "half_yearly", "quarterly", "monthly")
    for side in ("advance", "arrears")
]


def mortality(rng):
    return rng.choice(["sult", "am92", f"rate {rng.uniform(0.005, 0.05):.4f} + 0.001 * t", "force 0.0004 * age"])


def one_life(rng):
    model = f"life x aged {rng.choice([35, 50, 61.5])}"
    return model, ["x"], [], lambda: f"mortality: {mortality(rng)}"


def with_lapses(rng):
    model, states, _, deaths = one_life(rng)
    kind = rng.choice(["force {}", "rate {}", "probability {} at end of year", "probability {} / 12 at end of month"])
    flows = [f"cash: 500 * t on lapse {rng.choice(CLAIMS)}"]
    return (
        model + "\ndecrements lapse",
        states,
        flows,
        lambda: f"{deaths()}\nlapse: {kind.format(round(rng.uniform(0.02, 0.2), 3))}",
    )


def two_lives(rng):
    model = "life x aged 55\nlife y aged 62.25\nstatus x or y"
    flows = [f"widow: 3_000 {rng.choice(REGULAR)} while y and not x"]
    states = ["x and y", "x and not y", "y and not x"]
    return model, states, flows, lambda: f"mortality of x: {mortality(rng)}\nmortality of y: {mortality(rng)}"


def sickness(rng):
    model = "states well, sick, dead\nstatus not dead"
    flows = [f"income: 9_000 {rng.choice(REGULAR)} while sick", f"lump: 800 on well -> sick {rng.choice(CLAIMS)}"]
    moves = ["well -> sick", "sick -> well", "well -> dead", "sick -> dead"]
    return model, ["well", "sick"], flows, lambda: "\n".join(f"{m}: force {rng.uniform(0.01, 0.2):.3f}" for m in moves)


def guaranteed(rng):
    model, _, _, deaths = one_life(rng)
    timing = rng.choice(REGULAR)
    flows = [f"pension: 2_000 {timing} in years {rng.choice([1, 2])}.. guaranteed 2 years"]
    return model, ["x", "not x"], flows, deaths


class Case:
    """A random contract with three bases; `earned` is the default and has a level rate of interest."""

    def __init__(self, seed):
        rng = random.Random(seed)
        kind = [one_life, with_lapses, two_lives, sickness, guaranteed][seed % 5]
        model, self.states, flows, hazards = kind(rng)
        self.term = rng.choice([3, 4, 5, 3.5, 4.25])
        self.frequency = rng.choice(["yearly", "yearly", "monthly"])
        self.per_year = 12 if self.frequency == "monthly" else 1
        self.steps = math.ceil(self.term * self.per_year)
        self.rate = rng.choice([0, -0.01, 0.03, 0.07])
        event = "not dead -> dead" if kind is sickness else "death"
        flows.append(f"claim: {rng.choice([20_000, 100_000])} on {event} {rng.choice(CLAIMS)}")
        flows.append(f"gift: 4_000 at {rng.choice(['start', 'middle', 'end'])} of year 3")
        if rng.random() < 0.5:
            flows.append("maturity: 10_000 at maturity")
        self.bases = {
            name: f"interest: {rate}\n{hazards()}\nlet upkeep = {rng.randint(20, 90)}\n"
            f"fractional: {rng.choice(['udd', 'constant_force', 'balducci'])}"
            for name, rate in [("earned", self.rate), ("prudent", 0.02), ("actual", "0.05 + 0.002 * year")]
        }
        bases = "\n".join(f"basis {name} {{\n{lines}\n}}" for name, lines in self.bases.items())
        benefits = "\n".join(flows)
        self.text = f"""
{model}
term {self.term} years
benefits {{
{benefits}
}}
premiums {{
regular: P {rng.choice(REGULAR)} while {self.states[0]}
}}
expenses {{
acquisition: 1_500 before issue
setup: 100 at issue
renewal: upkeep {rng.choice(REGULAR)}
}}
{bases}
solve P so that epv(loss) = -400
"""

    def partly_actual(self, name, sources):
        """A basis that is `earned`, but for the lines of `actual` that belong to those sources of surplus."""
        by_first_word = {"interest:": "interest", "let": "expenses", "lapse:": "decrements", "fractional:": None}
        lines = self.bases["actual"].splitlines()
        changed = "\n".join(line for line in lines if by_first_word.get(line.split()[0], "mortality") in sources)
        return f"basis {name} extends earned {{\n{changed}\n}}\n"

    def tested(self, reserves, discount=0.1):
        return contract(f"{self.text}profit_test {self.frequency} {{\nreserves: {reserves}\ndiscount: {discount}\n}}")


@pytest.mark.sweep
@pytest.mark.parametrize("seed", SEEDS)
def test_gross_reserves_release_all_profit_at_issue(seed):
    case = Case(seed)
    tested = case.tested("reserve(t, basis: earned)")
    assert tested.eval("profit(0)") == pytest.approx(-tested.eval("epv(loss)"), abs=TOLERANCE)
    assert tested.value().profit_test.signature[1:] == pytest.approx(0, abs=TOLERANCE)
    for state, step in itertools.product(case.states, [2, case.steps - 1, case.steps]):
        assert tested.eval(f"profit({step}, state: {state})") == pytest.approx(0, abs=TOLERANCE), (state, step)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", SEEDS)
def test_npv_at_the_earned_rate_does_not_depend_on_the_reserves(seed):
    case = Case(seed)
    for rule in ["none", "zeroised", "700 + 300 * t", "reserve(t, basis: prudent)", "net_reserve(t, basis: prudent)"]:
        assert case.tested(rule, case.rate).eval("npv") == pytest.approx(400, abs=TOLERANCE), rule


@pytest.mark.sweep
@pytest.mark.parametrize("seed", SEEDS)
def test_npv_at_the_irr_is_zero(seed):
    case = Case(seed)
    tested = case.tested("zeroised")
    summary = tested.value().profit_test
    signs = np.sign(summary.signature[np.abs(summary.signature) > TOLERANCE])
    assert np.count_nonzero(np.diff(signs)) == 1
    irr = tested.eval("irr")
    assert summary.signature @ (1 + irr) ** -summary.times == pytest.approx(0, abs=TOLERANCE)
    assert case.tested("zeroised", f"{100 * irr!r}%").eval("npv") == pytest.approx(0, abs=TOLERANCE)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", SEEDS)
def test_zeroised_reserves_are_the_least_that_leave_no_later_loss(seed):
    case = Case(seed)
    tested = case.tested("zeroised")
    assert tested.eval("held_reserve(0)") == 0
    for state, step in itertools.product(case.states, range(2, case.steps + 1)):
        held = tested.eval(f"held_reserve({step - 1}, state: {state})")
        profit = tested.eval(f"profit({step}, state: {state})")
        assert held >= 0
        assert profit >= -TOLERANCE, (state, step)
        if held > TOLERANCE:  # with no profit to spare, any less would leave a loss
            assert profit == pytest.approx(0, abs=TOLERANCE), (state, step)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", SEEDS)
def test_each_part_of_surplus_is_what_changing_its_lines_adds_to_the_whole(seed):
    case, year = Case(seed), 1 + seed % 3
    order = random.Random(seed).sample(SOURCES, 4)
    valued = contract(case.text + "".join(case.partly_actual(f"first_{n}", order[:n]) for n in range(1, 5)))
    wholes = [0] + [valued.eval(f"surplus({year}, actual: first_{n})") for n in range(1, 5)]
    asked = f'surplus({year}, actual: first_4, order: "{" ".join(order)}"'
    parts = [valued.eval(f'{asked}, source: "{source}")') for source in order]
    assert parts == pytest.approx(np.diff(wholes), abs=TOLERANCE), order


TWO_YEAR_ENDOWMENT = """
life x aged 50
decrements lapse
term 2 years
benefits {
  claim: 10_000 on death at end of year
  cash: 1_500 on lapse at end of year
  maturity: 5_000 at maturity
}
premiums { regular: 2_400 yearly in advance }
expenses { renewal: upkeep yearly in advance }
basis expected {
  interest: 4%
  let upkeep = 50
  mortality: rate 0.01
  lapse: probability 0.05 at end of year
}
basis actual {
  interest: 7%
  let upkeep = 80
  mortality: rate 0.004
  lapse: probability 0.12 at end of year
}
"""


@pytest.mark.parametrize("order", list(itertools.permutations(SOURCES)), ids=" ".join)
def test_the_parts_of_surplus_are_those_of_the_recursion_worked_by_hand(order):
    experience = {"interest": 0.04, "expenses": 50, "mortality": 0.01, "decrements": 0.05}
    actual = {"interest": 0.07, "expenses": 80, "mortality": 0.004, "decrements": 0.12}
    closing_reserve = (0.01 * 10_000 + 0.99 * 5_000) / 1.04 + 50 - 2_400

    def needed_at_the_end(mortality, decrements):
        return mortality * 10_000 + (1 - mortality) * (decrements * 1_500 + (1 - decrements) * closing_reserve)

    opening_reserve = needed_at_the_end(0.01, 0.05) / 1.04 + 50 - 2_400

    def gain(interest, expenses, mortality, decrements):
        return (opening_reserve + 2_400 - expenses) * (1 + interest) - needed_at_the_end(mortality, decrements)

    valued = contract(TWO_YEAR_ENDOWMENT)
    for source in order:
        before = gain(**experience)
        experience[source] = actual[source]
        part = valued.eval(f'surplus(1, actual: actual, source: "{source}", order: "{" ".join(order)}")')
        assert part == pytest.approx(gain(**experience) - before, abs=TOLERANCE), source
    assert valued.eval("surplus(1, actual: actual)") == pytest.approx(gain(**actual), abs=TOLERANCE)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", SEEDS)
def test_there_is_no_surplus_when_all_goes_as_expected(seed):
    case = Case(seed)
    valued = contract(case.text)
    for year in range(1, math.ceil(case.term) + 1):
        assert valued.eval(f"surplus({year}, actual: earned)") == pytest.approx(0, abs=TOLERANCE), year


@pytest.mark.sweep
@pytest.mark.parametrize("seed", SEEDS)
def test_a_profit_test_ends_with_the_term(seed):
    case = Case(seed)
    assert len(case.tested("none").value().profit_test.signature) == 1 + case.steps
