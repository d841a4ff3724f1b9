"""The Markov model that a spec's lives, states, decrements and status come to."""

from thiele import limits
from thiele.check.conditions import Conditions
from thiele.check.draft import Draft, Faults
from thiele.errors import Diagnostic, Span, error, warning
from thiele.ir.model import Model, reachable
from thiele.syntax import nodes as n


def build_model(draft: Draft, faults: Faults) -> None:
    """Set the draft's model. It raises if there can be none, since nothing more can then be checked."""
    states, exits = (draft.single(n.States, word, faults) for word in ("states", "decrements"))
    decrements = list(dict.fromkeys(name.name for name in exits.names)) if exits else []
    lives = draft.all(n.Life)
    start = next((each.span for each in draft.statements if draft.is_own(each.span)), Span(draft.source, 0, 0))
    place = states.span if states else lives[-1].span if lives else start
    count = (len(states.names) if states else 2 ** min(len(lives), 30)) + len(decrements)
    if count > limits.STATES:
        message = f"this model has {count} states, and the limit is {limits.STATES} states"
        raise limits.too_much(place, message, "merge states, or use fewer lives: each one doubles them")
    model = (
        _of_states(draft, states) if states else Model.of_lives(list(dict.fromkeys(life.name.name for life in lives)))
    )
    draft.model, draft.has_states = model.with_exits(decrements), states is not None
    draft.model = draft.model.with_status(_in_force(draft, model, place))
    if states:
        faults += _unreached(draft.model, states)
    if not draft.bases:
        faults.append(Diagnostic(start, "this contract has no basis", "add `basis pricing { ... }`, or import one"))


def _of_states(draft: Draft, states: n.States) -> Model:
    """The moves are those that any basis gives a hazard for."""
    names = list(dict.fromkeys(name.name for name in states.names))
    lines = [line for basis in draft.all(n.Basis) for line in basis.lines if isinstance(line, n.HazardLine)]
    pairs = [tuple(name.name for name in line.names) for line in lines if line.cause == "transition"]
    return Model.of_states(
        names, dict.fromkeys(pair for pair in pairs if set(pair) <= set(names) and pair[0] != pair[1])
    )


def _in_force(draft: Draft, without_exits: Model, place: Span) -> frozenset[int]:
    if draft.status is not None:
        if in_force := Conditions(draft).holds_in(draft.status):
            return in_force
        raise error(draft.status.span, "the status holds in no state", "say when the contract is in force")
    if len(without_exits.states) <= 2 and not draft.has_states:
        return frozenset({0})
    example = f"not {without_exits.states[-1].name}" if draft.has_states else " and ".join(draft.lives)
    raise error(place, "this contract needs a `status`", f"say when it is in force, as in `status {example}`")


def _unreached(model: Model, states: n.States) -> list[Diagnostic]:
    reached = {model.states[state].name for state in reachable([0], [move for move, _ in model.causes])}
    return [
        warning(name.span, f"nothing reaches state `{name.name}`", "give a move into it in a basis")
        for name in states.names
        if name.name not in reached
    ]
