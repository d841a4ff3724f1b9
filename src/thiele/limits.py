"""The stated limits (docs/limits.md), and the guard that every public call runs under."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from thiele.errors import Diagnostic, LimitError, Span

SPEC_BYTES = 1_000_000
TABLE_BYTES = 100_000_000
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
    """Counts work, so that a runaway formula or solve is refused at the same point on every machine."""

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


@contextmanager
def guarded() -> Iterator[None]:
    """Let faults become NaN quietly (they are traced to their line afterwards) and recursion run deep."""
    if sys.getrecursionlimit() < _RECURSION:
        sys.setrecursionlimit(_RECURSION)
    with np.errstate(all="ignore"):
        yield
