"""This module lists every path of one policy, to get the exact distribution of a present value.

The paths are followed a step at a time, and those with the same state and the same value so far are merged. A path is
finished once it reaches a *settled* state, one whose future payments are certain. The instant of a move may matter
only for that last move. If it matters for two, the paths cannot be listed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thiele import limits
from thiele.arrays import ByState, Flags, Floats, Numbers, total, varies_within_steps
from thiele.ir.model import Move, components
from thiele.projection.passes import backward
from thiele.projection.payments import Payments, expected
from thiele.projection.quadrature import Rule
from thiele.results.distribution import Distribution, NotEnumerableError, Outcomes, Stretches, merged
from thiele.results.prospective import Prospective

_TWO_INSTANTS = "its value depends on the instants of more than one move"
_NO_CLAIM = np.zeros((1, 1))


class _Route(NamedTuple):
    """A route is one way through a step to an unsettled state, by moves whose instants do not matter.

    `claimed` on the way and `chance` at the step's end are [step]. `occupancy` is its chance at each node.
    """

    state: int
    claimed: Floats
    occupancy: Floats | None
    chance: Floats


class _LastMove(NamedTuple):
    """A move that ends a route in a settled state. `chance` is [step], and `paid` and `density` are [node, step].

    `paid` has all that the path is paid from the step's start, if the move comes at that node.
    """

    chance: Floats
    paid: Floats
    density: Floats | None


class _Stretch(NamedTuple):
    """Outcomes so far, each followed by a last move whose payment and density are given at the nodes of one step."""

    outcomes: Outcomes
    paid: Floats
    density: Floats


def _amount(part: ByState, state: int, step: int) -> float:
    return float(part[state][0, step]) if state in part else 0.0


class _Paths:
    """The paths of one policy. `run` follows them all into `finished` and `stretches`."""

    def __init__(self, prospective: Prospective, payments: Payments) -> None:
        schedule = prospective.schedule
        self.schedule, self.payments = schedule, payments
        self.transitions, self.count = schedule.transitions, schedule.grid.count
        self.first = int(prospective.index.item())
        values = backward(schedule, expected(schedule, payments), schedule.discount)
        sizes = backward(schedule, expected(schedule, payments.mapped(np.abs)), schedule.discount)
        self.value: ByState = {}
        self.is_settled: dict[int, Flags] = {}
        for state in range(schedule.model.size):
            is_final = len(schedule.matrix[state]) == 1
            self.value[state] = self._by_step(values.get(state, 0.0))
            self.is_settled[state] = (self._by_step(sizes.get(state, 0.0)) == 0) | is_final
        self.scale = float(total(self._by_step(size)[self.first] for size in sizes.values())) or 1.0
        self.finished: list[Outcomes] = []
        self.stretches: list[_Stretch] = []
        self._routes: dict[int, list[_Route]] = {}
        self._last_moves: dict[tuple[int, int, Move], _LastMove] = {}

    def _by_step(self, values: Numbers) -> Floats:
        by_step: Floats = np.broadcast_to(values, (1, self.count))[0]
        return by_step

    # The ways through a step, found once for all steps

    def _instant_matters(self, move: Move) -> Flags:
        """The steps in which the instant of this move changes what is paid."""
        running, claim = self.payments.running, self.payments.claims.get(move, _NO_CLAIM)
        change_in_rate = running.get(move[0], 0.0) - running.get(move[1], 0.0) + np.zeros((1, 1, 1))
        range_of_claim = np.ptp(claim, axis=0) if varies_within_steps(claim) else 0.0
        return self._by_step(np.abs(change_in_rate).max(axis=0) + range_of_claim) > 1e-14 * self.scale

    def _routes_from(self, start: int) -> list[_Route]:
        if start not in self._routes:
            self._routes[start] = list(self._find_routes(start))
        return self._routes[start]

    def _find_routes(self, start: int) -> Iterator[_Route]:
        transitions, claims = self.transitions, self.payments.claims
        # For each move, these are the steps in which it can happen and yet not finish the path.
        unfinished = {
            move: ~self.is_settled[move[1]] & (self._by_step(count) > 0)
            for move, count in transitions.counts.get(start, {}).items()
        }
        if any((steps & self._instant_matters(move))[self.first :].any() for move, steps in unfinished.items()):
            raise NotEnumerableError(_TWO_INSTANTS)
        pays_on_the_way = any(np.any(claims.get(move, 0.0) * steps) for move, steps in unfinished.items())
        if transitions.rule is None or not pays_on_the_way:
            return self._one_route_to_each_state(start)
        if any(len(group) > 1 for group in components({source for source, _ in unfinished}, unfinished)):
            raise NotEnumerableError("a move that pays can happen any number of times")
        return self._every_route(start, {move for move, steps in unfinished.items() if steps.any()}, transitions.rule)

    def _one_route_to_each_state(self, start: int) -> Iterator[_Route]:
        """These are enough if a step has one move at most, or if all the ways to a state pay the same."""
        transitions = self.transitions
        for state, chance in transitions.ends[start].items():
            if transitions.rule is None:
                claimed, occupancy = self.payments.claims.get((start, state), 0.0), None
            else:
                claimed, occupancy = 0.0, transitions.occupancy(start, state)
            yield _Route(state, self._by_step(claimed), occupancy, self._by_step(chance))

    def _every_route(self, start: int, moves: set[Move], rule: Rule) -> Iterator[_Route]:
        """A route for each sequence of those moves, which must have no cycle."""
        transitions = self.transitions
        stays = self._by_step(transitions.ends[start][start])
        routes = [_Route(start, self._by_step(0.0), transitions.staying[start], stays)]
        for route in routes:
            yield route
            routes += [self._extended(route, move, rule) for move in self._exits(route.state) if move in moves]

    def _exits(self, state: int) -> list[Move]:
        return self.transitions.exits.get(state, [])

    def _extended(self, route: _Route, move: Move, rule: Rule) -> _Route:
        assert route.occupancy is not None
        transitions, target = self.transitions, move[1]
        staying = transitions.staying.get(target, 1.0)
        scaled_inflow = route.occupancy * transitions.force[move] / staying
        chance = rule.integral(scaled_inflow) * np.exp(-transitions.hazard.get(target, 0.0))
        claim = self.payments.claims.get(move, _NO_CLAIM)
        claimed = route.claimed + self._by_step(claim[0] if varies_within_steps(claim) else claim)
        return _Route(target, claimed, staying * rule.running_integral(scaled_inflow), self._by_step(chance))

    def _last_move(self, start: int, number: int, move: Move) -> _LastMove:
        """That move, at the end of the route with that number."""
        if (key := (start, number, move)) not in self._last_moves:
            self._last_moves[key] = self._find_last_move(start, self._routes_from(start)[number], move)
        return self._last_moves[key]

    def _find_last_move(self, start: int, route: _Route, move: Move) -> _LastMove:
        transitions, payments, rule = self.transitions, self.payments, self.transitions.rule
        source, target = move
        once_settled = self.value[target] - self._by_step(payments.opening.get(target, 0.0))
        paid = route.claimed + once_settled + payments.claims.get(move, 0.0) + np.zeros((1, 1, 1))
        if rule is None:
            return _LastMove(self._by_step(transitions.counts[start][move]), paid[:, 0], None)
        assert route.occupancy is not None
        density = route.occupancy * transitions.force[move]
        # Until the move, continuous payments are at the source's rate, and not at the target's.
        change_in_rate = payments.running.get(source, 0.0) - payments.running.get(target, 0.0)
        paid = paid + rule.running_integral(change_in_rate + np.zeros_like(density))
        return _LastMove(self._by_step(rule.integral(density)), paid[:, 0], density[:, 0])

    # Following the paths

    def run(self, live: dict[int, Outcomes]) -> None:
        """Follow the outcomes that start in each state, from the first step to the last."""
        discount, factors = 1.0, self._by_step(self.schedule.discount)
        for step in range(self.first, self.count):
            reached: dict[int, list[Outcomes]] = {}
            for state, (values, chances) in live.items():
                self.schedule.policy.budget.spend(20_000 + 60 * len(values), self.schedule.basis.span)
                if self.is_settled[state][step] or step == self.count - 1:
                    self.finished.append((values + discount * self.value[state][step], chances))
                else:
                    opened = values + discount * _amount(self.payments.opening, state, step)
                    self._cross_step(state, (opened, chances), step, discount, reached)
            live = self._merged(self._close_step(reached, step, discount))
            discount *= factors[step]

    def _cross_step(
        self, start: int, outcomes: Outcomes, step: int, discount: float, reached: dict[int, list[Outcomes]]
    ) -> None:
        """Take the outcomes along each route through a step. Those that are not finished are added to `reached`."""
        (values, chances), rule = outcomes, self.transitions.rule
        running = self.payments.running.get(start)
        earned = float(rule.weights @ running[:, 0, step]) if rule and running is not None else 0.0
        for number, route in enumerate(self._routes_from(start)):
            if self.is_settled[route.state][step]:
                continue
            at_end = values + discount * (earned + route.claimed[step]), chances * route.chance[step]
            reached.setdefault(route.state, []).append(at_end)
            for move in self._exits(route.state):
                if self.is_settled[move[1]][step]:
                    self._finish(outcomes, self._last_move(start, number, move), step, discount)

    def _finish(self, outcomes: Outcomes, last_move: _LastMove, step: int, discount: float) -> None:
        (values, chances), (chance, paid, density) = outcomes, last_move
        if density is not None and chance[step] > 0 and np.ptp(paid[:, step]) * discount > 1e-13 * self.scale:
            self.stretches.append(_Stretch(outcomes, discount * paid[:, step], density[:, step]))
        else:
            self.finished.append((values + discount * paid[0, step], chances * chance[step]))

    def _close_step(self, reached: dict[int, list[Outcomes]], step: int, discount: float) -> dict[int, list[Outcomes]]:
        """Take the outcomes through the step's dated moves, the guarantees that open then, and its closing payments."""
        closed: dict[int, list[Outcomes]] = {}
        for state, parts in reached.items():
            for final, paid, weight in self._endings(state, step):
                outcomes = [(values + discount * paid, chances * weight) for values, chances in parts]
                closed.setdefault(final, []).extend(outcomes)
        return closed

    def _endings(self, state: int, step: int) -> Iterator[tuple[int, float, float]]:
        """Each state that the step can close in, from this one before the dated moves, with its payment and chance."""
        schedule, payments = self.schedule, self.payments
        dated = {target: chance[0, step] for (source, target), chance in schedule.chances.items() if source == state}
        for target, chance in (dated or {state: 1.0}).items():
            on_exit = payments.exits[state, target][0, step] if (state, target) in payments.exits else 0.0
            for final, vests in schedule.vesting[target].items():
                if weight := chance * vests[0, min(step, vests.shape[1] - 1)]:
                    yield final, _amount(payments.closing, final, step) + on_exit, weight

    def _merged(self, closed: dict[int, list[Outcomes]]) -> dict[int, Outcomes]:
        """One set of outcomes for each state that has any chance."""
        count = sum(len(values) for parts in (*closed.values(), self.finished[-1:]) for values, _ in parts)
        if count > limits.OUTCOMES:
            raise NotEnumerableError(f"it has over {limits.OUTCOMES:,} outcomes")
        found = {state: parts[0] if len(parts) == 1 else merged(parts, self.scale) for state, parts in closed.items()}
        return {state: (values, chances) for state, (values, chances) in found.items() if chances.any()}


def _as_stretches(found: list[_Stretch], rule: Rule) -> Stretches:
    outcomes, paid, density = zip(*found, strict=True)
    shape = np.repeat(np.arange(len(outcomes)), [len(values) for values, _ in outcomes])
    offset, weight = (np.concatenate(column) for column in zip(*outcomes, strict=True))
    return Stretches(offset, weight, shape, rule.series(np.array(paid).T), rule.series(np.array(density).T))


def enumerate_paths(prospective: Prospective, payments: Payments) -> Distribution:
    """The exact distribution of the payments' present value. It raises NotEnumerableError if there is no listing it."""
    paths = _Paths(prospective, payments)
    if not prospective.is_over.any():
        initial = np.ravel(prospective.before_issue(payments.before))
        paths.run({state: (initial, np.ravel(weight)) for state, weight in prospective.entry.items()})
    rule = paths.transitions.rule
    stretches = _as_stretches(paths.stretches, rule) if paths.stretches and rule else None
    finished = paths.finished
    if not finished and not stretches:
        finished = [(np.zeros(1), np.ones(1))]  # Nothing is left to pay, for certain.
    return Distribution(*merged(finished, paths.scale), paths.scale, stretches)
