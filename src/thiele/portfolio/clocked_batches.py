"""One policy of a book whose product reads the time in a state. A single forward pass gives its values and run-off."""

from collections.abc import Sequence

import numpy as np

from thiele.arrays import Floats, Numbers, scalar, total
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import OUTGO, Basis, Cashflow
from thiele.portfolio.run_off import RunOff, RunOffWanted
from thiele.projection.grid import every, on_rhythm, snap
from thiele.results import clocked
from thiele.results.prospective import lead_in
from thiele.results.valuation import Point, Valuation


def present_values(
    valuation: Valuation, basis: Basis, cashflows: Sequence[Cashflow], point: Point, steps: RunOffWanted | None
) -> tuple[list[Numbers], RunOff]:
    """Each cashflow's present value, and their run-off, for one policy."""
    if basis.terms.term is None or steps is None:
        values = [valuation.epv(basis, [(1.0, each)], point) for each in cashflows]  # This checks the horizon too.
        if steps is None:
            return values, RunOff()
    end, start = scalar(clocked.horizon(valuation, basis, point)), scalar(point.valuation_time)
    edges = np.asarray(snap(every(steps.frequency, start, end)))
    found = clocked.population(valuation, basis, cashflows, point, end, edges[(edges >= 0) & (edges <= end)])
    dates, lead = found.chain.dates[:-1], scalar(lead_in(valuation, basis, point))
    # What is due at maturity belongs to the step just ended, or to the first if that is the valuation date itself.
    belongs = np.where(dates < end - INSTANT, dates + INSTANT, dates - INSTANT)
    step = np.maximum(np.floor((belongs - start) * steps.frequency), 0).astype(np.intp)
    values, run_off = [], RunOff()
    for cashflow in cashflows:
        before = clocked.before_issue(valuation, basis, [(1.0, cashflow)], point)
        values.append(lead * (before + found.present[cashflow].sum()))
        paid = found.paid[cashflow] + before * (np.arange(len(dates)) == 0)
        run_off.cashflows[cashflow.label] = np.bincount(step, paid).astype(float)
    if steps.with_reserves:
        outgo: Floats = total(OUTGO[each.group] * present for each, present in found.present.items()) + 0.0 * dates
        remaining = np.cumsum(outgo[::-1])[::-1] / found.chain.discount(dates[None])[0]
        opens_a_step = on_rhythm(dates, steps.frequency, start) & ((dates < end - INSTANT) | (dates < start + INSTANT))
        run_off.reserves = np.bincount(step, remaining * opens_a_step).astype(float)
    return values, run_off
