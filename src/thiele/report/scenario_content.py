"""This module works out what a report says of scenarios: fans, the spread of the loss, and the martingale test."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from thiele.arrays import Floats, matrix
from thiele.errors import ThieleError
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.moment import INSTANT, ZERO, Moment
from thiele.ir import nodes as ir
from thiele.ir.contract import Basis
from thiele.ir.signatures import MEAN
from thiele.projection.discount import discount_curve
from thiele.report.scenario_words import discounts_by_an_index, index_names
from thiele.report.tables import PERCENT, Cell, Column, Style, Table, from_rows
from thiele.results import policy_values, scenarios
from thiele.results.averaging import Means, by_row, parts_of, parts_on, varies_by_scenario
from thiele.results.standard_errors import error_of
from thiele.results.summary import Summary, account_steps
from thiele.results.valuation import ISSUE, Valuation

FAN_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
TAIL_LEVEL = 0.95  # The tail whose mean is drawn.

_PERCENTILES = (0.05, 0.5, 0.95, 0.995)
_TAILS = (0.7, 0.9, TAIL_LEVEL, 0.99)
_MOST_IN_A_FAN = 100_000  # Percentiles need every value at once, and more scenarios would not show in a chart.
_MOST_FAN_YEARS = 60
_RATIO = Style(4)
_MOST_ERRORS = 3  # A mean that is more standard errors than this from 1 fails the martingale test.


@dataclass(frozen=True)
class Outcomes:
    """These are the values of one result in each scenario. `what` names it, as "loss" or "reserve"."""

    what: str
    values: Floats
    money: Style

    @property
    def mean(self) -> float:
        return float(self.values.mean())

    def percentile(self, level: float) -> float:
        return scenarios.percentile(self.values[None], level).item()

    def tail_mean(self, level: float) -> float:
        return scenarios.tail_mean(self.values[None], level).item()

    def table(self) -> Table:
        money, count = self.money, len(self.values)
        rows = [
            ("Mean", Cell(self.mean, money)),
            ("Standard error of the mean", Cell(0.0, money, standard_error=error_of(self.values)).error_cell),
            ("Standard deviation", Cell(error_of(self.values) * np.sqrt(count), money)),
            ("Scenarios above 0", Cell(float(np.mean(self.values > 0)), PERCENT)),
        ]
        rows += [(f"{100 * level:g}% percentile", Cell(self.percentile(level), money)) for level in _PERCENTILES]
        rows += [(f"Tail mean at {level:.0%}", Cell(self.tail_mean(level), money)) for level in _TAILS]
        note = (
            f"In each of the {count:,} scenarios, deaths and exits are as expected. The tail mean at 95% is the mean of"
            " the largest 5%. No standard error is given for a percentile or a tail mean."
        )
        return from_rows("Over scenarios", f"The {self.what} over the scenarios", ["Measure", "Value"], rows, note)

    def convergence(self) -> tuple[Floats, Floats, Floats]:
        """Some numbers of scenarios, with the mean of the first so many and its standard error."""
        count, gaps = len(self.values), self.values - self.mean
        numbers = np.unique(np.geomspace(min(max(2, count // 1_000, min(count // 5, 20)), count), count, 120).round())
        last = numbers.astype(np.intp) - 1
        sums, squares = np.cumsum(gaps)[last], np.cumsum(gaps**2)[last]
        variances = np.maximum(squares - sums**2 / numbers, 0.0) / np.maximum(numbers - 1, 1)
        return numbers, self.mean + sums / numbers, np.sqrt(variances / numbers)

    def convergence_table(self) -> Table:
        numbers, means, errors = self.convergence()
        columns = [Column("Scenarios", numbers, Style(0)), Column("Mean", means, self.money)]
        title = f"The mean {self.what}, by the number of scenarios"
        return Table("Convergence", title, [*columns, Column("Standard error", errors, self.money)])


@dataclass(frozen=True)
class Fan:
    """A fan has an account's balance at some times: its mean, and in `levels` a row for each of `FAN_LEVELS`."""

    account: str
    times: Floats
    mean: Floats
    levels: Floats
    note: str

    def table(self, money: Style) -> Table:
        columns = [Column("Time", self.times), Column("Mean", self.mean, money)]
        columns += [Column(f"{level:.0%}", row, money) for level, row in zip(FAN_LEVELS, self.levels, strict=True)]
        return Table(f"Fan {self.account}", f"Account {self.account} over the scenarios", columns, self.note)


@dataclass(frozen=True)
class Martingale:
    """This is the mean, at some times, of an index's growth since time 0 discounted by another. It should be 1."""

    index: str
    discounted_by: str
    times: Floats
    means: Floats
    errors: Floats

    @property
    def verdict(self) -> str:
        if np.isnan(self.errors).any():
            return "One scenario is too few for a test."
        is_far = np.abs(self.means - 1) > _MOST_ERRORS * self.errors + 1e-9
        if not is_far.any():
            return f"It is within {_MOST_ERRORS} standard errors of 1 at every date."
        return (
            f"It is over {_MOST_ERRORS} standard errors from 1 at {is_far.sum()} of {len(is_far) - 1} dates, first at"
            f" time {self.times[is_far][0]:g}. That is a fault if it is a total return in risk-neutral scenarios."
        )

    def table(self) -> Table:
        columns = [Column("Time", self.times), Column("Mean", self.means, _RATIO)]
        columns.append(Column("Standard error", self.errors, _RATIO))
        title = f"Martingale test of {self.index}, discounted by {self.discounted_by}"
        return Table(f"Martingale {self.index}", title, columns, self.verdict)


def loss_outcomes(valuation: Valuation, basis: Basis, money: Style) -> Outcomes | None:
    if not varies_by_scenario(valuation, basis):
        return None
    losses = [
        by_row(part.epv(basis, policy_values.loss(part, basis), ISSUE), part.size)[:, 0]
        for part in parts_on(valuation, basis)
    ]
    return Outcomes("loss", np.concatenate(losses), money)


def _fan(valuation: Valuation, account: ir.Account, years: float) -> Fan:
    last = account_steps(account, years)
    steps = np.unique(np.append(np.arange(0, last, account.frequency * int(np.ceil(years / _MOST_FAN_YEARS))), last))
    kept, count = list[Floats](), 0
    for part in parts_of(valuation, varies=True):
        lines = part.ledger(account, last, ZERO).lines
        opening, closing = (
            by_row(lines["opening"][:, 1:2], part.size),
            by_row(lines["closing"][:, steps[1:]], part.size),
        )
        kept.append(np.hstack([opening, closing]))
        if (count := count + part.size) >= _MOST_IN_A_FAN:
            break
    balances = np.vstack(kept)
    levels = np.quantile(balances, FAN_LEVELS, axis=0, method="inverted_cdf")
    note = "The balance of a policy that stays in force, with its percentiles."
    note += f" They are of the first {count:,} scenarios." * (count < len(valuation.scenario_labels))
    return Fan(account.name, steps / account.frequency, balances.mean(axis=0), levels, note)


def fans(valuation: Valuation, basis: Basis, summary: Summary) -> list[Fan]:
    """A fan for each account that reads scenarios."""
    accounts = [each for each in basis.terms.accounts if each.dependencies.reads_a_scenario]
    return [_fan(valuation, each, float(summary.times[-1])) for each in accounts if summary.times[-1] > 0]


def _indices(valuation: Valuation) -> Iterator[tuple[str, ir.Node]]:
    """Each index with its level. A file may have columns that are no index."""
    for name in index_names(valuation.program):
        with suppress(ThieleError):
            formula = valuation.program.formula(name)
            is_mean = isinstance(formula, ir.Result) and formula.signature is MEAN
            yield name, formula.numbers[0].value if isinstance(formula, ir.Result) and is_mean else formula


def martingales(valuation: Valuation, times: Floats) -> list[Martingale]:
    """The test of each index against the one that discounts, on the first basis that discounts by one."""
    program = valuation.program
    interests = [basis.interest for basis in program.bases_in_use() if basis.interest]
    interest = next(filter(discounts_by_an_index, interests), None)
    if interest is None or program.scenarios is None:
        return []
    times, cash = times[times <= program.scenarios.last + INSTANT], interest.value.span.text
    indices, means = dict(_indices(valuation)), Means[str]()
    for part in parts_of(valuation, varies=True):
        curve = discount_curve(part, interest, ZERO, float(times[-1]))
        discounts, evaluator = curve.between(0.0 * times[None], times[None]), Evaluator(part, Moment(times[None]))
        levels = {name: matrix(evaluator.number(level)) for name, level in indices.items() if name != cash}
        means.add({name: level / level[:, :1] * discounts for name, level in levels.items()}, part.size)
    found = []
    for name, mean in means.of.items():
        is_known = np.isfinite(mean.value)
        found.append(Martingale(name, cash, times[is_known], mean.value[is_known], mean.standard_error[is_known]))
    return found
