"""This module finds the times in a state at which a stay must be cut, so that each of its pieces is smooth."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thiele.arrays import Floats, Numbers, total
from thiele.errors import error
from thiele.evaluate.evaluator import Evaluator, Policy
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir.clock import jumps_with_entry
from thiele.ir.contract import HazardKind
from thiele.ir.dependencies import Trait
from thiele.ir.nodes import Node
from thiele.projection.breaks import find_breaks
from thiele.projection.causes import Causes
from thiele.projection.grid import Steps
from thiele.projection.quadrature import rule

RULE = rule(4)
_SHORTEST = 1e-8


@dataclass(frozen=True, eq=False)
class StaySteps(Steps):
    """Spans of time as [stay, piece], for stays that began at `entered`, which is [stay, 1]."""

    entered: Numbers

    def moment(self, times: Numbers) -> Moment:
        return Moment(times, self.period_start, self.valuation_time, self.entered, times - self.entered)


@dataclass(frozen=True, eq=False)
class Cutter:
    """It finds the cuts for one policy's projection over `dates`, in which formulas jump at `jumps_in_time`."""

    policy: Policy
    valuation_time: Numbers
    dates: Floats
    end: float
    jumps_in_time: Floats

    def jumps(self, formula: Node, state: int) -> Floats:
        """The times in state at which a formula jumps or kinks, at any point in the term."""
        if not (formula.dependencies.has(Trait.CLOCK) and formula.dependencies.has(Trait.JUMPS)):
            return np.zeros(0)
        # The times may differ from one part of the term to another, as with a waiting period that is set by year.
        edges = np.unique(np.clip([*self.jumps_in_time, 0.0, self.end], self.dates[0], self.end))
        edges = np.unique(np.append(edges, np.arange(np.ceil(self.dates[0]), self.end)))
        times = edges[:-1] + 0.37 * np.diff(edges)
        found = [self._jumps_when(formula, state, now) for now in times[:1]]
        if found and self._differ(formula, state, times):
            found += [self._jumps_when(formula, state, now) for now in times[1:]]
        return np.concatenate([np.zeros(0), *found])

    def _differ(self, formula: Node, state: int, times: Floats) -> bool:
        """Whether the tests in a formula change at other times in state, as it is read at each of those times."""
        ways: list[Numbers] = []
        now, days = times[:, None], np.append(np.arange(0.5, 730), np.arange(730.5, 365 * self.end, 30))[None] / 365
        Evaluator(self.policy, Moment(now, now, self.valuation_time, now, days), state, branches=ways).value(formula)
        changes = [np.diff(way + 0.0 * now * days, axis=1) != 0 for way in ways]
        return any(np.any(each != each[:1]) for each in changes)

    def _jumps_when(self, formula: Node, state: int, now: float) -> Floats:
        def read(times: Numbers, ways: list[Numbers] | None = None, later: Numbers = 0.0, entry: float = 0.0) -> object:
            moment = Moment(now + later, now, self.valuation_time, now + entry, times)
            return Evaluator(self.policy, moment, state, branches=ways).value(formula)

        def branches(moment: Moment) -> list[Numbers]:
            read(moment.t, ways := list[Numbers]())
            return ways

        # A jump on a date of the grid is not looked for, so this grid's dates are ones that no table has.
        edges = np.append(0.0, np.arange(0.0317, self.end + 1 / 6, 1 / 6))[None]
        steps = Steps(edges[:, :-1], edges[:, 1:], edges[:, :-1], edges[:, :-1] >= 0, 0.0)
        found = np.concatenate(
            [np.zeros(0), *(row[~np.isnan(row)] for row in find_breaks(self.policy, branches, steps, formula.span))]
        )
        if len(found) and jumps_with_entry(formula):
            _require_steady_jumps(formula, found, read)
        # Both clocks run through a stay, so a test of their difference, such as the age at entry, does not change.
        offsets = 1e-5 * np.array([[-2], [-1], [1], [2]])
        values = read(found + offsets, later=offsets + 1e-4)
        if not len(found) or not isinstance(values, np.ndarray) or values.shape != (4, len(found)):
            return found
        # A test may change where the formula does not, as the weeks do in `min(floor(52 * time_in_state), 26)`.
        before, after = values[1] - values[0], values[3] - values[2]
        bend = np.abs(after - before) + np.abs(values[2] - values[1] - before - after)
        kept: Floats = found[~(bend <= 1e-8 * np.abs(values).max(axis=0))]
        return kept

    def graded(self, causes: Causes, jumps: Floats, tolerance: float) -> Floats:
        """Cuts that halve the first months of a stay, for as long as the rate of leaving changes too fast for the
        nodes.
        """
        width = float(np.diff(self.dates).max())
        if not causes.continuous or not width:
            return np.zeros(0)
        edges = np.unique(np.concatenate([np.arange(0, min(self.end, 3) + width / 2, width), jumps[jumps < 3]]))
        entered, cuts = self.dates[[0, len(self.dates) // 2], None], [np.zeros(0)]
        while len(edges) > 1:
            start, end = entered + edges[:-1], entered + edges[1:]
            steps = StaySteps(start, end, start, end <= self.end + INSTANT, self.valuation_time, entered)
            integrals = [
                each
                for move, each in causes.integrals(steps, RULE)[0].items()
                if causes.continuous[move].kind is HazardKind.FORCE
            ]
            if not integrals:
                break
            summed = np.minimum(total(each.total for each in integrals), 50.0)
            leaving = np.exp(-total(each.partial for each in integrals if each.partial is not None)) * total(
                each.force for each in integrals if each.force is not None
            )
            errors = np.nan_to_num(
                np.abs(RULE.series(leaving)[-1]) ** 2 / (np.abs(RULE.integral(leaving)) + 1e-300)
            ) * np.exp(summed - np.cumsum(summed, axis=1))
            is_rough = ((errors > tolerance) & (summed < 50)).any(axis=0) & (np.diff(edges) > _SHORTEST)
            if not is_rough.any():
                break
            low, high = edges[:-1][is_rough], edges[1:][is_rough]
            cuts += [low, (low + high) / 2, high]
            edges = np.unique(np.append(edges, (low + high) / 2))
        return np.concatenate(cuts)


def _require_steady_jumps(formula: Node, found: Floats, read: Callable[..., object]) -> None:
    """A moment later, each jump must be at the same time in state, or at the same time of entry."""

    def jump_at(times: Floats, later: float) -> Floats:
        values = read(times + np.array([[-1e-7], [1e-7]]), later=later, entry=later)
        if not isinstance(values, np.ndarray) or values.shape != (2, len(times)):
            return np.zeros(len(times))
        share: Floats = np.abs(values[1] - values[0]) / (np.abs(values).max(axis=0) + 1e-300)
        return share

    later = 1e-3
    if np.any((jump_at(found, 0.0) > 1e-3) & (np.maximum(jump_at(found, later), jump_at(found + later, later)) < 1e-4)):
        message = "this jumps at a time in state that itself moves with time, which cannot be integrated accurately"
        raise error(formula.span, message, "let that time change once a year, with `year` or `floor`")
