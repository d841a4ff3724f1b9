"""A valuation whose projections are run by kernels. What a kernel cannot do, or flags, goes to the general path."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from thiele.arrays import Flags, Floats, Indexes, Mask, Numbers, column, gather, is_one_time, matrix, rows, total
from thiele.engine import Engine
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.moment import INSTANT
from thiele.ir import nodes as ir
from thiele.ir import signatures as s
from thiele.ir.contract import OUTGO, Basis, Cashflow, Phase
from thiele.ir.dependencies import SCENARIO, ReserveMethod, Trait, only, union
from thiele.ir.factors import terms_of
from thiele.ir.form import Form, walk
from thiele.ir.program import Program, derived
from thiele.ir.reach import bases_of, reached_from
from thiele.kernel.loop import REASONS
from thiele.kernel.running import Ran, run
from thiele.kernel.task import Call, Source, Task
from thiele.kernel.tracing import NotCompiledError
from thiele.kernel.values import room_for_the_run_off
from thiele.portfolio import compiled_reserves
from thiele.portfolio.classes import chunks
from thiele.portfolio.compiled_periods import CompiledPeriods
from thiele.portfolio.general_path import Wanted, on_the_general_path
from thiele.portfolio.model_points import ModelPoints, point_of, varying
from thiele.portfolio.run_off import RunOff
from thiele.projection.grid import on_rhythm
from thiele.projection.guarantees import entry_states
from thiele.projection.periods import Periods
from thiele.results.implicit import circle_through
from thiele.results.plans import is_settled_early
from thiele.results.prospective import lead_in
from thiele.results.valuation import Lineage, Link, Multiples, Point, ScenarioRows, Start, Valuation

_SCENARIOS_AT_ONCE = 256  # Their paths and accounts then stay in the processor's cache.

# The results that are made only of present values and periods.
_COMPILED = {
    s.EPV,
    s.RESERVE,
    s.NET_RESERVE,
    s.ZILLMER_RESERVE,
    s.NET_PREMIUM,
    s.WITH,
    s.EXPECTED_TIME,
    s.EXPECTED_COUNT,
    s.PROBABILITY,
}
_COMPILED |= {*s.STATISTICS, s.FPT_RESERVE, s.RETROSPECTIVE_RESERVE, s.ASSET_SHARE}
_COMPILED |= {s.SURPLUS, s.NPV, s.IRR, s.PAYBACK, s.PROFIT_MARGIN, s.PARTIAL_NPV, s.SIGNATURE, s.PROFIT, s.HELD_RESERVE}


@derived
def why_not_compiled(program: Program, formula: Form) -> str | None:
    """What in a formula, or in any basis that it reaches, only the general path can value."""
    if program.reads_clock:
        return "the time in a state"
    for node in (each for each in reached_from(program, formula) if isinstance(each, ir.Result)):
        if node.signature not in _COMPILED:
            return f"`{node.signature.name}`"
        is_shown = isinstance(formula, ir.Node) and node in walk(formula)
        if node.reserve_method and node.reserve_method.is_retrospective and not is_shown:
            return f"`{node.signature.name}` in an amount or a profit test"
        if node.reserve_method and any(
            circle_through(program, node.reserve_method, each) for each in bases_of(program, node)
        ):
            return "a reserve that its own amounts read"
    return None


class CompiledEngine(Engine):
    """A chunk of model points. The workspace's `left_kernel` gains those that needed the general path."""

    def _leave(self, reason: str, policies: Mask = True) -> None:
        left = self.workspace.left_kernel
        left[reason] = left.get(reason, np.zeros(self.size, bool)) | policies

    def _run(self, call: Call) -> tuple[Ran | None, Flags]:
        """What the kernel gave, and the policies for which that cannot be used."""
        try:
            ran = run(call)
        except NotCompiledError as problem:
            self._leave(str(problem))
            return None, np.ones(self.size, bool)
        flags, overflows = ran.outputs["flag"][:, 0], ~np.isfinite(total(ran.outputs.values())[:, 0])
        for flag, reason in REASONS.items():
            if (is_flagged := flags == flag).any():
                self._leave(reason, is_flagged)
        if overflows.any():
            self._leave("a value too large to hold", overflows & (flags == 0))
        self._warn_if_overdrawn(call, ran)
        return ran, (flags != 0) | overflows

    def _warn_if_overdrawn(self, call: Call, ran: Ran) -> None:
        """The general path words the warning, from the first few policies that may deserve it."""
        for account, is_overdrawn in ran.outputs.items():
            if (
                isinstance(account, ir.Account)
                and not self.lineage.is_trial
                and len(few := np.flatnonzero(is_overdrawn)[:16])
            ):
                part = self.part(few, replace(self.workspace, working={}))
                part.ledger(
                    account,
                    int(np.max(rows(call.reach, few))) * account.frequency,
                    rows(call.point.valuation_time, few),
                )

    def in_scenarios(self) -> Iterable[ScenarioRows]:
        return [self.cached(_in_every_scenario)]

    # Present values at one time

    def project(self, wanted: Wanted, point: Point) -> tuple[Floats, RunOff]:
        """Each cashflow's value as [cashflow, policy], and their run-off."""
        task = Task(wanted.basis.frame, tuple(wanted.cashflows), wanted.run_off.frequency if wanted.run_off else 0)
        call = Call(self, task, point, wanted.weights)
        ran, is_left = self._run(call)
        if ran is None or is_left.any():
            return self._in_two_parts(wanted, point, is_left)
        values = np.hstack([ran.outputs[cashflow] for cashflow in wanted.cashflows]).T
        return values * np.ravel(lead_in(self, wanted.basis, point)), run_off_of_call(
            call, ran, wanted
        ) if wanted.run_off else RunOff()

    def _in_two_parts(self, wanted: Wanted, point: Point, is_left: Flags) -> tuple[Floats, RunOff]:
        """The kernel is run again without the policies that left it, since they have spoilt its run-off."""
        values, left, kept = (
            np.empty((len(wanted.cashflows), self.size)),
            np.flatnonzero(is_left),
            np.flatnonzero(~is_left),
        )
        part = self._same_but_fewer(Engine, left)
        every = ModelPoints(part, varying(part, only(Trait.RESULT)), point_of(point, left), shares=False)
        values[:, left], run_off = on_the_general_path(every, wanted.of(left))
        if len(kept):
            rest = self._same_but_fewer(CompiledEngine, kept)
            assert isinstance(rest, CompiledEngine)
            values[:, kept], more = rest.project(wanted.of(kept), point_of(point, kept))
            run_off.add(more)
        return values, run_off

    def _same_but_fewer(self, kind: type[Engine], policies: Indexes) -> Engine:
        part = self.part(policies, replace(self.workspace, working={}, left_kernel={}))
        return kind(self.program, part.settings, part.size, part.lineage, part.workspace, part.known_unknowns())

    def _projected_epv(self, basis: Basis, multiples: Multiples, point: Point) -> Numbers:
        if not is_one_time(point.at):
            return self._at_many_times(basis, multiples, point)
        at_issue, parts = Evaluator(self), list[tuple[Numbers, Cashflow]]()
        for multiple, cashflow in multiples:
            terms = terms_of(self.program, cashflow, frozenset(self.program.unknowns))
            found = [(multiple * at_issue.number(term.coefficient), term.cashflow) for term in terms]
            parts += found if all(np.isfinite(factor).all() for factor, _ in found) else [(multiple, cashflow)]
        # What no unknown can change is projected apart from the rest, and so only once in a solve.
        groups: dict[bool, dict[Cashflow, None]] = {}
        for _, pattern in parts:
            groups.setdefault(is_settled_early(self.program, pattern.dependencies), {})[pattern] = None
        values: dict[Cashflow, Floats] = {}
        for patterns in groups.values():
            depends_on = union([basis.frame_dependencies, *(pattern.dependencies for pattern in patterns)])
            link = Link(basis.span, f"basis `{basis.name}`")
            values |= self.cached(_values, basis, tuple(patterns), Start.of(point), depends_on=depends_on, link=link)
        return total(factor * values[pattern] for factor, pattern in parts)

    def expected_total(self, basis: Basis, cashflow: Cashflow, point: Point) -> Numbers:
        ran, is_left = self._run(Call(self, Task(basis.frame, (cashflow,)), point))
        return super().expected_total(basis, cashflow, point) if ran is None or is_left.any() else ran.outputs[cashflow]

    def horizon(self, basis: Basis, cashflows: Sequence[Cashflow], point: Point) -> Numbers:
        if basis.terms.term is None:
            ran, is_left = self._run(Call(self, Task(basis.frame, tuple(cashflows)), point))
            if ran is not None and not is_left.any():
                return np.maximum(np.ceil(ran.outputs["end"]), 1.0)
        return super().horizon(basis, cashflows, point)

    # By periods

    def _periods(
        self, basis: Basis, multiples: Multiples, frequency: int, point: Point, end: Numbers
    ) -> CompiledPeriods | None:
        weights: dict[Cashflow, Numbers] = {}
        for multiple, cashflow in multiples:
            weights[cashflow] = weights.get(cashflow, 0.0) + multiple
        call = Call(self, Task(basis.frame, tuple(weights), periods=frequency), point, weights, end)
        ran, is_left = self._run(call)
        if ran is None or is_left.any() or not np.isfinite((periods := CompiledPeriods(call, ran)).growth).all():
            return None
        return periods

    def periods(self, basis: Basis, frequency: int, point: Point, end: Numbers) -> Periods:
        loss = [(OUTGO[cashflow.group], cashflow) for cashflow in basis.cashflows]
        return self._periods(basis, loss, frequency, point, end) or super().periods(basis, frequency, point, end)

    def _at_many_times(self, basis: Basis, multiples: Multiples, point: Point) -> Numbers:
        """Reserves at the edges of policy years or months, and at each policy's first time, by Thiele's recursion."""
        at, cashflows = matrix(point.at), [cashflow for _, cashflow in multiples]
        start = at.min(axis=-1, keepdims=True)
        reads = union([basis.frame_dependencies, *(cashflow.dependencies for cashflow in cashflows)])
        if self.program.needs_valuation_time(reads):
            start = np.maximum(start, point.valuation_time)
        term, periods = self.term(basis.terms.term), None
        is_inside = (at > start + INSTANT) & (at < term - INSTANT)
        frequency = next((each for each in (1, 2, 4, 12, 24) if np.all(on_rhythm(at, each) | ~is_inside)), 0)
        if at.ndim > 2 or not frequency:
            self._leave("a reserve between the ends of months")
        else:
            ends = [
                self.horizon(basis, cashflows, point._replace(at=time))
                for time in (start, at.max(axis=1, keepdims=True))
            ]
            periods = self._periods(basis, multiples, frequency, point._replace(at=start), np.maximum(ends[0], ends[1]))
        if periods is None:
            return super()._projected_epv(basis, multiples, point)
        index = (
            np.where(at > start + INSTANT, np.ceil(at * frequency - 1e-6), 0)
            .clip(0, periods.times.shape[1] - 1)
            .astype(np.intp)
        )
        entry = (
            periods.call.entry
            if point.is_exact
            else entry_states(self.program.model, periods.call.guarantees, point.state, at)
        )
        value = total(
            weight * gather(periods.values[state], index) for state, weight in entry.items() if state in periods.states
        )
        return np.where(at > periods.end + INSTANT, 0.0, value)

    def quicker_reserve(self, method: ReserveMethod, basis: Basis, point: Point) -> Numbers | None:
        if basis.exits_at_once or self.program.scenarios is not None:
            found = None
        elif method.is_retrospective:
            found = compiled_reserves.retrospective(self, self._periods, method, basis, point)
        else:
            found = compiled_reserves.preliminary_term(self, self._periods, basis, point)
        if found is None:
            self._leave("an unusual retrospective or preliminary term reserve")
        return found

    def state_chances(self, basis: Basis, point: Point, time: Numbers) -> dict[int, Floats] | None:
        periods = self._periods(basis, [], 1, point, np.maximum(time, point.at))
        return None if periods is None else {state: chance[:, -1:] for state, chance in periods.chances.items()}


class _InEveryScenario(CompiledEngine):
    """The policies of `whole`, with a row for each in each scenario. A variant of it has no `whole`."""

    whole: CompiledEngine | None = None

    def unknown(self, name: str) -> Numbers:
        if self.whole is None or name in self.settings:
            return super().unknown(name)
        return ScenarioRows(self, slice(0, self.whole.size), slice(0, len(self.scenario_labels))).spread(
            self.whole.unknown(name)
        )

    def known_unknowns(self) -> dict[str, Numbers]:
        return (
            super().known_unknowns()
            if self.whole is None
            else {name: self.unknown(name) for name in self.whole.known_unknowns()}
        )

    def _leave(self, reason: str, policies: Mask = True) -> None:
        if self.whole is not None:
            self.whole._leave(reason, np.broadcast_to(policies, self.size).reshape(self.whole.size, -1).any(axis=1))

    def project(self, wanted: Wanted, point: Point) -> tuple[Floats, RunOff]:
        """With the scenarios across a kernel's lanes if that can be, and otherwise with each row as a policy."""
        if self.whole is not None and not (wanted.run_off and wanted.run_off.with_reserves):
            with suppress(NotCompiledError):
                return self._across_scenarios(self.whole, wanted, point)
        return super().project(wanted, point)

    def _across_scenarios(self, whole: CompiledEngine, wanted: Wanted, point: Point) -> tuple[Floats, RunOff]:
        count, first_rows = len(self.scenario_labels), np.arange(whole.size) * len(self.scenario_labels)
        at, own = point_of(point, first_rows), wanted.of(first_rows)
        if any(
            np.any(np.ptp(np.reshape(time, (whole.size, -1)), axis=1))
            for time in (point.at, point.valuation_time)
            if np.size(time) > 1
        ):
            raise NotCompiledError("a time that differs by scenario")
        task = Task(
            own.basis.frame, tuple(own.cashflows), own.run_off.frequency if own.run_off else 0, is_across_scenarios=True
        )
        values, run_off = np.empty((len(own.cashflows), whole.size, count)), RunOff()
        for numbers in chunks(count, _SCENARIOS_AT_ONCE):
            call = Call(whole, task, at, own.weights, scenarios=range(numbers[0], numbers[-1] + 1))
            ran = run(call)
            if ran.outputs["flag"].any() or not np.isfinite(total(ran.outputs.values())).all():
                raise NotCompiledError("a policy that was flagged")
            for row, cashflow in zip(values, own.cashflows, strict=True):
                row[:, numbers[0] : numbers[-1] + 1] = ran.outputs[cashflow]
            if any(is_overdrawn.any() for key, is_overdrawn in ran.outputs.items() if isinstance(key, ir.Account)):
                self._warn_of_the_first_overdrawn(call, ran, point)
            run_off.add(run_off_of_call(call, ran, own) if own.run_off else RunOff())
        return values.reshape(len(values), -1) * np.ravel(lead_in(self, wanted.basis, point)), run_off

    def _warn_of_the_first_overdrawn(self, call: Call, ran: Ran, point: Point) -> None:
        outputs = {
            key: np.zeros((call.valuation.size, len(self.scenario_labels)))
            for key in ran.outputs
            if isinstance(key, ir.Account)
        }
        for key, flags in outputs.items():
            flags[:, call.scenarios.start : call.scenarios.stop] = ran.outputs[key]
        self._warn_if_overdrawn(Call(self, call.task, point), replace(ran, outputs=dict(outputs.items())))


def _in_every_scenario(whole: Valuation) -> ScenarioRows:
    assert isinstance(whole, CompiledEngine)
    count = len(whole.scenario_labels)
    settings = {
        name: np.repeat(value, count, axis=0) if np.size(value) > 1 else value for name, value in whole.settings.items()
    }
    settings[SCENARIO] = np.tile(np.arange(float(count)), whole.size)[:, None]
    lineage, workspace = Lineage(is_trial=whole.lineage.is_trial), replace(whole.workspace, left_kernel={})
    engine = _InEveryScenario(whole.program, settings, whole.size * count, lineage, workspace)
    engine.whole = whole
    return ScenarioRows(engine, slice(0, whole.size), slice(0, count))


def _values(valuation: Valuation, basis: Basis, patterns: tuple[Cashflow, ...], start: Start) -> dict[Cashflow, Floats]:
    assert isinstance(valuation, CompiledEngine)
    values, _ = valuation.project(Wanted(basis, patterns, {}), start.point)
    return {pattern: column(row) for pattern, row in zip(patterns, values, strict=True)}


def run_off_of_call(call: Call, ran: Ran, wanted: Wanted) -> RunOff:
    """The reserves need a second run, since each is the value of the whole less that of what has been paid."""
    found = RunOff()
    if wanted.run_off and wanted.run_off.with_reserves:
        later = [each for each in wanted.cashflows if each.timing.phase is not Phase.BEFORE_ISSUE]
        reserve = total(OUTGO[each.group] * wanted.weights[each] * ran.outputs[each][:, 0] for each in later)
        ran = run(replace(call, task=call.task._replace(with_reserves=True), reserve=reserve))
        found.reserves = ran.arrays[Source(room_for_the_run_off)][:, -1].sum(axis=1)
    by_step = ran.arrays[Source(room_for_the_run_off)].sum(axis=2)
    for place, cashflow in enumerate(wanted.cashflows):
        found.add(RunOff({cashflow.label: np.trim_zeros(by_step[:, place], "b")}))
    return found
