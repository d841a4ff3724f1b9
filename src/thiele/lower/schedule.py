"""The one form that every contract comes to: a Markov chain over a time grid.

A step runs: payments that open it; the drift, with its continuous payments and claims; moves dated
at its end; guarantees that open then; payments that close it. The reserve stands between two steps.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from thiele import limits
from thiele.arrays import Array, ByState, Value, add_to, pick
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.model import Model, Move, components, leading_to, reachable
from thiele.check.program import Basis, Cashflow, Program
from thiele.lower.breaks import find_breaks
from thiele.lower.causes import Causes
from thiele.lower.discount import Discount, Level, discount_curve, spot_breaks
from thiele.lower.drift import Drift
from thiele.lower.faults import Gap
from thiele.lower.formulas import Formulas
from thiele.lower.grid import Grid, Steps, build_grid, every
from thiele.lower.matrices import ONE, Matrix, compose
from thiele.lower.policy import INSTANT, Moment, Policy
from thiele.lower.quadrature import Rule, rule
from thiele.lower.refine import refined
from thiele.lower.windows import Window, dates_of, term_of, window_of
from thiele.syntax import nodes as n


@dataclass(frozen=True, eq=False)
class Schedule:
    """`gaps` are steps whose hazards are at fault. `chances` are those of the dated moves."""

    policy: Policy
    basis: Basis
    term: Value
    grid: Grid
    windows: dict[Cashflow, Window]
    causes: Causes
    curve: Discount
    drift: Drift
    chances: dict[Move, Array]
    gaps: list[Gap]

    @property
    def model(self) -> Model:
        return self.policy.program.model

    @cached_property
    def _discount(self) -> Array:
        return np.where(self.grid.live, self.curve.between(self.grid.start, self.grid.end), 1.0)

    @cached_property
    def discount(self) -> Array:
        """From each step's end back to its start."""
        return np.where(np.isfinite(self._discount), self._discount, 1.0)

    @cached_property
    def interest_gaps(self) -> list[Gap]:
        if not (wrong := ~np.isfinite(self._discount)).any():
            return []
        return [self.interest_gap(dict.fromkeys(range(self.model.size), wrong), self.grid.end)]

    def interest_gap(self, where: ByState, due: Array) -> Gap:
        start = self.grid.start
        return Gap(where, lambda p, k: self.curve.explain(p, pick(start, (p, k)), pick(due, (p, k))))

    @cached_property
    def nodes(self) -> Value:
        assert self.drift.rule is not None
        return self.grid.at(self.drift.rule.nodes)

    @cached_property
    def node_discount(self) -> Array:
        found: Array = np.nan_to_num(self.curve.between(self.grid.start, self.nodes), nan=1.0, posinf=1.0)
        return found

    @cached_property
    def guarantees(self) -> dict[int, tuple[Value, tuple[int, ...]]]:
        """When each guarantee opens, and the states in which it then takes hold."""
        return {c.guarantee: (w.start, c.states) for c, w in self.windows.items() if c.guarantee is not None}

    @cached_property
    def vesting(self) -> Matrix:
        """The move by which a guarantee takes hold, at the end of the step before it opens."""
        states, count = range(self.model.size), len(self.model.states)
        matrix: Matrix = {state: {state: ONE} for state in states}
        for bit, (opens, holds) in self.guarantees.items():
            now = (self.grid.closes & (np.abs(self.grid.end - opens) <= INSTANT)) + 0.0
            if now.any():
                vests = [state for state in holds if not state // count >> bit & 1]
                later = {s: {s: 1 - now, s + (count << bit): now} if s in vests else {s: ONE} for s in states}
                matrix = compose(matrix, later)
        return matrix

    @cached_property
    def landing(self) -> Matrix:
        """From the state at the end of the drift to the state in which the step closes."""
        jumps: Matrix = {state: {state: ONE} for state in range(self.model.size)}
        for (source, target), chance in self.chances.items():
            jumps[source][target] = chance
        return compose(jumps, self.vesting) if self.guarantees else jumps

    @cached_property
    def transition(self) -> Matrix:
        return compose(self.drift.ends, self.landing) if self.chances or self.guarantees else self.drift.ends

    @cached_property
    def groups(self) -> list[list[int]]:
        return components(self.transition, [(a, b) for a, row in self.transition.items() for b in row])

    def leading_to(self, states: Iterable[int]) -> set[int]:
        found = set(states)
        for group in self.groups[::-1]:
            if any(not found.isdisjoint(self.transition[state]) for state in group):
                found.update(group)
        return found

    def entry(self, state: int, at: Value) -> ByState:
        """A state as users name it, in the numbering that knows of guarantees.

        Each holds if it can, except in a state where the policy may simply have been waiting for its condition.
        """
        found, model = {state: ONE}, self.model
        for bit, (opens, holds) in self.guarantees.items():
            base = [s for s in holds if s < len(model.states)]
            moves = [move for move, _ in model.causes]
            since_issue = 0 in base and state in reachable([0], moves)
            is_waiting = state not in base and state in leading_to(base, moves)
            earlier = np.where(opens > INSTANT, state in reachable(base, moves) and not is_waiting, since_issue)
            opening = np.abs(at - np.maximum(opens, 0.0)) <= INSTANT
            held = np.atleast_2d(np.where(opening, state in base, (at > opens) & earlier)) + 0.0
            split: ByState = {}
            for number, weight in found.items():
                add_to(split, number, weight * (1 - held))
                add_to(split, number + (len(model.states) << bit), weight * held)
            found = {number: weight for number, weight in split.items() if weight.any()}
        return found


def shapes_grid(program: Program, basis: Basis, cashflow: Cashflow) -> bool:
    """Whether the amount is integrated and moves within a step, so that the grid must suit it."""
    facts = facts_of(program, basis.scope, cashflow.amount)
    return cashflow.is_integrated and bool(facts & {f.CLOCK, f.JUMPS}) and f.RESERVE not in facts


def lower(
    policy: Policy, basis: Basis, cashflows: Sequence[Cashflow], end: Value, dates: Sequence[Value], clock: Value
) -> Schedule:
    """The schedule that carries those cashflows from the valuation date `clock` to `end`."""
    assert basis.interest is not None
    program, term = policy.program, term_of(policy, basis.scope)
    causes, last = Causes(policy, basis), float(np.max(end))
    windows = {cashflow: window_of(policy, basis.scope, cashflow, term) for cashflow in cashflows}
    curve = discount_curve(policy, basis.interest, clock, last)
    rows = [*dates, *causes.dates(last), *curve.breaks]
    for cashflow, window in windows.items():
        rows += dates_of(cashflow, window, last) + _amount_dates(program, basis, cashflow, last)
    is_integrated = any(cashflow.is_integrated for cashflow in cashflows)
    if is_integrated and f.MONTH in facts_of(program, basis.interest.scope, basis.interest.value):
        rows.append(every(12, 0.0, last))
    grid = build_grid(rows, end, clock)
    shaping = [cashflow for cashflow in cashflows if shapes_grid(program, basis, cashflow)]
    breaks = spot_breaks(curve, grid) if is_integrated else []
    for hazard in (hazard for hazard in causes.hazards if hazard.may_break):
        breaks += find_breaks(policy, hazard.branches, grid, hazard.node.span)
    for cashflow in shaping:
        if f.JUMPS in facts_of(program, basis.scope, cashflow.amount):
            breaks += find_breaks(policy, partial(_branches, policy, basis, cashflow), grid, cashflow.amount.span)
    grid = build_grid(rows + breaks, end, clock) if breaks else grid
    if is_integrated or causes.needs_nodes:
        # Short steps need few nodes. Where many policies share the cost, it pays to try fewer still.
        orders = [10] if grid.count <= 8 * last else [4, 6] if policy.size > 1 and last <= 50 else [6]
        uneven = is_integrated and not (isinstance(curve, Level) and np.all(np.abs(curve.force) < 0.25))
        grid, drift, gaps = refined(
            grid, [partial(_survey, causes, rule(order), curve if uneven else None, shaping) for order in orders]
        )
    else:
        _charge(causes, grid, 1)
        drift, gaps = causes.drift(grid, None)
    chances, more = causes.at_period_ends(grid, term, drift)
    return Schedule(policy, basis, term, grid, windows, causes, curve, drift, chances, gaps + more)


def reserve_kinks(policy: Policy, schedule: Schedule, cashflows: Sequence[Cashflow]) -> list[Array]:
    """Where an amount such as max(face, reserve(t)) turns. This can be found only once the reserve is known."""
    found: list[Array] = []
    for cashflow in cashflows:
        facts = facts_of(policy.program, schedule.basis.scope, cashflow.amount)
        if cashflow.is_integrated and {f.RESERVE, f.JUMPS} <= facts:
            branches = partial(_branches, policy, schedule.basis, cashflow)
            found += find_breaks(policy, branches, schedule.grid, cashflow.amount.span)
    return found


def _amount_dates(program: Program, basis: Basis, cashflow: Cashflow, last: float) -> list[Value]:
    facts, timing = facts_of(program, basis.scope, cashflow.amount), cashflow.timing
    rows = [every(12, 0.0, last)] if f.MONTH in facts else []
    if f.RESERVE in facts and isinstance(timing, n.Claim):
        rows.append(every(2 * max(timing.frequency, 1), 0.0, last))
    return rows


def _readings(policy: Policy, basis: Basis, cashflow: Cashflow, moment: Moment) -> list[Formulas]:
    states = sorted({*cashflow.states, *cashflow.vested, *(source for source, _ in cashflow.moves)})
    by_state = f.STATE in facts_of(policy.program, basis.scope, cashflow.amount)
    return [Formulas(policy, basis.scope, moment, state) for state in (states if by_state else states[:1])]


def _branches(policy: Policy, basis: Basis, cashflow: Cashflow, moment: Moment) -> list[Value]:
    ways: list[Value] = []
    for formulas in _readings(policy, basis, cashflow, moment):
        formulas.branches = ways
        formulas.value(cashflow.amount)
    return ways


def _charge(causes: Causes, steps: Steps, nodes: int) -> None:
    moves = list(causes.continuous)
    routes = sum(len(reachable([source], moves)) for source in {source for source, _ in moves})
    cells = steps.start.shape[1] * nodes * (1 + routes * (1 + len(moves) // max(causes.model.size, 1)))
    span = causes.basis.span
    if cells > limits.CELLS:
        message = "this projection is too large: it has too many steps for so many states"
        raise limits.too_much(span, message, "give a shorter `term`, fewer states or smaller forces")
    causes.policy.budget.spend(100_000 + 8 * cells, span)


def _survey(
    causes: Causes, order: Rule, curve: Discount | None, shaping: list[Cashflow], steps: Steps
) -> tuple[Drift, list[Gap], Value]:
    _charge(causes, steps, order.order)
    error: Value = 0.0
    if curve or shaping:
        moment = Moment(steps.at(order.nodes), steps.anchor, steps.clock)
        readings = [(r, c) for c in shaping for r in _readings(causes.policy, causes.basis, c, moment)]
        sampled = [reading.value(cashflow.amount) for reading, cashflow in readings]
        for values in sampled + ([curve.between(steps.start, moment.t)] if curve else []):
            if np.ndim(values) == 3:
                size = np.abs(values).max(axis=0) + np.fmax.reduce(np.abs(values[0]), axis=1, keepdims=True) * 1e-6
                error = np.fmax(error, np.minimum(order.error(values) / size, 1.0) * steps.width)
    return *causes.drift(steps, order), error
