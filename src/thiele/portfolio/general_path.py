"""Projecting model points with numpy, which can value anything and can explain any fault."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from thiele.arrays import Floats, Indexes
from thiele.ir.contract import Basis, Cashflow
from thiele.portfolio.model_points import ModelPoints
from thiele.portfolio.run_off import RunOff, RunOffWanted, run_off_of, with_step_edges
from thiele.results.prospective import Prospective
from thiele.results.valuation import Point, Valuation


class Wanted(NamedTuple):
    """The present values of some cashflows. With `run_off`, their run-off too, at those weights for each policy."""

    basis: Basis
    cashflows: Sequence[Cashflow]
    weights: Mapping[Cashflow, Floats]
    run_off: RunOffWanted | None = None

    def of(self, policies: Indexes) -> "Wanted":
        return self._replace(weights={cashflow: weight[policies] for cashflow, weight in self.weights.items()})


def project_together(valuation: Valuation, wanted: Wanted, point: Point) -> tuple[Floats, RunOff]:
    """Each cashflow's value as [cashflow, policy], and their run-off, from one projection."""
    basis, cashflows, weights, steps = wanted
    if steps is None:
        prospective = Prospective(valuation, basis, cashflows, point)
    else:
        prospective = with_step_edges(valuation, basis, cashflows, point, steps.frequency)
    values = np.empty((len(cashflows), valuation.size))
    for row, cashflow in zip(values, cashflows, strict=True):
        row[:] = np.ravel(prospective.epv([(1.0, cashflow)]))
    return values, RunOff() if steps is None else run_off_of(prospective, weights, steps)


def on_the_general_path(points: ModelPoints, wanted: Wanted) -> tuple[Floats, RunOff]:
    """The same for any number of model points, a chunk at a time."""

    def work(part: Valuation, point: Point, numbers: Indexes) -> RunOff:
        values[:, numbers], own = project_together(part, wanted.of(numbers), point)
        return own

    values, run_off = np.empty((len(wanted.cashflows), points.count)), RunOff()
    for _, part in points.in_chunks(wanted.basis, work, wanted.run_off.frequency if wanted.run_off else 1):
        run_off.add(part)
    return values, run_off
