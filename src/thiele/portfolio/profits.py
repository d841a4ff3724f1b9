"""A book's profit signature and value in force, after tax and capital, step by step from the valuation date.

Each policy's profits emerge at the ends of its own policy years or months, and go under the step that their date
closes or is in. The value in force is that of the profits after a step opens, at the risk discount rate, for the
policies written by then.
"""

import numpy as np

from thiele.arrays import Floats, Indexes, Numbers, matrix
from thiele.evaluate.moment import INSTANT
from thiele.ir.dependencies import Trait, only
from thiele.portfolio.model_points import ModelPoints, varying
from thiele.portfolio.paths import in_chunks
from thiele.portfolio.run_off import RunOff, RunOffWanted
from thiele.results.profit import Profits, profits_of
from thiele.results.valuation import Point, Valuation


def profit_run_off(valuation: Valuation, point: Point, counts: Numbers, wanted: RunOffWanted | None) -> RunOff:
    """The batch's profits. It is empty unless they are wanted and the product has a profit test."""
    program, found = valuation.program, RunOff()
    if wanted is None or not wanted.with_profits or program.profit_test is None:
        return found
    points = ModelPoints(valuation, varying(valuation, only(Trait.RESULT)), point)
    weights = points.summed(counts)

    def work(part: Valuation, at: Point, numbers: Indexes) -> RunOff:
        if not part.is_over_scenarios:
            return _by_step(profits_of(part, point=at), weights[numbers], wanted.frequency)
        mean = RunOff()
        for rows in part.in_scenarios():
            shares = np.repeat(weights[numbers[rows.policies]] / len(part.scenario_labels), rows.shape[1])
            mean.add(_by_step(profits_of(rows.valuation, point=rows.at(at)), shares, wanted.frequency))
        return mean

    for _, chunk in in_chunks(points, [program.basis(program.profit_test.basis)], work, wanted.frequency):
        found.add(chunk)
    return found


def _by_step(profits: Profits, weights: Floats, frequency: int) -> RunOff:
    """The run-off of a chunk of model points, each of which stands for so many policies."""
    point, times = profits.point, profits.times
    is_at_issue = np.arange(times.shape[1]) == 0
    signature = np.where(is_at_issue & (point.at > INSTANT), 0.0, profits.signature) * weights[:, None]
    # Like a cost before issue, the profit at issue goes under the step that its date opens or is in.
    belongs = np.where(is_at_issue, times + INSTANT, times - INSTANT) - point.valuation_time
    steps = np.broadcast_to(np.maximum(np.floor(belongs * frequency), 0).astype(np.intp), signature.shape)

    present_values = _summed_by_step(np.where(is_at_issue, 0.0, signature) * profits.discount_to(times), steps)
    still_to_come = np.cumsum(present_values[:, ::-1], axis=1)[:, ::-1]
    openings = matrix(point.valuation_time + np.arange(still_to_come.shape[1])[None] / frequency)
    value_then = still_to_come / profits.discount_to(np.clip(openings, times[:, :1], times[:, -1:]))
    value_in_force = np.where(openings > -INSTANT, value_then, 0.0)
    return RunOff(signature=_summed_by_step(signature, steps).sum(axis=0), value_in_force=value_in_force.sum(axis=0))


def _summed_by_step(amounts: Floats, steps: Indexes) -> Floats:
    """From [policy, step of the profit test] to [policy, step of the run-off]."""
    policies, count = len(amounts), int(steps.max()) + 1
    cells = np.arange(policies)[:, None] * count + steps
    return np.bincount(cells.ravel(), amounts.ravel(), policies * count).astype(float).reshape(policies, count)
