"""A waiting period and recovery by duration, beside a Markov model: one 40-year policy, its memory, and a book."""

import os
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import loops
import numpy as np
import polars as pl
from timing import ROOT, race, verdict

import thiele

SIZE, DATE = int(os.environ.get("POLICIES", 40_000)), "2026-12-31"
WITH_A_CLOCK = {
    "while sick": "while sick after 13 weeks",
    "0.6 * exp(-0.04": "(0.15 + 3 * exp(-2 * time_in_state)) * exp(-0.04",
    '"assumptions': f'"{loops.CASES}/assumptions',
}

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


def books() -> None:
    text = (loops.CASES / "sickness.contract").read_text()
    for old, new in WITH_A_CLOCK.items():
        assert old in text, old
        text = text.replace(old, new)
    many = loops.policies("sickness", 300_000)
    months_in_force = (pl.lit(DATE).str.to_date() - pl.col("start_date")).dt.total_days() / 31
    months_sick = pl.min_horizontal(months_in_force, pl.Series(np.random.default_rng(0).exponential(12, SIZE)))
    fewer = many.head(SIZE).with_columns(months_in_state=pl.when(pl.col("state") == "sick").then(months_sick))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "waiting.contract").write_text(text)
        ways = {
            "markov": partial(thiele.load(loops.CASES / "sickness.contract").portfolio, many, date=DATE),
            "clocked": partial(thiele.load(path).portfolio, fewer, date=DATE),
        }
        best = race(ways, 1)
    plain, with_clock = best["markov"] / len(many), best["clocked"] / SIZE
    print(f"a dated book: {plain * 1e6:.1f} µs a policy, and {with_clock * 1e6:.0f} µs with time in a state")
    verdict("a policy of that book, times as long", with_clock / plain, 50, at_most=True)


best = race({"markov": partial(premium_and_reserves, markov), "clocked": partial(premium_and_reserves, clocked)}, 7)
print(", ".join(f"{name} {seconds * 1e3:.1f} ms" for name, seconds in best.items()))
verdict("with time in a state, times as long", best["clocked"] / best["markov"], 50, at_most=True)
verdict("memory for twice the term, times as much", peak_memory(80) / peak_memory(40), 2.2, at_most=True)
books()
