"""The future as it is seen from one time and one state."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from thiele.arrays import ByState, Floats, Numbers, first, is_one_time, matrix, pick, side_by_side, total
from thiele.errors import ThieleError, error
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.moment import INSTANT
from thiele.ir.clock import needs_clock
from thiele.ir.contract import Basis, Cashflow, Phase
from thiele.ir.dependencies import Trait
from thiele.projection import woolhouse
from thiele.projection.curves import Curve
from thiele.projection.discount import discount_curve
from thiele.projection.lowering import reserve_kinks
from thiele.projection.matrices import CERTAIN, times
from thiele.results.horizon import Purpose, end_for
from thiele.results.plans import Projection, plan_for, project
from thiele.results.valuation import Link, Multiples, Point, Valuation


def _kinks(projection: Projection, cashflows: Sequence[Cashflow]) -> Sequence[Floats]:
    valuation = projection.valuation
    for reserve, guess in valuation.lineage.guesses.items():
        if reserve.basis is projection.basis:
            return guess.kinks  # While a reserve is being solved, its dates stay as they are.
    return valuation.cached(reserve_kinks, projection.schedule, tuple(cashflows), link=Link(None, "the reserve"))


def lead_in(valuation: Valuation, basis: Basis, point: Point) -> Numbers:
    """The discount from issue back to the valuation date, for a policy that is still to be written."""
    start = np.minimum(point.valuation_time, 0.0)
    if basis.interest is None or not (point.from_issue and np.any(start)):
        return 1.0
    start = np.where(point.at > 0, 0.0, start)  # It has been written since the valuation date.
    curve = discount_curve(valuation, basis.interest, start, 1.0)
    factor = curve.between(matrix(start), np.zeros((1, 1)))
    if np.any(wrong := ~np.isfinite(factor)):
        raise ThieleError(curve.explain(first(wrong)[0], pick(start, first(wrong)), 0.0))
    return factor


class Prospective:
    """A projection that carries those cashflows and has the point's times on its grid.

    `index` is the step that opens at the point, and `entry` the weights on the states then. With `until`, the
    projection stops at that time, and so needs no assumption beyond it.
    """

    def __init__(
        self,
        valuation: Valuation,
        basis: Basis,
        cashflows: Sequence[Cashflow] | None,
        point: Point,
        purpose: Purpose = "value",
        until: Numbers | None = None,
        dates: Sequence[Numbers] = (),
        seeks_kinks: bool = True,
    ) -> None:
        self.valuation, self.point = valuation, point
        if needs_clock(valuation.program, basis, cashflows or ()):
            remedy = "use present values, reserves, moments, probabilities, profit tests or a simulation"
            raise error(
                basis.span, "this result cannot be taken where hazards or payments read the time in a state", remedy
            )
        if basis.exits_at_once:
            message = "this result cannot be taken under a stress with an exit `at once`"
            raise error(
                basis.exits_at_once[0].span, message, "use present values, reserves, variances, probabilities or `npv`"
            )
        plan = plan_for(valuation.program, basis, cashflows)
        end = end_for(valuation, basis, cashflows or (), point, purpose) if until is None else until
        if until is not None and any(woolhouse.applies(basis, cashflow) for cashflow in cashflows or ()):
            end = np.minimum(
                np.ceil(end - INSTANT), valuation.term(basis.terms.term)
            )  # Its line runs to the year's end.
        at = np.minimum(point.at, end)
        projection = project(valuation, plan, end, dates, point.valuation_time)
        if seeks_kinks and plan.with_amounts.has(Trait.RESERVE) and (kinks := _kinks(projection, cashflows or ())):
            projection = project(valuation, plan, end, dates := [*dates, *kinks], point.valuation_time)
        # Most times that are asked for are on the grid already, and a whole year always is.
        self.index, is_on_grid = projection.schedule.grid.find(at)
        if not is_on_grid.all():
            projection = project(valuation, plan, end, [*dates, side_by_side(at)], point.valuation_time)
            self.index, _ = projection.schedule.grid.find(at)
        self.projection, self.schedule = projection, projection.schedule
        self.is_over = np.asarray(point.at > end + INSTANT)
        self._is_any_over = self.is_over.any()
        self.entry: ByState = {point.state: CERTAIN} if point.is_exact else self.schedule.entry(point.state, at)

    def read(self, curve: Curve) -> Numbers:
        """The curve's value at the point. An undefined step raises, unless many times are read: then it gives NaN."""
        value = curve.at(self.index, self.entry)
        value = np.where(self.is_over, 0.0, value) if self._is_any_over else value
        if curve.risk and is_one_time(self.point.at) and np.any(np.isnan(value)):
            place = first(np.isnan(value))
            state = next(state for state, weight in self.entry.items() if pick(weight, place))
            raise ThieleError(curve.explain(place[0], int(pick(self.index, place)), state))
        return value

    @cached_property
    def lead(self) -> Numbers:
        return lead_in(self.valuation, self.projection.basis, self.point)

    def before_issue(self, amounts: ByState) -> Numbers:
        """What is paid before issue, as far as it counts from this point."""
        if not (self.point.from_issue and amounts):
            return 0.0
        paid = total(times(weight, amounts[state]) for state, weight in self.entry.items() if state in amounts)
        return np.where(self.point.at > 0, 0.0, paid)

    def epv(self, multiples: Multiples) -> Numbers:
        """The expected present value.

        A level amount factors out, so a change in it (as in solving) needs no new pass.
        """
        projection, at_issue, parts = self.projection, Evaluator(self.valuation), []
        for multiple, cashflow in multiples:
            level = projection.level_amount(cashflow, at_issue)
            value = self.read(projection.curve(cashflow, unit=level is not None))
            if cashflow.timing.phase is Phase.BEFORE_ISSUE:
                value = value + self.before_issue(projection.flow(cashflow, unit=level is not None).present.before)
            parts.append((multiple if level is None else multiple * level) * value)
        return total(parts) * self.lead if self.point.from_issue else total(parts)
