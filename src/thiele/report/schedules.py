"""This module draws up the yearly schedules of a report, in which each row adds across."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from thiele.arrays import Floats
from thiele.dates import day_number, step_ends
from thiele.ir.contract import OUTGO
from thiele.ir.program import Program
from thiele.report.clock_words import default_time_words
from thiele.report.phrases import cause_words, state_words
from thiele.report.tables import CHANCE, DATE, MONEY, PERCENT, PLAIN, Cell, Column, Figure, Style, Table
from thiele.results.summary import Summary, open_states
from thiele.results.yearly import YEARS_AT_RISK, PolicyYears


def year_columns(program: Program, summary: Summary) -> list[Column]:
    """The policy year, with the day on which it starts and the first life's age then, where there are such."""
    count = len(summary.times) - 1
    columns = [Column("Year", np.arange(1, count + 1))]
    if summary.issued is not None:
        issued = day_number(summary.issued)
        columns.append(Column("Starts", np.append(issued, step_ends(issued - 1, count, 12)[:-1] + 1), DATE))
    if summary.ages is not None:
        header = "Age" if len(program.terms.lives) == 1 else f"Age of {program.terms.lives[0].name}"
        columns.append(Column(header, summary.ages[:-1], MONEY if np.any(summary.ages[:-1] % 1) else PLAIN))
    return columns


def _rounded(values: Floats, money: Style) -> Floats:
    return np.array([round(value, money.digits or 0) for value in values.tolist()])


def _absorbing(values: Floats, wanted: Floats, money: Style) -> Floats:
    """Take the wanted figures where they differ by rounding alone. A larger gap is left to be seen."""
    return np.where(np.abs(wanted - values) <= 4 * 10.0 ** -(money.digits or 0), wanted, values)


def year_by_year(program: Program, summary: Summary, money: Style, is_printed: bool) -> Table:
    """The roll-forward of the reserve. With `is_printed`, the figures add across even as they are rounded."""
    roll = summary.roll_forward
    flows = {group: amounts for group, amounts in roll.cashflows.items() if program.group(group)}
    opening, interest, closing = roll.opening, roll.interest, roll.closing
    if is_printed:
        flows = {group: _rounded(amounts, money) for group, amounts in flows.items()}
        opening, closing = _rounded(opening, money), _rounded(closing, money)
        gap = closing - opening + sum(OUTGO[group] * amounts for group, amounts in flows.items())
        opening[0] = _absorbing(opening, opening + gap, money)[0]  # No interest is earned before issue.
        interest = np.append(0.0, _absorbing(interest, gap, money)[1:])

    def padded(column: Column, before: Figure = "", after: Figure = "") -> Column:
        ends = [Cell(value, column.style, is_figure=True) for value in (before, after)]
        return replace(column, values=[ends[0], *column.cells(), ends[1]])

    years, *others = year_columns(program, summary)
    state = state_words(program, next(iter(summary.reserve_by_state)))
    columns = [
        padded(years, 0, "End"),
        *map(padded, others),
        padded(Column("In force", summary.in_force[:-1], CHANCE), 1.0, summary.in_force[-1]),
        Column("Opening reserve", opening, money),
        *(Column(g.capitalize(), flows[g], money) for g in ("premiums", "charges", "expenses") if g in flows),
        Column("Interest", interest, money),
        *([Column("Benefits", flows["benefits"], money)] if "benefits" in flows else []),
        Column("Closing reserve", closing, money),
        padded(Column("Reserve per policy", summary.reserve[1:], money), summary.reserve[0]),
    ]
    has_year_0, has_end = (any(amounts[row] for amounts in roll.cashflows.values()) for row in (0, -1))
    holder = f"in the state “{state}”" if len(summary.reserve_by_state) > 1 else "in force"
    notes = [
        "Expected amounts per policy issued: the opening reserve, with income and interest, less outgo, is the closing"
        f" reserve. The last column is that reserve for each policy then {holder}.",
        "Over scenarios each column is a mean, so the last need not be the closing reserve over those in force."
        * bool(summary.scenarios and summary.scenarios.standard_errors.epv),
        "Year 0 has the costs before issue." * has_year_0,
        "“End” has what is paid at maturity." * has_end,
        "Interest includes the effect of Woolhouse's approximation." * program.bases[summary.basis].uses_woolhouse,
        "Interest takes up any rounding." * is_printed,
    ]
    table = Table("Year by year", "Year by year", columns, " ".join(filter(None, notes)))
    return table.with_rows(range(0 if has_year_0 else 1, len(table) - (not has_end)))


def rates_used(program: Program, summary: Summary, years: PolicyYears) -> Table:
    columns = [*year_columns(program, summary), Column("Interest", years.interest_rates(), PERCENT)]
    leaving = {source for (source, _), _ in program.model.causes}
    states = [state for state in open_states(program) if state in leaving]
    for state in states:
        name = program.model.states[state].name
        is_known = np.isfinite(summary.reserve_by_state[name][:-1])
        origin = f", {state_words(program, name)}" * (len(states) > 1 and not program.has_states)
        for cause, rates in years.move_rates(state).items():
            columns.append(Column(cause_words(program, cause) + origin, np.where(is_known, rates, np.nan), CHANCE))
    note = (
        f"On basis {summary.basis}: the effective interest for the year, and the expected moves in it for each policy"
        f" {'in force' if len(states) == 1 else 'in the state that they leave,'} at its start."
    )
    note += " Each allows for the other moves." * (len(program.model.causes) > 1)
    note = f"{note} {default_time_words(program)}".strip()
    return Table("Rates used", "Rates used", columns, note)


def premium_split(program: Program, summary: Summary, years: PolicyYears, money: Style) -> Sequence[Table]:
    """The sum at risk and what the premium pays for: first as printed, to add across, and then at full precision."""
    split, at_risk = years.premium_split(), years.sums_at_risk()
    has_income, has_risk = bool(np.any(split.income)), bool(np.isfinite(at_risk).any())
    if not (has_income or has_risk):
        return []
    state = state_words(program, next(iter(summary.reserve_by_state)))
    note = f"For a policy that stays in the state “{state}”, on the gross reserve."
    if has_risk:
        note += " The sum at risk is what a death that ends the cover costs at the year's end, beyond the cost of"
        note += " survival."
        note += f" It is given for the first {YEARS_AT_RISK} years." * (len(at_risk) > YEARS_AT_RISK)
    if has_income:
        note += " The rest are valued at the year's start. Savings pay that policy's benefits and build its reserve;"
        note += " risk is the expected extra cost of leaving the state, and is negative if that releases money."

    def table(income: Floats, risk: Floats, savings: Floats, expenses: Floats) -> Table:
        columns = [*year_columns(program, summary), *[Column("Sum at risk", at_risk, money)] * has_risk]
        if has_income:
            columns.append(Column("Premiums and charges" if program.group("charges") else "Premiums", income, money))
            columns += [Column("Risk", risk, money), Column("Savings", savings, money)]
            columns.append(Column("Expenses", expenses, money))
        return Table("Premium split", "What the premium pays for" if has_income else "Sum at risk", columns, note)

    income, risk, expenses = (_rounded(values, money) for values in (split.income, split.risk, split.expenses))
    savings = _absorbing(split.savings, income - risk - expenses, money)
    return [table(income, risk, savings, expenses), table(split.income, split.risk, split.savings, split.expenses)]


def in_years(values: Floats, steps_per_year: int) -> list[Floats]:
    """Cut a value for each step into policy years."""
    return [values[start : start + steps_per_year] for start in range(0, len(values), steps_per_year)]
