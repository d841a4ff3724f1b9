"""Stays in one state, followed over pieces of time: how they end, and what is paid during them.

Arrays are [stay, piece], with the quadrature node before them for what happens inside a piece. Each is for a policy
that is still in its stay as the piece starts.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from thiele.arrays import Flags, Floats, Indexes, Numbers, first, matrix, total
from thiele.errors import ThieleError, error
from thiele.evaluate import faults
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir.clock import in_state
from thiele.ir.contract import Cashflow, Phase
from thiele.ir.nodes import Node
from thiele.projection.flows import claim_date, falls_due, is_open, is_paid_outside_steps
from thiele.projection.grid import on_rhythm, snap
from thiele.projection.hazards import ROUNDING, as_chance
from thiele.stays.chain import Chain
from thiele.stays.cuts import RULE, StaySteps

WEIGHTS = RULE.weights[:, None, None]
_FROM_POWERS = np.linalg.inv(np.vander(RULE.nodes.ravel(), increasing=True).T)


class Paid(NamedTuple):
    """What is paid as a piece opens, while it runs (a rate times its width), on each move, and as it closes."""

    opening: Numbers
    running: Numbers
    claims: dict[int, Numbers]
    exits: dict[int, Numbers]
    closing: Numbers


class Pieces:
    """`cell` is the cell that each piece is in. `opens` and `closes` mark those that start and end on one of its dates.

    These are the chances of each way that a piece can go:

    - `moving[target]`, at each node, of a move at any instant;
    - `landing[target]`, of a dated move at its end;
    - `staying`, of none. For a state with no clock, a stay ends with its cell, and lands in the same state.

    Without `moves`, only what is paid can be asked of it.
    """

    def __init__(
        self,
        chain: Chain,
        state: int,
        entered: Floats,
        start: Floats,
        end: Floats,
        cell: Indexes,
        opens: Flags,
        closes: Flags,
        moves: bool = True,
    ) -> None:
        self.chain, self.state, self.entered, self.cell, self.opens, self.closes = (
            chain,
            state,
            entered,
            cell,
            opens,
            closes,
        )
        self.steps = StaySteps(start, end, chain.dates[cell], end > start, chain.valuation_time, entered)
        self.shape = len(entered), start.shape[1]
        chain.policy.budget.spend(20_000 + 10 * self.shape[0] * self.shape[1], chain.basis.span)
        self.is_in_term = cell < len(chain.dates) - 2
        if not moves:
            return
        self.occupancy, self.moving, survives = self._moves_at_any_instant()
        dated = self._dated_moves()
        self.landing = {target: survives * chance for target, chance in dated.items()}
        self.staying: Floats = np.broadcast_to(survives * np.maximum(1 - total(dated.values()), 0.0), self.shape)
        if state not in chain.clocked:
            self.landing[state], self.staying = self.staying * closes, self.staying * ~closes

    def _moves_at_any_instant(self) -> tuple[Numbers, dict[int, Floats], Numbers]:
        integrals, wrongs = self.chain.causes_from[self.state].integrals(self.steps, RULE)
        for _, wrong, explain in wrongs:
            if wrong.any():
                raise ThieleError(explain(*first(wrong)))
        if not integrals:
            return 1.0, {}, 1.0
        hazard = total(each.total for each in integrals.values())
        occupancy = np.exp(-total(each.partial for each in integrals.values() if each.partial is not None))
        flows = {
            move[1]: WEIGHTS * occupancy * each.force for move, each in integrals.items() if each.force is not None
        }
        # The exits are scaled to come to exactly 1 - S. Where all leave at once, they are put at the first node.
        leaving, summed = -np.expm1(-hazard), total(flows.values()).sum(axis=0)
        is_sudden = ~(summed > 0) & (leaving > 0)
        moving = {target: flow * np.where(summed > 0, leaving / summed, 0.0) for target, flow in flows.items()}
        if is_sudden.any():
            sizes = {move[1]: np.minimum(each.total, 1e100) for move, each in integrals.items()}
            at_first = (RULE.nodes == RULE.nodes[0]) * leaving / total(sizes.values())
            moving = {target: np.where(is_sudden, at_first * sizes[target], flow) for target, flow in moving.items()}
        return occupancy, moving, np.exp(-hazard)

    def _dated_moves(self) -> dict[int, Floats]:
        chain, steps, chances = self.chain, self.steps, {}
        for move, hazard in chain.causes_from[self.state].dated.items():
            line, is_due = hazard.line, self.closes & on_rhythm(steps.end, hazard.line.frequency)
            if chain.model.moves[move].kind == "decrement":
                is_due = is_due & (steps.end < chain.term - INSTANT)
            start = np.floor(steps.period_start * line.frequency) / line.frequency
            moment = self._clocked(
                Moment.of_period(line.frequency, start, chain.valuation_time), snap(steps.end - self.entered)
            )
            written = self._needed(line.value, moment, is_due)
            chances[move[1]] = as_chance(line, written)
            remedy = "a chance lies between 0 and 1: check its units, or bound it with `min` or `max`"
            faults.require(~np.isnan(chances[move[1]]), written, line.value.span, "this probability is {}", remedy)
            if np.any(total(chances.values()) > 1 + ROUNDING):
                message = f"the probabilities of leaving `{chain.model.state(self.state).name}` sum past 1"
                raise error(line.value.span, message, "they are alternatives, so lower one of them")
        return chances

    def _clocked(self, moment: Moment, time_in_state: Numbers) -> Moment:
        return moment._replace(entered=self.entered, time_in_state=time_in_state)

    def _needed(self, formula: Node, moment: Moment, is_due: Flags) -> Floats:
        """The formula where it is due, and 0 elsewhere."""
        if not np.any(is_due):
            return np.zeros((1, 1))
        own, evaluator = (
            in_state(self.chain.policy.program, formula, self.state),
            Evaluator(self.chain.policy, moment, self.state),
        )
        value = np.where(is_due, evaluator.number(own), 0.0)
        if not np.isfinite(value).all():
            raise ThieleError(faults.explain(evaluator, own, first(~np.isfinite(value))))
        return value

    def at_dates(self, rule: Node, wanted: Flags) -> Floats:
        """A rule for reserves, for a policy that is in its stay at the start of each piece that opens one of those
        cells.
        """
        start = self.steps.start
        moment = self._clocked(Moment.closing(start, self.chain.valuation_time), snap(start - self.entered))
        return self._needed(rule, moment, self.opens & wanted[self.cell])

    # Payments

    def paid(self, cashflow: Cashflow, is_discounted: bool) -> Paid:
        """With `is_discounted`, each amount is as it is worth at the chain's first date."""
        chain, steps, phase, state = self.chain, self.steps, cashflow.timing.phase, self.state
        nothing, window = Paid(0.0, 0.0, {}, {}, 0.0), chain.windows[cashflow]
        if state not in cashflow.paying_states or phase is Phase.BEFORE_ISSUE:
            return nothing
        is_on = self.is_in_term & is_open(window, steps.period_start)
        if state in cashflow.vested:
            is_on = is_on & (steps.period_start < window.certain - INSTANT / 2)

        def amount(moment: Moment, time_in_state: Numbers, is_due: Flags, just_after: float) -> Floats:
            if cashflow.limits.has_waiting:
                low, high = chain.waits[cashflow]
                is_due = is_due & (time_in_state + just_after > low) & (time_in_state + just_after < high)
            value = self._needed(cashflow.amount, self._clocked(moment, time_in_state), is_due)
            return (
                value * chain.discount(np.where(is_on | ~self.is_in_term, moment.t, chain.dates[0]))
                if is_discounted and value.any()
                else value
            )

        at_start, at_end = snap(steps.start - self.entered), snap(steps.end - self.entered)
        share = 1 / window.frequency if cashflow.timing.is_per_year else 1.0
        if phase is Phase.OPENING:
            is_due = is_on & self.opens & falls_due(window, steps.start)
            return nothing._replace(opening=share * amount(steps.moment(steps.start), at_start, is_due, INSTANT))
        if phase is Phase.MATURITY:
            is_due = (
                self.opens
                & falls_due(window, steps.start)
                & is_paid_outside_steps(cashflow.timing, window, chain.valuation_time)
            )
            moment = Moment.closing(steps.start, chain.valuation_time)
            return nothing._replace(opening=amount(moment, at_start, is_due & ~self.is_in_term, -INSTANT))
        if phase is Phase.CLOSING:
            is_due = is_on & self.closes & falls_due(window, steps.end)
            return nothing._replace(closing=share * amount(steps.moment(steps.end), at_end, is_due, -INSTANT))
        if phase is Phase.RUNNING:
            return nothing._replace(
                running=steps.width
                * amount(steps.moment(self.nodes), self.nodes - self.entered, is_on & steps.live, 0.0)
            )
        targets, timing = [target for source, target in cashflow.moves if source == state], cashflow.timing
        later = claim_date(timing.frequency, timing.lag, steps.period_start) if timing.frequency else None
        found = nothing._replace(claims={}, exits={})
        if dated := [target for target in targets if (state, target) in chain.causes.dated]:
            found.exits.update(
                dict.fromkeys(
                    dated,
                    amount(steps.moment(steps.end if later is None else later), at_end, is_on & self.closes, -INSTANT),
                )
            )
        if later is None and "claims_acceleration" in chain.basis.approximations:
            later = claim_date(1, 0.5, steps.period_start)
        if undated := [target for target in targets if target in self.moving]:
            moment = steps.moment(self.nodes if later is None else later)
            found.claims.update(
                dict.fromkeys(undated, amount(moment, self.nodes - self.entered, is_on & steps.live, 0.0))
            )
        return found

    @cached_property
    def nodes(self) -> Floats:
        return self.steps.at(RULE.nodes)

    def mean(self, paid: Paid) -> Floats:
        """What each piece is expected to pay. What a state with no clock pays as a cell closes is paid on landing."""
        found = matrix(paid.opening) + np.zeros(self.shape)
        if np.any(paid.running):
            found += (WEIGHTS * self.occupancy * paid.running).sum(axis=0)
        found += total((self.moving[target] * claim).sum(axis=0) for target, claim in paid.claims.items())
        found += total(self.landing[target] * claim for target, claim in paid.exits.items())
        if np.any(paid.closing):
            found += self.staying * paid.closing
        return found

    # Where the moves lead

    @cached_property
    def is_whole_cells(self) -> bool:
        dates = self.chain.dates
        return len(self.cell) == 1 and bool(
            np.all((self.steps.start == dates[self.cell]) & (self.steps.end == dates[self.cell + 1]))
        )

    @cached_property
    def node_shares(self) -> Floats:
        """The share of each of the cell's nodes in each of the piece's, as [the cell's, the piece's, stay, piece]."""
        return lagrange(self._fractions)

    @cached_property
    def _fractions(self) -> Floats:
        dates = self.chain.dates
        width = dates[self.cell + 1] - dates[self.cell]
        return np.where(width > 0, (self.nodes - dates[self.cell]) / width, 0.5)

    def shared_among_nodes(self, chances: Floats) -> Floats:
        """Chances at the pieces' nodes, moved to the nodes of their cells so that any cubic keeps its mean."""
        moments = []
        for _ in range(RULE.order):
            moments.append(chances.sum(axis=0))
            chances = chances * self._fractions
        shared: Floats = np.einsum("nk,k...->n...", _FROM_POWERS, np.array(moments))
        return shared


def lagrange(fractions: Floats) -> Floats:
    """The weights that interpolate from the rule's nodes to those fractions, with the node as a new first axis."""
    weights: Floats = np.einsum(
        "nk,k...->n...", _FROM_POWERS, np.array([fractions**power for power in range(RULE.order)])
    )
    return weights


def first_pieces(
    chain: Chain, state: int, start: Floats, entered: Floats, to_the_end: bool = True
) -> tuple[Pieces, int | None]:
    """Stays from the times `start`, as [stay], up to the cell from which no cut falls in any, if there is one.

    A stay is followed to the end only in a state with a clock, and otherwise through its first cell.
    """
    dates, last = chain.dates, len(chain.dates) - 2
    first_cell = np.minimum(np.searchsorted(dates[:-1], start + INSTANT) - 1, last)
    cuts = chain.cuts[state]
    if state in chain.clocked and to_the_end:
        latest = np.maximum(entered + cuts.max(initial=0.0), start)
        until = np.full(len(start), min(int(np.searchsorted(dates[:-1], latest.max() + INSTANT)), last + 1))
    else:
        until = first_cell + 1
    cuts = (entered if state in chain.clocked else start)[:, None] + cuts
    cuts = cuts[:, ((cuts > start[:, None]) & (cuts < dates[until][:, None])).any(axis=0)]
    numbers = first_cell[:, None] + 1 + np.arange((until - first_cell).max())
    is_real = numbers <= until[:, None]
    ends = np.hstack([dates[np.minimum(numbers, until[:, None])], np.clip(cuts, start[:, None], dates[until][:, None])])
    order = np.argsort(ends, axis=1, kind="stable")
    ends, closes = (
        np.take_along_axis(ends, order, 1),
        np.take_along_axis(np.pad(is_real, ((0, 0), (0, cuts.shape[1]))), order, 1),
    )
    cell = first_cell[:, None] + np.cumsum(closes, axis=1) - closes
    opens = np.hstack([np.abs(start - dates[first_cell])[:, None] <= INSTANT, closes[:, :-1]]) & (cell < until[:, None])
    cell = np.minimum(cell, until[:, None] - 1)
    own = Pieces(
        chain,
        state,
        entered[:, None],
        np.hstack([start[:, None], ends[:, :-1]]),
        ends,
        cell,
        opens,
        closes & (cell < last),
    )
    return own, int(until[0]) if state in chain.clocked and to_the_end and until[0] <= last else None


def whole_cells(chain: Chain, state: int, entered: Floats, first_cell: int) -> Pieces:
    """The rest of those stays, from the start of that cell."""
    dates, cells = chain.dates, np.arange(first_cell, len(chain.dates) - 1)[None]
    return Pieces(
        chain, state, entered[:, None], dates[cells], dates[cells + 1], cells, cells >= 0, cells < len(dates) - 2
    )
