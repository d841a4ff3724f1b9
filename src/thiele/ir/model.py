"""Every contract's lives, states and decrements come to one Markov model, which this module defines.

States are numbered, and a move is a pair of those numbers. The functions at the end say which states lead to which.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

Move = tuple[int, int]  # The state that is left, and the state that is entered.


class Cause(NamedTuple):
    """A cause is what a line of a basis gives the hazard of. `names` has the life, the decrement or the two states."""

    kind: Literal["mortality", "decrement", "transition"]
    names: tuple[str, ...]

    def __str__(self) -> str:
        return f"mortality of {self.names[0]}" if self.kind == "mortality" else " -> ".join(self.names)

    @property
    def is_a_death(self) -> bool:
        return self.kind == "mortality" or (self.kind == "transition" and self.names[1] == "dead")


class State(NamedTuple):
    """A state's `name` is a condition that picks it alone, such as `x and not y`.

    `holds` has the names that are true in it, and `is_exit` says that it is where a decrement leads.
    """

    name: str
    holds: frozenset[str]
    is_exit: bool = False


@dataclass(frozen=True)
class Model:
    """A model has the states of a contract, and the cause of each move between them. A policy starts in state 0.

    `in_force` has the states in which the status holds.

    A guarantee has to remember whether its condition held when it opened, so each one doubles the states.
    Number `s` is `states[s % len(states)]`, with one bit of `s // len(states)` for each guarantee.
    """

    states: tuple[State, ...]
    in_force: frozenset[int] = frozenset()
    causes: tuple[tuple[Move, Cause], ...] = ()
    guarantees: int = 0

    @classmethod
    def of_lives(cls, lives: Sequence[str]) -> Self:
        """A state for each set of survivors. Bit i of a state's number is set once life i is dead."""
        if not lives:
            return cls((State("in_force", frozenset(["in_force"])),))
        states, causes = [], []
        for dead in range(2 ** len(lives)):
            alive = {index: life for index, life in enumerate(lives) if not dead >> index & 1}
            negations = [f"not {life}" for life in lives if life not in alive.values()]
            states.append(State(" and ".join([*alive.values(), *negations]), frozenset(alive.values())))
            causes += [((dead, dead | 1 << index), Cause("mortality", (life,))) for index, life in alive.items()]
        return cls(tuple(states), causes=tuple(causes))

    @classmethod
    def of_states(cls, names: Sequence[str], transitions: Iterable[tuple[str, ...]]) -> Self:
        """The states that a `states` line names, with a move for each of those pairs of names."""
        causes = [((names.index(a), names.index(b)), Cause("transition", (a, b))) for a, b in transitions]
        return cls(tuple(State(name, frozenset([name])) for name in names), causes=tuple(causes))

    def with_exits(self, decrements: Sequence[str]) -> Self:
        """The model with one more state for each decrement."""
        return replace(self, states=(*self.states, *(State(name, frozenset([name]), True) for name in decrements)))

    def with_status(self, in_force: frozenset[int]) -> Self:
        """The model with those states in force, and a move from each of them by each decrement."""
        exits = [
            ((source, target), Cause("decrement", (state.name,)))
            for target, state in enumerate(self.states)
            for source in sorted(in_force)
            if state.is_exit and not self.states[source].is_exit
        ]
        return replace(self, in_force=in_force, causes=(*self.causes, *exits))

    @property
    def size(self) -> int:
        """The number of states, counting the copies that guarantees need."""
        return len(self.states) << self.guarantees

    def state(self, number: int) -> State:
        return self.states[number % len(self.states)]

    def copies(self, states: Iterable[int]) -> list[int]:
        """Those states under every combination of guarantees."""
        return [offset + state for state in sorted(states) for offset in range(0, self.size, len(self.states))]

    @property
    def failing_moves(self) -> list[Move]:
        """The deaths, or with `states` the transitions, that make the status fail."""
        return [
            (source, target)
            for (source, target), cause in self.causes
            if cause.kind != "decrement" and source in self.in_force and target not in self.in_force
        ]

    @cached_property
    def moves(self) -> dict[Move, Cause]:
        """The cause of each move, under every combination of guarantees."""
        offsets = range(0, self.size, len(self.states))
        return {(offset + a, offset + b): cause for offset in offsets for (a, b), cause in self.causes}


def reachable(starts: Iterable[int], moves: Iterable[Move]) -> list[int]:
    """The starts and every state that they lead to, nearest first."""
    targets: dict[int, list[int]] = {}
    for source, target in moves:
        targets.setdefault(source, []).append(target)
    found = list(dict.fromkeys(starts))
    seen = set(found)
    for state in found:
        fresh = [target for target in targets.get(state, ()) if target not in seen]
        seen.update(fresh)
        found += fresh
    return found


def components(states: Iterable[int], moves: Iterable[Move]) -> list[list[int]]:
    """The states in groups that lead to each other. Each group comes before all those that it leads to."""
    moves = list(moves)
    groups: dict[frozenset[int], list[int]] = {}
    for state in states:
        groups.setdefault(frozenset(reachable([state], moves)), []).append(state)
    return [groups[reach] for reach in sorted(groups, key=len, reverse=True)]


def leading_to(ends: Iterable[int], moves: Iterable[Move]) -> list[int]:
    """The ends and every state that leads to one of them, nearest first."""
    return reachable(ends, [(target, source) for source, target in moves])
