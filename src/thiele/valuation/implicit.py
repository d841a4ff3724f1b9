"""A reserve that its own amounts depend on, such as a death benefit of face plus reserve.

The backward pass is repeated with the last answer in the amounts until it stands still. Each
step's reserve leans only on itself and on later ones, so the repetition is the recursion solved.
"""

from dataclasses import dataclass

import numpy as np

from thiele.arrays import Array, Value, gather, locate, total
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.program import Basis
from thiele.errors import Diagnostic, ThieleError, error
from thiele.lower.grid import Grid
from thiele.lower.matrices import ONE
from thiele.lower.policy import INSTANT
from thiele.lower.quadrature import rule
from thiele.valuation.curves import Curve
from thiele.valuation.outlook import Outlook, as_rows, is_single
from thiele.valuation.projection import Projection
from thiele.valuation.reserves import cashflows_of, circle_through, curve_of
from thiele.valuation.valuation import ISSUE, CircleError, Point, Valuation

_MOST_ROUNDS = 600
_SETTLED = 1e-14
_ORDER = 8
_LONGER = 4


@dataclass(frozen=True, eq=False)
class _Answer:
    """The reserve on a projection's dates. With `coarse`, the dates hold the nodes of each of its steps too."""

    projection: Projection
    coarse: Grid | None
    curve: Curve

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
        nodes = rule(_ORDER).nodes.ravel()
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
    outlook = Outlook(valuation, basis, cashflows, point._replace(at=np.ceil(point.at)) if is_fine else point)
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


def _solved(projection: Projection, kind: str, is_fine: bool) -> _Answer:
    def find(valuation: Valuation) -> _Answer:
        fine, coarse = projection, projection.grid if is_fine else None
        if coarse is not None:
            dates = [coarse.start, as_rows(np.where(coarse.width > 1e-6, coarse.at(rule(_ORDER).nodes), 0.0))]
            fine = Projection(valuation, projection.plan, projection.end, dates, coarse.clock)
        values: dict[int, Array] = {}
        for _ in range(_MOST_ROUNDS):
            trial = valuation.trying({})
            trial.guesses = valuation.guesses | {(kind, projection.basis): _Answer(fine, coarse, Curve(values))}
            curve = curve_of(fine.on(trial), kind)
            change = [np.abs(new - values.get(state, 0.0)).max(axis=1) for state, new in curve.values.items()]
            size = total(np.abs(new).max(axis=1) for new in curve.values.values())
            if not np.all(np.isfinite(size)):
                break
            if np.all(total(change) <= _SETTLED * size):
                return _Answer(fine, coarse, curve)
            values = curve.values
        raise _unsolvable(
            projection, kind, "no value settles it", "pay a smaller share of it, or use a reserve on another basis"
        )

    return projection.valuation.kept(("implicit", kind, projection.schedule), None, find)


def _unsolvable(projection: Projection, kind: str, why: str, remedy: str) -> CircleError:
    valuation, basis = projection.valuation, projection.basis
    route = circle_through(valuation.program, kind, basis)
    solves = [
        (s.span, f"`{name}`")
        for name, s in valuation.program.unknowns.items()
        if (s.span, f"`{name}`") in valuation.family.working.values()
    ]
    name = f"the {kind} reserve on basis `{basis.name}`"
    chain = " -> ".join([*(what for _, what in solves), name, *(f"cashflow `{c.label}`" for c in route), name])
    links = [(span, f"{what} is being solved") for span, what in solves] + [
        (c.span, "this reads a reserve") for c in route[1:]
    ]
    return CircleError(
        Diagnostic(route[0].amount.span, f"this circle cannot be solved, as {why}: {chain}", remedy, tuple(links))
    )
