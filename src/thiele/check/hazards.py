"""The hazard lines of a basis."""

from collections.abc import Iterable
from dataclasses import replace

from thiele.check.scenarios import held_before_the_start
from thiele.check.scope import Scope
from thiele.errors import Diagnostic
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.contract import Hazard, HazardKind
from thiele.ir.dependencies import Trait
from thiele.ir.form import Form, rewritten
from thiele.ir.model import Cause, Model
from thiele.ir.types import Type
from thiele.syntax import nodes as n

_FROM_ZERO = {ops.POWER: ops.POWER_FROM_ZERO, ops.SQRT: ops.SQRT_FROM_ZERO}


def hazard_of(scope: Scope, cause: Cause, node: n.Hazard) -> tuple[Hazard, list[Diagnostic]]:
    """In a mortality line, a bare `age` is that of the life that the line is for."""
    draft, kind = scope.draft, HazardKind.SURVIVAL if node.kind == "density" else HazardKind(node.kind)
    if cause.kind == "mortality" and cause.names[0] in draft.lives:
        scope = scope.seen_from(scope.viewpoint._replace(life=cause.names[0]))
    value = scope.want(node.value, Type.MORTALITY if kind is HazardKind.TABLE else Type.NUMBER)
    age, faults = scope.age(node.span), list(value.faults)
    if kind is HazardKind.TABLE and not faults:
        faults += age.faults
    if value.dependencies.has(Trait.CLOCK) and kind not in (HazardKind.FORCE, HazardKind.TABLE) and not node.frequency:
        message = f"a `{node.kind}` cannot read the time in a state, since it does not act at one instant"
        faults.append(
            Diagnostic(
                node.span,
                message,
                "write a `force`, such as `force -ln(1 - RATE)`, or a `probability ... at end of month`",
            )
        )
    if node.frequency and kind is not HazardKind.PROBABILITY:
        message = "only a `probability` can act at the end of a period"
        faults.append(Diagnostic(node.span, message, "write `probability ... at end of year`"))
    if cause.kind == "mortality" and kind is HazardKind.PROBABILITY and len(draft.lives) > 1:
        message = "with several lives, mortality cannot be a `probability`"
        faults.append(Diagnostic(node.span, message, "write `rate`, or use `states`"))
    if node.kind == "density":
        if value.dependencies.has(Trait.RESULT, Trait.ACCOUNT) or value.dependencies.reads_a_scenario:
            message = "a density cannot read a result, an account or a scenario"
            faults.append(Diagnostic(node.span, message, "give the hazard as a `force`"))
        value = ir.Survival(value.span, value, None if draft.term is None else scope.want(draft.term))
    elif kind is HazardKind.SURVIVAL:
        value = rewritten(value, _root_from_zero, skip=lambda part: isinstance(part, ir.Account | ir.Life))
        if not faults and not value.dependencies.has(Trait.SMOOTH, Trait.JUMPS, Trait.UNDEFINED):
            message = "this survival function does not change with `t` or `age`"
            faults.append(Diagnostic(node.span, message, "write it in `t` or `age`, or use `rate`"))
    if kind in (HazardKind.RATE, HazardKind.PROBABILITY):
        value = held_before_the_start(value)
    life = age.life if isinstance(age, ir.Age) else None
    return Hazard(cause, node.span, kind, value, node.frequency, scope.fractional, life), faults


def _root_from_zero(part: Form) -> Form:
    if isinstance(part, ir.Operation) and part.operator in _FROM_ZERO:
        return replace(part, operator=_FROM_ZERO[part.operator])
    return part


def mixing_faults(model: Model, hazards: Iterable[Hazard]) -> list[Diagnostic]:
    """A dependent probability already allows for the other exits, so it cannot stand beside a force or a rate."""
    undated = {hazard.cause: hazard for hazard in hazards if not hazard.frequency}
    by_state: dict[int, dict[bool, Hazard]] = {}
    for (source, _), cause in model.causes:
        if cause in undated:
            by_state.setdefault(source, {}).setdefault(undated[cause].kind is HazardKind.PROBABILITY, undated[cause])
    for source, kinds in by_state.items():
        if len(kinds) == 2:
            message = f"state `{model.states[source].name}` mixes a dependent `probability` with other hazards"
            remedy = "make them all `probability`, or write `rate`, or add `at end of year`"
            return [Diagnostic(kinds[True].span, message, remedy, ((kinds[False].span, "this is the other kind"),))]
    return []
