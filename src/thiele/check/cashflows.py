"""From a cashflow's conditions and event to the states and moves in which it is paid."""

import math
from dataclasses import dataclass, replace

from thiele import limits
from thiele.check.choices import years_faults
from thiele.check.conditions import Conditions
from thiele.check.constants import constant
from thiele.check.draft import Draft, Faults
from thiele.errors import ThieleError, error, listing, suggest
from thiele.ir.model import Move
from thiele.syntax import nodes as n


@dataclass(frozen=True)
class Placement:
    """Where in the model a cashflow is paid, which is the same on every basis. The fields are those of a Cashflow."""

    group: n.Group
    node: n.Cashflow
    clauses: dict[str, n.Clause]
    states: tuple[int, ...] = ()
    moves: tuple[Move, ...] = ()
    guarantee: int | None = None
    vested: tuple[int, ...] = ()


def place_cashflows(draft: Draft, faults: Faults) -> list[Placement]:
    """A placement for each line, in order.

    One that is at fault is paid nowhere, so that its amount is still checked.
    """
    placements = []
    for block in draft.all(n.Cashflows):
        for line in block.lines:
            placements.append(Placement(block.group, line, {}))
            with faults.collecting():
                placements[-1] = _require_one_state(draft, _place(draft, block.group, line))
    return _spread_over_guarantees(draft, placements)


def _place(draft: Draft, group: n.Group, node: n.Cashflow) -> Placement:
    """The placement in the model's own states, before any guarantee doubles them."""
    clauses, label = _clauses(node), node.label.name
    conditions, model = Conditions(draft), draft.model
    holds = conditions.holds_in(clauses["while"].value) if "while" in clauses else model.in_force
    if not holds:
        message = f"no state meets the condition of `{label}`, so it would never be paid"
        raise error(clauses.get("while", node).span, message, "change the condition")
    if not isinstance(node.timing, n.Claim):
        if isinstance(node.timing, n.Once) and node.timing.when == "maturity" and draft.term is None:
            raise error(node.timing.span, "a contract with no term has no maturity", "add `term N years`")
        return Placement(group, node, clauses, states=tuple(sorted(holds)))
    event = node.timing.event
    possible = _moves_of(draft, conditions, event)
    if moves := tuple(move for move in possible if move[0] in holds):
        return Placement(group, node, clauses, moves=moves)
    sources = listing(dict.fromkeys(model.states[source].name for source, _ in possible))
    condition = "its `while` condition" if "while" in clauses else "the status"
    message = f"no state meets the conditions of `{label}`: {condition} is false just before this event"
    raise error(clauses.get("while", event).span, message, f"the event starts from {sources}: say so with `while`")


def _require_one_state(draft: Draft, placement: Placement) -> Placement:
    """A waiting period is counted in one state, since the clock starts again at each move."""
    clause = placement.clauses.get("after") or placement.clauses.get("up to")
    states = sorted({*placement.states, *(source for source, _ in placement.moves)})
    if clause is not None and len(states) > 1:
        names = listing([draft.model.states[state].name for state in states], "and")
        message = f"`{clause.kind}` counts the time in one state, but this is paid in {len(states)}: {names}"
        raise error(clause.span, message, "pick one with `while`, or write a cashflow for each")
    if clause is not None and "guaranteed" in placement.clauses:
        raise error(clause.span, f"a payment with `{clause.kind}` cannot be guaranteed", "remove one of the clauses")
    return placement


def _clauses(node: n.Cashflow) -> dict[str, n.Clause]:
    clauses: dict[str, n.Clause] = {}
    for clause in node.clauses:
        if clause.kind in clauses:
            raise error(clause.span, f"`{clause.kind}` is given twice", "keep one, or write two cashflows")
        clauses[clause.kind] = clause
    if years := clauses.get("in years"):
        first, last = constant(years.value), math.inf if years.last is None else constant(years.last)
        if first is not None and last is not None and (faults := years_faults(years.span, first, last)):
            raise ThieleError(*faults)
    if "guaranteed" in clauses and isinstance(node.timing, n.Claim):
        raise error(clauses["guaranteed"].span, "a payment on an event cannot be guaranteed", "remove the clause")
    return clauses


def _moves_of(draft: Draft, conditions: Conditions, event: n.Event) -> list[Move]:
    model, subject = draft.model, event.subject
    exits = [state.name for state in model.states if state.is_exit]
    word = subject.name if isinstance(subject, n.Name) and event.target is None else None
    if event.life is not None and word != "death":
        raise error(event.span, "only `death` takes `of`", "write `death of NAME`")
    if event.target is not None:
        return conditions.moves(subject, event.target, event.span)
    if word in exits and event.life is None:
        return [move for move, cause in model.causes if cause.kind == "decrement" and cause.names[0] == word]
    if word != "death":
        forms = "an event is `death`, `death of NAME`, a name in `decrements`, or `STATE -> STATE`"
        raise error(
            subject.span, f"`{subject.span.text}` is not an event", suggest(word or "", ["death", *exits], forms)
        )
    if draft.has_states:
        raise error(event.span, "with `states`, a death is a move", "write it as one, such as `not dead -> dead`")
    if not draft.lives:
        raise error(event.span, "this contract has no life to die", "add `life x aged 40`")
    if event.life is None:
        if moves := model.failing_moves:
            return moves
        raise error(event.span, "no death makes the status fail", "write `death of NAME`")
    if event.life.name not in draft.lives:
        raise error(event.life.span, f"there is no life `{event.life.name}`", suggest(event.life.name, draft.lives))
    return [move for move, cause in model.causes if cause == ("mortality", (event.life.name,))]


def _spread_over_guarantees(draft: Draft, placements: list[Placement]) -> list[Placement]:
    """Give each distinct guarantee its bit of the state, and number every cashflow's states to match."""
    openings: dict[object, int] = {}
    bits: list[int | None] = []
    for placement in placements:
        is_guaranteed = "guaranteed" in placement.clauses
        bits.append(openings.setdefault(_opening(placement), len(openings)) if is_guaranteed else None)
        if len(draft.model.states) << len(openings) > limits.STATES_WITH_GUARANTEES:
            message = f"the guarantees need more than {limits.STATES_WITH_GUARANTEES} states"
            raise limits.too_much(placement.node.span, message, "use fewer that open at different times")
    model = draft.model = replace(draft.model, guarantees=len(openings))
    count, spread = len(model.states), []
    for placement, bit in zip(placements, bits, strict=True):
        states = model.copies(placement.states)
        moves = [(a, b) for a, b in model.moves if (a % count, b % count) in placement.moves]
        staying = [state for state in range(model.size) if state not in states and not model.state(state).is_exit]
        vested = [] if bit is None else [state for state in staying if state // count >> bit & 1]
        spread.append(replace(placement, states=tuple(states), moves=tuple(moves), guarantee=bit, vested=tuple(vested)))
    return spread


def _opening(placement: Placement) -> object:
    """What two guarantees have in common if they open at the same time and in the same states."""
    starts = [placement.clauses.get(kind) for kind in ("in years", "from age")]
    return placement.states, *(clause and clause.value.shape() for clause in starts)
