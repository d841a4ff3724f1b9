"""From a cashflow's conditions and event to the states and moves in which it is paid."""

from dataclasses import replace

from thiele import limits
from thiele.check.conditions import Conditions
from thiele.check.constants import constant
from thiele.check.meaning import years_fault
from thiele.check.model import Model, Move
from thiele.check.program import Cashflow, Program
from thiele.errors import ThieleError, error, listing, suggest
from thiele.syntax import nodes as n


def resolve(program: Program, group: n.Group, node: n.Cashflow) -> Cashflow:
    """In the model's own states; `spread_over_guarantees` numbers them in full."""
    clauses = _clauses(node)
    conditions, model = Conditions(program), program.model
    holds = conditions.holds_in(clauses["while"].value) if "while" in clauses else model.in_force
    cashflow = Cashflow(node.label.name, group, node.span, node.amount, node.timing, clauses)
    if not holds:
        message = f"no state meets the condition of `{cashflow.label}`, so it would never be paid"
        raise error(clauses.get("while", node).span, message, "change the condition")
    if not isinstance(node.timing, n.Claim):
        if isinstance(node.timing, n.Once) and node.timing.when == "maturity" and program.term is None:
            raise error(node.timing.span, "a contract with no term has no maturity", "add `term N years`")
        return replace(cashflow, states=tuple(sorted(holds)))
    event = node.timing.event
    possible = _moves_of(program, conditions, event)
    if moves := tuple(move for move in possible if move[0] in holds):
        return replace(cashflow, moves=moves)
    sources = listing(dict.fromkeys(model.states[source].name for source, _ in possible))
    condition = "its `while` condition" if "while" in clauses else "the status"
    message = f"no state meets the conditions of `{cashflow.label}`: {condition} is false just before this event"
    raise error(clauses.get("while", event).span, message, f"the event starts from {sources}: say so with `while`")


def _clauses(node: n.Cashflow) -> dict[str, n.Clause]:
    clauses: dict[str, n.Clause] = {}
    for clause in node.clauses:
        if clause.kind in clauses:
            raise error(clause.span, f"`{clause.kind}` is given twice", "keep one, or write two cashflows")
        clauses[clause.kind] = clause
    if years := clauses.get("in years"):
        first, last = constant(years.value), float("inf") if years.last is None else constant(years.last)
        if first is not None and last is not None and (faults := years_fault(years.span, first, last).faults):
            raise ThieleError(*faults)
    if "guaranteed" in clauses and isinstance(node.timing, n.Claim):
        raise error(clauses["guaranteed"].span, "a payment on an event cannot be guaranteed", "remove the clause")
    return clauses


def _moves_of(program: Program, conditions: Conditions, event: n.Event) -> list[Move]:
    model, subject = program.model, event.subject
    exits = [state.name for state in model.states if state.is_exit]
    word = subject.name if isinstance(subject, n.Name) and event.target is None else None
    if event.life is not None and word != "death":
        raise error(event.span, "only `death` takes `of`", "write `death of NAME`")
    if event.target is not None:
        sources, targets = conditions.holds_in(subject), conditions.holds_in(event.target)
        if moves := [move for move, _ in model.causes if move[0] in sources and move[1] in targets]:
            return moves
        known = listing([f"{model.states[a].name} -> {model.states[b].name}" for (a, b), _ in model.causes], "and")
        remedy = f"the moves are {known}" if known else "give its hazard in a basis"
        raise error(event.span, f"there is no move `{event.span.text}`", remedy)
    if word in exits and event.life is None:
        return [move for move, cause in model.causes if cause.kind == "decrement" and cause.names[0] == word]
    if word != "death":
        forms = "an event is `death`, `death of NAME`, a name in `decrements`, or `STATE -> STATE`"
        raise error(
            subject.span, f"`{subject.span.text}` is not an event", suggest(word or "", ["death", *exits], forms)
        )
    if program.has_states:
        raise error(event.span, "with `states`, a death is a move", "write it as one, such as `not dead -> dead`")
    if event.life is None:
        if moves := failing_moves(model):
            return moves
        raise error(event.span, "no death makes the status fail", "write `death of NAME`")
    if event.life.name not in program.lives:
        raise error(event.life.span, f"there is no life `{event.life.name}`", suggest(event.life.name, program.lives))
    return [move for move, cause in model.causes if cause == ("mortality", (event.life.name,))]


def failing_moves(model: Model) -> list[Move]:
    """The deaths, or with `states` the transitions, that make the status fail."""
    return [
        (source, target)
        for (source, target), cause in model.causes
        if cause.kind != "decrement" and source in model.in_force and target not in model.in_force
    ]


def spread_over_guarantees(program: Program) -> None:
    """Give each distinct guarantee its bit of the state, and number every cashflow's states to match."""
    openings: dict[object, int] = {}
    bits = {}
    for label, cashflow in program.cashflows.items():
        if "guaranteed" in cashflow.clauses:
            starts = [
                cashflow.clauses[kind].value.shape() for kind in ("in years", "from age") if kind in cashflow.clauses
            ]
            kinds = tuple(kind in cashflow.clauses for kind in ("in years", "from age"))
            bits[label] = openings.setdefault((cashflow.states, kinds, *starts), len(openings))
            if len(program.model.states) << len(openings) > limits.STATES_WITH_GUARANTEES:
                message = f"the guarantees need more than {limits.STATES_WITH_GUARANTEES} states"
                raise limits.too_much(cashflow.span, message, "use fewer that open at different times")
    model = program.model = replace(program.model, guarantees=len(openings))
    count = len(model.states)
    for label, cashflow in program.cashflows.items():
        states, bit = model.copies(cashflow.states), bits.get(label)
        staying = [s for s in range(model.size) if s not in states and not model.state(s).is_exit]
        program.cashflows[label] = replace(
            cashflow,
            states=tuple(states),
            moves=tuple((a, b) for a, b in model.moves if (a % count, b % count) in cashflow.moves),
            guarantee=bit,
            vested=() if bit is None else tuple(s for s in staying if s // count >> bit & 1),
        )
