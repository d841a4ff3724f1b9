"""This module lays out the trace of one policy of a file: as text, as data for JSON, and as a table of payments."""

import datetime
import math
from typing import NamedTuple

import numpy as np
import polars as pl

from thiele.arrays import scalar
from thiele.dates import as_date, day_after
from thiele.errors import printable
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import GROUPS, Phase
from thiele.portfolio.one_policy import Row, SkippedPolicy, ValuedPolicy
from thiele.portfolio.run import Run
from thiele.report.analysis import scenario_note
from thiele.report.phrases import move_words, state_words
from thiele.report.tables import MONEY, PLAIN, Cell, Column, Figure, Style, Table, from_rows, style_for
from thiele.results.working_lines import Line

_YEARS, _SMALL, _VALUE = Style(6), Style(8), Style(4)
_NUMBERS = ("time", "until", "amount", "probability", "discount", "value")


class Setting(NamedTuple):
    """An input, an unknown or a reserved name, with its value for this policy and where that comes from."""

    name: str
    value: float | str
    source: str


def _row_table(run: Run, row: Row) -> Table:
    file, number = run.policies.locate(row.number)
    return from_rows(
        "Row", f"Row {number} of {file}", ["", ""], [(name, cell or "(blank)") for name, cell in row.cells]
    )


def _row_data(run: Run, row: Row) -> dict[str, object]:
    file, number = run.policies.locate(row.number)
    return {"policy_id": row.id, "file": file, "row": number, "cells": dict(row.cells)}


def _rule_text(policy: SkippedPolicy) -> str:
    return " ".join(policy.rule.condition.span.text.split())


def skipped_text(run: Run, policy: SkippedPolicy, width: int | None = None) -> str:
    place = f"{policy.rule.span.source.name}:{policy.rule.span.line}"
    said = f"Policy {policy.row.id} is not valued. It is skipped at {place}, where {_rule_text(policy)}."
    return f"{said}\n\n{_row_table(run, policy.row).as_text(width)}"


def skipped_data(run: Run, policy: SkippedPolicy) -> dict[str, object]:
    return _row_data(run, policy.row) | {"skipped_by": _rule_text(policy)}


def _policy_year(line: Line) -> int:
    """A payment that closes a year belongs to it, and one that opens a year or is spread from its start to the next."""
    if line.until is not None or line.cashflow.timing.phase is Phase.OPENING:
        return math.floor(line.time + INSTANT) + 1
    return max(math.ceil(line.time - INSTANT), 1)


class PolicyTrace:
    """The trace of a policy that is valued, with the working of one expression. Times are in years since issue."""

    def __init__(self, run: Run, policy: ValuedPolicy, expression: str) -> None:
        self.run, self.policy, self.expression = run, policy, expression
        self.program, self.valuation = policy.product.program, policy.valuation
        self.duration, self.count = scalar(policy.batch.duration), scalar(policy.batch.counts)
        self.state = self.program.model.state(int(policy.batch.state)).name
        self.issued = None if self.program.issued is None else scalar(self.valuation.value(self.program.issued))
        self.working = policy.working(expression)

    def _date(self, time: float | None) -> datetime.date | None:
        """The day that begins at that time."""
        if time is None or self.run.valuation_day is None:
            return None
        if self.issued is None:
            return as_date(day_after(self.run.valuation_day + 1, time - self.duration))
        return as_date(day_after(self.issued, time))

    def _source(self, name: str) -> str:
        product = self.policy.product
        if name in product.given:
            return "set for every policy"
        if name in product.columns.used:
            return f"column {self.run.policies.headers[product.columns.used[name]]}"
        if name in product.columns.computed:
            return " ".join(product.columns.computed[name].span.text.split())
        return "solved" if name in self.program.unknowns else "its default"

    def settings(self) -> list[Setting]:
        values: dict[str, float | str] = {}
        for name, declared in self.program.inputs.items():
            value = declared.plain(np.asarray(self.valuation.setting(name)).item())
            values[name] = value.isoformat() if isinstance(value, datetime.date) else value
        values |= {name: self.policy.results[name] for name in self.program.unknowns}
        reserved: dict[str, float | str] = {
            "count": self.count,
            "duration_months": 12 * self.duration,
            "state": self.state,
        }
        columns = self.policy.product.columns
        values |= {name: value for name, value in reserved.items() if name in (*columns.used, *columns.computed)}
        return [Setting(name, value, self._source(name)) for name, value in values.items()]

    def _ages(self) -> dict[str, float]:
        """Each life's age at issue."""
        return {life.name: scalar(self.valuation.issue_ages(life).age) for life in self.program.terms.lives}

    @property
    def time_in_state(self) -> float | None:
        entered = self.policy.batch.entered
        return None if entered is None else max(self.duration, 0.0) - scalar(entered)

    def _term(self) -> float:
        return scalar(self.valuation.term(self.program.terms.term))

    def _standing(self) -> Table:
        rows: list[tuple[str, Figure | Cell]] = [] if self.issued is None else [("Issued", str(as_date(self.issued)))]
        rows.append(("Duration in years", Cell(self.duration, _YEARS)))
        if self.duration > self._term() + INSTANT:
            rows.append(("Policy year", "past the end of its term"))
        else:
            rows.append(
                ("Policy year", math.floor(self.duration + INSTANT) + 1 if self.duration >= 0 else "not yet issued")
            )
        if self.program.has_term:
            rows.append(("Term in years", self._term()))
        for life, age in self._ages().items():
            rows += [
                (f"Age of {life} at issue", Cell(age, _YEARS)),
                (f"Age of {life} now", Cell(age + self.duration, _YEARS)),
            ]
        date = (
            "the valuation date" if self.run.valuation_day is None else f"the end of {as_date(self.run.valuation_day)}"
        )
        rows.append(("State", state_words(self.program, self.state)))
        if self.time_in_state is not None:
            rows.append(("Years in that state", Cell(self.time_in_state, _YEARS)))
        return from_rows("Standing", f"At {date}", ["", ""], rows)

    def _results(self) -> Table:
        unused = [f"epv_{group}" for group in GROUPS if not self.program.group(group)]
        results = {name: value for name, value in self.policy.results.items() if name not in unused}
        rows = [
            (name, Cell(value, MONEY if name.startswith("epv_") else style_for(value or 100)))
            for name, value in results.items()
        ]
        return from_rows("Results", f"Its results in the run, on basis {self.program.default_basis}", ["", ""], rows)

    def _total_rows(self) -> list[tuple[str, float]]:
        times_count = [(f"Times {PLAIN(self.count)}", self.working.result * self.count)] if self.count != 1 else []
        return [("Total", self.working.result), *times_count]

    def _by_policy_year(self) -> Table:
        lines, totals = self.working.lines, self._total_rows()
        years = sorted({_policy_year(line) for line in lines})
        by_label = {line.cashflow.label: dict.fromkeys(years, 0.0) for line in lines}
        for line in lines:
            by_label[line.cashflow.label][_policy_year(line)] += line.value
        money = style_for(max([abs(line.amount or 0) for line in lines], default=100))
        columns = [Column("Policy year", [*map(str, years), *(name for name, _ in totals)])]
        for label in (label for label in self.program.cashflows if label in by_label):
            summed = sum(by_label[label].values())
            columns.append(
                Column(label, [*by_label[label].values(), *[summed, summed * self.count][: len(totals)]], money)
            )
        by_year = [sum(values[year] for values in by_label.values()) for year in years]
        columns.append(Column("All", [*by_year, *(value for _, value in totals)], money))
        title, note = f"{self.expression}: present values by policy year", scenario_note(self.working, self.count)
        return Table("By year", title, columns, note, totals=len(totals))

    def payments(self) -> pl.DataFrame:
        """A row for each payment. `value` is for all the policies of the row, so that it sums to the run's figure."""
        rows = [
            {
                "date": self._date(line.time),
                "time": line.time,
                "until": line.until,
                "cashflow": line.cashflow.label,
                "where": line.where,
                "amount": None if line.amount is None else line.amount * self.count,
                "probability": line.probability,
                "discount": line.discount,
                "value": line.value * self.count,
            }
            for line in self.working.lines
        ]
        schema = pl.Schema({"date": pl.Date, "time": pl.Float64, "until": pl.Float64, "cashflow": pl.String})
        schema.update({"where": pl.String(), **dict.fromkeys(_NUMBERS[2:], pl.Float64())})
        frame = pl.DataFrame(rows, schema=schema)
        return frame.drop("date") if self.run.valuation_day is None else frame

    def _payments_table(self) -> Table:
        frame = self.payments()
        spans = [f"{time:.4f}" + (f" to {until:.4f}" if until else "") for time, until in frame["time", "until"].rows()]
        columns = [Column("Date", [*map(str, frame["date"]), ""])] if "date" in frame.columns else []
        columns += [
            Column("Time", [*spans, "Total"]),
            Column("Cashflow", [*frame["cashflow"], ""]),
            Column("State or move", [*(move_words(self.program, each) for each in frame["where"]), ""]),
            Column("Amount", [*frame["amount"], ""], MONEY),
            Column("Probability", [*frame["probability"], ""], _SMALL),
            Column("Discount", [*frame["discount"], ""], _SMALL),
            Column("Value", [*frame["value"], self.working.result * self.count], _VALUE),
        ]
        note = "Over a span, the probability is the expected number of claims or of years paid; the rest are averages."
        title = f"{self.expression}: each payment" + f", for {PLAIN(self.count)} policies" * (self.count != 1)
        return Table("Payments", title, columns, note if frame["until"].count() else "", totals=1)

    def tables(self, with_payments: bool) -> list[Table]:
        inputs = from_rows("Inputs", "Inputs", ["Name", "Value", "From"], self.settings())
        found = [
            _row_table(self.run, self.policy.row),
            inputs,
            self._standing(),
            self._results(),
            self._by_policy_year(),
        ]
        return [*found, self._payments_table()] if with_payments and self.working.lines else found

    def text(self, with_payments: bool, width: int | None = None) -> str:
        product = f"product {self.policy.product_name}, " * bool(self.policy.product_name)
        heading = f"Policy {self.policy.row.id}: {product}{self.program.title}"
        return "\n\n".join([printable(heading), *(table.as_text(width) for table in self.tables(with_payments))])

    def data(self) -> dict[str, object]:
        day, payments = self.run.valuation_day, self.payments()
        error = self.working.standard_error
        return _row_data(self.run, self.policy.row) | {
            "product": self.policy.product_name or None,
            "date": None if day is None else as_date(day).isoformat(),
            "basis": self.program.default_basis,
            "inputs": {each.name: {"value": each.value, "from": each.source} for each in self.settings()},
            "duration": self.duration,
            "ages": {life: {"at_issue": age, "now": age + self.duration} for life, age in self._ages().items()},
            "state": self.state,
            **({} if self.time_in_state is None else {"time_in_state": self.time_in_state}),
            "count": self.count,
            "results": self.policy.results,
            "expression": self.expression,
            "result": self.working.result * self.count,
            **({} if error is None else {"standard_error": error * self.count}),
            "rows": payments.with_columns(pl.col(pl.Date).cast(pl.String)).to_dicts(),
        }
