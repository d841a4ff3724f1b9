"""Variance and covariance, by Hattendorff's theorem: the steps' surprises are uncorrelated.

Each move is measured by its sum at risk (its payment plus the change in reserve), so nothing as
large as a second moment is ever subtracted.
"""

import numpy as np

from thiele.arrays import ByState, Numbers, add_to, total
from thiele.ir.model import Move
from thiele.projection.curves import remaining
from thiele.projection.matrices import expectation
from thiele.projection.passes import backward, following
from thiele.projection.payments import Payments, combined, expected
from thiele.projection.schedule import Schedule
from thiele.results.prospective import Prospective
from thiele.results.valuation import Multiples


def exact_payments(prospective: Prospective, multiples: Multiples) -> Payments:
    """With no textbook approximation. Raises if the prospective meets a gap."""
    prospective.epv(multiples)
    return combined(
        (multiple * prospective.lead, prospective.projection.flow(c, exact=True).present) for multiple, c in multiples
    )


class _AtRisk:
    """The sums at risk of one stream of payments, valued at each step's start."""

    def __init__(self, schedule: Schedule, payments: Payments) -> None:
        self.running = payments.running
        values = backward(schedule, expected(schedule, payments), schedule.discount)
        closed = {state: schedule.discount * following(value) for state, value in values.items()}
        for state, amount in payments.closing.items():
            add_to(closed, state, amount)
        landed = expectation(schedule.vesting, closed) if schedule.guarantees else closed
        self.dated: dict[Move, Numbers] = {}
        drifted = dict(landed)
        for move, chance in schedule.chances.items():
            self.dated[move] = payments.exits.get(move, 0.0) + landed.get(move[1], 0.0) - landed.get(move[0], 0.0)
            add_to(drifted, move[0], chance * self.dated[move])
        self.dated_mean = {state: drifted.get(state, 0.0) - landed.get(state, 0.0) for state, _ in schedule.chances}
        self.moving = {
            move: np.atleast_2d(payments.claims.get(move, 0.0) + drifted.get(move[1], 0.0) - drifted.get(move[0], 0.0))
            for move in schedule.transitions.moves
        }
        self.mean = expected(schedule, Payments(running=self.running, claims=self.moving))


def _first_moment(schedule: Schedule, start: int, risk: _AtRisk) -> ByState:
    """At each node, the mean of the surprise so far over the paths that are in each state."""
    transitions = schedule.transitions
    assert transitions.rule is not None
    added: ByState = {}
    for state, rate in risk.running.items():
        if (occupancy := transitions.occupancy(start, state)) is not None:
            add_to(added, state, occupancy * rate)
    for move in transitions.counts[start]:
        add_to(added, move[1], transitions.flow(start, move) * risk.moving[move])
    moments = transitions.spread(start, added)[0]
    for state in risk.running.keys() | {target for _, target in transitions.counts[start]}:
        if state not in transitions.exits and (inflow := transitions.inflow(state, moments, added)) is not None:
            moments[state] = transitions.rule.running_integral(inflow)
    return moments


def _onward(schedule: Schedule, moments: ByState, risk: _AtRisk) -> Numbers:
    """The surprise so far of one stream, times what the other adds next."""
    transitions = schedule.transitions
    rates = dict(risk.running)
    for move, at_risk in risk.moving.items():
        add_to(rates, move[0], transitions.force[move] * at_risk)
    assert transitions.rule is not None
    return total(transitions.rule.integral(moments[state] * rate) for state, rate in rates.items() if state in moments)


def _step_covariance(schedule: Schedule, x: _AtRisk, y: _AtRisk) -> ByState:
    transitions = schedule.transitions
    products = expected(schedule, Payments(claims={move: x.moving[move] * y.moving[move] for move in x.moving}))
    found: ByState = {}
    for start, product in products.items():
        if transitions.rule is not None:
            product = product + _onward(schedule, _first_moment(schedule, start, x), y) * (2 if x is y else 1)
            product = product if x is y else product + _onward(schedule, _first_moment(schedule, start, y), x)
        centred = product - x.mean[start] * y.mean[start]
        found[start] = np.where(np.abs(centred) < 1e-13 * np.abs(product), 0.0, centred)
    dated: ByState = {}
    for move, chance in schedule.chances.items():
        add_to(
            dated, move[0], chance * (x.dated[move] - x.dated_mean[move[0]]) * (y.dated[move] - y.dated_mean[move[0]])
        )
    for start, value in expectation(transitions.ends, dated).items():
        add_to(found, start, value)
    return found


def covariance(prospective: Prospective, first: Multiples, second: Multiples | None = None) -> Numbers:
    """The variance if there is no `second`."""
    schedule = prospective.schedule
    x = _AtRisk(schedule, exact_payments(prospective, first))
    y = x if second is None else _AtRisk(schedule, exact_payments(prospective, second))
    found = prospective.read(remaining(schedule, _step_covariance(schedule, x, y), (), schedule.discount**2))
    return np.maximum(found, 0.0) if second is None else found
