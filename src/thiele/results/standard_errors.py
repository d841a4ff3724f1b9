"""This module finds the standard error of a figure that comes from scenarios, by the delta method.

Near its true value, a formula of several means is itself a mean, of what are called here its deviations: one for each
scenario. For a single result they are just its values less their mean, so the error is `standard_error(EXPR)`.

A formula that reads a mean is taken with each unknown held at the price that was solved. One that reads none has the
error that the unknowns themselves take from their equations.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from thiele.arrays import Floats, Numbers, scalar, total
from thiele.errors import ThieleError
from thiele.evaluate.evaluator import Evaluator
from thiele.ir import nodes as ir
from thiele.ir import signatures
from thiele.ir.form import walk
from thiele.ir.program import Unknown
from thiele.ir.reach import reads_scenarios
from thiele.ir.types import Value
from thiele.results import policy_values, scenarios
from thiele.results.averaging import by_row, parts_on, varies_by_scenario
from thiele.results.valuation import ISSUE, Valuation

NOT_GIVEN = math.nan  # The figure comes from scenarios, but has no standard error that we can find.


class _NoErrorFoundError(Exception):
    """The formula is no smooth function of means, as a percentile is not."""


def error_of(values: Floats) -> float:
    """The standard error of the mean of a value for each scenario."""
    return scalar(scenarios.standard_error(values[None])) if len(values) > 1 else NOT_GIVEN


def standard_error(valuation: Valuation, formula: ir.Node) -> float | None:
    """It is None for a formula that owes nothing to scenarios, and NaN for one whose error cannot be given."""
    if not valuation.is_over_scenarios:
        return None
    valuation.budget.renew()
    try:
        deviations = _through_means(valuation, formula)
        if deviations is None:
            deviations = _through_unknowns(valuation, formula)
    except (_NoErrorFoundError, ThieleError):
        return NOT_GIVEN
    return None if deviations is None else error_of(deviations)


def _slope(function: Callable[[float], float], at: float, size: float) -> float:
    """The slope over a step that is small beside `size`."""
    step = 1e-5 * (size or 1.0)
    return (function(at + step) - function(at - step)) / (2 * step)


class _WithValues(Evaluator):
    """This evaluator takes some parts of a formula as known."""

    def __init__(self, valuation: Valuation, known: Mapping[ir.Node, float]) -> None:
        super().__init__(valuation)
        self._given = known

    def value(self, node: ir.Node) -> Value:
        return np.float64(self._given[node]) if node in self._given else super().value(node)


def linearised(valuation: Valuation, formula: ir.Node, parts: Mapping[ir.Node, Floats]) -> Floats:
    """The formula's deviations, given the value in each scenario of each of those parts of it."""
    means = {node: float(values.mean()) for node, values in parts.items()}
    if (alone := ir.unnamed(formula)) in parts:
        return parts[alone] - means[alone]

    def moved(node: ir.Node, value: float) -> float:
        return scalar(_WithValues(valuation, {**means, node: value}).number(formula))

    return total(
        _slope(partial(moved, node), means[node], max(abs(means[node]), 0.01 * values.std())) * (values - means[node])
        for node, values in parts.items()
    )


def _results_in(valuation: Valuation, formula: ir.Node) -> Iterator[ir.Result]:
    """The outermost results that read scenarios."""
    seen, waiting = {formula}, [formula]
    for node in waiting:
        if not reads_scenarios(valuation.program, node):
            continue
        if isinstance(node, ir.Result):
            yield node
        elif isinstance(node, ir.Operation | ir.Named | ir.Choice):
            fresh = [each for each in dict.fromkeys(node.operands()) if each not in seen]
            seen.update(fresh)
            waiting += fresh
        else:
            raise _NoErrorFoundError


def _inside(valuation: Valuation, node: ir.Result) -> tuple[Valuation, ir.Node]:
    """The valuation and the formula that a `with` stands for."""
    formula = node.number("formula")
    if formula is None or any(reads_scenarios(valuation.program, line.value) for line in node.settings):
        raise _NoErrorFoundError
    return valuation.resolved({line.name: Evaluator(valuation).data(line.value) for line in node.settings}), formula


def _in_each_scenario(valuation: Valuation, node: ir.Result) -> Floats:
    if node.signature is signatures.WITH:
        deviations = _through_means(*_inside(valuation, node))
        if deviations is None:
            raise _NoErrorFoundError
        return scalar(valuation.value(node)) + deviations
    inner = node.number("formula") if node.signature is signatures.MEAN else node
    if inner is None or any(_is_call(each, *signatures.STATISTICS) for each in walk(inner)):
        raise _NoErrorFoundError
    values: Floats = scenarios.by_scenario(Evaluator(valuation), valuation, inner)[0]
    return values


def _is_call(node: object, *among: signatures.Signature) -> bool:
    return isinstance(node, ir.Result) and node.signature in among


def _through_means(valuation: Valuation, formula: ir.Node) -> Floats | None:
    parts: dict[ir.Node, Floats] = {
        node: valuation.cached(_in_each_scenario, node) for node in _results_in(valuation, formula)
    }
    return linearised(valuation, formula, parts) if parts else None


def _through_unknowns(valuation: Valuation, formula: ir.Node) -> Floats | None:
    if isinstance(alone := ir.unnamed(formula), ir.Result) and alone.signature is signatures.WITH:
        return _through_unknowns(*_inside(valuation, alone))
    if not formula.dependencies.may_read(valuation.program.unknowns):
        return None
    of_unknowns = valuation.cached(_deviations_of_unknowns)
    if of_unknowns and any(_is_call(each, signatures.WITH) for each in walk(formula)):
        raise _NoErrorFoundError  # It would solve the unknowns again.
    slopes = {name: _slope_in(valuation, name, lambda trial: trial.value(formula)) for name in of_unknowns}
    return total(slope * of_unknowns[name] for name, slope in slopes.items()) if any(slopes.values()) else None


def _slope_in(valuation: Valuation, name: str, find: Callable[[Valuation], Numbers]) -> float:
    """How something moves with one unknown, while the others stay as they are."""
    solved = scalar(valuation.unknown(name))
    return _slope(lambda value: scalar(find(valuation.trying({name: value}))), solved, abs(solved))


def _gap(unknown: Unknown, valuation: Valuation) -> Numbers:
    """The left side of an unknown's equation less its right."""
    if unknown.sides:
        return valuation.value(unknown.sides[0]) - valuation.value(unknown.sides[1])
    basis = valuation.program.basis(unknown.basis, unknown.span)
    return valuation.epv(basis, policy_values.loss(valuation, basis), ISSUE)


def _deviations_of_gap(valuation: Valuation, unknown: Unknown) -> Floats | None:
    if unknown.sides:
        left, right = (_through_means(valuation, side) for side in unknown.sides)
        if left is None and right is None:
            return None
        return total(sign * side for sign, side in ((1.0, left), (-1.0, right)) if side is not None)
    basis = valuation.program.basis(unknown.basis, unknown.span)
    if not varies_by_scenario(valuation, basis):
        return None
    losses = np.concatenate([by_row(_gap(unknown, part), part.size)[:, 0] for part in parts_on(valuation, basis)])
    deviations: Floats = losses - losses.mean()
    return deviations


def _deviations_of_unknowns(valuation: Valuation) -> dict[str, Floats]:
    """Every equation must go on holding as the means move, which is a linear system in the unknowns' deviations."""
    unknowns = [each for name, each in valuation.program.unknowns.items() if name not in valuation.settings]
    gaps = [_deviations_of_gap(valuation, each) for each in unknowns]
    if all(gap is None for gap in gaps):
        return {}
    known = np.array([np.zeros(len(valuation.scenario_labels)) if gap is None else gap for gap in gaps])
    slopes = [[_slope_in(valuation, each.name, partial(_gap, row)) for each in unknowns] for row in unknowns]
    try:
        found = np.linalg.solve(np.array(slopes), -known)
    except np.linalg.LinAlgError:
        raise _NoErrorFoundError from None
    # A single scenario never deviates, though the unknown does come from it.
    return {each.name: row for each, row in zip(unknowns, found, strict=True) if row.any() or len(row) == 1}
