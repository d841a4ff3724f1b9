"""Discounting inside a kernel, where all that is asked for is from a step's start to a date in the same policy year."""

import numpy as np

from thiele.arrays import Floats, Numbers, take
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.contract import Interest, InterestKind, Phase
from thiele.ir.dependencies import Trait
from thiele.kernel.policy import TracedPolicy
from thiele.kernel.quadrature import KernelRule
from thiele.kernel.tracing import NotCompiledError
from thiele.projection.discount import Discount, Level, Spot
from thiele.tables.lookup import last_at_or_below
from thiele.tables.yield_curve import YieldCurve


class _WholeTerms(Spot):
    """A yield curve with whole terms has at most two forward forces in a policy year, which are looked up once."""

    def __init__(self, policy: TracedPolicy, interest: Interest, curve: YieldCurve, year: Floats) -> None:
        super().__init__(policy, interest, policy.valuation_time)
        self.corner = np.floor(year - self.valuation_time + INSTANT) + 1
        pieces = [np.maximum(last_at_or_below(curve.terms, term), 0.0) for term in (self.corner - 1, self.corner)]
        self.before, self.after = (take(curve.forwards, piece) for piece in pieces)

    def summed_force(self, times: Numbers) -> Numbers:
        """From the corner and not from the valuation date, since only differences are used."""
        past = times - (self.valuation_time + self.corner)
        summed: Numbers = past * np.where(past < 0, self.before, self.after)
        return summed


class WithinTheYear(Level):
    """A force that changes with time, summed from a step's start. `errors` gains the error of each quadrature."""

    def __init__(self, policy: TracedPolicy, interest: Interest, period_start: Floats) -> None:
        Discount.__init__(self, policy, interest, policy.valuation_time)
        self.period_start, self.errors = period_start, list[Numbers]()

    def between(self, start: Numbers, end: Numbers) -> Numbers:
        rule, is_smooth = KernelRule(6), self.interest.value.dependencies.has(Trait.SMOOTH)
        fractions = rule.nodes.ravel().tolist() if is_smooth else [0.5]
        forces = [
            self.force_at(Moment(start + (end - start) * each, self.period_start, self.valuation_time))
            for each in fractions
        ]
        if is_smooth and np.ndim(end) < 3:
            self.errors.append(rule.error_of(forces) * np.abs(end - start))
        mean = rule.weighted(rule.weights, forces) if is_smooth else forces[0]
        return np.exp(mean * (start - end))


def discount_in(policy: TracedPolicy, year: Floats, period_start: Floats) -> Discount:
    interest = policy.task.basis.interest
    assert interest is not None
    rate = ir.unnamed(interest.value)
    if interest.kind is InterestKind.SPOT:
        is_a_curve = isinstance(rate, ir.Operation) and rate.operator is ops.SPOT_RATE
        if is_a_curve and not np.any(interest.yield_curves[0].terms % 1):
            return _WholeTerms(policy, interest, interest.yield_curves[0], year)
        return Spot(policy, interest, policy.valuation_time)
    if not rate.dependencies.varies_in_time:
        return Level(policy, interest, policy.valuation_time)
    _require_even_periods(policy, rate)
    return WithinTheYear(policy, interest, period_start)


def _require_even_periods(policy: TracedPolicy, rate: ir.Node) -> None:
    """A claim that is paid at the end of its period is discounted over dates that its step does not see."""
    periods = [each.timing.frequency for each in policy.task.cashflows if each.timing.phase is Phase.ON_EVENT]
    if "claims_acceleration" in policy.task.basis.approximations:
        periods = [each or 1 for each in periods]
    for frequency in filter(None, periods):
        if rate.dependencies.has(Trait.JUMPS) or (rate.dependencies.has(Trait.MONTHLY) and frequency < 12):
            raise NotCompiledError("interest that jumps between a claim and its payment")
