"""Timing rivals side by side: turn about, so that a busy moment hurts them all, and the best run of each."""

import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).parents[1]


def race(ways: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Seconds for each way, after one run to warm it."""
    best = dict.fromkeys(ways, float("inf"))
    for number in range(rounds + 1):
        for name, way in ways.items():
            start = time.perf_counter()
            way()
            if number:
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def verdict(what: str, ratio: float, target: float, at_most: bool = False) -> None:
    is_met = ratio <= target if at_most else ratio >= target
    print(
        f"{what}: {ratio:.2f} (target: at {'most' if at_most else 'least'} {target:g}; {'met' if is_met else 'MISSED'})"
    )
