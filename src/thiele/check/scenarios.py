"""Sets of scenarios, the formulas that read their indices, and the rule that nothing may know the future."""

from collections.abc import Iterator
from dataclasses import replace

from thiele.check.constants import constant
from thiele.check.draft import Draft, ScenarioSet
from thiele.check.loader import Loader
from thiele.check.scope import Scope, mistake
from thiele.errors import Diagnostic, Span, error, listing, suggest
from thiele.ir import foresight
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.build import apply, minus, over, plus, times
from thiele.ir.contract import Basis
from thiele.ir.form import Form, rewritten
from thiele.ir.program import Program
from thiele.ir.signatures import MEAN
from thiele.ir.types import Type
from thiele.scenarios.paths import BrownianPaths
from thiele.syntax import nodes as n
from thiele.tables.headers import column_name
from thiele.tables.life_table import BadTableError

_LOGNORMAL = "write `lognormal(force: 3%, volatility: 20%, paths: 10_000, seed: 1)`"
_MOST_PATHS = 10_000_000


def declare(draft: Draft, loader: Loader, node: n.Scenarios) -> ScenarioSet:
    found = _generated(node) if node.path is None else ScenarioSet(node, loader.scenarios(draft, node, node.path))
    for other in draft.scenarios.values():
        if other.paths.count != found.paths.count:
            message = (
                f"this has {found.paths.count:,} scenarios, and `{other.node.name.name}` has {other.paths.count:,}"
            )
            raise error(node.name.span, message, "sets are paired scenario by scenario, so give them the same number")
    return found


def _generated(node: n.Scenarios) -> ScenarioSet:
    call = node.generator
    if not isinstance(call, n.Call) or call.callee.span.text != "lognormal":
        raise error(
            (call or node).span, "`lognormal` is the only generator of scenarios", f"{_LOGNORMAL}, or read a file"
        )
    given = {entry.name.name: entry.value for entry in call.options}
    if call.arguments or len(call.options) != 4 or given.keys() != {"force", "volatility", "paths", "seed"}:
        raise error(call.span, "`lognormal` takes `force:`, `volatility:`, `paths:` and `seed:`", _LOGNORMAL)
    count, seed = constant(given["paths"]), constant(given["seed"])
    if count is None or count % 1 or not 1 <= count <= _MOST_PATHS:
        raise error(
            given["paths"].span, "this is not a number of paths", f"write a whole number from 1 to {_MOST_PATHS:,}"
        )
    if seed is None or seed % 1:
        raise error(given["seed"].span, "this is not a seed", "write a whole number, such as 1")
    for name, most in (("force", 1), ("volatility", 2)):
        if (value := constant(given[name])) is not None and value >= most and "%" not in given[name].span.text:
            raise error(
                given[name].span, f"a {name} of {value:g} means {100 * value:g}% a year", f"did you mean {value:g}%?"
            )
    if (constant(given["volatility"]) or 0) < 0:
        raise error(given["volatility"].span, "this volatility is negative", "give one from 0")
    return ScenarioSet(node, BrownianPaths(int(count), int(seed)), given["force"], given["volatility"])


# Formulas


def names_an_index(scope: Scope, node: n.Expr) -> bool:
    return (
        isinstance(node, n.Member)
        and isinstance(node.owner, n.Name)
        and isinstance(scope.symbols.get(node.owner.name), n.Scenarios)
    )


def level(scope: Scope, node: n.Member, span: Span, elapsed: ir.Node | None = None) -> ir.Node:
    """`NAME.INDEX` at the moment, or at so many years from the valuation date."""
    name = node.owner.span.text.strip("() ")
    scope.draft.reads_valuation_date = True
    if (found := scope.draft.scenarios.get(name)) is None:
        return ir.Invalid(span, Type.UNKNOWN)  # It failed to load, which has been said.
    index, elapsed = column_name(node.member.name), elapsed or ir.Time(span, ir.Clock.ELAPSED)
    names = found.indices
    if index not in names:
        return mistake(
            node.member.span,
            f"scenarios `{name}` have no index `{index}`",
            suggest(index, names, f"use {listing(names)}"),
        )
    if found.force is not None and found.volatility is not None:
        force, volatility = scope.want(found.force), scope.want(found.volatility)
        if ir.dependencies_of([force, volatility]).varies_in_time:
            return mistake(found.node.span, "a generator's force and volatility are level", "use numbers and inputs")
        drift = force if index == "cash" else minus(force, over(times(volatility, volatility), 2.0))
        log = times(drift, elapsed)
        if index == "equity":
            log = plus(log, times(volatility, ir.LogLevel(span, name, found.paths, "brownian", elapsed)))
        return ir.Operation(span, ops.INDEX_LEVEL, (log,))
    try:
        found.paths.logs(index, 0.0)
    except BadTableError as problem:
        return mistake(node.member.span, f"scenarios `{name}`: {problem.args[0]}", problem.args[1])
    return ir.Operation(span, ops.INDEX_LEVEL, (ir.LogLevel(span, name, found.paths, index, elapsed),))


def level_at(scope: Scope, node: n.Call) -> ir.Node:
    assert isinstance(node.callee, n.Member)
    if len(node.arguments) != 1 or node.options:
        return mistake(
            node.span,
            "an index takes one time",
            f"write it like `{node.callee.span.text}(10)`, in years from the valuation date",
        )
    return level(scope, node.callee, node.span, scope.want(node.arguments[0]))


def _is_level(node: ir.Node) -> bool:
    return isinstance(node, ir.Operation) and node.operator is ops.INDEX_LEVEL


def _with_elapsed(formula: ir.Node, elapsed: ir.Node) -> ir.Node:
    return rewritten(
        formula, lambda node: elapsed if isinstance(node, ir.Time) and node.clock is ir.Clock.ELAPSED else node
    )


def _log_of(index: ir.Node) -> ir.Node | None:
    """The log of the formula if it is an index, or a choice among indices."""
    inner = ir.unnamed(index)
    if isinstance(inner, ir.Operation) and _is_level(inner):
        return inner.arguments[0]
    logs = [_log_of(value) for value in inner.values()] if isinstance(inner, ir.Choice) else [None]
    if not isinstance(inner, ir.Choice) or None in logs:
        return None
    *values, otherwise = ir.present(*logs)
    return replace(
        inner,
        arms=tuple(ir.Arm(arm.test, value) for arm, value in zip(inner.arms, values, strict=True)),
        otherwise=otherwise,
    )


def growth(scope: Scope, node: n.Call) -> ir.Node:
    """`growth_of(INDEX)`. The checker has put the length of the account's step after the index."""
    if len(node.arguments) != 2 or node.options or not isinstance(step := node.arguments[1], n.StepLength):
        return mistake(
            node.span,
            "`growth_of` takes one index, and belongs in a line of an account",
            "write it like `closing: opening * growth_of(market.equity)`",
        )
    index = scope.want(node.arguments[0])
    if index.faults or index.type is Type.UNKNOWN:
        return index
    if (log := _log_of(index)) is None or not log.dependencies.varies_in_time:
        return mistake(index.span, "this is not an index", "name one, as in `growth_of(market.equity)`")
    later = _with_elapsed(log, plus(ir.Time(node.span, ir.Clock.ELAPSED), step.years))
    return ir.Operation(node.span, ops.EXP, (minus(later, log),))


def as_spot_rate(formula: ir.Node) -> ir.Node | None:
    """The spot rate that discounting by an index comes to, or None if the formula is no index."""
    if (log := _log_of(formula)) is None:
        ways = ir.unnamed(formula)
        if isinstance(ways, ir.Choice) and any(_log_of(value) for value in ways.values()):
            return mistake(formula.span, "this chooses between an index and a rate", "use indices alone, or two bases")
        return None
    log = rewritten(log, lambda node: replace(node, extends_back=True) if isinstance(node, ir.LogLevel) else node)
    first = _with_elapsed(log, ir.number(formula.span, 0.0))
    return ir.Operation(formula.span, ops.SPOT_OF_AN_INDEX, (log, first, ir.Time(formula.span, ir.Clock.ELAPSED)))


def held_before_the_start(formula: ir.Node) -> ir.Node:
    """A chance is read as its period starts. If that was before the valuation date, an index has its first level."""

    def held(node: Form) -> Form:
        if isinstance(node, ir.LogLevel) and isinstance(node.elapsed, ir.Time):
            return replace(node, elapsed=apply(ops.MAX, node.elapsed, 0.0))
        return node

    return (
        rewritten(formula, held, lambda node: isinstance(node, ir.Account))
        if formula.dependencies.reads_a_scenario
        else formula
    )


def as_a_mean(formula: ir.Node) -> ir.Node:
    """A formula that reads an index outside any result is, like a result, its mean over the scenarios."""
    if not formula.dependencies.reads_a_scenario or formula.faults:
        return formula
    return ir.Result(formula.span, MEAN, None, numbers=(ir.Line("formula", formula.span, formula),))


# Knowing the future


def foresight_faults(program: Program, basis: Basis) -> Iterator[Diagnostic]:
    test = basis.terms.profit_test
    is_tested = test is not None and basis.name == (test.basis or program.default_basis)
    return foresight.foresight_faults(program, basis, is_tested)
