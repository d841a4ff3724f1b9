"""A valuation whose projections with the time in a state are run by kernels.

The general path finds where to cut a stay, on a few of the policies. It also values the hardest of them, and if the
kernel does not agree with that, it values them all.
"""

from dataclasses import replace

import numpy as np

from thiele.arrays import Flags, Floats, Indexes, Numbers, column, is_one_time, scalar, total
from thiele.engine import Engine
from thiele.evaluate.moment import INSTANT
from thiele.ir import nodes as ir
from thiele.ir import signatures as s
from thiele.ir.clock import cut_formulas, in_state, needs_clock
from thiele.ir.contract import Basis, Cashflow, Phase
from thiele.ir.dependencies import Trait
from thiele.ir.program import Program, derived
from thiele.ir.reach import reached_from
from thiele.kernel.running import require_kernel
from thiele.kernel.task import Call, Task
from thiele.kernel.tracing import NotCompiledError
from thiele.limits import Budget
from thiele.parallel import cores
from thiele.portfolio import clocked_batches
from thiele.portfolio.classes import classes_of, on_every_core
from thiele.portfolio.compiled import CompiledEngine, run_off_of_call
from thiele.portfolio.general_path import Wanted
from thiele.portfolio.model_points import varying
from thiele.portfolio.run_off import RunOff
from thiele.results.implicit import circle_through
from thiele.results.prospective import lead_in
from thiele.results.valuation import Multiples, Point, Valuation
from thiele.stays.chain import Chain

_FROM_PRESENT_VALUES = {s.EPV, s.RESERVE, s.NET_RESERVE, s.ZILLMER_RESERVE, s.NET_PREMIUM, s.WITH}
_FROM_PRESENT_VALUES |= {s.EXPECTED_TIME, s.EXPECTED_COUNT}
_GRADING = 4e-6  # A piece over which the rate of leaving falls by about half passes this.
_AGREEMENT = 5e-7
_FEWEST_ALIKE = 4
_FEW_VALUES = 12


@derived
def may_use_kernels(program: Program) -> bool:
    """Whether all that a book finds for this product is made of present values."""
    bases = [basis for basis in program.bases.values() if not basis.faults]
    formulas = [*(show.value for show in program.shows.values()), *bases]
    formulas += [side for unknown in program.unknowns.values() for side in unknown.sides]
    results = [node for formula in formulas for node in reached_from(program, formula) if isinstance(node, ir.Result)]
    reserves = {node.reserve_method for node in results if node.reserve_method}
    return (
        program.scenarios is None
        and program.terms.term is not None
        and all(node.signature in _FROM_PRESENT_VALUES for node in results)
        and not any(circle_through(program, method, basis) for method in reserves for basis in bases)
    )


class StaysEngine(CompiledEngine):
    """A batch of policies that are all in one state."""

    _in_force: tuple[Basis, Point, dict[Cashflow, Floats]] | None = None

    def values_in_force(self, wanted: Wanted, point: Point) -> tuple[list[Numbers], RunOff]:
        """The same as `project`. The values are kept, since a reserve at the valuation date is a sum of them."""
        values, run_off = self.project(wanted, point)
        self._in_force = wanted.basis, point, dict(zip(wanted.cashflows, map(column, values), strict=True))
        return [column(row) for row in values], run_off

    def _clocked_epv(self, basis: Basis, multiples: Multiples, point: Point) -> Numbers:
        if not is_one_time(point.at):
            return super()._clocked_epv(basis, multiples, point)
        if self._in_force is not None:
            own_basis, own_point, known = self._in_force
            if basis is own_basis and _is_same(point, own_point) and all(each in known for _, each in multiples):
                due = [pair for pair in multiples if point.from_issue or pair[1].timing.phase is not Phase.BEFORE_ISSUE]
                return total(multiple * known[cashflow] for multiple, cashflow in due)
        return self._projected_epv(basis, multiples, point)

    def expected_total(self, basis: Basis, cashflow: Cashflow, point: Point) -> Numbers:
        if needs_clock(self.program, basis, [cashflow]):
            return self._clocked_epv(basis, [(1.0, cashflow)], point)
        return super().expected_total(basis, cashflow, point)

    def project(self, wanted: Wanted, point: Point) -> tuple[Floats, RunOff]:
        if not needs_clock(self.program, wanted.basis, wanted.cashflows):
            return super().project(wanted, point)
        frequency = wanted.run_off.frequency if wanted.run_off else 0
        task = Task(wanted.basis.frame, tuple(wanted.cashflows), frequency, has_clock=True)
        values, run_off = np.empty((len(wanted.cashflows), self.size)), RunOff()
        is_left = np.zeros(self.size, bool)
        for alike in self._with_the_same_cuts(wanted):
            try:
                values[:, alike], own, is_left[alike] = self._by_kernel(task, wanted, point, alike)
                run_off.add(own)
            except NotCompiledError as problem:
                is_left[alike] = True
                self._leave(str(problem), np.isin(np.arange(self.size), alike))
        for policy in np.flatnonzero(is_left).tolist():
            values[:, policy], own = self._on_the_general_path(wanted, point, policy)
            run_off.add(own)
        return values, run_off

    def _with_the_same_cuts(self, wanted: Wanted) -> list[Indexes]:
        formulas = cut_formulas(wanted.basis, wanted.cashflows)
        return classes_of(varying(self, ir.dependencies_of(formulas)).values(), self.size).members()

    def _by_kernel(self, task: Task, wanted: Wanted, point: Point, alike: Indexes) -> tuple[Floats, RunOff, Flags]:
        """The values of those policies, their run-off, and which of them are in neither because they were flagged."""
        if len(alike) < _FEWEST_ALIKE < self.size:
            raise NotCompiledError("a waiting period that few policies share")
        require_kernel(self.program, task)
        cuts = self._cuts(wanted, point, alike)
        values, run_off, is_left = np.empty((len(task.cashflows), len(alike))), RunOff(), np.zeros(len(alike), bool)

        def work(places: Indexes) -> tuple[RunOff, dict[str, Flags]]:
            part, own = self._same_but_fewer(StaysEngine, alike[places]), wanted.of(alike[places])
            assert isinstance(part, StaysEngine)
            call = Call(part, task, point.of(alike[places]), own.weights, cuts=cuts)
            ran, is_left[places] = part._run(call)
            if ran is None or is_left[places].any():
                # Those that were flagged have spoilt the run-off of the others.
                kept = places[~is_left[places]]
                return work(kept)[0] if len(kept) else RunOff(), part.workspace.left_kernel
            lead = np.ravel(lead_in(part, wanted.basis, call.point))
            values[:, places] = np.hstack([ran.outputs[each] for each in task.cashflows]).T * lead
            return run_off_of_call(call, ran, own) if wanted.run_off else RunOff(), {}

        parts = [places for first in range(cores()) if len(places := np.arange(first, len(alike), cores()))]
        for places, (own, reasons) in zip(parts, on_every_core(work, parts), strict=True):
            run_off.add(own)
            for reason, has_left in reasons.items():
                self._leave(reason, np.isin(np.arange(self.size), alike[places][has_left]))
        if not is_left.all():
            self._require_agreement(wanted, point, alike[~is_left], values[:, ~is_left])
        return values, run_off, is_left

    def _require_agreement(self, wanted: Wanted, point: Point, policies: Indexes, values: Floats) -> None:
        """The kernel is least exact for the policy with longest to run, and for the newest claim."""
        left = self._column(self.term(wanted.basis.terms.term) - point.at)[policies]
        time_in_state = np.where(left > INSTANT, self._column(point.at - point.since)[policies], np.inf)
        for place in {int(np.argmax(left)), int(np.argmin(time_in_state if point.state else -left))}:
            exact, _ = self._on_the_general_path(wanted._replace(run_off=None), point, policies[place])
            if not np.allclose(values[:, place], exact, rtol=_AGREEMENT, atol=0):
                raise NotCompiledError("a rate or an amount that changes too fast with the time in a state")

    def _cuts(self, wanted: Wanted, point: Point, alike: Indexes) -> dict[int, Floats]:
        """From the longest policy, the youngest and the oldest, and one of each class that the hazards tell apart."""
        basis, terms = wanted.basis, self._column(self.term(wanted.basis.terms.term))[alike]
        examples = {alike[np.argmax(terms)], alike[np.argmax(terms - self._column(point.at)[alike])]}
        ages = [self._column(self.issue_ages(life).age + point.at)[alike] for life in basis.terms.lives]
        examples |= {alike[extreme(age)] for age in ages for extreme in (np.argmin, np.argmax)}
        formulas = [*(each.value for each in basis.hazards), *(each.amount for each in wanted.cashflows)]
        reads = ir.dependencies_of([each for each in formulas if each.dependencies.has(Trait.CLOCK)])
        for setting in varying(self, reads).values():
            _, firsts = np.unique(np.ravel(setting)[alike], return_index=True)
            examples |= set(alike[firsts]) if len(firsts) <= _FEW_VALUES else set()
        cuts: dict[int, Floats] = {}
        for policy in sorted(examples):
            one, own = self._one(policy), point.of(np.array([policy]))
            term = scalar(one.term(basis.terms.term))
            start = min(scalar(own.at), term)
            chain = Chain(one, basis, wanted.cashflows, [own.state], scalar(own.valuation_time), term, start=start)
            _require_smooth_entries(chain, own_cuts := chain.cuts_within(_GRADING))
            for state, found in own_cuts.items():
                cuts[state] = np.union1d(cuts.get(state, found), found)
        return {state: found[np.diff(found, prepend=0.0) > 10 * INSTANT] for state, found in cuts.items()}

    def _on_the_general_path(self, wanted: Wanted, point: Point, policy: int) -> tuple[Floats, RunOff]:
        one, own = self._one(policy), point.of(np.array([policy]))
        try:
            values, run_off = clocked_batches.present_values(one, wanted.basis, wanted.cashflows, own, wanted.run_off)
        finally:
            one.forget()
        count = float(next(iter(wanted.weights.values()))[policy]) if wanted.weights else 0.0
        return np.array([scalar(value) for value in values]), run_off.times(count)

    def _one(self, policy: int) -> Valuation:
        return Engine.part(self, np.array([policy]), replace(self.workspace, working={}, budget=Budget()))

    def _column(self, values: Numbers) -> Floats:
        return np.broadcast_to(np.ravel(values), self.size)


def _require_smooth_entries(chain: Chain, cuts: dict[int, Floats]) -> None:
    """A kernel takes the entries to a state with a clock to be a polynomial over each month."""
    for source in {source for source, target in chain.causes.continuous if target in chain.clocked} & cuts.keys():
        forces = [hazard.line.value for hazard in chain.causes_from[source].continuous.values()]
        reads = ir.dependencies_of([in_state(chain.policy.program, force, source) for force in forces])
        if len(cuts[source]) or reads.has(Trait.CLOCK):
            raise NotCompiledError("one state with a clock that leads to another")


def _is_same(one: Point, other: Point) -> bool:
    times = zip((one.at, one.valuation_time, one.since), (other.at, other.valuation_time, other.since), strict=True)
    is_alike = one.state == other.state and (one.from_issue or bool(np.all(one.valuation_time >= 0)))
    return is_alike and all(np.all(np.abs(first - second) < 1e-12) for first, second in times)
