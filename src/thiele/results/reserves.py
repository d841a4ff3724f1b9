"""A reserve by any method, at a time and in a state."""

import numpy as np

from thiele.arrays import Numbers
from thiele.errors import Span, error
from thiele.ir.clock import needs_clock
from thiele.ir.contract import Basis
from thiele.ir.dependencies import ReserveMethod
from thiele.ir.stress import UNDER
from thiele.results import clocked_funds
from thiele.results.implicit import circle_through, implicit_reserve
from thiele.results.policy_values import accumulated, curve_of, group, loss, prospective_for
from thiele.results.valuation import ISSUE, Point, Valuation


def reserve(valuation: Valuation, method: ReserveMethod, basis: Basis, point: Point) -> Numbers:
    if method.is_retrospective:
        if UNDER in basis.name and np.any(point.valuation_time > 0):
            message = "a stress starts at the valuation date, so it cannot be applied to a policy's past cashflows"
            raise error(
                basis.span, message, "give `asset_share` or `retrospective_reserve` a `basis:` and no `stress:`"
            )
        point = point._replace(valuation_time=ISSUE.valuation_time)
    if circle_through(valuation.program, method, basis):
        return implicit_reserve(valuation, method, basis, point)
    if method in (ReserveMethod.GROSS, ReserveMethod.NET):
        return valuation.epv(basis, loss(valuation, basis, method), point)
    if method.is_retrospective and needs_clock(valuation.program, basis, basis.cashflows):
        return clocked_funds.asset_share(valuation, basis, loss(valuation, basis, method), point)
    if (found := valuation.quicker_reserve(method, basis, point)) is not None:
        return found
    prospective = prospective_for(valuation, method, basis, point)
    if method.is_retrospective and not point.is_exact:
        return prospective.read(accumulated(prospective.projection, loss(valuation, basis, method), careful=True))
    return prospective.read(curve_of(prospective.projection, method))


def zillmer(valuation: Valuation, basis: Basis, point: Point, allowance: Numbers, span: Span) -> Numbers:
    """The net reserve, less the share of the allowance that future premiums have still to repay."""
    premiums = group(basis, "premiums")
    at_issue = valuation.epv(basis, premiums, ISSUE)
    if np.any(at_issue == 0):
        raise error(span, "there are no premiums to repay a Zillmer allowance", "use `net_reserve`")
    unpaid = valuation.epv(basis, premiums, point) / at_issue
    return reserve(valuation, ReserveMethod.NET, basis, point) - allowance * unpaid
