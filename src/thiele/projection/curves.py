"""A curve is the value of some payments at every step and in every state, with a record of where it cannot be known."""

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


def _overflow(policy: int, step: int, state: int) -> Diagnostic:
    """A value that is not a number, and rests on no undefined step, can only have overflowed."""
    return Diagnostic(None, "overflow: this result is too large to hold", "check the size and growth of the amounts")


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve holds `values` as [policy, step] for each state.

    `risk` has the same shape. It is above 0 where a policy can go on to a step that cannot be valued, and
    `explain(policy, step, state)` then says what is wrong with that step.
    """

    values: ByState
    risk: ByState = field(default_factory=dict)
    explain: Callable[[int, int, int], Diagnostic] = _overflow

    def at(self, index: Indexes, entry: ByState) -> Floats:
        """The value at step `index`, with the weights `entry` on the states. It is NaN where it cannot be known."""
        value = read(self.values, index, entry)
        return np.where(read(self.risk, index, entry) > 0, np.nan, value) if self.risk else value


def read(values: ByState, index: Indexes, entry: ByState) -> Floats:
    """The sum over states of entry[state] * values[state][policy, index]."""
    return total(times(weight, gather(values[state], index)) for state, weight in entry.items() if state in values)


def before(undefined: Sequence[UndefinedSteps], schedule: Schedule, reach: Numbers) -> list[UndefinedSteps]:
    """Those undefined steps that fall before the time `reach`."""
    if not undefined:
        return []
    needed = schedule.grid.period_start < reach - INSTANT
    return [
        UndefinedSteps({state: steps & needed for state, steps in fault.where.items()}, fault.explain)
        for fault in undefined
    ]


def first_undefined(undefined: Sequence[UndefinedSteps], chances: ByState, policy: int) -> Diagnostic:
    """What is wrong with the earliest undefined step that a policy with those state probabilities can meet."""
    met: list[tuple[int, UndefinedSteps]] = []
    for fault in undefined:
        by_state = [steps & (chances[state] > 0) for state, steps in fault.where.items() if state in chances]
        by_policy = np.atleast_2d(sum(by_state))
        is_met = by_policy[min(policy, len(by_policy) - 1)] > 0
        if is_met.any():
            met.append((int(is_met.argmax()), fault))
    if not met:
        return _overflow(policy, 0, 0)
    step, fault = min(met, key=lambda found: found[0])
    return fault.explain(policy, step)


def undefined_marks(undefined: Sequence[UndefinedSteps]) -> ByState:
    """The number of faults in each step, as [policy, step] for each state that has any."""
    marks: ByState = {}
    for fault in undefined:
        for state, steps in fault.where.items():
            if steps.any():
                add_to(marks, state, steps.astype(float))
    return marks


def remaining(schedule: Schedule, paid: ByState, undefined: Sequence[UndefinedSteps], discount: Floats) -> Curve:
    """The expected present value of what remains of `paid`. Its risk is the expected number of faults still to come."""
    values = backward(schedule, paid, discount)
    if not (marks := undefined_marks(undefined)):
        return Curve(values)

    def explain(policy: int, step: int, state: int) -> Diagnostic:
        return first_undefined(undefined, forward(schedule, {state: CERTAIN}, step), policy)

    return Curve(values, backward(schedule, marks, np.ones_like(discount)), explain)


def mix(multiples: Sequence[tuple[Numbers, Curve]]) -> Curve:
    """The sum of those multiples of curves. It cannot be known wherever one of them cannot."""
    values: ByState = {}
    risk: ByState = {}
    for multiple, curve in multiples:
        for state, value in curve.values.items():
            add_to(values, state, multiple * value)
        for state, value in curve.risk.items():
            add_to(risk, state, value)

    def explain(policy: int, step: int, state: int) -> Diagnostic:
        for _, curve in multiples:
            if pick(curve.risk.get(state, 0.0), (policy, step)) > 0:
                return curve.explain(policy, step, state)
        return _overflow(policy, step, state)

    return Curve(values, risk, explain)
