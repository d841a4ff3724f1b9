"""The interest line of a basis, and the slips that people make in rates of interest."""

from dataclasses import replace

import numpy as np

from thiele.check import lookups, scenarios
from thiele.check.draft import Draft
from thiele.check.inputs import percent_slip
from thiele.check.scope import Scope, require_type
from thiele.errors import Diagnostic
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.contract import Interest, InterestKind
from thiele.ir.dependencies import Trait
from thiele.ir.types import Type
from thiele.syntax import nodes as n


def interest_of(scope: Scope, line: n.Interest) -> tuple[Interest, list[Diagnostic]]:
    kind, formula = InterestKind(line.kind), scope.resolve(line.value)
    if kind is not InterestKind.FORCE and (by_an_index := scenarios.as_spot_rate(formula)) is not None:
        return Interest(InterestKind.SPOT, by_an_index), rate_faults(scope.draft, by_an_index)
    is_curve = kind is InterestKind.SPOT and formula.type is Type.TABLE
    rate = lookups.spot_rates(formula) if is_curve else require_type(formula, Type.NUMBER)
    if kind is InterestKind.EFFECTIVE and formula.type is Type.TABLE:
        name = line.value.span.text
        remedy = f"write `spot {name}` for a yield curve, or `{name}(year)` for a rate in each policy year"
        return Interest(kind, rate), [replace(fault, remedy=remedy) for fault in rate.faults]
    scope.draft.reads_valuation_date |= kind is InterestKind.SPOT
    return Interest(kind, rate), _misread_kind(scope, line) or rate_faults(scope.draft, rate)


def rate_faults(draft: Draft, rate: ir.Node) -> list[Diagnostic]:
    if rate.dependencies.has(Trait.STATE, Trait.CLOCK) and not rate.dependencies.has(Trait.RESULT):
        return [Diagnostic(rate.span, "interest cannot depend on the state", "write a rate in time alone")]
    return [*rate.faults, *(fault for source in _taken_unchanged(rate) for fault in _percent_faults(draft, source))]


def _misread_kind(scope: Scope, line: n.Interest) -> list[Diagnostic]:
    """`spot - 1%` and `spot(t)` parse as the keyword, but make sense too with the user's own `spot`."""
    if line.kind == "effective" or line.kind not in scope.symbols:
        return []
    written = line.span.text.partition(":")[2].strip()
    is_table = scope.resolve(n.Name(span=line.span, name=line.kind)).type is Type.TABLE
    if not written.removeprefix(line.kind).lstrip().startswith("(" if is_table else "-"):
        return []
    message = f"`{line.kind}` here could be the kind of interest or your own name"
    return [Diagnostic(line.span, message, f"write `interest: ({written})` for your own, or rename it")]


def _taken_unchanged(rate: ir.Node) -> list[ir.Node]:
    """The formula, and each part of it whose value can become the rate with no arithmetic on the way."""
    found = {rate: None}
    waiting = [rate]
    for node in waiting:
        inner: tuple[ir.Node, ...] = ()
        if isinstance(node, ir.Named):
            inner = (node.value,)
        elif isinstance(node, ir.Choice):
            inner = node.values()
        elif isinstance(node, ir.Operation) and node.operator in (ops.EFFECTIVE, ops.NOMINAL):
            inner = node.arguments[:1]
        waiting += [each for each in inner if each not in found]
        found |= dict.fromkeys(inner)
    return list(found)


def _percent_faults(draft: Draft, node: ir.Node) -> list[Diagnostic]:
    """A rate of 1 or more with no percent sign. An input is marked, so that values set from outside are checked too."""
    if isinstance(node, ir.Constant) and isinstance(node.value, float):
        return [percent_slip(node.span, node.value)] if node.value >= 1 and "%" not in node.span.text else []
    if isinstance(node, ir.Input) and node.name in draft.inputs:
        draft.inputs[node.name] = replace(draft.inputs[node.name], is_interest=True)
        symbol = draft.symbols[node.name]
        if isinstance(symbol, n.Input) and isinstance(symbol.default, n.Number):
            return _percent_faults(draft, ir.number(symbol.default.span, symbol.default.value))
    if isinstance(node, ir.Lookup) and node.type is Type.NUMBER and np.any(node.reading.result.numbers >= 1):
        slip = percent_slip(node.span, np.nanmax(node.reading.result.numbers))
        return [replace(slip, remedy="if the table is in percent, divide by 100")]
    return []
