"""Identities that hold in any model of several lives or states, on seeded random contracts."""

import random

import numpy as np
import pytest
from support import contract

FRACTIONAL = ["udd", "constant_force", "balducci"]
MORTALITY = [
    "am92.ultimate",
    "af92.ultimate",
    "pma92c20",
    "ilt",
    "sult",
    "sssm",
    "gompertz(0.0003, 1.07)",
    "de_moivre(105)",
    "rate 1.5 * q(ilt)",
    "rate q(ilt, rated: 4)",
    "force 0.02 + 0.003 * t",
]
SEEDS = range(12)


def close(expected):
    return pytest.approx(expected, rel=1e-9, abs=1e-11)


def draw_life(rng):
    return rng.randint(50, 85) + rng.choice([0, 0, 0.25, 0.5, 0.37]), rng.choice(MORTALITY)


def draw_frame(seed):
    """A generator, a term line (empty for whole of life) and the lines that a basis starts with."""
    rng = random.Random(seed)
    term = rng.choice(["", "term 7 years", "term 18 years"])
    interest = rng.choice(["0", "2.5%", "7%", "-1%"])
    return rng, term, f"interest: {interest}\nfractional: {FRACTIONAL[seed % 3]}"


def spec(head, benefits, basis):
    return contract(f"{head}\nbenefits {{\n{benefits}\n}}\nbasis standard {{\n{basis}\n}}")


def couple(seed, benefits):
    """Two lives together, and a function that values one cashflow on each of them alone."""
    rng, term, basis = draw_frame(seed)
    lives = (x_age, x_law), (y_age, y_law) = draw_life(rng), draw_life(rng)
    both = spec(
        f"life x aged {x_age}\nlife y aged {y_age}\nstatus x or y\n{term}",
        benefits,
        f"{basis}\nmortality of x: {x_law}\nmortality of y: {y_law}",
    )

    def alone(cashflow):
        return [
            spec(f"life z aged {age}\n{term}", f"own: {cashflow}", f"{basis}\nmortality: {law}").eval("epv(own)")
            for age, law in lives
        ]

    return both, alone


@pytest.mark.parametrize("seed", SEEDS)
def test_joint_and_last_survivor_annuities_make_the_single_lives(seed):
    timing = ["yearly in advance", "quarterly in arrears", "per year continuously", "half_yearly in advance"][seed % 4]
    both, alone = couple(seed, f"joint: 1 {timing} while x and y\nlast: 1 {timing}")
    assert both.eval("epv(joint) + epv(last)") == close(sum(alone(f"1 {timing}")))


@pytest.mark.parametrize("seed", SEEDS)
def test_contingent_assurances_add_up(seed):
    timing = ["immediately", "at end of year"][seed % 2]
    both, alone = couple(
        100 + seed,
        f"""x_first: 1 on death of x {timing} while y
        y_first: 1 on death of y {timing} while x
        x_second: 1 on death of x {timing} while not y
        joint: 1 on x and y -> not (x and y) {timing}
        last: 1 on death {timing}""",
    )
    x_own, y_own = alone(f"1 on death {timing}")
    assert both.eval("epv(x_first) + epv(y_first)") == close(both.eval("epv(joint)"))
    assert both.eval("epv(x_first) + epv(x_second)") == close(x_own)
    assert both.eval("epv(joint) + epv(last)") == close(x_own + y_own)


@pytest.mark.parametrize("seed", range(6))
def test_independent_lives_have_no_covariance(seed):
    both, _ = couple(200 + seed, "on_x: 1 on death of x immediately\non_y: 1 yearly in advance while y")
    assert both.eval("covariance(on_x, on_y)") == pytest.approx(0, abs=1e-9)
    assert both.eval("variance(on_x + on_y)") == close(both.eval("variance(on_x) + variance(on_y)"))


@pytest.mark.parametrize("count", [3, 4, 5, 6])
def test_the_chances_of_many_lives_multiply(count):
    rng, _, basis = draw_frame(count)
    lives = {name: draw_life(rng) for name in "abcdef"[:count]}
    every, some = " and ".join(lives), " or ".join(lives)
    group = spec(
        "\n".join(f"life {name} aged {age}" for name, (age, _) in lives.items()) + f"\nstatus {some}\nterm 6 years",
        "annuity: 1 yearly in advance",
        basis + "".join(f"\nmortality of {name}: {law}" for name, (_, law) in lives.items()),
    )
    singles = [contract(f"life z aged {a}\nbasis standard {{\n{basis}\nmortality: {m}\n}}") for a, m in lives.values()]
    alive = np.array([single.eval("probability(z, at: 5.3)") for single in singles])
    assert group.eval(f"probability({every}, at: 5.3)") == close(alive.prod())
    assert group.eval(f"probability({some}, at: 5.3)") == close(1 - (1 - alive).prod())


def random_chain(seed):
    """Three live states with cycles and every kind of hazard, a dated lapse, and no term past 6 years."""
    rng = random.Random(seed)
    lines = [f"interest: 4%\nfractional: {FRACTIONAL[seed % 3]}", "lapse: probability 4% at end of half_year"]
    for source, target in ["ab", "ba", "bc", "ca", "ad", "bd", "cd"]:
        size = round(rng.uniform(0.02, 0.4), 3)
        kinds = [
            f"force {size}",
            f"force {size} * (1 + t / 4)",
            f"force if t < 2.6 then {size} else {3 * size:.3f}",
            f"rate {size}",
            f"survival exp(-{size} * t^2 / 4)",
            f"probability {size / 4} at end of quarter",
            "ilt",
        ]
        lines.append(f"{source} -> {target}: {rng.choice(kinds)}")
    return spec(
        "life x aged 70.4\nstates a, b, c, d\ndecrements lapse\nstatus not d\nterm 6 years",
        """due: 3 yearly in advance while a
        arrears: 5 yearly in arrears while b or c
        onset: 7 on a -> b at end of year
        claim: 11 on not d -> d at end of year
        surrender: 2 on lapse at end of year""",
        "\n".join(lines),
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_probabilities_sum_to_one(seed):
    chain = random_chain(seed)
    for when in ["at: 0", "at: 2.6", "at: 3", "at: 5.9, from: 1.3, state: c"]:
        chances = [chain.eval(f"probability({state}, {when})") for state in ["a", "b", "c", "d", "lapse"]]
        assert min(chances) >= 0
        assert sum(chances) == close(1)
    assert sum(chain.value().probability_by_state.values()) == close(np.ones(7))


@pytest.mark.parametrize("seed", SEEDS)
def test_forward_and_backward_agree(seed):
    chain = random_chain(seed)
    summary = chain.value()
    discount = 1.04 ** -np.arange(7)
    assert chain.eval("epv(due)") == close(3 * summary.probability_by_state["a"][:-1] @ discount[:-1])
    assert chain.eval("epv(due)") == close(summary.cashflows["due"] @ discount[:-1])
    for label in ["arrears", "onset", "claim", "surrender"]:
        assert chain.eval(f"epv({label})") == close(summary.cashflows[label] @ discount[1:])
    later = sum(
        3 * 1.04 ** (1.3 - k) * chain.eval(f"probability(a, at: {k}, from: 1.3, state: b)") for k in range(2, 6)
    )
    assert chain.eval("epv(due, at: 1.3, state: b)") == close(later)


@pytest.mark.parametrize("seed", range(6))
def test_probabilities_compose(seed):
    chain = random_chain(seed)
    for middle in [2, 3.3]:
        through = sum(
            chain.eval(f"probability({state}, at: {middle}) * probability(b, at: 5, from: {middle}, state: {state})")
            for state in "abc"
        )
        assert chain.eval("probability(b, at: 5)") == close(through)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_life_written_as_states_is_the_same_life(seed):
    rng, term, basis = draw_frame(300 + seed)
    age, law = draw_life(rng)
    benefits = "claim: 10 on {} immediately\npension: 1 quarterly in advance in years 3.. guaranteed 3 years"
    life = spec(f"life x aged {age}\n{term}", benefits.format("death"), f"{basis}\nmortality: {law}")
    states = spec(
        f"life x aged {age}\nstates alive, dead\nstatus alive\n{term}",
        benefits.format("alive -> dead"),
        f"{basis}\nalive -> dead: {law}",
    )
    for result in ["epv(loss)", "reserve(3.4)", "variance(loss)", "covariance(claim, pension)", "quantile(loss, 0.7)"]:
        assert states.eval(result) == close(life.eval(result)), result
