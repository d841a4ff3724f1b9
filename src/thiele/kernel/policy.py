"""Formulas inside a kernel. Whatever is the same at every time is worked out beforehand, and given as a column."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import NoReturn, cast

import numpy as np

from thiele.arrays import Floats, Mask, Numbers, matrix
from thiele.errors import Diagnostic
from thiele.evaluate.evaluator import Evaluator, IssueAges
from thiele.evaluate.moment import AT_ISSUE, Moment
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.contract import Cashflow, Phase
from thiele.ir.dependencies import TIMED, Trait
from thiele.ir.form import walk
from thiele.ir.program import Program
from thiele.ir.types import Type, Value
from thiele.kernel.graph import Op
from thiele.kernel.lanes import PolicyLanes, ScenarioLanes
from thiele.kernel.task import Call, Source, Task
from thiele.kernel.tracing import NotCompiledError, Tracer, held_within
from thiele.limits import Budget
from thiele.projection.windows import Window

_NOT_LEVEL = TIMED | {Trait.AGE, Trait.OWN_LINE}
_NUMERIC = (Type.NUMBER, Type.CONDITION, Type.DATE, Type.UNKNOWN)

LineReader = Callable[[str, Numbers], Floats]  # From a line of an account and the number of a step, to its value.


class TracedPolicy:
    """The policies in a kernel's lanes, as formulas see them. `accounts` gains each account as it is rolled forward."""

    size = 2

    def __init__(self, tracer: Tracer, program: Program, task: Task) -> None:
        self.tracer, self.program, self.task, self.budget = tracer, program, task, Budget()
        self.lanes = (ScenarioLanes if task.is_across_scenarios else PolicyLanes)(tracer)
        self.valuation_time = self.column(_valuation_time)
        self.accounts: dict[ir.Account, LineReader] = {}

    def column(self, find: Callable[..., Numbers], *arguments: Hashable) -> Floats:
        return self.tracer.column(Source(find, arguments))

    def evaluator(self, moment: Moment = AT_ISSUE, state: int = 0, branches: list[Numbers] | None = None) -> Evaluator:
        return TracedEvaluator(self, moment, state, branches)

    def issue_ages(self, life: ir.Life) -> IssueAges:
        age = self.column(_age, life)
        return IssueAges(age, age if life.selected is None else self.column(_selected, life))

    def term(self, formula: ir.Node | None) -> Numbers:
        return np.inf if formula is None else self.column(_term)

    def window(self, cashflow: Cashflow) -> Window:
        """Only what the cashflow's clauses can move is a column."""
        limits, timing, term = cashflow.limits, cashflow.timing, self.term(self.task.basis.terms.term)
        alike = next(each for each in self.task.cashflows if (each.limits, each.timing) == (limits, timing))

        def part(name: str, is_given: object, otherwise: Numbers) -> Numbers:
            return self.column(_of_window, alike, name) if is_given else otherwise

        return Window(
            part("start", limits.first_year or limits.from_age, 0.0),
            part("end", limits.last_year or limits.until_age or limits.length, term),
            part("certain", limits.guarantee, -np.inf),
            part("date", timing.year, term if timing.phase is Phase.MATURITY else 0.0) if timing.is_single else None,
            part("frequency", timing.months_apart, float(timing.frequency)),
        )

    def result(self, node: ir.Result, evaluator: Evaluator) -> Numbers:
        """A result at each payment's own time, such as `reserve(t)`, is looked up in a table for each policy."""
        at = node.number("at")
        others = [each for each in node.operands() if each is not at]
        if at is None or any(
            each.dependencies.traits & _NOT_LEVEL or each.dependencies.reads_a_scenario for each in others
        ):
            raise NotCompiledError("a result whose arguments change with time")
        if self.program.model.guarantees and evaluator.value(at) is not evaluator.moment.t:
            raise NotCompiledError("a reserve at another date beside a guarantee")
        tracer, frequency = self.tracer, self._dates_a_year()
        table, count = (
            Source(result_by_date, (node, evaluator.state, frequency)),
            tracer.parameter(Source(_date_count, (frequency,))),
        )
        place = evaluator.number(at) * frequency
        date = held_within(np.rint(place), 0.0, count - 1)
        return np.where(
            np.abs(place - date) < 1e-7, tracer.gather(table, tracer.apply(Op.POSITION) * count + date), np.nan
        )

    def _dates_a_year(self) -> int:
        frequencies = [
            1,
            *(line.frequency or 1 for line in self.task.basis.hazards if line.value.dependencies.has(Trait.RESULT)),
        ]
        for cashflow in self.task.cashflows:
            if cashflow.amount.dependencies.has(Trait.RESULT) and cashflow.amount.dependencies.varies_in_time:
                frequencies += self._frequencies_of(cashflow)
        return int(np.lcm.reduce(frequencies))

    def _frequencies_of(self, cashflow: Cashflow) -> list[int]:
        timing = cashflow.timing
        if not timing.is_integrated:
            return [max(timing.frequency, 1) * (2 if timing.lag == 0.5 else 1)]
        lines = [self.task.basis.hazard_of.get(self.program.model.moves[move]) for move in cashflow.moves]
        frequencies = [line.frequency for line in lines if line is not None]
        if timing.phase is Phase.RUNNING or 0 in frequencies:
            raise NotCompiledError("a reserve that is read at every instant")
        return frequencies

    def survival(self, *_: object) -> NoReturn:
        raise NotCompiledError("a lifetime that is given by its density")

    def setting(self, *_: object) -> NoReturn:
        raise NotCompiledError("a text that changes with time")

    ledger = explain_result = setting  # A kernel has its own ledgers, and leaves faults to the general path.

    def is_sound(self, values: Numbers) -> Mask:
        """Across scenarios, a fault is left to run on into the results. They are then found again with these tests."""
        return np.True_ if self.task.is_across_scenarios else np.isfinite(values)

    def warn(self, diagnostic: Diagnostic) -> None:
        """Nothing that is traced has a value to warn of."""


class TracedEvaluator(Evaluator):
    """With `lines` it is for a step of an account. With `is_exact`, powers are right to the last bit."""

    policy: TracedPolicy

    def __init__(
        self,
        policy: TracedPolicy,
        moment: Moment,
        state: int = 0,
        branches: list[Numbers] | None = None,
        lines: Mapping[str, Numbers] | None = None,
        is_exact: bool = False,
    ) -> None:
        super().__init__(policy, moment, state, branches=branches)
        self.lines, self.is_exact = {} if lines is None else lines, is_exact

    def _compute(self, node: ir.Node) -> Value:
        policy, traits = self.policy, node.dependencies.traits
        if isinstance(node, ir.Constant) and isinstance(node.value, float):
            return policy.tracer.parameter(node, node.value)
        if isinstance(node, ir.Named | ir.Missing):
            return super()._compute(node)
        traits |= {Trait.SMOOTH} if node.dependencies.reads_a_scenario else set()  # So that it is not made a column.
        if node.type in _NUMERIC and not traits & _NOT_LEVEL and (Trait.STATE not in traits or Trait.RESULT in traits):
            return policy.column(_level, node, self.state if Trait.STATE in traits else 0)
        match node:
            case ir.OwnLine():
                return self.lines[node.line]
            case ir.AccountValue():
                return policy.accounts[node.account](node.line or "closing", self.step_number(node))
            case ir.Lookup():
                return self._by_ranks(node)
            case ir.Operation() if node.operator is ops.POWER and self.is_exact:
                return policy.tracer.apply(Op.POW, *map(self.number, node.arguments))
            case ir.Operation() if node.operator.shape is ops.Shape.STEPS and not self.is_exact and _has_a_power(node):
                # A rounding or a test could go the other way for an error in the last bits.
                return TracedEvaluator(policy, self.moment, self.state, self.branches, self.lines, True).value(node)
        return super()._compute(node)

    def _last_date(self, node: ir.LogLevel) -> Numbers:
        return self.policy.lanes.last_date(node) / node.paths.frequency

    def _logs_around(self, node: ir.LogLevel, date: Numbers) -> tuple[Numbers, Numbers]:
        return self.policy.lanes.logs_around(node, date)

    def _by_ranks(self, node: ir.Lookup) -> Numbers:
        """A kernel has no texts, so a key that is a text is given as its rank among the table's keys."""
        if node.type is Type.TEXT or any(
            key.type is Type.TEXT and key.dependencies.traits & _NOT_LEVEL for key in node.keys
        ):
            raise NotCompiledError("a text that changes with time")
        ranks = [
            self.policy.column(_rank, node, place, self.state)
            if key.type is Type.TEXT
            else node.reading.rank(place, self.number(key))
            for place, key in enumerate(node.keys)
        ]
        found = cast(Numbers, node.reading.at_ranks(ranks))
        if self.branches is not None and node.reading.has_bands:
            self.branches.append(found)
        return found


def _has_a_power(node: ir.Node) -> bool:
    return any(isinstance(each, ir.Operation) and each.operator is ops.POWER for each in walk(node))


# The sources of columns


def _valuation_time(call: Call) -> Numbers:
    return call.point.valuation_time


def _term(call: Call) -> Numbers:
    return call.term


def _age(call: Call, life: ir.Life) -> Numbers:
    return call.valuation.issue_ages(life).age


def _selected(call: Call, life: ir.Life) -> Numbers:
    return call.valuation.issue_ages(life).selected


def _of_window(call: Call, cashflow: Cashflow, name: str) -> Numbers:
    return cast(Numbers, getattr(call.windows[cashflow], name))


def _at_issue(call: Call, state: int) -> Evaluator:
    return Evaluator(call.valuation, Moment(valuation_time=call.point.valuation_time), state)


def _level(call: Call, node: ir.Node, state: int) -> Numbers:
    return _at_issue(call, state).number(node)


def _rank(call: Call, node: ir.Lookup, place: int, state: int) -> Numbers:
    return node.reading.rank(place, _at_issue(call, state).data(node.keys[place]))


def _date_count(call: Call, frequency: int) -> float:
    return float(np.max(call.reach)) * frequency + 1


def result_by_date(call: Call, node: ir.Result, state: int, frequency: int) -> Floats:
    """The result as [policy, date], at dates so many times a year from issue."""
    times = np.arange(_date_count(call, frequency))[None] / frequency
    at = ir.Line("at", node.span, ir.Time(node.span, ir.Clock.T))
    by_date = replace(node, numbers=tuple(at if line.name == "at" else line for line in node.numbers))
    evaluator = Evaluator(call.valuation, Moment(times, times, call.point.valuation_time), state)
    return matrix(evaluator.number(by_date)) + np.zeros_like(times)
