"""Conditions on the state: names joined by `and`, `or` and `not`."""

from thiele.check.draft import Draft
from thiele.errors import error, listing, suggest
from thiele.syntax import nodes as n


class Conditions:
    """Works out the states in which a condition holds."""

    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.states = draft.model.states
        self.everywhere = frozenset(range(len(self.states)))
        self.lets: dict[str, tuple[frozenset[int], frozenset[str]] | None] = {}

    def holds_in(self, condition: n.Expr) -> frozenset[int]:
        """After a decrement, only a condition that names it can hold."""
        true_in, named = self._read(condition)
        return frozenset(s for s in true_in if not self.states[s].is_exit or self.states[s].name in named)

    def one_state(self, condition: n.Expr) -> int:
        found = sorted(self.holds_in(condition))
        if len(found) == 1:
            return found[0]
        names = listing(self.states[state].name for state in found or self.everywhere)
        fault = f"is ambiguous: it holds in {len(found)} states" if found else "holds in no state"
        raise error(condition.span, f"`{condition.span.text}` {fault}", f"pick one: {names}")

    def _read(self, node: n.Expr) -> tuple[frozenset[int], frozenset[str]]:
        if isinstance(node, n.Name):
            return self._name(node)
        if isinstance(node, n.Unary) and node.operator == "not":
            true_in, named = self._read(node.operand)
            return self.everywhere - true_in, named
        if isinstance(node, n.Chain) and node.operators[0] in ("and", "or"):
            true_in, named = self._read(node.operands[0])
            for operand in node.operands[1:]:
                also, more = self._read(operand)
                true_in, named = true_in & also if node.operators[0] == "and" else true_in | also, named | more
            return true_in, named
        raise error(
            node.span,
            "this is not a condition on the state",
            "join lives, states or decrements with `and`, `or`, `not`; put other tests in an `if` in the amount",
        )

    def _name(self, node: n.Name) -> tuple[frozenset[int], frozenset[str]]:
        name, symbol = node.name, self.draft.symbols.get(node.name)
        if true_in := frozenset(s for s in self.everywhere if name in self.states[s].holds):
            return true_in, frozenset([name])
        if isinstance(symbol, n.Let) and name not in self.draft.basis_lets:
            self.draft.used.add(name)
            if name not in self.lets:
                self.lets[name] = None
                self.lets[name] = self._read(symbol.value)
            if (known := self.lets[name]) is None:
                raise error(node.span, f"`{name}` is defined in terms of itself", "break the cycle")
            return known
        names = sorted({held for state in self.states for held in state.holds})
        if isinstance(symbol, n.Life):
            message = f"with `states`, life `{name}` only supplies an age"
            raise error(node.span, message, f"use {listing(names)}")
        remedy = suggest(name, names)
        if name in ("alive", "dead") and self.draft.lives and not self.draft.has_states:
            remedy = f"write `{'not ' * (name == 'dead')}{next(iter(self.draft.lives))}`"
        raise error(node.span, f"`{name}` is not a life, a state or a decrement", remedy)
