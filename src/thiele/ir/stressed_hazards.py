"""How a stress rewrites each kind of hazard.

A stress speaks of yearly rates or of forces, whatever the basis has. Each hazard keeps its kind where it can, so that
its closed forms still serve.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.build import apply, compare, either, minus, over, plus, times
from thiele.ir.changes import Change, Measure, Stress
from thiele.ir.contract import Hazard, HazardKind
from thiele.ir.dependencies import Trait
from thiele.ir.model import Cause, Model
from thiele.ir.slopes import force_of_survival
from thiele.ir.types import Type
from thiele.tables.mortality import BY_POLICY_YEAR

# A stressed rate of 1 is an infinite force. Those who enter a state cannot be followed through one, so they leave such
# a state at this force, which is in a day on average.
_FASTEST_EXIT = 365.0


def stressed_hazards(hazards: Sequence[Hazard], stress: Stress, model: Model) -> tuple[Hazard, ...]:
    changes = {cause: each for each in stress.changes if each.measure is not Measure.AT_ONCE for cause in each.causes}
    dependent = [line for line in hazards if line.kind is HazardKind.PROBABILITY and not line.frequency]
    pairs = [(line, changes.get(line.cause)) for line in dependent]
    forces = {}
    if any(change and (change.measure is Measure.FORCE or _moves_within_years(change)) for _, change in pairs):
        forces = _dependent_forces(pairs, model)
    return tuple(forces.get(line) or _stressed(line, changes.get(line.cause), model) for line in hazards)


def _stressed(line: Hazard, change: Change | None, model: Model) -> Hazard:
    if change is None:
        return line
    is_chance = line.kind in (HazardKind.RATE, HazardKind.PROBABILITY)
    if change.measure is Measure.AS_WRITTEN and is_chance:
        return replace(line, value=_unless_certain(chance := _chance(line), _within_bounds(change.of(chance))))
    if line.frequency:
        return _dated(line, change)
    if change.measure is not Measure.USUAL:
        return _with_force_changed(_as_a_table(line) if is_chance else line, change)
    if is_chance and not _moves_within_years(change):
        return replace(line, value=_new_rate(line, change, _chance(line)))
    if is_chance:
        return _as_a_table(line, _new_rate(line, change, _at_the_start(line)))
    if line.kind is HazardKind.TABLE and line.multiple == 1:
        return _table_at_a_new_rate(line, change)
    rate = _within_bounds(change.of(apply(ops.CHANCE_OF_FORCE, force_of(line))))
    force = apply(ops.FORCE_OF_CHANCE, rate)
    if _leaves_a_state_that_is_entered(line, model):
        force = either(compare(rate, "==", 1.0), _FASTEST_EXIT, force)
    return replace(line, kind=HazardKind.FORCE, value=force, multiple=1.0)


def _leaves_a_state_that_is_entered(line: Hazard, model: Model) -> bool:
    entered = {target for (_, target), _ in model.causes}
    return any(source in entered for (source, _), cause in model.causes if cause == line.cause)


def _moves_within_years(change: Change) -> bool:
    return change.value.dependencies.has(Trait.SMOOTH, Trait.JUMPS, Trait.MONTHLY)


def _within_bounds(rate: ir.Node) -> ir.Node:
    return apply(ops.MIN, apply(ops.MAX, rate, 0.0), 1.0)


def _unless_certain(base: ir.Node, rate: ir.Node) -> ir.Node:
    return either(compare(base, "==", 1.0), 1.0, rate)


def _chance(line: Hazard) -> ir.Node:
    """The chance that a line gives. One that is out of range stays a fault, whatever the stress makes of it."""
    return apply(ops.CHANCE, apply(ops.MIN, line.value, 1.0) if line.is_multiple_of_q else line.value)


def _at_the_start(line: Hazard) -> ir.Node:
    return ir.AtPeriodEdge(line.value.span, _chance(line), line.frequency, is_end=False)


def _new_rate(line: Hazard, change: Change, base: ir.Node) -> ir.Node:
    """The stressed yearly rate. A rate of 1 that closes a table stays 1."""
    rate = _within_bounds(change.of(base))
    is_from_a_table = line.kind is HazardKind.TABLE or line.is_multiple_of_q or line.value.dependencies.has(Trait.TABLE)
    return _unless_certain(base, rate) if is_from_a_table or line.cause.kind == "mortality" else rate


def _dated(line: Hazard, change: Change) -> Hazard:
    """A move that comes m times a year. The stress is read at the instant of each move."""
    force = times(apply(ops.FORCE_OF_CHANCE, _at_the_start(line)), float(line.frequency))
    if change.measure is Measure.FORCE:
        force = apply(ops.MAX, change.of(force), 0.0)
    else:
        force = apply(ops.FORCE_OF_CHANCE, _new_rate(line, change, apply(ops.CHANCE_OF_FORCE, force)))
    chance = apply(ops.CHANCE_OF_FORCE, over(force, float(line.frequency)))
    return replace(line, value=ir.AtPeriodEdge(line.value.span, chance, line.frequency, is_end=True))


def _as_a_table(line: Hazard, rate: ir.Node | None = None) -> Hazard:
    """A yearly rate as a table for a life aged 0 at issue. Unlike a `rate` line, a table is read at every moment."""
    span = line.value.span
    table = apply(ops.AT_RATE, rate or _at_the_start(line), ir.Constant(span, Type.MORTALITY, BY_POLICY_YEAR))
    return replace(line, kind=HazardKind.TABLE, value=table, life=ir.Life("", span, ir.number(span, 0.0)))


def _read(line: Hazard, is_force: bool) -> ir.Node:
    assert line.life is not None
    span = line.value.span
    return ir.Rate(span, line.value, ir.Age(span, line.life), line.fractional, is_force, is_in_force=not is_force)


def _table_at_a_new_rate(line: Hazard, change: Change) -> Hazard:
    return replace(line, value=apply(ops.AT_RATE, _new_rate(line, change, _read(line, is_force=False)), line.value))


def force_of(line: Hazard) -> ir.Node:
    """The force at each moment of any hazard that is neither dated nor a dependent probability."""
    if line.kind is HazardKind.RATE:
        return force_of(_as_a_table(line))
    if line.kind is HazardKind.TABLE:
        force = _read(line, is_force=True)
    else:
        force = line.value if line.kind is HazardKind.FORCE else force_of_survival(line.value)
    return force if line.multiple == 1 else times(force, line.multiple)


def undated_forces(hazards: Sequence[Hazard], model: Model) -> dict[Cause, ir.Node]:
    """The force of each cause that can act at any instant."""
    undated = [line for line in hazards if not line.frequency]
    dependent = [(line, None) for line in undated if line.kind is HazardKind.PROBABILITY]
    as_forces = _dependent_forces(dependent, model) if dependent else {}
    return {line.cause: force_of(as_forces.get(line, line)) for line in undated}


def _with_force_changed(line: Hazard, change: Change) -> Hazard:
    if (multiple := _plain_multiple(change.value)) is not None:
        return replace(line, multiple=line.multiple * multiple)
    return replace(line, kind=HazardKind.FORCE, value=apply(ops.MAX, change.of(force_of(line)), 0.0), multiple=1.0)


def _plain_multiple(formula: ir.Node) -> float | None:
    """The 0.8 of `80% * base`, or None for any other kind of formula."""
    if isinstance(formula, ir.Base):
        return 1.0
    if isinstance(formula, ir.Operation) and formula.operator is ops.MULTIPLY:
        for base, factor in (formula.arguments, formula.arguments[::-1]):
            if isinstance(base, ir.Base) and isinstance(factor, ir.Constant) and isinstance(factor.value, float):
                return factor.value if factor.value > 0 else None
    return None


def _dependent_forces(pairs: Sequence[tuple[Hazard, Change | None]], model: Model) -> dict[Hazard, Hazard]:
    """Dependent probabilities as forces: each is q / (1 - s Q), at s through the year, where Q is the state's total."""
    rates = {}
    for line, change in pairs:
        base = _at_the_start(line)
        rates[line.cause] = _new_rate(line, change, base) if change and change.measure is Measure.USUAL else base
    span = pairs[0][0].value.span
    acting = {cause: frozenset(move[0] for move, each in model.causes if each == cause) for cause in rates}
    summed = reduce(plus, [either(ir.StateTest(span, acting[cause]), rate, 0.0) for cause, rate in rates.items()])
    gone = minus(ir.Time(span, ir.Clock.T), minus(ir.Time(span, ir.Clock.YEAR), 1.0))
    left = minus(1.0, times(gone, apply(ops.CHANCE, summed)))
    found = {}
    for line, change in pairs:
        force = over(rates[line.cause], left)
        if change and change.measure is Measure.FORCE:
            force = apply(ops.MAX, change.of(force), 0.0)
        found[line] = replace(line, kind=HazardKind.FORCE, value=force)
    return found
