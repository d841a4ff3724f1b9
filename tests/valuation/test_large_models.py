"""Models that are large enough to take the engine's short cuts, against references that take none."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from support import contract

from thiele.projection.causes import Causes

RING = 24
DELTA = math.log(1.03)


def ring(force):
    """States in a ring, with an income in one of them and a fee that makes the steps monthly."""
    hazards = "\n".join(f"s{state} -> s{(state + 1) % RING}: force {force}" for state in range(RING))
    return contract(f"""
        states {", ".join(f"s{state}" for state in range(RING))}
        status not s{RING - 1}
        term 10 years
        benefits {{
          income: 1 per year continuously while s9
          fee: 1 monthly in advance while s0
        }}
        basis pricing {{
          interest: 3%
          {hazards}
        }}
    """)


@pytest.mark.parametrize("force", [0.3, 4.0])
def test_a_large_cycle_agrees_with_the_matrix_exponential(force):
    generator = force * (np.roll(np.eye(RING), 1, axis=1) - np.eye(RING))
    discounted = generator - DELTA * np.eye(RING)
    annuities = np.linalg.solve(discounted, expm(10 * discounted) - np.eye(RING))
    policy = ring(force)
    for start in (0, 9, 20):
        assert policy.eval(f"epv(income, state: s{start})") == pytest.approx(annuities[start, 9], rel=1e-9, abs=1e-13)


def test_a_solve_for_interest_integrates_the_hazards_no_more_often_than_one_valuation(monkeypatch):
    calls = []
    transitions = Causes.transitions
    monkeypatch.setattr(Causes, "transitions", lambda *arguments: calls.append(1) or transitions(*arguments))
    text = """
        life x aged 40
        life y aged 45
        status x or y
        term 30 years
        benefits { claim: 1000 on death immediately }
        premiums { premium: 0.05 monthly in advance }
        basis pricing {
          interest: j
          mortality: sult
        }
    """
    solved = contract(text + "solve j so that epv(premiums) = 10").eval("j")
    while_solving = len(calls)
    calls.clear()
    assert contract(text + f"let j = {solved!r}").eval("epv(premiums)") == pytest.approx(10, rel=1e-10)
    assert while_solving == len(calls)
