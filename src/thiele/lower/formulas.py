"""Evaluating a formula at many times and for many policies at once.

A fault gives NaN and is not raised here, since the branch or the date may never be needed.
Whoever needs the value asks `faults.explain` what went wrong.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import numpy as np

from thiele.arrays import Value, gather
from thiele.check.calls import lookup_of
from thiele.check.conditions import Conditions
from thiele.check.meaning import bare_call
from thiele.check.program import Scope
from thiele.check.signatures import BRANCHING, RATES, STEPPING, VARIABLES
from thiele.errors import Diagnostic, error
from thiele.lower.functions import COMPARISONS, FUNCTIONS, OPERATORS, is_text
from thiele.lower.policy import INSTANT, ZERO, Moment, Policy
from thiele.syntax import nodes as n
from thiele.tables.laws import LAWS, NAMED_LAWS
from thiele.tables.library import BUILT_IN
from thiele.tables.lookup import NO_TEXT
from thiele.tables.mortality import Either, Fractional, Insured, Mortality, tidy_age
from thiele.tables.scale import LARGEST_RATE

Excuse = Callable[[tuple[int, ...]], Diagnostic]
AT_ISSUE = Moment()


class Formulas:
    """Formulas as they read on one basis, at one `moment`, in one `state`."""

    origin: Value = ZERO  # the valuation date that a result with no `at:` is taken at
    is_of_book = False  # whether this is a `show` for the policies of a portfolio
    starting_state = 0  # and the state
    branches: list[Value] | None = None  # if a list, gets the way that each test went
    roots_stop_at_zero = False

    def __init__(
        self,
        policy: Policy,
        scope: Scope,
        moment: Moment = AT_ISSUE,
        state: int = 0,
        life: str | None = None,
        fractional: Fractional | None = None,
    ) -> None:
        self.policy, self.program, self.scope = policy, policy.program, scope
        self.moment, self.state, self.life, self.fractional = moment, state, life, fractional
        self.known: dict[str, Value] = {}
        self.excuses: dict[int, Excuse] = {}

    def varied(self, **changes: Any) -> Self:
        other = copy(self)
        other.__dict__ |= {"known": {}, "excuses": {}, **changes}
        return other

    def value(self, node: n.Expr) -> Value:
        return _BY_TYPE[type(node)](self, node)

    def _branch(self, way: Value) -> Value:
        if self.branches is not None:
            self.branches.append(way)
        return way

    def insured(self, life: str | None = None) -> Insured:
        name = life or self.life or next(iter(self.program.lives), None)
        if name is None:
            raise error(None, "a library has no life to have an age", "use this from a contract")
        if (key := f"@{name}") not in self.known:
            age, selected = self.policy.issue_ages(name, self.scope)
            basis = self.program.bases.get(self.scope.basis or "")
            fractional = self.fractional or (basis.fractional if basis else "udd")
            self.known[key] = Insured(tidy_age(age + self.moment.t)[()], selected, fractional)
        found: Insured = self.known[key]
        return found

    def period(self, frequency: int) -> Value:
        """The number, from 1, of the year or month that the moment belongs to."""
        return np.floor(self.moment.anchor * frequency) + 1

    def _name(self, node: n.Name) -> Value:
        name = node.name
        if name in self.known:
            return self.known[name]
        symbol = self.scope.symbols.get(name)
        value = self.value(symbol.value) if isinstance(symbol, n.Let) else self._named(node, symbol)
        self.known[name] = value
        return value

    def _named(self, node: n.Name, symbol: n.Node | None) -> Value:
        name = node.name
        if isinstance(symbol, n.Input | n.Solve):
            return self.policy.setting(name)
        if name in VARIABLES:
            return self._variable(name)
        if isinstance(symbol, n.Life | n.Name):
            return np.float64(name in self.program.model.state(self.state).holds)
        if isinstance(symbol, n.Account):
            return self._account(symbol, None)
        if symbol is None and name in self.program.basis_lets:
            message = f"`{name}` is not defined on basis `{self.scope.basis}`"
            raise error(node.span, message, f"add `let {name} = ...` to that basis, or outside any basis")
        if symbol is not None or name in BUILT_IN:
            return self.program.table(name).life
        if name in NAMED_LAWS:
            return NAMED_LAWS[name]
        if self.program.is_library:
            raise error(node.span, f"`{name}` has no value in a library", "use this from a contract")
        return self.policy.result(name, bare_call(node), self)

    def _variable(self, name: str) -> Value:
        if name == "age":
            return self.insured().age
        if name in ("year", "month"):
            return self.period(1 if name == "year" else 12)
        if name == "t" or not np.any(self.moment.clock):
            return self.moment.t
        # Whole months stay exact, so that `floor(elapsed)` is as safe as `floor(t)`.
        return tidy_age((self.moment.t - self.moment.clock) * 12) / 12

    def account_step(self, account: n.Account, line: str | None) -> Value:
        step = self.period(account.frequency)
        if line is None:
            edge = self.moment.t * account.frequency
            step = np.where(edge % 1 == 0, edge, step)
        return np.atleast_2d(np.fmax(step, 0).astype(int))

    def _account(self, account: n.Account, line: str | None) -> Value:
        step = self.account_step(account, line)
        ledger = self.policy.ledger(account.name.name, self.scope, int(step.max()), self.moment.clock)
        value = gather(ledger.lines[line or "closing"], step)
        if not self.is_of_book:
            return value
        # So that a book's total leaves out the policies that are unwritten, ended or dead.
        in_term = (self.moment.t > -INSTANT) & (self.moment.t < self.policy.term(self.scope) + INSTANT)
        return np.where(in_term & (self.starting_state in self.program.model.in_force), value, 0.0)

    def _chain(self, node: n.Chain) -> Value:
        result = self.value(node.operands[0])
        for symbol, operand in zip(node.operators, node.operands[1:], strict=True):
            if symbol in ("and", "or") and np.ndim(result) == 0 and result == (symbol == "or"):
                break
            right = self.value(operand)
            if symbol == "^" and self.roots_stop_at_zero:
                result = np.where((result < 0) & (right % 1 != 0), 0.0, result)
            result = OPERATORS[symbol](result, right)
        return self._branch(result) if node.operators[0] in COMPARISONS else result

    def _unary(self, node: n.Unary) -> Value:
        return -self.value(node.operand) if node.operator == "-" else 1 - self.value(node.operand)

    def _if(self, node: n.If) -> Value:
        condition = self.value(node.condition)
        if np.all(condition == 1):
            return self.value(node.then)
        if np.all(condition == 0):
            return self.value(node.otherwise)
        then, otherwise = self.value(node.then), self.value(node.otherwise)
        if isinstance(then, Mortality):
            return Either(condition, then, otherwise)
        return np.where(condition == 1, then, np.where(condition == 0, otherwise, _fault_like(then)))

    def in_band(self, band: n.Band) -> Value:
        year, years = self.period(1), band.years
        return (year >= self.value(years.first)) & (years.last is None or year <= self.value(years.last))

    def _by_year(self, node: n.ByYear) -> Value:
        masks = [self.in_band(band) for band in node.bands]
        chosen = [(mask, self.value(band.value)) for mask, band in zip(masks, node.bands, strict=True) if mask.any()]
        sample = chosen[0][1] if chosen else self.value(node.bands[0].value)
        listed = sum(masks) == 1
        if isinstance(sample, Mortality):
            for mask, table in chosen[1:]:
                sample = Either(mask, table, sample)
            return Either(np.where(listed, 1.0, np.nan), sample, sample)
        result = sample
        for mask, value in chosen[1:]:
            result = np.where(mask, value, result)
        # At issue no year has ended, so nothing has built up.
        unlisted = NO_TEXT if is_text(sample) else np.where(self.period(1) <= 0, 0.0, np.nan)
        return np.where(listed, result, unlisted)[()]

    def _member(self, node: n.Member) -> Value:
        symbol = self.scope.symbols.get(node.owner.name) if isinstance(node.owner, n.Name) else None
        if isinstance(symbol, n.Life):
            return self.insured(symbol.name.name).age
        if isinstance(symbol, n.Account):
            return self._account(symbol, node.member.name)
        return self.value(node.owner).ultimate()

    def _call(self, node: n.Call) -> Value:
        if found := lookup_of(node, self.program, self.scope):
            _, lookup, column = found
            assert lookup is not None and column is not None
            return lookup.find([self.value(key) for key in node.arguments], column)[()]
        if not isinstance(node.callee, n.Name):
            return self.value(node.callee)  # Only another basis defines it, as evaluating it will say.
        name = node.callee.name
        if name in FUNCTIONS:
            return self._function(name, [self.value(argument) for argument in node.arguments])
        if name in LAWS:
            return LAWS[name](*[self.value(argument) for argument in node.arguments])
        if name in RATES:
            return self._rate(name, node)
        if name == "value":
            return self.at_year_end(node).value(node.arguments[0])
        return self.policy.result(name, node, self)

    def _function(self, name: str, arguments: list[Value]) -> Value:
        if name == "sqrt" and self.roots_stop_at_zero:
            arguments = [np.maximum(arguments[0], 0.0)]
        result = FUNCTIONS[name](*arguments)
        if self.branches is not None and name in STEPPING:
            self.branches.append(result)
        elif self.branches is not None and name in BRANCHING:
            self.branches += [result == argument for argument in arguments]
        return result

    def rated(self, node: n.Call) -> Insured:
        """The life that `q`, `mu` or `improvement` is about, with any age rating."""
        of, rating = node.option("of"), node.option("rated")
        life = self.insured(of.name if isinstance(of, n.Name) else None)
        if rating is None:
            return life
        years = self.value(rating)
        return life._replace(selected=tidy_age(life.selected + years)).older(years)

    def _rate(self, name: str, node: n.Call) -> Value:
        life = self.rated(node)
        if name == "improvement":
            start, end = (self.value(year) for year in (node.option("from"), node.option("to")) if year)
            return self._improvement(node.arguments[0], self._branch(np.floor(life.age)), start, end)
        mortality: Mortality = self.value(node.arguments[0])
        if self.branches is not None:
            self.branches += [mortality.piece(life), mortality.piece(life.older(1))]
        return (mortality.rate(life) if name == "q" else mortality.force(life))[()]

    def _improvement(self, scale: n.Expr, age: Value, start: Value, end: Value) -> Value:
        symbol = self.scope.symbols.get(scale.name) if isinstance(scale, n.Name) else None
        if isinstance(symbol, n.Table):
            return self.program.tables[symbol.name.name].scale.factor(age, start, end)[()]
        if isinstance(symbol, n.Let):
            return self._improvement(symbol.value, age, start, end)
        if isinstance(scale, n.If):
            condition = self.value(scale.condition)
            then, otherwise = [self._improvement(way, age, start, end) for way in (scale.then, scale.otherwise)]
            return np.where(condition == 1, then, np.where(condition == 0, otherwise, np.nan))[()]
        rate = self.value(scale)
        return OPERATORS["^"](np.where(np.abs(rate) <= LARGEST_RATE, 1 - rate, np.nan), end - start)

    def at_year_end(self, node: n.Call) -> "Formulas":
        """How `value(EXPR, year: K)` reads its EXPR."""
        year, basis, state = node.option("year"), node.option("basis"), node.option("state")
        assert year is not None
        t = self.value(year)
        other = Formulas(
            self.policy,
            self.program.basis(basis.name, basis.span).scope if isinstance(basis, n.Name) else self.scope,
            Moment.closing(np.where((t >= 0) & (t <= 100_000), t, np.nan)[()], self.moment.clock),
            Conditions(self.program).one_state(state) if state else self.state,
            self.life,
        )
        if not np.all(np.isfinite(other.moment.t)) and np.ndim(self.moment.t) == 0:
            raise error(year.span, "this year is out of range", "give a policy year, or 0 for the date of issue")
        other.branches = self.branches
        return other

    def own_line(self, node: n.OwnLine) -> Value:
        raise AssertionError("only an account's step has lines of its own")


def _fault_like(value: Value) -> Value:
    return NO_TEXT if is_text(value) else np.nan


_BY_TYPE: dict[type, Callable[[Any, Any], Value]] = {
    n.Number: lambda _, node: np.float64(node.value),
    n.Text: lambda _, node: node.value,
    n.OwnLine: lambda formulas, node: formulas.own_line(node),
    n.Name: Formulas._name,
    n.Chain: Formulas._chain,
    n.Unary: Formulas._unary,
    n.If: Formulas._if,
    n.ByYear: Formulas._by_year,
    n.Member: Formulas._member,
    n.Call: Formulas._call,
}
