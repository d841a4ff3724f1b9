"""A 40-year policy with a waiting period and recovery by duration, beside a Markov contract, and its memory."""

import tracemalloc
from functools import partial

import numpy as np
from timing import ROOT, race, verdict

import thiele

markov, clocked = (thiele.load(ROOT / f"benchmarks/{name}.contract") for name in ("disability", "waiting_period"))


def premium_and_reserves(loaded: thiele.Contract, years: int = 40, **inputs: float) -> None:
    fresh = loaded.with_inputs(issue_age=25, **inputs)  # Everything depends on the age, so no earlier work is reused.
    fresh.eval("epv(benefits) / epv(premiums)")
    for state in ("healthy", "sick"):
        fresh.reserves(np.arange(12 * years + 1) / 12, state=state)


def peak_memory(years: int) -> int:
    tracemalloc.start()
    premium_and_reserves(clocked, years, policy_term=years)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


best = race({"markov": partial(premium_and_reserves, markov), "clocked": partial(premium_and_reserves, clocked)}, 7)
print(", ".join(f"{name} {seconds * 1e3:.1f} ms" for name, seconds in best.items()))
verdict("with time in a state, times as long", best["clocked"] / best["markov"], 50, at_most=True)
verdict("memory for twice the term, times as much", peak_memory(80) / peak_memory(40), 2.2, at_most=True)
