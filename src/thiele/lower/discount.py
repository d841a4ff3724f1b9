"""Discounting between any two times."""

from abc import ABC, abstractmethod

import numpy as np

from thiele.arrays import Array, Value, gather, locate, pick
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.program import Interest
from thiele.errors import Diagnostic
from thiele.lower import faults
from thiele.lower.breaks import find_breaks
from thiele.lower.formulas import Formulas
from thiele.lower.grid import Steps, build_grid, every
from thiele.lower.policy import INSTANT, Moment, Policy
from thiele.lower.quadrature import rule

_TOLERANCE = 1e-13
_SHORTEST = 1e-6  # years


class Discount(ABC):
    """`breaks` are the times at which the curve is not smooth."""

    def __init__(self, policy: Policy, interest: Interest, clock: Value) -> None:
        self.policy, self.interest, self.clock = policy, interest, clock
        self.breaks: list[Array] = []

    @abstractmethod
    def between(self, start: Value, end: Value) -> Value:
        """The value at `start` of 1 due at `end`; NaN where a rate is missing."""

    @abstractmethod
    def _suspects(self, start: float, end: float) -> Moment:
        """Moments at which to look for the fault."""

    def _reading(self, moment: Moment) -> Formulas:
        return Formulas(self.policy, self.interest.scope, moment)

    def _force(self, moment: Moment) -> Value:
        rate, shift = self._reading(moment).value(self.interest.value), self.interest.shift
        if self.interest.kind == "force":
            rate = np.expm1(rate) if shift else rate
        force = rate if self.interest.kind == "force" and not shift else np.log1p(rate + shift)
        return np.where(np.isfinite(force), force, np.nan)

    def _find_breaks(self, steps: Steps, shift: Value = 0.0) -> list[Array]:
        def branches(moment: Moment) -> list[Value]:
            formulas = self._reading(Moment(moment.t + shift, np.maximum(moment.anchor + shift, 0), self.clock))
            formulas.branches = []
            formulas.value(self.interest.value)
            return formulas.branches

        if f.JUMPS not in facts_of(self.policy.program, self.interest.scope, self.interest.value):
            return []
        return find_breaks(self.policy, branches, steps, self.interest.value.span)

    def explain(self, policy: int, start: float, end: float) -> Diagnostic:
        moment, node = self._suspects(start, end), self.interest.value
        wrong = np.isnan(self._force(moment) + moment.t)
        index = policy, int(np.argmax(wrong[min(policy, len(wrong) - 1)]))
        formulas = self._reading(moment)
        rate = pick(formulas.value(node), index)
        if not np.isfinite(rate):
            return faults.explain(formulas, node, index)
        if not wrong.any():
            return Diagnostic(node.span, f"overflow: discounting fails after t = {start:g}", "check the rate")
        message = f"this rate is {rate:.2%}{faults.when(formulas, index)}"
        return Diagnostic(node.span, message, "an effective rate must be above -100%")


class Level(Discount):
    def __init__(self, policy: Policy, interest: Interest, clock: Value) -> None:
        super().__init__(policy, interest, clock)
        self.force = self._force(Moment())

    def between(self, start: Value, end: Value) -> Value:
        return np.exp(self.force * (start - end))

    def _suspects(self, start: float, end: float) -> Moment:
        return Moment(np.array([[start]]), start)


class Spot(Discount):
    """(1 + rate)^-elapsed. A date at a year's end reads the year just ended, as a spot curve is quoted."""

    def _at(self, times: Value) -> Moment:
        return Moment(times, np.maximum(times - INSTANT, 0.0), self.clock)

    def _log(self, times: Value) -> Value:
        elapsed = times - self.clock
        # A claim can be dated before the valuation date, and then earns the shortest rate.
        read_at = np.where(elapsed < 0, self.clock + _SHORTEST, times)
        return np.where(np.abs(elapsed) > INSTANT / 100, elapsed * self._force(self._at(read_at)), 0.0)

    def between(self, start: Value, end: Value) -> Value:
        return np.exp(self._log(start) - self._log(end))

    def _suspects(self, start: float, end: float) -> Moment:
        return self._at(np.linspace(end, start, 9)[None])


class Varying(Discount):
    """The force summed over knots of its own, which reach back to a valuation date before issue."""

    def __init__(self, policy: Policy, interest: Interest, clock: Value, last: float, facts: f.Facts) -> None:
        super().__init__(policy, interest, clock)
        self.is_smooth = f.CLOCK in facts
        earliest = np.floor(min(np.min(clock), 0.0))
        span, rows = np.ceil(last) + 1 - earliest, []
        if f.MONTH in facts:
            rows.append(every(12, 0.0, span))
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

    def _sampled(self, start: Array, end: Array) -> Array:
        fraction = rule(10).nodes if self.is_smooth else 0.5
        moment = Moment(start + (end - start) * fraction, np.maximum(start, 0.0), self.clock)
        sampled: Array = self._force(moment) + 0.0 * moment.t
        return sampled

    def _integral(self, start: Array, end: Array) -> Array:
        return np.where(end > start, rule(10).integral(self._sampled(start, end)) * (end - start), 0.0)

    def _log(self, times: Value) -> tuple[Array, Array, Array]:
        """The summed force, and the counts of faulty pieces wholly and partly behind each time."""
        times = np.atleast_2d(times)
        if times.ndim == 3:
            logs, whole, part = zip(*[self._log(at_node) for at_node in times], strict=True)
            return np.stack(logs), np.stack(whole), np.stack(part)
        index = np.maximum(locate(self.knots, times + 1e-12) - 1, 0)
        rest, whole_ = self._integral(gather(self.knots, index), times), gather(self.faults, index)
        return gather(self.logs, index) + np.nan_to_num(rest), whole_, whole_ + np.isnan(rest)

    def between(self, start: Value, end: Value) -> Value:
        (log_start, whole_start, part_start), (log_end, whole_end, part_end) = self._log(start), self._log(end)
        sound = np.where(end > start, part_end == whole_start, (part_start == whole_end) | (end == start))
        return np.where(sound, np.exp(log_start - log_end), np.nan)

    def _suspects(self, start: float, end: float) -> Moment:
        times = (start + (end - start) * (np.arange(192) + 0.5) / 192)[None]
        return Moment(times, np.maximum(times, 0.0), self.clock)


def discount_curve(policy: Policy, interest: Interest, clock: Value, last: float) -> Discount:
    facts = facts_of(policy.program, interest.scope, interest.value)
    if interest.kind == "spot":
        return Spot(policy, interest, clock)
    return Varying(policy, interest, clock, last, facts) if facts & f.TIMED else Level(policy, interest, clock)


def spot_breaks(curve: Discount, steps: Steps) -> list[Array]:
    """Only payments made between dates care where a spot curve steps."""
    return curve._find_breaks(steps) if isinstance(curve, Spot) else []
