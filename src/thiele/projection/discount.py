"""Discounting between any two times."""

from abc import ABC, abstractmethod

import numpy as np

from thiele.arrays import Floats, Numbers, gather, locate, matrix, pick, varies_within_steps
from thiele.errors import Diagnostic
from thiele.evaluate import faults
from thiele.evaluate.evaluator import Evaluator, Policy
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir.contract import Interest, InterestKind
from thiele.ir.dependencies import Trait
from thiele.ir.nodes import Node, Operation
from thiele.ir.operations import SPOT_OF_AN_INDEX
from thiele.projection.breaks import find_breaks
from thiele.projection.grid import Steps, build_grid, every
from thiele.projection.quadrature import rule

_TOLERANCE = 1e-13
_SHORTEST = 1e-6  # years


def scenario_dates(policy: Policy, formula: Node, valuation_time: Numbers, last: float) -> list[Numbers]:
    """The dates at which a formula that reads an index at every instant turns a corner."""
    paths, dependencies = policy.program.scenarios, formula.dependencies
    is_needed = paths is not None and dependencies.reads_a_scenario and dependencies.has(Trait.SMOOTH)
    return [every(paths.frequency, valuation_time, last)] if paths and is_needed else []


class Discount(ABC):
    """`breaks` are the times at which the curve is not smooth."""

    def __init__(self, policy: Policy, interest: Interest, valuation_time: Numbers) -> None:
        self.policy, self.interest, self.valuation_time = policy, interest, valuation_time
        self.breaks: list[Floats] = []

    @property
    def is_gentle(self) -> bool:
        """Whether it is so even that any quadrature rule integrates it over a year."""
        return False

    def corners(self, last: float) -> list[Numbers]:
        """More dates, up to `last`, that the grid needs if anything is paid between its dates."""
        monthly = [every(12, 0.0, last)] if self.interest.value.dependencies.has(Trait.MONTHLY) else []
        return monthly + scenario_dates(self.policy, self.interest.value, self.valuation_time, last)

    def jumps(self, steps: Steps) -> list[Floats]:
        """The same for the instants that have to be searched for."""
        return []

    @abstractmethod
    def between(self, start: Numbers, end: Numbers) -> Numbers:
        """The value at `start` of 1 due at `end`; NaN where a rate is missing."""

    @abstractmethod
    def _suspects(self, start: float, end: float) -> Moment:
        """Moments at which to look for the fault."""

    def force_at(self, moment: Moment) -> Floats:
        """The force of interest, or on a spot curve the force that gives the spot rate. It is NaN at a fault."""
        rate = self.policy.evaluator(moment).number(self.interest.value)
        force = rate if self.interest.kind is InterestKind.FORCE else np.log1p(rate)
        return np.where(np.isfinite(force), force, np.nan)

    def _find_breaks(self, steps: Steps, shift: Numbers = 0.0) -> list[Floats]:
        def branches(moment: Moment) -> list[Numbers]:
            ways: list[Numbers] = []
            shifted = Moment(moment.t + shift, np.maximum(moment.period_start + shift, 0), self.valuation_time)
            Evaluator(self.policy, shifted, branches=ways).value(self.interest.value)
            return ways

        if not self.interest.value.dependencies.has(Trait.JUMPS):
            return []
        return find_breaks(self.policy, branches, steps, self.interest.value.span)

    def explain(self, policy: int, start: float, end: float) -> Diagnostic:
        moment, node = self._suspects(start, end), self.interest.value
        wrong = np.isnan(self.force_at(moment) + moment.t)
        index = policy, int(np.argmax(wrong[min(policy, len(wrong) - 1)]))
        evaluator = Evaluator(self.policy, moment)
        rate = pick(evaluator.number(node), index)
        if not np.isfinite(rate):
            return faults.explain(evaluator, node, index)
        if not wrong.any():
            return Diagnostic(node.span, f"overflow: discounting fails after t = {start:g}", "check the rate")
        message = f"this rate is {rate:.2%}{faults.when(evaluator, index)}"
        return Diagnostic(node.span, message, "an effective rate must be above -100%")


class Level(Discount):
    def __init__(self, policy: Policy, interest: Interest, valuation_time: Numbers) -> None:
        super().__init__(policy, interest, valuation_time)
        self.force = self.force_at(Moment())

    @property
    def is_gentle(self) -> bool:
        return bool(np.all(np.abs(self.force) < 0.25))

    def between(self, start: Numbers, end: Numbers) -> Numbers:
        return np.exp(self.force * (start - end))

    def _suspects(self, start: float, end: float) -> Moment:
        return Moment(np.array([[start]]), start)


class Spot(Discount):
    """(1 + rate)^-elapsed. A date at a year's end reads the year just ended, as a spot curve is quoted."""

    def corners(self, last: float) -> list[Numbers]:
        terms = [self.valuation_time + curve.terms[None] for curve in self.interest.yield_curves]
        return [*super().corners(last), *terms]

    def jumps(self, steps: Steps) -> list[Floats]:
        return self._find_breaks(steps)

    def _at(self, times: Numbers) -> Moment:
        return Moment(times, np.maximum(times - INSTANT, 0.0), self.valuation_time)

    def summed_force(self, times: Numbers) -> Numbers:
        """Minus the log of the discount factor from those times back to the valuation date, up to a constant."""
        elapsed, rate = times - self.valuation_time, self.interest.value
        if isinstance(rate, Operation) and rate.operator is SPOT_OF_AN_INDEX:
            return self.policy.evaluator(self._at(times)).number(rate.arguments[0])
        # A claim can be dated before the valuation date, and then earns the shortest rate.
        read_at = np.where(elapsed < 0, self.valuation_time + _SHORTEST, times)
        return np.where(np.abs(elapsed) > INSTANT / 100, elapsed * self.force_at(self._at(read_at)), 0.0)

    def between(self, start: Numbers, end: Numbers) -> Numbers:
        return np.exp(self.summed_force(start) - self.summed_force(end))

    def _suspects(self, start: float, end: float) -> Moment:
        return self._at(np.linspace(end, start, 9)[None])


class Varying(Discount):
    """The force summed over knots of its own, which reach back to a valuation date before issue."""

    def __init__(self, policy: Policy, interest: Interest, valuation_time: Numbers, last: float) -> None:
        super().__init__(policy, interest, valuation_time)
        self.is_smooth = interest.value.dependencies.has(Trait.SMOOTH)
        earliest = np.floor(min(np.min(valuation_time), 0.0))
        span, rows = np.ceil(last) + 1 - earliest, []
        if interest.value.dependencies.has(Trait.MONTHLY):
            rows.append(every(12, 0.0, span))
        rows += [dates - earliest for dates in scenario_dates(policy, interest.value, valuation_time, span + earliest)]
        breaks = self._find_breaks(build_grid(rows, span, 0.0), earliest)
        knots = build_grid(rows + breaks, span, 0.0).dates + earliest
        self.breaks = [row + earliest for row in breaks]
        while self.is_smooth and knots.shape[1] < 20_000:
            width = np.diff(knots)
            rough = rule(10).error(self._sampled(knots[:, :-1], knots[:, 1:])) * width > _TOLERANCE
            if not (columns := np.flatnonzero((rough & (width > 1e-7)).any(axis=0))).size:
                break
            knots = np.sort(np.hstack([knots, knots[:, columns] + width[:, columns] / 2]))
        pieces = self._integral(knots[:, :-1], knots[:, 1:])
        self.knots = knots
        self.logs, self.faults = (
            np.pad(np.cumsum(values, axis=1), ((0, 0), (1, 0))) for values in (np.nan_to_num(pieces), np.isnan(pieces))
        )

    def _sampled(self, start: Floats, end: Floats) -> Floats:
        fraction = rule(10).nodes if self.is_smooth else 0.5
        moment = Moment(start + (end - start) * fraction, np.maximum(start, 0.0), self.valuation_time)
        return self.force_at(moment) + 0.0 * moment.t

    def _integral(self, start: Floats, end: Floats) -> Floats:
        return np.where(end > start, rule(10).integral(self._sampled(start, end)) * (end - start), 0.0)

    def _log(self, times: Numbers) -> tuple[Floats, Floats, Floats]:
        """The summed force, and the counts of faulty pieces wholly and partly behind each time."""
        times = matrix(times)
        if varies_within_steps(times):
            logs, whole, part = zip(*[self._log(at_node) for at_node in times], strict=True)
            return np.stack(logs), np.stack(whole), np.stack(part)
        index = np.maximum(locate(self.knots, times + 1e-12) - 1, 0)
        rest, whole_ = self._integral(gather(self.knots, index), times), gather(self.faults, index)
        return gather(self.logs, index) + np.nan_to_num(rest), whole_, whole_ + np.isnan(rest)

    def between(self, start: Numbers, end: Numbers) -> Numbers:
        (log_start, whole_start, part_start), (log_end, whole_end, part_end) = self._log(start), self._log(end)
        sound = np.where(end > start, part_end == whole_start, (part_start == whole_end) | (end == start))
        return np.where(sound, np.exp(log_start - log_end), np.nan)

    def _suspects(self, start: float, end: float) -> Moment:
        times = (start + (end - start) * (np.arange(192) + 0.5) / 192)[None]
        return Moment(times, np.maximum(times, 0.0), self.valuation_time)


def discount_curve(policy: Policy, interest: Interest, valuation_time: Numbers, last: float) -> Discount:
    if interest.kind is InterestKind.SPOT:
        return Spot(policy, interest, valuation_time)
    if interest.value.dependencies.varies_in_time:
        return Varying(policy, interest, valuation_time, last)
    return Level(policy, interest, valuation_time)
