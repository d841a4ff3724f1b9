"""A summary as the tables that an actuary would draw up."""

import datetime
import re
from dataclasses import replace

import numpy as np

from thiele.arrays import Floats, total
from thiele.dates import day_number
from thiele.ir.contract import GROUPS
from thiele.ir.nodes import dependencies_of
from thiele.ir.program import Program
from thiele.report import schedules
from thiele.report.clock_words import default_time_words
from thiele.report.phrases import cause_words, state_words
from thiele.report.tables import CHANCE, DATE, MONEY, PERCENT, PLAIN, Cell, Column, Style, Table, from_rows, style_for
from thiele.results.profit_summary import ALL_STATES, ProfitSummary
from thiele.results.summary import StandardErrors, Summary

INCOME_FIRST = ("premiums", "charges", "benefits", "expenses")
_RADIX = 100_000
_NO_ERRORS = StandardErrors({}, {}, {}, {}, {}, None, None)


class Layout:
    """The tables of one summary, with the number of decimal places that suits the size of its amounts."""

    def __init__(self, program: Program, summary: Summary) -> None:
        self.program, self.summary = program, summary
        sizes = [*summary.epv.values(), *summary.reserve[np.isfinite(summary.reserve)]]
        self.money = style_for(max(map(abs, sizes), default=0.0))
        self.on = "" if summary.basis == program.default_basis else f", basis: {summary.basis}"
        self.years = Column("Year", np.arange(1, len(summary.times)))
        self.errors = summary.scenarios.standard_errors if summary.scenarios else _NO_ERRORS

    def _figure(self, value: float | None, is_money: bool = False) -> Style:
        if value is None or (value % 1 == 0 and abs(value) < 1000 and not is_money):
            return PLAIN
        return self.money if is_money or abs(value) >= 100 else CHANCE

    def unknowns(self) -> list[tuple[str, Cell]]:
        program, found = self.program, []
        premiums = dependencies_of([each.amount for each in program.group("premiums")]).inputs
        for name, value in self.summary.unknowns.items():
            style = self._figure(value, is_money=name in premiums and abs(value) >= 1)
            error = self.errors.unknowns.get(name)
            found.append((name, Cell(value, style, program.unknowns[name].span, name, standard_error=error)))
        return found

    def shows(self) -> list[tuple[str, Cell]]:
        found = []
        for name, value in self.summary.shows.items():
            line = self.program.shows[name]
            is_money = line.value.span.text.startswith(
                ("reserve(", "net_reserve(", "epv(", "sd(", "net_premium", "npv")
            )
            shown = self.summary.unanswered.get(name, value)
            is_rate = re.fullmatch(r"(irr|profit_margin)(\([^()]*\))?", line.value.span.text)
            style = PERCENT if is_rate else self._figure(value, is_money)
            error = self.errors.shows.get(name)
            found.append((name, Cell(shown, style, line.span, line.value.span.text, standard_error=error)))
        return found

    def net_premium(self) -> list[tuple[str, Cell]]:
        """The net premium, unless there is none or the spec shows it already."""
        value, expression = self.summary.net_premium, f"net_premium(basis: {self.summary.basis})"
        if value is None or "net_premium" in self.summary.shows:
            return []
        style = self.money if abs(value) >= 1 else CHANCE
        return [("Net premium", Cell(value, style, None, expression, standard_error=self.errors.net_premium))]

    def profit_measures(self) -> list[tuple[str, Cell]]:
        test, node = self.summary.profit_test, self.program.profit_test
        if test is None or node is None:
            return []
        measures = [("NPV", "npv", self.money), ("IRR", "irr", PERCENT), ("Profit margin", "profit_margin", PERCENT)]
        measures.append(("Payback (years)", "payback", PLAIN if test.steps_per_year == 1 else MONEY))
        found = []
        for title, name, style in measures:
            value, error = test.unanswered.get(name, getattr(test, name)), self.errors.profit_test.get(name)
            found.append((title, Cell(value, style, node.span, name, standard_error=error)))
        return found

    def npv_spread(self) -> list[tuple[str, Cell]]:
        """How the NPV differs between scenarios, if it does."""
        if self.summary.scenarios is None or (spread := self.summary.scenarios.npv) is None:
            return []
        return [
            ("Standard deviation", Cell(spread.standard_deviation, self.money)),
            *((f"{level} percentile", Cell(value, self.money)) for level, value in spread.percentiles.items()),
            ("Scenarios with a loss", Cell(spread.share_below_zero, PERCENT)),
        ]

    def total(self, name: str) -> Cell:
        """The present value of a group of cashflows, or of the loss."""
        return Cell(self.summary.totals[name], self.money, standard_error=self.errors.totals.get(name))

    def scenario_words(self) -> list[str]:
        """What a reader must know of figures that come from scenarios."""
        if self.summary.scenarios is None:
            return []
        count = self.summary.scenarios.count
        words = [f"Figures that read scenarios are means over {count:,} scenario{'s' * (count != 1)}"]
        return words + ["Their standard errors take each unknown as it was solved"] * bool(self.errors.unknowns)

    def _input(self, name: str, value: float | str | datetime.date) -> Cell:
        """An input's value in the form that its default is written in: 3% stays a percentage."""
        declared = self.program.inputs[name]
        span = declared.span
        if isinstance(value, datetime.date):
            return Cell(day_number(value), DATE, span)
        if isinstance(value, str):
            return Cell(value, PLAIN, span)
        written = span.source.lines[span.line - 1].partition("#")[0].partition("=")[2]
        is_percent = "%" in written or declared.is_interest
        decimals = np.format_float_positional(round(value * 100**is_percent, 8), trim="-").partition(".")[2]
        if is_percent or (re.search(r"\d_\d", written) and abs(value) >= 1000):
            return Cell(value, Style(len(decimals), is_percent), span)
        return Cell(value, MONEY if len(decimals) == 1 and re.search(r"\.\d0\b", written) else PLAIN, span)

    def inputs(self) -> Table:
        rows = [(name, self._input(name, value)) for name, value in self.summary.inputs.items()]
        return from_rows("Inputs", "Inputs", ["Input", "Value"], rows)

    def present_values(self) -> Table:
        summary, rows = self.summary, list[tuple[str, str, Cell]]()
        groups = [group for group in GROUPS if self.program.group(group)]
        for cashflow in (cashflow for group in groups for cashflow in self.program.group(group)):
            value = Cell(summary.epv[cashflow.label], self.money, cashflow.span, f"epv({cashflow.label}{self.on})")
            error = self.errors.epv.get(cashflow.label)
            rows.append((cashflow.label, cashflow.group, value._replace(standard_error=error)))
        rows += [(f"All {group}", "", self.total(group)) for group in groups]
        rows.append(("Loss", "outgo less income", self.total("loss")))
        title = f"Expected present values at issue, on basis {summary.basis}"
        return from_rows("Present values", title, ["Cashflow", "Group", "EPV"], rows, totals=len(groups) + 1)

    def group_cashflows(self) -> dict[str, Floats]:
        found = {group: [self.summary.cashflows[c.label] for c in self.program.group(group)] for group in INCOME_FIRST}
        return {group: total(amounts) for group, amounts in found.items() if amounts}

    def year_by_year(self, is_printed: bool = True) -> Table:
        return schedules.year_by_year(self.program, self.summary, self.money, is_printed)

    def cashflows(self) -> Table:
        lines = self.program.cashflows
        columns = [
            Column(label, amounts, self.money, lines[label].span) for label, amounts in self.summary.cashflows.items()
        ]
        return Table(
            "Cashflows", "Expected cashflows by line", [self.years, *columns], "Per policy issued, with no discounting."
        )

    def state_reserves(self) -> dict[str, Floats]:
        """No policy is issued in any state but the first, so the others have no reserve at time 0 worth showing."""
        by_state = enumerate(self.summary.reserve_by_state.items())
        return {state: np.append(np.nan, values[1:]) if number else values for number, (state, values) in by_state}

    def in_words(self, by_state: dict[str, Floats]) -> dict[str, Floats]:
        return {state_words(self.program, state): values for state, values in by_state.items()}

    def by_state(self) -> list[Table]:
        summary, times, found = self.summary, Column("Time", self.summary.times), []
        if len(summary.reserve_by_state) > 1:
            note = "A guarantee is taken to hold where it may, unless its condition can yet be met." * bool(
                self.program.model.guarantees
            )
            note = f"{note} {default_time_words(self.program)}".strip()
            columns = [
                Column(state, values, self.money) for state, values in self.in_words(self.state_reserves()).items()
            ]
            found.append(Table("Reserves by state", "Reserves by state", [times, *columns], note))
        if len(summary.probability_by_state) > 2 or self.program.has_states:
            columns = [
                Column(state, values, CHANCE) for state, values in self.in_words(summary.probability_by_state).items()
            ]
            found.append(Table("State probabilities", "State probabilities", [times, *columns]))
        if len(summary.exits) > 1:
            columns = [Column("In force", _RADIX * summary.in_force[:-1], MONEY)]
            columns += [
                Column(cause_words(self.program, cause), _RADIX * exits, MONEY)
                for cause, exits in summary.exits.items()
            ]
            note = (
                f"Of {_RADIX:,} policies issued: those in force at each year's start, and their expected moves in it."
            )
            found.append(Table("Decrement table", "Multiple decrement table", [self.years, *columns], note))
        return found

    def accounts(self, by_year: bool = False) -> list[Table]:
        """Each account step by step, or with `by_year` a monthly one in brief."""
        found = []
        for account in self.program.terms.accounts:
            name, lines = account.name, self.summary.accounts[account.name]
            spans = {line.name: line.span for line in account.lines}
            steps = Column("Year" if account.frequency == 1 else "Month", np.arange(1, len(lines["closing"]) + 1))
            styles = {
                line: CHANCE if 0 < np.nanmax(np.abs(np.append(v, 0))) < 1 else self.money for line, v in lines.items()
            }
            columns = [Column(line, values, styles[line], spans[line]) for line, values in lines.items()]
            table = Table(f"Account {name}", f"Account {name}, for a policy that stays in force", [steps, *columns])
            found.append(_account_by_year(table, account.frequency) if by_year and account.frequency > 1 else table)
        return found

    def monthly_detail(self) -> list[Table]:
        """The schedules that `by_year` shortens, in full."""
        tables = [*self.profit_tests(), *self.accounts()]
        monthly = [table for table in tables if table.columns[0].header == "Month"]
        return [replace(table, name=f"{table.name} by month") for table in monthly]

    def _profit_by_year(self, test: ProfitSummary, shown: int) -> Table:
        """A monthly test summed over states and over each year's months, per policy issued."""
        by_month: dict[int, Floats] = {}
        for state, lines in test.by_state.items():
            columns = self._profit_columns(test, state, shown)[:-1]  # The last is the number in force.
            for place, column in enumerate(columns):
                weighted = np.asarray(column.values) * lines["in_force"][:shown]
                by_month[place] = by_month.get(place, 0.0) + np.where(lines["in_force"][:shown] > 0, weighted, 0.0)

        def yearly(column: Column, values: Floats) -> Column:
            years = [values[:1], *schedules.in_years(values[1:], test.steps_per_year)]
            if column.header.startswith("Opening "):
                return replace(column, values=[year[0] for year in years])
            is_balance = column.header.startswith("Closing ") or column.header == "Partial NPV"
            return replace(column, values=[year[-1] if is_balance else year.sum() for year in years])

        found = [yearly(column, by_month[place]) for place, column in enumerate(columns)]
        found.append(yearly(Column("Partial NPV", [], self.money), test.partial_npv[:shown]))
        years = Column("Year", np.arange(len(found[0].values)))
        note = "Expected amounts per policy issued, summed over each year's months."
        return Table("Profit test", f"Profit test on basis {test.basis}, by year", [years, *found], note)

    def profit_tests(self, by_year: bool = False) -> list[Table]:
        """The profit test step by step, or with `by_year` a monthly one in brief."""
        test = self.summary.profit_test
        if test is None:
            return []
        # With no term the test runs until nothing is left, far past the rows worth reading.
        shown = (
            len(test.times) if self.program.has_term else int(np.count_nonzero(test.times <= self.summary.times[-1]))
        )
        if by_year and test.steps_per_year > 1:
            return [self._profit_by_year(test, shown)]
        steps = Column("Year" if test.steps_per_year == 1 else "Month", np.arange(shown))
        signature = [
            Column("Signature", test.signature[:shown], self.money),
            Column("Partial NPV", test.partial_npv[:shown], self.money),
        ]
        title, note = (
            f"Profit test on basis {test.basis}",
            "Per policy {} at the step's start; the closing reserve is that expected to be needed.",
        )
        if self.program.basis(test.basis).uses_woolhouse:
            note += " Interest includes the effect of Woolhouse's approximation."
        if self.errors.profit_test:
            note += " Each scenario counts in a row by the policies that it then has."
        if self.program.reads_clock:
            columns = self._profit_columns(test, ALL_STATES, shown)[:-1]  # The last is the number in force.
            note = "Expected amounts per policy issued, over all states and all times in them."
            return [Table("Profit test", title, [steps, *columns, *signature], note)]
        if len(test.by_state) == 1:
            columns = self._profit_columns(test, next(iter(test.by_state)), shown)
            return [Table("Profit test", title, [steps, *columns, *signature], note.format("in force"))]
        found = [
            Table(
                f"Profit {state_words(self.program, state)}",
                f"{title}, in the state “{state_words(self.program, state)}”",
                [steps, *self._profit_columns(test, state, shown)],
                note.format("in this state"),
            )
            for state in test.by_state
        ]
        return [
            *found,
            Table("Signature", "Profit signature, over all states", [steps, *signature], "Per policy issued."),
        ]

    def _profit_columns(self, test: ProfitSummary, state: str, shown: int) -> list[Column]:
        lines, cashflows = test.by_state[state], test.cashflows[state]

        def column(header: str, values: Floats, style: Style = self.money) -> Column:
            return Column(header, values[:shown], style)

        def those_of(*names: str) -> list[Column]:
            return [column(name.replace("_", " ").capitalize(), lines[name]) for name in names if name in lines]

        columns = those_of("opening_reserve", "opening_capital")
        for group in ("premiums", "charges", "expenses"):
            if members := self.program.group(group):
                columns.append(column(group.capitalize(), total(cashflows[c.label] for c in members)))
        columns.append(column("Interest", lines["interest"]))
        columns += [
            Column(c.label, cashflows[c.label][:shown], self.money, c.span) for c in self.program.group("benefits")
        ]
        columns += those_of("closing_reserve", "tax", "closing_capital", "profit")
        return [*columns, column("In force", lines["in_force"], CHANCE)]


def _account_by_year(monthly: Table, steps_per_year: int) -> Table:
    """A line may be a flow or a balance, and an average is true of either, where a sum is not."""
    opening, *lines, closing = monthly.columns[1:]

    def years(column: Column) -> list[Floats]:
        return schedules.in_years(np.asarray(column.values, dtype=float), steps_per_year)

    columns = [
        Column("Year", np.arange(1, len(years(opening)) + 1)),
        replace(opening, values=[year[0] for year in years(opening)]),
        *(replace(line, values=[year.mean() for year in years(line)]) for line in lines),
        replace(closing, values=[year[-1] for year in years(closing)]),
    ]
    note = "The balances open and close each year. Every other line is the average of the year's months."
    return replace(monthly, columns=columns, note=note)
