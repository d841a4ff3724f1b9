"""This module turns the density of a lifetime into its survival function, which is 1 less its integral from issue.

Subtracting from 1 would leave only rounding in the tail, where a reserve divides by it. So the integral is summed from
the far end instead, on top of the share of lives that the density never takes.
"""

import numpy as np

from thiele import limits
from thiele.arrays import Flags, Floats, Numbers, first, gather, locate, matrix, pick
from thiele.errors import error
from thiele.evaluate.evaluator import Policy
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir import nodes as ir
from thiele.ir.dependencies import Trait
from thiele.projection.breaks import find_breaks
from thiele.projection.grid import build_grid, every
from thiele.projection.quadrature import rule

_ORDER = 10
_TOLERANCE = 1e-13
_ROUNDING = 1e-12  # An integral this close to 1 is 1.
_EXCESS = 1e-9  # So is one that passes 1 by no more than this.
_SMALLEST = 1e-250
_MOST_KNOTS = 5_000  # That many may be added for accuracy.
_LEAST_REACH = 128.0
_FAR_EDGES = 1.2 ** np.arange(160.0)[None] - 1  # Ever wider pieces, in years past the last knot.


def reach_for(times: Numbers) -> float:
    """The years to tabulate for those times. It grows by doubling, so that few tables are made."""
    latest = np.clip(np.nan_to_num(times), _LEAST_REACH, 2 * limits.OPEN_TERM_YEARS).max()
    return float(2 ** np.ceil(np.log2(latest)))


class SurvivalTable:
    """The survival function of a density, held at knots up to `reach` between which the density is smooth.

    Making one is an error if, within the term, the density is negative or integrates to more than 1.
    """

    def __init__(self, policy: Policy, node: ir.Survival, state: int, valuation_time: Numbers, reach: float) -> None:
        self.policy, self.node, self.state, self.valuation_time = policy, node, state, valuation_time
        self.term = policy.term(node.term)
        self.knots, sampled, is_rough = self._refined(self._first_knots(reach))
        pieces = self._masses(self.knots, sampled)
        in_term = self.knots[:, :-1] < self.term - INSTANT
        # Beside a point where the density is infinite, the last sliver cannot be integrated exactly.
        doubt = np.where(is_rough, np.nan_to_num(pieces), 0.0).sum(axis=1, keepdims=True)
        self._refuse_excess(np.where(in_term, pieces, 0.0), doubt)
        self._refuse_negative(np.where(in_term, sampled, 0.0))
        self.at_knots = self._survival_at_knots(pieces, self._far_mass(), doubt)

    def at(self, times: Numbers) -> Floats:
        """The chance of surviving from issue to those times."""
        times = np.maximum(matrix(times), 0.0)
        following = np.maximum(locate(self.knots, times), 1)
        start, end = gather(self.knots, following - 1), gather(self.knots, following)
        rest: Numbers = 0.0
        for fraction, weight in zip(rule(_ORDER).nodes.ravel(), rule(_ORDER).weights, strict=True):
            rest = rest + weight * self._density(times + (end - times) * fraction, start)
        survival = gather(self.at_knots, following) + np.where(end > times, rest * (end - times), 0.0)
        at_start = gather(self.at_knots, following - 1)
        survival = np.where((times <= start) | (at_start <= 0), at_start, survival)
        return np.where(survival < _SMALLEST, 0.0, survival)

    # Integrating

    def _density(self, times: Floats, period_start: Floats, branches: list[Numbers] | None = None) -> Floats:
        evaluator = self.policy.evaluator(Moment(times, period_start, self.valuation_time), self.state, branches)
        return evaluator.number(self.node.density) + 0.0 * times

    def _branches(self, moment: Moment) -> list[Numbers]:
        ways: list[Numbers] = []
        self._density(matrix(moment.t), matrix(moment.period_start), ways)
        return ways

    def _first_knots(self, reach: float) -> Floats:
        """Whole years, the term, and wherever the density jumps."""
        dependencies, last = self.node.density.dependencies, reach
        if np.all(self.term < np.inf):
            last = max(reach, float(np.ceil(np.max(self.term))))
        dates: list[Numbers] = [np.minimum(self.term, last)]
        if dependencies.has(Trait.MONTHLY, Trait.SPIKE):
            dates.append(every(12, 0.0, min(last, limits.TERM_YEARS)))
        grid = build_grid(dates, last, 0.0)
        if dependencies.has(Trait.JUMPS):
            grid = build_grid([*dates, *find_breaks(self.policy, self._branches, grid, self.node.span)], last, 0.0)
        return grid.dates

    def _sampled(self, knots: Floats) -> Floats:
        """The density at the nodes of each piece, as [node, policy, piece]."""
        start, width = knots[:, :-1], np.diff(knots)
        self.policy.budget.spend(20_000 + 2 * _ORDER * start.shape[1], self.node.span)
        return np.where(width > 0, self._density(start + width * rule(_ORDER).nodes, start), 0.0)

    def _masses(self, knots: Floats, sampled: Floats) -> Floats:
        """The integral over each piece. It is NaN where the density is negative or has no value."""
        is_sound = (sampled > -_TOLERANCE) & (sampled < np.inf)
        return rule(_ORDER).integral(np.where(is_sound, np.maximum(sampled, 0.0), np.nan)) * np.diff(knots)

    def _refined(self, knots: Floats) -> tuple[Floats, Floats, Flags]:
        """The knots after halving each piece until it is accurate, the density there, and the pieces that never are."""
        most = knots.shape[1] + _MOST_KNOTS
        while True:
            sampled, width = self._sampled(knots), np.diff(knots)
            pieces = self._masses(knots, sampled)
            taken = np.cumsum(pieces, axis=1) - pieces
            matters = taken < 1.01
            left = np.clip(np.maximum(_sums_from(np.where(matters, np.nan_to_num(pieces), 0.0)), 0.999 - taken), 0, 1)
            is_rough = matters & (rule(_ORDER).error(sampled) * width > _TOLERANCE * left + _SMALLEST)
            can_be_cut = width > 1e-12 * knots[:, 1:] + 1e-40
            if not (columns := np.flatnonzero((is_rough & can_be_cut).any(axis=0))).size:
                return knots, sampled, is_rough
            if knots.shape[1] + columns.size > most:
                raise limits.too_much(self.node.span, "this density is too rough to be integrated", "make it smoother")
            knots = np.sort(np.hstack([knots, knots[:, columns] + width[:, columns] / 2]))

    def _far_mass(self) -> Floats:
        """Roughly, the integral past the last knot. It is used only if it agrees with what the knots leave over."""
        edges = self.knots[:, -1:] + _FAR_EDGES
        far: Floats = np.nansum(self._masses(edges, self._sampled(edges)), axis=1, keepdims=True)
        return far

    def _survival_at_knots(self, pieces: Floats, far: Floats, doubt: Floats) -> Floats:
        """Past the term it may fall below 0, which `at` reads as 0. After a fault it is NaN, if anyone is left."""
        is_proper = np.cumsum(pieces, axis=1) <= 1 + _EXCESS + doubt
        proper = np.where(is_proper, pieces, 0.0)
        left_over = 1 - proper.sum(axis=1, keepdims=True)
        far = np.where(is_proper[:, -1:], far, 0.0)
        if np.any(is_excessive := (self.term == np.inf) & (far > left_over + 0.1)):
            self._refuse_excess(np.where(is_excessive, np.inf, 0.0), doubt, "in the long run")
        left_over = np.where(np.abs(left_over - far) < _ROUNDING + doubt, far, left_over)
        left_over = np.where(left_over < 0, 0.0, left_over)
        improper = np.cumsum(np.where(is_proper, 0.0, pieces), axis=1)
        improper = np.where(left_over == 0, 0.0, improper)
        to_come = np.pad(_sums_from(proper), ((0, 0), (0, 1)))
        survival: Floats = left_over + to_come - np.pad(improper, ((0, 0), (1, 0)))
        return survival

    # Refusals

    def _refuse_excess(self, pieces: Floats, doubt: Floats, when: str = "") -> None:
        taken = np.cumsum(pieces, axis=1)
        if np.any(is_over := taken > 1 + _EXCESS + doubt):
            place = first(is_over)
            when = when or f"by t = {pick(self.knots[:, 1:], place):.6g}, when it has come to {pick(taken, place):.10g}"
            remedy = "scale it, or end it with `if t < END then ... else 0` or a `term`"
            raise error(self.node.span, f"this density integrates to more than 1 {when}", remedy)

    def _refuse_negative(self, sampled: Floats) -> None:
        if np.any(is_negative := sampled <= -_TOLERANCE):
            piece = first(is_negative.any(axis=0))
            place = (int(is_negative[:, piece[-2], piece[-1]].argmax()), *piece[-2:])
            time = pick(self.knots[:, :-1] + np.diff(self.knots) * rule(_ORDER).nodes, place)
            message = f"this density is negative: {pick(sampled, place):.6g} at t = {time:.6g}"
            raise error(self.node.span, message, "end it with `if t < END then ... else 0`, or with a `term`")


def _sums_from(pieces: Floats) -> Floats:
    """For each piece, the sum of it and all that follow."""
    return np.cumsum(pieces[:, ::-1], axis=1)[:, ::-1]
