"""This module holds the exact distribution of a present value, and reads chances and quantiles from it.

A distribution has single outcomes, each with its chance. Where the value depends on the instant of a move, as when a
claim is paid at the moment of death, it also has stretches over which the value varies continuously.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from thiele import limits
from thiele.arrays import Flags, Floats, Indexes

Outcomes = tuple[Floats, Floats]  # These are some values, and the chance of each.

_SAMPLES = np.linspace(-1.0, 1.0, 17)
_ROUNDING = 1e-9  # To count as above a threshold, an outcome must pass it by this share of the payments' size.
_UNLIKELY = 1e-20
_HALVINGS = 44


class NotEnumerableError(Exception):
    """The paths cannot be listed; the argument says why."""


def merged(parts: list[Outcomes], scale: float) -> Outcomes:
    """All those outcomes in order of value, with values that differ only by rounding made one."""
    values, chances = (np.concatenate(column) for column in zip(*parts, strict=True)) if parts else np.zeros((2, 0))
    order = np.argsort(values, kind="stable")
    order = order[chances[order] > _UNLIKELY]
    values, chances = values[order], chances[order]
    if len(values) < 2:
        return values, chances
    starts = np.flatnonzero(np.concatenate([[True], np.diff(values) > 1e-13 * scale]))
    if len(starts) > limits.OUTCOMES:
        raise NotEnumerableError(f"it has over {limits.OUTCOMES:,} outcomes")
    return values[starts], np.add.reduceat(chances, starts)


@dataclass(frozen=True)
class Stretches:
    """A stretch is the range of values that a path can take, according to when in one step its last move comes.

    With the step running from u = -1 to 1, the value is offset + value(u), with chance weight * density(u) du / 2.
    Many stretches share those two polynomials. `values` and `densities` hold them as Legendre series, [coefficient,
    shape], and `shape` says which each stretch has. `offset`, `weight` and `shape` are [stretch].
    """

    offset: Floats
    weight: Floats
    shape: Indexes
    values: Floats
    densities: Floats

    @cached_property
    def _sampled(self) -> Floats:
        """Each polynomial's value at even times across the step, as [shape, sample]."""
        return np.asarray(legendre.legval(_SAMPLES, self.values), dtype=float)

    @cached_property
    def _cumulative(self) -> Floats:
        """The series for the integral of each density from the step's start."""
        return legendre.legint(self.densities, lbnd=-1) / 2

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each stretch."""
        return self.offset + self._sampled.min(axis=1)[self.shape], self.offset + self._sampled.max(axis=1)[self.shape]

    def above(self, threshold: float) -> float:
        """The chance of being in a stretch with a value above the threshold."""
        low, high = self.bounds
        chances = self.weight * self.densities[0][self.shape]
        astride = np.flatnonzero((low <= threshold) & (high > threshold))
        shape, level = self.shape[astride], threshold - self.offset[astride]
        is_above = self._sampled[shape] > level[:, None]
        ending_above = chances[astride] * is_above[:, -1]
        # Add the chance up to each time when the value stops being above, and take off that up to when it starts.
        row, sample = np.nonzero(is_above[:, :-1] != is_above[:, 1:])
        was_above = is_above[row, sample]
        times = self._crossing_times(shape[row], level[row], sample, was_above)
        so_far = legendre.legval(times, self._cumulative[:, shape[row]], tensor=False) * self.weight[astride[row]]
        return float(chances[low > threshold].sum() + ending_above.sum() + np.where(was_above, so_far, -so_far).sum())

    def _crossing_times(self, shape: Indexes, level: Floats, sample: Indexes, was_above: Flags) -> Floats:
        """When each of those polynomials crosses its level, by bisection between that sample and the next."""
        left, right, series = _SAMPLES[sample], _SAMPLES[sample + 1], self.values[:, shape]
        for _ in range(_HALVINGS if shape.size else 0):
            middle = (left + right) / 2
            is_before = (legendre.legval(middle, series, tensor=False) > level) == was_above
            left, right = np.where(is_before, middle, left), np.where(is_before, right, middle)
        return left


@dataclass(frozen=True)
class Distribution:
    """A distribution has single `values` in rising order, their `chances`, and perhaps some continuous `stretches`.

    `scale` is the size of the payments, against which rounding is judged.
    """

    values: Floats
    chances: Floats
    scale: float
    stretches: Stretches | None = None

    def above(self, threshold: float, rounding: float = _ROUNDING) -> float:
        """The chance that the value is above the threshold."""
        chance = self.chances[self.values > threshold + rounding * self.scale].sum()
        return float(np.clip(chance + (self.stretches.above(threshold) if self.stretches else 0.0), 0.0, 1.0))

    def quantile(self, level: float) -> float:
        """The least value that is not exceeded with at least that chance."""
        allowed = (1 - level) * (1 + 1e-11)
        if self.stretches is None:
            beyond = np.append(np.cumsum(self.chances[:0:-1])[::-1], 0.0)
            return float(self.values[np.argmax(beyond <= allowed)])
        # Find the two neighbouring ends of stretches or single values that it lies between, and then bisect.
        ends = np.unique(np.concatenate([self.values, *self.stretches.bounds]))
        place = min(bisect_left(ends, True, key=lambda end: self.above(end, 0.0) <= allowed), len(ends) - 1)
        low, high = ends[place - 1] if place else ends[0] - 1e-6 * self.scale, ends[place]
        for _ in range(100):
            middle = (low + high) / 2
            low, high = (low, middle) if self.above(middle, 0.0) <= allowed else (middle, high)
            if high - low <= 1e-14 * max(abs(high), 1e-6 * self.scale):
                break
        single = self.values[(self.values > low) & (self.values <= high)]
        return float(single[0] if single.size else high)

    def summed(self, policies: int) -> "Distribution":
        """The distribution of the total over that many independent policies, by convolution."""
        if policies == 1:
            return self
        if self.stretches is not None:
            raise NotEnumerableError("one policy's loss varies continuously, so it cannot be convolved exactly")
        scale, work = self.scale * policies, 0
        result: Outcomes = np.zeros(1), np.ones(1)
        power = self.values, self.chances

        def convolve(one: Outcomes, other: Outcomes) -> Outcomes:
            nonlocal work
            work += len(one[0]) * len(other[0])
            if work > 5 * limits.OUTCOMES:
                raise NotEnumerableError(f"the sum has over {limits.OUTCOMES:,} outcomes")
            return merged([(np.add.outer(one[0], other[0]).ravel(), np.outer(one[1], other[1]).ravel())], scale)

        def is_worth_doubling(outcomes: Outcomes) -> bool:
            """Doubling pays while many sums coincide, as they do when the values are evenly spaced."""
            count = len(outcomes[0])
            return count <= 3 or (count <= 2_000 and len(convolve(outcomes, outcomes)[0]) <= 4 * count)

        # The answer is always `result` plus `policies` copies of `power`.
        while policies:
            if policies % 2 or not is_worth_doubling(power):
                result, policies = convolve(result, power), policies - 1
            else:
                power, policies = convolve(power, power), policies // 2
        return Distribution(*result, scale)
