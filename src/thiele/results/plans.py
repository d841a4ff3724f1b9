"""This module makes the schedules, flows and curves of a valuation, and caches them so that each is made once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from thiele.arrays import ByState, ByValue, Numbers
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.moment import ZERO
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.dependencies import SCENARIO, TIMED, Dependencies, Trait, union
from thiele.ir.form import Form
from thiele.ir.nodes import dependencies_of
from thiele.ir.program import Program, derived
from thiele.projection import woolhouse
from thiele.projection.curves import Curve, before, remaining
from thiele.projection.flows import Flow, flow_of
from thiele.projection.lowering import Integrated, Integration, integrate, lower
from thiele.projection.payments import expected
from thiele.projection.schedule import Schedule
from thiele.results.valuation import Link, Valuation

_NOT_LEVEL = TIMED | {Trait.STATE, Trait.RESULT, Trait.UNDEFINED}


class Plan(Form):
    """A plan names the cashflows that share one schedule on a basis."""

    basis: Basis
    cashflows: tuple[Cashflow, ...]

    @cached_property
    def members(self) -> frozenset[Cashflow]:
        return frozenset(self.cashflows)

    @cached_property
    def dependencies(self) -> Dependencies:
        """What the schedule depends on."""
        return union([self.basis.frame_dependencies, *[cashflow.grid_dependencies for cashflow in self.cashflows]])

    @cached_property
    def without_interest(self) -> Dependencies:
        """What the schedule's dates and transitions depend on, if the interest does not shape them."""
        return union([self.basis.transition_dependencies, *[cashflow.grid_dependencies for cashflow in self.cashflows]])

    @cached_property
    def with_amounts(self) -> Dependencies:
        """What the schedule and all that is paid on it depend on."""
        return union([self.dependencies, dependencies_of([cashflow.amount for cashflow in self.cashflows])])


def is_settled_early(program: Program, dependencies: Dependencies) -> bool:
    """Whether a formula can be evaluated on any basis before any unknown or result is found, and with no scenario."""
    return not dependencies.may_read([*program.unknowns, SCENARIO]) and not dependencies.has(
        Trait.UNDEFINED, Trait.CLOCK
    )


@derived
def co_scheduled(program: Program, basis: Basis) -> Plan:
    """The plan for all of the basis's cashflows, but for those whose dates might not be known yet."""
    return Plan(basis, tuple(each for each in basis.cashflows if is_settled_early(program, each.grid_dependencies)))


def plan_for(program: Program, basis: Basis, wanted: Sequence[Cashflow] | None) -> Plan:
    """The plan that carries those cashflows beside the others, so that most results share one. None carries none."""
    if wanted is None:
        return Plan(basis, ())
    usual = co_scheduled(program, basis)
    more = [cashflow for cashflow in dict.fromkeys(wanted) if cashflow not in usual.members]
    return Plan(basis, (*usual.cashflows, *more)) if more else usual


def _lower(
    valuation: Valuation, plan: Plan, end: ByValue, valuation_time: ByValue, dates: tuple[ByValue, ...]
) -> Schedule:
    def integrated(task: Integration) -> Integrated:
        depends_on = plan.without_interest if task.uneven_discount is None else plan.dependencies
        return valuation.cached(integrate, task, depends_on=depends_on)

    rows = [row.numbers for row in dates]
    return lower(valuation, plan.basis, plan.cashflows, end.numbers, rows, valuation_time.numbers, integrated)


def project(
    valuation: Valuation, plan: Plan, end: Numbers, dates: Sequence[Numbers] = (), valuation_time: Numbers = ZERO
) -> "Projection":
    """The plan's projection to `end`.

    It starts at issue, and so serves any valuation date, unless a formula reads that.
    """
    start = valuation_time if valuation.program.needs_valuation_time(plan.with_amounts) else ZERO
    link = Link(plan.basis.span, f"basis `{plan.basis.name}`")
    rows = tuple([ByValue(row) for row in dates])
    schedule = valuation.cached(
        _lower, plan, ByValue(end), ByValue(start), rows, depends_on=plan.dependencies, link=link
    )
    return Projection(valuation, plan, schedule)


@dataclass(frozen=True, eq=False)
class Projection:
    """A projection joins one schedule to the amounts of one valuation."""

    valuation: Valuation
    plan: Plan
    schedule: Schedule

    @property
    def end(self) -> Numbers:
        return self.schedule.end

    @property
    def basis(self) -> Basis:
        return self.plan.basis

    def on(self, valuation: Valuation) -> "Projection":
        """The same schedule, for a variant that changes only amounts."""
        return replace(self, valuation=valuation)

    def _dependencies(self, cashflow: Cashflow, unit: bool) -> Dependencies:
        return self.plan.dependencies if unit else union([cashflow.amount.dependencies, self.plan.dependencies])

    def level_amount(self, cashflow: Cashflow, at_issue: Evaluator) -> Numbers | None:
        """The amount if it is the same at every payment."""
        if not cashflow.amount.dependencies.traits.isdisjoint(_NOT_LEVEL):
            return None
        amount = at_issue.number(cashflow.amount)
        return amount if np.isfinite(amount).all() else None

    def flow(self, cashflow: Cashflow, exact: bool = False, unit: bool = False) -> Flow:
        """The cashflow placed on the schedule. `exact` ignores `claims_acceleration`, and `unit` pays 1."""
        exact = exact and "claims_acceleration" in self.basis.approximations
        link = None if unit else Link(cashflow.span, f"cashflow `{cashflow.label}`")
        depends_on = self._dependencies(cashflow, unit)
        return self.valuation.cached(flow_of, self.schedule, cashflow, exact, unit, depends_on=depends_on, link=link)

    def paid(self, cashflow: Cashflow, unit: bool = False) -> ByState:
        """The mean of what each step pays, valued at its start, with any approximations."""
        flow = self.flow(cashflow, unit=unit)
        return self.valuation.cached(_paid, self.schedule, flow, depends_on=self._dependencies(cashflow, unit))

    def curve(self, cashflow: Cashflow, unit: bool = False) -> Curve:
        """The expected present value of what remains of the cashflow, at every date and in every state."""
        flow = self.flow(cashflow, unit=unit)
        return self.valuation.cached(_curve, self.schedule, flow, depends_on=self._dependencies(cashflow, unit))


def _paid(_: Valuation, schedule: Schedule, flow: Flow) -> ByState:
    if woolhouse.applies(schedule.basis, flow.cashflow):
        return woolhouse.paid(schedule, flow)
    return expected(schedule, flow.present)


def _curve(valuation: Valuation, schedule: Schedule, flow: Flow) -> Curve:
    undefined = before(schedule.undefined + schedule.undefined_interest, schedule, flow.reach) + flow.undefined
    return remaining(schedule, _paid(valuation, schedule, flow), undefined, schedule.discount)
