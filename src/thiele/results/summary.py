"""The figures that `thiele value` prints, as typed results."""

import datetime
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from thiele.arrays import Floats, Numbers, scalar, total
from thiele.dates import as_date
from thiele.errors import NoAnswerError, ThieleError, error
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.moment import ZERO, Moment
from thiele.ir.changes import stress_lines_as_text
from thiele.ir.clock import needs_clock
from thiele.ir.contract import GROUPS, OUTGO, Basis
from thiele.ir.dependencies import ReserveMethod
from thiele.ir.model import leading_to
from thiele.ir.nodes import Account, Input, Node
from thiele.ir.program import Program
from thiele.ir.types import Type
from thiele.results import policy_values
from thiele.results.averaging import Figures, Mean, Means, mean_on, parts_of, parts_on, varies_by_scenario
from thiele.results.clocked_years import ClockedYears
from thiele.results.cohort import Cohort
from thiele.results.profit_summary import ProfitSummary, Spread, profit_summary, profits_vary
from thiele.results.review import require_contract
from thiele.results.standard_errors import error_of, standard_error
from thiele.results.valuation import ISSUE, Valuation
from thiele.results.yearly import RollForward, reserves_by_row, years_of


@dataclass(frozen=True)
class StandardErrors:
    """These are the standard errors of a summary's figures, under the same names.

    A figure that owes nothing to scenarios is left out, and one whose error cannot be given has NaN.
    """

    unknowns: dict[str, float]
    epv: dict[str, float]
    totals: dict[str, float]
    shows: dict[str, float]
    profit_test: dict[str, float]
    reserve: Figures | None
    net_premium: float | None


@dataclass(frozen=True)
class OverScenarios:
    """This is what a summary has to say of its `count` scenarios, beyond the means."""

    count: int
    standard_errors: StandardErrors
    npv: Spread | None


@dataclass(frozen=True)
class Summary:
    """`times` are 0 and each year's end. Reserves and probabilities are at those times, and cashflows and
    exits are for the years between. A reserve is NaN only where no policy can be and the basis has no rate.
    A reserve by state is for a policy that has just entered it, or has been in the starting state since issue.
    With `scenarios`, each figure is its mean over them.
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
    scenarios: OverScenarios | None = None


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
    return mean_on(valuation, basis, lambda part: reserves_by_row(part, basis, times, state, method, strict))


def open_states(program: Program) -> list[int]:
    """The starting state, and each from which something may yet be paid."""
    count, cashflows = len(program.model.states), program.cashflows.values()
    paying = {state for c in cashflows for state in c.paying_states}
    return sorted({0, *leading_to({state % count for state in paying}, [move for move, _ in program.model.causes])})


def omitted_hazards(program: Program, basis: Basis) -> tuple[str, ...]:
    return tuple(dict.fromkeys(str(cause) for _, cause in program.model.causes if cause not in basis.hazard_of))


class _Tables:
    """This holds all that is projected on a summary's basis. It goes through the scenarios once."""

    def __init__(self, valuation: Valuation, basis: Basis) -> None:
        self.basis, self.program = basis, valuation.program
        self.epv, self.totals, self.reserves, self.probabilities = (Means[str]() for _ in range(4))
        self.cashflows, self.exits, self.roll_forward = (Means[str]() for _ in range(3))
        self.in_force, self.net_premium = Mean(), Mean()
        times = None
        for part in parts_on(valuation, basis):
            self._add_present_values(part)
            cohort = (ClockedYears if needs_clock(self.program, basis, basis.cashflows) else Cohort)(part, basis, times)
            times = self.times = cohort.times
            self._add_years(part, cohort)
            self._add_net_premium(part)

    def _add_present_values(self, part: Valuation) -> None:
        epv = {each.label: part.epv(self.basis, [(1.0, each)], ISSUE) for each in self.basis.cashflows}
        totals: dict[str, Numbers] = {name: total(epv[c.label] for c in self.program.group(name)) for name in GROUPS}
        totals["loss"] = total(OUTGO[name] * totals[name] for name in GROUPS)
        for label, value in epv.items():
            if not np.all(np.isfinite(value + totals["loss"] * 0)):
                span = self.program.cashflows[label].span
                raise error(span, "overflow: this value is too large to hold", "check the amounts")
        self.epv.add(epv, part.size)
        self.totals.add(totals, part.size)

    def _add_years(self, part: Valuation, cohort: Cohort | ClockedYears) -> None:
        basis, states, rows = self.basis, self.program.model.states, part.size
        for state in open_states(self.program):
            held = reserves_by_row(part, basis, cohort.times, state, ReserveMethod.GROSS)
            self.reserves.add({states[state].name: held}, rows)
        self.in_force.add(cohort.probability(sorted(self.program.model.in_force)), rows)
        self.probabilities.add({state.name: cohort.probability([s]) for s, state in enumerate(states)}, rows)
        self.cashflows.add({each.label: cohort.cashflow(each) for each in basis.cashflows}, rows)
        self.exits.add(cohort.exits(), rows)
        self.roll_forward.add(years_of(part, basis, cohort.times).roll_forward(), rows)

    def _add_net_premium(self, part: Valuation) -> None:
        """Where there is none, it is NaN."""
        amount: Numbers = np.nan
        if self.basis.group("premiums") and self.basis.group("benefits"):
            with suppress(ThieleError):
                found, is_worthless = policy_values.net_premium(part, self.basis)
                amount = np.where(is_worthless, np.nan, found)
        self.net_premium.add(amount, part.size)


def _answer(name: str, find: Callable[[], Numbers], unanswered: dict[str, str]) -> float | None:
    try:
        return scalar(find())
    except NoAnswerError as problem:
        unanswered[name] = problem.diagnostics[0].message
        return None


def summarise(valuation: Valuation, basis: Basis, with_errors: bool = True) -> Summary:
    """Without `with_errors`, the time is saved that standard errors take, and `scenarios` is None."""
    program = require_contract(valuation.program)
    unknowns = {name: scalar(valuation.unknown(name)) for name in program.unknowns}
    unanswered: dict[str, str] = {}
    tables = _Tables(valuation, basis)
    shows = {
        name: _answer(name, partial(valuation.value, show.value), unanswered) for name, show in program.shows.items()
    }
    times, by_state, net_premium = tables.times, tables.reserves.values(), scalar(tables.net_premium.value)
    inputs = {name: valuation.setting(name) for name in program.inputs}
    test, lives = program.profit_test, basis.terms.lives
    for_accounts = basis_of_accounts(program, basis)
    accounts = {each.name: _account_lines(valuation, each, times[-1]) for each in for_accounts.terms.accounts}
    profits, measures = profit_summary(valuation, open_states(program)) if test else (None, {})
    summary = Summary(
        title=program.title,
        basis=basis.name,
        inputs={name: program.inputs[name].plain(np.asarray(value).item()) for name, value in inputs.items()},
        unknowns=unknowns,
        epv={label: scalar(value) for label, value in tables.epv.values().items()},
        totals={name: scalar(value) for name, value in tables.totals.values().items()},
        shows=shows,
        unanswered=unanswered,
        omitted=omitted_hazards(program, basis),
        unused_stress_lines=stress_lines_as_text(program.unused_stress_lines()),
        times=times,
        ages=np.ravel(Evaluator(valuation, Moment(times)).insured(lives[0]).age + 0.0 * times) if lives else None,
        in_force=tables.in_force.value,
        reserve=by_state[program.model.states[0].name],
        reserve_by_state=by_state,
        probability_by_state=tables.probabilities.values(),
        cashflows=tables.cashflows.values(),
        exits=tables.exits.values(),
        accounts=accounts,
        profit_test=profits,
        issued=None if program.issued is None else as_date(scalar(valuation.value(program.issued))),
        net_premium=None if np.isnan(net_premium) else net_premium,
        roll_forward=RollForward.of(tables.roll_forward.values()),
    )
    if not (with_errors and valuation.is_over_scenarios):
        return summary
    return replace(summary, scenarios=_over_scenarios(valuation, summary, tables, measures))


def _over_scenarios(
    valuation: Valuation, summary: Summary, tables: _Tables, measures: dict[str, Figures]
) -> OverScenarios:
    """`measures` has each scenario's NPV and the like, if there is a profit test."""
    program, varies = valuation.program, varies_by_scenario(valuation, tables.basis)
    if summary.profit_test is None or not profits_vary(valuation, program.basis(summary.profit_test.basis)):
        measures = {}

    def of_formulas(formulas: dict[str, Node]) -> dict[str, float]:
        errors = {name: standard_error(valuation, formula) for name, formula in formulas.items()}
        return {name: found for name, found in errors.items() if found is not None}

    def of_means(means: Means[str]) -> dict[str, float]:
        return {name: scalar(mean.standard_error) for name, mean in means.of.items() if varies}

    errors = StandardErrors(
        unknowns=of_formulas({name: Input(each.span, Type.NUMBER, name) for name, each in program.unknowns.items()}),
        epv=of_means(tables.epv),
        totals=of_means(tables.totals),
        shows=of_formulas({name: each.value for name, each in program.shows.items() if name not in summary.unanswered}),
        profit_test={name: error_of(values) for name, values in measures.items()},
        reserve=tables.reserves.of[program.model.states[0].name].standard_error if varies else None,
        net_premium=scalar(tables.net_premium.standard_error) if varies and summary.net_premium is not None else None,
    )
    return OverScenarios(len(valuation.scenario_labels), errors, Spread.of(measures["npv"]) if measures else None)


def basis_of_accounts(program: Program, basis: Basis) -> Basis:
    """Beside the default basis, accounts are shown as the profit test has them."""
    test = program.profit_test
    return program.basis(test.basis) if test and test.basis and basis is program.basis() else basis


def account_steps(account: Account, years: float) -> int:
    return int(np.ceil(years * account.frequency - 1e-6))


def _account_lines(valuation: Valuation, account: Account, years: float) -> dict[str, Figures]:
    steps, means = account_steps(account, years), Means[str]()
    for part in parts_of(valuation, account.dependencies.reads_a_scenario):
        lines = part.ledger(account, steps, ZERO).lines
        order = ["opening", *(line for line in lines if line not in ("opening", "closing")), "closing"]
        means.add({line: lines[line][:, 1 : steps + 1] for line in order}, part.size)
    return means.values()
