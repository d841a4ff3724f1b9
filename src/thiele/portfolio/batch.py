"""Valuing one batch of policies. This is all that a Dask worker runs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from thiele import limits
from thiele.arrays import Array, Value, column, rows, total
from thiele.check import facts as f
from thiele.check.program import GROUPS, OUTGO, Program
from thiele.errors import Diagnostic, ThieleError, error
from thiele.lower.faults import needed
from thiele.lower.formulas import Formulas
from thiele.lower.policy import Moment
from thiele.portfolio.classes import chunks, classes_of, on_every_core
from thiele.portfolio.run_off import RunOff, run_off
from thiele.portfolio.shared import SharedValuation
from thiele.portfolio.stand_ins import chunk_size
from thiele.syntax import nodes as n
from thiele.valuation.projection import frame_facts
from thiele.valuation.valuation import ISSUE, Point, Valuation

MOST_FAULTS = 100


class Job(NamedTuple):
    """`frequency` is the run-off's steps in a year, or 0 for none."""

    program: Program
    frequency: int = 0
    with_reserves: bool = False


@dataclass(frozen=True)
class Batch:
    """Each value is [policy, 1], or a scalar if it is the same for all. `duration` is in years."""

    size: int
    settings: dict[str, Value]
    counts: Value
    duration: Value
    state: Value

    def part(self, policies: Array) -> "Batch":
        settings = {name: rows(value, policies) for name, value in self.settings.items()}
        return Batch(
            len(policies), settings, *(rows(value, policies) for value in (self.counts, self.duration, self.state))
        )


@dataclass
class Valued:
    """A `show` is NaN where it has no answer. `faults` has policies that cannot be valued, by their place."""

    columns: dict[str, Array] = field(default_factory=dict)
    run_off: RunOff = field(default_factory=RunOff)
    warnings: dict[object, Diagnostic] = field(default_factory=dict)
    faults: list[tuple[int, Diagnostic]] = field(default_factory=list)


def summed_columns(program: Program) -> list[str]:
    totals = [name for name, show in program.shows.items() if show.summed]
    return [*totals, *(f"epv_{name}" for name in (*program.cashflows, *GROUPS, "loss"))]


def output_columns(program: Program) -> list[str]:
    shows = [name for name, show in program.shows.items() if not show.summed]
    # `show P` of an unknown is the column that it has anyway.
    shows = [name for name in shows if not (name in program.unknowns and program.shows[name].value.span.text == name)]
    names = ["policy_id", *program.unknowns, *shows, *summed_columns(program)]
    for name in (name for name in names if names.count(name) > 1):
        place = program.shows.get(name) or program.labels.get(name.removeprefix("epv_")) or program.unknowns[name]
        raise error(place.span, f"two columns of the output would be named `{name}`", "rename this one")
    return names[1:]


def needs_own_projection(program: Program, facts: f.Facts) -> bool:
    """Whether a formula reads more than sums of present values, so that each policy is projected by itself."""
    if facts & {f.BEYOND_MEANS, f.ACCOUNT}:
        return True
    probe = Valuation(program)
    for basis in (basis for basis in program.bases.values() if not basis.faults and f.RESULT in facts):
        windows = [node for cashflow in program.cashflows.values() for node in cashflow.window_formulas()]
        amounts = [probe.facts(basis.scope, cashflow.amount) for cashflow in program.cashflows.values()]
        if f.RESULT in frame_facts(program, basis) | probe.facts(basis.scope, *windows):
            return True
        if any(f.RESULT in each and each & {*f.TIMED, f.STATE, f.BEYOND_MEANS} for each in amounts):
            return True
    return False


def _solving_facts(program: Program) -> f.Facts:
    formulas = [node for solve in program.unknowns.values() for node in (*solve.sides, solve.unit)]
    return Valuation(program).facts(program.basis().scope, *formulas) | ({f.RESULT} if program.unknowns else set())


def is_costly(program: Program) -> bool:
    shown = Valuation(program).facts(program.basis().scope, *(show.value for show in program.shows.values()))
    return needs_own_projection(program, shown | _solving_facts(program) | {f.RESULT})


def _one_by_one(shared: Valuation, batch: Batch, work: Callable[[Valuation, Value], list[Value]]) -> list[Array]:
    """Chunks of policies through the plain engine, each distinct policy once."""
    program = shared.program
    classes = classes_of([*shared.settings.values(), batch.duration], batch.size)
    frequency = max([1, *(each.frequency for each in (program.profit_test, *program.accounts.values()) if each)])
    size = chunk_size(shared, program.basis(), ISSUE, classes.examples[-1], frequency)

    def run(numbers: Array) -> Array:
        part = shared.part(policies := classes.examples[numbers])
        part.family.warnings = shared.family.warnings
        return np.array(
            [np.ravel(value) + np.zeros(len(numbers)) for value in work(part, rows(batch.duration, policies))]
        )

    return [row[classes.of_policy, None] for row in np.hstack(on_every_core(run, chunks(len(classes.examples), size)))]


def _shown(valuation: Valuation, node: n.Expr, duration: Value, state: int) -> Value:
    now = np.maximum(duration, 0.0)
    formulas = Formulas(valuation, valuation.program.basis().scope, Moment(now, now, duration), state)
    formulas.origin, formulas.starting_state = duration, state
    valuation.budget.renew()
    valuation.unanswered = np.zeros((valuation.size, 1), bool)
    value = needed(formulas, node)
    return np.where(valuation.unanswered, np.nan, value) if valuation.unanswered.any() else value


def _value_alike(job: Job, batch: Batch) -> Valued:
    """Policies in one state."""
    program, basis, state = job.program, job.program.basis(), int(batch.state)
    shared = SharedValuation(program, batch.settings, batch.size)
    free = [name for name in program.unknowns if name not in batch.settings]
    if free and needs_own_projection(program, _solving_facts(program)):
        solved = _one_by_one(
            shared, replace(batch, duration=0.0), lambda part, _: [part.setting(name) for name in free]
        )
        shared.solved = dict(zip(free, solved, strict=True))
    columns = {name: shared.setting(name) for name in program.unknowns}
    own = {
        name: s.value
        for name, s in program.shows.items()
        if needs_own_projection(program, shared.facts(basis.scope, s.value))
    }
    if own:
        shown = _one_by_one(
            shared, batch, lambda part, duration: [_shown(part, node, duration, state) for node in own.values()]
        )
        columns |= dict(zip(own, shown, strict=True))
    for name, show in program.shows.items():
        value = columns[name] if name in own else _shown(shared, show.value, batch.duration, state)
        columns[name] = value * batch.counts if show.summed else value
    point = Point(np.maximum(batch.duration, 0.0), state, batch.duration, from_issue=True)
    for label, cashflow in program.cashflows.items():
        columns[f"epv_{label}"] = shared.epv(basis, [(batch.counts, cashflow)], point)
    for group in GROUPS:
        columns[f"epv_{group}"] = total(columns[f"epv_{cashflow.label}"] for cashflow in program.group(group))
    outgo, income = (
        total(columns[f"epv_{g}"] for g in GROUPS if OUTGO[g] == sign and program.group(g)) for sign in (1, -1)
    )
    if not np.isfinite(loss := outgo - income).all():
        raise error(basis.span, "overflow: this policy's value is too large to hold", "check its amounts and its count")
    columns["epv_loss"] = loss
    found = run_off(shared, basis, point, batch.counts, job.frequency, job.with_reserves) if job.frequency else RunOff()
    whole = {name: np.broadcast_to(column(columns[name])[:, 0], batch.size) for name in output_columns(program)}
    return Valued(whole, found, {(w.span, w.severity): w for w in shared.family.warnings.values()})


def _in_parts(job: Job, batch: Batch, parts: list[Array], allowed: int) -> Valued:
    found = Valued({name: np.zeros(batch.size) for name in output_columns(job.program)})
    for policies in parts:
        if len(found.faults) < allowed:
            part = _value(job, batch.part(policies), allowed - len(found.faults))
            for name, values in part.columns.items():
                found.columns[name][policies] = values
            found.run_off.add(part.run_off)
            found.warnings = part.warnings | found.warnings
            found.faults += [(int(policies[place]), fault) for place, fault in part.faults]
    return found


def _value(job: Job, batch: Batch, allowed: int) -> Valued:
    """A batch that fails is halved until the policies at fault stand alone."""
    if np.size(batch.state) > 1 and len(states := np.unique(batch.state)) > 1:
        return _in_parts(job, batch, [np.flatnonzero(batch.state == state) for state in states], allowed)
    try:
        return _value_alike(job, replace(batch, state=np.ravel(batch.state)[0]))
    except ThieleError as problem:
        if all(np.size(value) == 1 for value in (*batch.settings.values(), batch.duration, batch.counts)):
            return Valued(faults=[(place, problem.diagnostics[0]) for place in range(min(batch.size, allowed))])
    return _in_parts(job, batch, np.array_split(np.arange(batch.size), 2), allowed)


def value_batch(job: Job, batch: Batch) -> Valued:
    with limits.guarded():
        return _value(job, batch, MOST_FAULTS) if batch.size else _in_parts(job, batch, [], 0)
