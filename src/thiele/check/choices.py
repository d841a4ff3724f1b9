"""`if`, `by year`, `and` and `or`, each of which becomes a Choice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

from thiele.check.constants import constant
from thiele.check.scope import Scope, with_faults
from thiele.errors import Diagnostic, Span
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.types import Type
from thiele.syntax import nodes as n


def _of_one_type(scope: Scope, values: Sequence[ir.Node]) -> tuple[Type, list[ir.Node]]:
    known = [value.type for value in values if value.type is not Type.UNKNOWN]
    if not known:
        return Type.UNKNOWN, list(values)
    common = Type.MORTALITY if Type.MORTALITY in known else known[0]
    return common, [scope.conform(value, common) for value in values]


def if_then_else(scope: Scope, node: n.If) -> ir.Node:
    test = scope.want(node.condition, Type.CONDITION)
    common, (then, otherwise) = _of_one_type(scope, [scope.resolve(node.then), scope.resolve(node.otherwise)])
    return ir.Choice(node.span, common, (ir.Arm(test, then),), otherwise)


def logical(span: Span, word: str, left: ir.Node, right: ir.Node) -> ir.Node:
    """`and` or `or`. The right side is read only where the left does not settle it."""
    then, otherwise = (right, left) if word == "and" else (left, right)
    return ir.Choice(span, Type.CONDITION, (ir.Arm(left, then),), otherwise)


def by_year(scope: Scope, node: n.ByYear) -> ir.Node:
    year = ir.Time(node.span, ir.Clock.YEAR)
    tests = [_in_band(scope, year, band.years) for band in node.bands]
    common, values = _of_one_type(scope, [scope.resolve(band.value) for band in node.bands])
    arms = [*_overlaps(node, tests, common), *map(ir.Arm, tests, values)]
    if common is Type.NUMBER:
        # At issue no year has ended, so nothing has built up.
        zero = ir.number(node.span, 0.0)
        arms.append(ir.Arm(ir.Operation(node.span, ops.COMPARISONS["<="], (year, zero)), zero))
    remedy = "add `{year}: ...`, or end the list with a range such as `{year}..: ...`"
    gap = ir.Missing(node.span, common, "`by year` has a gap: year {year} is needed and not listed", remedy)
    return with_faults(ir.Choice(node.span, common, tuple(arms), gap), _band_faults(node))


def _in_band(scope: Scope, year: ir.Node, years: n.Years) -> ir.Node:
    last = ir.number(years.span, math.inf) if years.last is None else scope.want(years.last)
    return ir.Operation(years.span, ops.IN_YEARS, (year, scope.want(years.first), last))


def _ends(years: n.Years) -> tuple[float, float] | None:
    """The first and last year, if both are plain numbers."""
    first, last = constant(years.first), math.inf if years.last is None else constant(years.last)
    return None if first is None or last is None else (first, last)


def _overlaps(node: n.ByYear, tests: Sequence[ir.Node], common: Type) -> list[ir.Arm]:
    """Arms that catch a year in two bands, which the checker cannot rule out where a band's ends are formulas."""
    if all(_ends(band.years) for band in node.bands):
        return []
    arms, earlier = [], tests[0]
    for band, test in zip(node.bands[1:], tests[1:], strict=True):
        overlap = ir.Missing(band.span, common, "`by year` has an overlap in year {year}", "list each year once")
        arms.append(ir.Arm(logical(band.span, "and", test, earlier), overlap))
        earlier = logical(band.span, "or", earlier, test)
    return arms


def _band_faults(node: n.ByYear) -> list[Diagnostic]:
    fixed = [(*ends, band.years.span) for band in node.bands if (ends := _ends(band.years))]
    faults = [fault for first, last, span in fixed for fault in years_faults(span, first, last)]
    for (_, last, earlier), (first, _, span) in pairwise(sorted(fixed, key=lambda band: band[0])):
        if first <= last:
            message = f"`by year` has an overlap: year {first:g} is in both `{earlier.text}` and `{span.text}`"
            faults.append(Diagnostic(span, message, "list each year once"))
    return faults


def years_faults(span: Span, first: float, last: float) -> list[Diagnostic]:
    if first < 1 or first % 1 or (last != math.inf and last % 1):
        return [Diagnostic(span, f"`{span.text}` is not in whole policy years", "policy years count 1, 2, 3, ...")]
    if last < first:
        return [Diagnostic(span, f"`{span.text}` runs backwards", f"write `{last:g}..{first:g}`")]
    return []


def for_each_way(node: ir.Node, make: Callable[[ir.Node], ir.Node]) -> ir.Node:
    """The number that `make` gives for a formula, taken inside its choices: `f(if C then A else B)` is
    `if C then f(A) else f(B)`. This is how a choice between lookup tables is put to use.
    """
    inner = ir.unnamed(node)
    if isinstance(inner, ir.Missing):
        return replace(inner, given_type=Type.NUMBER)
    if not isinstance(inner, ir.Choice) or inner.type is Type.NUMBER:
        return make(node)
    arms = tuple(ir.Arm(arm.test, for_each_way(arm.value, make)) for arm in inner.arms)
    return ir.Choice(inner.span, Type.NUMBER, arms, for_each_way(inner.otherwise, make))
