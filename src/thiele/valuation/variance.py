"""Variance and covariance, by Hattendorff's theorem: the steps' surprises are uncorrelated.

Each move is measured by its sum at risk (its payment plus the change in reserve), so nothing as
large as a second moment is ever subtracted.
"""

import numpy as np

from thiele.arrays import Array, ByState, Value, add_to, total
from thiele.check.model import Move
from thiele.lower.matrices import expectation
from thiele.lower.payments import Payments, combined, expected
from thiele.lower.schedule import Schedule
from thiele.valuation.curves import remaining
from thiele.valuation.outlook import Outlook
from thiele.valuation.passes import backward, following
from thiele.valuation.valuation import Multiples


def exact_payments(outlook: Outlook, multiples: Multiples) -> Payments:
    """With no textbook approximation. Raises if the outlook meets a gap."""
    outlook.epv(multiples)
    return combined(
        (multiple * outlook.lead, outlook.projection.flow(c, exact=True).present) for multiple, c in multiples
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
        self.dated: dict[Move, Value] = {}
        drifted = dict(landed)
        for move, chance in schedule.chances.items():
            self.dated[move] = payments.exits.get(move, 0.0) + landed.get(move[1], 0.0) - landed.get(move[0], 0.0)
            add_to(drifted, move[0], chance * self.dated[move])
        self.dated_mean = {state: drifted.get(state, 0.0) - landed.get(state, 0.0) for state, _ in schedule.chances}
        self.moving = {
            move: np.atleast_2d(payments.claims.get(move, 0.0) + drifted.get(move[1], 0.0) - drifted.get(move[0], 0.0))
            for move in schedule.drift.moves
        }
        self.mean = expected(schedule, Payments(running=self.running, claims=self.moving))


def _first_moment(schedule: Schedule, start: int, risk: _AtRisk) -> ByState:
    """At each node, the mean of the surprise so far over the paths that are in each state."""
    drift = schedule.drift
    assert drift.rule is not None
    added: ByState = {}
    for state, rate in risk.running.items():
        if (occupancy := drift.occupancy(start, state)) is not None:
            add_to(added, state, occupancy * rate)
    for move, flow in drift.flows[start].items():
        add_to(added, move[1], flow * risk.moving[move])
    moments = drift.spread(start, added)[0]
    for state in risk.running.keys() | {target for _, target in drift.flows[start]}:
        if state not in drift.exits and (inflow := drift.inflow(state, moments, added)) is not None:
            moments[state] = drift.rule.running_integral(inflow)
    return moments


def _onward(schedule: Schedule, moments: ByState, risk: _AtRisk) -> Value:
    """The surprise so far of one stream, times what the other adds next."""
    drift = schedule.drift
    rates = dict(risk.running)
    for move, at_risk in risk.moving.items():
        add_to(rates, move[0], drift.force[move] * at_risk)
    assert drift.rule is not None
    return total(drift.rule.integral(moments[state] * rate) for state, rate in rates.items() if state in moments)


def _step_covariance(schedule: Schedule, x: _AtRisk, y: _AtRisk) -> ByState:
    drift = schedule.drift
    products = expected(schedule, Payments(claims={move: x.moving[move] * y.moving[move] for move in x.moving}))
    found: ByState = {}
    for start, product in products.items():
        if drift.rule is not None:
            product = product + _onward(schedule, _first_moment(schedule, start, x), y) * (2 if x is y else 1)
            product = product if x is y else product + _onward(schedule, _first_moment(schedule, start, y), x)
        centred = product - x.mean[start] * y.mean[start]
        found[start] = np.where(np.abs(centred) < 1e-13 * np.abs(product), 0.0, centred)
    dated: ByState = {}
    for move, chance in schedule.chances.items():
        add_to(
            dated, move[0], chance * (x.dated[move] - x.dated_mean[move[0]]) * (y.dated[move] - y.dated_mean[move[0]])
        )
    for start, value in expectation(drift.ends, dated).items():
        add_to(found, start, value)
    return found


def covariance(outlook: Outlook, first: Multiples, second: Multiples | None = None) -> Value:
    """The variance if there is no `second`."""
    schedule = outlook.schedule
    x = _AtRisk(schedule, exact_payments(outlook, first))
    y = x if second is None else _AtRisk(schedule, exact_payments(outlook, second))
    found: Array = outlook.read(remaining(schedule, _step_covariance(schedule, x, y), (), schedule.discount**2))
    return np.maximum(found, 0.0) if second is None else found
