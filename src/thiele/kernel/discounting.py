"""Discounting inside a kernel, where all that is asked for is from a step's start to a date in the same policy year."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from thiele.arrays import Floats, Mask, Numbers, take, total, varies_within_steps
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.contract import Interest, InterestKind
from thiele.ir.dependencies import Trait
from thiele.kernel.policy import TracedPolicy
from thiele.kernel.quadrature import KernelRule
from thiele.kernel.tracing import NotCompiledError, Variable, any_differ
from thiele.projection.discount import Discount, Level, Spot
from thiele.projection.grid import Grid, snap
from thiele.tables.lookup import last_at_or_below
from thiele.tables.yield_curve import YieldCurve

_HALVINGS = 42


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


class _ByAnIndex(Spot):
    """A claim is usually paid as its step ends, and then every scenario is spared a second exponential."""

    def __init__(self, policy: TracedPolicy, interest: Interest, grid: Grid) -> None:
        super().__init__(policy, interest, policy.valuation_time)
        self.grid, self.tracer = grid, policy.tracer

    def between(self, start: Numbers, end: Numbers) -> Numbers:
        if start is not self.grid.start or end is self.grid.end or varies_within_steps(end):
            return super().between(start, end)
        factor = Variable(self.tracer, super().between(start, self.grid.end))
        with self.tracer.graph.when(self.tracer.flag(end != self.grid.end)):
            factor.write(super().between(start, end))
        return factor.read()


class WithinTheYear(Discount):
    """A force that changes with time. `errors` gains the error of each quadrature.

    No step straddles a jump in it. A claim that is paid at the end of its period may, so with `knots`, the times from
    the start of the policy year to its end between which it is smooth, each piece is summed apart.
    """

    def __init__(self, policy: TracedPolicy, interest: Interest, grid: Grid, knots: Sequence[Numbers]) -> None:
        super().__init__(policy, interest, policy.valuation_time)
        self.grid, self.knots, self.errors = grid, knots, list[Numbers]()

    def between(self, start: Numbers, end: Numbers) -> Numbers:
        if not self.knots or end is self.grid.end or varies_within_steps(end):
            return np.exp(-self._summed(start, end, self.grid.period_start))
        pieces = [(np.clip(start, low, high), np.clip(end, low, high), low) for low, high in pairwise(self.knots)]
        return np.exp(-total(np.where(a == b, 0.0, self._summed(a, b, low)) for a, b, low in pieces))

    def _summed(self, start: Numbers, end: Numbers, period_start: Numbers) -> Numbers:
        rule, is_smooth = KernelRule(6), self.interest.value.dependencies.has(Trait.SMOOTH)
        times = [start + (end - start) * each for each in (rule.nodes.ravel().tolist() if is_smooth else [0.5])]
        forces = [self.force_at(Moment(time, period_start, self.valuation_time)) for time in times]
        if is_smooth and not varies_within_steps(end):
            self.errors.append(np.nan_to_num(rule.error_of(forces)) * np.abs(end - start))
        return (rule.weighted(rule.weights, forces) if is_smooth else forces[0]) * (end - start)

    def _suspects(self, start: float, end: float) -> Moment:
        raise AssertionError("a policy with a fault is valued again on the general path, which explains it")


class YearOfInterest:
    """What discounting needs to know of one policy year. `is_rough` marks the policies with too many jumps in it."""

    def __init__(self, policy: TracedPolicy, start: Floats) -> None:
        interest = policy.task.basis.interest
        assert interest is not None
        self.policy, self.interest, self.start = policy, interest, start
        self.knots: list[Numbers] = []
        self.is_rough: Mask = np.False_
        dependencies = interest.value.dependencies
        if interest.kind is InterestKind.SPOT or not _pays_claims_later(policy):
            return
        if dependencies.has(Trait.MONTHLY) and dependencies.has(Trait.JUMPS):
            raise NotCompiledError("interest that jumps both monthly and at other times")
        if dependencies.has(Trait.MONTHLY):
            self.knots = [snap(start + month / 12) for month in range(13)]
        elif dependencies.has(Trait.JUMPS):
            self.knots = [start, self._jump(), start + 1]

    def _jump(self) -> Floats:
        """The one instant at which a test in the formula changes, by bisection, or else the year's end."""
        tracer, first, last = self.policy.tracer, self.start + INSTANT, self.start + (1 - INSTANT)
        before, after = Variable(tracer, first), Variable(tracer, last)
        has_one = self._differs(first, last)
        with tracer.counting(0.0, lambda halvings: has_one & (halvings < _HALVINGS)):
            low, high = before.read(), after.read()
            has_jumped = self._differs(first, middle := (low + high) / 2)
            before.write(np.where(has_jumped, low, middle))
            after.write(np.where(has_jumped, middle, high))
        instant = after.read()
        self.is_rough = self._differs(instant, last) | (
            np.logical_not(has_one) & self._differs(first, self.start + 0.5)
        )
        return np.where(has_one, instant, self.start + 1)

    def _differs(self, one: Numbers, other: Numbers) -> Mask:
        ways: tuple[list[Numbers], list[Numbers]] = [], []
        for time, branches in zip((one, other), ways, strict=True):
            self.policy.evaluator(Moment(time, self.start, self.policy.valuation_time), 0, branches).value(
                self.interest.value
            )
        return any_differ(*ways)

    def discount(self, grid: Grid) -> Discount:
        policy, interest, rate = self.policy, self.interest, ir.unnamed(self.interest.value)
        if interest.kind is InterestKind.SPOT:
            if policy.task.is_across_scenarios and rate.dependencies.reads_a_scenario:
                return _ByAnIndex(policy, interest, grid)
            is_a_curve = isinstance(rate, ir.Operation) and rate.operator is ops.SPOT_RATE
            if is_a_curve and not np.any(interest.yield_curves[0].terms % 1):
                return _WholeTerms(policy, interest, interest.yield_curves[0], self.start)
            return Spot(policy, interest, policy.valuation_time)
        if rate.dependencies.varies_in_time:
            return WithinTheYear(policy, interest, grid, self.knots)
        return Level(policy, interest, policy.valuation_time)


def _pays_claims_later(policy: TracedPolicy) -> bool:
    is_accelerated = "claims_acceleration" in policy.task.basis.approximations
    return any(each.moves and (each.timing.frequency or is_accelerated) for each in policy.task.cashflows)
