"""Full preliminary term and retrospective reserves, put together from the present values and periods of kernels.

Each function gives None where only the general path can value the reserve, or can say what is wrong with it.
"""

from collections.abc import Callable

import numpy as np

from thiele.arrays import Numbers, is_one_time, matrix, total
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import Basis
from thiele.ir.dependencies import ReserveMethod
from thiele.portfolio.compiled_periods import CompiledPeriods
from thiele.results.policy_values import group, loss
from thiele.results.valuation import ISSUE, Multiples, Point, Valuation

# From a basis, some cashflows, the periods in a year, a point and an end.
PeriodsOf = Callable[[Basis, Multiples, int, Point, Numbers], CompiledPeriods | None]

_FEW_IN_FORCE = 1e-6  # With fewer, a share of the fund may be lost in rounding.


def retrospective(
    valuation: Valuation, periods_of: PeriodsOf, method: ReserveMethod, basis: Basis, point: Point
) -> Numbers | None:
    """Income less outgo so far, with interest, shared among the policies still in force."""
    if not is_one_time(point.at):
        return None
    end, model = np.minimum(point.at, valuation.term(basis.terms.term)), valuation.program.model
    past = periods_of(basis, loss(valuation, basis, method), 1, ISSUE, end)
    chances = valuation.state_chances(basis, ISSUE, end)
    if past is None or chances is None:
        return None
    discount = np.cumprod(past.discount, axis=1)
    by_year = total(past.chances[state][:, :-1] * paid[:, 1:] for state, paid in past.paid.items())
    outgo = past.initial + (by_year * discount[:, :-1] * past.is_active[:, 1:]).sum(axis=1, keepdims=True)
    in_force = discount[:, -1:] * total(chances[state] for state in model.copies(model.in_force) if state in chances)
    if np.any(in_force < _FEW_IN_FORCE):
        return None
    return np.where(point.at > end + INSTANT, 0.0, -outgo / in_force)


def preliminary_term(valuation: Valuation, periods_of: PeriodsOf, basis: Basis, point: Point) -> Numbers | None:
    """The first year's premiums and the later ones are scaled apart, to make the reserve 0 at times 0 and 1."""
    benefits, premiums = group(basis, "benefits"), group(basis, "premiums")
    if not premiums or np.any(valuation.term(basis.terms.term) <= 1):
        return None
    at_issue = ISSUE._replace(from_issue=False)
    after_a_year = at_issue._replace(at=np.float64(1.0))
    later_premiums = valuation.epv(basis, premiums, after_a_year)
    first_year, rest_of_it = (_in_the_first_year(periods_of, basis, premiums, each) for each in (at_issue, point))
    if first_year is None or rest_of_it is None or np.any(later_premiums == 0) or np.any(first_year == 0):
        return None
    renewal = valuation.epv(basis, benefits, after_a_year) / later_premiums

    def with_renewal_premiums(start: Point) -> Numbers:
        return valuation.epv(basis, [*benefits, *group(basis, "premiums", -renewal)], start)

    return with_renewal_premiums(point) - with_renewal_premiums(at_issue) * rest_of_it / first_year


def _in_the_first_year(periods_of: PeriodsOf, basis: Basis, premiums: Multiples, point: Point) -> Numbers | None:
    """The value at the point of the premiums that are still to come in the first year."""
    at = matrix(point.at)
    is_early, start = at < 1 - INSTANT, np.minimum(at.min(axis=-1, keepdims=True), 1.0)
    if not is_early.any():
        return 0.0
    if at.ndim > 2 or np.any(is_early & ((at > start + INSTANT) | (at < point.valuation_time - INSTANT))):
        return None
    early = point._replace(at=start, valuation_time=np.minimum(point.valuation_time, start))
    if (year := periods_of(basis, premiums, 1, early, np.float64(1.0))) is None:
        return None
    return is_early * total(year.chances[state][:, :1] * paid[:, 1:] for state, paid in year.paid.items())
