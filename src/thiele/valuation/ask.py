"""Reading the arguments of one call of a result."""

from functools import cached_property

import numpy as np

from thiele import limits
from thiele.arrays import Value, pick
from thiele.check.calls import reserve_kind
from thiele.check.conditions import Conditions
from thiele.check.flows import multiples
from thiele.check.program import GROUPS, Basis, Cashflow
from thiele.check.signatures import RESERVES
from thiele.errors import error, warning
from thiele.lower.faults import needed, require
from thiele.lower.formulas import Formulas
from thiele.lower.functions import OPERATORS
from thiele.lower.grid import snap
from thiele.lower.policy import INSTANT, Moment
from thiele.syntax import nodes as n
from thiele.valuation import reserves
from thiele.valuation.outlook import is_single
from thiele.valuation.valuation import Point, Valuation


class Ask:
    """One call of a result."""

    def __init__(self, valuation: Valuation, name: str, node: n.Call, formulas: Formulas) -> None:
        self.valuation, self.name, self.node, self.formulas = valuation, name, node, formulas
        self.program, self.span = valuation.program, node.span
        self.unsound: Value = False
        # In a book, a policy that is not yet written or has ended has no strain or reserve, and is no error.
        self.in_book = formulas.is_of_book
        self.is_absent: Value = False

    def within(self, value: Value, low: Value, high: Value) -> Value:
        if not self.in_book:
            return value
        self.is_absent = self.is_absent | (value < low) | (value > high)
        return np.clip(value, low, high)

    def basis_in(self, option: str) -> Basis:
        named = self.node.option(option)
        return self.program.basis(named.span.text if named else self.formulas.scope.basis, self.span)

    @cached_property
    def basis(self) -> Basis:
        return self.basis_in("basis")

    def _node(self, which: int | str) -> n.Expr | None:
        return self.node.arguments[which] if isinstance(which, int) else self.node.option(which)

    def fixed(self, node: n.Expr) -> Value:
        value = self.formulas.value(node)
        if not is_single(value):
            raise error(
                node.span,
                f"`{self.name}` needs one value here, not one that changes with time",
                "write a number or an input",
            )
        return value if isinstance(value, str) or np.asarray(value).dtype.kind == "U" else needed(self.formulas, node)

    def number(self, which: int | str, default: Value = None) -> Value:
        return default if (node := self._node(which)) is None else self.fixed(node)

    def whole(self, which: int | str, least: int, most: Value = 1e15, default: Value = None) -> Value:
        if (node := self._node(which)) is None:
            return default
        value = self.fixed(node)
        remedy = f"give a whole number from {least}" + (f" to {np.min(most):,.0f}" if np.min(most) < 1e15 else "")
        require(
            (value >= least) & (value <= most) & (value % 1 == 0), value, node.span, "{} is out of range here", remedy
        )
        return value

    def chance(self, which: int) -> Value:
        value, node = self.number(which), self.node.arguments[which]
        require((value > 0) & (value < 1), value, node.span, "{} is not above 0 and below 1", "write it like 95%")
        return value

    def word(self, option: str, default: str = "") -> str:
        return text.value if isinstance(text := self.node.option(option), n.Text) else default

    def time(self, node: n.Expr, many: bool) -> Value:
        """With `many`, it may be a time for each payment; those that make no sense come out as NaN."""
        value = self.formulas.value(node)
        if many and not is_single(value):
            self.unsound = ~((value >= -INSTANT) & (value <= limits.OPEN_TERM_YEARS))
            return np.where(self.unsound, 0.0, value) if self.unsound.any() else value
        value = snap(self.fixed(node))[()]
        if self.name in RESERVES:
            is_past = reserve_kind(self.node, self.name).startswith("past")
            value = self.within(value, 0.0, self.valuation.term(self.basis.scope) if is_past else np.inf)
        remedy = f"a time is in years since issue, from 0 to {limits.OPEN_TERM_YEARS:,}"
        require(
            (value >= 0) & (value <= limits.OPEN_TERM_YEARS), value, node.span, "the time {} is out of range", remedy
        )
        return value

    def point(self, which: int | str = "at", many: bool = False) -> Point:
        formulas, node, named = self.formulas, self._node(which), self.node.option("state")
        at = np.maximum(formulas.origin, 0.0) if node is None else self.time(node, many)
        # In an amount or a rule, a reserve is that of the state in which it is read.
        state = formulas.state if node is not None and many else formulas.starting_state
        is_exact = named is None and node is not None and at is formulas.moment.t
        if named is not None:
            state = Conditions(self.program).one_state(named)
        # A time before the valuation date is valued as it stood then.
        clock = np.minimum(formulas.moment.clock, at) if is_single(at) else formulas.moment.clock
        clock = formulas.origin if node is None else clock
        return Point(at, state if is_exact else state % len(self.program.model.states), clock, node is None, is_exact)

    def year_start(self) -> Point:
        term, origin = self.valuation.term(self.basis.scope), self.formulas.origin
        last = np.minimum(np.ceil(term), limits.OPEN_TERM_YEARS)
        if self.in_book:
            year = self.within(self.whole(0, -limits.OPEN_TERM_YEARS), 1.0, last)
            # A last part-year is over before its number is.
            self.is_absent = self.is_absent | ((origin > term - INSTANT) & (year > origin))
        else:
            year = self.whole(0, 1, last)
        return Point(year - 1, self.point("none").state, np.clip(self.formulas.moment.clock, 0.0, year - 1))

    def states(self) -> frozenset[int]:
        condition = self.node.arguments[0]
        if not (found := Conditions(self.program).holds_in(condition)):
            remedy = "a policy is in one state at a time, and after a decrement no life counts as alive"
            self.valuation.warn(warning(condition.span, f"`{condition.span.text}` holds in no state", remedy))
        return found

    def flows(self, which: int = 0) -> list[tuple[Value, Cashflow]]:
        if not self.node.arguments:
            return reserves.loss(self.valuation, self.basis)
        found: list[tuple[Value, Cashflow]] = []
        for name, sign, factors in multiples(self.node.arguments[which], self.program, self.formulas.scope):
            multiple: Value = sign
            for symbol, factor in factors:
                multiple = OPERATORS[symbol](multiple, self.fixed(factor))
                require(
                    np.isfinite(multiple), self.fixed(factor), factor.span, "division by zero: this is {}", "check it"
                )
            if name.name in self.program.cashflows:
                found.append((multiple, self.program.cashflows[name.name]))
            elif name.name in GROUPS:
                found += reserves.group(self.program, name.name, multiple)
            else:
                kind = "gross" if name.name == "loss" else "net"
                found += [(multiple * m, c) for m, c in reserves.loss(self.valuation, self.basis, kind)]
        return found

    def alone(self, index: tuple[int, ...]) -> "Ask":
        """The same call for one policy at one moment."""
        formulas, valuation = self.formulas, self.valuation.alone(index[-2])
        moment = Moment(*(pick(value, index) for value in formulas.moment))
        other = formulas.varied(policy=valuation, moment=moment, origin=pick(formulas.origin, index))
        return Ask(valuation, self.name, self.node, other)
