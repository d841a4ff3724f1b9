"""The contract and its bases in plain words, with every convention that is in force."""

from thiele.check.program import Basis, Cashflow, Program
from thiele.errors import Span
from thiele.report.tables import PLAIN, Cell, Table, from_rows
from thiele.syntax import nodes as n
from thiele.tables.laws import LAW_MEANINGS
from thiele.tables.library import BUILT_IN
from thiele.valuation.summary import omitted_hazards, scalar
from thiele.valuation.valuation import Valuation

_PERIODS = {1: "year", 2: "half-year", 4: "quarter", 12: "month", 52: "week"}
_POINTS = {0.0: "start", 0.5: "middle", 1.0: "end"}
_ONCE = {
    "issue": "once, at issue",
    "before issue": "once, as a cost before issue",
    "maturity": "once, at the end of the term",
}
_FRACTIONAL = {
    "udd": "Uniform: a yearly rate is spread evenly over its year, in its own single-decrement table.",
    "constant_force": "Constant force within each year.",
    "balducci": "Balducci's hyperbolic assumption within each year.",
}
_APPROXIMATIONS = {
    "woolhouse": "Woolhouse's two terms for payments made more than once a year.",
    "woolhouse3": "Woolhouse's three terms for payments made more than once a year.",
    "claims_acceleration": "Claims due immediately are taken as paid at mid-year.",
}
_INTEREST = {
    "effective": "{} a year, effective.",
    "force": "A force of {}.",
    "spot": "Spot rates of {}, from the valuation date.",
}
_HAZARDS = {
    "table": "{}",
    "force": "Yearly force: {}.",
    "survival": "The survival function {}.",
    "rate": "An independent yearly rate of {}, read at the start of each policy year.",
    "probability": "A dependent yearly probability of {}, spread evenly over the year.",
}
TIMING = (
    "At one instant, moves dated at a period's end come first, then the payments that close the period, then the "
    "reserve, then the payments that open the next. The reserve at the end of the term includes maturity payments. "
    "Nobody leaves by a decrement at the very end of the term."
)


def _event(event: n.Event) -> str:
    if event.target is not None:
        return f"each move from {event.subject.span.text} to {event.target.span.text}"
    return f"the death of {event.life.name}" if event.life else event.subject.span.text


def _timing(timing: n.Timing) -> str:
    match timing:
        case n.Regular():
            when = f"at the {'start' if timing.advance else 'end'} of each {_PERIODS[timing.frequency]}"
            return f"a year, in equal parts {when}" if timing.per_year and timing.frequency > 1 else when
        case n.Once():
            return f"once, at the {timing.when} of year {timing.year.span.text}" if timing.year else _ONCE[timing.when]
        case n.Claim() if timing.frequency:
            period = _PERIODS[timing.frequency]
            return f"on {_event(timing.event)}, paid at the {_POINTS[timing.point]} of that policy {period}"
        case n.Claim():
            return f"on {_event(timing.event)}, paid at once"
    return "a year, paid continuously"


def _clause(clause: n.Clause) -> str:
    value = clause.value.span.text
    if clause.kind == "in years":
        if clause.last is None:
            return f"from year {value} on"
        return f"in year {value}" if clause.last.span.text == value else f"in years {value} to {clause.last.span.text}"
    return f"guaranteed for {value} years" if clause.kind == "guaranteed" else clause.span.text


def when_paid(cashflow: Cashflow) -> str:
    return ", ".join([_timing(cashflow.timing), *map(_clause, cashflow.clauses.values())])


def cashflow_terms(program: Program) -> Table:
    rows = [
        (Cell(c.label, PLAIN, c.span), c.group[:-1].capitalize(), c.amount.span.text, when_paid(c))
        for c in program.cashflows.values()
    ]
    return from_rows("Terms", "Cashflows", ["Label", "Kind", "Amount", "When"], rows)


def contract_words(valuation: Valuation) -> list[Cell]:
    program, scope, found = valuation.program, valuation.program.basis().scope, []
    for name, life in program.lives.items():
        age, selected = map(scalar, valuation.issue_ages(name, scope))
        since = "" if selected == age else f", and was selected at {PLAIN(selected)}"
        found.append(Cell(f"Life {name} is aged {PLAIN(age)} at issue{since}.", PLAIN, life.span))
    states = [state.name for state in program.model.states if not state.is_exit]
    if program.has_states:
        found.append(Cell(f"The states are {', '.join(states)}; a policy starts in {states[0]}."))
    if program.status is None:
        found.append(Cell(f"The contract is in force while {states[0]} lives."))
    else:
        found.append(
            Cell(f"The contract is in force while this holds: {program.status.span.text}.", PLAIN, program.status.span)
        )
    if exits := [state.name for state in program.model.states if state.is_exit]:
        found.append(Cell(f"It also ends on {' or '.join(exits)}."))
    if program.term is None:
        found.append(Cell("It has no fixed term, and is projected until what remains is negligible."))
    else:
        term = scalar(valuation.term(scope))
        found.append(Cell(f"The term is {PLAIN(term)} year{'s' * (term != 1)}.", PLAIN, program.term.span))
    for name, solve in program.unknowns.items():
        found.append(Cell(_solved(valuation, name, solve), PLAIN, solve.span))
    return found


def _solved(valuation: Valuation, name: str, solve: n.Solve) -> str:
    if name in valuation.settings:
        return f"{name} was set for this run, and not solved for."
    basis = solve.basis.name if solve.basis else valuation.program.default_basis
    how = " = ".join(side.span.text for side in solve.sides) or f"the expected loss on basis {basis} is zero"
    return f"{name} is solved so that {how}" + (f", then rounded to {solve.unit.span.text}." if solve.unit else ".")


def _sources(program: Program, hazard: n.Hazard) -> str:
    names = dict.fromkeys(node.name for node in hazard.value.walk() if isinstance(node, n.Name))
    tables = [
        name for name in names if name in program.tables or (name in BUILT_IN and name not in program.scope.symbols)
    ]
    notes = [f" Table {name}: {program.table(name).source}." for name in tables]
    return "".join(
        notes
        + [
            f" Law {name}: {LAW_MEANINGS[name]}."
            for name in names
            if name in LAW_MEANINGS and name not in program.scope.symbols
        ]
    )


def basis_table(program: Program, basis: Basis) -> Table:
    rows: list[tuple[Cell, str]] = []

    def add(name: str, words: str, span: Span | None = None) -> None:
        rows.append((Cell(name, PLAIN, span), words))

    if basis.interest:
        add(
            "Interest", _INTEREST[basis.interest.kind].format(basis.interest.value.span.text), basis.interest.value.span
        )
    for cause, line in basis.hazards.items():
        hazard, formula = line.hazard, line.hazard.value.span.text
        words = _HAZARDS[hazard.kind].format(formula) + "." * (hazard.kind == "table")
        if hazard.frequency:
            words = f"A probability of {formula} at the end of each {_PERIODS[hazard.frequency]}, and only then."
        name = str(cause).replace("->", "→")
        add(
            name if cause.kind == "transition" else name[0].upper() + name[1:],
            words + _sources(program, hazard),
            hazard.span,
        )
    for let in basis.lets:
        add(let.name.name, let.value.span.text, let.span)
    add("Within the year", _FRACTIONAL[basis.fractional])
    chosen = [_APPROXIMATIONS[name] for name in sorted(basis.approximations)]
    add(
        "Approximations",
        " ".join([*chosen, "Variances stay exact."]) if chosen else "None: every payment is valued at its own date.",
    )
    if omitted := omitted_hazards(program, basis):
        add("Omitted, so zero", ", ".join(omitted))
    if basis.unused:
        add("Not used here", "; ".join(line.span.text for line in basis.unused), basis.unused[0].span)
    role = " (the default)" * (basis.name == program.default_basis)
    return from_rows(f"Basis {basis.name}", f"Basis {basis.name}{role}", ["Assumption", "In force"], rows)


def profit_words(program: Program) -> Cell:
    if (test := program.profit_test) is None:
        return Cell("")
    held = {"none": "No reserves are held", "zeroised": "The least reserves that leave no later loss are held"}
    rule = held[test.reserves] if isinstance(test.reserves, str) else f"The reserve held is {test.reserves.span.text}"
    words = f"Profit emerges at the end of each {_PERIODS[test.frequency]}. {rule}."
    words += f" The risk discount rate is {test.discount.span.text}."
    return Cell(words, PLAIN, test.span)


def unknown_words(program: Program, name: str) -> str:
    """With what it is, where it is the whole amount of one cashflow: "P, yearly premium"."""
    uses = [c for c in program.cashflows.values() if isinstance(c.amount, n.Name) and c.amount.name == name]
    if len(uses) != 1:
        return name
    timing, kind = uses[0].timing, uses[0].group[:-1]
    if isinstance(timing, n.Regular) and not timing.per_year:
        return f"{name}, {kind} each {_PERIODS[timing.frequency]}"
    if isinstance(timing, n.Regular | n.Continuous):
        return f"{name}, {kind} a year"
    return f"{name}, {'single ' * (kind == 'premium')}{kind}"


def named_formulas(program: Program) -> Table:
    """What the names in the amounts and the bases stand for."""
    lets = [node for name, node in program.scope.symbols.items() if isinstance(node, n.Let) and name in program.used]
    rows = [(Cell(let.name.name, PLAIN, let.span), let.value.span.text) for let in lets]
    for name, account in program.accounts.items():
        rows += [(Cell(f"{name}.{line.name.name}", PLAIN, line.span), line.value.span.text) for line in account.lines]
    return from_rows("Formulas", "Named formulas", ["Name", "Stands for"], rows)
