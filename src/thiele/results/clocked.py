"""Results for a contract that reads the time in a state. Each policy is projected alone, by the package `stays`."""

from collections.abc import Callable, Iterable, Sequence
from math import comb

import numpy as np

from thiele.arrays import ByState, Flags, Floats, Numbers, matrix, rows, scalar, total
from thiele.errors import ThieleError, error
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.faults import needed
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import OUTGO, Basis, Cashflow, Limits, Phase, Timing
from thiele.ir.dependencies import Trait, union
from thiele.ir.factors import terms_of
from thiele.ir.model import reachable
from thiele.ir.nodes import Node, number
from thiele.projection.flows import is_paid_outside_steps
from thiele.projection.guarantees import entry_states, guarantees_of
from thiele.projection.periods import Periods
from thiele.projection.windows import window_of
from thiele.results.prospective import lead_in
from thiele.results.valuation import Link, Multiples, Point, Valuation
from thiele.stays.chain import Chain
from thiele.stays.population import Population
from thiele.stays.simulation import simulate
from thiele.stays.values import Moments, Values

_OLDEST = 125.0  # With no term, a projection runs to this age, or for so many years if there is no life.
_NEGLIGIBLE = 1e-8


def each_policy(valuation: Valuation, point: Point, find: Callable[[Valuation, Point, int], Numbers]) -> Numbers:
    """What `find` gives for each policy alone, which it is told the place of."""
    if valuation.size == 1:
        return find(valuation, point, 0)
    found = []
    for policy in range(valuation.size):
        one, own = valuation.alone(policy), point.of(slice(policy, policy + 1))
        found.append(matrix(find(one, own, policy)))
        one.forget()
    return np.vstack(found)


def multiples_of_one(multiples: Multiples, policy: int) -> list[tuple[float, Cashflow]]:
    return [(scalar(rows(multiple, slice(policy, policy + 1))), cashflow) for multiple, cashflow in multiples]


def horizon(valuation: Valuation, basis: Basis, point: Point) -> Numbers:
    if basis.terms.term is not None:
        return valuation.term(basis.terms.term)
    ages = [valuation.issue_ages(life).age for life in basis.terms.lives] or [0.0]
    usual: Numbers = np.ceil(_OLDEST - np.min(np.broadcast_arrays(*ages), axis=0))
    end: Numbers = np.maximum(usual, np.ceil(np.maximum(point.valuation_time, 0.0)) + 10)
    return end


def _starting(valuation: Valuation, basis: Basis, cashflows: Sequence[Cashflow], point: Point) -> ByState:
    if point.is_exact:
        return {point.state: np.ones((1, 1))}
    term = valuation.term(basis.terms.term)
    windows = {each: window_of(valuation, basis, each, term) for each in cashflows if each.guarantee is not None}
    return entry_states(valuation.program.model, guarantees_of(windows), point.state, point.at)


def _reached(valuation: Valuation, basis: Basis, starts: Iterable[int]) -> tuple[int, ...]:
    """All the states that those lead to, so that states which lead to each other can share one projection."""
    moves = [move for move, cause in valuation.program.model.moves.items() if cause in basis.hazard_of]
    return tuple(sorted(reachable(starts, moves)))


def _first_date(valuation: Valuation, point: Point) -> float:
    """The valuation date, or issue if nothing reads it and so one projection can serve every date."""
    reads_it = valuation.program.reads_valuation_date or any(valuation.program.stresses.values())
    return scalar(point.valuation_time) if reads_it or np.all(point.at <= point.valuation_time) else 0.0


def _beyond_the_horizon(
    valuation: Valuation, basis: Basis, cashflows: Sequence[Cashflow], end: float
) -> list[Cashflow]:
    """With no term, a payment of 1 at the horizon, in each state that is still being paid then."""
    running = [each for each in cashflows if window_of(valuation, basis, each, np.inf).last > end]
    states = {state for each in running for state in (*each.states, *(source for source, _ in each.moves))}
    if basis.terms.term is not None or not states:
        return []
    span = running[0].span
    return [
        Cashflow(
            "",
            "benefits",
            span,
            number(span, 1.0),
            Timing(Phase.CLOSING, "", lag=1.0, year=number(span, end)),
            Limits(),
            tuple(sorted(states)),
        )
    ]


def _values(
    valuation: Valuation,
    basis: Basis,
    cashflows: tuple[Cashflow, ...],
    starts: tuple[int, ...],
    first: float,
    end: float,
) -> Values:
    beyond = _beyond_the_horizon(valuation, basis, cashflows, end)
    found = Values(Chain(valuation, basis, [*cashflows, *beyond], starts, first, end))
    time = np.array([max(first, 0.0)])
    if beyond and any(found.at(state, time, time)[0, -1] > _NEGLIGIBLE for state in starts):
        raise _outlasts(found.chain)
    return found


def _outlasts(chain: Chain) -> ThieleError:
    message = f"with no term, this is still worth something after {chain.end:g} years"
    remedy = "add a `term`: with time in a state, a projection goes no further than that"
    return error(chain.cashflows[-1].span, message, remedy)


def _within_the_horizon(chain: Chain, values: Floats, point: Point) -> Floats:
    """Values as [time, cashflow], of which the last is the payment at the horizon. Where that counts, there is none.

    Amounts and rules are exempt: they are read late only for the few policies that last so long.
    """
    is_cut_short = values[:, -1:] > _NEGLIGIBLE
    if point.is_exact or len(matrix(point.at)) > 1 or not is_cut_short.any():
        return values
    if len(values) == 1:
        raise _outlasts(chain)
    return np.where(is_cut_short, np.nan, values)


def _patterns(valuation: Valuation, cashflow: Cashflow) -> list[tuple[float, Cashflow]]:
    """The cashflow as multiples of patterns that no unknown changes, so that a solve needs only one projection."""
    terms = terms_of(valuation.program, cashflow, frozenset(valuation.program.unknowns))
    found = [(scalar(Evaluator(valuation).number(term.coefficient)), term.cashflow) for term in terms]
    return found if all(np.isfinite(factor) for factor, _ in found) else [(1.0, cashflow)]


def _projected_together(valuation: Valuation, basis: Basis, pattern: Cashflow) -> tuple[Cashflow, ...]:
    """The stays cost far more than what is paid in them, so every pattern that waits for nothing is taken along."""
    program = valuation.program
    every = [term.cashflow for each in basis.cashflows for term in terms_of(program, each, frozenset(program.unknowns))]
    ready = [
        each
        for each in every
        if not each.dependencies.may_read(program.unknowns) and not each.dependencies.has(Trait.UNDEFINED)
    ]
    return tuple(dict.fromkeys(ready)) if pattern in ready else (pattern,)


def before_issue(
    valuation: Valuation, basis: Basis, multiples: Sequence[tuple[float, Cashflow]], point: Point
) -> float:
    if not point.from_issue or np.any(point.at > 0):
        return 0.0
    found, term = 0.0, valuation.term(basis.terms.term)
    for multiple, cashflow in multiples:
        is_paid = cashflow.timing.phase is Phase.BEFORE_ISSUE and point.state in cashflow.states
        if is_paid and is_paid_outside_steps(
            cashflow.timing, window_of(valuation, basis, cashflow, term), point.valuation_time
        ):
            found += multiple * scalar(needed(Evaluator(valuation, state=point.state), cashflow.amount))
    return found


def epv(valuation: Valuation, basis: Basis, multiples: Multiples, point: Point) -> Numbers:
    """The expected present value. For one policy, the point may have any array of times."""

    def of_one(one: Valuation, own: Point, policy: int) -> Numbers:
        times, entered = np.broadcast_arrays(matrix(own.at), matrix(own.since))
        entry, first, end = (
            _starting(one, basis, basis.cashflows, own),
            _first_date(one, own),
            scalar(horizon(one, basis, own)),
        )
        groups: dict[tuple[Cashflow, ...], dict[Cashflow, float]] = {}
        for multiple, cashflow in multiples_of_one(multiples, policy):
            for factor, pattern in _patterns(one, cashflow):
                weights = groups.setdefault(_projected_together(one, basis, pattern), {})
                weights[pattern] = weights.get(pattern, 0.0) + multiple * factor
        found = np.zeros(times.shape) + before_issue(one, basis, multiples_of_one(multiples, policy), own)
        for patterns, weights in groups.items():
            reads = union([basis.frame_dependencies, *(each.dependencies for each in patterns)])
            link = Link(basis.span, f"basis `{basis.name}`")
            values = one.cached(
                _values, basis, patterns, _reached(one, basis, entry), first, end, depends_on=reads, link=link
            )
            by_pattern = np.array([weights.get(each, 0.0) for each in values.chain.cashflows])
            for state, weight in entry.items():
                by_time = values.at(state, times.ravel(), entered.ravel())
                if len(by_pattern) > len(patterns):
                    by_time = _within_the_horizon(values.chain, by_time, own)
                found += weight * (by_time @ by_pattern).reshape(times.shape)
        return found * lead_in(one, basis, own)

    return each_policy(valuation, point, of_one)


def _chain_from(
    valuation: Valuation,
    basis: Basis,
    cashflows: Sequence[Cashflow],
    point: Point,
    end: float,
    dates: Sequence[Numbers] = (),
    rules: Sequence[Node] = (),
) -> tuple[Chain, int]:
    """A chain for one policy at one point, with the state that it starts in."""
    (state,) = _starting(valuation, basis, cashflows, point)
    reads_it = valuation.program.reads_valuation_date or any(valuation.program.stresses.values())
    first = scalar(point.valuation_time if reads_it else point.at)
    chain = Chain(
        valuation,
        basis,
        list(dict.fromkeys(cashflows)),
        [state],
        first,
        end,
        [point.at, *dates],
        rules,
        max(scalar(point.at), 0.0),
    )
    return chain.with_dates(chain.dates_needed(state, np.ravel(point.at), np.ravel(point.since))), state


def moments(valuation: Valuation, basis: Basis, multiples: Multiples, point: Point, order: int) -> Floats:
    """The raw moments of the present value, as [policy, power from 1]."""
    if np.shape(point.at)[-1:] > (1,):
        raise error(
            basis.span, "with time in a state, a variance or a moment is taken at one time", "give `at:` one number"
        )
    epv(valuation, basis, multiples, point)  # This refuses a contract that outlasts its horizon.

    def of_one(one: Valuation, own: Point, policy: int) -> Numbers:
        weighted = multiples_of_one(multiples, policy)
        chain, state = _chain_from(
            one, basis, [cashflow for _, cashflow in weighted], own, scalar(horizon(one, basis, own))
        )
        later = np.append(1.0, Moments(chain, weighted, order).at(state, scalar(own.at), scalar(own.since)))
        known, lead = before_issue(one, basis, weighted, own), scalar(lead_in(one, basis, own))
        return matrix(
            np.array(
                [
                    lead**m * sum(comb(m, r) * known ** (m - r) * later[r] for r in range(m + 1))
                    for m in range(1, order + 1)
                ]
            )
        )

    return matrix(each_policy(valuation, point, of_one))


def covariance(
    valuation: Valuation, basis: Basis, point: Point, first: Multiples, second: Multiples | None = None
) -> Numbers:
    def variance(multiples: Multiples) -> Floats:
        found = moments(valuation, basis, multiples, point, 2)
        return np.maximum(found[:, 1:] - found[:, :1] ** 2, 0.0)

    if second is None:
        return variance(first)
    return (
        variance([*first, *second]) - variance([*first, *((-multiple, cashflow) for multiple, cashflow in second)])
    ) / 4


def simulated(valuation: Valuation, basis: Basis, multiples: Multiples, point: Point, paths: int, seed: int) -> Floats:
    """The present values of that many independent copies of one policy."""
    epv(valuation, basis, multiples, point)
    weighted = multiples_of_one(multiples, 0)
    chain, state = _chain_from(
        valuation, basis, [cashflow for _, cashflow in weighted], point, scalar(horizon(valuation, basis, point))
    )
    values = simulate(chain, weighted, state, scalar(point.at), scalar(point.since), paths, seed)
    return (values + before_issue(valuation, basis, weighted, point)) * scalar(lead_in(valuation, basis, point))


def population(
    valuation: Valuation,
    basis: Basis,
    cashflows: Sequence[Cashflow],
    point: Point,
    end: float,
    dates: Floats,
    rules: Sequence[Node] = (),
) -> Population:
    """One policy, followed from the point to `end`.

    Those dates are among its chain's, and the rules are read at them.
    """
    chain, state = _chain_from(
        valuation,
        basis,
        cashflows,
        point,
        max(end, min(scalar(point.at), scalar(valuation.term(basis.terms.term)))),
        [matrix(dates)],
        rules,
    )
    is_held: Flags = np.abs(chain.dates[:-1, None] - np.ravel(dates)).min(axis=1, initial=np.inf) <= INSTANT
    return Population(chain, state, scalar(point.at), scalar(point.since), rules, is_held)


def probability(valuation: Valuation, basis: Basis, states: Sequence[int], point: Point, at: Numbers) -> Numbers:
    """The chance of those states, at one time or at many."""

    def of_one(one: Valuation, own: Point, policy: int) -> Numbers:
        times = matrix(at if valuation.size == 1 else rows(at, slice(policy, policy + 1)))
        found = population(one, basis, (), own, float(times.max()), np.unique(times))
        cells = np.searchsorted(found.chain.dates[:-1], times + INSTANT) - 1
        return total(found.chances[state][cells] for state in states if state in found.chances) + np.zeros(times.shape)

    return np.clip(each_policy(valuation, point, of_one), 0.0, 1.0)


class ClockedPeriods(Periods):
    """Periods for a contract with a second clock. They have one state, 0, whose figures are per policy at the start."""

    def __init__(self, valuation: Valuation, basis: Basis, frequency: int, point: Point, end: Numbers) -> None:
        super().__init__(frequency, point.at, end)
        test = basis.terms.profit_test
        if test is not None and test.is_zeroised:
            raise error(
                test.span,
                "reserves cannot be zeroised in a contract that reads the time in a state",
                "give `reserves:` a rule",
            )
        self.rules = [rule for rule in (test.reserves, test.capital) if rule is not None] if test else []
        shape = (valuation.size, self.times.shape[1])
        self.growth, self.outgo, self._held = (
            np.ones(shape),
            {0: np.zeros(shape)},
            {rule: np.zeros(shape) for rule in self.rules},
        )
        self.moves = {0: {0: self.is_active.astype(float)}}
        self.initial = each_policy(valuation, point, lambda one, own, policy: self._fill_in(one, basis, own, policy))

    def _fill_in(self, valuation: Valuation, basis: Basis, point: Point, policy: int) -> float:
        """Fill in one policy's rows, and give its outgo before issue."""
        times = self.times[min(policy, len(self.times) - 1)]
        found = population(valuation, basis, basis.cashflows, point, float(times[-1]), times, self.rules)
        dates, discount = found.chain.dates[:-1], found.chain.discount(times[None])[0]
        # What is due at maturity belongs to the last step.
        step = np.minimum(np.searchsorted(times, dates + INSTANT), np.searchsorted(times, times[-1] - INSTANT))
        present = total(OUTGO[cashflow.group] * values for cashflow, values in found.present.items()) + np.zeros(
            len(dates)
        )
        self.outgo[0][policy] = np.bincount(step, present, len(times)) / discount * (np.arange(len(times)) > 0)
        self.growth[policy, 1:] = discount[:-1] / discount[1:]
        for rule, held in self._held.items():
            held[policy] = found.held[rule][np.searchsorted(dates, times + INSTANT) - 1]
        return before_issue(
            valuation, basis, [(OUTGO[cashflow.group], cashflow) for cashflow in basis.cashflows], point
        )

    @property
    def chances(self) -> ByState:
        return {0: np.ones(self.growth.shape)}

    @property
    def is_open(self) -> dict[int, Flags]:
        return {0: np.ones(self.growth.shape, bool)}

    def mean_of(self, rule: Node) -> Floats:
        """The mean of the test's rule for reserves or for capital, at each time."""
        return self._held[rule]
