"""A reserve that its own amounts depend on, such as a death benefit of face plus reserve.

The backward pass is repeated with the last answer in the amounts until it stands still. Each step's reserve leans only
on itself and on later ones, so the repetition is the recursion solved.
"""

from dataclasses import dataclass, replace

import numpy as np

from thiele.arrays import ByState, Floats, Numbers, gather, is_one_time, locate, matrix, side_by_side, total
from thiele.errors import Diagnostic, ThieleError, error
from thiele.evaluate.moment import INSTANT
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.dependencies import ReserveMethod, ReserveRead, Trait
from thiele.ir.program import Program, derived
from thiele.projection.curves import Curve
from thiele.projection.grid import Grid
from thiele.projection.lowering import reserve_kinks
from thiele.projection.matrices import CERTAIN
from thiele.projection.quadrature import Rule, rule
from thiele.projection.schedule import Schedule
from thiele.results.at_once import without_exits
from thiele.results.fixed_point import fixed_point
from thiele.results.plans import Plan, Projection, project
from thiele.results.policy_values import cashflows_of, curve_of
from thiele.results.prospective import Prospective
from thiele.results.valuation import ISSUE, CircleError, Link, Point, ReserveOn, Valuation

_MOST_LONGER_RUNS = 4


def _reserves_read(program: Program, method: ReserveMethod, basis: Basis) -> dict[ReserveRead, Cashflow]:
    """The reserves that this one's amounts read, each with a cashflow that reads it."""
    found: dict[ReserveRead, Cashflow] = {}
    for cashflow in cashflows_of(basis, method):
        if not cashflow.moves or any(program.model.moves[move] in basis.hazard_of for move in cashflow.moves):
            found |= dict.fromkeys(sorted(cashflow.amount.dependencies.reserves), cashflow)
    return found


def _is_named(program: Program, basis: Basis) -> bool:
    try:
        return without_exits(program.basis(basis.name)) is without_exits(basis)
    except ThieleError:
        return False


@derived
def circle_through(program: Program, method: ReserveMethod, basis: Basis) -> list[Cashflow]:
    """The cashflows by way of which a reserve depends on itself.

    A formula can name only a declared basis, or one under a declared stress.
    """
    if program.reads_clock or not _is_named(program, basis):
        return []
    routes = {read: [cashflow] for read, cashflow in _reserves_read(program, method, basis).items()}
    for read in (waiting := list(routes)):
        for onward, cashflow in _reserves_read(program, read.method, program.basis(read.basis)).items():
            if onward not in routes:
                routes[onward] = [*routes[read], cashflow]
                waiting.append(onward)
    return routes.get(ReserveRead(method, basis.name), [])


@dataclass(frozen=True, eq=False)
class _Solution:
    """The reserve on a projection's dates. With `coarse`, those dates include the nodes of each of its steps."""

    projection: Projection
    coarse: Grid | None
    curve: Curve
    kinks: tuple[Floats, ...] = ()

    def at(self, point: Point) -> Numbers:
        schedule, at = self.projection.schedule, matrix(np.clip(point.at, 0.0, self.projection.end))
        entry = {point.state: CERTAIN} if point.is_exact else schedule.entry(point.state, at)
        index, on_date = schedule.grid.find(at)
        value = self.curve.at(index, entry)
        if not on_date.all():
            value = np.where(on_date, value, np.nan if self.coarse is None else self._between(self.coarse, at, entry))
        return np.where(point.at > self.projection.end + INSTANT, 0.0, value)

    def _between(self, coarse: Grid, at: Floats, entry: ByState) -> Numbers:
        """The polynomial through the nodes of the step, since a reserve is smooth between dates."""
        step = np.maximum(locate(coarse.start, at) - 1, 0)
        start, width = gather(coarse.start, step), gather(coarse.width, step)
        nodes = _rule_for(coarse).nodes.ravel()
        fraction = np.where(width > 1e-6, (at - start) / width, nodes[0])
        return total(
            self.curve.at(self.projection.schedule.grid.find(start + width * node)[0], entry)
            * np.prod([(fraction - other) / (node - other) for other in nodes if other != node], axis=0)
            for node in nodes
        )


def _rule_for(coarse: Grid) -> Rule:
    return rule(4 if coarse.width.max() < 0.1 else 8)


def _is_read_between_dates(basis: Basis, method: ReserveMethod) -> bool:
    integrated = [cashflow for cashflow in cashflows_of(basis, method) if cashflow.timing.is_integrated]
    return any(cashflow.amount.dependencies.has(Trait.RESERVE) for cashflow in integrated)


def implicit_reserve(valuation: Valuation, method: ReserveMethod, basis: Basis, point: Point) -> Numbers:
    if ReserveOn(method, basis) in valuation.lineage.guesses:
        return _guessed(valuation, method, basis, point)
    if method is not ReserveMethod.GROSS:
        point = point._replace(valuation_time=ISSUE.valuation_time)  # The net premium is fixed at issue.
    is_fine = _is_read_between_dates(basis, method)
    on_grid = point._replace(at=np.ceil(point.at)) if is_fine else point
    projection = Prospective(valuation, basis, cashflows_of(basis, method), on_grid, seeks_kinks=False).projection
    solution = _solved(projection, method)
    if basis.terms.term is None and not method.is_retrospective:
        solution = _far_enough(solution, method, [] if is_fine else [side_by_side(point.at)], point)
    value = solution.at(point)
    if is_one_time(point.at) and np.any(wrong := np.isnan(value)):
        raise ThieleError(_fault(solution, point, int(np.argmax(wrong))))
    return value


def _guessed(valuation: Valuation, method: ReserveMethod, basis: Basis, point: Point) -> Numbers:
    value = valuation.lineage.guesses[ReserveOn(method, basis)].at(point)
    if is_one_time(point.at) and np.any(np.isnan(value)):
        span = circle_through(valuation.program, method, basis)[0].amount.span
        message = "this reserve is being solved for, so it is known only at the contract's own dates"
        raise error(span, message, "use `t` or a whole year")
    return value


def _fault(solution: _Solution, point: Point, policy: int) -> Diagnostic:
    schedule = solution.projection.schedule
    step = np.ravel(schedule.grid.find(point.at)[0])
    state = next(iter(schedule.entry(point.state % len(schedule.model.states), point.at)))
    return solution.curve.explain(policy, int(step[min(policy, len(step) - 1)]), state)


def _far_enough(solution: _Solution, method: ReserveMethod, dates: list[Floats], point: Point) -> _Solution:
    """Paying out the reserve undoes the exits that made the far future negligible, so look further."""
    probe = point._replace(at=point.at if is_one_time(point.at) else np.ones((1, 1)))
    for _ in range(_MOST_LONGER_RUNS):
        old, grid = solution.projection, solution.projection.schedule.grid
        longer = _solved(
            project(old.valuation, old.plan, np.ceil(old.end * 1.25) + 5, dates, grid.valuation_time), method
        )
        early_values = [np.abs(values[:, : grid.count // 2 + 1]).max() for values in solution.curve.values.values()]
        if not np.any(np.abs(longer.at(probe) - solution.at(probe)) > 1e-9 * max(early_values, default=0.0)):
            return solution
        solution = longer
    raise _unsolvable(solution.projection, method, "with no term it does not converge", "add a `term`")


def _solved(projection: Projection, method: ReserveMethod) -> _Solution:
    return projection.valuation.cached(_solve, projection.plan, projection.schedule, method)


def _solve(valuation: Valuation, plan: Plan, schedule: Schedule, method: ReserveMethod) -> _Solution:
    """Where the first solution shows that an amount kinks between dates, solve again with those dates."""
    solution = _settled(Projection(valuation, plan, schedule), method)
    if kinks := reserve_kinks(_assuming(method, solution), schedule, cashflows_of(plan.basis, method)):
        return _settled(
            project(valuation, plan, schedule.end, kinks, schedule.grid.valuation_time), method, tuple(kinks)
        )
    return solution


def _assuming(method: ReserveMethod, solution: _Solution) -> Valuation:
    return solution.projection.valuation.trying({}, {ReserveOn(method, solution.projection.basis): solution})


def _with_nodes_as_dates(projection: Projection) -> Projection:
    grid = projection.schedule.grid
    nodes = np.where(grid.width > 1e-6, grid.at(_rule_for(grid).nodes), 0.0)
    dates = [grid.start, side_by_side(nodes)]
    return project(projection.valuation, projection.plan, projection.end, dates, grid.valuation_time)


def _settled(projection: Projection, method: ReserveMethod, kinks: tuple[Floats, ...] = ()) -> _Solution:
    """The reserve that gives itself back when the amounts read it."""
    coarse = projection.schedule.grid if _is_read_between_dates(projection.basis, method) else None
    fine = projection if coarse is None else _with_nodes_as_dates(projection)
    shape = (fine.valuation.size, fine.schedule.grid.count)

    def curve_given(values: ByState) -> Curve:
        return curve_of(fine.on(_assuming(method, _Solution(fine, coarse, Curve(values), kinks))), method)

    def unpacked(row: Floats) -> ByState:
        return dict(zip(states, np.hsplit(row, len(states)), strict=True))

    def again(row: Floats) -> Floats:
        values = curve_given(unpacked(row)).values
        return np.hstack([np.broadcast_to(values.get(state, 0.0), shape) for state in states])

    from_zero = curve_given({})
    if not (states := list(from_zero.values)):
        return _Solution(fine, coarse, from_zero)
    if (row := fixed_point(again, np.zeros((shape[0], shape[1] * len(states))))) is None:
        remedy = "pay a smaller share of it, or use a reserve on another basis"
        raise _unsolvable(projection, method, "no value settles it", remedy)
    return _Solution(fine, coarse, replace(curve_given(unpacked(row)), values=unpacked(row)))


def _unsolvable(projection: Projection, method: ReserveMethod, why: str, remedy: str) -> CircleError:
    valuation, basis = projection.valuation, projection.basis
    route = circle_through(valuation.program, method, basis)
    under_way = valuation.workspace.working.values()
    solves = [each for each in valuation.program.unknowns.values() if Link(each.span, f"`{each.name}`") in under_way]
    name = f"the {'asset share' if method.is_retrospective else f'{method} reserve'} on basis `{basis.name}`"
    chain = [*(f"`{each.name}`" for each in solves), name, *(f"cashflow `{each.label}`" for each in route), name]
    links = [(each.span, f"`{each.name}` is being solved") for each in solves]
    links += [(cashflow.span, "this reads a reserve") for cashflow in route[1:]]
    message = f"this circle cannot be solved, as {why}: {' -> '.join(chain)}"
    return CircleError(Diagnostic(route[0].amount.span, message, remedy, tuple(links)))
