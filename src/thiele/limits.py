"""This module holds the stated limits (docs/reference/limits.md) and the guard that every public call runs under."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from thiele.errors import Diagnostic, LimitError, Span

SPEC_BYTES = 1_000_000
SCENARIO_BYTES = 2_000_000_000
TABLE_BYTES = 100_000_000
POLICY_WORKBOOK_BYTES = 800_000_000
NESTING = 100
STATES = 64
STATES_WITH_GUARANTEES = 512
TERM_YEARS = 1_000
OPEN_TERM_YEARS = 50_000
STEPS = 400_000
CELLS = 60_000_000  # numbers held for one policy's projection
OUTCOMES = 2_000_000
WORK = 1_500_000_000  # roughly, numbers touched for one policy in one call

# A long chain of `let`s recurses, but only through Python frames, which live on the heap.
_RECURSION = 500_000


def too_much(span: Span | None, message: str, remedy: str) -> LimitError:
    return LimitError(Diagnostic(span, message, remedy))


class Budget:
    """A budget counts work, so that a runaway formula or solve is refused at the same point on every machine."""

    def __init__(self) -> None:
        self.left = WORK

    def renew(self) -> None:
        self.left = WORK

    def spend(self, work: int, span: Span | None) -> None:
        self.left -= work
        if self.left < 0:
            raise too_much(
                span,
                "this needs more work than one calculation is allowed",
                "use fewer nested `with` calls and solves, a shorter term, or less frequent payments",
            )


class _DeepRecursion:
    """This context manager raises Python's recursion limit for as long as any thread is inside it.

    The limit belongs to the whole process, so the first thread in raises it and the last one out puts it back.
    """

    def __init__(self) -> None:
        self.entries = 0
        self.host_limit = sys.getrecursionlimit()
        self.lock = threading.Lock()
        if hasattr(os, "register_at_fork"):  # A child must not inherit the lock from a thread that it lacks.
            release = self.lock.release
            os.register_at_fork(before=self.lock.acquire, after_in_parent=release, after_in_child=release)

    def __enter__(self) -> None:
        with self.lock:
            if self.entries == 0:
                self.host_limit = sys.getrecursionlimit()
                sys.setrecursionlimit(max(self.host_limit, _RECURSION))
            self.entries += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.entries -= 1
            # A limit that the host has set in the meantime stays.
            if self.entries == 0 and sys.getrecursionlimit() == _RECURSION:
                with suppress(RecursionError):  # Python refuses a limit below this thread's present depth.
                    sys.setrecursionlimit(self.host_limit)


_deep_recursion = _DeepRecursion()


@contextmanager
def guarded() -> Iterator[None]:
    """Let faults become NaN quietly (they are traced to their line afterwards) and recursion run deep.

    Both settings are put back at the end of the block.
    """
    with _deep_recursion, np.errstate(all="ignore"):
        yield
