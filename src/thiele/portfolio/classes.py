"""This module sorts policies into classes that are alike, and works through them in chunks on every core.

A key is one value for each policy, such as its age. Policies are in the same class if they agree in every key.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from thiele.arrays import Data, Floats, Indexes, Strings
from thiele.limits import guarded
from thiele.parallel import cores

Done = TypeVar("Done")
Job = TypeVar("Job")

_SAMPLE = 4_096
_DENSE = 4_000_000  # Codes up to this are ranked by counting, which needs no sort.


class Classes(NamedTuple):
    """Classes divide up some policies. `of_policy` has each policy's class, and `examples` one policy of each class."""

    of_policy: Indexes
    examples: Indexes

    @property
    def sizes(self) -> Floats:
        """The number of policies in each class."""
        return np.bincount(self.of_policy).astype(float)

    def members(self) -> list[Indexes]:
        """The policies of each class, in order."""
        return np.split(np.argsort(self.of_policy, kind="stable"), np.cumsum(np.bincount(self.of_policy))[:-1])


def _ranked(codes: Indexes, span: int) -> tuple[Indexes, int]:
    """The rank of each code among those that are used, and how many are. All the codes are below `span`."""
    if span > min(_DENSE, 64 * len(codes)):
        distinct, ranks = np.unique(codes, return_inverse=True)
        return ranks, len(distinct)
    is_used = np.zeros(span, bool)
    is_used[codes] = True
    return (np.cumsum(is_used) - 1)[codes], int(np.count_nonzero(is_used))


def _coded(values: Floats | Indexes | Strings) -> tuple[Indexes, int]:
    """A whole number for each value, in the same order as the values, and a number that all of them are below."""
    if values.dtype.kind == "f":
        numbers = np.asarray(values, dtype=float)
        low, high = numbers.min(), numbers.max()
        for scale in (1, 12):  # Whole numbers and whole months need no sort.
            if (high - low) * scale < _DENSE and not np.any(numbers[:64] * scale % 1):
                offsets = numbers - low if scale == 1 else numbers * scale - np.rint(low * scale)
                if np.array_equal(codes := offsets.astype(np.intp), offsets):
                    return codes, int((high - low) * scale) + 2
    distinct, ranks = np.unique(values, return_inverse=True)
    return ranks, len(distinct)


def each_alone(_: Iterable[Data], size: int) -> Classes:
    return Classes(np.arange(size), np.arange(size))


def _seldom_repeat(keys: Sequence[Data], size: int) -> bool:
    """Whether a sample shows so few policies to be alike that sorting them would cost more than it saves."""
    sample = np.unique(np.random.default_rng(0).integers(0, size, _SAMPLE))
    sizes = classes_of([np.asarray(key)[sample] for key in keys], len(sample)).sizes
    others_alike = (sizes * (sizes - 1)).sum() / len(sample) ** 2 * size
    return bool(others_alike < 0.5)


def classes_of(keys: Iterable[Data], size: int) -> Classes:
    """The classes of `size` policies. They are numbered in order of the first key, then of the second, and so on."""
    keys = [key for key in keys if np.size(key) > 1]
    if size > 4 * _SAMPLE and _seldom_repeat(keys, size):
        return each_alone(keys, size)
    codes, span = np.zeros(1, np.intp), 1
    for key in keys:
        key_codes, key_span = _coded(np.ravel(key))
        if span * key_span > _DENSE:
            codes, span = _ranked(codes, span)
        codes = key_codes if span == 1 else codes * key_span + key_codes
        span *= key_span
    codes, count = _ranked(np.broadcast_to(codes, size), span)
    examples = np.empty(count, np.intp)
    examples[codes] = np.arange(size)
    return Classes(codes, examples)


def on_every_core(work: Callable[[Job], Done], jobs: Sequence[Job]) -> list[Done]:
    """The result of each job, in order. Threads will do, since numpy and the kernels release the interpreter."""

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
    """The numbers below `count`, in even runs of at most `size`."""
    return np.array_split(np.arange(count), -(-count // size))


def alike_chunks(keys: Sequence[Floats | Strings], count: int, size: int) -> list[Indexes]:
    """Chunks of at most `size` policies, each of which shares as many of the leading keys as it can.

    What a chunk shares is worked out only once. So the policies are sorted, and parted wherever a leading key changes,
    for as many keys as still leave long runs. If a run shares every key, it is worth having even when it is short.
    """
    order = np.lexsort(keys[::-1]) if keys else np.arange(count)
    starts, changes = np.zeros(0, int), np.zeros(count - 1, bool)
    for depth, key in enumerate(keys, 1):
        in_order = key[order]
        changes |= in_order[1:] != in_order[:-1]
        mean_run = count / (np.count_nonzero(changes) + 1)
        shortest = min(size / 4, 16) if depth == len(keys) else size / 4
        if mean_run >= shortest:
            starts = np.flatnonzero(changes) + 1
    return [run[part] for run in np.split(order, starts) for part in chunks(len(run), size)]
