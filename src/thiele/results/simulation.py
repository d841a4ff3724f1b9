"""Seeded simulation of one policy's present value, for where its paths cannot be listed.

Time is laid out as a row of cells. Each step has one for its opening payments, several for its transitions,
then one each for dated moves, guarantees and closing payments. A path jumps from move to move along it.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from thiele.arrays import Floats, Indexes, Numbers, varies_within_steps
from thiele.projection.payments import Payments
from thiele.results.prospective import Prospective

_LOT = 2_000_000
_CERTAIN = 50.0  # a hazard that nobody outlasts


class _Lane(NamedTuple):
    """One state along the cells: hazard and payments summed to each edge, and its moves by cell."""

    hazard: Floats
    paid: Floats
    targets: Indexes
    shares: Floats
    claims: Floats
    rises: Floats  # by how much a claim grows across the cell

    def hazard_at(self, place: Floats) -> Floats:
        """Exits are spread evenly over a cell, which holds even where they are certain."""
        cell = place.astype(np.intp)
        within: Floats = np.log1p((place - cell) * np.expm1(self.hazard[cell] - self.hazard[cell + 1]))
        return self.hazard[cell] - within


class _Cells:
    def __init__(self, prospective: Prospective, payments: Payments) -> None:
        self.schedule, self.payments = prospective.schedule, payments
        self.transitions, self.count = self.schedule.transitions, self.schedule.grid.count
        self.inner = 1 if self.transitions.rule is None else 64 if self.count < 1_000 else 16
        self.width, self.first = self.inner + 4, int(prospective.index.item())
        factors = np.broadcast_to(self.schedule.discount, (1, self.count))[0].copy()
        factors[: self.first] = 1.0
        self.discount = np.concatenate([[1.0], np.cumprod(factors)[:-1]])[:, None]

    def along(self, values: Numbers, fractions: Floats) -> Floats:
        """As [step, fraction], by the polynomial through the nodes if the values have them."""
        if varies_within_steps(values) and self.transitions.rule:
            series = self.transitions.rule.series(np.asarray(values))[:, 0]
            return np.asarray(legendre.legval(2 * fractions - 1, series), dtype=float)
        return np.broadcast_to(np.reshape(values, (-1, 1)), (self.count, len(fractions)))

    def lane(self, state: int) -> _Lane:
        transitions, payments, inner, one = self.transitions, self.payments, self.inner, np.ones(1)
        edges = np.linspace(0, 1, inner + 1)
        middles, drifting = (edges[1:] + edges[:-1]) / 2, slice(1, inner + 1)
        hazard, paid = np.zeros((2, self.count, self.width))
        paid[:, :1], paid[:, -1:] = (
            self.along(part.get(state, 0.0), one) for part in (payments.opening, payments.closing)
        )
        paid[:, drifting] = self.along(payments.running.get(state, 0.0), middles) / inner
        targets = sorted(
            {*self.schedule.matrix[state], *self.schedule.vesting[state]} - {state}
            | {b for a, b in self.schedule.chances if a == state != b}
        )
        shares, claims, rises = np.zeros((3, len(targets), self.count, self.width))
        if state in transitions.exits:
            staying = np.array(self.along(transitions.staying.get(state, 1.0), edges))
            staying[:, 0], staying[:, -1:] = 1.0, self.along(np.exp(-transitions.hazard[state]), one)
            summed = -np.log(np.minimum.accumulate(np.clip(staying, 1e-200, 1.0), axis=1))
            hazard[:, drifting] = np.diff(summed)
        for move in transitions.exits.get(state, ()):
            density = transitions.force[move] * transitions.staying[state] if transitions.rule else 1.0
            shares[targets.index(move[1]), :, drifting] = np.maximum(self.along(density, middles), 1e-300)
            at_edges = self.along(payments.claims.get(move, 0.0), edges)
            claims[targets.index(move[1]), :, drifting] = at_edges[:, :-1]
            rises[targets.index(move[1]), :, drifting] = np.diff(at_edges)
        dated = {b: chance for (a, b), chance in self.schedule.chances.items() if a == state}
        for cell, row in ((inner + 1, dated), (inner + 2, self.schedule.vesting[state])):
            for target, chance in row.items():
                if target == state:
                    hazard[:, cell] = -np.log(self.along(chance, one)[:, 0])
                else:
                    shares[targets.index(target), :, cell] = self.along(chance, one)[:, 0]
                    claims[targets.index(target), :, cell] = self.along(payments.exits.get((state, target), 0.0), one)[
                        :, 0
                    ]
        flat = (len(targets), self.count * self.width)
        summed_hazard, summed_paid = (
            np.concatenate([[0.0], np.cumsum(a)]) for a in (np.minimum(hazard, _CERTAIN), paid * self.discount)
        )
        return _Lane(
            summed_hazard,
            summed_paid,
            np.array(targets),
            np.cumsum(shares, axis=0).reshape(flat),
            (claims * self.discount).reshape(flat),
            (rises * self.discount).reshape(flat),
        )


def _between(summed: Floats, place: Floats) -> Floats:
    cell = np.minimum(place.astype(int), len(summed) - 2)
    found: Floats = summed[cell] + (place - cell) * (summed[cell + 1] - summed[cell])
    return found


def simulate(prospective: Prospective, payments: Payments, paths: int, seed: int) -> Floats:
    """The present values of that many independent policies. They are drawn in lots, to keep memory in bounds."""
    cells, random, lanes = _Cells(prospective, payments), np.random.default_rng(seed), dict[int, _Lane]()
    values = np.empty(paths)
    for start in range(0, paths, _LOT):
        values[start : start + _LOT] = _draw(prospective, cells, lanes, random, min(_LOT, paths - start))
    return values


def _draw(
    prospective: Prospective, cells: _Cells, lanes: dict[int, _Lane], random: "np.random.Generator", paths: int
) -> Floats:
    payments = cells.payments
    end = cells.count * cells.width
    values: Floats = np.zeros(paths) + np.ravel(prospective.before_issue(payments.before))
    place, state = np.full(paths, float(cells.first * cells.width)), np.full(paths, next(iter(prospective.entry)))
    going = np.arange(0 if prospective.is_over.any() else paths)
    while going.size:
        prospective.valuation.budget.spend(20_000 + 25 * going.size, prospective.schedule.basis.span)
        now = state[going]
        for number in np.unique(now).tolist():
            lane, these = lanes.get(number) or lanes.setdefault(number, cells.lane(number)), going[now == number]
            reached = lane.hazard_at(place[these]) + random.exponential(size=these.size)
            cell = np.minimum(lane.hazard.searchsorted(reached, side="right"), end) - 1
            moves = reached < lane.hazard[-1]
            inside = np.expm1(lane.hazard[cell] - reached) / np.expm1(lane.hazard[cell] - lane.hazard[cell + 1])
            is_dated = cell % cells.width > cells.inner
            stop = np.where(moves, cell + np.where(is_dated, 1.0, inside), end)
            values[these] += _between(lane.paid, stop) - _between(lane.paid, place[these])
            place[these], these, cell, inside = stop, these[moves], cell[moves], inside[moves]
            if these.size:
                way = (lane.shares[:, cell] <= random.random(these.size) * lane.shares[-1, cell]).sum(axis=0)
                way = np.minimum(way, len(lane.targets) - 1)
                values[these] += lane.claims[way, cell] + inside * lane.rises[way, cell]
                state[these] = lane.targets[way]
        going = going[place[going] < end]
    return values
