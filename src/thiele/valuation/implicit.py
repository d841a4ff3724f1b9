"""A reserve that its own amounts depend on, such as a death benefit of face plus reserve.

The backward pass is repeated with the last answer in the amounts until it stands still. Each
step's reserve leans only on itself and on later ones, so the repetition is the recursion solved.
"""

from dataclasses import dataclass, replace

import numpy as np

from thiele.arrays import Array, ByState, Value, gather, locate, total
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.program import Basis
from thiele.errors import Diagnostic, ThieleError, error
from thiele.lower.grid import Grid
from thiele.lower.matrices import ONE
from thiele.lower.policy import INSTANT
from thiele.lower.quadrature import Rule, rule
from thiele.lower.schedule import reserve_kinks
from thiele.valuation.curves import Curve
from thiele.valuation.fixed_point import fixed_point
from thiele.valuation.outlook import Outlook, as_rows, is_single
from thiele.valuation.projection import Projection
from thiele.valuation.reserves import cashflows_of, circle_through, curve_of
from thiele.valuation.valuation import ISSUE, CircleError, Point, Valuation

_LONGER = 4


@dataclass(frozen=True, eq=False)
class _Answer:
    """The reserve on a projection's dates. With `coarse`, the dates hold the nodes of each of its steps too."""

    projection: Projection
    coarse: Grid | None
    curve: Curve
    kinks: tuple[Array, ...] = ()

    def at(self, point: Point) -> Value:
        schedule, grid = self.projection.schedule, self.projection.grid
        at = np.atleast_2d(np.clip(point.at, 0.0, self.projection.end))
        entry = {point.state: ONE} if point.is_exact else schedule.entry(point.state, at)
        index, on_date = grid.find(at)
        value = self.curve.at(index, entry)
        if not on_date.all():
            value = np.where(on_date, value, np.nan if self.coarse is None else self._between(self.coarse, at, entry))
        return np.where(point.at > self.projection.end + INSTANT, 0.0, value)

    def _between(self, coarse: Grid, at: Array, entry: dict[int, Array]) -> Value:
        """The polynomial through the nodes of the step: a reserve is smooth between dates."""
        step = np.maximum(locate(coarse.start, at) - 1, 0)
        start, width = gather(coarse.start, step), gather(coarse.width, step)
        nodes = _nodes(coarse).nodes.ravel()
        fraction = np.where(width > 1e-6, (at - start) / width, nodes[0])
        return total(
            self.curve.at(self.projection.grid.find(start + width * node)[0], entry)
            * np.prod([(fraction - other) / (node - other) for other in nodes if other != node], axis=0)
            for node in nodes
        )


def implicit_reserve(valuation: Valuation, kind: str, basis: Basis, point: Point) -> Value:
    if (guess := valuation.guesses.get((kind, basis))) is not None:
        value = guess.at(point)
        if is_single(point.at) and np.any(np.isnan(value)):
            message = "this reserve is being solved for, so it is known only at the contract's own dates"
            raise error(
                circle_through(valuation.program, kind, basis)[0].amount.span, message, "use `t` or a whole year"
            )
        return value
    cashflows = cashflows_of(valuation.program, kind)
    facts = [facts_of(valuation.program, basis.scope, c.amount) for c in cashflows if c.is_integrated]
    is_fine = any(f.RESERVE in each for each in facts)
    # The net premium is fixed at issue, so the answer has to run from there.
    point = point if kind == "gross" else point._replace(clock=ISSUE.clock)
    outlook = Outlook(
        valuation, basis, cashflows, point._replace(at=np.ceil(point.at)) if is_fine else point, seeks_kinks=False
    )
    answer = _solved(outlook.projection, kind, is_fine)
    if valuation.program.term is None and not kind.startswith("past"):
        answer = _far_enough(answer, kind, is_fine, [] if is_fine else [as_rows(point.at)], point)
    value = answer.at(point)
    if is_single(point.at) and np.any(wrong := np.isnan(value)):
        policy = int(np.argmax(wrong))
        step = np.ravel(answer.projection.grid.find(point.at)[0])
        state = next(
            iter(answer.projection.schedule.entry(point.state % len(valuation.program.model.states), point.at))
        )
        raise ThieleError(answer.curve.explain(policy, int(step[min(policy, len(step) - 1)]), state))
    return value


def _far_enough(answer: _Answer, kind: str, is_fine: bool, dates: list[Array], point: Point) -> _Answer:
    """Paying out the reserve undoes the exits that made the far future negligible, so look further."""
    probe = point._replace(at=point.at if is_single(point.at) else np.ones((1, 1)))
    for _ in range(_LONGER):
        old = answer.projection
        longer = _solved(
            Projection(old.valuation, old.plan, np.ceil(old.end * 1.25) + 5, dates, old.grid.clock), kind, is_fine
        )
        before, after = answer.at(probe), longer.at(probe)
        size = max(
            np.abs(values[:, : old.grid.count // 2 + 1]).max() for values in (*answer.curve.values.values(), ONE * 0)
        )
        if not np.any(np.abs(after - before) > 1e-9 * size):
            return answer
        answer = longer
    raise _unsolvable(answer.projection, kind, "with no term it does not converge", "add a `term`")


def _nodes(coarse: Grid) -> Rule:
    return rule(4 if coarse.width.max() < 0.1 else 8)


def _solved(projection: Projection, kind: str, is_fine: bool) -> _Answer:
    """Where the first answer shows that an amount kinks between dates, solve again with those dates."""

    def find(valuation: Valuation) -> _Answer:
        answer = _settled(projection, kind, is_fine)
        trial = _assuming(valuation, kind, answer)
        if kinks := reserve_kinks(trial, projection.schedule, cashflows_of(valuation.program, kind)):
            dated = Projection(valuation, projection.plan, projection.end, kinks, projection.grid.clock)
            return _settled(dated, kind, is_fine, tuple(kinks))
        return answer

    return projection.valuation.kept(("implicit", kind, projection.schedule), None, find)


def _assuming(valuation: Valuation, kind: str, answer: _Answer) -> Valuation:
    trial = valuation.trying({})
    trial.guesses = valuation.guesses | {(kind, answer.projection.basis): answer}
    return trial


def _settled(projection: Projection, kind: str, is_fine: bool, kinks: tuple[Array, ...] = ()) -> _Answer:
    valuation = projection.valuation
    fine, coarse = projection, projection.grid if is_fine else None
    if coarse is not None:
        dates = [coarse.start, as_rows(np.where(coarse.width > 1e-6, coarse.at(_nodes(coarse).nodes), 0.0))]
        fine = Projection(valuation, projection.plan, projection.end, dates, coarse.clock)

    def curve_given(values: ByState) -> Curve:
        return curve_of(fine.on(_assuming(valuation, kind, _Answer(fine, coarse, Curve(values), kinks))), kind)

    states, shape = list(curve_given({}).values), (valuation.size, fine.grid.count)

    def again(packed: Array) -> Array:
        values = curve_given(dict(zip(states, np.hsplit(packed, len(states)), strict=True))).values
        return np.hstack([np.broadcast_to(values.get(state, 0.0), shape) for state in states])

    if not states:
        return _Answer(fine, coarse, curve_given({}))
    if (settled := fixed_point(again, np.zeros((shape[0], shape[1] * len(states))))) is None:
        raise _unsolvable(
            projection, kind, "no value settles it", "pay a smaller share of it, or use a reserve on another basis"
        )
    values = dict(zip(states, np.hsplit(settled, len(states)), strict=True))
    return _Answer(fine, coarse, replace(curve_given(values), values=values))


def _unsolvable(projection: Projection, kind: str, why: str, remedy: str) -> CircleError:
    valuation, basis = projection.valuation, projection.basis
    route = circle_through(valuation.program, kind, basis)
    unknowns = [(solve.span, f"`{name}`") for name, solve in valuation.program.unknowns.items()]
    solves = [link for link in unknowns if link in valuation.family.working.values()]
    name = f"the {'asset share' if kind.startswith('past') else kind + ' reserve'} on basis `{basis.name}`"
    chain = " -> ".join([*(what for _, what in solves), name, *(f"cashflow `{c.label}`" for c in route), name])
    links = [(span, f"{what} is being solved") for span, what in solves]
    links += [(cashflow.span, "this reads a reserve") for cashflow in route[1:]]
    message = f"this circle cannot be solved, as {why}: {chain}"
    return CircleError(Diagnostic(route[0].amount.span, message, remedy, tuple(links)))
