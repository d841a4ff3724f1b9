"""The contract and its bases in plain words, with every convention that is in force."""

from thiele.arrays import scalar
from thiele.check.timings import PERIODS
from thiele.errors import Span
from thiele.ir import nodes as ir
from thiele.ir.contract import Basis, Hazard, Phase
from thiele.ir.form import walk
from thiele.ir.program import Program, Unknown
from thiele.report.tables import PLAIN, Cell, Table, from_rows
from thiele.results.summary import omitted_hazards
from thiele.results.valuation import Valuation
from thiele.tables.laws import LAW_MEANINGS, NAMED_LAWS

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


def cashflow_terms(program: Program) -> Table:
    rows = [
        (Cell(c.label, PLAIN, c.span), c.group[:-1].capitalize(), c.amount.span.text, c.timing.words)
        for c in program.cashflows.values()
    ]
    return from_rows("Terms", "Cashflows", ["Label", "Kind", "Amount", "When"], rows)


def contract_words(valuation: Valuation) -> list[Cell]:
    program, terms, found = valuation.program, valuation.program.terms, []
    for life in terms.lives:
        age, selected = map(scalar, valuation.issue_ages(life))
        since = "" if selected == age else f", and was selected at {PLAIN(selected)}"
        found.append(Cell(f"Life {life.name} is aged {PLAIN(age)} at issue{since}.", PLAIN, life.span))
    states = [state.name for state in program.model.states if not state.is_exit]
    if program.has_states:
        found.append(Cell(f"The states are {', '.join(states)}; a policy starts in {states[0]}."))
    if program.status is None:
        found.append(Cell(f"The contract is in force while {states[0]} lives."))
    else:
        found.append(Cell(f"The contract is in force while this holds: {program.status.text}.", PLAIN, program.status))
    if exits := [state.name for state in program.model.states if state.is_exit]:
        found.append(Cell(f"It also ends on {' or '.join(exits)}."))
    if terms.term is None:
        found.append(Cell("It has no fixed term, and is projected until what remains is negligible."))
    else:
        term = scalar(valuation.term(terms.term))
        found.append(Cell(f"The term is {PLAIN(term)} year{'s' * (term != 1)}.", PLAIN, terms.term.span))
    for name, solve in program.unknowns.items():
        found.append(Cell(_solved(valuation, name, solve), PLAIN, solve.span))
    return found


def _solved(valuation: Valuation, name: str, solve: Unknown) -> str:
    if name in valuation.settings:
        return f"{name} was set for this run, and not solved for."
    basis = solve.basis or valuation.program.default_basis
    how = " = ".join(side.span.text for side in solve.sides) or f"the expected loss on basis {basis} is zero"
    return f"{name} is solved so that {how}" + (f", then rounded to {solve.unit.span.text}." if solve.unit else ".")


def _sources(hazard: Hazard) -> str:
    """Where the tables and laws that a hazard reads come from."""
    notes = []
    for node in walk(hazard.value):
        if isinstance(node, ir.TableConstant):
            notes.append(f" Table {node.name}: {node.table.source}.")
        elif isinstance(node, ir.Lookup):
            notes.append(f" Table {node.name}: {node.source}.")
        elif isinstance(node, ir.Constant):
            notes += [f" Law {name}: {LAW_MEANINGS[name]}." for name, law in NAMED_LAWS.items() if node.value is law]
    return "".join(dict.fromkeys(notes))


def basis_table(program: Program, basis: Basis) -> Table:
    rows: list[tuple[Cell, str]] = []

    def add(name: str, words: str, span: Span | None = None) -> None:
        rows.append((Cell(name, PLAIN, span), words))

    if basis.interest:
        add(
            "Interest", _INTEREST[basis.interest.kind].format(basis.interest.value.span.text), basis.interest.value.span
        )
    for hazard in basis.hazards:
        cause, formula = hazard.cause, hazard.value.span.text
        words = _HAZARDS[hazard.kind].format(formula) + "." * (hazard.kind == "table")
        if hazard.frequency:
            words = f"A probability of {formula} at the end of each {PERIODS[hazard.frequency]}, and only then."
        name = str(cause).replace("->", "→")
        add(
            name if cause.kind == "transition" else name[0].upper() + name[1:],
            words + _sources(hazard),
            hazard.span,
        )
    for let in basis.lets:
        add(let.name, let.formula.text, let.span)
    add("Within the year", _FRACTIONAL[basis.fractional])
    chosen = [_APPROXIMATIONS[name] for name in sorted(basis.approximations)]
    add(
        "Approximations",
        " ".join([*chosen, "Variances stay exact."]) if chosen else "None: every payment is valued at its own date.",
    )
    if omitted := omitted_hazards(program, basis):
        add("Omitted, so zero", ", ".join(omitted))
    if basis.unused:
        add("Not used here", "; ".join(line.text for line in basis.unused), basis.unused[0])
    role = " (the default)" * (basis.name == program.default_basis)
    return from_rows(f"Basis {basis.name}", f"Basis {basis.name}{role}", ["Assumption", "In force"], rows)


def profit_words(program: Program) -> Cell:
    if (test := program.profit_test) is None:
        return Cell("")
    rule = "The least reserves that leave no later loss are held" if test.is_zeroised else "No reserves are held"
    rule = rule if test.reserves is None else f"The reserve held is {test.reserves.span.text}"
    words = f"Profit emerges at the end of each {PERIODS[test.frequency]}. {rule}."
    words += f" The risk discount rate is {test.discount.span.text}."
    return Cell(words, PLAIN, test.span)


def unknown_words(program: Program, name: str) -> str:
    """With what it is, where it is the whole amount of one cashflow: "P, yearly premium"."""
    uses = [c for c in program.cashflows.values() if isinstance(c.amount, ir.Input) and c.amount.name == name]
    if len(uses) != 1:
        return name
    timing, kind = uses[0].timing, uses[0].group[:-1]
    if timing.months_apart is not None and not timing.is_per_year:
        return f"{name}, {kind} every {timing.months_apart.span.text} months"
    if timing.is_regular and not timing.is_per_year:
        return f"{name}, {kind} each {PERIODS[timing.frequency]}"
    if timing.is_regular or timing.phase is Phase.RUNNING:
        return f"{name}, {kind} a year"
    return f"{name}, {'single ' * (kind == 'premium')}{kind}"


def named_formulas(program: Program) -> Table:
    """What the names in the amounts and the bases stand for."""
    rows = [
        (Cell(let.name, PLAIN, let.span), let.formula.text) for let in program.lets if let.name in program.used_names
    ]
    for account in program.terms.accounts:
        rows += [
            (Cell(f"{account.name}.{line.name}", PLAIN, line.span), line.value.span.text) for line in account.lines
        ]
    return from_rows("Formulas", "Named formulas", ["Name", "Stands for"], rows)
