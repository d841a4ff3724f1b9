"""A value at every date and in every state, and where it cannot be known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from thiele.arrays import ByState, Floats, Indexes, Numbers, add_to, gather, pick, total
from thiele.errors import Diagnostic
from thiele.evaluate.moment import INSTANT
from thiele.projection.matrices import CERTAIN, times
from thiele.projection.passes import backward, forward
from thiele.projection.schedule import Schedule
from thiele.projection.undefined import UndefinedSteps


def _no_fault(policy: int, step: int, state: int) -> Diagnostic:
    return Diagnostic(None, "overflow: this result is too large to hold", "check the size and growth of the amounts")


@dataclass(frozen=True, eq=False)
class Curve:
    """`risk` is above 0 where the value rests on a gap, and `explain(policy, step, state)` names that gap."""

    values: ByState
    risk: ByState = field(default_factory=dict)
    explain: Callable[[int, int, int], Diagnostic] = _no_fault

    def at(self, index: Indexes, entry: ByState) -> Floats:
        """NaN where it cannot be known."""
        value = read(self.values, index, entry)
        return np.where(read(self.risk, index, entry) > 0, np.nan, value) if self.risk else value


def read(values: ByState, index: Indexes, entry: ByState) -> Floats:
    return total(times(weight, gather(values[state], index)) for state, weight in entry.items() if state in values)


def before(undefined: Sequence[UndefinedSteps], schedule: Schedule, reach: Numbers) -> list[UndefinedSteps]:
    """The undefined as far as they fall before the time `reach`."""
    if not undefined:
        return []
    needed = schedule.grid.period_start < reach - INSTANT
    return [
        UndefinedSteps({state: mask & needed for state, mask in gap.where.items()}, gap.explain) for gap in undefined
    ]


def first_undefined(undefined: Sequence[UndefinedSteps], chances: ByState, policy: int) -> Diagnostic:
    """The earliest gap that a policy with those state probabilities can meet."""
    met = []
    for gap in undefined:
        hits = np.atleast_2d(sum(mask & (chances[s] > 0) for s, mask in gap.where.items() if s in chances))
        if (row := hits[min(policy, len(hits) - 1)]).any():
            met.append((int(np.argmax(row > 0)), gap))
    if not met:
        return _no_fault(policy, 0, 0)
    step, gap = min(met, key=lambda found: found[0])
    return gap.explain(policy, step)


def undefined_marks(undefined: Sequence[UndefinedSteps]) -> ByState:
    marks: ByState = {}
    for gap in undefined:
        for state, mask in gap.where.items():
            if mask.any():
                add_to(marks, state, mask.astype(float))
    return marks


def remaining(schedule: Schedule, paid: ByState, undefined: Sequence[UndefinedSteps], discount: Floats) -> Curve:
    values = backward(schedule, paid, discount)
    if not (marks := undefined_marks(undefined)):
        return Curve(values)

    def explain(policy: int, step: int, state: int) -> Diagnostic:
        return first_undefined(undefined, forward(schedule, {state: CERTAIN}, step), policy)

    return Curve(values, backward(schedule, marks, np.ones_like(discount)), explain)


def mix(multiples: Sequence[tuple[Numbers, Curve]]) -> Curve:
    values: ByState = {}
    risk: ByState = {}
    for multiple, curve in multiples:
        for state, value in curve.values.items():
            add_to(values, state, multiple * value)
        for state, value in curve.risk.items():
            add_to(risk, state, value)

    def explain(policy: int, step: int, state: int) -> Diagnostic:
        risky = (curve for _, curve in multiples if pick(curve.risk.get(state, 0.0), (policy, step)) > 0)
        return next(risky, Curve({})).explain(policy, step, state)

    return Curve(values, risk, explain)
