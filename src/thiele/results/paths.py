"""Listing every path of one policy, to get the exact distribution of a present value.

A path is finished once it reaches a *settled* state, one whose future payments are certain. The
instant of a move may matter only for that last move; if it matters for two, the paths cannot be listed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thiele import limits
from thiele.arrays import Flags, Floats, Numbers, total, varies_within_steps
from thiele.ir.model import Move, components
from thiele.projection.passes import backward
from thiele.projection.payments import Payments, expected
from thiele.results.distribution import Distribution, NotEnumerableError, Outcomes, Stretches, merged
from thiele.results.prospective import Prospective

_TWO_INSTANTS = "its value depends on the instants of more than one move"


class _Route(NamedTuple):
    """A way through part of a step: where it stands, what it has claimed, its chance at the nodes and the end."""

    state: int
    claimed: Floats
    occupancy: Floats | None
    chance: Floats


class _Paths:
    def __init__(self, prospective: Prospective, payments: Payments) -> None:
        self.schedule, self.payments = (schedule := prospective.schedule), payments
        self.transitions, self.count = schedule.transitions, schedule.grid.count
        values = backward(schedule, expected(schedule, payments), schedule.discount)
        sizes = backward(schedule, expected(schedule, payments.mapped(np.abs)), schedule.discount)
        states = range(schedule.model.size)
        self.value = {state: self.row(values.get(state, 0.0)) for state in states}
        self.settled = {s: (self.row(sizes.get(s, 0.0)) == 0) | (len(schedule.matrix[s]) == 1) for s in states}
        self.first = int(prospective.index.item())
        self.scale = float(total(self.row(size)[self.first] for size in sizes.values())) or 1.0
        self.finished: list[Outcomes] = []
        self.stretches: list[tuple[Outcomes, Floats, Floats]] = []
        self._routes: dict[int, list[_Route]] = {}
        self._last_moves: dict[tuple[int, int, Move], tuple[Floats, Floats, Floats | None]] = {}

    def row(self, values: Numbers) -> Floats:
        by_step: Floats = np.broadcast_to(values, (1, self.count))[0]
        return by_step

    def paid(self, part: dict[int, Floats], state: int, step: int) -> float:
        return float(part[state][0, step]) if state in part else 0.0

    def is_timed(self, move: Move) -> Flags:
        """In which steps the instant of this move changes what is paid."""
        running, claim = self.payments.running, self.payments.claims.get(move, np.zeros((1, 1)))
        differs = np.abs(running.get(move[0], 0.0) - running.get(move[1], 0.0) + np.zeros((1, 1, 1))).max(axis=0)
        return self.row(differs + (np.ptp(claim, axis=0) if varies_within_steps(claim) else 0.0)) > 1e-14 * self.scale

    def routes(self, start: int) -> list[_Route]:
        if start not in self._routes:
            self._routes[start] = list(self._find_routes(start))
        return self._routes[start]

    def _find_routes(self, start: int) -> Iterator[_Route]:
        transitions, claims, nothing = self.transitions, self.payments.claims, self.row(0.0)
        inner = {
            move: ~self.settled[move[1]] & (self.row(count) > 0)
            for move, count in transitions.counts.get(start, {}).items()
        }
        if any((steps & self.is_timed(move))[self.first :].any() for move, steps in inner.items()):
            raise NotEnumerableError(_TWO_INSTANTS)
        if transitions.rule is None or not any(np.any(claims.get(move, 0.0) * steps) for move, steps in inner.items()):
            for state, chance in transitions.ends[start].items():
                claimed = self.row(claims.get((start, state), 0.0)) if transitions.rule is None else nothing
                yield _Route(
                    state, claimed, transitions.occupancy(start, state) if transitions.rule else None, self.row(chance)
                )
            return
        if any(len(group) > 1 for group in components({move[0] for move in inner}, inner)):
            raise NotEnumerableError("a move that pays can happen any number of times")
        waiting = [_Route(start, nothing, transitions.staying[start], self.row(transitions.ends[start][start]))]
        for route in waiting:
            yield route
            assert route.occupancy is not None
            for move in (move for move in transitions.exits.get(route.state, ()) if inner[move].any()):
                staying = transitions.staying.get(move[1], 1.0)
                inflow = route.occupancy * transitions.force[move] / staying
                chance = transitions.rule.integral(inflow) * np.exp(-transitions.hazard.get(move[1], 0.0))
                claim = claims.get(move, np.zeros((1, 1)))
                claimed = route.claimed + self.row(claim[0] if varies_within_steps(claim) else claim)
                waiting.append(
                    _Route(move[1], claimed, staying * transitions.rule.running_integral(inflow), self.row(chance))
                )

    def last_move(self, start: int, number: int, move: Move) -> tuple[Floats, Floats, Floats | None]:
        """By step, the chance of ending that route with this move; then what is paid, and the density, by node."""
        if (key := (start, number, move)) not in self._last_moves:
            transitions, running, route = self.transitions, self.payments.running, self.routes(start)[number]
            rest = self.value[move[1]] - self.row(self.payments.opening.get(move[1], 0.0))
            paid = route.claimed + rest + self.payments.claims.get(move, 0.0) + np.zeros((1, 1, 1))
            if transitions.rule is None:
                self._last_moves[key] = self.row(transitions.counts[start][move]), paid[:, 0], None
            else:
                assert route.occupancy is not None
                density = route.occupancy * transitions.force[move]
                nodes = np.zeros_like(density)
                paid = paid + transitions.rule.running_integral(
                    running.get(move[0], 0.0) - running.get(move[1], 0.0) + nodes
                )
                self._last_moves[key] = self.row(transitions.rule.integral(density)), paid[:, 0], density[:, 0]
        return self._last_moves[key]

    def run(self, live: dict[int, Outcomes]) -> None:
        discount, factors = 1.0, self.row(self.schedule.discount)
        for step in range(self.first, self.count):
            drifted: dict[int, list[Outcomes]] = {}
            for state, (values, chances) in live.items():
                self.schedule.policy.budget.spend(20_000 + 60 * len(values), self.schedule.basis.span)
                if self.settled[state][step] or step == self.count - 1:
                    self.finished.append((values + discount * self.value[state][step], chances))
                else:
                    opened = values + discount * self.paid(self.payments.opening, state, step)
                    self._drift(state, (opened, chances), step, discount, drifted)
            live = self._close(drifted, step, discount)
            discount *= factors[step]

    def _drift(
        self, start: int, outcomes: Outcomes, step: int, discount: float, drifted: dict[int, list[Outcomes]]
    ) -> None:
        (values, chances), rule = outcomes, self.transitions.rule
        running = self.payments.running.get(start)
        earned = float(rule.weights @ running[:, 0, step]) if rule and running is not None else 0.0
        for number, route in enumerate(self.routes(start)):
            if self.settled[route.state][step]:
                continue
            reached = values + discount * (earned + route.claimed[step]), chances * route.chance[step]
            drifted.setdefault(route.state, []).append(reached)
            for move in (move for move in self.transitions.exits.get(route.state, ()) if self.settled[move[1]][step]):
                chance, paid, density = self.last_move(start, number, move)
                if density is not None and chance[step] > 0 and np.ptp(paid[:, step]) * discount > 1e-13 * self.scale:
                    self.stretches.append((outcomes, discount * paid[:, step], density[:, step]))
                else:
                    self.finished.append((values + discount * paid[0, step], chances * chance[step]))

    def _close(self, drifted: dict[int, list[Outcomes]], step: int, discount: float) -> dict[int, Outcomes]:
        schedule, closed = self.schedule, dict[int, list[Outcomes]]()
        for state, parts in drifted.items():
            jumps = {b: c[0, step] for (a, b), c in schedule.chances.items() if a == state} or {state: 1.0}
            for target, chance in jumps.items():
                exit_ = self.payments.exits.get((state, target))
                for final, vests in schedule.vesting[target].items():
                    paid = self.paid(self.payments.closing, final, step) + (0.0 if exit_ is None else exit_[0, step])
                    if weight := chance * vests[0, min(step, vests.shape[1] - 1)]:
                        closed.setdefault(final, []).extend((v + discount * paid, c * weight) for v, c in parts)
        if (
            sum(len(values) for parts in (*closed.values(), self.finished[-1:]) for values, _ in parts)
            > limits.OUTCOMES
        ):
            raise NotEnumerableError(f"it has over {limits.OUTCOMES:,} outcomes")
        found = {state: parts[0] if len(parts) == 1 else merged(parts, self.scale) for state, parts in closed.items()}
        return {state: outcomes for state, outcomes in found.items() if outcomes[1].any()}


def enumerate_paths(prospective: Prospective, payments: Payments) -> Distribution:
    paths = _Paths(prospective, payments)
    if not prospective.is_over.any():
        initial = np.ravel(prospective.before_issue(payments.before))
        paths.run({state: (initial, np.ravel(weight)) for state, weight in prospective.entry.items()})
    stretches = None
    if paths.stretches and (rule := paths.transitions.rule):
        outcomes, paid, density = zip(*paths.stretches, strict=True)
        shape = np.repeat(np.arange(len(outcomes)), [len(values) for values, _ in outcomes])
        offset, weight = (np.concatenate(column) for column in zip(*outcomes, strict=True))
        stretches = Stretches(offset, weight, shape, rule.series(np.array(paid).T), rule.series(np.array(density).T))
    finished = paths.finished or ([] if stretches else [(np.zeros(1), np.ones(1))])
    return Distribution(*merged(finished, paths.scale), paths.scale, stretches)
