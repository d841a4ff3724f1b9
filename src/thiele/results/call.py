"""One call of a result: its arguments, evaluated and checked."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from thiele import limits
from thiele.arrays import Data, Mask, Numbers, Place, is_one_time, pick
from thiele.errors import Diagnostic, NoAnswerError, error, warning
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.faults import needed, require
from thiele.evaluate.moment import INSTANT, ZERO, Moment
from thiele.ir import nodes as ir
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.types import Type
from thiele.projection.grid import snap
from thiele.results import policy_values
from thiele.results.valuation import Point, Valuation


class Answer(NamedTuple):
    """A result that some policies may not have, such as an IRR. `why` is the reason for those in `is_absent`."""

    value: Numbers
    is_absent: Mask
    why: Diagnostic

    def required(self) -> Numbers:
        if np.any(self.is_absent):
            raise NoAnswerError(self.why)
        return self.value


class ResultCall:
    """A result node with the evaluator that met it. Two calls are equal if they are of the same node."""

    def __init__(self, valuation: Valuation, node: ir.Result, evaluator: Evaluator) -> None:
        self.valuation, self.node, self.evaluator = valuation, node, evaluator
        self.program, self.span, self.in_force = valuation.program, node.span, evaluator.in_force
        self._is_unsound: Mask | None = None  # The times, among many, that make no sense.
        self._is_outside: Mask | None = None  # The policies of a book for which the result is 0.

    def __hash__(self) -> int:
        return hash(self.node)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ResultCall) and other.node is self.node

    @cached_property
    def basis(self) -> Basis:
        return self.program.basis(self.node.basis, self.span)

    @property
    def profit_basis(self) -> Basis:
        return self.program.basis(self.program.basis_of_profits(self.node), self.span)

    @property
    def term(self) -> Numbers:
        return self.valuation.term(self.basis.terms.term)

    @property
    def origin(self) -> Numbers:
        """The valuation date that a result with no `at:` is taken from."""
        return ZERO if self.in_force is None else self.in_force.duration

    def completed(self, value: Numbers) -> Numbers:
        """The result's value, with 0 for policies that it does not apply to, and NaN at times that make no sense."""
        value = value if self._is_outside is None else np.where(self._is_outside, 0.0, value)
        return value if self._is_unsound is None else np.where(self._is_unsound, np.nan, value)

    def answer(self, found: Answer) -> Numbers:
        """The value. Where there is none it raises, except in a book, which leaves that policy's cell blank."""
        if self.in_force is None or not np.any(found.is_absent):
            return found.required()
        np.logical_or(self.in_force.unanswered, found.is_absent, out=self.in_force.unanswered)
        self.valuation.warn(replace(found.why, severity="warning", remedy="it is left blank"), once_for=found.why.span)
        return np.where(found.is_absent, 1.0, found.value)

    def alone(self, place: Place) -> "ResultCall":
        """The same call for one policy at one moment."""
        evaluator, valuation = self.evaluator, self.valuation.alone(place[-2])
        moment, in_force = Moment(*(pick(time, place) for time in evaluator.moment)), self.in_force
        if in_force is not None:
            policy = min(place[-2], len(in_force.unanswered) - 1)
            unanswered = in_force.unanswered[policy : policy + 1]
            in_force = replace(in_force, duration=pick(in_force.duration, place), unanswered=unanswered)
        return ResultCall(valuation, self.node, Evaluator(valuation, moment, evaluator.state, in_force))

    # Numbers

    def argument(self, name: str) -> ir.Node:
        """An argument that the signature requires."""
        found = self.node.number(name)
        assert found is not None
        return found

    def fixed(self, node: ir.Node) -> Numbers:
        """The value of an argument that cannot differ from one payment to the next."""
        self._require_one_time(node)
        return needed(self.evaluator, node)

    def setting(self, node: ir.Node) -> Data:
        self._require_one_time(node)
        return self.evaluator.data(node) if node.type is Type.TEXT else needed(self.evaluator, node)

    def _require_one_time(self, node: ir.Node) -> None:
        if not is_one_time(self.evaluator.data(node)):
            message = f"`{self.node.signature.name}` needs one value here, not one that changes with time"
            raise error(node.span, message, "write a number or an input")

    def number(self, name: str, default: float = 0.0) -> Numbers:
        return default if (node := self.node.number(name)) is None else self.fixed(node)

    def whole(self, name: str, least: int, most: Numbers = 1e15, default: float = 0.0) -> Numbers:
        if (node := self.node.number(name)) is None:
            return default
        value = self.fixed(node)
        remedy = f"give a whole number from {least}" + (f" to {np.min(most):,.0f}" if np.min(most) < 1e15 else "")
        is_allowed = (value >= least) & (value <= most) & (value % 1 == 0)
        require(is_allowed, value, node.span, "{} is out of range here", remedy)
        return value

    def chance(self, name: str) -> Numbers:
        value, span = self.number(name), self.argument(name).span
        require((value > 0) & (value < 1), value, span, "{} is not above 0 and below 1", "write it like 95%")
        return value

    # Times and states

    def _within(self, value: Numbers, low: Numbers, high: Numbers) -> Numbers:
        """In a book, a policy that is unwritten or has ended has no reserve or strain, and that is no error."""
        if self.in_force is None:
            return value
        self._leave_out((value < low) | (value > high))
        return np.clip(value, low, high)

    def _leave_out(self, policies: Mask) -> None:
        self._is_outside = policies if self._is_outside is None else self._is_outside | policies

    def time(self, node: ir.Node, many: bool) -> Numbers:
        """A time in years since issue. With `many`, there may be one for each payment."""
        value = self.evaluator.number(node)
        if many and not is_one_time(value):
            self._is_unsound = np.logical_not((value >= -INSTANT) & (value <= limits.OPEN_TERM_YEARS))
            return np.where(self._is_unsound, 0.0, value)
        value = snap(self.fixed(node))
        if (method := self.node.reserve_method) is not None:
            value = self._within(value, 0.0, self.term if method.is_retrospective else np.inf)
        elif self.node.signature.needs_profit_test:
            value = self._within(value, 0.0, np.inf)
        remedy = f"a time is in years since issue, from 0 to {limits.OPEN_TERM_YEARS:,}"
        is_in_range = (value >= 0) & (value <= limits.OPEN_TERM_YEARS)
        require(is_in_range, value, node.span, "the time {} is out of range", remedy)
        return value

    @property
    def starting_state(self) -> int:
        """The state that it names, or else the one that policies are in at the valuation date."""
        if self.node.state is not None:
            return self.node.state
        return 0 if self.in_force is None else self.in_force.state

    def point(self, name: str = "at", many: bool = False) -> Point:
        """Where the result is taken from: the time in that argument, or else the valuation date."""
        point = self._point(name, many)
        return self.with_its_clock(point) if self.program.reads_clock else point

    def with_its_clock(self, point: Point) -> Point:
        """The point with the time in state that the call gives, or else that of the stay in which it is read."""
        if (node := self.node.number("time_in_state")) is not None:
            time = self.evaluator.number(node)
            is_possible = (time >= 0) & (time <= point.at + INSTANT)
            if is_one_time(point.at):
                message, remedy = (
                    "a time in state of {} is not possible then",
                    "it lies between 0 and the time since issue",
                )
                require(is_possible, time, node.span, message, remedy)
            return point._replace(entered=point.at - np.clip(time, 0.0, point.at))
        is_own_state = point.state % len(self.program.model.states) == self.evaluator.state % len(
            self.program.model.states
        )
        if self.node.state is None and is_own_state:
            return point._replace(entered=np.minimum(self.evaluator.moment.entered, point.at))
        return point

    def _point(self, name: str, many: bool) -> Point:
        if (node := self.node.number(name)) is None:
            valuation_time = ZERO if self.in_force is None else self.evaluator.moment.valuation_time
            return Point(np.maximum(self.origin, 0.0), self.starting_state, valuation_time, from_issue=True)
        at, moment = self.time(node, many), self.evaluator.moment
        # A time before the valuation date is valued as it stood then.
        valuation_time = np.minimum(moment.valuation_time, at) if is_one_time(at) else moment.valuation_time
        if not many or self.node.state is not None:
            return Point(at, self.starting_state, valuation_time)
        # In an amount or a rule, a reserve is that of the state in which it is read. Which guarantees hold in that
        # state is known only for the very moment of the reading.
        if not is_one_time(at) and np.array_equal(at, moment.t):
            return Point(at, self.evaluator.state, valuation_time, is_exact=True)
        return Point(at, self.evaluator.state % len(self.program.model.states), valuation_time)

    def year_start(self) -> Point:
        """The start of the policy year that it names."""
        last = np.minimum(np.ceil(self.term), limits.OPEN_TERM_YEARS)
        if self.in_force is None:
            year = self.whole("year", 1, last)
        else:
            year = self._within(self.whole("year", -limits.OPEN_TERM_YEARS), 1.0, last)
            # A last part-year is over before its number is.
            self._leave_out((self.origin > self.term - INSTANT) & (year > self.origin))
        point = Point(year - 1, self.starting_state, np.clip(self.evaluator.moment.valuation_time, 0.0, year - 1))
        return self.with_its_clock(point) if self.program.reads_clock else point

    def states(self) -> frozenset[int]:
        """The states in which its condition holds."""
        condition = self.node.condition
        assert condition is not None
        if not condition.states:
            remedy = "a policy is in one state at a time, and after a decrement no life counts as alive"
            self.valuation.warn(warning(condition.span, f"`{condition.span.text}` holds in no state", remedy))
        return condition.states

    # Cashflows

    def cashflows(self, which: int = 0) -> list[tuple[Numbers, Cashflow]]:
        """Its first or second X, as multiples of the basis's cashflows. With none written, it is the loss."""
        if not self.node.cashflows:
            return policy_values.loss(self.valuation, self.basis)
        found = []
        for multiple in self.node.cashflows[which]:
            factor = self._product(multiple.factors)
            for share in multiple.shares:
                net = policy_values.net_factor(self.valuation, self.basis) if share.is_net else 1.0
                found.append((share.sign * factor * net, self.basis.cashflows[share.cashflow]))
        return found

    def _product(self, factors: tuple[ir.Factor, ...]) -> Numbers:
        product: Numbers = 1.0
        for factor in factors:
            value = self.fixed(factor.value)
            product = np.divide(product, value) if factor.divides else product * value
            require(np.isfinite(product), value, factor.value.span, "division by zero: this is {}", "check it")
        return product
