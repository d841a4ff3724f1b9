"""This module turns a basis into its schedule.

It chooses the dates, finds the jumps between them, and integrates the hazards over the steps that result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from thiele import limits
from thiele.arrays import ByValue, Floats, Numbers, varies_within_steps
from thiele.evaluate.evaluator import Evaluator, Policy
from thiele.evaluate.moment import Moment
from thiele.ir.contract import Basis, Cashflow, HazardKind, Phase
from thiele.ir.dependencies import Trait
from thiele.ir.model import reachable
from thiele.projection.breaks import find_breaks
from thiele.projection.causes import Causes
from thiele.projection.discount import Discount, discount_curve, scenario_dates
from thiele.projection.grid import Grid, Steps, build_grid, every
from thiele.projection.quadrature import Rule, rule
from thiele.projection.refine import refined
from thiele.projection.schedule import Schedule
from thiele.projection.transitions import StepTransitions
from thiele.projection.undefined import UndefinedSteps
from thiele.projection.windows import Window, dates_of, window_of

Integrated = tuple[Grid, StepTransitions, list[UndefinedSteps]]


@dataclass(frozen=True)
class Integration:
    """An integration is the task of finding the transitions of a basis over a grid, which is most of a schedule's work.

    Two are equal if they have the same answer. The interest plays no part unless it is so uneven that steps must be
    cut for it, so the trials of a solve for interest can share one answer.
    """

    basis: Basis
    shaping: tuple[Cashflow, ...]  # The cashflows whose amounts are integrated, and vary within a step.
    pays_between_dates: bool
    uneven_discount: Discount | None
    times: tuple[ByValue, ...]  # All that the grid is made from, which stands for it in comparisons.
    grid: Grid = field(compare=False)


def lower(
    policy: Policy,
    basis: Basis,
    cashflows: Sequence[Cashflow],
    end: Numbers,
    dates: Sequence[Numbers],
    valuation_time: Numbers,
    integrated: Callable[[Integration], Integrated],
) -> Schedule:
    """The schedule that carries those cashflows from the valuation date to `end`, with `dates` on its grid.

    `integrated` gives the answer of `integrate`, which it may have cached.
    """
    assert basis.interest is not None
    term, last = policy.term(basis.terms.term), float(np.max(end))
    causes = Causes(policy, basis)
    windows = {cashflow: window_of(policy, basis, cashflow, term) for cashflow in cashflows}
    curve = discount_curve(policy, basis.interest, valuation_time, last)

    known_dates = [*dates, *causes.dates(last), *curve.breaks, *payment_dates(windows, last)]
    at_every_instant = [
        hazard.line.value for hazard in causes.hazards if hazard.kind not in (HazardKind.RATE, HazardKind.PROBABILITY)
    ]
    for formula in (*at_every_instant, *(cashflow.amount for cashflow in cashflows if cashflow.shapes_grid)):
        known_dates += scenario_dates(policy, formula, valuation_time, last)
    pays_between_dates = any(cashflow.timing.is_integrated for cashflow in cashflows)
    if pays_between_dates:
        known_dates += curve.corners(last)
    grid = build_grid(known_dates, end, valuation_time)
    if jumps := _jumps(causes, curve, cashflows, grid):
        grid = build_grid([*known_dates, *jumps], end, valuation_time)

    shaping = tuple([cashflow for cashflow in cashflows if cashflow.shapes_grid])
    uneven = curve if pays_between_dates and not curve.is_gentle else None
    times = ByValue(grid.dates), ByValue(end), ByValue(valuation_time)
    grid, transitions, undefined = integrated(Integration(basis, shaping, pays_between_dates, uneven, times, grid))
    chances, undefined_chances = causes.at_period_ends(grid, term, transitions)
    return Schedule(
        policy, basis, term, end, grid, windows, causes, curve, transitions, chances, undefined + undefined_chances
    )


def payment_dates(windows: dict[Cashflow, Window], last: float) -> list[Numbers]:
    """The dates on which cashflows are paid, and those on which their amounts step."""
    dates: list[Numbers] = []
    frequencies = set()
    for cashflow, window in windows.items():
        dates += dates_of(cashflow, window, last)
        amount, timing = cashflow.amount.dependencies, cashflow.timing
        if amount.has(Trait.MONTHLY):
            frequencies.add(12)
        if amount.has(Trait.RESERVE) and timing.phase is Phase.ON_EVENT:
            frequencies.add(2 * max(timing.frequency, 1))  # The reserve is then known at each period's middle too.
    return dates + [every(frequency, 0.0, last) for frequency in frequencies]


def _jumps(causes: Causes, curve: Discount, cashflows: Sequence[Cashflow], grid: Grid) -> list[Floats]:
    """The instants between the grid's dates at which a hazard, or anything that is integrated, jumps or kinks."""
    policy = causes.policy
    found = curve.jumps(grid) if any(cashflow.timing.is_integrated for cashflow in cashflows) else []
    for hazard in causes.hazards:
        if hazard.may_break:
            found += find_breaks(policy, hazard.branches, grid, hazard.line.value.span)
    for cashflow in cashflows:
        if cashflow.shapes_grid and cashflow.amount.dependencies.has(Trait.JUMPS):
            found += find_breaks(policy, partial(_branches, policy, cashflow), grid, cashflow.amount.span)
    return found


def reserve_kinks(policy: Policy, schedule: Schedule, cashflows: Sequence[Cashflow]) -> list[Floats]:
    """Where an amount such as max(face, reserve(t)) turns. This can be found only once the reserve is known."""
    found: list[Floats] = []
    for cashflow in cashflows:
        amount = cashflow.amount.dependencies
        if cashflow.timing.is_integrated and amount.has(Trait.RESERVE) and amount.has(Trait.JUMPS):
            found += find_breaks(policy, partial(_branches, policy, cashflow), schedule.grid, cashflow.amount.span)
    return found


def _states_to_read_in(cashflow: Cashflow) -> tuple[int, ...]:
    return cashflow.paying_states if cashflow.amount.dependencies.has(Trait.STATE) else cashflow.paying_states[:1]


def _branches(policy: Policy, cashflow: Cashflow, moment: Moment) -> list[Numbers]:
    ways: list[Numbers] = []
    for state in _states_to_read_in(cashflow):
        Evaluator(policy, moment, state, branches=ways).value(cashflow.amount)
    return ways


def integrate(policy: Policy, task: Integration) -> Integrated:
    """The transitions over each step: in closed form where there is one, or else on a grid cut until accurate."""
    causes, grid = Causes(policy, task.basis), task.grid
    if not task.pays_between_dates and not causes.needs_nodes:
        _charge(causes, grid, 1)
        return grid, *causes.transitions(grid, None)
    rules = map(rule, _orders(policy, grid))
    surveys = [partial(_survey, causes, each, task.uneven_discount, task.shaping) for each in rules]
    return refined(grid, surveys)


def _orders(policy: Policy, grid: Grid) -> list[int]:
    """The numbers of nodes to try.

    Short steps need few, and where many policies share the cost it pays to try fewer.
    """
    years = float(grid.end[:, -1].max())
    if grid.count <= 8 * years:
        return [10]
    return [4, 6] if policy.size > 1 and years <= 50 else [6]


def _charge(causes: Causes, steps: Steps, nodes: int) -> None:
    """Count the work and the memory of integrating over those steps against their limits."""
    moves = list(causes.continuous)
    routes = sum(len(reachable([source], moves)) for source in {source for source, _ in moves})
    cells = steps.start.shape[1] * nodes * (1 + routes * (1 + len(moves) // max(causes.model.size, 1)))
    if cells > limits.CELLS:
        message = "this projection is too large: it has too many steps for so many states"
        raise limits.too_much(causes.basis.span, message, "give a shorter `term`, fewer states or smaller forces")
    causes.policy.budget.spend(100_000 + 8 * cells, causes.basis.span)


def _survey(
    causes: Causes, order: Rule, curve: Discount | None, shaping: Sequence[Cashflow], steps: Steps
) -> tuple[StepTransitions, list[UndefinedSteps], Numbers]:
    """The transitions over those steps, and the largest relative error in integrating the discount or an amount."""
    _charge(causes, steps, order.order)
    sampled: list[Numbers] = []
    if curve or shaping:
        moment = Moment(steps.at(order.nodes), steps.period_start, steps.valuation_time)
        for cashflow in shaping:
            sampled += [
                Evaluator(causes.policy, moment, s).number(cashflow.amount) for s in _states_to_read_in(cashflow)
            ]
        sampled += [curve.between(steps.start, moment.t)] if curve else []
    error: Numbers = 0.0
    for values in map(np.asarray, filter(varies_within_steps, sampled)):
        size = np.abs(values).max(axis=0) + np.fmax.reduce(np.abs(values[0]), axis=1, keepdims=True) * 1e-6
        error = np.fmax(error, np.minimum(order.error(values) / size, 1.0) * steps.width)
    return *causes.transitions(steps, order), error
