"""Amounts laid out on a schedule's steps, and their expected values."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import cast

from thiele.arrays import ByState, Floats, Numbers, add_to, varies_within_steps
from thiele.ir.model import Move
from thiele.projection.matrices import expectation, times
from thiele.projection.schedule import Schedule

Where = int | Move  # The state that a payment is made in, or the move that it is made on.


class Part(StrEnum):
    """The places in a step at which something can be paid. Each is a field of Payments."""

    BEFORE = auto()
    OPENING = auto()
    RUNNING = auto()
    CLAIMS = auto()
    EXITS = auto()
    CLOSING = auto()


@dataclass(frozen=True)
class Payments:
    """Amounts as [policy, step], under the state or the move that they are paid in.

    `before` is paid before issue, and has one step. `running` is the rate of a continuous payment at each node, times
    the step's width. `claims` are paid on moves at any instant, and `exits` on the moves dated at a step's end.
    """

    before: ByState = field(default_factory=dict)
    opening: ByState = field(default_factory=dict)
    running: ByState = field(default_factory=dict)
    claims: dict[Move, Floats] = field(default_factory=dict)
    exits: dict[Move, Floats] = field(default_factory=dict)
    closing: ByState = field(default_factory=dict)

    @classmethod
    def of(cls, entries: Iterable[tuple[Part, Where, Floats]]) -> "Payments":
        """The sum of those entries."""
        summed = cls()
        for part, where, amounts in entries:
            add_to(summed.part(part), where, amounts)
        return summed

    def part(self, part: Part) -> dict[Where, Floats]:
        return cast(dict[Where, Floats], getattr(self, part))

    def entries(self) -> Iterator[tuple[Part, Where, Floats]]:
        for part in _PARTS:
            for where, amounts in self.part(part).items():
                yield part, where, amounts

    def mapped(self, change: Callable[[Floats], Floats]) -> "Payments":
        return Payments.of((part, where, change(amounts)) for part, where, amounts in self.entries())


_PARTS = tuple(Part)


def source_of(where: Where) -> int:
    """The state that a payment's amount is read in."""
    return where[0] if isinstance(where, tuple) else where


def combined(multiples: Iterable[tuple[Numbers, Payments]]) -> Payments:
    return Payments.of(
        (part, where, multiple * amounts)
        for multiple, payments in multiples
        for part, where, amounts in payments.entries()
    )


def expected(schedule: Schedule, payments: Payments) -> ByState:
    """The mean of what each step pays, by the state at its start, as [policy, step]."""
    means = dict(payments.opening)
    for start, mean in (*_running(schedule, payments), *_claims(schedule, payments), *_at_the_end(schedule, payments)):
        add_to(means, start, mean)
    return means


def _running(schedule: Schedule, payments: Payments) -> Iterator[tuple[int, Floats]]:
    transitions = schedule.transitions
    for state, rate in payments.running.items():
        for start in transitions.ends:
            if transitions.rule and (occupancy := transitions.occupancy(start, state)) is not None:
                yield start, transitions.rule.integral(times(occupancy, rate))


def _claims(schedule: Schedule, payments: Payments) -> Iterator[tuple[int, Floats]]:
    transitions = schedule.transitions
    for move, amount in payments.claims.items():
        for start, counts in transitions.counts.items():
            if move in counts and transitions.rule and varies_within_steps(amount):
                yield start, transitions.rule.integral(transitions.flow(start, move) * amount)
            elif move in counts:
                yield start, counts[move] * amount


def _at_the_end(schedule: Schedule, payments: Payments) -> Iterable[tuple[int, Floats]]:
    due = expectation(schedule.landing, payments.closing) if payments.closing else {}
    for move, amount in payments.exits.items():
        add_to(due, move[0], schedule.chances[move] * amount)
    return expectation(schedule.transitions.ends, due).items() if due else ()
