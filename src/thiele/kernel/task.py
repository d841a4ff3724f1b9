"""What one kernel is written for, and the policies that one call of it is given."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from thiele.arrays import ByState, Floats, Numbers
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.model import Model, leading_to
from thiele.kernel.tracing import LANES
from thiele.projection.guarantees import Guarantee, entry_states, guarantees_of
from thiele.projection.matrices import CERTAIN
from thiele.projection.windows import Window, window_of
from thiele.results.valuation import Point, Valuation

LONGEST = 1_000  # The most years that a kernel follows a policy with no term.
_OLDEST = 130.0  # With no term, accounts and reserves are prepared up to this age.


class Task(NamedTuple):
    """The present value of each of some cashflows. With `run_off` steps a year, their expected amounts as well.

    With `periods` a year, it is instead a weighted sum of the cashflows, by period and from every state. With
    `is_across_scenarios`, each policy is valued in many scenarios. With `has_clock`, the time in a state is read.
    """

    basis: Basis
    cashflows: tuple[Cashflow, ...]
    run_off: int = 0
    with_reserves: bool = False
    periods: int = 0
    is_across_scenarios: bool = False
    has_clock: bool = False

    @property
    def is_open_ended(self) -> bool:
        return self.basis.terms.term is None and not self.periods

    def states(self, model: Model) -> list[int]:
        """The states to follow: those from which something may yet be paid, or with no cashflows all of them."""
        paying = [state for cashflow in self.cashflows for state in cashflow.paying_states]
        if not self.cashflows:
            return list(range(model.size))
        # A guarantee's vesting is a move too, so a state is followed if any copy of it is.
        plain = leading_to({state % len(model.states) for state in paying}, [move for move, _ in model.causes])
        return model.copies(plain)


def last_payments(model: Model, windows: Mapping[Cashflow, Window], state: int) -> list[Numbers]:
    """For each cashflow that a policy in that state may yet be paid, the last time that it can be."""
    count, moves, found = len(model.states), [move for move, _ in model.causes], []
    for cashflow, window in windows.items():
        usual = {each % count for each in (*cashflow.states, *(source for source, _ in cashflow.moves))}
        if state % count in leading_to(usual, moves):
            found.append(window.last)
        elif state in cashflow.vested:
            found.append(window.certain)
    return found


def room(*shape: int) -> Floats:
    """Zeros for a kernel to work in. They start on a line of the processor's cache, so no vector straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + LANES)
    start = -spare.ctypes.data // spare.itemsize % LANES
    return spare[start : start + size].reshape(shape)


class Source(NamedTuple):
    """Where a column, a parameter or an array of a kernel comes from: `find(call, *arguments)`."""

    find: Callable[..., Numbers]
    arguments: tuple[Hashable, ...] = ()


@dataclass(frozen=True, eq=False)
class Call:
    """Policies to run a kernel on. `until` ends a task by periods. `reserve` is the weighted value of what remains."""

    valuation: Valuation
    task: Task
    point: Point
    weights: Mapping[Cashflow, Numbers] = field(default_factory=dict)
    until: Numbers | None = None
    reserve: Numbers = 0.0
    scenarios: range = range(0)
    cuts: Mapping[int, Floats] = field(default_factory=dict)  # For each state, the times in it at which stays are cut.

    @property
    def width(self) -> int:
        """The number of policies, made up to a whole number of vectors."""
        return self.valuation.size if self.task.is_across_scenarios else -(-self.valuation.size // LANES) * LANES

    @cached_property
    def guarantees(self) -> list[Guarantee]:
        return guarantees_of(self.windows)

    @cached_property
    def entry(self) -> ByState:
        point, model = self.point, self.valuation.program.model
        return {point.state: CERTAIN} if point.is_exact else entry_states(model, self.guarantees, point.state, point.at)

    @cached_property
    def term(self) -> Numbers:
        return self.valuation.term(self.task.basis.terms.term)

    @cached_property
    def windows(self) -> dict[Cashflow, Window]:
        return {each: window_of(self.valuation, self.task.basis, each, self.term) for each in self.task.cashflows}

    @cached_property
    def end(self) -> Numbers:
        """The time after which nothing is paid, which may be infinite."""
        if self.until is not None:
            return self.until
        last: Numbers = 0.0
        for window in self.windows.values():
            last = np.maximum(last, np.ceil(window.end) if window.date is None else np.floor(window.date) + 1)
        return np.minimum(last, self.term)

    @cached_property
    def reach(self) -> Numbers:
        """The whole years that accounts and reserves are prepared for."""
        ages = [self.valuation.issue_ages(life).age for life in self.task.basis.terms.lives] or [0.0]
        oldest = np.maximum(_OLDEST - np.min(np.broadcast_arrays(*ages), axis=0), self.point.at + 10)
        reach: Numbers = np.ceil(np.where(self.end < np.inf, self.end, oldest))
        return reach
