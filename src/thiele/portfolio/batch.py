"""Valuing one batch of policies. This is all that a Dask worker runs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from thiele import limits
from thiele.arrays import Array, Value, collapsed, rows, total
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.program import GROUPS, OUTGO, Basis, Program
from thiele.errors import Diagnostic, ThieleError, error
from thiele.lower.faults import needed
from thiele.lower.formulas import Formulas
from thiele.lower.policy import Moment
from thiele.portfolio.classes import classes_of, on_every_core
from thiele.portfolio.run_off import Forward, RunOff
from thiele.portfolio.shared import SharedValuation
from thiele.portfolio.stand_ins import StandIns, varying
from thiele.syntax import nodes as n
from thiele.valuation.projection import frame_facts
from thiele.valuation.valuation import ISSUE, Point, Valuation

MOST_FAULTS = 100
_SLICE = 62_500


class Job(NamedTuple):
    """`forward` is None if no run-off is wanted."""

    program: Program
    forward: Forward | None = None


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


def _facts_without_amounts(program: Program, basis: Basis) -> f.Facts:
    """What a projection on that basis depends on, whatever is paid."""
    windows = [node for cashflow in program.cashflows.values() for node in cashflow.window_formulas()]
    return frame_facts(program, basis).union(*[facts_of(program, basis.scope, node) for node in windows])


def needs_own_projection(program: Program, facts: f.Facts) -> bool:
    """Whether a formula reads more than sums of present values, so that each policy is projected by itself."""
    if facts & {f.BEYOND_MEANS, f.ACCOUNT}:
        return True
    for basis in (basis for basis in program.bases.values() if not basis.faults and f.RESULT in facts):
        amounts = [facts_of(program, basis.scope, cashflow.amount) for cashflow in program.cashflows.values()]
        if f.RESULT in _facts_without_amounts(program, basis):
            return True
        if any(f.RESULT in each and each & {*f.TIMED, f.STATE, f.BEYOND_MEANS} for each in amounts):
            return True
    return False


def _solving_facts(program: Program) -> f.Facts:
    """Solving reads a result, whatever the equations read besides."""
    formulas = [node for solve in program.unknowns.values() for node in (*solve.sides, solve.unit) if node is not None]
    return frozenset({f.RESULT}).union(*[facts_of(program, program.basis().scope, node) for node in formulas])


def is_costly(program: Program) -> bool:
    """Whether policies that differ only in their amounts must still be projected apart."""
    shown = [facts_of(program, program.basis().scope, show.value) for show in program.shows.values()]
    formulas = [_solving_facts(program), *(facts for facts in shown if facts & {f.AMOUNTS, f.ACCOUNT})]
    return any(needs_own_projection(program, facts) for facts in formulas)


def _one_by_one(
    shared: Valuation, point: Point, keys: dict[str, Value], work: Callable[[Valuation, Point], list[Value]]
) -> list[Array]:
    """Through the plain engine, once for each distinct set of keys."""
    program = shared.program
    classes = classes_of([*keys.values(), point.clock], shared.size)
    frequency = max([1, *(each.frequency for each in (program.profit_test, *program.accounts.values()) if each)])

    def run(part: Valuation, at: Point, numbers: Array) -> Array:
        return np.array([np.ravel(value) + np.zeros(len(numbers)) for value in work(part, at)])

    numbers, values = zip(
        *StandIns(shared, program.basis(), point, None, classes, list(keys)).project(run, frequency), strict=True
    )
    return [row[classes.of_policy, None] for row in np.hstack(values)[:, np.argsort(np.concatenate(numbers))]]


def _keys_of(shared: Valuation, node: n.Expr) -> dict[str, Value]:
    """A probability or a count does not depend on the amounts, so policies that differ only in those share it."""
    program, basis = shared.program, shared.program.basis()
    facts = shared.facts(basis.scope, node)
    if f.AMOUNTS not in facts:
        frames = [_facts_without_amounts(program, on) for on in program.bases.values() if not on.faults]
        facts = (facts - {f.RESULT}).union(*frames)
    return varying(shared, basis, facts)


def _shown(valuation: Valuation, node: n.Expr, duration: Value, state: int) -> Value:
    formulas = Formulas(valuation, valuation.program.basis().scope, Moment(duration, duration, duration), state)
    formulas.origin, formulas.starting_state, formulas.is_of_book = duration, state, True
    valuation.budget.renew()
    valuation.unanswered = np.zeros((valuation.size, 1), bool)
    value = needed(formulas, node)
    return np.where(valuation.unanswered, np.nan, value) if valuation.unanswered.any() else value


def _all_shown(nodes: list[n.Expr], valuation: Valuation, point: Point) -> list[Value]:
    return [_shown(valuation, node, point.clock, point.state) for node in nodes]


def _value_alike(job: Job, batch: Batch) -> Valued:
    """Policies in one state."""
    program, basis, state = job.program, job.program.basis(), int(batch.state)
    shared = SharedValuation(program, batch.settings, batch.size)
    point = Point(np.maximum(batch.duration, 0.0), state, batch.duration, from_issue=True)
    if forward := job.forward:
        shared.also_find(basis, point, forward)
    free = [name for name in program.unknowns if name not in batch.settings]
    if free and needs_own_projection(program, _solving_facts(program)):
        keys = {name: value for name, value in batch.settings.items() if np.size(value) > 1}
        solved = _one_by_one(shared, ISSUE, keys, lambda part, _: [part.setting(name) for name in free])
        shared.solved = dict(zip(free, solved, strict=True))
    own = {
        name: show.value
        for name, show in program.shows.items()
        if needs_own_projection(program, shared.facts(basis.scope, show.value))
    }
    shown: dict[str, Array] = {}
    by_keys: dict[tuple[str, ...], list[str]] = {}
    for name, node in own.items():
        by_keys.setdefault(tuple(_keys_of(shared, node)), []).append(name)
    for names in by_keys.values():
        work = partial(_all_shown, [own[name] for name in names])
        shown |= zip(names, _one_by_one(shared, point, _keys_of(shared, own[names[0]]), work), strict=True)
    # A group of one cashflow or of none needs no column of its own.
    copies = {f"epv_{group}": program.group(group) for group in GROUPS if len(program.group(group)) < 2}
    columns = {name: np.empty(batch.size) for name in output_columns(program) if name not in copies}

    def fill(job_: tuple[slice, Valuation, Point]) -> None:
        policies, part, at = job_
        known = {name: rows(values, policies) for name, values in shown.items()}
        for name, values in _results(part, at, rows(batch.counts, policies), known).items():
            if name in columns:
                columns[name][policies, None] = values
        part.forget()

    on_every_core(fill, shared.slices(point, _SLICE))
    columns |= {
        name: columns[f"epv_{only[0].label}"] if only else np.zeros(batch.size) for name, only in copies.items()
    }
    columns = {name: columns[name] for name in output_columns(program)}
    shared.solved = {name: collapsed(columns[name]) for name in free}
    run_off = forward.run_off(shared, basis, point, batch.counts) if forward else RunOff()
    shared.forget()
    return Valued(columns, run_off, {(found.span, found.severity): found for found in shared.family.warnings.values()})


def _results(valuation: Valuation, point: Point, counts: Value, shown: dict[str, Value]) -> dict[str, Value]:
    program, basis = valuation.program, valuation.program.basis()
    columns = {name: valuation.setting(name) for name in program.unknowns}
    for name, show in program.shows.items():
        value = shown[name] if name in shown else _shown(valuation, show.value, point.clock, point.state)
        columns[name] = value * counts if show.summed else value
    for label, cashflow in program.cashflows.items():
        columns[f"epv_{label}"] = valuation.epv(basis, [(counts, cashflow)], point)
    groups = {
        name: total(columns[f"epv_{c.label}"] for c in program.group(name)) for name in GROUPS if program.group(name)
    }
    outgo, income = (total(value for name, value in groups.items() if OUTGO[name] == sign) for sign in (1, -1))
    if not np.isfinite(loss := outgo - income).all():
        raise error(basis.span, "overflow: this policy's value is too large to hold", "check its amounts and its count")
    return columns | {f"epv_{name}": value for name, value in groups.items()} | {"epv_loss": loss}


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
    if np.size(batch.state) > 1 and len(states := np.unique(batch.state)) > 1:
        return _in_parts(job, batch, [np.flatnonzero(batch.state == state) for state in states], allowed)
    try:
        return _value_alike(job, replace(batch, state=np.ravel(batch.state)[0]))
    except ThieleError as problem:
        if all(np.size(value) == 1 for value in (*batch.settings.values(), batch.duration, batch.counts)):
            return Valued(faults=[(place, problem.diagnostics[0]) for place in range(min(batch.size, allowed))])
    return _halved(job, batch, allowed)


def _halved(job: Job, batch: Batch, allowed: int) -> Valued:
    """Until the policies at fault stand alone."""
    return _in_parts(job, batch, np.array_split(np.arange(batch.size), 2), allowed)


def value_batch(job: Job, batch: Batch) -> Valued:
    with limits.guarded():
        return _value(job, batch, MOST_FAULTS)
