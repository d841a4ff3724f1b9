"""The backward pass: the value of entering each state at each time, and from that the value during any stay."""

from collections.abc import Sequence
from copy import copy
from math import comb

import numpy as np

from thiele.arrays import Floats, Numbers, total
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import Cashflow
from thiele.ir.model import leading_to
from thiele.stays.blocks import Block, block_edges
from thiele.stays.chain import Chain
from thiele.stays.cuts import RULE
from thiele.stays.pieces import Paid, Pieces
from thiele.stays.stays import LANDED, NODES, OPEN, SLOTS, Stays

Multiples = Sequence[tuple[float, Cashflow]]

_STAYS_AT_ONCE = 200
_DATES_AT_ONCE = 500


def paying_states(chain: Chain) -> list[int]:
    """The states from which something may yet be paid."""
    count = len(chain.model.states)
    paying = {state % count for cashflow in chain.cashflows for state in cashflow.paying_states}
    leading = leading_to(paying, [move for move, _ in chain.model.causes])
    return [state for state in chain.states if state % count in leading]


def _on_entering(part: Pieces, values: Floats, place: int) -> tuple[Floats, Floats]:
    """The values of a move to the state at that place, at each node of each piece and by a dated move at its end.

    `values` is [cell, state, slot, what], and these are [node, stay, piece, what] and [stay, piece, what].
    """
    at_nodes = np.moveaxis(values[part.cell, place, NODES], 2, 0)
    if not part.is_whole_cells:
        at_nodes = np.einsum("aqsp,aspw->qspw", part.node_shares, at_nodes)
    return at_nodes, values[part.cell + 1, place, LANDED]


class Values:
    """Each of the chain's cashflows, valued.

    `entering` is [cell, state, slot, cashflow], in money of the first date.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain, self.states = chain, paying_states(chain)
        self.entering = np.zeros((len(chain.dates), len(self.states), SLOTS, len(chain.cashflows)))
        self._solve(block_edges(chain))

    def _solve(self, blocks: list[tuple[int, int]]) -> None:
        chain = self.chain
        for first, last in blocks[::-1] if self.states else ():
            block = Block(chain, self.states, first, last)
            paid = np.zeros_like(self.entering[first:last])
            for place, cashflow in enumerate(chain.cashflows):
                paid[..., place] = block.by_slot({state: stays.paid(cashflow) for state, stays in block.stays.items()})
                paid[:, :, LANDED, place] = block.paid_on_landing(cashflow)
            block.solve(paid, self.entering)

    def at(self, state: int, times: Floats, entered: Floats) -> Floats:
        """The values at those times, as [time, cashflow], for policies in that state since those times."""
        found = np.zeros((len(times), len(self.chain.cashflows)))
        if state not in self.states or not len(times):
            return found
        if not self.chain.dates_needed(state, times, entered).size:
            return self._on_this_grid(state, times, entered)
        place = np.unique(times, return_inverse=True)[1]
        for lot in range(place.max() // _DATES_AT_ONCE + 1):
            own = place // _DATES_AT_ONCE == lot
            finer = self._refined(self.chain.dates_needed(state, times[own], entered[own]), times[own].min())
            found[own] = finer._on_this_grid(state, times[own], entered[own])
        return found

    def _refined(self, more: Floats, start: float) -> "Values":
        """The values from `start` on, with those further dates. The cells after the last of them are as they were."""
        if not more.size:
            return self
        finer, kept = copy(self), int(np.searchsorted(self.chain.dates, more[-1]))
        finer.chain = self.chain.with_dates(more)
        finer.entering = np.zeros((len(finer.chain.dates), *self.entering.shape[1:]))
        finer.entering[kept + len(more) :] = self.entering[kept:]
        first = max(int(np.searchsorted(finer.chain.dates, start + INSTANT)) - 1, 0)
        finer._solve(block_edges(finer.chain, first, kept + len(more)))
        return finer

    def _on_this_grid(self, state: int, times: Floats, entered: Floats) -> Floats:
        chain, dates = self.chain, self.chain.dates[:-1]
        found = np.zeros((len(times), len(chain.cashflows)))
        is_over, times = times > dates[-1] + INSTANT, np.clip(times, dates[0], dates[-1])
        cell = np.searchsorted(dates, times + INSTANT) - 1
        is_on_a_date = times - dates[cell] <= INSTANT
        is_an_entry = is_on_a_date & ((state not in chain.clocked) | (np.abs(times - entered) <= INSTANT))
        found[is_an_entry] = self.entering[cell[is_an_entry], self.states.index(state), OPEN]
        # Those on dates can share a stay, if they have been in it since the same time.
        rest = np.flatnonzero(~is_an_entry & ~is_over)
        keys = np.stack([entered[rest], np.where(is_on_a_date[rest], -1.0, times[rest])], axis=1)
        _, examples, stay = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        start = np.full(len(examples), np.inf)
        np.minimum.at(start, stay, times[rest])
        for low in range(0, len(start), _STAYS_AT_ONCE):
            own, lot = (stay >= low) & (stay < low + _STAYS_AT_ONCE), slice(low, low + _STAYS_AT_ONCE)
            by_cell = self._through_stays(state, start[lot], entered[rest[examples[lot]]])
            found[rest[own]] = by_cell[stay[own] - low, cell[rest[own]]]
        return np.where(is_over[:, None], 0.0, found / chain.discount(times[None]).T)

    def _through_stays(self, state: int, start: Floats, entered: Floats) -> Floats:
        """The value as each stay comes to each cell, or starts in it, as [stay, cell, cashflow]."""
        chain, rows = self.chain, np.arange(len(start))
        by_cell, value = (
            np.zeros((len(start), len(chain.dates), len(chain.cashflows))),
            np.zeros((len(start), len(chain.cashflows))),
        )
        for part in [leg.pieces for leg in Stays(chain, state, start, entered).legs[::-1]]:
            gained = np.stack([part.mean(part.paid(cashflow, True)) for cashflow in chain.cashflows], axis=2)
            for place, target in enumerate(self.states):
                at_nodes, on_landing = _on_entering(part, self.entering, place)
                if target in part.moving:
                    gained += (part.moving[target][..., None] * at_nodes).sum(axis=0)
                if target in part.landing:
                    gained += part.landing[target][..., None] * on_landing
            cells = np.broadcast_to(part.cell, part.shape)
            for piece in range(part.shape[1] - 1, -1, -1):
                value = gained[:, piece] + part.staying[:, piece, None] * value
                by_cell[rows, cells[:, piece]] = value
        return by_cell


class Moments:
    """The raw moments of one present value, up to `order`. `entering` is [cell, state, slot, power from 1]."""

    def __init__(self, chain: Chain, multiples: Multiples, order: int) -> None:
        self.chain, self.multiples, self.order, self.states = chain, multiples, order, paying_states(chain)
        self.entering = np.zeros((len(chain.dates), len(self.states), SLOTS, order))
        for first, last in block_edges(chain)[::-1] if self.states else ():
            block = Block(chain, self.states, first, last, may_interpolate=False)
            amounts = {state: self._amounts(stays) for state, stays in block.stays.items()}
            closing = total(multiple * block.paid_on_landing(cashflow) for multiple, cashflow in multiples)
            for power in range(1, order + 1):
                # This power's own values are still 0 in the block, and are left out beyond it, since K has them.
                lower = self.entering * (np.arange(order) < power - 1)
                paid = block.by_slot(
                    {state: self._of_stays(stays, amounts[state], lower, power) for state, stays in block.stays.items()}
                )
                opens = np.stack(
                    [[self._opening(lower, state, cell) for state in self.states] for cell in range(first, last)]
                )
                paid[:, :, LANDED] = _power_of_a_sum(closing, opens, power)
                block.solve(paid[..., None], self.entering[..., power - 1 : power])

    def _opening(self, values: Floats, state: int, cell: int) -> Floats:
        vested = self.chain.vested(state, cell)
        found: Floats = values[cell, self.states.index(vested), OPEN] if vested in self.states else np.zeros(self.order)
        return found

    def _amounts(self, stays: Stays) -> list[Paid]:
        return [
            combined([(multiple, leg.pieces.paid(cashflow, True)) for multiple, cashflow in self.multiples])
            for leg in stays.legs
        ]

    def _of_stays(self, stays: Stays, amounts: list[Paid], values: Floats, power: int) -> Floats:
        """Over each way that a stay can end, the mean of (what it has paid + what follows) to that power."""
        found, so_far = np.zeros(stays.count), np.zeros((stays.count, 1))
        for leg, paid in zip(stays.legs, amounts, strict=True):
            part, reaching = leg.pieces, leg.reaching
            at_nodes, at_end, so_far = paid_by(part, paid, so_far)
            for target in part.moving.keys() | part.landing.keys():
                later = (
                    _on_entering(part, values, self.states.index(target))
                    if target in self.states
                    else (np.zeros(self.order),) * 2
                )
                if target in part.moving:
                    ending = _power_of_a_sum(at_nodes + paid.claims.get(target, 0.0), later[0], power)
                    found += (reaching * part.moving[target] * ending).sum(axis=(0, 2))
                if target in part.landing:
                    found += (
                        reaching
                        * part.landing[target]
                        * _power_of_a_sum(at_end + paid.exits.get(target, 0.0), later[1], power)
                    ).sum(axis=1)
        outlasting: Floats = found + leg.outlasting[:, 0] * so_far[:, 0] ** power
        return outlasting

    def at(self, state: int, time: float, entered: float) -> Floats:
        """The moments at that time, from the first up."""
        if state not in self.states or time > self.chain.end + INSTANT:
            return np.zeros(self.order)
        stays, powers = Stays(self.chain, state, np.array([time]), np.array([entered])), np.arange(1, self.order + 1)
        amounts = self._amounts(stays)
        found = np.array([self._of_stays(stays, amounts, self.entering, power)[0] for power in powers.tolist()])
        moments: Floats = found / self.chain.discount(np.full((1, 1), time))[0, 0] ** powers
        return moments


def combined(multiples: Sequence[tuple[float, Paid]]) -> Paid:
    opening, running, closing = (
        total(multiple * getattr(paid, name) for multiple, paid in multiples)
        for name in ("opening", "running", "closing")
    )
    found = Paid(opening, running, {}, {}, closing)
    for multiple, paid in multiples:
        for summed, amounts in ((found.claims, paid.claims), (found.exits, paid.exits)):
            for target, amount in amounts.items():
                summed[target] = summed.get(target, 0.0) + multiple * amount
    return found


def paid_by(part: Pieces, paid: Paid, so_far: Floats) -> tuple[Floats, Floats, Floats]:
    """All that a stay has paid by each node, by each piece's end before its closing payments, and by the part's end."""
    running = paid.running + np.zeros((RULE.order, *part.shape))
    closing = paid.closing * (part.state in part.chain.clocked)
    whole = paid.opening + RULE.integral(running) + closing
    at_end = so_far + np.cumsum(whole, axis=1) - closing
    return (
        at_end - RULE.integral(running) + RULE.running_integral(running),
        at_end,
        so_far + whole.sum(axis=1, keepdims=True),
    )


def _power_of_a_sum(known: Numbers, moments: Floats, power: int) -> Floats:
    """E[(known + X)^power], where the last axis of `moments` has those of X."""
    return known**power + total(
        comb(power, each) * known ** (power - each) * moments[..., each - 1] for each in range(1, power + 1)
    )
