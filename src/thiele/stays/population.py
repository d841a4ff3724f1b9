"""The forward pass: where policies are expected to be at each date, and what they are paid in each cell."""

from collections.abc import Sequence

import numpy as np

from thiele.arrays import Flags, Floats, Numbers
from thiele.evaluate.moment import INSTANT
from thiele.ir.model import Move, leading_to
from thiele.ir.nodes import Node
from thiele.stays.blocks import Block, block_edges
from thiele.stays.chain import Chain
from thiele.stays.pieces import Pieces
from thiele.stays.stays import LANDED, SLOTS, Stays


class Population:
    """One policy, followed from a time in a state. Each array is [cell], and the last cell is the chain's last date.

    `chances[state]` and `held[rule]` are as each cell opens: the chance of that state, and the mean of that rule for
    reserves, in the cells that `is_held` marks. `paid[cashflow]` is the expected amount, and `present[cashflow]` its
    value at the chain's first date. `counts[move]` is the expected number of those moves.
    """

    def __init__(
        self,
        chain: Chain,
        state: int,
        time: float,
        entered: float,
        rules: Sequence[Node] = (),
        is_held: Flags | None = None,
    ) -> None:
        self.chain, cells = chain, len(chain.dates) - 1
        self.is_held = np.zeros(cells, bool) if is_held is None else is_held
        self.chances = {each: np.zeros(cells) for each in chain.states}
        self.counts: dict[Move, Floats] = {
            move: np.zeros(cells) for move in (*chain.causes.continuous, *chain.causes.dated)
        }
        self.paid, self.present = ({cashflow: np.zeros(cells) for cashflow in chain.cashflows} for _ in range(2))
        self.held = {rule: np.zeros(cells) for rule in rules}
        if time <= chain.end + INSTANT:
            self._follow(Stays(chain, state, np.array([min(time, chain.end)]), np.array([entered])))

    def _follow(self, first_stay: Stays) -> None:
        chain = self.chain
        entries = np.zeros((len(chain.dates), len(chain.states), SLOTS))
        for _, place, first, chances in first_stay.onward(chain.states):
            entries[first : first + chances.shape[1], place] += chances[0]
        self._add(first_stay, np.ones(1))
        for first, last in block_edges(chain):
            if not entries[first:last].any():
                continue
            block = Block(chain, chain.states, first, last)
            for state, numbers in block.spread(entries).items():
                self._add(block.stays[state], numbers)
            for cashflow in chain.cashflows:
                for sums, is_discounted in ((self.paid, False), (self.present, True)):
                    closing = (block.paid_on_landing(cashflow, is_discounted) * entries[first:last, :, LANDED]).sum(
                        axis=1
                    )
                    sums[cashflow][max(first - 1, 0) : last - 1] += closing[first == 0 :]

    def _add(self, stays: Stays, numbers: Floats) -> None:
        """Add what comes of so many of each of those stays."""
        state = stays.state
        for leg in stays.legs:
            part, rows = leg.pieces, leg.to_rows(numbers)[:, None]
            weights = rows * leg.reaching
            self.chances[state] += self._by_cell(part, weights, part.opens.astype(float))
            for target, chance in part.moving.items():
                self.counts[state, target] += self._by_cell(part, weights, chance.sum(axis=0))
            for target in part.landing.keys() - {state}:
                self.counts[state, target] += self._by_cell(part, weights, part.landing[target])
            for cashflow in (each for each in self.chain.cashflows if state in each.paying_states):
                self.paid[cashflow] += self._by_cell(part, weights, part.mean(part.paid(cashflow, False)))
                self.present[cashflow] += self._by_cell(part, rows, leg.paid(cashflow))
            for rule, held in self.held.items():
                held += self._by_cell(part, weights, part.at_dates(rule, self.is_held & self._is_open(state)))

    def _by_cell(self, part: Pieces, weights: Floats, values: Numbers) -> Floats:
        cells = np.broadcast_to(part.cell, part.shape).ravel()
        return np.bincount(cells, (weights * values).ravel(), len(self.is_held)).astype(float)

    def _is_open(self, state: int) -> Flags:
        """The dates after which something may yet be paid from that state."""
        chain, dates = self.chain, self.chain.dates[:-1]
        is_open, moves = np.zeros(len(dates), bool), [*chain.causes.continuous, *chain.causes.dated]
        for cashflow, window in chain.windows.items():
            if state in leading_to([*cashflow.states, *(source for source, _ in cashflow.moves)], moves):
                is_open |= dates < window.last + (
                    INSTANT if window.date is not None and cashflow.timing.lag < 1 else -INSTANT
                )
            elif state in cashflow.vested:
                is_open |= dates < window.certain - INSTANT
        found: Flags = is_open & (dates < chain.term - INSTANT)
        return found
