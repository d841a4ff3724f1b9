"""Valuing one batch of policies. This is all that a Dask worker runs."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from thiele import limits
from thiele.arrays import Data, Floats, Indexes, Numbers, add_to, rows, scalar, total
from thiele.errors import Diagnostic, ThieleError, error
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.faults import needed
from thiele.evaluate.moment import INSTANT, InForce, Moment
from thiele.ir import nodes as ir
from thiele.ir.book import summed_columns
from thiele.ir.clock import needs_clock
from thiele.ir.contract import GROUPS, OUTGO, Basis
from thiele.ir.dependencies import Dependencies, Trait, only, union
from thiele.ir.form import Form
from thiele.ir.program import Program
from thiele.portfolio import clocked_batches, scenario_batches
from thiele.portfolio.classes import Classes, classes_of
from thiele.portfolio.compiled import why_not_compiled
from thiele.portfolio.compiled_stays import StaysEngine, may_use_kernels
from thiele.portfolio.general_path import Wanted
from thiele.portfolio.model_points import ModelPoints, varying
from thiele.portfolio.paths import in_chunks, uses_kernels_for_stays
from thiele.portfolio.profits import profit_run_off
from thiele.portfolio.run_off import RunOff, RunOffWanted
from thiele.portfolio.shared import SharedValuation
from thiele.results import review
from thiele.results.valuation import ISSUE, Point, Valuation, Workspace

MOST_FAULTS = 100
# What policies are tallied by. GENERAL_PATH is followed by the reason.
ENDED, UNWRITTEN, COMPILED, GENERAL_PATH = "ended", "unwritten", "compiled", "general path: "


class Job(NamedTuple):
    """What is asked of every batch: there is a program for each product. `run_off` is None if none is wanted."""

    programs: tuple[Program, ...]
    run_off: RunOffWanted | None = None


@dataclass(frozen=True)
class Batch:
    """Policies to value. Each value is [policy, 1], or a scalar if it is the same for all.

    `duration` is in years. `product` is the place of their program in the job. With `years_carried`, the
    assumptions are those of a valuation so long ago: yield curves, `elapsed` and accounts' `now` are counted from then.
    `book_size` is the number of policies that these were read with, if there were more. `entered` is when they
    came into their state, in years since issue, for a product that reads that.
    """

    size: int
    settings: dict[str, Data]
    counts: Numbers
    duration: Numbers
    state: Numbers
    product: int = 0
    years_carried: Numbers = 0.0
    book_size: int = 0
    entered: Numbers | None = None

    def part(self, policies: Indexes) -> "Batch":
        settings = {name: rows(value, policies) for name, value in self.settings.items()}
        counts, duration, state = (rows(value, policies) for value in (self.counts, self.duration, self.state))
        entered, book_size = (
            None if self.entered is None else rows(self.entered, policies),
            max(self.book_size, self.size),
        )
        carried = rows(self.years_carried, policies)
        return Batch(len(policies), settings, counts, duration, state, self.product, carried, book_size, entered)


@dataclass
class Valued:
    """A batch's results. A `show` is NaN where it has no answer. `faults` has the policies that cannot be valued.

    For a product with scenarios, `by_scenario` has the sum of each summed column in each.
    """

    columns: dict[str, Floats] = field(default_factory=dict)
    run_off: RunOff = field(default_factory=RunOff)
    warnings: dict[Hashable, Diagnostic] = field(default_factory=dict)
    faults: list[tuple[int, Diagnostic]] = field(default_factory=list)
    tallies: Counter[str] = field(default_factory=Counter)
    by_scenario: dict[str, Floats] = field(default_factory=dict)


def output_columns(program: Program) -> list[str]:
    """The columns after `policy_id`. It raises if two would have one name."""
    shows = [name for name, show in program.shows.items() if not show.is_summed]
    # `show P` of an unknown is the column that it has anyway.
    shows = [name for name in shows if not (name in program.unknowns and program.shows[name].value.span.text == name)]
    names, seen = [*program.unknowns, *shows, *summed_columns(program)], {"policy_id"}
    for name in names:
        if name in seen:
            place = (
                program.shows.get(name) or program.cashflows.get(name.removeprefix("epv_")) or program.unknowns[name]
            )
            raise error(place.span, f"two columns of the output would be named `{name}`", "rename this one")
        seen.add(name)
    return names


# Which results can be read from shared projections


def _whatever_is_paid(basis: Basis) -> Dependencies:
    dates = [formula for cashflow in basis.cashflows for formula in cashflow.date_formulas()]
    return union([basis.frame_dependencies, ir.dependencies_of(dates)])


def _needs_own_projection(program: Program, dependencies: Dependencies) -> bool:
    """Whether a formula reads more than sums of present values, so that amounts cannot be factored out of it."""
    if dependencies.has(Trait.BEYOND_MEANS, Trait.ACCOUNT) or (program.scenarios and dependencies.has(Trait.RESULT)):
        return True
    sound_bases = [basis for basis in program.bases.values() if not basis.faults]
    return dependencies.has(Trait.RESULT) and any(map(_reads_results_throughout, sound_bases))


def _reads_results_throughout(basis: Basis) -> bool:
    amounts = [each.amount.dependencies for each in basis.cashflows if each.amount.dependencies.has(Trait.RESULT)]
    is_in_amounts = any(amount.varies_in_time or amount.has(Trait.STATE, Trait.BEYOND_MEANS) for amount in amounts)
    return is_in_amounts or _whatever_is_paid(basis).has(Trait.RESULT)


def _of_solving(program: Program) -> Dependencies:
    formulas = [formula for unknown in program.unknowns.values() for formula in (*unknown.sides, unknown.unit)]
    return union([ir.dependencies_of(formulas), only(Trait.RESULT)])


def _equations(program: Program) -> list[Form]:
    """All that solving reads."""
    bases = [program.basis(unknown.basis) for unknown in program.unknowns.values() if not unknown.sides]
    sides = [side for unknown in program.unknowns.values() for side in unknown.sides]
    return [*sides, *(part for basis in bases for part in (basis.frame, *basis.cashflows))]


def is_costly(program: Program) -> bool:
    """Whether policies that differ only in their amounts must still be projected apart."""
    shown = [show.value.dependencies for show in program.shows.values()]
    formulas = [_of_solving(program), *(each for each in shown if each.has(Trait.AMOUNTS, Trait.ACCOUNT))]
    return any(_needs_own_projection(program, dependencies) for dependencies in formulas)


def _keys_of(valuation: Valuation, formula: ir.Node) -> dict[str, Data]:
    """A probability or a count does not depend on the amounts, so policies that differ only in those share it."""
    dependencies = formula.dependencies
    if not dependencies.has(Trait.AMOUNTS):
        frames = [_whatever_is_paid(basis) for basis in valuation.program.bases.values() if not basis.faults]
        dependencies = union([dependencies.minus(Trait.RESULT), *frames])
    return varying(valuation, dependencies)


def _one_by_one(
    valuation: Valuation,
    keys: Mapping[str, Data],
    point: Point,
    formulas: Sequence[Form],
    work: Callable[[Valuation, Point], Sequence[Numbers]],
) -> list[Numbers]:
    """Each policy's share of what the work gives for those formulas, from a whole projection of each model point."""
    points = ModelPoints(valuation, keys, point)
    done = in_chunks(points, formulas, lambda part, at, _: work(part, at))
    values = np.empty((len(done[0][1]), points.count))
    for numbers, found in done:
        for row, value in zip(values, found, strict=True):
            row[numbers] = np.ravel(value)
    return [points.to_policies(row) for row in values]


# Valuing policies that are all in one state


def _priced(program: Program, batch: Batch) -> SharedValuation | StaysEngine:
    """The batch's valuation.

    Unknowns that cannot be solved on shared projections are solved here, and others on demand.
    """
    if program.reads_clock and batch.size > 1:
        workspace = Workspace(book_size=batch.book_size, left_kernel={"": np.zeros(batch.size, bool)})
        return StaysEngine(program, batch.settings, batch.size, workspace=workspace)
    valuation = SharedValuation(program, batch.settings, batch.size, workspace=Workspace(book_size=batch.book_size))
    free = [name for name in program.unknowns if name not in batch.settings]
    if not free or not _needs_own_projection(program, _of_solving(program)):
        return valuation
    keys = {name: value for name, value in batch.settings.items() if np.size(value) > 1}
    solved = _one_by_one(
        valuation, keys, ISSUE, _equations(program), lambda part, _: [part.unknown(name) for name in free]
    )
    return SharedValuation(
        program, batch.settings, batch.size, None, valuation.workspace, dict(zip(free, solved, strict=True))
    )


def in_force_evaluator(valuation: Valuation, point: Point) -> Evaluator:
    """The evaluator for a portfolio's `show` lines, which are read at the valuation date."""
    duration = np.where(point.at > 0, point.at, point.valuation_time)[()]
    in_force = InForce(duration, point.state, np.zeros((valuation.size, 1), bool))
    return Evaluator(
        valuation,
        Moment(duration, duration, point.valuation_time, point.since, point.at - point.since),
        point.state,
        in_force,
    )


def _shown(formulas: Sequence[ir.Node], valuation: Valuation, point: Point) -> list[Numbers]:
    found = []
    for formula in formulas:
        valuation.budget.renew()
        evaluator = in_force_evaluator(valuation, point)
        value, in_force = needed(evaluator, formula), evaluator.in_force
        found.append(np.where(in_force.unanswered, np.nan, value) if in_force and in_force.unanswered.any() else value)
    return found


def _shows(valuation: Valuation, point: Point, counts: Numbers) -> dict[str, Numbers]:
    """Each `show`, and each `total` times the counts. Those that need the same model points are found together."""
    shows, found = valuation.program.shows, dict[str, Numbers]()
    apart: dict[tuple[tuple[str, ...], str | None], list[str]] = {}
    for name, show in shows.items():
        if not isinstance(valuation, StaysEngine) and _needs_own_projection(valuation.program, show.value.dependencies):
            apart.setdefault(
                (tuple(_keys_of(valuation, show.value)), why_not_compiled(valuation.program, show.value)), []
            ).append(name)
        else:
            (found[name],) = _shown([show.value], valuation, point)
    for (keys, _), names in apart.items():
        formulas, settings = [shows[name].value for name in names], {key: valuation.setting(key) for key in keys}
        found |= zip(names, _one_by_one(valuation, settings, point, formulas, partial(_shown, formulas)), strict=True)
    return {name: value * counts if shows[name].is_summed else value for name, value in found.items()}


def _present_values(basis: Basis, values: Sequence[Numbers]) -> dict[str, Numbers]:
    """The columns for each label, each group and the loss."""
    by_label = {each.label: value for each, value in zip(basis.cashflows, values, strict=True)}
    by_group = {name: total(by_label[each.label] for each in basis.group(name)) for name in GROUPS}
    outgo, income = (
        total(by_group[name] for name in GROUPS if OUTGO[name] == sign and basis.group(name)) for sign in (1, -1)
    )
    if not np.isfinite(loss := outgo - income).all():
        raise error(basis.span, "overflow: this policy's value is too large to hold", "check its amounts and its count")
    return {f"epv_{name}": value for name, value in (by_label | by_group | {"loss": loss}).items()}


def _projected(
    valuation: SharedValuation | StaysEngine, point: Point, batch: Batch, job: Job
) -> tuple[dict[str, Numbers], RunOff, dict[str, Floats]]:
    """The columns of present values, the run-off, and with scenarios the sums in each."""
    program, counts = valuation.program, batch.counts
    basis = program.basis()
    if isinstance(valuation, StaysEngine):
        weights = dict.fromkeys(basis.cashflows, np.ravel(counts) + np.zeros(batch.size))
        values, run_off = valuation.values_in_force(Wanted(basis, basis.cashflows, weights, job.run_off), point)
        return _present_values(basis, [counts * value for value in values]), run_off, {}
    if needs_clock(program, basis, basis.cashflows):
        if program.scenarios is not None:
            message = "a book cannot yet be valued with both scenarios and the time in a state"
            raise error(
                basis.span,
                message,
                "value one policy at a time with `thiele eval`, or use a basis with only one of them",
            )
        values, run_off = clocked_batches.present_values(valuation, basis, basis.cashflows, point, job.run_off)
        return _present_values(basis, [counts * value for value in values]), run_off.times(scalar(counts)), {}
    if program.scenarios is None:
        run_off = RunOff() if job.run_off is None else valuation.run_off(basis, point, counts, job.run_off)
        return (
            _present_values(basis, [valuation.epv(basis, [(counts, each)], point) for each in basis.cashflows]),
            run_off,
            {},
        )
    means, sums, run_off = scenario_batches.present_values(valuation, basis, point, counts, job.run_off)
    in_each = {name: value + np.zeros(sums.shape[1]) for name, value in _present_values(basis, list(sums)).items()}
    totals = {
        name: show.value
        for name, show in program.shows.items()
        if show.is_summed and scenario_batches.differs_by_scenario(show.value)
    }
    if totals:
        by_total = scenario_batches.totals_by_scenario(
            valuation, point, counts, list(totals.values()), in_force_evaluator
        )
        in_each |= zip(totals, by_total, strict=True)
    return _present_values(basis, [counts * mean for mean in means]), run_off, in_each


def _warnings(valuation: Valuation, basis: Basis, duration: Numbers) -> dict[Hashable, Diagnostic]:
    found = [*valuation.workspace.warnings.values(), *review.in_force_warnings(valuation.program, duration)]
    with suppress(ThieleError):
        found += review.outlasted_tables(valuation.part(np.array([0])), basis)
    return {(each.span, each.severity): each for each in found}


def _tallies(valuation: Valuation, batch: Batch) -> Counter[str]:
    term = valuation.term(valuation.program.terms.term)
    kinds = {
        ENDED: batch.duration > term + INSTANT,
        UNWRITTEN: batch.duration < (INSTANT if valuation.program.issued else -INSTANT),
    }
    counts = Counter({kind: int(np.broadcast_to(holds, (batch.size, 1)).sum()) for kind, holds in kinds.items()})
    stayed = np.ones(batch.size, bool)
    for reason, has_left in valuation.workspace.left_kernel.items():
        counts[GENERAL_PATH + reason], stayed = int((has_left & stayed).sum()), stayed & ~has_left
    counts[COMPILED] = int(stayed.sum()) if "" in valuation.workspace.left_kernel else 0
    return +counts


def _value_alike(job: Job, batch: Batch) -> Valued:
    program = job.programs[batch.product]
    basis = program.basis()
    valuation_time = batch.duration - batch.years_carried
    point = Point(
        np.maximum(batch.duration, 0.0), int(scalar(batch.state)), valuation_time, True, entered=batch.entered
    )
    valuation = _priced(program, batch)
    try:
        columns = {name: valuation.unknown(name) for name in program.unknowns}
        present_values, run_off, by_scenario = _projected(valuation, point, batch, job)
        run_off.add(profit_run_off(valuation, point, batch.counts, job.run_off))
        columns |= _shows(valuation, point, batch.counts) | present_values
        warnings, tallies = _warnings(valuation, basis, batch.duration), _tallies(valuation, batch)
    finally:
        valuation.forget()
    whole = {name: np.ravel(columns[name]) for name in output_columns(program)}
    return Valued(
        {name: np.full(batch.size, v[0]) if len(v) < batch.size else v for name, v in whole.items()},
        run_off,
        warnings,
        tallies=tallies,
        by_scenario=by_scenario,
    )


# Splitting a batch


def _in_parts(job: Job, batch: Batch, parts: Sequence[Indexes], allowed: int) -> Valued:
    found = Valued({name: np.zeros(batch.size) for name in output_columns(job.programs[batch.product])})
    for policies in parts:
        if len(found.faults) < allowed:
            part = _value(job, batch.part(policies), allowed - len(found.faults))
            for name, values in part.columns.items():
                found.columns[name][policies] = values
            found.run_off.add(part.run_off)
            found.tallies += part.tallies
            for name, sums in part.by_scenario.items():
                add_to(found.by_scenario, name, sums)
            found.warnings = part.warnings | found.warnings
            found.faults += [(int(policies[place]), fault) for place, fault in part.faults]
    return found


def _value(job: Job, batch: Batch, allowed: int) -> Valued:
    if np.size(batch.state) > 1 and len(states := np.unique(batch.state)) > 1:
        return _in_parts(job, batch, [np.flatnonzero(batch.state == state) for state in states], allowed)
    if job.programs[batch.product].reads_clock and batch.size > 1 and not _is_for_a_kernel(job, batch):
        return _one_of_each(job, batch, allowed)
    try:
        return _value_alike(job, batch)
    except ThieleError as problem:
        if all(np.size(value) == 1 for value in (*batch.settings.values(), batch.duration, batch.counts)):
            return Valued(faults=[(place, problem.diagnostics[0]) for place in range(min(batch.size, allowed))])
    return _halved(job, batch, allowed)


def _equals(batch: Batch) -> Classes:
    times = [batch.duration, batch.years_carried, 0.0 if batch.entered is None else batch.entered]
    return classes_of([*batch.settings.values(), *times], batch.size)


def _is_for_a_kernel(job: Job, batch: Batch) -> bool:
    """This is for a product that reads the time in a state."""
    program = job.programs[batch.product]
    if not may_use_kernels(program) or (program.profit_test and job.run_off and job.run_off.with_profits):
        return False
    return uses_kernels_for_stays(len(_equals(batch).examples), batch.size, batch.book_size)


def _one_of_each(job: Job, batch: Batch, allowed: int) -> Valued:
    """With the time in a state, each policy has a projection of its own, which only its equals can share."""
    program = job.programs[batch.product]
    classes, counts = _equals(batch), np.broadcast_to(np.ravel(batch.counts), batch.size)
    found, summed = Valued({name: np.zeros(batch.size) for name in output_columns(program)}), summed_columns(program)
    for alike in classes.members():
        if len(found.faults) >= allowed:
            break
        one = _value(job, replace(batch.part(alike[:1]), counts=np.float64(1.0), book_size=0), 1)
        for name, values in one.columns.items():
            found.columns[name][alike] = values * (counts[alike] if name in summed else 1.0)
        found.run_off.add(one.run_off.times(float(counts[alike].sum())))
        found.tallies += Counter({kind: len(alike) for kind in (*one.tallies, GENERAL_PATH + "the time in a state")})
        found.warnings = one.warnings | found.warnings
        found.faults += [(int(policy), fault) for _, fault in one.faults for policy in alike[:allowed]]
    return found


def _halved(job: Job, batch: Batch, allowed: int) -> Valued:
    """Value each half apart, and so on until the policies at fault stand alone."""
    return _in_parts(job, batch, np.array_split(np.arange(batch.size), 2), allowed)


def value_batch(job: Job, batch: Batch) -> Valued:
    with limits.guarded():
        return _value(job, batch, MOST_FAULTS)
