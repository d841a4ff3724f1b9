"""A summary as the tables that an actuary would draw up."""

import numpy as np

from thiele.arrays import Floats, total
from thiele.ir.contract import GROUPS
from thiele.ir.nodes import dependencies_of
from thiele.ir.program import Program
from thiele.report.tables import CHANCE, MONEY, PERCENT, PLAIN, Cell, Column, Style, Table, from_rows, style_for
from thiele.results.summary import ProfitSummary, Summary

INCOME_FIRST = ("premiums", "charges", "benefits", "expenses")
_RADIX = 100_000


class Layout:
    def __init__(self, program: Program, summary: Summary) -> None:
        self.program, self.summary = program, summary
        sizes = [*summary.epv.values(), *summary.reserve[np.isfinite(summary.reserve)]]
        self.money = style_for(max(map(abs, sizes), default=0.0))
        self.on = "" if summary.basis == program.default_basis else f", basis: {summary.basis}"
        self.years = Column("Year", np.arange(1, len(summary.times)))

    def _figure(self, value: float | None, is_money: bool = False) -> Style:
        if value is None or (value % 1 == 0 and abs(value) < 1000 and not is_money):
            return PLAIN
        return self.money if is_money or abs(value) >= 100 else CHANCE

    def unknowns(self) -> list[tuple[str, Cell]]:
        program, found = self.program, []
        premiums = dependencies_of([each.amount for each in program.group("premiums")]).inputs
        for name, value in self.summary.unknowns.items():
            style = self._figure(value, is_money=name in premiums and abs(value) >= 1)
            found.append((name, Cell(value, style, program.unknowns[name].span, name)))
        return found

    def shows(self) -> list[tuple[str, Cell]]:
        found = []
        for name, value in self.summary.shows.items():
            line = self.program.shows[name]
            is_money = line.value.span.text.startswith(
                ("reserve(", "net_reserve(", "epv(", "sd(", "net_premium", "npv")
            )
            shown = self.summary.unanswered.get(name, value)
            found.append((name, Cell(shown, self._figure(value, is_money), line.span, line.value.span.text)))
        return found

    def profit_measures(self) -> list[tuple[str, Cell]]:
        test, node = self.summary.profit_test, self.program.profit_test
        if test is None or node is None:
            return []
        measures = [("NPV", "npv", self.money), ("IRR", "irr", PERCENT), ("Profit margin", "profit_margin", PERCENT)]
        measures.append(("Payback (years)", "payback", PLAIN if test.steps_per_year == 1 else MONEY))
        return [
            (title, Cell(test.unanswered.get(name, getattr(test, name)), style, node.span, name))
            for title, name, style in measures
        ]

    def inputs(self) -> Table:
        rows = [
            (name, Cell(value if isinstance(value, float) else str(value), PLAIN, self.program.inputs[name].span))
            for name, value in self.summary.inputs.items()
        ]
        return from_rows("Inputs", "Inputs", ["Input", "Value"], rows)

    def present_values(self) -> Table:
        summary, rows = self.summary, list[tuple[str, str, Cell]]()
        groups = [group for group in GROUPS if self.program.group(group)]
        for cashflow in (cashflow for group in groups for cashflow in self.program.group(group)):
            value = Cell(summary.epv[cashflow.label], self.money, cashflow.span, f"epv({cashflow.label}{self.on})")
            rows.append((cashflow.label, cashflow.group, value))
        rows += [(f"All {group}", "", Cell(summary.totals[group], self.money)) for group in groups]
        rows.append(("Loss", "outgo less income", Cell(summary.totals["loss"], self.money)))
        title = f"Expected present values at issue, on basis {summary.basis}"
        return from_rows("Present values", title, ["Cashflow", "Group", "EPV"], rows, totals=len(groups) + 1)

    def group_cashflows(self) -> dict[str, Floats]:
        found = {group: [self.summary.cashflows[c.label] for c in self.program.group(group)] for group in INCOME_FIRST}
        return {group: total(amounts) for group, amounts in found.items() if amounts}

    def year_by_year(self) -> Table:
        summary = self.summary
        columns = [self.years, *([] if summary.ages is None else [Column("Age", summary.ages[:-1])])]
        columns += [
            Column("In force", summary.in_force[:-1], CHANCE),
            Column("Opening reserve", summary.reserve[:-1], self.money),
        ]
        columns += [
            Column(group.capitalize(), amounts, self.money) for group, amounts in self.group_cashflows().items()
        ]
        columns.append(Column("Closing reserve", summary.reserve[1:], self.money))
        holder = f"in state {next(iter(summary.reserve_by_state))}" if len(summary.reserve_by_state) > 1 else "in force"
        return Table(
            "Year by year",
            "Year by year",
            columns,
            f"Cashflows are expected amounts per policy issued; reserves are per policy {holder}.",
        )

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

    def by_state(self) -> list[Table]:
        summary, times, found = self.summary, Column("Time", self.summary.times), []
        if len(summary.reserve_by_state) > 1:
            note = "A guarantee is taken to hold where it may, unless its condition can yet be met." * bool(
                self.program.model.guarantees
            )
            columns = [Column(state, values, self.money) for state, values in self.state_reserves().items()]
            found.append(Table("Reserves by state", "Reserves by state", [times, *columns], note))
        if len(summary.probability_by_state) > 2 or self.program.has_states:
            columns = [Column(state, values, CHANCE) for state, values in summary.probability_by_state.items()]
            found.append(Table("State probabilities", "State probabilities", [times, *columns]))
        if len(summary.exits) > 1:
            columns = [Column("In force", _RADIX * summary.in_force[:-1], MONEY)]
            columns += [Column(cause, _RADIX * exits, MONEY) for cause, exits in summary.exits.items()]
            note = (
                f"Of {_RADIX:,} policies issued: those in force at each year's start, and their expected moves in it."
            )
            found.append(Table("Decrement table", "Multiple decrement table", [self.years, *columns], note))
        return found

    def accounts(self) -> list[Table]:
        found = []
        for account in self.program.terms.accounts:
            name, lines = account.name, self.summary.accounts[account.name]
            spans = {line.name: line.span for line in account.lines}
            steps = Column("Year" if account.frequency == 1 else "Month", np.arange(1, len(lines["closing"]) + 1))
            styles = {
                line: CHANCE if 0 < np.nanmax(np.abs(np.append(v, 0))) < 1 else self.money for line, v in lines.items()
            }
            columns = [Column(line, values, styles[line], spans[line]) for line, values in lines.items()]
            found.append(
                Table(f"Account {name}", f"Account {name}, for a policy that stays in force", [steps, *columns])
            )
        return found

    def profit_tests(self) -> list[Table]:
        test = self.summary.profit_test
        if test is None:
            return []
        # With no term the test runs until nothing is left, far past the rows worth reading.
        shown = (
            len(test.times) if self.program.has_term else int(np.count_nonzero(test.times <= self.summary.times[-1]))
        )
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
        if len(test.by_state) == 1:
            columns = self._profit_columns(test, next(iter(test.by_state)), shown)
            return [Table("Profit test", title, [steps, *columns, *signature], note.format("in force"))]
        found = [
            Table(
                f"Profit {state}",
                f"{title}, in state {state}",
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

        columns = [column("Opening reserve", lines["opening_reserve"])]
        for group in ("premiums", "charges", "expenses"):
            if members := self.program.group(group):
                columns.append(column(group.capitalize(), total(cashflows[c.label] for c in members)))
        columns.append(column("Interest", lines["interest"]))
        columns += [
            Column(c.label, cashflows[c.label][:shown], self.money, c.span) for c in self.program.group("benefits")
        ]
        columns += [column("Closing reserve", lines["closing_reserve"]), column("Profit", lines["profit"])]
        return [*columns, column("In force", lines["in_force"], CHANCE)]
