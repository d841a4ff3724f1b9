"""Schedules, flows and curves for a valuation, each made once."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from thiele.arrays import ByState, Value
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.program import Basis, Cashflow, Program, Scope
from thiele.lower.formulas import Formulas
from thiele.lower.payments import Flow, expected, flow_of
from thiele.lower.policy import ZERO
from thiele.lower.schedule import Schedule, lower, shapes_grid
from thiele.syntax import nodes as n
from thiele.valuation import woolhouse
from thiele.valuation.curves import Curve, before, remaining
from thiele.valuation.valuation import Valuation, fingerprint

_NOT_LEVEL = f.TIMED | {f.STATE, f.RESULT, f.ELSEWHERE}


@dataclass(frozen=True, eq=False)
class Plan:
    """The cashflows that share a schedule, and what that schedule depends on."""

    basis: Basis
    cashflows: tuple[Cashflow, ...]
    facts: f.Facts
    amount_facts: dict[Cashflow, f.Facts]
    uses_clock: bool
    reads_reserves: bool


def variant(program: Program, basis: Basis, key: Hashable, **changes: Any) -> Basis:
    """The basis with those fields changed: the same object each time, so that its work is kept."""
    found: Basis = program.memo.get((basis, key)) or program.memo.setdefault((basis, key), replace(basis, **changes))
    return found


def frame_formulas(program: Program, basis: Basis) -> tuple[list[n.Expr], list[tuple[Scope, n.Expr]]]:
    """The term and the ages; and the hazards and the interest, each with the scope that it is read in."""
    fixed = [program.term, *(age for life in program.lives.values() for age in (life.age, life.selected))]
    rates = [(line.scope, line.hazard.value) for line in basis.hazards.values()]
    rates += [(basis.interest.scope, basis.interest.value)] if basis.interest else []
    return [node for node in fixed if node is not None], rates


def frame_facts(program: Program, basis: Basis) -> f.Facts:
    """What the hazards, the interest, the ages and the term depend on."""
    fixed, rates = frame_formulas(program, basis)
    formulas = rates + [(basis.scope, node) for node in fixed]
    facts = f.NONE.union(*[facts_of(program, scope, node) for scope, node in formulas])
    return facts | {f.ELAPSED} if basis.interest and basis.interest.kind == "spot" else facts


def timing_facts(program: Program, basis: Basis, cashflow: Cashflow) -> f.Facts:
    formulas = cashflow.window_formulas() + [cashflow.amount] * shapes_grid(program, basis, cashflow)
    return f.NONE.union(*[facts_of(program, basis.scope, node) for node in formulas])


def plan_for(program: Program, basis: Basis, wanted: Sequence[Cashflow] | None) -> Plan:
    """All of the contract's cashflows ride along, but for those whose dates might not be known yet.

    With None, the schedule carries no cashflow at all.
    """
    key = ("plan", basis, None if wanted is None else tuple(wanted))
    if key not in program.memo:
        doubtful = {f.RESULT, f.ELSEWHERE, *program.unknowns}
        riders = [c for c in program.cashflows.values() if doubtful.isdisjoint(timing_facts(program, basis, c))]
        members = () if wanted is None else tuple(dict.fromkeys([*riders, *wanted]))
        facts = frame_facts(program, basis).union(*[timing_facts(program, basis, c) for c in members])
        amounts = {cashflow: facts_of(program, basis.scope, cashflow.amount) for cashflow in members}
        every_fact = facts.union(*amounts.values())
        plan = Plan(basis, members, facts, amounts, program.needs_clock(every_fact), f.RESERVE in every_fact)
        program.memo[key] = program.memo.setdefault(("plan of", basis, members), plan)
    found: Plan = program.memo[key]
    return found


class Projection:
    """One schedule, with the amounts of one valuation."""

    def __init__(
        self, valuation: Valuation, plan: Plan, end: Value, dates: Sequence[Value] = (), clock: Value = ZERO
    ) -> None:
        self.valuation, self.plan, self.basis, self.end = valuation, plan, plan.basis, end
        clock = clock if plan.uses_clock else ZERO
        self.schedule: Schedule = valuation.kept(
            (plan, fingerprint(end), fingerprint(clock), *map(fingerprint, dates)),
            plan.facts,
            lambda owner: lower(owner, plan.basis, plan.cashflows, end, dates, clock),
            (plan.basis.span, f"basis `{plan.basis.name}`"),
        )
        self.grid = self.schedule.grid

    def on(self, valuation: Valuation) -> "Projection":
        """The same schedule, for a variant that changes only amounts."""
        other = object.__new__(Projection)
        other.__dict__ = self.__dict__ | {"valuation": valuation}
        return other

    def _facts(self, cashflow: Cashflow, unit: bool = False) -> f.Facts:
        return self.plan.facts if unit else self.plan.amount_facts[cashflow] | self.plan.facts

    def level_amount(self, cashflow: Cashflow, formulas: Formulas) -> Value:
        """The amount if it is the same at every payment, else None."""
        if not self.plan.amount_facts[cashflow].isdisjoint(_NOT_LEVEL):
            return None
        amount = formulas.value(cashflow.amount)
        return amount if np.isfinite(amount).all() else None

    def flow(self, cashflow: Cashflow, exact: bool = False, unit: bool = False) -> Flow:
        """With `unit`, of an amount of 1."""
        exact = exact and "claims_acceleration" in self.basis.approximations
        return self.valuation.kept(
            ("flow", self.schedule, cashflow, exact, unit),
            self._facts(cashflow, unit),
            lambda owner: flow_of(owner, self.schedule, cashflow, exact=exact, unit=unit),
            None if unit else (cashflow.span, f"cashflow `{cashflow.label}`"),
        )

    def _paid(self, flow: Flow) -> ByState:
        if woolhouse.applies(self.basis, flow.cashflow):
            return woolhouse.paid(self.schedule, flow)
        return expected(self.schedule, flow.present)

    def paid(self, cashflow: Cashflow) -> ByState:
        """The mean of what each step pays, valued at its start, with any approximations."""
        key = ("paid", self.schedule, cashflow)
        return self.valuation.kept(key, self._facts(cashflow), lambda _: self._paid(self.flow(cashflow)))

    def curve(self, cashflow: Cashflow, unit: bool = False) -> Curve:
        def find(_: Valuation) -> Curve:
            flow, schedule = self.flow(cashflow, unit=unit), self.schedule
            gaps = before(schedule.gaps + schedule.interest_gaps, schedule, flow.reach) + flow.gaps
            return remaining(schedule, self._paid(flow), gaps, schedule.discount)

        return self.valuation.kept(("curve", self.schedule, cashflow, unit), self._facts(cashflow, unit), find)
