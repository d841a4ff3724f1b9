"""This module finds what the old valuation expected to happen between its own date and the new one.

For each cashflow, with V the old value, C the payments expected in the period, P their present value, and v the
discount over the whole period, the interest is (V - P) / v - (V - C). It is found without the value at the new date,
so that V - C + interest can be checked against that value.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thiele.arrays import Data, Floats, Indexes, Numbers, gather, matrix, rows, total
from thiele.engine import Engine
from thiele.errors import error
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import GROUPS, OUTGO, Cashflow
from thiele.ir.model import leading_to
from thiele.ir.program import Program, derived
from thiele.portfolio.model_points import ModelPoints
from thiele.projection.discount import discount_curve
from thiele.projection.passes import forward
from thiele.projection.payments import Payments, expected
from thiele.regression.movement.holdings import Columns, Holding
from thiele.results.prospective import Prospective
from thiele.results.valuation import Point, Valuation


class Period(NamedTuple):
    """A period has what each policy is expected to pay and to earn, under the names of its `epv_` columns.

    `chances` is the chance of each state at the period's end, as [state, policy]. It leaves out the policies that have
    left with nothing more to pay.
    """

    paid: Columns
    interest: Columns
    chances: Floats


class _Projection:
    """This projection takes some model points from the old valuation date to the new one, at the time `end`."""

    def __init__(self, valuation: Valuation, point: Point, end: Numbers) -> None:
        basis, term = valuation.program.basis(), valuation.term(valuation.program.terms.term)
        stop = np.maximum(np.minimum(end, term), np.minimum(point.at, term))
        self.ahead = Prospective(valuation, basis, basis.cashflows, point, until=stop, dates=[matrix(stop)])
        self.schedule, grid = self.ahead.schedule, self.ahead.schedule.grid
        self.chances = forward(self.schedule, self.ahead.entry, self.ahead.index)
        self.last_step, self.is_written = grid.find(stop)[0], end > INSTANT
        # What falls due at the new date itself is still to be paid then, as it is at any valuation date.
        self.is_in_period = ((np.arange(grid.count) < self.last_step) | (end > term + INSTANT)) & ~self.ahead.is_over
        self.to_each_step: Numbers = 1.0
        self.to_the_end: Numbers = 1.0
        if basis.interest is not None:
            start = point.valuation_time
            curve = discount_curve(valuation, basis.interest, start, float(np.max(stop)) + 1)
            self.to_each_step = curve.between(matrix(start), grid.start)
            self.to_the_end = curve.between(matrix(start), matrix(np.maximum(np.minimum(end, term), start)))

    def _summed(self, payments: Payments, discount: Numbers) -> Numbers:
        means = expected(self.schedule, payments)
        reached = [np.where(self.chances[s] > 0, self.chances[s] * means[s], 0.0) for s in means if s in self.chances]
        summed: Numbers = np.where(self.is_in_period, total(reached) * discount, 0.0).sum(axis=1, keepdims=True)
        return summed

    def paid(self, cashflow: Cashflow) -> tuple[Numbers, Numbers]:
        """Return the payments that are expected in the period, and their value at its start."""
        flow = self.ahead.projection.flow(cashflow)
        before_issue = self.ahead.before_issue(flow.amounts.before) * self.is_written
        undiscounted = self._summed(flow.amounts, 1.0) + before_issue
        return undiscounted, self._summed(flow.present, self.to_each_step) + before_issue * self.ahead.lead

    def chance_of(self, state: int) -> Numbers:
        live = _states_with_a_future(self.ahead.valuation.program)
        copies = [each for each in self.schedule.model.copies([state]) if each in self.chances and each in live]
        return total(gather(self.chances[each], self.last_step) for each in copies)


@derived
def _states_with_a_future(program: Program) -> list[int]:
    """Return the states that are in force or can lead to a payment, numbered so as to tell which guarantees hold.

    Leaving the others out keeps a life that died before its guarantee began from being valued as one that has it.
    """
    model = program.model
    paying = [state for cashflow in program.cashflows.values() for state in cashflow.paying_states]
    moves = [
        move
        for (source, target), _ in model.causes
        if source < len(model.states)
        for move in zip(model.copies([source]), model.copies([target]), strict=True)
    ]
    return leading_to([*model.copies(model.in_force), *paying], moves)


def _projected(holding: Holding, end: Numbers) -> Floats:
    """Return, as [row, policy], the period's discount, each state's chance, and each cashflow's two sums.

    The policies are all in one state.
    """
    program, batch = holding.program, holding.batch
    point = Point(np.maximum(batch.duration, 0.0), int(np.ravel(batch.state)[0]), batch.duration, from_issue=True)
    # The end is a key under a name that no input can have, so that each model point has an end of its own.
    settings: dict[str, Data] = {**batch.settings, "the end": end}
    keys = {name: value for name, value in settings.items() if np.size(value) > 1}
    points, states = ModelPoints(Engine(program, settings, batch.size), keys, point), len(program.model.states)
    found = np.empty((1 + states + 2 * len(program.cashflows), points.count))

    def work(part: Valuation, start: Point, numbers: Indexes) -> None:
        projection = _Projection(part, start, np.asarray(part.settings["the end"], dtype=float)[()])
        sums = [each for cashflow in program.basis().cashflows for each in projection.paid(cashflow)]
        chances = [projection.chance_of(state) for state in range(states)]
        for row, values in zip(found, [projection.to_the_end, *chances, *sums], strict=True):
            row[numbers] = np.ravel(values)

    points.in_chunks(program.basis(), work)
    return np.stack([np.broadcast_to(np.ravel(points.to_policies(row)), batch.size) for row in found])


def _with_sums(program: Program, by_label: Mapping[str, Floats]) -> Columns:
    """Return the columns for each label, each group and the loss."""
    nothing = np.zeros(1)
    groups = {name: sum((by_label[each.label] for each in program.group(name)), nothing) for name in GROUPS}
    loss = sum((OUTGO[name] * values for name, values in groups.items()), nothing)
    return {f"epv_{name}": values for name, values in (*by_label.items(), *groups.items(), ("loss", loss))}


def period_of(holding: Holding, end: Numbers, values: Columns) -> Period:
    """Project policies that have those `values` to `end`, which is the new date in years since each one's issue."""
    program, batch = holding.program, holding.batch
    if program.basis().reads_a_scenario(program.basis().cashflows):
        message = "a movement cannot be analysed on a basis with scenarios, since they start afresh at each date"
        raise error(program.basis().span, message, "use a basis that reads no scenarios")
    if program.reads_clock:
        message = "a movement between two dates cannot yet be analysed for a product that reads the time in a state"
        raise error(program.basis().span, message, "leave it out of both books, or compare two books of one date")
    unknowns = {name: values[name][:, None] for name in program.unknowns}
    priced = holding.with_batch(replace(batch, settings={**batch.settings, **unknowns}))
    count, states = len(program.model.states), np.broadcast_to(np.ravel(batch.state), batch.size)
    found = np.empty((1 + count + 2 * len(program.cashflows), batch.size))
    for state in np.unique(states):
        policies = np.flatnonzero(states == state)
        found[:, policies] = _projected(priced.part(policies), rows(end, policies))
    discount, chances, sums = found[0], found[1 : 1 + count], found[1 + count :] * np.ravel(batch.counts)
    paid, interest = {}, {}
    for label, undiscounted, present in zip(program.cashflows, sums[::2], sums[1::2], strict=True):
        start = values[f"epv_{label}"]
        paid[label], interest[label] = undiscounted, (start - present) / discount - (start - undiscounted)
    return Period(_with_sums(program, paid), _with_sums(program, interest), chances)
