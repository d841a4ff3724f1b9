"""Multi-state values against the matrix exponential, scipy's integrators and plain enumeration."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from support import contract

STATES = ["healthy", "sick", "dead"]
MOVES = ["healthy -> sick", "sick -> healthy", "healthy -> dead", "sick -> dead"]
DELTA = math.log(1.03)


def close(expected):
    return pytest.approx(expected, rel=1e-8, abs=1e-12)


def integral(function, start, end, points=None):
    return quad(function, start, end, points=points, epsabs=1e-13, epsrel=1e-12, limit=200)[0]


def sickness(hazards, term="term 10 years"):
    lines = "\n".join(f"{move}: {hazard}" for move, hazard in zip(MOVES, hazards, strict=True))
    return contract(f"""
        life x aged 50.5
        states healthy, sick, dead
        status not dead
        {term}
        benefits {{
          income: 10 per year continuously while sick
          onset:  2 on healthy -> sick immediately
          claim:  30 on not dead -> dead immediately
        }}
        basis standard {{
          interest: 3%
          {lines}
        }}""")


INCOME = np.array([0, 10, 0])
LUMPS = np.array([[0, 2, 30], [0, 0, 30], [0, 0, 0]])


def generator(onset, recovery, healthy_death, sick_death):
    return np.array(
        [[-onset - healthy_death, onset, healthy_death], [recovery, -recovery - sick_death, sick_death], [0, 0, 0]]
    )


def accumulated(matrix, rates, years):
    """The integral of expm(matrix * t) @ rates."""
    block = np.zeros((4, 4))
    block[:3, :3], block[:3, 3] = matrix, rates
    return expm(block * years)[:3, 3]


@pytest.mark.parametrize("forces", [(0.05, 0.3, 0.01, 0.04), (2, 50, 0.01, 0.5), (40, 500, 0.02, 3), (1, 1, 0.1, 0.1)])
def test_constant_intensities_match_the_matrix_exponential(forces):
    model, q = sickness([f"force {force}" for force in forces]), generator(*forces)
    outgo = INCOME + (q * LUMPS).sum(axis=1)
    for i, start in enumerate(STATES[:2]):
        for j, end in enumerate(STATES):
            assert model.eval(f"probability({end}, at: 7.3, from: 2.1, state: {start})") == close(expm(5.2 * q)[i, j])
        for at in [0, 9.99]:
            expected = accumulated(q - DELTA * np.eye(3), outgo, 10 - at)[i]
            assert model.eval(f"reserve({at}, state: {start})") == close(expected)
    assert model.eval("probability(healthy, throughout: 0.2)") == close(math.exp(0.2 * q[0, 0]))
    assert model.eval("expected_time(sick)") == close(accumulated(q, [0, 1, 0], 10)[0])
    assert model.eval("expected_count(onset)") == close(accumulated(q, [forces[0], 0, 0], 10)[0])


def test_an_open_term_matches_the_resolvent():
    forces = (0.2, 1.5, 0.05, 0.3)
    model, q = sickness([f"force {force}" for force in forces], term=""), generator(*forces)
    outgo = INCOME + (q * LUMPS).sum(axis=1)
    assert model.eval("epv(loss)") == close(np.linalg.solve(DELTA * np.eye(3) - q, outgo)[0])
    assert model.eval("expected_time(sick)") == close(np.linalg.inv(-q[:2, :2])[0, 1])


def integrate(slope, values, times):
    """Solves piece by piece, so that no step of the solver straddles a jump."""
    for start, end in itertools.pairwise(times):
        low, high = min(start, end) + 1e-12, max(start, end) - 1e-12

        def inside(t, y, low=low, high=high):
            return slope(min(max(t, low), high), y)

        values = solve_ivp(inside, (start, end), values, method="DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    return values


VARYING = {
    "smooth": (
        ["force 0.0004 + 3.5e-6 * exp(0.138 * age)", "force 0.5 / (1 + t)", "sult", "gompertz(0.0003, 1.1)"],
        lambda t: (
            0.0004 + 3.5e-6 * math.exp(0.138 * (50.5 + t)),
            0.5 / (1 + t),
            0.00022 + 2.7e-6 * 1.124 ** (50.5 + t),
            0.0003 * 1.1 ** (50.5 + t),
        ),
        [],
    ),
    "fast recovery": (
        ["force 1 + t / 5", "force 50 - t", "force 0.01", "force 0.2 * 1.1^t"],
        lambda t: (1 + t / 5, 50 - t, 0.01, 0.2 * 1.1**t),
        [],
    ),
    "jumps": (
        [
            "force if t < 2.37 then 0.1 else 0.8",
            "force if age < 55.2 then 50 else 2",
            "force 0.01 * (1 + floor(t / 3.3))",
            "force max(0.1, 0.04 * t)",
        ],
        lambda t: (0.1 if t < 2.37 else 0.8, 50 if t < 4.7 else 2, 0.01 * (1 + t // 3.3), max(0.1, 0.04 * t)),
        [2.37, 2.5, 3.3, 4.7, 6.6, 9.9],
    ),
}


@pytest.mark.parametrize("name", VARYING)
def test_varying_intensities_match_an_ode_solver(name):
    hazards, forces, jumps = VARYING[name]
    model, times = sickness(hazards), [0, *jumps, 10]

    def moments(t, values):
        q, mean, variance = generator(*forces(t)), values[:3], values[3:]
        at_risk = LUMPS + mean - mean[:, None]
        return np.concatenate(
            [
                DELTA * mean - INCOME - (q * at_risk).sum(axis=1),
                2 * DELTA * variance - q @ variance - (q * at_risk**2).sum(axis=1),
            ]
        )

    chances = integrate(lambda t, p: p @ generator(*forces(t)), np.array([1.0, 0, 0]), times)
    assert [model.eval(f"probability({state}, at: 10)") for state in STATES] == close(chances)
    for at in [0, 3.1]:
        values = integrate(moments, np.zeros(6), [*(t for t in reversed(times) if t > at), at])
        for i, state in enumerate(STATES[:2]):
            assert model.eval(f"epv(loss, at: {at}, state: {state})") == close(values[i])
            assert model.eval(f"variance(loss, at: {at}, state: {state})") == close(values[3 + i])


@pytest.mark.parametrize(
    ("force", "total"),
    [
        pytest.param("0.1 / sqrt(t)", 0.2 * math.sqrt(10), id="infinite at issue"),
        pytest.param("10 * exp(-((t - 2.37) / 0.01)^2)", 0.1 * math.sqrt(math.pi), id="a smooth peak a week wide"),
        pytest.param("if abs(t - 2.3) < 0.02 then 3 else 0", 0.12, id="a step two weeks wide"),
    ],
)
def test_awkward_forces_match_their_integrals(force, total):
    model = contract(f"life x aged 40\nterm 10 years\nbasis standard {{\ninterest: 0\nmortality: force {force}\n}}")
    assert model.eval("probability(x, at: 10)") == close(math.exp(-total))


# Survival to fraction s of a year whose rate is q, and the force then.
FRACTIONAL = {
    "udd": (lambda q, s: 1 - s * q, lambda q, s: q / (1 - s * q)),
    "constant_force": (lambda q, s: (1 - q) ** s, lambda q, s: -math.log(1 - q)),
    "balducci": (lambda q, s: (1 - q) / (1 - (1 - s) * q), lambda q, s: q / (1 - (1 - s) * q)),
}


@pytest.mark.parametrize("fractional", FRACTIONAL)
def test_every_kind_of_decrement_competes(fractional):
    model = contract(f"""
        life x aged 60
        decrements lapse, ill, transfer, retire
        basis standard {{
          interest:   0
          fractional: {fractional}
          mortality:  rate 20%
          lapse:      rate 35%
          ill:        force 0.1 + 0.2 * t
          transfer:   survival 1 - t^2 / 9
          retire:     probability 10% at end of half_year
        }}""")
    survival, force = FRACTIONAL[fractional]

    def staying(s):
        dated = 0.9 if s > 0.5 else 1
        return survival(0.2, s) * survival(0.35, s) * math.exp(-0.1 * s - 0.1 * s**2) * (1 - s**2 / 9) * dated

    causes = {
        "lapse": lambda s: force(0.35, s),
        "ill": lambda s: 0.1 + 0.2 * s,
        "transfer": lambda s: 2 * s / (9 - s**2),
    }
    for name, hazard in causes.items():
        expected = integral(lambda s, hazard=hazard: staying(s) * hazard(s), 0, 1, [0.5])
        assert model.eval(f"probability({name}, at: 1)") == close(expected)
    assert model.eval("probability(retire, at: 1)") == close(0.1 * (staying(0.5) + staying(1)))
    assert model.eval("probability(x, at: 1)") == close(0.9 * staying(1))


def test_dependent_probabilities_are_spread_evenly():
    model = contract("""
        life x aged 60
        decrements lapse
        basis standard {
          interest:  0
          mortality: probability 10%
          lapse:     probability by year { 1: 30%, 2..: 90% }
        }""")
    assert model.eval("probability(lapse, at: 1.25)") == close(0.3 + 0.6 * 0.9 / 4)
    assert model.eval("probability(lapse, at: 1, from: 0.5)") == close(0.15 / 0.8)
    assert model.eval("probability(x, at: 2)") == close(0)


def test_a_common_shock_matches_its_closed_form():
    model = contract("""
        states both, widow, widower, neither
        status not neither
        benefits {
          his:  1 on both or widower -> widow or neither immediately
          hers: 1 on both or widow -> widower or neither immediately
        }
        basis standard {
          interest: force 0.05
          both -> widow:      force 0.03
          both -> widower:    force 0.02
          both -> neither:    force 0.01
          widow -> neither:   force 0.03
          widower -> neither: force 0.04
        }""")
    his, hers = 0.04 / 0.09, 0.03 / 0.08
    assert model.eval("epv(his)") == close(his)
    assert model.eval("epv(hers)") == close(hers)
    assert model.eval("covariance(his, hers)") == close((0.03 * hers + 0.02 * his + 0.01) / 0.16 - his * hers)


def test_a_deferred_guarantee_outlives_death_but_not_a_lapse():
    model = contract("""
        life x aged 60
        decrements lapse
        term 10 years
        benefits {
          pension: 1 yearly in advance in years 3..10 guaranteed 5 years
        }
        basis standard {
          interest:  3%
          mortality: force 0.1
          lapse:     force 0.2
        }""")
    paid = [math.exp(-0.3 * k) + (k < 5) * (1 - math.exp(-0.3 * k)) / 3 for k in range(8)]
    assert model.eval("epv(pension)") == close(math.exp(-0.6) * sum(p / 1.03 ** (k + 2) for k, p in enumerate(paid)))
    assert model.eval("epv(pension, at: 3.5, state: not x)") == close(sum(1.03 ** (3.5 - k) for k in (4, 5, 6)))
    assert model.eval("epv(pension, at: 1, state: not x)") == 0


def test_a_discrete_chain_has_the_distribution_of_its_paths():
    step = np.array([[0.65, 0.3, 0.05], [0.5, 0.4, 0.1], [0, 0, 1]])
    model = contract("""
        states healthy, sick, dead
        status not dead
        term 5 years
        benefits {
          income: 10 yearly in arrears while sick
          onset:  2 on healthy -> sick at end of year
          claim:  30 on not dead -> dead at end of year
        }
        premiums {
          regular: 6 yearly in advance while healthy
        }
        basis standard {
          interest: 3%
          healthy -> sick: probability 30% at end of year
          sick -> healthy: probability 50% at end of year
          healthy -> dead: probability 5% at end of year
          sick -> dead:    probability 10% at end of year
        }""")
    for at, start in [(0, 0), (2, 1)]:
        outcomes = []
        for path in itertools.product(range(3), repeat=5 - at):
            moves = list(itertools.pairwise((start, *path)))
            loss = sum(((INCOME[j] + LUMPS[i, j]) / 1.03 - 6 * (i == 0)) / 1.03**k for k, (i, j) in enumerate(moves))
            outcomes.append((loss, math.prod(step[move] for move in moves)))
        losses, chances = np.array(sorted(outcomes)).T
        where = f"at: {at}, state: {STATES[start]}"
        assert model.eval(f"variance(loss, {where})") == close(chances @ (losses - chances @ losses) ** 2)
        assert model.eval(f"loss_probability({where})") == close(chances[losses > 0].sum())
        for level in [0.07, 0.53, 0.97]:
            expected = losses[np.searchsorted(chances.cumsum(), level)]
            assert model.eval(f"quantile(loss, {level}, {where})") == close(expected)


def test_the_second_death_has_the_distribution_of_the_longer_life():
    model = contract("""
        life x aged 60
        life y aged 70.5
        status x or y
        benefits {
          claim:      1 on death immediately
          contingent: 1 on death of x immediately while not y
        }
        basis standard {
          interest:       3%
          mortality of x: de_moivre(100)
          mortality of y: force 0.08
        }""")

    def both_dead(t):
        return t / 40 * (1 - math.exp(-0.08 * t))

    assert model.eval(f"quantile(claim, {1 - both_dead(17.3):.15f})") == close(1.03**-17.3)
    second = integral(lambda t: (1 - math.exp(-0.08 * t)) / 40, 0, 17.3)
    assert model.eval("loss_probability(above: 1.03^-17.3 * 2)") == close(second)


def test_a_healthy_life_is_not_taken_for_a_recovered_claimant():
    cover = contract("""
        states healthy, sick
        status healthy or sick
        term 3 years
        benefits { income: 100 yearly in advance in years 2.. while sick guaranteed 2 years }
        basis only {
          interest: 0
          healthy -> sick: probability 0.2 at end of year
          sick -> healthy: probability 0.5 at end of year
        }
    """)
    asked = ("reserve(1.5)", "reserve(2)", "reserve(1.5, state: sick)")
    assert [cover.eval(each) for each in asked] == pytest.approx([20, 0, 100])
