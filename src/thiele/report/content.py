"""Everything that a report holds, whichever form it is written in."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from thiele import limits
from thiele.arrays import Floats, scalar
from thiele.engine import Engine
from thiele.errors import NoAnswerError, Span, ThieleError, error
from thiele.files import read_bytes
from thiele.ir.contract import GROUPS
from thiele.ir.dependencies import ReserveMethod
from thiele.ir.program import Expect, Program
from thiele.regression import baseline
from thiele.regression.expects import outcome
from thiele.regression.runner import against_baseline
from thiele.report import scenario_content, schedules, words
from thiele.report.layout import Layout
from thiele.report.phrases import state_words
from thiele.report.stay_reserves import stay_reserves
from thiele.report.tables import PERCENT, PLAIN, Cell, Column, Style, Table, from_rows
from thiele.results import policy_values, review
from thiele.results.losses import PATHS, Losses, normal_moments
from thiele.results.sensitivity import Sensitivity, sensitivities
from thiele.results.summary import basis_of_accounts, reserves_at, summarise
from thiele.results.valuation import ISSUE, Valuation
from thiele.results.yearly import PolicyYears
from thiele.version import __version__

Found = TypeVar("Found")

_LEVELS = (0.05, 0.5, 0.95, 0.99, 0.995)
_FEW = 0.01  # Shared among fewer survivors than this, a small rounding at issue becomes a large figure.
_METHODS = {"gross": "Gross", "net": "Net premium", "fpt": "Full preliminary term", "past gross": "Retrospective"}


@dataclass(frozen=True)
class LossChart:
    """The chance that the loss is at most each amount."""

    table: Table
    amounts: Floats
    chances: Floats


class Verdict(NamedTuple):
    result: Cell
    expected: str
    found: str
    passed: bool


def _largest_first(found: list[Sensitivity]) -> list[Sensitivity]:
    return sorted(found, key=lambda each: -round(abs(each.down or 0) + abs(each.up or 0), 6))


def _verdict(valuation: Valuation, line: Expect) -> tuple[Verdict, tuple[Cell, Cell] | None]:
    """The outcome of an `expect` line, with what was expected and what was found as numbers."""
    name, written = Cell(line.value.span.text, PLAIN, line.span), line.written.replace("_", ",")
    try:
        result = outcome(valuation, line)
    except ThieleError as problem:
        return Verdict(name, written, problem.diagnostics[0].message, False), None
    is_percent = written.endswith("%")
    digits = min(max(result.digits - 2 * is_percent, 0), 15)
    expected = Cell(float(line.expected), Style(digits, is_percent))
    found = Cell(result.why if result.found is None else result.found, Style(digits + 2, is_percent))
    return Verdict(name, written, result.shown, result.passed), (expected, found)


class Content:
    """A part that cannot be found is left out, and `left_out` says why: it never stops the rest.

    `as_written` is the spec before its default basis was changed for this report, if it was.
    """

    def __init__(self, valuation: Valuation, as_written: Program | None = None) -> None:
        self.valuation, self.program = valuation, review.require_contract(valuation.program)
        self.basis, self.bases = self.program.basis(), self.program.bases_in_use()
        self.summary = summarise(valuation, self.basis)
        self.layout = Layout(self.program, self.summary)
        self.money = self.layout.money
        self.files_read = dict(self.program.files)
        as_written = as_written or self.program
        self.is_varied = bool(valuation.settings) or as_written is not self.program
        self._figures: dict[Span | None, tuple[Cell, Cell] | None] = {}
        self.verdicts = self._verdicts(Engine(as_written) if self.is_varied else valuation)
        self.left_out: list[str] = []
        self.reserves = self._reserves()
        self.stays = (
            self._optional("The reserve by time in state", partial(stay_reserves, valuation, self.summary)) or []
        )
        years = PolicyYears(valuation, self.basis, self.summary.times)
        self.rates = schedules.rates_used(self.program, self.summary, years)
        self.premium_split = schedules.premium_split(self.program, self.summary, years, self.money)
        self.outcomes = scenario_content.loss_outcomes(valuation, self.basis, self.money)
        self.loss = None if self.outcomes else self._optional("The loss distribution", self._loss)
        self.fans = scenario_content.fans(valuation, basis_of_accounts(self.program, self.basis), self.summary)
        martingales = partial(scenario_content.martingales, valuation, self.summary.times)
        self.martingales = self._optional("The martingale test", martingales) or []
        self.sensitivities = {"expected loss": sensitivities(valuation, self.basis)}
        if self.summary.profit_test:
            self.sensitivities["NPV"] = sensitivities(
                valuation, self.program.basis(self.summary.profit_test.basis), of_npv=True
            )
        self.sensitivities = {result: _largest_first(found) for result, found in self.sensitivities.items()}

    def _optional(self, what: str, find: Callable[[], Found]) -> Found | None:
        self.valuation.budget.renew()
        try:
            return find()
        except ThieleError as problem:
            self.left_out.append(f"{what} is left out: {problem.diagnostics[0].message}.")
            return None

    def file_name(self, name: str) -> str:
        """Relative to the spec, so that the report does not depend on where it was run from."""
        return Path(os.path.relpath(name, Path(self.program.source.name).parent)).as_posix()

    def unknowns(self) -> list[tuple[str, Cell]]:
        return [(words.unknown_words(self.program, name, self.valuation), c) for name, c in self.layout.unknowns()]

    def other_results(self) -> list[tuple[str, Cell]]:
        """The net premium, and the spec's `show` lines."""
        net = [(words.net_premium_words(self.program, self.valuation), cell) for _, cell in self.layout.net_premium()]
        return net + self.layout.shows()

    def headline(self) -> list[tuple[str, Cell]]:
        found = self.unknowns()
        for name in (name for name in (*GROUPS, "loss") if name == "loss" or self.program.group(name)):
            expression = "" if name in self.program.cashflows else f"epv({name})"
            found.append((f"EPV of {name}", self.layout.total(name)._replace(expression=expression)))
        return found

    def _reserves(self) -> Table:
        times, program = self.summary.times, self.program
        columns = [Column("Time", times), Column(f"Gross, {self.basis.name}", self.summary.reserve, self.money)]
        if (errors := self.layout.errors.reserve) is not None:
            columns.append(Column("Standard error", errors, self.money))
        wanted = [("gross", basis) for basis in self.bases[1:]]
        if program.group("premiums") and program.group("benefits"):
            renews = any(np.any(self.summary.cashflows[c.label][1:]) for c in program.group("premiums"))
            wanted = [(kind, self.basis) for kind in ("net", "fpt", "past gross") if renews or kind != "fpt"]
            wanted += [(kind, basis) for basis in self.bases[1:] for kind in ("gross", "net")]
        if program.reads_clock:
            wanted = [(kind, basis) for kind, basis in wanted if kind in ("gross", "net")]
        is_blank = np.zeros(len(times), bool)
        for kind, basis in wanted:
            title = f"{_METHODS[kind]}, {basis.name}"
            values = self._optional(
                f"The reserve “{title}”", partial(reserves_at, self.valuation, basis, times, 0, ReserveMethod(kind))
            )
            if values is not None and np.isfinite(values).any():
                if kind == "past gross":
                    has_strayed = ~np.isclose(values, self.summary.reserve, rtol=0.01)
                    is_blank = np.logical_or.accumulate(has_strayed & (self.summary.in_force < _FEW))
                    values = np.where(is_blank, np.nan, values)
                columns.append(Column(title, values, self.money))
        state = state_words(program, program.model.states[0].name)
        note = f"Per policy in the state “{state}”, before the payments due then in advance."
        if len(program.model.in_force) > 1 and ("past gross", self.basis) in wanted:
            note += " The retrospective reserve is shared over all the states in force."
        if is_blank.any():
            note += (
                f" The retrospective reserve is left blank from time {times[is_blank][0]:g}. Under {_FEW:.0%} of"
                " policies are then in force, and any rounding or margin in the price would swamp their shares."
            )
        return Table("Reserves", "Reserves by method and basis", columns, note)

    def _loss(self) -> LossChart:
        if self.program.reads_clock:
            message = "with time in a state it can only be simulated, which a report does not do"
            raise error(None, message, 'ask for `quantile(loss, 99%, method: "simulation")`')
        valuation, flows, money = self.valuation, policy_values.loss(self.valuation, self.basis), self.money
        mean, deviation = map(scalar, normal_moments(valuation, self.basis, flows, ISSUE, 1.0))
        losses = Losses(valuation, self.basis, flows, ISSUE, Span(self.program.source, 0, 0))
        try:
            exact = losses.exact()
            quantiles, above = [exact.quantile(level) for level in _LEVELS], exact.above(0.0)
            low, high = exact.quantile(1e-4), exact.quantile(1 - 1e-4)
            inside = exact.values[(exact.values >= low) & (exact.values <= high)]
            amounts = np.union1d(np.linspace(low, high, 120), inside if len(inside) < 400 else [])
            chances = np.array([1 - exact.above(amount) for amount in amounts])
            note, expressions = "Exact: every path of one policy is listed.", True
        except NoAnswerError:
            valuation.budget.renew()
            paths = PATHS // 2
            totals = losses.simulated(paths, seed=0)
            quantiles, above = list(np.quantile(totals, _LEVELS, method="inverted_cdf")), float(np.mean(totals > 1e-9))
            amounts = np.unique(
                np.quantile(totals, np.concatenate([np.linspace(0.001, 0.95, 150), np.linspace(0.95, 0.9995, 60)]))
            )
            chances = totals.searchsorted(amounts, side="right") / paths
            note, expressions = (
                (
                    f"The paths cannot be listed, so the chance and the quantiles are simulated ({paths:,} paths, "
                    f"seed 0); the chance has a standard error of {np.sqrt(above * (1 - above) / paths):.2%}. "
                    "The mean and the standard deviation are exact."
                ),
                False,
            )
        rows = [("Mean", Cell(mean, money)), ("Standard deviation", Cell(deviation, money, None, "sd(loss)"))]
        rows.append(("Chance of a loss", Cell(above, PERCENT, None, "loss_probability" * expressions)))
        rows += [
            (f"{100 * level:g}% quantile", Cell(value, money, None, f"quantile(loss, {level})" * expressions))
            for level, value in zip(_LEVELS, quantiles, strict=True)
        ]
        return LossChart(
            from_rows("Loss", "Present value of the loss at issue", ["Measure", "Value"], rows, note), amounts, chances
        )

    def sensitivity_table(self, result: str) -> Table:
        found: list[Sensitivity] = self.sensitivities[result]
        headers = ["Assumption", "By", "Down", "Up", *["As stressed"] * any(each.is_declared for each in found)]
        rows: list[list[str | Cell]] = []
        for each in found:
            changes = (None, None, each.up) if each.is_declared else (each.down, each.up, None)
            cells = [Cell(change, self.money) for change in changes]
            rows.append([each.assumption, each.shock, *cells[: len(headers) - 2]])
        note = "Premiums, other unknowns and the basis of any reserve that an amount or a rule reads are held fixed."
        note += " Each change is between means over the same scenarios, and has no standard error." * bool(
            self.outcomes
        )
        if unused := self.summary.unused_stress_lines:
            note += f" Stress lines that are not used: {'; '.join(unused)}."
        return from_rows(f"Sensitivity of {result}", f"Change in the {result}", headers, rows, note)

    def _verdicts(self, as_written: Valuation) -> list[Verdict]:
        """All that `thiele check` would run, so that the report cannot pass what it fails."""
        found = []
        for line in as_written.program.expects:
            verdict, self._figures[line.span] = _verdict(as_written, line)
            found.append(verdict)
        path = baseline.path_for(Path(self.program.source.name))
        if os.path.isfile(path):
            try:
                self.files_read[str(path)] = hashlib.sha256(read_bytes(path, None, limits.TABLE_BYTES)).hexdigest()
                changed = len(against_baseline(as_written, path).changes)
                told = f"{changed} changed" if changed else "no change"
            except ThieleError as problem:
                changed, told = 1, problem.diagnostics[0].message
            found.append(Verdict(Cell("The results in the baseline"), "no change", told, not changed))
        return found

    @property
    def passed(self) -> int:
        return sum(verdict.passed for verdict in self.verdicts)

    def checks(self) -> Table:
        rows = []
        for result, expected, found, passed in self.verdicts:
            figures = self._figures.get(result.span) or (Cell(expected), Cell(found))
            rows.append((result, *figures, "passed" if passed else "FAILED"))
        note = "These are run on the spec as it is written, without what was set for this report." * self.is_varied
        return from_rows("Checks", "Expected values", ["Result", "Expected", "Found", "Outcome"], rows, note)

    def files(self) -> Table:
        rows = [(self.file_name(name), digest) for name, digest in self.files_read.items()]
        return from_rows("Files", "Files read", ["File", "SHA-256"], rows)

    def warnings(self) -> list[Cell]:
        return [Cell(found.message, PLAIN, found.span) for found in review.warnings(self.valuation)]

    def _in_words(self) -> Table:
        """The page's sentences, for a workbook."""
        sentences = [*words.contract_words(self.valuation), words.timing_words(self.program)]
        sentences += [words.profit_words(self.program)] if self.summary.profit_test else []
        notes = [f"Note: {warning}" for warning in self.warnings()]
        rows = [(str(sentence),) for sentence in (*sentences, *notes, *self.left_out)]
        return from_rows("Contract", "The contract", ["In words"], rows)

    def _source(self) -> Table:
        rows = [
            (self.file_name(source.name), number, line)
            for source in self.program.sources
            for number, line in enumerate(source.lines, 1)
        ]
        return from_rows("Source", "Source", ["File", "Line", "Text"], rows)

    def _loss_tables(self) -> list[Table]:
        if self.loss is None:
            return []
        columns = [Column("Loss", self.loss.amounts, self.money), Column("Chance", self.loss.chances, PERCENT)]
        return [self.loss.table, Table("Loss distribution", "The chance of a loss no greater", columns)]

    @property
    def has_scenarios(self) -> bool:
        return bool(self.outcomes or self.fans or self.martingales)

    def npv_spread(self) -> Table:
        return from_rows("NPV spread", "The NPV over the scenarios", ["Measure", "Value"], self.layout.npv_spread())

    def _scenario_tables(self) -> list[Table]:
        found = [self.outcomes.table(), self.outcomes.convergence_table()] if self.outcomes else []
        return [*found, *(fan.table(self.money) for fan in self.fans), *(test.table() for test in self.martingales)]

    def tables(self) -> list[Table]:
        """All that the page has, at full precision, as a workbook's sheets."""
        from thiele.report.diagram import payments_table  # It loads matplotlib.

        layout, program = self.layout, self.program
        counts = [("Checks run", Cell(len(self.verdicts))), ("Checks passed", Cell(self.passed))]
        results = [*self.headline(), *layout.profit_measures(), *self.other_results(), *counts]
        note = f"On basis {self.basis.name}. Written by thiele {__version__}."
        found = [from_rows("Summary", self.summary.title, ["Result", "Value"], results, note)]
        found += [self._in_words(), layout.inputs(), words.cashflow_terms(program, self.valuation)]
        found += [words.named_formulas(program), *(words.basis_table(program, basis) for basis in self.bases)]
        found += [layout.present_values(), layout.year_by_year(is_printed=False), self.rates, *self.premium_split[1:]]
        found += [self.reserves, *(stay.table(self.money) for stay in self.stays), layout.cashflows()]
        found += [payments_table(program), *layout.by_state()] if layout.by_state() else []
        found += [*layout.accounts(by_year=True), *layout.profit_tests(by_year=True), *self._loss_tables()]
        found += [self.npv_spread(), *self._scenario_tables()]
        found += [*map(self.sensitivity_table, self.sensitivities), self.checks()]
        signers = [(role, "", "", "", "") for role in ("Prepared by", "Checked by", "Approved by")]
        found.append(from_rows("Sign-off", "Sign-off", ["Role", "Name", "Position", "Signature", "Date"], signers))
        found += [*layout.monthly_detail(), self._source(), self.files()]
        return [table for table in found if len(table)]
