"""Every monthly reserve of a 40-year disability contract, beside solve_ivp on Thiele's equations."""

from functools import partial
from math import exp

import numpy as np
from scipy.integrate import solve_ivp
from timing import ROOT, race, verdict

import thiele

MONTHS, ACCURACY = np.arange(481) / 12, 1e-8
loaded = thiele.load(ROOT / "benchmarks/disability.contract")


def by_thiele() -> np.ndarray:
    fresh = loaded.with_inputs(issue_age=25)  # Everything depends on the age, so no earlier work is reused.
    return np.array([fresh.reserves(MONTHS, state=state) for state in ("healthy", "sick")]).T


def slope(t: float, reserves: np.ndarray) -> list[float]:
    healthy, sick = reserves
    onset = 0.0004 + 3.4674e-6 * exp(0.138155 * (25 + t))
    dying = 0.0005 + 7.5858e-5 * exp(0.087498 * (25 + t))
    return [
        0.04 * healthy - onset * (sick - healthy) - dying * (200_000 - healthy),
        0.04 * sick - 50_000 - 0.1 * onset * (healthy - sick) - dying * (200_000 - sick),
    ]


def by_solver(method: str, tolerance: float) -> np.ndarray:
    """The reserve jumps at each premium, so the solver restarts each month. It may take the month in one step."""
    reserves = np.zeros((481, 2))
    for k in range(480, 0, -1):
        span = MONTHS[k], MONTHS[k - 1]
        options = {"method": method, "rtol": tolerance, "atol": tolerance * 1e4, "first_step": span[0] - span[1]}
        reserves[k - 1] = solve_ivp(slope, span, reserves[k], **options).y[:, -1] - [250, 0]
    return reserves


exact = by_solver("DOP853", 1e-13)


def error(found: np.ndarray) -> float:
    return np.abs(found - exact).max() / np.abs(exact).max()


ways = {"thiele": by_thiele}
for method in ("RK23", "RK45", "DOP853"):
    loosest = next(
        tolerance for tolerance in np.logspace(-3, -12, 10) if error(by_solver(method, tolerance)) < ACCURACY
    )
    ways[method] = partial(by_solver, method, loosest)
assert error(by_thiele()) < ACCURACY
best = race(ways, rounds=9)
print(", ".join(f"{name} {seconds * 1e3:.1f} ms (error {error(ways[name]()):.0e})" for name, seconds in best.items()))
verdict("disability reserves, times as fast", min(best[name] for name in ways if name != "thiele") / best["thiele"], 5)
