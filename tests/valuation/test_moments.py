"""Raw moments, against closed forms, sums over lifetimes, matrix exponentials and the variance."""

from math import comb, exp, factorial

import numpy as np
import polars as pl
import pytest
from kernel_support import valued
from scipy.linalg import expm
from support import SPECS, contract

import thiele

ORDERS = (1, 2, 3, 4)


def whole_life(interest, force):
    return contract(f"""life x aged 40
        benefits {{
          claim: 1 on death immediately
          annuity: 1 per year continuously
        }}
        basis b {{
          interest: force {100 * interest:g}%
          mortality: force {force}
        }}""")


@pytest.mark.parametrize(("interest", "force"), [(0.05, 0.02), (0, 0.1), (-0.01, 0.06), (3, 0.5), (0.05, 40)])
@pytest.mark.parametrize("at", ["", ", at: 15"])
def test_an_exponential_lifetime_with_no_term(interest, force, at):
    policy = whole_life(interest, force)
    for k in ORDERS:
        annuity = factorial(k) / np.prod([force + j * interest for j in range(1, k + 1)])
        assert policy.eval(f"moment(claim, {k}{at})") == pytest.approx(force / (force + k * interest), rel=1e-9)
        assert policy.eval(f"moment(annuity, {k}{at})") == pytest.approx(annuity, rel=1e-9)


@pytest.mark.parametrize(("state", "start"), [("healthy", 0), ("sick", 1), ("dead", 2)])
@pytest.mark.parametrize("recovery", [0.8, 30])
def test_a_cycle_against_norbergs_equations(state, start, recovery):
    policy = contract(f"""states healthy, sick, dead
        status not dead
        term 10 years
        benefits {{
          income: 3 per year continuously while sick
          onset: 2 on healthy -> sick immediately
          claim: 5 on not dead -> dead immediately
          orphans: 0.5 per year continuously while dead
        }}
        premiums {{ regular: 1 per year continuously while healthy }}
        basis b {{
          interest: force 0.04
          healthy -> sick: force 0.3
          sick -> healthy: force {recovery}
          healthy -> dead: force 0.02
          sick -> dead: force 0.1
        }}""")
    forces = np.array([[0, 0.3, 0.02], [recovery, 0, 0.1], [0, 0, 0]])
    claims, rates = np.array([[0, 2, 5], [0, 0, 5], [0, 0, 0]]), np.diag([-1, 3, 0.5])
    blocks = [[np.zeros((3, 3))] * 5 for _ in range(5)]
    for k in range(5):
        blocks[k][k] = forces - np.diag(forces.sum(axis=1) + 0.04 * k)
        for j in range(k):
            blocks[k][j] = comb(k, j) * forces * claims ** (k - j) + (k * rates if j == k - 1 else 0)
    exact = expm(np.block(blocks) * 7.5)[:, :3].sum(axis=1).reshape(5, 3)
    for k in ORDERS:
        assert policy.eval(f"moment(loss, {k}, at: 2.5, state: {state})") == pytest.approx(exact[k, start], rel=1e-9)


def test_dated_moves_a_guarantee_and_costs_before_issue_against_every_outcome():
    policy = contract("""life x aged 40
        decrements lapse
        term 8 years
        benefits {
          claim: 10 on death at end of year
          pension: 1 yearly in arrears guaranteed 3 years
          surrender: year on lapse at end of year
          endowment: 4 at maturity
        }
        premiums { regular: 2 yearly in advance }
        expenses { setup: 3 before issue }
        basis b {
          interest: 5%
          mortality: rate 0.1
          lapse: probability 0.2 at end of year
        }
        stress run { lapse: 40% at once }""")

    def annuity(first, last):
        return sum(1.05**-year for year in range(first, last + 1))

    outcomes = [(0.72**7 * 0.9, annuity(1, 8) + 4 * 1.05**-8 - 2 * annuity(0, 7))]
    for year in range(1, 9):
        reached, paid = 0.72 ** (year - 1), 2 * annuity(0, year - 1)
        outcomes.append((reached * 0.1, 10 * 1.05**-year + annuity(1, max(year - 1, 3)) - paid))
        outcomes.append((reached * 0.18 * (year < 8), year * 1.05**-year + annuity(1, year - 1) - paid))
    for k in ORDERS:
        exact = sum(chance * (value + 3) ** k for chance, value in outcomes)
        assert policy.eval(f"moment(loss, {k})") == pytest.approx(exact, rel=1e-12)
        assert policy.eval(f"moment(loss, {k}, stress: run)") == pytest.approx(0.6 * exact + 0.4 * 4**k, rel=1e-12)


@pytest.mark.parametrize("path", sorted(SPECS.glob("*.contract")), ids=lambda path: path.stem)
def test_the_second_moment_gives_the_variance(path):
    policy = thiele.load(path)
    program = policy._valuation.program
    if program.is_library or program.scenarios or "time_in_state" in path.read_text():
        pytest.skip("This is not one Markov contract.")
    found = policy.eval("moment(loss, 2, at: 1.5) - moment(loss, 1, at: 1.5)^2")
    assert found == pytest.approx(policy.eval("variance(loss, at: 1.5)"), rel=1e-9)


def test_each_policy_of_a_book_has_its_own():
    text = """input k = 1
        input mu = 0.1
        life x aged 40
        term 20 years
        benefits { claim: 1 on death at end of year }
        basis b {
          interest: force 0.05
          mortality: force mu
        }
        show moment(claim, k) as found"""
    policies = pl.DataFrame({"policy_id": [1, 2], "k": [3, 4], "mu": [0.1, 0.2], "duration_months": [12, 60]})
    exact = [
        sum(exp(-mu * (year - 1)) * (1 - exp(-mu)) * exp(-0.05 * k * year) for year in range(1, left + 1))
        for k, mu, left in [(3, 0.1, 19), (4, 0.2, 15)]
    ]
    for kernels in ("always", "never"):
        assert valued(contract(text), policies, kernels)[1].policies["found"].to_list() == pytest.approx(exact)


@pytest.mark.parametrize("order", [0, 5, 1.5])
def test_an_order_out_of_range_is_refused(order):
    with pytest.raises(thiele.ThieleError, match="from 1 to 4"):
        whole_life(0.05, 0.02).eval(f"moment(claim, {order})")


def test_a_moment_that_is_infinite_is_refused():
    with pytest.raises(thiele.ThieleError, match="fourth moment of `claim` does not converge"):
        whole_life(-0.02, 0.07).eval("moment(claim, 4)")
