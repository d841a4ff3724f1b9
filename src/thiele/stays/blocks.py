"""The equations that tie each stay to those that follow it, for a few cells at a time.

With x the value of entering a state at each slot, and K the chance that one entry leads next to another,

    x = paid + K x,    and for the expected numbers of entries,    m = first entries + K' m.

Amounts are discounted to the first date, so K has no interest in it. It is built a block of cells at a time and never
kept, so the work grows with the square of the term and the memory only with the term.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from thiele.arrays import Floats, Indexes, Numbers
from thiele.ir.contract import Cashflow, Phase
from thiele.projection.quadrature import rule
from thiele.stays.chain import Chain
from thiele.stays.cuts import RULE
from thiele.stays.pieces import Pieces, lagrange
from thiele.stays.stays import LANDED, NODES, OPEN, SLOTS, Leg, Stays

_MOST_STAYS = 400


class _Projection:
    """From a value for each stay to one for each slot.

    The stays are one at each date, and then those at any instant.
    """

    def __init__(self, dates: Floats, times: Floats, weights: Floats) -> None:
        self.cells, cell = len(dates) - 1, np.searchsorted(dates, times) - 1
        self.count, width = self.cells + len(times), np.diff(dates)[cell]
        at_nodes = lagrange((times - dates[cell]) / width) * weights / width / RULE.weights[:, None]
        # Each cell has its own stays, as [cell, place]. One that has fewer than the others is padded with no share.
        place = 1 + np.arange(len(times)) - np.searchsorted(cell, cell)
        self.stays = np.zeros((self.cells, place.max(initial=0) + 1), np.intp)
        self.shares = np.zeros((self.cells, SLOTS, self.stays.shape[1]))
        self.stays[:, 0], self.shares[:, OPEN, 0] = np.arange(self.cells), 1.0
        self.stays[cell, place], self.shares[cell, NODES, place] = np.arange(self.cells, self.count), at_nodes.T

    def of(self, by_stay: Floats) -> Floats:
        """From [stay, ...] to [cell, slot, ...]."""
        by_slot = self.shares @ by_stay.reshape(len(by_stay), -1)[self.stays]
        return by_slot.reshape(self.cells, SLOTS, *by_stay.shape[1:])

    def spread(self, entries: Floats) -> Floats:
        """The transpose: from the entries at each [cell, slot] to the number of each stay."""
        numbers = np.einsum("cs,csp->cp", entries, self.shares)
        return np.bincount(self.stays.ravel(), numbers.ravel(), self.count).astype(float)


class Block:
    """The cells from `first` up to `last`, with the stays in each of `states` that begin in them."""

    def __init__(self, chain: Chain, states: list[int], first: int, last: int, may_interpolate: bool = True) -> None:
        self.chain, self.states, self.first, self.last = chain, states, first, last
        self.stays: dict[int, Stays] = {}
        self.to_slots: dict[int, _Projection] = {}
        dates = chain.dates[first : last + 1]
        for state in states:
            has_entries = chain.is_entered_at_any_time(state) and dates[-1] > dates[0]
            times, weights = entry_points(chain, state, dates) if has_entries else (np.zeros(0), np.zeros(0))
            self.to_slots[state], times = _Projection(dates, times, weights), np.append(dates[:-1], times)
            self.stays[state] = Stays(chain, state, times, times, may_interpolate)

    @cached_property
    def _onward(self) -> list[tuple[int, Leg, int, int, Floats]]:
        return [(row, *each) for row, state in enumerate(self.states) for each in self.stays[state].onward(self.states)]

    @cached_property
    def _within(self) -> tuple[Floats, Floats]:
        """K within the block as [cell, entry, cell, entry], and the inverse of 1 - K within each cell."""
        cells, count = self.last - self.first, len(self.states)
        found = np.zeros((cells, count, SLOTS, cells, count, SLOTS))
        for row, leg, place, first, chances in self._onward:
            if first < self.last:
                own = leg.to_stays(chances[:, : self.last - first])
                by_slot = self.to_slots[self.states[row]].of(own)
                found[:, row, :, first - self.first : first - self.first + own.shape[1], place] += by_slot
        for row, state in enumerate(self.states):
            for cell in range(cells):
                if (vested := self.chain.vested(state, self.first + cell)) in self.states:
                    found[cell, row, LANDED, cell, self.states.index(vested), OPEN] = 1.0
        within = found.reshape(cells, count * SLOTS, cells, count * SLOTS)
        each = np.arange(cells)
        return within, np.linalg.inv(np.eye(count * SLOTS) - within[each, :, each]).astype(float)

    def solve(self, paid: Floats, values: Floats) -> None:
        """Fill in this block's part of `values`, which is [cell, state, slot, what] and is known for later cells."""
        known, (within, inverses) = paid.copy(), self._within
        for row, leg, place, first, chances in self._onward:
            beyond = values[max(self.last, first) : first + chances.shape[1], place].reshape(-1, values.shape[-1])
            later = chances[:, max(self.last - first, 0) :].reshape(len(chances), -1) @ beyond
            known[:, row] += self.to_slots[self.states[row]].of(leg.to_stays(later))
        own = known.reshape(len(known), -1, values.shape[-1])
        for cell in range(len(own) - 1, -1, -1):
            own[cell] = inverses[cell] @ (
                own[cell] + np.einsum("acb,cbw->aw", within[cell, :, cell + 1 :], own[cell + 1 :])
            )
        values[self.first : self.last] = known

    def spread(self, entries: Floats) -> dict[int, Floats]:
        """Complete this block's part of `entries`, which is [cell, state, slot], and add what it leads to later.

        It gives the expected number of each state's stays.
        """
        own, (within, inverses) = entries[self.first : self.last].reshape(self.last - self.first, -1), self._within
        for cell in range(len(own)):
            own[cell] = (own[cell] + np.einsum("ca,cab->b", own[:cell], within[:cell, :, cell])) @ inverses[cell]
        numbers = {
            state: self.to_slots[state].spread(entries[self.first : self.last, row])
            for row, state in enumerate(self.states)
        }
        for row, leg, place, first, chances in self._onward:
            later = np.einsum(
                "r,rcs->cs", leg.to_rows(numbers[self.states[row]]), chances[:, max(self.last - first, 0) :]
            )
            entries[max(self.last, first) : first + chances.shape[1], place] += later
        return numbers

    def by_slot(self, by_stay: dict[int, Floats]) -> Floats:
        """From a value for each stay to [cell, state, slot]."""
        return np.stack([self.to_slots[state].of(by_stay[state]) for state in self.states], axis=1)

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


def closing_on_landing(
    chain: Chain, state: int, cells: Indexes, cashflow: Cashflow, is_discounted: bool, time_in_state: float = 0.0
) -> Numbers:
    """What closes the cell before each of those, for a policy that has then been so long in that state."""
    if cashflow.timing.phase is not Phase.CLOSING or state not in cashflow.paying_states or state not in chain.states:
        return 0.0
    dates, before = chain.dates[cells][:, None], np.maximum(cells - 1, 0)[:, None]
    entered = dates - time_in_state
    instant = Pieces(chain, state, entered, dates, dates, before, cells[:, None] < 0, cells[:, None] > 0, moves=False)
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


def block_edges(chain: Chain, first: int = 0, last: int | None = None) -> list[tuple[int, int]]:
    """Blocks of up to two years of months, over the cells from `first` up to `last`.

    They are shorter where each cell has many stays, or there are many states.
    """
    count, first_year = len(chain.dates) - 1 if last is None else last, chain.dates[first:-1][:13]
    stays = [len(entry_points(chain, state, first_year)[0]) / 12 for state in chain.clocked if len(first_year) > 1]
    cells = int(np.clip(_MOST_STAYS / max([5.0, *stays]), 2, 24 if len(chain.states) < 8 else 8))
    return list(pairwise([*range(first, count, cells), count]))
