"""This module accumulates the past cashflows of a contract that reads the time in a state."""

import numpy as np

from thiele.arrays import Numbers, matrix, scalar, total
from thiele.errors import error
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import Basis
from thiele.results import clocked
from thiele.results.valuation import ISSUE, Multiples, Point, Valuation

_FEWEST = 1e-6  # With fewer policies than this to share it, the fund is mostly the error of its projection.


def asset_share(valuation: Valuation, basis: Basis, multiples: Multiples, point: Point) -> Numbers:
    """Income less outgo so far, with interest, for each policy in force. Among many times, one with none gives NaN."""

    def of_one(one: Valuation, own: Point, policy: int) -> Numbers:
        model, weighted = one.program.model, clocked.multiples_of_one(multiples, policy)
        times = np.minimum(matrix(own.at), scalar(one.term(basis.terms.term)))
        found = clocked.population(one, basis, [each for _, each in weighted], ISSUE, times.max(), np.unique(times))
        dates = found.chain.dates[:-1]
        outgo = total(multiple * found.present[each] for multiple, each in weighted) + np.zeros(len(dates))
        fund = -clocked.before_issue(one, basis, weighted, ISSUE) - (np.cumsum(outgo) - outgo)
        in_force = total(found.chances[state] for state in model.copies(model.in_force) if state in found.chances)
        cells = np.searchsorted(dates, times + INSTANT) - 1
        is_shared = (in_force + np.zeros(len(dates)))[cells] > _FEWEST
        if times.size == 1 and not is_shared.all():
            message = f"too few policies are still in force at t = {scalar(times):g} to share the fund"
            raise error(basis.span, message, "ask for an earlier time, or use `reserve`")
        return np.where(is_shared, (fund / in_force)[cells] / found.chain.discount(times), np.nan)

    return clocked.each_policy(valuation, point, of_one)
