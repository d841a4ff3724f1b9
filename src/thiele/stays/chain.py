"""The dates, states and cuts that a projection with a second clock is laid out on. It is for one policy.

Calendar time is cut into cells at every date that matters. Time in a state is cut wherever a waiting period ends, a
formula jumps, or a force changes fast. A stay is integrated over pieces that cross neither kind of cut.
"""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from thiele import limits
from thiele.arrays import Floats, Numbers, matrix, scalar
from thiele.errors import ThieleError, error
from thiele.evaluate.evaluator import Evaluator, Policy
from thiele.evaluate.faults import needed, require
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir.clock import carries_clock, in_state
from thiele.ir.contract import Basis, Cashflow, HazardKind
from thiele.ir.dependencies import Trait
from thiele.ir.model import reachable
from thiele.ir.nodes import Node
from thiele.projection import woolhouse
from thiele.projection.breaks import find_breaks
from thiele.projection.causes import Causes
from thiele.projection.discount import discount_curve, scenario_dates
from thiele.projection.grid import build_grid, every, snap
from thiele.projection.guarantees import guarantees_of
from thiele.projection.hazards import ActingHazard
from thiele.projection.lowering import payment_dates
from thiele.projection.windows import window_of
from thiele.stays.cuts import Cutter

_MOST_CELLS = 6_000  # The work grows with the square of their number.
_MOST_CUTS = 400
_FINE_CELLS = 48  # In a year.
_FEW_STAYS = 12
_TOLERANCE = 1e-6  # For a cautious estimate of the error in a piece. The true error is far smaller.


class _StayHazard(ActingHazard):
    steepness = 1.5  # A force that is merely steep has had its pieces cut short already.


class _StayCauses(Causes):
    acting = _StayHazard


class Chain:
    """The projection of some cashflows from `start`, or the valuation date, to `end`, for policies that start in those
    states.

    Cell k runs from `dates[k]` to `dates[k + 1]`. The last has no length, and holds what is due at the last date.
    """

    def __init__(
        self,
        policy: Policy,
        basis: Basis,
        cashflows: Sequence[Cashflow],
        starts: Iterable[int],
        valuation_time: float,
        end: float,
        more_dates: Sequence[Numbers] = (),
        rules: Sequence[Node] = (),
        start: float | None = None,
    ) -> None:
        assert basis.interest is not None
        self.policy, self.basis, self.cashflows, self.model = policy, basis, cashflows, policy.program.model
        self.valuation_time, self.end, self.term = np.float64(valuation_time), end, policy.term(basis.terms.term)
        for cashflow in cashflows:
            if woolhouse.applies(basis, cashflow):
                raise error(
                    cashflow.span,
                    "Woolhouse's approximation cannot be used with time in a state",
                    "remove it from the basis",
                )
        self.windows = {cashflow: window_of(policy, basis, cashflow, self.term) for cashflow in cashflows}
        self.waits = {cashflow: self._wait(cashflow) for cashflow in cashflows}
        self.causes, self.guarantees = Causes(policy, basis), guarantees_of(self.windows)
        self.states = self._reached(starts)
        # A rule for reserves may read the clock where nothing else does.
        self.clocked = {
            s for s in self.states if carries_clock(policy.program, basis, (*cashflows, *self._as_cashflows(rules)), s)
        }
        self.curve = discount_curve(policy, basis.interest, self.valuation_time, end)
        self.has_uneven_rules = any(
            each.dependencies.has(Trait.JUMPS) and each.dependencies.has(Trait.CLOCK) for each in rules
        )
        start = max(valuation_time, 0.0) if start is None else start
        self.dates = self._dates(start, more_dates)
        if finer := self._finer_dates():
            self.dates = self._dates(start, [*more_dates, *finer])
        self._require_plain_vesting()

    def _as_cashflows(self, rules: Sequence[Node]) -> list[Cashflow]:
        return [
            replace(each, amount=rule_, states=tuple(self.states)) for rule_ in rules for each in self.cashflows[:1]
        ]

    def _wait(self, cashflow: Cashflow) -> tuple[float, float]:
        """The times in state from which, and up to which, it is paid."""
        lengths = []
        for clause, otherwise in ((cashflow.limits.after, 0.0), (cashflow.limits.up_to, np.inf)):
            lengths.append(otherwise if clause is None else scalar(needed(Evaluator(self.policy), clause.value)))
            if clause is not None:
                require(
                    lengths[-1] >= 0, lengths[-1], clause.span, "this is {} years", "a length of time is not negative"
                )
        return lengths[0], lengths[0] + lengths[1]

    def _reached(self, starts: Iterable[int]) -> list[int]:
        vesting = [
            (state, state + each.offset(self.model))
            for each in self.guarantees
            for state in each.states
            if not state // each.offset(self.model) & 1 and each.opens > INSTANT
        ]
        return reachable(starts, [*self.causes.continuous, *self.causes.dated, *vesting])

    def _require_plain_vesting(self) -> None:
        for cashflow, window in self.windows.items():
            if cashflow.limits.guarantee and window.start > INSTANT and self.clocked.intersection(cashflow.states):
                message = "a guarantee that opens after issue cannot be in a state that reads the time in state"
                raise error(cashflow.limits.guarantee.span, message, "remove the guarantee, or open it at issue")

    @cached_property
    def causes_from(self) -> dict[int, Causes]:
        """The hazards out of each state, apart."""
        return {state: _StayCauses.out_of(self.policy, self.basis, state) for state in self.states}

    def is_entered_at_any_time(self, state: int) -> bool:
        return any(target == state and source in self.states for source, target in self.causes.continuous)

    def formulas_in(self, state: int) -> list[Node]:
        """The hazards that are read at every instant of a stay in that state, and the amounts that are paid in it."""
        lines = [hazard.line for hazard in self.causes_from[state].continuous.values()]
        lines += [
            hazard.line for hazard in self.causes_from[state].dated.values() if hazard.dependencies.has(Trait.CLOCK)
        ]
        formulas = [
            line.value for line in lines if line.frequency or line.kind not in (HazardKind.RATE, HazardKind.PROBABILITY)
        ]
        formulas += [cashflow.amount for cashflow in self.cashflows if state in cashflow.paying_states]
        return [in_state(self.policy.program, formula, state) for formula in formulas]

    def vested(self, state: int, cell: int) -> int:
        """The state that a policy is in once any guarantee that opens as that cell begins has taken hold."""
        for guarantee in self.guarantees:
            offset = guarantee.offset(self.model)
            if (
                abs(guarantee.opens - self.dates[cell]) <= INSTANT
                and state in guarantee.states
                and not state // offset & 1
            ):
                state += offset
        return state

    def discount(self, times: Numbers) -> Floats:
        """The value at the first date of 1 due at those times."""
        first = np.full((1, 1), self.dates[0])
        factors = matrix(self.curve.between(first, times))
        if not np.isfinite(factors).all():
            raise ThieleError(self.curve.explain(0, self.dates[0], float(np.max(times))))
        return factors

    # Calendar time

    def _dates(self, start: float, more: Sequence[Numbers]) -> Floats:
        last = self.end
        known = [
            *more,
            *self.causes.dates(last),
            *self.curve.breaks,
            *self.curve.corners(last),
            *payment_dates(self.windows, last),
        ]
        formulas = [(formula, state) for state in self.states for formula in self.formulas_in(state)]
        known += [
            dates
            for formula, _ in formulas
            for dates in scenario_dates(self.policy, formula, self.valuation_time, last)
        ]
        # Values on entering a state are polynomials within a cell, which must then be short.
        has_entries = any(self.is_entered_at_any_time(state) and self._matters(state) for state in self.states)
        grid = build_grid([*known, every(12 if has_entries else 2, 0.0, last)], last, start)
        jumps = self.curve.jumps(grid)
        for formula, state in formulas:
            if formula.dependencies.has(Trait.JUMPS) and not formula.dependencies.has(Trait.RESULT):
                jumps += find_breaks(self.policy, partial(self._ways_on_entering, formula, state), grid, formula.span)
        self._jumps_in_time = np.concatenate([np.zeros(0), *map(np.ravel, jumps)])
        dates = build_grid([grid.dates, *jumps], last, start).dates[0]
        dates = dates[dates > min(start, last) - INSTANT]
        if len(dates) > _MOST_CELLS:
            raise limits.too_much(
                self.basis.span,
                f"with time in a state, a projection can have {_MOST_CELLS:,} steps",
                "give a shorter `term`",
            )
        return np.append(dates, dates[-1])

    def jumps_between(self, earliest: float, latest: float) -> bool:
        """Whether a formula jumps between those times, as one that tests `entered` does."""
        return bool(np.any((self._jumps_in_time > earliest) & (self._jumps_in_time < latest)))

    def _matters(self, state: int) -> bool:
        is_paid = any(state in cashflow.paying_states for cashflow in self.cashflows)
        return is_paid or bool(self.causes_from[state].continuous or self.causes_from[state].dated)

    def _ways_on_entering(self, formula: Node, state: int, moment: Moment) -> list[Numbers]:
        ways: list[Numbers] = []
        Evaluator(self.policy, moment._replace(entered=moment.t), state, branches=ways).value(formula)
        return ways

    def _finer_dates(self) -> list[Floats]:
        """Months are too long where a force that is uneven in the time in state leads to a state with cuts of its own.

        After a dated move, many stays begin at once, so each jump of that force needs a date too.
        """
        found = []
        for source, target in self.causes.continuous:
            entries = [each.line.frequency for move, each in self.causes.dated.items() if move[1] == source]
            is_entered = source in self.clocked and (entries or self.is_entered_at_any_time(source))
            if not (is_entered and self.cuts[target].size):
                continue
            lines = [each.line for each in self.causes_from[source].continuous.values()]
            formulas = [in_state(self.policy.program, line.value, source) for line in lines]
            jumps = np.concatenate([self._cutter.jumps(formula, source) for formula in formulas])
            if jumps.size or self._cutter.graded(self.causes_from[source], jumps, _TOLERANCE).size:
                found.append(matrix(every(_FINE_CELLS, 0.0, self.end)))
                found += [(np.ravel(every(each, 0.0, self.end))[:, None] + jumps).reshape(1, -1) for each in entries]
        return [dates for dates in found if dates.size]

    def dates_needed(self, state: int, times: Floats, entered: Floats) -> Floats:
        """The further dates that stays in that state need, if they are valued at those times.

        Within a cell, the value of entering a state is right only when it is summed against a smooth rate of entry.
        So where that value is uneven, a cell must end wherever the rate starts or jumps.
        """
        if not any(self.cuts[target].size for _, target in self.causes_from[state].continuous):
            return np.zeros(0)
        began = np.unique(entered if state in self.clocked else times)
        cuts = (began[:, None] + self.cuts[state]).ravel() if len(began) <= _FEW_STAYS else np.zeros(0)
        wanted = np.unique(np.append(times, cuts[cuts > times.min()]))
        wanted = wanted[(wanted > self.dates[0]) & (wanted < self.dates[-1])]
        after = np.searchsorted(self.dates, wanted)
        is_apart = np.minimum(self.dates[after] - wanted, wanted - self.dates[after - 1]) > INSTANT
        found: Floats = wanted[is_apart & (np.diff(wanted, prepend=-np.inf) > INSTANT)]
        return found

    def with_dates(self, more: Floats) -> "Chain":
        """The same chain, with its cells cut at those further dates."""
        finer = copy(self)
        finer.dates = np.sort(np.append(self.dates, more))
        return finer

    # Time in a state

    @cached_property
    def _cutter(self) -> Cutter:
        return Cutter(self.policy, self.valuation_time, self.dates, self.end, self._jumps_in_time)

    @cached_property
    def cuts(self) -> dict[int, Floats]:
        return self.cuts_within(_TOLERANCE)

    def cuts_within(self, tolerance: float) -> dict[int, Floats]:
        """For each state, the times in it at which a stay is cut. A lower tolerance gives more of them."""
        found = {}
        for state in self.states:
            waits = [time for cashflow, wait in self.waits.items() if state in cashflow.paying_states for time in wait]
            jumps = np.concatenate(
                [waits, *(self._cutter.jumps(formula, state) for formula in self.formulas_in(state))]
            )
            graded = self._cutter.graded(self.causes_from[state], jumps, tolerance)
            cuts = np.unique(np.round(np.append(snap(jumps), graded), 12))
            found[state] = cuts[(cuts > INSTANT) & (cuts < self.end)]
            if len(found[state]) > _MOST_CUTS:
                message = (
                    f"the formulas of state `{self.model.state(state).name}` jump at over {_MOST_CUTS} times in state"
                )
                raise limits.too_much(
                    self.basis.span, message, "let them level off, as in `min(floor(52 * time_in_state), 52)`"
                )
        return found
