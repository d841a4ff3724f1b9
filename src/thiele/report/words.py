"""The contract and its bases in plain words, with every convention that applies to them."""

import datetime
import re

from thiele.arrays import scalar
from thiele.check.timings import PERIODS
from thiele.dates import as_date
from thiele.errors import Span
from thiele.ir import nodes as ir
from thiele.ir.contract import Basis, Cashflow, Hazard, HazardKind, Interest, InterestKind, Phase
from thiele.ir.form import walk
from thiele.ir.operations import ULTIMATE, YEARS_BETWEEN
from thiele.ir.program import Program, Unknown
from thiele.report.clock_words import waiting_words
from thiele.report.phrases import capitalised, cause_words, formula_words, joined, rate_words, state_words
from thiele.report.scenario_words import discounts_by_an_index, scenario_rows
from thiele.report.tables import MONEY, PLAIN, Cell, Table, from_rows
from thiele.results.summary import omitted_hazards
from thiele.results.valuation import Valuation
from thiele.tables.laws import LAW_MEANINGS, NAMED_LAWS

_FRACTIONAL = {
    "udd": "Uniform: a yearly rate is spread evenly over its year.",
    "constant_force": "Constant force within each year.",
    "balducci": "Balducci's hyperbolic assumption within each year.",
}
_APPROXIMATIONS = {
    "woolhouse": "Woolhouse's two terms for payments made more than once a year.",
    "woolhouse3": "Woolhouse's three terms for payments made more than once a year.",
    "claims_acceleration": "Claims due immediately are taken as paid at mid-year.",
}
_INTEREST = {
    "effective": "Effective, a year: {}.",
    "force": "Compounded continuously, a year: {}.",
    "spot": "Spot rates from the valuation date: {}.",
}
_HAZARDS = {
    "table": "Rates from {}.",
    "force": "Force, a year: {}.",
    "survival": "Survival function: {}.",
    "density": "Density of the time from issue: {}.",
    "rate": "Independent yearly rate, read as each policy year starts: {}.",
    "probability": "Dependent yearly probability, spread evenly over the year: {}.",
}


def timing_words(program: Program) -> str:
    """The order of events, as far as this contract has them."""
    hazards = [hazard for basis in program.bases_in_use() for hazard in basis.hazards]
    phases = {cashflow.timing.phase for cashflow in program.cashflows.values()}
    words = ["A reserve is taken after the payments that end a period, and before those that start the next."]
    if any(hazard.frequency for hazard in hazards):
        words.append("A move that is dated at a period's end comes before all of these.")
    if Phase.BEFORE_ISSUE in phases:
        words.append("The reserve at issue leaves out the costs before issue.")
    if Phase.MATURITY in phases:
        words.append("The reserve at the end of the term includes what is paid at maturity.")
    if program.has_term and any(hazard.frequency and hazard.cause.kind == "decrement" for hazard in hazards):
        exits = [state.name for state in program.model.states if state.is_exit]
        words.append(f"Nobody leaves by {joined(exits, 'or')} at the very end of the term.")
    return " ".join(words)


def _months_apart(cashflow: Cashflow, valuation: Valuation | None) -> str:
    """The number of months between payments, as this policy has it."""
    months = cashflow.timing.months_apart
    assert months is not None
    return months.span.text if valuation is None else PLAIN(scalar(valuation.value(months)))


def _when(program: Program, cashflow: Cashflow, valuation: Valuation | None) -> str:
    words, months = cashflow.timing.words, cashflow.timing.months_apart
    if months is not None:
        apart = _months_apart(cashflow, valuation)
        period = "each month" if apart == "1" else f"every {apart} months"
        words = words.replace(f"every {months.span.text} months", period)
    if not program.has_states:
        paying = {source for source, _ in cashflow.moves} or set(cashflow.states)
        words = re.sub(r", while [^,]*", lambda _: f", while {_alive_words(program, paying)}", words)
    return formula_words(words)


def _alive_words(program: Program, states: set[int] | frozenset[int]) -> str:
    """Who is alive in those states, as a clause: "x is alive and y is dead"."""
    model, lives = program.model, [life.name for life in program.terms.lives]
    chosen = [model.state(number) for number in sorted(states)]
    alive = [life for life in lives if all(life in state.holds for state in chosen)]
    dead = [life for life in lives if not any(life in state.holds for state in chosen)]
    has_exit = any(state.is_exit for state in chosen)
    if not has_exit and lives and len(chosen) == 2 ** (len(lives) - len(alive) - len(dead)) and (alive or dead):
        groups = [(names, word) for names, word in ((alive, "alive"), (dead, "dead")) if names]
        return " and ".join(f"{joined(names)} {'are' if names[1:] else 'is'} {word}" for names, word in groups)
    if not has_exit and len(chosen) == 2 ** len(lives) - 1 and all(state.holds for state in chosen):
        return f"{joined(lives, 'or')} is alive"
    return "the state is " + joined([f"“{state_words(program, state.name)}”" for state in chosen], "or")


def cashflow_terms(program: Program, valuation: Valuation | None = None) -> Table:
    """With a valuation, a timing that an input sets is told as that policy has it."""
    rows = [
        (
            Cell(each.label, PLAIN, each.span),
            each.group[:-1].capitalize(),
            formula_words(each.amount.span.text),
            _when(program, each, valuation),
        )
        for each in program.cashflows.values()
    ]
    return from_rows("Terms", "Cashflows", ["Label", "Kind", "Amount", "When"], rows)


def date_words(date: datetime.date) -> str:
    return f"{date.day} {date:%B} {date.year}"


def _date_of(valuation: Valuation, formula: ir.Node) -> str:
    return date_words(as_date(scalar(valuation.value(formula))))


def _life_words(valuation: Valuation, life: ir.Life) -> Cell:
    age, selected = map(scalar, valuation.issue_ages(life))
    words = f"is aged {PLAIN(age)} at issue"
    if isinstance(life.age, ir.Operation) and life.age.operator is YEARS_BETWEEN and "born" in life.span.text.split():
        words = f"was born on {_date_of(valuation, life.age.arguments[0])}, and is aged {MONEY(age)} at issue"
    since = "" if selected == age else f", having been selected at {PLAIN(round(selected, 2))}"
    return Cell(f"Life {life.name} {words}{since}.", PLAIN, life.span)


def _in_force_words(program: Program) -> Cell:
    model = program.model
    if program.has_states:
        names = [model.states[state].name for state in sorted(model.in_force)]
        words = f"The contract is in force in the state{'s' * (len(names) > 1)} {joined(names)}."
    elif program.terms.lives:
        words = f"The contract is in force while {_alive_words(program, model.in_force)}."
    else:
        words = "The contract does not depend on any life."
    return Cell(words, PLAIN, program.status)


def contract_words(valuation: Valuation) -> list[Cell]:
    program, terms, found = valuation.program, valuation.program.terms, []
    if program.issued is not None:
        words = f"The policy is issued on {_date_of(valuation, program.issued)}, and is valued here as at that date."
        found.append(Cell(words, PLAIN, program.issued.span))
    found += [_life_words(valuation, life) for life in terms.lives]
    if program.has_states:
        states = [state.name for state in program.model.states if not state.is_exit]
        found.append(Cell(f"The states are {joined(states)}; a policy starts in {states[0]}."))
    found.append(_in_force_words(program))
    if exits := [state.name for state in program.model.states if state.is_exit]:
        found.append(Cell(f"It also ends on {joined(exits, 'or')}."))
    if terms.term is None:
        found.append(Cell("It has no fixed term, and is projected until what remains is negligible."))
    else:
        term = scalar(valuation.term(terms.term))
        found.append(Cell(f"The term is {PLAIN(round(term, 4))} year{'s' * (term != 1)}.", PLAIN, terms.term.span))
    found += waiting_words(valuation)
    for account in terms.accounts:
        if account.now is not None:
            words = f"Account {account.name} is projected here from issue. At a later valuation date it starts from"
            found.append(Cell(f"{words} {formula_words(account.now.span.text)}.", PLAIN, account.now.span))
    for name, solve in program.unknowns.items():
        found.append(Cell(_solved(valuation, name, solve), PLAIN, solve.span))
    return found


def _solved(valuation: Valuation, name: str, solve: Unknown) -> str:
    if name in valuation.settings:
        return f"{name} was set for this run, and not solved for."
    basis = solve.basis or valuation.program.default_basis
    how = (
        " = ".join(formula_words(side.span.text) for side in solve.sides)
        or f"the expected loss on basis {basis} is zero"
    )
    return f"{name} is solved so that {how}" + (f", then rounded to {solve.unit.span.text}." if solve.unit else ".")


def _selection(formula: ir.Node, table: ir.TableConstant) -> str:
    """Whether a mortality table is select, and whether the formula reads its select rates."""
    if (life := table.table.life) is None:
        return ""
    if not life.select_period:
        return " It is not a select table."
    period = f"{life.select_period} year{'s' * (life.select_period > 1)}"
    if _reads_select_rates(formula, table.name):
        return f" It is a select table, with a select period of {period}."
    return f" It has a select period of {period}, but only its ultimate rates are used."


def _reads_select_rates(formula: ir.Node, name: str) -> bool:
    """Whether the table of that name is reached anywhere but under `.ultimate`."""
    found, seen = [formula], {formula}
    for node in found:
        if isinstance(node, ir.TableConstant) and node.name == name:
            return True
        if not (isinstance(node, ir.Operation) and node.operator is ULTIMATE):
            fresh = [operand for operand in node.operands() if operand not in seen]
            found += fresh
            seen.update(fresh)
    return False


def _sources(formula: ir.Node) -> str:
    """Where the tables and laws that a formula reads come from."""
    notes = []
    for node in walk(formula):
        if isinstance(node, ir.TableConstant):
            notes.append(f" Table {node.name}: {node.table.source}.{_selection(formula, node)}")
        elif isinstance(node, ir.Lookup):
            notes.append(f" Table {node.name}: {node.source}.")
        elif isinstance(node, ir.Constant):
            notes += [f" Law {name}: {LAW_MEANINGS[name]}." for name, law in NAMED_LAWS.items() if node.value is law]
    return "".join(dict.fromkeys(notes))


def _interest_words(interest: Interest) -> str:
    rate = rate_words(interest.value.span.text)
    if interest.kind is InterestKind.EFFECTIVE and re.fullmatch(r"-?[\d.]+%", rate):
        return f"{rate} a year, effective."
    if discounts_by_an_index(interest):
        return f"Each scenario is discounted by its own index {interest.value.span.text}."
    return _INTEREST[interest.kind].format(rate) + _sources(interest.value)


def _hazard_words(hazard: Hazard) -> str:
    text = hazard.value.span.text
    formula = rate_words(text) if hazard.kind in (HazardKind.RATE, HazardKind.PROBABILITY) else formula_words(text)
    words = _HAZARDS["density" if isinstance(hazard.value, ir.Survival) else hazard.kind].format(formula)
    if hazard.frequency:
        words = f"Probability at the end of each {PERIODS[hazard.frequency]}, and only then: {formula}."
    return words + _sources(hazard.value)


def _spreads_yearly_rates(hazard: Hazard) -> bool:
    """Whether the basis's rule for fractions of a year matters to this hazard. A law has a force of its own."""
    if hazard.kind is HazardKind.RATE:
        return True
    return any(isinstance(node, ir.TableConstant) and node.table.life is not None for node in walk(hazard.value))


def basis_table(program: Program, basis: Basis) -> Table:
    rows: list[tuple[Cell, str]] = []

    def add(name: str, words: str, span: Span | None = None) -> None:
        rows.append((Cell(name, PLAIN, span), words))

    if basis.interest:
        add("Interest", _interest_words(basis.interest), basis.interest.value.span)
    for hazard in basis.hazards:
        cause = hazard.cause
        name = "mortality" if cause.kind == "mortality" and len(program.terms.lives) == 1 else str(cause)
        name = name.replace("->", "→") if cause.kind == "transition" else capitalised(name)
        add(name, _hazard_words(hazard), hazard.span)
    rows += scenario_rows(program, basis)
    for let in basis.lets:
        if let.name in program.used_names:
            add(let.name, formula_words(let.formula.text), let.span)
    if any(map(_spreads_yearly_rates, basis.hazards)):
        has_rivals = basis.fractional == "udd" and len(basis.hazards) > 1
        alone = " That holds in each cause's own single-decrement table." * has_rivals
        add("Within the year", _FRACTIONAL[basis.fractional] + alone)
    if chosen := [_APPROXIMATIONS[name] for name in sorted(basis.approximations)]:
        add("Approximations", " ".join([*chosen, "Variances stay exact."]))
    if omitted := omitted_hazards(program, basis):
        add("Omitted, so zero", joined([cause_words(program, cause) for cause in omitted]))
    role = " (the default)" * (basis.name == program.default_basis)
    return from_rows(f"Basis {basis.name}", f"Basis {basis.name}{role}", ["Assumption", "As assumed"], rows)


def profit_words(program: Program) -> Cell:
    if (test := program.profit_test) is None:
        return Cell("")
    rule = "The least reserves that leave no later loss are held" if test.is_zeroised else "No reserves are held"
    rule = rule if test.reserves is None else f"The reserve held is {formula_words(test.reserves.span.text)}"
    words = f"Profit emerges at the end of each {PERIODS[test.frequency]}. {rule}."
    words += f" The risk discount rate is {rate_words(test.discount.span.text)}."
    return Cell(words, PLAIN, test.span)


def _unit_words(cashflow: Cashflow, valuation: Valuation | None) -> str:
    """What a cashflow's amount is an amount of, as "premium each month"."""
    timing, kind = cashflow.timing, cashflow.group[:-1]
    if timing.months_apart is not None and not timing.is_per_year:
        apart = _months_apart(cashflow, valuation)
        return f"{kind} each month" if apart == "1" else f"{kind} every {apart} months"
    if timing.is_regular and not timing.is_per_year:
        return f"{kind} each {PERIODS[timing.frequency]}"
    if timing.is_regular or timing.phase is Phase.RUNNING:
        return f"{kind} a year"
    return f"{'single ' * (kind == 'premium')}{kind}"


def unknown_words(program: Program, name: str, valuation: Valuation | None = None) -> str:
    """With its unit, where it gives the amount of one cashflow: "P, premium each year"."""
    cashflows = program.cashflows.values()
    whole = [each for each in cashflows if isinstance(each.amount, ir.Input) and each.amount.name == name]
    if len(whole) == 1:
        return f"{name}, {_unit_words(whole[0], valuation)}"
    scaled = [each for each in cashflows if each.group != "expenses" and name in each.amount.dependencies.inputs]
    if len(scaled) == 1 and scaled[0].amount.span.text.startswith(f"{name} * "):
        return f"{name}, which sets the {_unit_words(scaled[0], valuation)}"
    return name


def net_premium_words(program: Program, valuation: Valuation | None = None) -> str:
    premiums = program.group("premiums")
    return f"Net {_unit_words(premiums[0], valuation)}" if len(premiums) == 1 else "Net premium, first payment"


def named_formulas(program: Program) -> Table:
    """What the names in the amounts and the bases stand for."""
    rows = [
        (Cell(let.name, PLAIN, let.span), formula_words(let.formula.text))
        for let in program.lets
        if let.name in program.used_names
    ]
    for account in program.terms.accounts:
        rows += [
            (Cell(f"{account.name}.{line.name}", PLAIN, line.span), formula_words(line.value.span.text))
            for line in account.lines
        ]
    return from_rows("Formulas", "Named formulas", ["Name", "Stands for"], rows)
