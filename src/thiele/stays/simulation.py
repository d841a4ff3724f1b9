"""Drawing paths of a policy with a second clock, a cell at a time.

A move at any instant falls on one of its piece's nodes.
"""

from typing import NamedTuple

import numpy as np

from thiele.arrays import Floats, Indexes, Numbers, total
from thiele.evaluate.moment import INSTANT
from thiele.stays.blocks import closing_on_landing
from thiele.stays.chain import Chain
from thiele.stays.pieces import first_pieces
from thiele.stays.values import Multiples, combined, paid_by, paying_states


class _Endings(NamedTuple):
    """Each way that some stays can go in their cell, as [stay, way]. `is_a_move` marks those that restart the clock."""

    chance: Floats
    paid: Floats
    time: Floats
    state: Indexes
    is_a_move: Indexes
    has_landed: Indexes


def _endings(chain: Chain, multiples: Multiples, state: int, start: Floats, entered: Floats) -> _Endings:
    part, _ = first_pieces(chain, state, start, entered, to_the_end=False)
    paid = combined([(multiple, part.paid(cashflow, True)) for multiple, cashflow in multiples])
    at_nodes, at_end, in_all = paid_by(part, paid, np.zeros((len(start), 1)))
    through = np.cumprod(np.hstack([np.ones((len(start), 1)), part.staying]), axis=1)
    ways: list[tuple[Numbers, Numbers, Numbers, int, bool, bool]] = [
        (through[:, -1:], in_all, part.steps.end[:, -1:], state, False, False)
    ]
    for target, chances in part.moving.items():
        amounts = at_nodes + paid.claims.get(target, 0.0)
        ways += [
            (through[:, :-1] * chances[node], amounts[node], part.nodes[node], target, True, False)
            for node in range(len(chances))
        ]
    for target, chance in part.landing.items():
        ways.append(
            (
                through[:, :-1] * chance,
                at_end + paid.exits.get(target, 0.0),
                part.steps.end,
                target,
                target != state,
                True,
            )
        )
    columns = [np.hstack([np.broadcast_to(way[field], np.shape(way[0])) for way in ways]) for field in range(6)]
    return _Endings(*columns)


def simulate(
    chain: Chain, multiples: Multiples, state: int, time: float, entered: float, paths: int, seed: int
) -> Floats:
    """The present values, at `time`, of that many independent policies."""
    random, paying = np.random.default_rng(seed), paying_states(chain)
    values, times, since = np.zeros(paths), np.full(paths, time), np.full(paths, entered)
    states, is_waiting = np.full(paths, state), np.full(paths, state in paying and time <= chain.end + INSTANT)
    last = len(chain.dates) - 2
    for cell in range(int(np.searchsorted(chain.dates[:-1], time + INSTANT)) - 1, last + 1):
        going, landed = np.flatnonzero(is_waiting), [np.zeros(0, np.intp)]
        while going.size:
            chain.policy.budget.spend(going.size, chain.basis.span)
            for each, own in [(each, going[states[going] == each]) for each in np.unique(states[going]).tolist()]:
                keys = times[own] + 1j * (since[own] if each in chain.clocked else 0.0)
                distinct, stay = (
                    (keys[:1], np.zeros(len(own), np.intp))
                    if (keys == keys[0]).all()
                    else np.unique(keys, return_inverse=True)
                )
                endings = _endings(chain, multiples, each, distinct.real, distinct.imag)
                summed = np.cumsum(endings.chance, axis=1)
                ladder = (summed / summed[:, -1:] + np.arange(len(distinct))[:, None]).ravel()
                way = np.minimum(
                    ladder.searchsorted(stay + random.random(len(own)), side="right"), (stay + 1) * summed.shape[1] - 1
                )
                values[own] += endings.paid.ravel()[way]
                times[own], states[own] = endings.time.ravel()[way], endings.state.ravel()[way]
                since[own] = np.where(endings.is_a_move.ravel()[way], times[own], since[own])
                landed.append(own[endings.has_landed.ravel()[way] > 0])
            is_waiting[going] = np.isin(states[going], paying)
            going = going[is_waiting[going] & (times[going] < chain.dates[cell + 1] - INSTANT)]
        if cell < last:
            times[is_waiting] = chain.dates[cell + 1]
            _land(chain, multiples, cell + 1, np.concatenate(landed), states, values)
    found: Floats = values / chain.discount(np.full((1, 1), min(time, chain.end)))[0, 0]
    return found


def _land(chain: Chain, multiples: Multiples, cell: int, paths: Indexes, states: Indexes, values: Floats) -> None:
    """Open any guarantee for those paths, and pay what closes the cell before."""
    for state, own in [(each, paths[states[paths] == each]) for each in np.unique(states[paths]).tolist()]:
        states[own] = vested = chain.vested(state, cell)
        values[own] += total(
            multiple * closing_on_landing(chain, vested, np.array([cell]), cashflow, True)
            for multiple, cashflow in multiples
        )
