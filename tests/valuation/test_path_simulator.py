"""The engine against a simulator that shares nothing with it: exact event times by thinning, and plain sums."""

import functools
import math

import numpy as np
import pytest
from support import contract

PATHS = 100_000
TERM = 8
DELTA = math.log(1.04)
ERRORS = 4


class Paths:
    """Seeded paths of a chain. `forces` has each move's intensity, and `dated` its chance at a year's end."""

    def __init__(self, forces, dated, bound, start, seed):
        rng = np.random.default_rng(seed)
        state = np.full(PATHS, start)
        self.moves, self.stays = [], []
        for year in range(TERM):
            who, now = np.arange(PATHS), np.full(PATHS, float(year))
            while who.size:
                then = now + rng.exponential(1 / bound, who.size)
                self.stays.append((who, state[who], now, np.minimum(then, year + 1)))
                who, now = who[then < year + 1], then[then < year + 1]
                self.move(rng, state, who, now, {move: force(now) / bound for move, force in forces.items()})
            if year + 1 < TERM:
                self.move(rng, state, np.arange(PATHS), np.full(PATHS, year + 1.0), dated)

    def move(self, rng, state, who, now, chances):
        before, left = state[who], rng.random(who.size)
        total = np.zeros(who.size)
        for (source, target), chance in chances.items():
            share = chance * (before == source)
            taken = (total <= left) & (left < total + share)
            total += share
            state[who[taken]] = target
            self.moves.append((source, target, who[taken], now[taken]))
        assert np.all(total <= 1), "the bound is too low"

    def on(self, *moves, paid=lambda t: t):
        value = np.zeros(PATHS)
        for source, target, who, when in self.moves:
            if (source, target) in moves:
                value[who] += np.exp(-DELTA * paid(when))
        return value

    def during(self, wanted, per_year=None):
        """1 a year in a state: continuously, or in `per_year` parts in advance."""
        value, rate = np.zeros(PATHS), DELTA
        for who, state, start, end in self.stays:
            if per_year:
                start, end = np.ceil(start * per_year) / per_year, np.ceil(end * per_year) / per_year
                rate = per_year * (1 - math.exp(-DELTA / per_year))
            value[who] += (state == wanted) * (np.exp(-DELTA * start) - np.exp(-DELTA * end)) / rate
        return value


def sickness(start):
    model = contract(f"""
        states healthy, sick, dead
        decrements lapse
        status not dead
        term {TERM} years
        benefits {{
          first:  10 per year continuously while sick
          second: 40 on not dead -> dead at end of year
          onset:  2 on healthy -> sick immediately
        }}
        premiums {{
          regular: 4 per year quarterly in advance while healthy
        }}
        basis standard {{
          interest: 4%
          healthy -> sick: force if t < 2.4 then 0.15 else 0.35
          sick -> healthy: force 1.2 - 0.1 * t
          healthy -> dead: rate 3%
          sick -> dead:    force 0.1 * 1.1^t
          lapse:           probability 6% at end of year
        }}""")
    forces = {
        (0, 1): lambda t: np.where(t < 2.4, 0.15, 0.35),
        (1, 0): lambda t: 1.2 - 0.1 * t,
        (0, 2): lambda t: 0.03 / (1 - 0.03 * (t % 1)),
        (1, 2): lambda t: 0.1 * 1.1**t,
    }
    paths = Paths(forces, {(0, 3): 0.06, (1, 3): 0.06}, 1.4, ["healthy", "sick"].index(start), seed=1)
    first, second = 10 * paths.during(1), 40 * paths.on((0, 2), (1, 2), paid=np.ceil)
    return model, first, second, first + second + 2 * paths.on((0, 1)) - 4 * paths.during(0, 4)


def dependent_couple(start):
    model = contract(f"""
        life x aged 80
        life y aged 76.5
        status x or y
        term {TERM} years
        benefits {{
          first:  6 per year monthly in advance while y and not x
          second: 30 on death immediately
        }}
        premiums {{
          regular: 3 per year continuously while x and y
        }}
        basis standard {{
          interest: 4%
          mortality of x: force (if y then 1 else 2) * 0.00005 * 1.1^age
          mortality of y: force (if x then 0 else 0.1) + 0.00004 * 1.1^age
        }}""")
    forces = {
        (0, 1): lambda t: 0.00005 * 1.1 ** (80 + t),
        (0, 2): lambda t: 0.00004 * 1.1 ** (76.5 + t),
        (1, 3): lambda t: 0.1 + 0.00004 * 1.1 ** (76.5 + t),
        (2, 3): lambda t: 0.0001 * 1.1 ** (80 + t),
    }
    paths = Paths(forces, {}, 0.5, ["x and y", "y and not x"].index(start), seed=2)
    first, second = 6 * paths.during(1, 12), 30 * paths.on((1, 3), (2, 3))
    return model, first, second, first + second - 3 * paths.during(0)


CASES = {"healthy": sickness, "sick": sickness, "x and y": dependent_couple, "y and not x": dependent_couple}


@functools.cache
def simulated(start):
    return CASES[start](start)


def mean_of(sample, samples=1):
    """The sample's mean, give or take its error; with 2 `samples`, the other side is as uncertain."""
    return pytest.approx(sample.mean(), abs=ERRORS * sample.std() * math.sqrt(samples / sample.size))


@pytest.mark.parametrize("start", CASES)
def test_moments_agree(start):
    model, first, second, loss = simulated(start)
    for name, sample in {"first": first, "second": second, "loss": loss}.items():
        assert model.eval(f"epv({name}, state: {start})") == mean_of(sample)
        assert model.eval(f"variance({name}, state: {start})") == mean_of((sample - sample.mean()) ** 2)
    product = (first - first.mean()) * (second - second.mean())
    assert model.eval(f"covariance(first, second, state: {start})") == mean_of(product)


@pytest.mark.parametrize("start", CASES)
def test_the_engines_simulation_agrees(start):
    model, _, _, loss = simulated(start)
    options = f'state: {start}, method: "simulation", paths: {PATHS}, seed: 3'
    assert model.eval(f"loss_probability(above: 5, {options})") == mean_of(loss > 5, samples=2)
    quantile = model.eval(f"quantile(loss, 0.9, {options})")
    margin = ERRORS * math.sqrt(2 * 0.9 * 0.1 / PATHS)
    assert np.quantile(loss, 0.9 - margin) - 1e-9 <= quantile <= np.quantile(loss, 0.9 + margin) + 1e-9


@pytest.mark.parametrize(
    ("cashflow", "hazard", "above", "chance"),
    [
        pytest.param("1000 on death immediately", "force 1", "1000 / 1.1^0.01", 1 - math.exp(-0.01), id="early claims"),
        pytest.param("1 per year continuously", "rate 100%", "(1 - 1.1^-0.95) / ln(1.1)", 0.05, id="a last year"),
    ],
)
def test_the_engines_simulation_reaches_the_tail(cashflow, hazard, above, chance):
    model = contract(f"""
        life x aged 60
        term 2 years
        benefits {{
          paid: {cashflow}
        }}
        basis standard {{
          interest:  10%
          mortality: {hazard}
        }}""")
    assert model.eval(f"loss_probability(above: {above})") == pytest.approx(chance)
    estimate = model.eval(f'loss_probability(above: {above}, method: "simulation", paths: {PATHS})')
    assert estimate == pytest.approx(chance, abs=ERRORS * math.sqrt(chance * (1 - chance) / PATHS))
