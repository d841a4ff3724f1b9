"""A million policies with monthly cashflows, warm, beside heavylight and a kernel fused by hand."""

from functools import partial

import numpy as np
import polars as pl
import rivals
from timing import ROOT, race, verdict

import thiele

SIZE = 1_000_000
term = thiele.load(ROOT / "tests/cases/portfolio/new_business.contract")
other = thiele.load(ROOT / "benchmarks/other_product.contract")


def by_thiele(contract: thiele.Contract, points: pl.DataFrame, step: str = "monthly") -> np.ndarray:
    """No projection is kept from one call to the next."""
    return contract.portfolio(points, step=step).policies["epv_loss"].to_numpy()


for rated, target in ((False, 30), (True, 20)):
    points = rivals.policies(SIZE, rated)
    differs = ~(np.abs(by_thiele(term, points) - rivals.by_heavylight(points)) < 1e-5)
    assert differs.mean() < 1e-5, "the results differ by more than a rare premium that rounds the other way"
    ways = {"thiele": partial(by_thiele, term), "other product": partial(by_thiele, other)}
    ways |= {"heavylight": rivals.by_heavylight, "by hand": rivals.by_kernel}
    best = race({name: partial(way, points) for name, way in ways.items()}, rounds=3)
    print(f"rating {'differs' if rated else 'is 1'}:", ", ".join(f"{name} {took:.3f} s" for name, took in best.items()))
    verdict("  times as fast as heavylight", best["heavylight"] / best["thiele"], target)
    verdict("  the other product, over this one", best["other product"] / best["thiele"], 3, at_most=True)
    print(f"  the kernel fused by hand is {best['heavylight'] / best['by hand']:.1f} times as fast as heavylight")

rng = np.random.default_rng(0)
books = {
    "benchmarks/markov_income": {
        "issue_age": rng.integers(18, 56, SIZE),
        "income": rng.uniform(1e4, 8e4, SIZE),
        "duration_months": rng.integers(0, 120, SIZE),
        "state": rng.choice(["healthy", "sick"], SIZE, p=[0.97, 0.03]),
    },
    "specs/unit_linked": {
        "issue_age": rng.integers(18, 66, SIZE),
        "premium": rng.uniform(1e3, 1e4, SIZE),
        "term": rng.integers(10, 31, SIZE),
    },
}
for name, columns in books.items():
    way = partial(by_thiele, thiele.load(ROOT / f"{name}.contract"), pl.DataFrame(columns), "yearly")
    print(f"{name} at whole ages, yearly cashflows: {race({name: way}, rounds=1)[name] / SIZE * 1e6:.1f} µs a policy")
