"""Policy values as curves over a projection: gross, net, full preliminary term, and the past accumulated."""

from dataclasses import replace

import numpy as np

from thiele.arrays import Mask, Numbers, pick, side_by_side, total
from thiele.errors import Diagnostic, error
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir.clock import needs_clock
from thiele.ir.contract import OUTGO, Basis, Cashflow
from thiele.ir.dependencies import ReserveMethod
from thiele.projection.curves import Curve, first_undefined, mix, read, remaining, undefined_marks
from thiele.projection.passes import earlier, forward
from thiele.projection.payments import Part, source_of
from thiele.results.plans import Projection
from thiele.results.prospective import Prospective
from thiele.results.valuation import ISSUE, Link, Multiples, Point, Valuation

_ROUNDING, _TRUSTED = 1e-15, 1e-7


def cashflows_of(basis: Basis, method: ReserveMethod) -> list[Cashflow]:
    """The cashflows that a reserve takes account of."""
    return [each for each in basis.cashflows if method.is_gross or each.group in ("benefits", "premiums")]


def group(basis: Basis, name: str, multiple: Numbers = 1.0) -> list[tuple[Numbers, Cashflow]]:
    return [(multiple, cashflow) for cashflow in basis.group(name)]


def loss(
    valuation: Valuation, basis: Basis, method: ReserveMethod = ReserveMethod.GROSS
) -> list[tuple[Numbers, Cashflow]]:
    """Outgo less income, or for a net method the benefits less the net premiums."""
    if method.is_gross:
        return [(OUTGO[cashflow.group], cashflow) for cashflow in basis.cashflows]
    return group(basis, "benefits") + group(basis, "premiums", -net_factor(valuation, basis))


def net_factor(valuation: Valuation, basis: Basis) -> Numbers:
    """What the premiums are multiplied by to meet the benefits alone. It is 0 where there are none."""
    return valuation.cached(_net_factor, basis, link=Link(basis.span, "the net premium"))


def _net_factor(valuation: Valuation, basis: Basis) -> Numbers:
    benefits, premiums = (valuation.epv(basis, group(basis, name), ISSUE) for name in ("benefits", "premiums"))
    return np.where(premiums == 0, 0.0, np.divide(benefits, premiums))


def net_premium(valuation: Valuation, basis: Basis) -> tuple[Numbers, Mask]:
    """The amount of the premium that falls first times the net factor, and where the premiums are worth nothing."""
    is_worthless = valuation.epv(basis, group(basis, "premiums"), ISSUE) == 0
    premiums = basis.group("premiums")
    if len(premiums) == 1 and not premiums[0].amount.dependencies.traits:
        amount = Evaluator(valuation).number(premiums[0].amount)  # It is level, so it needs no projection.
    elif needs_clock(valuation.program, basis) and all(0 in each.states for each in premiums):
        # Which premium falls first does not depend on the hazards.
        end, certain = valuation.horizon(basis, premiums, ISSUE), replace(basis, hazards=())
        amount = _first_amount(Prospective(valuation, certain, premiums, ISSUE, until=end).projection, premiums)
    else:
        amount = _first_amount(Prospective(valuation, basis, premiums, ISSUE).projection, premiums)
    return net_factor(valuation, basis) * amount, is_worthless


def _first_amount(projection: Projection, cashflows: list[Cashflow]) -> Numbers:
    grid, earliest, amount = projection.schedule.grid, np.array(np.inf), np.array(np.nan)
    for cashflow in cashflows:
        for part, where, due in projection.flow(cashflow).marks.entries():
            step = np.argmax(due, axis=1)[:, None]
            times = (grid.end if part is Part.CLOSING else grid.start, grid.period_start)
            t, period_start = (np.take_along_axis(np.broadcast_to(each, due.shape), step, 1) for each in times)
            written = Evaluator(projection.valuation, Moment(t, period_start), source_of(where)).number(cashflow.amount)
            is_sooner = due.any(axis=1, keepdims=True) & (t < earliest - INSTANT)
            earliest, amount = np.where(is_sooner, t, earliest), np.where(is_sooner, written, amount)
    return amount


def prospective_for(valuation: Valuation, method: ReserveMethod, basis: Basis, point: Point) -> Prospective:
    """A projection that serves the reserve. A retrospective one needs no assumption beyond the time asked for."""
    until = None
    if method.is_retrospective:
        until = np.minimum(side_by_side(point.at).max(axis=1, keepdims=True), valuation.term(basis.terms.term))
    return Prospective(valuation, basis, cashflows_of(basis, method), point, until=until)


def curve_of(projection: Projection, method: ReserveMethod) -> Curve:
    if method is ReserveMethod.PRELIMINARY_TERM:
        return _preliminary_term(projection)
    multiples = loss(projection.valuation, projection.basis, method)
    return accumulated(projection, multiples) if method.is_retrospective else _prospective(projection, multiples)


def _prospective(projection: Projection, multiples: Multiples) -> Curve:
    return mix([(multiple, projection.curve(cashflow)) for multiple, cashflow in multiples])


def _preliminary_term(projection: Projection) -> Curve:
    """The first year's premiums and the later ones are scaled apart, to make the reserve 0 at times 0 and 1."""
    from_issue = projection
    if np.any(projection.schedule.grid.valuation_time):
        from_issue = prospective_for(
            projection.valuation, ReserveMethod.PRELIMINARY_TERM, projection.basis, ISSUE
        ).projection
    factors = fpt_factors(from_issue)
    benefits, early, late = _fpt_curves(projection)
    return mix([(1.0, benefits), (-factors[0], early), (-factors[1], late)])


def _fpt_curves(projection: Projection) -> tuple[Curve, Curve, Curve]:
    basis, schedule = projection.basis, projection.schedule
    in_first_year = projection.schedule.grid.period_start < 1 - INSTANT
    premiums = _prospective(projection, group(basis, "premiums"))
    paid = [{s: p * in_first_year for s, p in projection.paid(c).items()} for c in basis.group("premiums")]
    early = mix([(1.0, remaining(schedule, each, (), schedule.discount)) for each in paid])
    return _prospective(projection, group(basis, "benefits")), early, mix([(1.0, premiums), (-1.0, early)])


def fpt_factors(projection: Projection) -> tuple[Numbers, Numbers]:
    schedule = projection.schedule
    curves = _fpt_curves(projection)

    def at(time: float) -> list[Numbers]:
        index = projection.schedule.grid.find(time)[0]
        return [read(curve.values, index, schedule.entry(0, time)) for curve in curves]

    benefits, _, late = at(1.0)
    if np.any((late == 0) & (benefits != 0) & (schedule.term > 1)):
        message = "a full preliminary term reserve needs premiums after the first year"
        raise error(
            next((c.span for c in projection.basis.group("premiums")), projection.basis.span),
            message,
            "use `net_reserve`",
        )
    renewal = np.where(late == 0, 0.0, np.divide(benefits, late))
    benefits, early, late = at(0.0)
    return np.where(early == 0, 0.0, np.divide(benefits - renewal * late, early)), renewal


def accumulated(projection: Projection, multiples: Multiples, careful: bool = False) -> Curve:
    """Income less outgo so far, with interest, shared among the policies still in force.

    When few are left, the fund is mostly rounding. That is harmless in an amount, which so few are paid, but
    `careful` refuses it as a result.
    """
    schedule, model = projection.schedule, projection.schedule.model
    entry = schedule.entry(0, 0.0)
    worth = forward(schedule, entry, discount=schedule.discount)
    outgo = size = np.zeros((1, projection.schedule.grid.count))
    initial: Numbers = 0.0
    for multiple, cashflow in multiples:
        paid = multiple * total(worth[s] * amount for s, amount in projection.paid(cashflow).items() if s in worth)
        outgo, size = outgo + paid, size + np.abs(paid)
        initial = initial + multiple * read(projection.flow(cashflow).present.before, np.zeros((1, 1), int), entry)
    in_force = total(worth[state] for state in model.copies(model.in_force) if state in worth) + 0.0 * size
    fund, size = -(initial + earlier(np.cumsum(outgo, axis=1))), np.abs(initial) + earlier(np.cumsum(size, axis=1))
    is_noise = (_ROUNDING * size > _TRUSTED * (np.abs(fund) + size * in_force)) & careful
    undefined = [
        *schedule.undefined,
        *schedule.undefined_interest,
        *(gap for _, c in multiples for gap in projection.flow(c).undefined),
    ]
    met = total((worth[state] > 0) * marks for state, marks in undefined_marks(undefined).items() if state in worth)
    missed = earlier(np.cumsum(met + 0.0 * outgo, axis=1))

    def explain(policy: int, step: int, _: int) -> Diagnostic:
        if pick(missed, (policy, step)):
            return first_undefined(undefined, worth, policy)
        time = pick(projection.schedule.grid.start, (policy, step))
        message = f"no policy is still in force at t = {time:g} to share the fund"
        if pick(in_force, (policy, step)) > 0:
            message = f"so few policies are still in force at t = {time:g} that their share is lost in rounding"
        return Diagnostic(projection.basis.span, message, "ask for an earlier time, or use `reserve`")

    shares, risk = np.where(in_force > 0, fund / in_force, 0.0), missed + (is_noise | (in_force <= 0))
    return Curve(dict.fromkeys(range(model.size), shares), dict.fromkeys(range(model.size), risk), explain)
