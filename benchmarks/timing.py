"""Timing rivals side by side: turn about, so that a busy moment hurts them all, and the best run of each."""

import os
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).parents[1]
# On a busy machine, processor time is the steadier. It leaves out other processes, and adds up a run's threads.
CLOCK = time.process_time if os.environ.get("CLOCK") == "processor" else time.perf_counter


def race(ways: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Seconds for each way, after one run to warm it."""
    rounds = int(os.environ.get("ROUNDS", rounds))
    best = dict.fromkeys(ways, float("inf"))
    for number in range(rounds + 1):
        for name, way in ways.items():
            start = CLOCK()
            way()
            if number:
                best[name] = min(best[name], CLOCK() - start)
    return best


def verdict(what: str, ratio: float, target: float, at_most: bool = False) -> None:
    is_met = ratio <= target if at_most else ratio >= target
    print(
        f"{what}: {ratio:.2f} (target: at {'most' if at_most else 'least'} {target:g}; {'met' if is_met else 'MISSED'})"
    )
