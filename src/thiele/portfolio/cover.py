"""What each policy has in force at the valuation date: its sum assured, its income and its premiums."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from thiele.arrays import Floats, Numbers, rows, scalar, total
from thiele.engine import Engine
from thiele.errors import ThieleError
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.moment import INSTANT, InForce, Moment
from thiele.ir import nodes as ir
from thiele.ir.contract import Cashflow, Phase
from thiele.ir.dependencies import Trait
from thiele.ir.model import reachable
from thiele.ir.program import Program
from thiele.portfolio.batch import Batch
from thiele.projection.windows import window_of

# Policies taken at once. An account holds all its steps in memory, and a result a whole projection.
_PLAIN_CHUNK, _ACCOUNT_CHUNK, _RESULT_CHUNK = 100_000, 2_000, 200


class Cover(NamedTuple):
    """Each field has a value for one policy of each row, which is NaN where its formulas have none at that date.

    `sum_assured` is the most that one death or change of state would pay, and `income` the most that is paid a year in
    any one state. `premium` is the regular premiums a year that are now being paid. `age` is that of the first life.
    """

    sum_assured: Floats
    income: Floats
    premium: Floats
    age: Floats


class _Standing:
    """Policies of one product and one state, as they stand at the valuation date."""

    def __init__(self, program: Program, batch: Batch, solved: dict[str, Numbers]) -> None:
        self.program, self.basis, self.batch = program, program.basis(), batch
        self.valuation = Engine(program, batch.settings, batch.size, None, None, solved)
        self.state, self.now = int(scalar(batch.state)), np.maximum(batch.duration, 0.0)
        self.is_written = batch.duration > (INSTANT if program.issued else -INSTANT)
        self.term = self.valuation.term(self.basis.terms.term)
        self.ahead = reachable([self.state], [move for move, _ in program.model.causes])

    def _amount(self, cashflow: Cashflow, state: int) -> Numbers:
        in_force = InForce(self.batch.duration, self.state, np.zeros((self.batch.size, 1), bool))
        evaluator = Evaluator(self.valuation, Moment(self.now, self.now, self.batch.duration), state, in_force)
        self.valuation.budget.renew()
        try:
            return evaluator.number(cashflow.amount)
        except ThieleError:
            return np.float64(np.nan)

    def _current_and_deferred(self, cashflow: Cashflow, state: int) -> tuple[Numbers, Numbers]:
        """The amount where the cashflow's window is open, and where it has yet to open. A regular one is for a year."""
        window, amount = window_of(self.valuation, self.basis, cashflow, self.term), self._amount(cashflow, state)
        if cashflow.timing.is_regular and not cashflow.timing.is_per_year:
            amount = amount * window.frequency
        is_ahead = self.is_written & (np.maximum(self.now, window.start) < window.end - INSTANT)
        is_open = window.start < self.now + INSTANT
        return np.where(is_ahead & is_open, amount, 0.0), np.where(is_ahead & ~is_open, amount, 0.0)

    def _most_paid(self, occasions: Iterable[tuple[int, Sequence[Cashflow]]]) -> Numbers:
        """The most that any occasion pays. Each is a state with its cashflows, and a deferred one counts alone."""
        most: Numbers = np.float64(0.0)
        for state, cashflows in occasions:
            amounts = [self._current_and_deferred(cashflow, state) for cashflow in cashflows]
            most = np.maximum(most, total(current for current, _ in amounts))
            for _, deferred in amounts:
                most = np.fmax(deferred, most) + 0 * most  # A current amount that has no value leaves it without one.
        return most

    def _regular(self, group: str, state: int) -> list[Cashflow]:
        cashflows = [each for each in self.basis.group(group) if state in each.states]
        return [each for each in cashflows if each.timing.is_regular or each.timing.phase is Phase.RUNNING]

    def sum_assured(self) -> Numbers:
        claims = [move for move, cause in self.program.model.causes if cause.kind != "decrement"]
        benefits = self.basis.group("benefits")
        return self._most_paid(
            (move[0], [each for each in benefits if move in each.moves]) for move in claims if move[0] in self.ahead
        )

    def income(self) -> Numbers:
        return self._most_paid((state, self._regular("benefits", state)) for state in self.ahead)

    def premium(self) -> Numbers:
        return total(self._current_and_deferred(each, self.state)[0] for each in self._regular("premiums", self.state))

    def age(self) -> Numbers:
        lives = self.basis.terms.lives
        return self.valuation.issue_ages(lives[0]).age + self.batch.duration if lives else np.float64(np.nan)


def _chunk_size(program: Program) -> int:
    amounts = ir.dependencies_of(each.amount for each in (*program.group("benefits"), *program.group("premiums")))
    return (
        _RESULT_CHUNK if amounts.has(Trait.RESULT) else _ACCOUNT_CHUNK if amounts.has(Trait.ACCOUNT) else _PLAIN_CHUNK
    )


def cover_of(program: Program, batch: Batch, results: Mapping[str, Floats]) -> Cover:
    """The cover of a batch that has been valued. Its `results` have each unknown, so that none is solved again."""
    cover, size = Cover(*np.zeros((4, batch.size))), _chunk_size(program)
    states = np.broadcast_to(np.ravel(batch.state), batch.size)
    for state in np.unique(states):
        alike = np.flatnonzero(states == state)
        for policies in np.split(alike, range(size, len(alike), size)):
            solved = {name: rows(results[name][:, None], policies) for name in program.unknowns}
            standing = _Standing(program, batch.part(policies), solved)
            found = standing.sum_assured(), standing.income(), standing.premium(), standing.age()
            for column, values in zip(cover, found, strict=True):
                column[policies] = np.ravel(values)
            standing.valuation.forget()
    return cover
