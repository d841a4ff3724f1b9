"""This module sets out a profit test line by line, as means over the scenarios if its basis reads any."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thiele.arrays import ByState, Floats, Numbers, matrix, total
from thiele.errors import NoAnswerError
from thiele.ir.contract import OUTGO, Basis
from thiele.ir.reach import reads_scenarios
from thiele.projection.passes import earlier
from thiele.results import scenarios
from thiele.results.averaging import Figures, Mean, Means, by_row, parts_of
from thiele.results.clocked_years import ClockedYears
from thiele.results.profit import Profits, profits_of
from thiele.results.valuation import Valuation

ALL_STATES = "all states"


@dataclass(frozen=True)
class Spread:
    """How a result differs between scenarios. The standard deviation is NaN if there is only one."""

    standard_deviation: float
    percentiles: dict[str, float]
    share_below_zero: float

    @classmethod
    def of(cls, values: Figures) -> "Spread":
        levels = {f"{level:.0%}": scenarios.percentile(values[None], level).item() for level in (0.05, 0.5, 0.95)}
        return cls(float(values.std(ddof=1)) if len(values) > 1 else np.nan, levels, float(np.mean(values < 0)))


@dataclass(frozen=True)
class ProfitSummary:
    """Arrays have an entry for each step from 0. `by_state[state][line]` is per policy in that state.

    A contract that reads the time in a state has the one entry `ALL_STATES`, which is per policy issued.
    Over scenarios, those lines weight each scenario by the policies then in the state, so that they still multiply out
    to the signature. All else is a plain mean.
    """

    basis: str
    steps_per_year: int
    times: Figures
    by_state: dict[str, dict[str, Figures]]
    cashflows: dict[str, dict[str, Figures]]
    signature: Figures
    partial_npv: Figures
    npv: float
    irr: float | None
    profit_margin: float | None
    payback: float | None
    unanswered: dict[str, str]


def profits_vary(valuation: Valuation, basis: Basis) -> bool:
    """Whether the profit test on that basis differs by scenario, as it may through its own rules alone."""
    return valuation.is_over_scenarios and reads_scenarios(valuation.program, basis)


class _PerPolicy:
    """The mean of some lines that are each per policy in one state."""

    def __init__(self) -> None:
        self._plain, self._weighted, self._in_force = Means[str](), Means[str](), Mean()

    def add(self, lines: dict[str, Floats], in_force: Floats, rows: int) -> None:
        self._plain.add(lines, rows)
        self._weighted.add({name: np.where(in_force > 0, line * in_force, 0.0) for name, line in lines.items()}, rows)
        self._in_force.add(in_force, rows)

    @property
    def in_force(self) -> Figures:
        return self._in_force.value

    def values(self) -> dict[str, Figures]:
        plain, weighted = self._plain.values(), self._weighted.values()
        if self._in_force.count == 1:
            return plain
        return {name: np.where(self.in_force > 0, weighted[name] / self.in_force, plain[name]) for name in plain}


def profit_summary(valuation: Valuation, states: Sequence[int]) -> tuple[ProfitSummary, dict[str, Figures]]:
    """The summary, and each scenario's value of those of the NPV and the other measures that every scenario has."""
    program, test = valuation.program, valuation.program.profit_test
    assert test is not None
    basis = program.basis(test.basis, test.span)
    names = {0: ALL_STATES} if program.reads_clock else {state: program.model.states[state].name for state in states}
    lines, cashflows = ({name: _PerPolicy() for name in names.values()} for _ in range(2))
    signature, discounted, times = Mean(), Mean(), np.zeros(0)
    measures, unanswered = dict[str, list[Floats]](), dict[str, str]()

    def measure(name: str, find: Callable[[], Numbers], rows: int) -> None:
        try:
            if name not in unanswered:
                measures.setdefault(name, []).append(by_row(find(), rows)[:, 0].copy())
        except NoAnswerError as problem:
            unanswered[name] = "in some scenarios, " * (rows > 1) + problem.diagnostics[0].message

    for part in parts_of(valuation, profits_vary(valuation, basis)):
        profits, rows = profits_of(part), part.size
        times = max(times, profits.times.max(axis=0) + 0.0, key=len)
        for state, name in names.items():
            own_lines, own_cashflows, in_force = _profit_lines(profits, state)
            lines[name].add(own_lines, in_force, rows)
            cashflows[name].add(own_cashflows, in_force, rows)
        signature.add(profits.signature, rows)
        discounted.add(profits.signature * profits.discount_to(profits.times), rows)
        measure("npv", profits.npv.copy, rows)
        measure("irr", profits.irr(test.span).required, rows)
        measure("profit_margin", profits.margin(test.span).required, rows)
        measure("payback", profits.payback(test.span).required, rows)

    by_scenario = {name: np.concatenate(parts) for name, parts in measures.items() if name not in unanswered}
    means = {name: float(values.mean()) + 0.0 for name, values in by_scenario.items()}
    summary = ProfitSummary(
        basis=basis.name,
        steps_per_year=test.frequency,
        times=times,
        by_state={name: each.values() | {"in_force": each.in_force} for name, each in lines.items()},
        cashflows={name: each.values() for name, each in cashflows.items()},
        signature=signature.value,
        partial_npv=np.cumsum(discounted.value) + 0.0,
        npv=means["npv"],
        irr=means.get("irr"),
        profit_margin=means.get("profit_margin"),
        payback=means.get("payback"),
        unanswered=unanswered,
    )
    return summary, by_scenario


def _profit_lines(profits: Profits, state: int) -> tuple[dict[str, Floats], dict[str, Floats], Floats]:
    """The lines, the cashflows and the policies in that state, each as [scenario, step].

    Interest is what makes the row add up, so it includes that on capital and on payments inside the step.
    """
    steps = np.arange(profits.times.shape[1])
    program = profits.valuation.program
    entry: ByState = (
        {0: np.ones((1, 1))} if program.reads_clock else profits.schedule.entry(state, earlier(profits.times))
    )
    # Some policies in a state may have a guarantee and some not. Their average weights to the signature.
    chances = {s: profits.in_force.get(s, 0.0) for s in program.model.copies([state])}
    in_force = total(chances.values())
    if len(chances) > 1:
        entry = {s: np.where(in_force > 0, np.divide(c, in_force), entry.get(s, 0.0)) for s, c in chances.items()}
    at_issue = (steps == 0) * (state == 0)

    def line(values: ByState) -> Floats:
        return matrix(total(weight * values[s] for s, weight in entry.items() if s in values) + 0.0 * steps)

    if program.reads_clock:
        cashflows = ClockedYears(profits.valuation, profits.basis, profits.times[0]).profit_cashflows()
    else:
        cashflows = {c.label: line(profits.amounts(c)) + at_issue * profits.before_issue(c) for c in profits.cashflows}
    can_be_in_state = (steps > 0) | (state == 0)
    opening, profit = line(profits.opening), line(profits.vector) * can_be_in_state
    closing = line(profits.carried) + at_issue * line(profits.held)[:, :1]
    outgo = total(OUTGO[c.group] * cashflows[c.label] for c in profits.cashflows)
    lines = {"opening_reserve": opening, "interest": profit + closing + outgo - opening, "closing_reserve": closing}
    if profits.test.tax is not None:
        lines["tax"] = line(profits.tax) * can_be_in_state
        lines["interest"] = lines["interest"] + lines["tax"]
    if profits.test.capital is not None:
        lines["opening_capital"] = line(profits.opening_capital)
        lines["closing_capital"] = line(profits.closing_capital) * can_be_in_state
        lines["interest"] = lines["interest"] + (lines["closing_capital"] - lines["opening_capital"])
    return lines | {"profit": profit}, cashflows, matrix(in_force + 0.0 * steps)
