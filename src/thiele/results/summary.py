"""The figures that `thiele value` prints, as typed results."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from thiele.arrays import ByState, Floats, Numbers, scalar, total
from thiele.dates import as_date
from thiele.errors import NoAnswerError, ThieleError, error
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.moment import INSTANT, ZERO, Moment
from thiele.ir.changes import stress_lines_as_text
from thiele.ir.contract import GROUPS, OUTGO, Basis, Cashflow
from thiele.ir.dependencies import ReserveMethod
from thiele.ir.model import leading_to
from thiele.ir.nodes import Account
from thiele.ir.program import Program
from thiele.projection.curves import undefined_marks
from thiele.projection.grid import snap
from thiele.projection.matrices import CERTAIN
from thiele.projection.passes import earlier, forward
from thiele.projection.payments import Payments, expected
from thiele.results import policy_values, reserves
from thiele.results.profit import Profits, profits_of
from thiele.results.prospective import Prospective
from thiele.results.review import require_contract
from thiele.results.valuation import ISSUE, Point, Valuation
from thiele.results.yearly import Figures, PolicyYears, RollForward

_RUN_OFF = 1e-6  # With no term, the table stops once fewer policies than this have anything to come.


@dataclass(frozen=True)
class ProfitSummary:
    """Arrays have an entry for each step from 0. `by_state[state][line]` is per policy in that state."""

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


@dataclass(frozen=True)
class Summary:
    """`times` are 0 and each year's end. Reserves and probabilities are at those times, and cashflows and
    exits are for the years between. A reserve is NaN only where no policy can be and the basis has no rate.
    """

    title: str
    basis: str
    inputs: dict[str, float | str | datetime.date]
    unknowns: dict[str, float]
    epv: dict[str, float]
    totals: dict[str, float]
    shows: dict[str, float | None]
    unanswered: dict[str, str]
    omitted: tuple[str, ...]
    unused_stress_lines: tuple[str, ...]
    times: Figures
    ages: Figures | None
    in_force: Figures
    reserve: Figures
    reserve_by_state: dict[str, Figures]
    probability_by_state: dict[str, Figures]
    cashflows: dict[str, Figures]
    exits: dict[str, Figures]
    accounts: dict[str, dict[str, Figures]]
    profit_test: ProfitSummary | None
    issued: datetime.date | None
    net_premium: float | None
    roll_forward: RollForward


def row(values: Numbers, length: int) -> Figures:
    return np.asarray(np.broadcast_to(values, (1, length))[0] + 0.0, dtype=float)


def reserves_at(
    valuation: Valuation,
    basis: Basis,
    times: Floats,
    state: int = 0,
    method: ReserveMethod = ReserveMethod.GROSS,
    strict: bool = False,
) -> Figures:
    """With `strict`, a time that cannot be valued is an error, and not NaN."""
    if not len(times):
        return np.zeros(0)
    # The first time is asked for twice so that even one time counts as a row of them.
    found = reserves.reserve(valuation, method, basis, Point(snap(np.append(times, times[0])[None]), state))
    values = row(found, len(times) + 1)[:-1]
    for time in times[~np.isfinite(values)][: int(strict)]:
        reserves.reserve(valuation, method, basis, Point(time, state))
        raise error(basis.span, f"overflow: the reserve at {time:g} is too large to hold", "check the amounts")
    return values


def open_states(program: Program) -> list[int]:
    """The starting state, and each from which something may yet be paid."""
    count, cashflows = len(program.model.states), program.cashflows.values()
    paying = {state for c in cashflows for state in c.paying_states}
    return sorted({0, *leading_to({state % count for state in paying}, [move for move, _ in program.model.causes])})


def omitted_hazards(program: Program, basis: Basis) -> tuple[str, ...]:
    return tuple(dict.fromkeys(str(cause) for _, cause in program.model.causes if cause not in basis.hazard_of))


class _RunOff:
    """A policy issued, followed year by year."""

    def __init__(self, valuation: Valuation, basis: Basis) -> None:
        program, cashflows = valuation.program, basis.cashflows
        prospective = Prospective(valuation, basis, cashflows, ISSUE)
        self.prospective, self.model, grid = prospective, program.model, prospective.schedule.grid
        self.chances = forward(prospective.schedule, prospective.entry)
        end = scalar(prospective.projection.end)
        self.times = np.minimum(np.arange(np.ceil(end) + 1), end)
        if not program.has_term:
            due = (prospective.projection.flow(c).marks for c in cashflows)
            paying = total(self._by_year(expected(prospective.schedule, marks)) for marks in due) + 0.0 * self.times[1:]
            last = np.flatnonzero(paying > _RUN_OFF * paying.max())
            self.times = self.times[: last[-1] + 2 if last.size else 2]
        # The hazards may run out once nothing more is paid, and probabilities past that would be made up.
        met = total(
            m * (self.chances.get(s, 0.0) > 0) for s, m in undefined_marks(prospective.schedule.undefined).items()
        )
        if np.any(met):
            self.times = self.times[
                : max(2, np.count_nonzero(self.times <= grid.period_start[0, int(np.argmax(met > 0))]))
            ]
        self.index = grid.find(self.times)[0][0]

    def _by_year(self, paid: ByState) -> Figures:
        grid = self.prospective.schedule.grid
        by_step = row(total(self.chances[s] * amount for s, amount in paid.items() if s in self.chances), grid.count)
        # What is due at maturity belongs to the year just ended.
        year = np.floor(np.where(grid.live, grid.period_start, grid.period_start - INSTANT))[0].astype(int)
        return row(
            np.bincount(year, by_step, len(self.times) - 1)[: len(self.times) - 1].astype(float), len(self.times) - 1
        )

    def cashflow(self, cashflow: Cashflow) -> Figures:
        amounts = self.prospective.projection.flow(cashflow).amounts
        yearly = self._by_year(expected(self.prospective.schedule, amounts))
        yearly[0] += scalar(self.prospective.before_issue(amounts.before))
        return yearly

    def probability(self, states: list[int]) -> Figures:
        summed = total(
            self.chances[state][0, self.index] for state in self.model.copies(states) if state in self.chances
        )
        return row(np.clip(summed, 0.0, 1.0), len(self.times))

    def exits(self) -> dict[str, Figures]:
        """The expected number of each kind of move out of the states in force."""
        schedule, found = self.prospective.schedule, dict[str, Figures]()
        for move, cause in self.model.moves.items():
            if move[0] % len(self.model.states) in self.model.in_force:
                ones = Payments(claims={move: CERTAIN}, exits={move: CERTAIN} if move in schedule.chances else {})
                found[str(cause)] = found.get(str(cause), 0.0) + self._by_year(expected(schedule, ones))
        return found


def _answer(name: str, find: Callable[[], Numbers], unanswered: dict[str, str]) -> float | None:
    try:
        return scalar(find())
    except NoAnswerError as problem:
        unanswered[name] = problem.diagnostics[0].message
        return None


def summarise(valuation: Valuation, basis: Basis) -> Summary:
    program = require_contract(valuation.program)
    unknowns = {name: scalar(valuation.unknown(name)) for name in program.unknowns}
    epv = {each.label: scalar(valuation.epv(basis, [(1.0, each)], ISSUE)) for each in basis.cashflows}
    totals: dict[str, float] = {name: sum((epv[c.label] for c in program.group(name)), 0.0) for name in GROUPS}
    totals["loss"] = sum(OUTGO[name] * totals[name] for name in GROUPS)
    for label, value in epv.items():
        if not np.isfinite(value + totals["loss"] * 0):
            raise error(program.cashflows[label].span, "overflow: this value is too large to hold", "check the amounts")
    unanswered: dict[str, str] = {}
    shows = {
        name: _answer(name, partial(valuation.value, show.value), unanswered) for name, show in program.shows.items()
    }
    run_off, model = _RunOff(valuation, basis), program.model
    times = run_off.times
    by_state = {model.states[s].name: reserves_at(valuation, basis, times, s) for s in open_states(program)}
    inputs = {name: valuation.setting(name) for name in program.inputs}
    test = program.profit_test
    for_accounts = program.basis(test.basis) if test and test.basis and basis is program.basis() else basis
    lives = basis.terms.lives
    return Summary(
        title=program.title,
        basis=basis.name,
        inputs={name: program.inputs[name].plain(np.asarray(value).item()) for name, value in inputs.items()},
        unknowns=unknowns,
        epv=epv,
        totals=totals,
        shows=shows,
        unanswered=unanswered,
        omitted=omitted_hazards(program, basis),
        unused_stress_lines=stress_lines_as_text(program.unused_stress_lines()),
        times=times,
        ages=row(Evaluator(valuation, Moment(times)).insured(lives[0]).age, len(times)) if lives else None,
        in_force=run_off.probability(sorted(model.in_force)),
        reserve=by_state[model.states[0].name],
        reserve_by_state=by_state,
        probability_by_state={state.name: run_off.probability([s]) for s, state in enumerate(model.states)},
        cashflows={each.label: run_off.cashflow(each) for each in basis.cashflows},
        exits=run_off.exits(),
        accounts={each.name: _account_lines(valuation, each, times[-1]) for each in for_accounts.terms.accounts},
        profit_test=_profit_summary(valuation) if test else None,
        issued=None if program.issued is None else as_date(scalar(valuation.value(program.issued))),
        net_premium=_net_premium(valuation, basis),
        roll_forward=PolicyYears(valuation, basis, times).roll_forward(),
    )


def _net_premium(valuation: Valuation, basis: Basis) -> float | None:
    if not (basis.group("premiums") and basis.group("benefits")):
        return None
    try:
        amount, is_worthless = policy_values.net_premium(valuation, basis)
    except ThieleError:
        return None
    return None if np.any(is_worthless) else scalar(amount)


def _account_lines(valuation: Valuation, account: Account, years: float) -> dict[str, Figures]:
    steps = int(np.ceil(years * account.frequency - 1e-6))
    lines = valuation.ledger(account, steps, ZERO).lines
    order = ["opening", *(line for line in lines if line not in ("opening", "closing")), "closing"]
    return {line: lines[line][0, 1 : steps + 1] + 0.0 for line in order}


def _profit_summary(valuation: Valuation) -> ProfitSummary:
    profits, program = profits_of(valuation), valuation.program
    count, span = profits.times.shape[1], profits.test.span
    states = {program.model.states[state].name: _profit_lines(profits, state) for state in open_states(program)}
    unanswered: dict[str, str] = {}
    return ProfitSummary(
        basis=profits.basis.name,
        steps_per_year=profits.test.frequency,
        times=row(profits.times, count),
        by_state={name: lines for name, (lines, _) in states.items()},
        cashflows={name: cashflows for name, (_, cashflows) in states.items()},
        signature=row(profits.signature, count),
        partial_npv=row(profits.partial_npv, count),
        npv=scalar(profits.partial_npv[:, -1]),
        irr=_answer("irr", profits.irr(span).required, unanswered),
        profit_margin=_answer("profit_margin", profits.margin(span).required, unanswered),
        payback=_answer("payback", profits.payback(span).required, unanswered),
        unanswered=unanswered,
    )


def _profit_lines(profits: Profits, state: int) -> tuple[dict[str, Figures], dict[str, Figures]]:
    """Interest is what makes the row add up, so it includes that on capital and on payments inside the step."""
    count = profits.times.shape[1]
    entry = profits.schedule.entry(state, earlier(profits.times))
    # Some policies in a state may have a guarantee and some not. Their average weights to the signature.
    chances = {s: profits.in_force.get(s, 0.0) for s in profits.schedule.model.copies([state])}
    in_force = total(chances.values())
    if len(chances) > 1:
        entry = {s: np.where(in_force > 0, np.divide(c, in_force), entry.get(s, 0.0)) for s, c in chances.items()}
    at_issue = (np.arange(count) == 0) * (state == 0)

    def line(values: ByState) -> Figures:
        return row(total(weight * values[s] for s, weight in entry.items() if s in values), count)

    cashflows = {
        c.label: line(profits.amounts(c)) + at_issue * scalar(profits.before_issue(c)) for c in profits.cashflows
    }
    can_be_in_state = (np.arange(count) > 0) | (state == 0)
    opening, profit = line(profits.opening), line(profits.vector) * can_be_in_state
    closing = line(profits.carried) + at_issue * line(profits.held)[0]
    outgo = total(OUTGO[c.group] * cashflows[c.label] for c in profits.cashflows)
    lines = {"opening_reserve": opening, "interest": profit + closing + outgo - opening, "closing_reserve": closing}
    if profits.test.tax is not None:
        lines["tax"] = line(profits.tax) * can_be_in_state + 0.0
        lines["interest"] += lines["tax"]
    if profits.test.capital is not None:
        lines["opening_capital"] = line(profits.opening_capital)
        lines["closing_capital"] = line(profits.closing_capital) * can_be_in_state
        lines["interest"] += lines["closing_capital"] - lines["opening_capital"]
    return lines | {"profit": profit, "in_force": row(in_force, count)}, cashflows
