"""This module finds the force of some moves just after a time, whatever kind of hazard the basis gives for them."""

import numpy as np

from thiele.arrays import Numbers, first, is_one_time, matrix, pick, total
from thiele.errors import Diagnostic, ThieleError, error
from thiele.evaluate import faults
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir import nodes as ir
from thiele.ir.contract import Hazard
from thiele.ir.stressed_hazards import undated_forces
from thiele.results.call import ResultCall
from thiele.results.valuation import Point, Valuation

_SOON = 1e-7  # years


def force_of_moves(call: ResultCall) -> Numbers:
    """The answer to `force_of`. It is 0 from a state that those moves do not leave."""
    basis, model = call.basis, call.program.model
    point = _point_of(call)
    forces = undated_forces(basis.hazards, model)
    parts: list[Numbers] = [0.0 * point.at]
    for move, cause in model.causes:
        if move not in call.node.moves or move[0] != point.state or (line := basis.hazard_of.get(cause)) is None:
            continue
        if line.frequency:
            message = f"`{cause}` happens only at the end of a period, so it has no force"
            remedy = "ask for its chance with `probability`, or leave it out of the conditions"
            raise ThieleError(Diagnostic(call.span, message, remedy, ((line.span, "it is dated here"),)))
        has_stopped = (point.at > call.term + INSTANT) & (cause.kind == "decrement")
        if not np.all(has_stopped):
            acting = point._replace(at=np.where(has_stopped, call.term / 2, point.at))
            parts.append(np.where(has_stopped, 0.0, _checked(call, line, forces[cause], acting)))
    return total(parts)


def _point_of(call: ResultCall) -> Point:
    """The stay in which the call is read says nothing of the time in another state."""
    point, state = call.point(many=True), _state_left(call)
    is_known = state == point.state % len(call.program.model.states) or call.node.number("time_in_state") is not None
    return point._replace(state=state, entered=point.entered if is_known else None)


def _state_left(call: ResultCall) -> int:
    """The state that it names, or that the policy starts in, or failing those the only one that the moves leave."""
    sources = {source for source, _ in call.node.moves}
    if call.node.state is not None or call.in_force is not None or call.starting_state in sources:
        return call.starting_state
    if len(sources) > 1:
        raise error(call.span, "these moves leave several states, each with a force of its own", "add `state:`")
    return sources.pop()


def _moment_after(point: Point, delay: float) -> Moment:
    """The moment so long after the point, in the period that opens there."""
    at = matrix(point.at)
    return Moment(at + delay, at + INSTANT, point.valuation_time, point.since, at - point.since + delay)


def _just_after(valuation: Valuation, force: ir.Node, point: Point) -> Numbers:
    """The formula's value at the point, or if it jumps there its limit from the later side."""
    ways_now: list[Numbers] = []
    ways_soon: list[Numbers] = []
    now = valuation.evaluator(_moment_after(point, 0.0), point.state, ways_now).number(force)
    soon = valuation.evaluator(_moment_after(point, _SOON), point.state, ways_soon).number(force)
    later = valuation.evaluator(_moment_after(point, 2 * _SOON), point.state).number(force)
    # The two may have skipped different arms of an `if`, but only after a test that went different ways.
    jumps = total(np.not_equal(before, after) * 1.0 for before, after in zip(ways_now, ways_soon, strict=False)) > 0
    limit = np.where(np.isfinite(soon) & (soon >= 0), np.maximum(2 * soon - later, 0.0), soon)
    return np.where(jumps, limit, now)


def _checked(call: ResultCall, line: Hazard, force: ir.Node, point: Point) -> Numbers:
    """A fault raises, unless many times are read: then it gives NaN."""
    value = matrix(_just_after(call.valuation, force, point))
    is_wrong = ~((value >= 0) & (value < np.inf))
    if not is_one_time(point.at) or not is_wrong.any():
        return np.where(is_wrong, np.nan, value)
    place = first(is_wrong)
    found, when = pick(value, place), f"just after t = {pick(point.at, place):.6g}"
    if np.isnan(found):
        evaluator = call.valuation.evaluator(_moment_after(point, _SOON), point.state)
        raise ThieleError(faults.explain(evaluator, force, place, line.life))
    if found < 0:
        raise error(line.value.span, f"this force is negative {when}: {found:.6g}", "a hazard is never below 0")
    raise error(call.span, f"the force of `{line.cause}` is infinite {when}", "ask for a time that a life can outlast")
