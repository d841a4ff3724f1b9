"""This module reads conditions on the state, such as `x and not y` or `sick or disabled`.

A condition is made of lives, states and decrements, joined by `and`, `or` and `not`. It comes to a set of states.
"""

from typing import NamedTuple

from thiele.check.draft import Draft
from thiele.errors import Span, ThieleError, error, listing, suggest
from thiele.ir.model import Move
from thiele.syntax import nodes as n


class _Reading(NamedTuple):
    """The states in which a condition is true, and the lives, states and decrements that it names."""

    true_in: frozenset[int]
    named: frozenset[str]


class Conditions:
    """This class works out the states of one contract in which each of its conditions holds."""

    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.states = draft.model.states
        self.everywhere = frozenset(range(len(self.states)))
        self.lets: dict[str, _Reading | None] = {}  # A `let` has None while it is being read.

    def holds_in(self, condition: n.Expr) -> frozenset[int]:
        """The states in which the condition holds. After a decrement, only one that names the decrement can."""
        true_in, named = self._read(condition)
        return frozenset(s for s in true_in if not self.states[s].is_exit or self.states[s].name in named)

    def one_state(self, condition: n.Expr) -> int:
        """The state that the condition picks. It is an error if there is none, or more than one."""
        found = sorted(self.holds_in(condition))
        if len(found) == 1:
            return found[0]
        names = listing(self.states[state].name for state in found or self.everywhere)
        fault = f"is ambiguous: it holds in {len(found)} states" if found else "holds in no state"
        raise error(condition.span, f"`{condition.span.text}` {fault}", f"pick one: {names}")

    def moves(self, source: n.Expr, target: n.Expr, span: Span) -> list[Move]:
        """The moves from where one condition holds to where the other does. It is an error if there is none."""
        sources, targets, causes = self.holds_in(source), self.holds_in(target), self.draft.model.causes
        if moves := [move for move, _ in causes if move[0] in sources and move[1] in targets]:
            return moves
        known = listing([f"{self.states[a].name} -> {self.states[b].name}" for (a, b), _ in causes], "and")
        remedy = f"the moves are {known}" if known else "give its hazard in a basis"
        raise error(span, f"there is no move `{span.text}`", remedy)

    def _read(self, node: n.Expr) -> _Reading:
        if isinstance(node, n.Name):
            return self._name(node)
        if isinstance(node, n.Unary) and node.operator == "not":
            true_in, named = self._read(node.operand)
            return _Reading(self.everywhere - true_in, named)
        if isinstance(node, n.Chain) and node.operators[0] in ("and", "or"):
            true_in, named = self._read(node.operands[0])
            for operand in map(self._read, node.operands[1:]):
                true_in = true_in & operand.true_in if node.operators[0] == "and" else true_in | operand.true_in
                named |= operand.named
            return _Reading(true_in, named)
        raise error(
            node.span,
            "this is not a condition on the state",
            "join lives, states or decrements with `and`, `or`, `not`; put other tests in an `if` in the amount",
        )

    def _name(self, node: n.Name) -> _Reading:
        name, symbol = node.name, self.draft.symbols.get(node.name)
        if true_in := frozenset(s for s in self.everywhere if name in self.states[s].holds):
            return _Reading(true_in, frozenset([name]))
        if isinstance(symbol, n.Let) and name not in self.draft.basis_lets:
            return self._let(node, symbol)
        raise self._not_a_state(node)

    def _let(self, node: n.Name, let: n.Let) -> _Reading:
        """A condition that a `let` has given a name to."""
        name = node.name
        self.draft.used.add(name)
        if name not in self.lets:
            self.lets[name] = None
            self.lets[name] = self._read(let.value)
        if (known := self.lets[name]) is None:
            raise error(node.span, f"`{name}` is defined in terms of itself", "break the cycle")
        return known

    def _not_a_state(self, node: n.Name) -> ThieleError:
        name, names = node.name, sorted({held for state in self.states for held in state.holds})
        if isinstance(self.draft.symbols.get(name), n.Life):
            return error(node.span, f"with `states`, life `{name}` only supplies an age", f"use {listing(names)}")
        remedy = suggest(name, names)
        if name in ("alive", "dead") and self.draft.lives and not self.draft.has_states:
            life = next(iter(self.draft.lives))
            remedy = f"write `not {life}`" if name == "dead" else f"write `{life}`"
        return error(node.span, f"`{name}` is not a life, a state or a decrement", remedy)
