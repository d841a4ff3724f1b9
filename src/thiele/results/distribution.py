"""The distribution of a present value: single outcomes, and stretches where it depends on the instant of a move."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from thiele import limits
from thiele.arrays import Floats, Indexes

Outcomes = tuple[Floats, Floats]  # values and their chances

_SAMPLES = np.linspace(-1.0, 1.0, 17)
_ROUNDING = 1e-9  # of the size of the payments, by which an outcome must pass a threshold to count
_UNLIKELY = 1e-20


class NotEnumerableError(Exception):
    """The paths cannot be listed; the argument says why."""


def merged(parts: list[Outcomes], scale: float) -> Outcomes:
    """In order of value, with values that differ only by rounding made one."""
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
    """Each is `offset` plus a polynomial in the time of the move, whose chance has a polynomial density.

    `values` and `densities` are Legendre series as [coefficient, shape]; `shape` says which each stretch has.
    """

    offset: Floats
    weight: Floats
    shape: Indexes
    values: Floats
    densities: Floats

    @cached_property
    def _sampled(self) -> Floats:
        return np.asarray(legendre.legval(_SAMPLES, self.values), dtype=float)

    @cached_property
    def _cumulative(self) -> Floats:
        return legendre.legint(self.densities, lbnd=-1) / 2

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        return self.offset + self._sampled.min(axis=1)[self.shape], self.offset + self._sampled.max(axis=1)[self.shape]

    def above(self, threshold: float) -> float:
        low, high = self.bounds
        whole = (self.weight * self.densities[0][self.shape])[low > threshold].sum()
        astride = np.flatnonzero((low <= threshold) & (high > threshold))
        shape, level = self.shape[astride], threshold - self.offset[astride]
        is_above = self._sampled[shape] > level[:, None]
        # Add the chance up to each point where the value stops being above, and take off that where it starts.
        row, cell = np.nonzero(is_above[:, :-1] != is_above[:, 1:])
        left, right, series = _SAMPLES[cell], _SAMPLES[cell + 1], self.values[:, shape[row]]
        for _ in range(44 if row.size else 0):
            middle = (left + right) / 2
            same = (legendre.legval(middle, series, tensor=False) > level[row]) == is_above[row, cell]
            left, right = np.where(same, middle, left), np.where(same, right, middle)
        crossed = legendre.legval(left, self._cumulative[:, shape[row]], tensor=False) * self.weight[astride[row]]
        at_end = self.weight[astride] * self.densities[0][shape] * is_above[:, -1]
        return float(whole + at_end.sum() + np.where(is_above[row, cell], crossed, -crossed).sum())


@dataclass(frozen=True)
class Distribution:
    """`scale` is the size of the payments, against which rounding is judged."""

    values: Floats
    chances: Floats
    scale: float
    stretches: Stretches | None = None

    def above(self, threshold: float, rounding: float = _ROUNDING) -> float:
        chance = self.chances[self.values > threshold + rounding * self.scale].sum()
        return float(np.clip(chance + (self.stretches.above(threshold) if self.stretches else 0.0), 0.0, 1.0))

    def quantile(self, level: float) -> float:
        """The least value that is not exceeded with at least that chance."""
        allowed = (1 - level) * (1 + 1e-11)
        if self.stretches is None:
            beyond = np.append(np.cumsum(self.chances[:0:-1])[::-1], 0.0)
            return float(self.values[np.argmax(beyond <= allowed)])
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
        """Of the total over independent policies, by convolution."""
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

        # Doubling pays while outcomes coincide, as on a lattice; otherwise add one policy at a time.
        while policies:
            if (
                policies % 2
                or len(power[0]) > 2_000
                or (len(power[0]) > 3 and len(convolve(power, power)[0]) > 4 * len(power[0]))
            ):
                result, policies = convolve(result, power), policies - 1
            else:
                power, policies = convolve(power, power), policies // 2
        return Distribution(*result, scale)
