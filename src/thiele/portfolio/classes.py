"""Sorting policies into classes that are alike, and working through them in chunks on every core."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from thiele.arrays import Data, Floats, Indexes, Strings
from thiele.limits import guarded
from thiele.parallel import cores

Done = TypeVar("Done")
Job = TypeVar("Job")

_DENSE = 4_000_000  # Codes up to this are ranked by counting, which needs no sort.


class Classes(NamedTuple):
    """`of_policy` numbers each policy's class, and `examples` has one policy of each."""

    of_policy: Indexes
    examples: Indexes

    @property
    def sizes(self) -> Floats:
        return np.bincount(self.of_policy).astype(float)


def _ranked(codes: Indexes, span: int) -> tuple[Indexes, int]:
    if span > _DENSE:
        distinct, ranks = np.unique(codes, return_inverse=True)
        return ranks, len(distinct)
    is_used = np.zeros(span, bool)
    is_used[codes] = True
    return (np.cumsum(is_used) - 1)[codes], int(np.count_nonzero(is_used))


def _coded(values: Floats | Indexes | Strings) -> tuple[Indexes, int]:
    if values.dtype.kind == "f":
        numbers = np.asarray(values, dtype=float)
        low, high = numbers.min(), numbers.max()
        for scale in (1, 12):  # whole numbers, or months
            if (high - low) * scale < _DENSE and not np.any(numbers[:64] * scale % 1):
                offsets = numbers - low if scale == 1 else numbers * scale - np.rint(low * scale)
                if np.array_equal(codes := offsets.astype(np.intp), offsets):
                    return codes, int((high - low) * scale) + 2
    distinct, ranks = np.unique(values, return_inverse=True)
    return ranks, len(distinct)


def classes_of(keys: Iterable[Data], size: int) -> Classes:
    """Classes are numbered in the order of their keys, the first key weighing most."""
    codes, span = np.zeros(1, np.intp), 1
    for key in (key for key in keys if np.size(key) > 1):
        more, width = _coded(np.ravel(key))
        if span * width > _DENSE:
            codes, span = _ranked(codes, span)
        codes, span = more if span == 1 else codes * width + more, span * width
    codes, count = _ranked(np.broadcast_to(codes, size), span)
    examples = np.empty(count, np.intp)
    examples[codes] = np.arange(size)
    return Classes(codes, examples)


def on_every_core(work: Callable[[Job], Done], jobs: Sequence[Job]) -> list[Done]:
    """In threads: numpy and the kernels let go of the interpreter while they run."""

    def guarded_work(job: Job) -> Done:
        with guarded():
            return work(job)

    if len(jobs) < 2:
        return [work(job) for job in jobs]
    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(guarded_work, jobs))
    finally:
        pool.shutdown(cancel_futures=True)


def chunks(count: int, size: int) -> list[Indexes]:
    return np.array_split(np.arange(count), -(-count // size))


def alike_chunks(keys: Sequence[Floats | Strings], count: int, size: int) -> list[Indexes]:
    """Chunks in which as many leading keys as possible are the same, since what is the same is found only once.

    To share every key, even short chunks pay.
    """
    order = np.lexsort(keys[::-1]) if keys else np.arange(count)
    starts, changes = np.zeros(0, int), np.zeros(count - 1, bool)
    for depth, key in enumerate(keys, 1):
        changes |= key[order][1:] != key[order][:-1]
        if count / (np.count_nonzero(changes) + 1) >= (min(size / 4, 16) if depth == len(keys) else size / 4):
            starts = np.flatnonzero(changes) + 1
    return [run[part] for run in np.split(order, starts) for part in chunks(len(run), size)]
