"""Work for every core."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

Job = TypeVar("Job")
Done = TypeVar("Done")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_processes(work: Callable[[Job], Done], jobs: Sequence[Job], least: int) -> list[Done]:
    """In order. Fewer than `least` jobs do not repay starting the processes."""
    if len(jobs) < least or cores() == 1:
        return [work(job) for job in jobs]
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    # The first job warms the grammar and the tables, which a fork then inherits.
    first, rest = work(jobs[0]), jobs[1:]
    pool = ProcessPoolExecutor(min(cores(), len(rest)), get_context("fork" if sys.platform == "linux" else "spawn"))
    try:
        return [first, *pool.map(work, rest, chunksize=max(len(rest) // (16 * cores()), 1))]
    finally:
        pool.shutdown(cancel_futures=True)
