"""The equations that tie each stay to those that follow it, for a few cells at a time.

A policy enters a state at a *slot* of a cell: by a dated move as the cell begins (LANDED), just after that date's
closing payments (OPEN), or at any instant. Entries at any instant are a polynomial in time, held by its values at the
cell's nodes. With x the value of entering each slot, and K the chance that one entry leads next to another,

    x = paid + K x,    and for the expected numbers of entries,    m = first entries + K' m.

Amounts are discounted to the first date, so K has no interest in it. It is built a block of cells at a time and never
kept, so the work grows with the square of the term and the memory only with the term.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from thiele.arrays import Floats, Indexes, Numbers, total
from thiele.ir.contract import Cashflow, Phase
from thiele.projection.quadrature import rule
from thiele.stays.chain import RULE, Chain
from thiele.stays.pieces import Pieces, lagrange, pieces_of

LANDED, OPEN, NODES, SLOTS = 0, 1, slice(2, None), 2 + RULE.order
_NUMBERS_AT_ONCE = 60_000  # stays times pieces


class Stays:
    """Stays in one state. `reaching[part]` is the chance of still being in the stay as each of its pieces starts."""

    def __init__(self, chain: Chain, state: int, start: Floats, entered: Floats) -> None:
        self.chain, self.state, self.count = chain, state, len(start)
        self.parts = pieces_of(chain, state, start, entered)
        self.reaching: list[Floats] = []
        so_far = np.ones((self.count, 1))
        for part in self.parts:
            through = np.cumprod(np.hstack([so_far, part.staying]), axis=1)
            self.reaching.append(through[:, :-1])
            so_far = through[:, -1:]

    def each_part(self) -> Iterator[tuple[Pieces, Floats]]:
        return zip(self.parts, self.reaching, strict=True)

    def paid(self, cashflow: Cashflow) -> Floats:
        """The present value of what each stay itself pays, as [stay]."""
        if self.state not in cashflow.paying_states:
            return np.zeros(self.count)
        return total(
            (reaching * part.mean(part.paid(cashflow, True))).sum(axis=1) for part, reaching in self.each_part()
        )

    def onward(self, target: int, first_cell: int) -> Floats | None:
        """The chance that each stay leads next to each slot of that state, as [stay, cell from `first_cell`, slot]."""
        if target not in self.parts[0].moving and target not in self.parts[0].landing:
            return None
        cells = len(self.chain.dates) - first_cell
        found = np.zeros((self.count, cells, SLOTS))
        for part, reaching in self.each_part():
            weights = reaching * part.moving[target] if target in part.moving else None
            if part.is_whole_cells:
                own = slice(part.cell[0, 0] - first_cell, part.cell[0, -1] - first_cell + 1)
                if weights is not None:
                    found[:, own, NODES] += weights.transpose(1, 2, 0)
                if target in part.landing:
                    found[:, own.start + 1 : own.stop + 1, LANDED] += reaching * part.landing[target]
                continue
            places = ((np.arange(self.count)[:, None] * cells + part.cell - first_cell) * SLOTS).ravel()
            for node, shares in enumerate(part.node_shares if weights is not None else ()):
                np.add.at(found.reshape(-1), places + (NODES.start + node), (shares * weights).sum(axis=0).ravel())
            if target in part.landing:
                np.add.at(found.reshape(-1), places + (SLOTS + LANDED), (reaching * part.landing[target]).ravel())
        return found


class Block:
    """The cells from `first` up to `last`. Its equations are in the order [cell, state, slot], for `states`."""

    def __init__(self, chain: Chain, states: list[int], first: int, last: int) -> None:
        self.chain, self.states, self.first, self.last = chain, states, first, last
        self.stays: dict[int, Stays] = {}
        self.to_slots: dict[int, Floats] = {}  # [cell * slot, stay]: a slot's value, from those of the stays
        for state in states:
            times, self.to_slots[state] = self._entries(state)
            self.stays[state] = Stays(chain, state, times, times)

    def _entries(self, state: int) -> tuple[Floats, Floats]:
        """The times of entry that stand for all others, and the weights that project their values on the slots."""
        dates, cells = self.chain.dates[self.first : self.last + 1], self.last - self.first
        if not self.chain.is_entered_at_any_time(state) or dates[-1] == dates[0]:
            times, weights = np.zeros(0), np.zeros(0)
        else:
            times, weights = entry_points(self.chain, state, dates)
        cell = np.searchsorted(dates, times) - 1
        width = np.diff(dates)[cell]
        to_slots = np.zeros((cells, SLOTS, cells + len(times)))
        to_slots[np.arange(cells), OPEN, np.arange(cells)] = 1.0
        shares = lagrange((times - dates[cell]) / width) * weights / width / RULE.weights[:, None]
        to_slots[cell, NODES, cells + np.arange(len(times))] = shares.T
        return np.append(dates[:-1], times), to_slots.reshape(cells * SLOTS, -1)

    @cached_property
    def onward(self) -> Floats:
        """K, as [this block's slot, cell from its first, state, slot]."""
        cells, later = self.last - self.first, len(self.chain.dates) - self.first
        found = np.zeros((cells, len(self.states), SLOTS, later, len(self.states), SLOTS))
        for row, state in enumerate(self.states):
            for place, target in enumerate(self.states):
                if (chances := self.stays[state].onward(target, self.first)) is not None:
                    reach = later if state in self.chain.clocked else cells + 1
                    by_slot = self.to_slots[state] @ chances[:, :reach].reshape(len(chances), -1)
                    found[:, row, :, :reach, place] = by_slot.reshape(cells, SLOTS, reach, SLOTS)
            for cell in range(cells):
                if (vested := self.chain.vested(state, self.first + cell)) in self.states:
                    found[cell, row, LANDED, cell, self.states.index(vested), OPEN] = 1.0
        return found.reshape(cells * len(self.states) * SLOTS, later, len(self.states), SLOTS)

    @cached_property
    def _among_themselves(self) -> Floats:
        count = len(self.onward)
        own: Floats = np.eye(count) - self.onward[:, : self.last - self.first].reshape(count, count)
        return own

    def solve(self, paid: Floats, values: Floats) -> None:
        """Fill in this block's part of `values`, which is [cell, state, slot, what] and is known for later cells."""
        count, later = len(self.onward), values[self.last :]
        known = self.onward[:, self.last - self.first :].reshape(count, -1) @ later.reshape(-1, values.shape[-1])
        values[self.first : self.last] = np.linalg.solve(
            self._among_themselves, paid.reshape(count, -1) + known
        ).reshape(paid.shape)

    def spread(self, entries: Floats) -> None:
        """Complete this block's part of `entries`, which is [cell, state, slot], and add what it leads to later."""
        own = entries[self.first : self.last]
        own[:] = np.linalg.solve(self._among_themselves.T, own.ravel()).reshape(own.shape)
        entries[self.last :] += np.tensordot(own.ravel(), self.onward[:, self.last - self.first :], 1)

    def by_slot(self, by_stay: dict[int, Floats]) -> Floats:
        """From a value for each stay to [cell, state, slot]."""
        return np.stack([(self.to_slots[state] @ by_stay[state]).reshape(-1, SLOTS) for state in self.states], axis=1)

    def paid_on_landing(self, cashflow: Cashflow, is_discounted: bool = True) -> Floats:
        """The closing payments of a policy that has only just come to each state, as [cell, state]."""
        found = np.zeros((self.last - self.first, len(self.states)))
        if cashflow.timing.phase is Phase.CLOSING:
            cells = np.arange(self.first, self.last)
            for place, state in enumerate(self.states):
                vested = np.array([self.chain.vested(state, cell) for cell in cells.tolist()])
                for each in np.unique(vested).tolist():
                    found[vested == each, place] = closing_on_landing(
                        self.chain, each, cells[vested == each], cashflow, is_discounted
                    )
        return found


def closing_on_landing(chain: Chain, state: int, cells: Indexes, cashflow: Cashflow, is_discounted: bool) -> Numbers:
    """What closes the cell before each of those, for a policy whose time in that state is then 0."""
    if state not in cashflow.paying_states or state not in chain.states:
        return 0.0
    dates, before = chain.dates[cells][:, None], np.maximum(cells - 1, 0)[:, None]
    instant = Pieces(chain, state, dates, dates, dates, before, cells[:, None] < 0, cells[:, None] > 0, moves=False)
    return np.ravel(instant.paid(cashflow, is_discounted).closing + np.zeros(instant.shape))


def entry_points(chain: Chain, state: int, dates: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights for integrating over the time of entry, between those dates.

    The value of entering jumps or kinks wherever a cut of the stay comes to fall on a date, so the cells are cut there.
    """
    cuts = chain.cuts[state]
    reflected = (chain.dates[chain.dates > dates[0], None] - cuts[cuts > 1e-3]).ravel()
    edges = np.unique(np.append(dates, reflected[(reflected > dates[0]) & (reflected < dates[-1])]))
    is_date = np.isin(edges, dates)
    is_crowded = np.append(False, np.diff(edges) < 1e-7) | np.append((np.diff(edges) < 1e-7) & is_date[1:], False)
    edges = edges[is_date | ~is_crowded]
    own = RULE if len(edges) < 4 * len(dates) else rule(3)
    times, weights = edges[:-1] + np.diff(edges) * own.nodes[:, 0], np.diff(edges) * own.weights[:, None]
    return times.T.ravel(), weights.T.ravel()


def block_edges(chain: Chain) -> list[tuple[int, int]]:
    """Blocks of cells whose stays together have about as many pieces as stay in the processor's cache."""
    count = len(chain.dates) - 1
    per_cell = max(
        [5.0, *(len(entry_points(chain, s, chain.dates[: min(count, 13)])[0]) / 12 for s in chain.clocked if count > 1)]
    )
    edges = [0]
    while edges[-1] < count:
        pieces = count - edges[-1] + max(map(len, chain.cuts.values()))
        edges.append(
            min(
                edges[-1]
                + int(np.clip(_NUMBERS_AT_ONCE / (per_cell * pieces), 2, 40 / np.sqrt(len(chain.states) / 2))),
                count,
            )
        )
    return list(pairwise(edges))
