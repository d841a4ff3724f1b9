"""The future as seen from a time and a state."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from thiele.arrays import Array, ByState, Value, first, pick, total
from thiele.check.program import Basis, Cashflow
from thiele.errors import ThieleError
from thiele.lower.discount import discount_curve
from thiele.lower.formulas import Formulas
from thiele.lower.matrices import ONE, times
from thiele.lower.policy import INSTANT
from thiele.lower.schedule import reserve_kinks
from thiele.syntax import nodes as n
from thiele.valuation import woolhouse
from thiele.valuation.curves import Curve
from thiele.valuation.horizon import Purpose, end_for
from thiele.valuation.projection import Projection, plan_for
from thiele.valuation.valuation import Multiples, Point, Valuation


def is_single(times_: Value) -> bool:
    """Whether this is one time for each policy, and not a row of them."""
    return np.ndim(times_) < 2 or (np.ndim(times_) == 2 and times_.shape[1] == 1)


def as_rows(times_: Value) -> Array:
    array = np.atleast_2d(times_)
    return np.hstack(list(array)) if array.ndim == 3 else array


def _kinks(projection: Projection, cashflows: Sequence[Cashflow]) -> list[Array]:
    valuation, schedule = projection.valuation, projection.schedule
    for (_, basis), guess in valuation.guesses.items():
        if basis is projection.basis:
            return list(guess.kinks)  # While a reserve is being solved, its dates stay as they are.
    key = ("kinks", schedule, *cashflows)
    return valuation.kept(key, None, lambda owner: reserve_kinks(owner, schedule, cashflows), (None, "the reserve"))


class Outlook:
    """With `until`, the projection stops there and so needs no assumption beyond it."""

    def __init__(
        self,
        valuation: Valuation,
        basis: Basis,
        cashflows: Sequence[Cashflow] | None,
        point: Point,
        purpose: Purpose = "value",
        until: Value = None,
        dates: Sequence[Value] = (),
        seeks_kinks: bool = True,
    ) -> None:
        self.valuation, self.point = valuation, point
        plan = plan_for(valuation.program, basis, cashflows)
        end = end_for(valuation, basis, cashflows or (), point, purpose) if until is None else until
        if until is not None and any(woolhouse.applies(basis, cashflow) for cashflow in cashflows or ()):
            end = np.minimum(np.ceil(end - INSTANT), valuation.term(basis.scope))  # Its line runs to the year's end.
        at = np.minimum(point.at, end)
        # Most times asked for are on the plain grid; a whole year always is.
        self.projection = Projection(valuation, plan, end, dates, point.clock)
        if plan.reads_reserves and seeks_kinks and (kinks := _kinks(self.projection, cashflows or ())):
            self.projection = Projection(valuation, plan, end, dates := [*dates, *kinks], point.clock)
        self.index, found = self.projection.grid.find(at)
        if not found.all():
            self.projection = Projection(valuation, plan, end, [*dates, as_rows(at)], point.clock)
            self.index, _ = self.projection.grid.find(at)
        self.schedule, self.is_over = self.projection.schedule, point.at > end + INSTANT
        self._any_over = self.is_over.any()
        self.entry: ByState = {point.state: ONE} if point.is_exact else self.schedule.entry(point.state, at)

    def read(self, curve: Curve) -> Value:
        """Raises at a gap, unless many times are read: then those that meet one are NaN."""
        value = curve.at(self.index, self.entry)
        value = np.where(self.is_over, 0.0, value) if self._any_over else value
        if curve.risk and is_single(self.point.at) and np.any(np.isnan(value)):
            place = first(np.isnan(value))
            state = next(state for state, weight in self.entry.items() if pick(weight, place))
            raise ThieleError(curve.explain(place[0], int(pick(self.index, place)), state))
        return value

    @cached_property
    def lead(self) -> Value:
        """The discount from issue back to the valuation date, for a policy still to be written."""
        start, interest = np.minimum(self.point.clock, 0.0), self.projection.basis.interest
        if interest is None or not (self.point.from_issue and np.any(start)):
            return 1.0
        curve = discount_curve(self.valuation, interest, start, 1.0)
        factor = curve.between(np.atleast_2d(start), np.zeros((1, 1)))
        if np.any(wrong := ~np.isfinite(factor)):
            raise ThieleError(curve.explain(first(wrong)[0], pick(start, first(wrong)), 0.0))
        return factor

    def before_issue(self, amounts: ByState) -> Value:
        if not (self.point.from_issue and amounts):
            return 0.0
        paid = total(times(weight, amounts[state]) for state, weight in self.entry.items() if state in amounts)
        return np.where(self.point.at > 0, 0.0, paid)

    def epv(self, multiples: Multiples) -> Value:
        """A level amount factors out, so a change in it (as when solving) needs no new pass."""
        projection, parts = self.projection, []
        formulas = Formulas(self.valuation, projection.basis.scope)
        for multiple, cashflow in multiples:
            level = projection.level_amount(cashflow, formulas)
            value = self.read(projection.curve(cashflow, unit=level is not None))
            if isinstance(cashflow.timing, n.Once) and cashflow.timing.when == "before issue":
                value = value + self.before_issue(projection.flow(cashflow, unit=level is not None).present.before)
            parts.append((multiple if level is None else multiple * level) * value)
        return total(parts) * self.lead if self.point.from_issue else total(parts)
