"""Evaluating a typed formula at many times and for many policies at once.

A fault gives NaN and is not raised here, since that branch or that date may never be needed. Whoever does need the
value asks `faults.explain` what went wrong.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, cast

import numpy as np

from thiele.arrays import NO_TEXT, Data, Floats, Indexes, Mask, Numbers, Place, Traced, gather
from thiele.errors import Diagnostic, ThieleError, error
from thiele.evaluate.moment import AT_ISSUE, INSTANT, InForce, Moment
from thiele.ir import nodes as ir
from thiele.ir.dependencies import SCENARIO, Trait
from thiele.ir.operations import Shape
from thiele.ir.program import Program
from thiele.ir.types import Type, Value
from thiele.limits import Budget
from thiele.tables.mortality import NO_MORTALITY, Fractional, Insured, Mortality, either, tidy_age

_NO_VALUE: dict[Type, Value] = {Type.TEXT: NO_TEXT, Type.MORTALITY: NO_MORTALITY}


class IssueAges(NamedTuple):
    """A life's age at issue, and its age at selection."""

    age: Numbers
    selected: Numbers


class Ledger(NamedTuple):
    """An account rolled forward: `lines[name]` is [policy, step].

    Step 0 is the date of issue, and has only a balance.
    """

    steps: int
    lines: dict[str, Floats]


class Policy(Protocol):
    """What a formula may ask about one policy, or about a batch of them. The engine fulfils it."""

    program: Program
    size: int

    @property
    def budget(self) -> Budget: ...

    def evaluator(self, moment: Moment, state: int = 0, branches: list[Numbers] | None = None) -> "Evaluator":
        """The evaluator for that moment and state."""

    def setting(self, name: str) -> Data:
        """An input or an unknown, as a scalar or as [policy, 1]."""

    def issue_ages(self, life: ir.Life) -> IssueAges: ...

    def term(self, formula: ir.Node | None) -> Numbers:
        """The term that the formula gives, which is infinite if there is none."""

    def ledger(self, account: ir.Account, steps: int, valuation_time: Numbers) -> Ledger:
        """The account rolled forward by at least so many steps."""

    def survival(self, node: ir.Survival, evaluator: "Evaluator") -> Numbers:
        """The survival function of a density, at the evaluator's moment."""

    def result(self, node: ir.Result, evaluator: "Evaluator") -> Numbers:
        """A result. It raises at a fault, unless it is asked for at many times: then it is NaN at those with one."""

    def explain_result(self, node: ir.Result, evaluator: "Evaluator", place: Place) -> Diagnostic:
        """Why a result that was asked for at many times is NaN at that place."""

    def is_sound(self, values: Numbers) -> Mask:
        """Where amounts, chances or discount factors are proper numbers. Others are set aside as undefined steps."""

    def warn(self, diagnostic: Diagnostic) -> None: ...


def steps_replaced(account: ir.Account, valuation_time: Numbers) -> Numbers:
    """How many steps start before the valuation date, where `now` gives the balance that they led to."""
    if account.now is None:
        return 0.0
    return np.maximum(np.ceil((valuation_time - INSTANT) * account.frequency), 0.0)


class Evaluator:
    """Formulas as they read at one `moment`, in one `state`. Each node is evaluated once.

    `in_force` is given when the formula is a `show` of a portfolio. If `branches` is a list, it gains the way that each
    test, rounding and table in the formula went, from which the instants of jumps can be found.
    """

    def __init__(
        self,
        policy: Policy,
        moment: Moment = AT_ISSUE,
        state: int = 0,
        in_force: InForce | None = None,
        branches: list[Numbers] | None = None,
    ) -> None:
        self.policy, self.moment, self.state = policy, moment, state
        self.in_force, self.branches = in_force, branches
        self._known: dict[ir.Node, Value] = {}

    def value(self, node: ir.Node) -> Value:
        found = self._known.get(node)
        if found is None:
            found = self._known[node] = self._compute(node)
        return found

    def number(self, node: ir.Node) -> Numbers:
        """The value of a formula that the checker found to be a number or a condition."""
        return cast(Numbers, self.value(node))

    def data(self, node: ir.Node) -> Data:
        """The value of a formula that the checker found to be a number or a text."""
        return cast(Data, self.value(node))

    def mortality(self, node: ir.Node) -> Mortality:
        """The value of a formula that the checker found to be a table or a law."""
        return cast(Mortality, self.value(node))

    def at(self, moment: Moment, state: int) -> "Evaluator":
        """An evaluator for the same policies at another moment."""
        return self.policy.evaluator(moment, state, self.branches)

    def insured(self, life: ir.Life, fractional: Fractional = "udd") -> Insured:
        """The life as it is at this moment."""
        age, selected = self.policy.issue_ages(life)
        return Insured(tidy_age(age + self.moment.t), selected, fractional)

    def rated(self, node: ir.Age, fractional: Fractional = "udd") -> Insured:
        """The life with its rating added to both its age and its age at selection."""
        life = self.insured(node.life, fractional)
        if node.rating is None:
            return life
        years = self.number(node.rating)
        return life._replace(selected=tidy_age(life.selected + years)).older(years)

    def at_year_end(self, node: ir.AtYearEnd) -> "Evaluator":
        """The evaluator that `value(FORMULA, year: K)` reads its formula with."""
        if node.basis is not None:
            self.policy.program.basis(node.basis, node.span)  # This raises if the basis is unsound.
        year = self.number(node.year)
        t = np.where((year >= 0) & (year <= 100_000), year, np.nan)[()]
        if isinstance(self.moment.t, float) and not isinstance(t, Traced) and not np.all(np.isfinite(t)):
            raise error(node.year.span, "this year is out of range", "give a policy year, or 0 for the date of issue")
        moment, state = Moment.closing(t, self.moment.valuation_time), self.state if node.state is None else node.state
        if node.formula.dependencies.has(Trait.CLOCK, Trait.RESULT) and self.policy.program.reads_clock:
            entered = np.minimum(self.moment.entered, t) if state == self.state else t * (state > 0)
            if node.time_in_state is not None:
                entered = t - self.number(node.time_in_state)
                if isinstance(self.moment.t, float) and np.any((entered < -INSTANT) | (entered > t)):
                    remedy = "it lies between 0 and the time since issue"
                    raise error(node.time_in_state.span, "this time in state is not possible then", remedy)
            moment = moment._replace(entered=entered, time_in_state=t - entered)
        return self.at(moment, state)

    def at_period_edge(self, node: ir.AtPeriodEdge) -> "Evaluator":
        """The evaluator that the node reads its formula with. Nothing that it reads can jump inside a step."""
        frequency, valuation_time = node.frequency or 1, self.moment.valuation_time
        start = (self.moment.period(frequency) - 1) / frequency
        last = start + (1 / frequency - INSTANT / 100)
        moment = (
            Moment(last, last, valuation_time)
            if node.is_end
            else Moment.of_period(node.frequency, start, valuation_time)
        )
        return self.policy.evaluator(
            moment._replace(entered=self.moment.entered, time_in_state=self.moment.time_in_state), self.state
        )

    def step_number(self, node: ir.AccountValue) -> Numbers:
        """The step of the account that is read. At the edge between two steps, the balance is that just closed."""
        step = self.moment.period(node.account.frequency)
        if node.line is None:
            edge = self.moment.t * node.account.frequency
            step = np.where(edge % 1 == 0, edge, step)
        return np.fmax(step, 0)

    def account_step(self, node: ir.AccountValue) -> Indexes:
        return np.atleast_2d(self.step_number(node)).astype(np.intp)

    # One method for each kind of node

    def _compute(self, node: ir.Node) -> Value:
        return _METHODS[type(node)](self, node)

    def _constant(self, node: ir.Constant) -> Value:
        return np.float64(node.value) if isinstance(node.value, float) else node.value

    def _table(self, node: ir.TableConstant) -> Value:
        return node.table.life or NO_MORTALITY

    def _input(self, node: ir.Input) -> Value:
        return self.policy.setting(node.name)

    def _time(self, node: ir.Time) -> Value:
        moment = self.moment
        if node.clock in (ir.Clock.ENTERED, ir.Clock.TIME_IN_STATE):
            return moment.entered if node.clock is ir.Clock.ENTERED else moment.time_in_state
        if node.clock is ir.Clock.YEAR:
            return moment.period(1)
        if node.clock is ir.Clock.MONTH:
            return moment.period(12)
        if node.clock is ir.Clock.T or not np.any(moment.valuation_time):
            return moment.t
        # Whole months stay exact, so that `floor(elapsed)` is as safe as `floor(t)`.
        return tidy_age((moment.t - moment.valuation_time) * 12) / 12

    def _state_test(self, node: ir.StateTest) -> Value:
        return np.float64(self.state % len(self.policy.program.model.states) in node.states)

    def _named(self, node: ir.Named) -> Value:
        return self.value(node.value)

    def _operation(self, node: ir.Operation) -> Value:
        arguments = [self.value(argument) for argument in node.arguments]
        result = node.operator.compute(*arguments)
        if self.branches is not None and node.operator.shape is Shape.STEPS:
            self.branches.append(cast(Numbers, result))
        elif self.branches is not None and node.operator.shape is Shape.KINKS:
            self.branches += [np.where(result == argument, 1.0, 0.0) for argument in arguments]
        return result

    def _choice(self, node: ir.Choice) -> Value:
        undecided, chosen = [], node.otherwise
        for arm in node.arms:
            test = self.number(arm.test)
            if np.all(test == 1):
                chosen = arm.value
                break
            if not np.all(test == 0):
                undecided.append((test, arm.value))
        taken = [(test, self.value(value)) for test, value in undecided]
        result = self.value(chosen)
        for test, value in reversed(taken):
            result = _either(test, value, result, node.type)
        return result

    def _lookup(self, node: ir.Lookup) -> Value:
        found = node.reading.find([self.data(key) for key in node.keys])
        if self.branches is not None and node.reading.has_bands and node.type is Type.NUMBER:
            self.branches.append(cast(Numbers, found))
        return found

    def _log_level(self, node: ir.LogLevel) -> Value:
        frequency, elapsed = node.paths.frequency, self.number(node.elapsed)
        is_inside = (elapsed > (-np.inf if node.extends_back else -INSTANT)) & (
            elapsed < self._last_date(node) + INSTANT
        )
        place = np.where(is_inside, elapsed, 0.0) * frequency
        date = np.maximum(np.ceil(place - INSTANT * frequency) - 1, 0.0)
        before, after = self._logs_around(node, date)
        return before + np.where(is_inside, place - date, np.nan) * (after - before)

    def _last_date(self, node: ir.LogLevel) -> Numbers:
        return node.paths.last

    def _logs_around(self, node: ir.LogLevel, date: Numbers) -> tuple[Numbers, Numbers]:
        """The log of the index at that date of its paths, and at the next."""
        logs = node.paths.logs(node.index, float(np.max(date) + 1) / node.paths.frequency)
        scenario, row = (np.asarray(each).astype(np.intp) for each in (self.policy.setting(SCENARIO), date))
        return logs[row, scenario], logs[row + 1, scenario]

    def _age(self, node: ir.Age) -> Value:
        return self.rated(node).age

    def _rate(self, node: ir.Rate) -> Value:
        life, mortality = self.rated(node.age, node.fractional), self.mortality(node.mortality)
        if self.branches is not None:
            self.branches += [mortality.piece(life), mortality.piece(life.older(1))]
        if node.is_in_force:
            return mortality.rate_in_force(life)
        return mortality.force(life) if node.is_force else mortality.rate(life)

    def _survival(self, node: ir.Survival) -> Value:
        if self.branches is not None:
            self.value(node.density)  # Where the density jumps, the survival function turns a corner.
        return self.policy.survival(node, self)

    def _account(self, node: ir.AccountValue) -> Value:
        step = self.account_step(node)
        if node.account.shock is None and np.all(step <= steps_replaced(node.account, self.moment.valuation_time)):
            step = np.zeros_like(step)  # Those steps all hold the given balance, so nothing need be rolled forward.
        ledger = self.policy.ledger(node.account, int(step.max()), self.moment.valuation_time)
        value = gather(ledger.lines[node.line or "closing"], step)
        if self.in_force is None:
            return value
        # A book's total leaves out the policies that are unwritten, ended or dead.
        program, t = self.policy.program, self.moment.t
        in_term = (t > -INSTANT) & (t < self.policy.term(program.terms.term) + INSTANT)
        return np.where(in_term & (self.in_force.state in program.model.in_force), value, 0.0)

    def _out_of_place(self, node: ir.Node) -> Value:
        raise AssertionError(f"a {type(node).__name__} has a value only where it belongs")

    def _result(self, node: ir.Result) -> Value:
        return self.policy.result(node, self)

    def _at_year_end(self, node: ir.AtYearEnd) -> Value:
        return self.at_year_end(node).value(node.formula)

    def _at_period_edge(self, node: ir.AtPeriodEdge) -> Value:
        return self.at_period_edge(node).value(node.formula)

    def _missing(self, node: ir.Missing) -> Value:
        return _NO_VALUE.get(node.type, np.float64(np.nan))

    def _undefined(self, node: ir.Undefined) -> Value:
        raise ThieleError(node.error)

    def _invalid(self, node: ir.Invalid) -> Value:
        raise ThieleError(*node.faults)


def _either(test: Numbers, then: Value, otherwise: Value, kind: Type) -> Value:
    """`then` where the test holds, `otherwise` where it fails, and no value where it is at fault."""
    if isinstance(then, Mortality) and isinstance(otherwise, Mortality):
        return either(test, then, otherwise)
    at_fault = NO_TEXT if kind is Type.TEXT else np.nan
    return np.where(test == 1, cast(Data, then), np.where(test == 0, cast(Data, otherwise), at_fault))


# A kind of node that is not listed here is an error, never a default.
_METHODS: dict[type[ir.Node], Callable[..., Value]] = {
    ir.Constant: Evaluator._constant,
    ir.TableConstant: Evaluator._table,
    ir.Input: Evaluator._input,
    ir.Time: Evaluator._time,
    ir.StateTest: Evaluator._state_test,
    ir.Named: Evaluator._named,
    ir.Operation: Evaluator._operation,
    ir.Choice: Evaluator._choice,
    ir.Lookup: Evaluator._lookup,
    ir.LogLevel: Evaluator._log_level,
    ir.Age: Evaluator._age,
    ir.Rate: Evaluator._rate,
    ir.Survival: Evaluator._survival,
    ir.AccountValue: Evaluator._account,
    ir.OwnLine: Evaluator._out_of_place,
    ir.Cell: Evaluator._out_of_place,
    ir.Result: Evaluator._result,
    ir.AtYearEnd: Evaluator._at_year_end,
    ir.AtPeriodEdge: Evaluator._at_period_edge,
    ir.Base: Evaluator._out_of_place,
    ir.Missing: Evaluator._missing,
    ir.Undefined: Evaluator._undefined,
    ir.Invalid: Evaluator._invalid,
}
