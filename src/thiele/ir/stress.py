"""A stress as a rewrite: from one basis and some changes to another basis, which the engine values like any other.

For example, `upkeep: 110% * base` puts the amount of `upkeep` in the place of `base`, and the result in the place of
that amount. `stressed_hazards.py` does the same for hazards.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.build import apply, compare, either
from thiele.ir.changes import Change, Measure, Stress
from thiele.ir.contract import Basis, Cashflow, ExitAtOnce, Interest, InterestKind
from thiele.ir.form import Form, rewritten
from thiele.ir.model import Model
from thiele.ir.stressed_hazards import stressed_hazards

Record = TypeVar("Record", bound=Form)

UNDER = " under "  # A stressed basis is named `BASIS under STRESS`, which no declared name can be.


def stressed(basis: Basis, stress: Stress, model: Model) -> Basis:
    """The basis with the stress applied. Results that are on it only for want of a `basis:` go under the stress too."""
    return changed(_with_results_under(basis, stress, basis.name), stress, model)


def changed(basis: Basis, stress: Stress, model: Model) -> Basis:
    """The basis with the stress's changes, and with the results inside its formulas as they were."""
    cashflows = tuple(_with_amount_changed(cashflow, stress) for cashflow in basis.cashflows)
    exits = [
        ExitAtOnce(each.span, each.causes, each.value) for each in stress.changes if each.measure is Measure.AT_ONCE
    ]
    found = replace(
        basis,
        name=f"{basis.name}{UNDER}{stress.name}",
        terms=replace(basis.terms, cashflows=cashflows),
        interest=_interest(basis.interest, stress),
        hazards=stressed_hazards(basis.hazards, stress, model),
        exits_at_once=(*basis.exits_at_once, *exits),
    )
    return _with_names_changed(found, stress)


def stressed_formula(formula: ir.Node, stress: Stress, basis: str) -> ir.Node:
    """A formula on that basis, as `value` and `with` read it under a stress."""
    return _with_names_changed(_with_results_under(formula, stress, basis), stress)


def _with_results_under(root: Record, stress: Stress, basis: str) -> Record:
    def moved(node: Form) -> Form:
        if (
            isinstance(node, ir.Result)
            and not node.names_basis
            and (node.basis or "").split(UNDER)[0] == basis.split(UNDER)[0]
        ):
            return replace(node, basis=f"{node.basis}{UNDER}{stress.name}")
        return node

    return rewritten(root, moved)


def _with_amount_changed(cashflow: Cashflow, stress: Stress) -> Cashflow:
    change = next((each for each in stress.changes if cashflow.label in each.labels), None)
    return cashflow if change is None else replace(cashflow, amount=change.of(cashflow.amount))


def _interest(interest: Interest | None, stress: Stress) -> Interest | None:
    change = next((each for each in stress.changes if each.is_of_interest), None)
    if interest is None or change is None:
        return interest
    is_force = interest.kind is InterestKind.FORCE
    kind = InterestKind.SPOT if interest.kind is InterestKind.SPOT else InterestKind.EFFECTIVE
    if change.measure is Measure.FORCE:
        force = change.of(interest.value if is_force else apply(ops.FORCE_OF_INTEREST, interest.value))
        return Interest(kind, apply(ops.EFFECTIVE_RATE, force))
    return Interest(kind, change.of(apply(ops.EFFECTIVE_RATE, interest.value) if is_force else interest.value))


def _with_names_changed(root: Record, stress: Stress) -> Record:
    """With each stressed `let` or input given its new value, and each stressed account its shock."""
    changes = {change.name: change for change in stress.changes if change.name}
    if not changes:
        return root
    accounts: dict[Form, Form] = {}

    def account_changed(node: Form) -> Form:
        if not isinstance(node, ir.Account):
            return node
        lines = tuple(
            rewritten(line, lambda each: _from_the_valuation_date(each, changes), _is_account) for line in node.lines
        )
        now = node.now and rewritten(node.now, lambda each: _name_changed(each, changes), _is_account)
        shock = node.shock
        if node.name in changes:
            shock = changes[node.name].of(shock or ir.OwnLine(node.span, "opening"))
        return accounts.setdefault(node, replace(node, lines=lines, now=now, shock=shock))

    return rewritten(rewritten(root, account_changed), lambda node: _name_changed(node, changes), _is_account)


def _is_account(node: Form) -> bool:
    return isinstance(node, ir.Account)


def _name_changed(node: Form, changes: Mapping[str, Change]) -> Form:
    if isinstance(node, ir.Named | ir.Input) and node.name in changes:
        return changes[node.name].of(node)
    return node


def _from_the_valuation_date(node: Form, changes: Mapping[str, Change]) -> Form:
    """An account is rolled forward through the past too, where a `let` keeps the value that it had."""
    if (
        not isinstance(node, ir.Node)
        or (after := _name_changed(node, changes)) is node
        or not isinstance(after, ir.Node)
    ):
        return node
    return either(compare(ir.Time(node.span, ir.Clock.ELAPSED), ">", -1e-9), after, node)
