"""A few projections that stand in for many policies which differ in one input, such as a mortality rating.

Each class of policies is projected at a few Chebyshev points of that input, and each policy reads the polynomial
through them. A class whose polynomial has not converged is projected policy by policy.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from thiele.arrays import Data, Flags, Floats, Indexes, Numbers, rows
from thiele.engine import Engine
from thiele.errors import LimitError, ThieleError
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.contract import Cashflow
from thiele.ir.dependencies import Trait, union
from thiele.ir.form import walk
from thiele.ir.types import Type
from thiele.portfolio.classes import Classes, classes_of
from thiele.portfolio.general_path import Wanted
from thiele.portfolio.model_points import ModelPoints, point_of
from thiele.portfolio.paths import projected
from thiele.portfolio.run_off import RunOff
from thiele.results.valuation import Lineage, Start, Valuation, Workspace

_POINTS = 12
_FEWEST = 2_000  # policies
_LEAST_SAVING = 4  # There must be so many times as many policies as stand-ins.
_CONVERGED = 3e-11  # This bounds the last two coefficients, as a share of the least value.
_NODES = chebyshev.chebpts2(_POINTS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _POINTS - 1))
_ANALYTIC = {*ops.ARITHMETIC.values(), ops.NEGATE, ops.EXP, ops.SQRT, ops.FUNCTIONS["ln"]}
_ANALYTIC |= {ops.LAWS[name] for name in ("makeham", "gompertz", "weibull")}


def _is_analytic_in(name: str, wanted: Wanted) -> bool:
    """No date and no test may read the input. A rate that stops at 1 can still kink, which the fit itself shows."""
    terms = wanted.basis.terms
    dates = ir.dependencies_of([terms.term, *(each for flow in wanted.cashflows for each in flow.date_formulas())])
    if name in union([dates, *(life.dependencies for life in terms.lives)]).inputs:
        return False
    for node in (each for each in walk(wanted.basis.frame, *wanted.cashflows) if isinstance(each, ir.Node)):
        is_smooth = isinstance(node, ir.Input | ir.Named | ir.Choice | ir.Rate) or (
            isinstance(node, ir.Operation) and node.operator in _ANALYTIC
        )
        is_a_test = node.type is Type.CONDITION
        if node.dependencies.has(Trait.RESULT) or (name in node.dependencies.inputs and (is_a_test or not is_smooth)):
            return False
    return True


def _smooth_input(batch: Valuation, keys: Mapping[str, Data], wanted: Wanted) -> str | None:
    """Of the inputs that can be interpolated, that with the most values, if it has many."""
    numbers = [name for name in keys if name in batch.settings and np.asarray(keys[name]).dtype.kind == "f"]
    counts = {name: len(np.unique(np.asarray(keys[name])[:: batch.size // 500])) for name in numbers}
    smooth = [name for name in numbers if counts[name] > _LEAST_SAVING * _POINTS and _is_analytic_in(name, wanted)]
    return max(smooth, key=counts.__getitem__, default=None)


class _Spread:
    """How the policies of each class lie among its stand-ins. `polynomials` is [degree, policy], in class order."""

    def __init__(self, classes: Classes, values: Floats) -> None:
        self.classes, self.count = classes, len(classes.examples)
        self.order = np.argsort(classes.of_policy.astype(np.min_scalar_type(self.count)), kind="stable")
        self.runs = [slice(*ends) for ends in pairwise([0, *np.cumsum(classes.sizes, dtype=int).tolist()])]
        middle, half = (values.max() + values.min()) / 2, np.ptp(values) / 2
        self.nodes = np.clip(middle + half * _NODES, values.min(), values.max())
        self.polynomials = np.empty((_POINTS, len(values)))
        self.polynomials[0], self.polynomials[1] = 1.0, (values[self.order] - middle) / half
        twice = 2 * self.polynomials[1]
        for degree in range(2, _POINTS):
            np.multiply(twice, self.polynomials[degree - 1], out=self.polynomials[degree])
            self.polynomials[degree] -= self.polynomials[degree - 2]

    def to_policies(self, series: Floats) -> Floats:
        """From [cashflow, class, degree] to [cashflow, policy]."""
        values = np.empty((len(series), len(self.order)))
        for number, run in enumerate(self.runs):
            values[:, run] = series[:, number] @ self.polynomials[:, run]
        for row in values:
            row[self.order] = row.copy()
        return values

    def to_stand_ins(self, weight: Numbers) -> Floats:
        """The weights, as [class, stand-in], that give the same weighted sum as that weight for each policy."""
        if np.size(weight) == 1:
            sums = np.add.reduceat(self.polynomials, [run.start for run in self.runs], axis=1).T * np.ravel(weight)
        else:
            in_order = np.ravel(weight).take(self.order, mode="clip")
            sums = np.array([self.polynomials[:, run] @ in_order[run] for run in self.runs])
        weights: Floats = sums @ _TO_SERIES
        return weights


def _spread(batch: Valuation, name: str, others: tuple[str, ...], start: Start) -> _Spread | None:
    point = start.point
    classes = classes_of([*map(batch.setting, others), point.at, point.valuation_time], batch.size)
    if _LEAST_SAVING * _POINTS * len(classes.examples) > batch.size:
        return None
    return _Spread(classes, np.ravel(batch.setting(name)).astype(float, copy=False))


def _copies(
    batch: Valuation, keys: Sequence[str], start: Start, policies: Indexes, changes: Mapping[str, Data]
) -> ModelPoints:
    """Those policies with those settings changed, each as a model point."""
    settings, solved = batch.settings_of(policies)
    lineage, workspace = Lineage(is_trial=batch.lineage.is_trial), Workspace(warnings=batch.workspace.warnings)
    part = Engine(batch.program, {**settings, **changes}, len(policies), lineage, workspace, solved)
    own_keys = {name: value for name in keys if np.size(value := part.setting(name)) > 1}
    return ModelPoints(part, own_keys, point_of(start.point, policies), shares=False)


def _has_converged(values: Floats, series: Floats) -> Flags:
    """For each class, from [cashflow, class, stand-in or degree]."""
    sizes = np.abs(values)
    least = np.maximum(sizes.min(axis=2), 1e-3 * sizes.max(axis=2))
    converged: Flags = (np.abs(series[:, :, -2:]).max(axis=2) <= _CONVERGED * least).all(axis=0)
    return converged


def _tally(batch: Valuation, copies: ModelPoints, policies: Indexes, classes: Classes) -> None:
    """A policy has left the kernel if any of the copies that were projected for its class has."""
    tallies = batch.workspace.left_kernel
    for reason, has_left in copies.batch.workspace.left_kernel.items():
        by_class = np.bincount(classes.of_policy[policies], has_left, len(classes.examples)) > 0
        tallies[reason] = by_class[classes.of_policy] | tallies.get(reason, False)


def interpolated(
    batch: Valuation,
    keys: Mapping[str, Data],
    start: Start,
    wanted: Wanted,
    weights: Mapping[Cashflow, Numbers],
    new: list[int],
) -> tuple[Floats, RunOff] | None:
    """The run-off at those weights, and before it the values of the cashflows at the places in `new`.

    The values are [cashflow, policy]. It gives None where interpolation cannot serve, or would not pay.
    """
    if batch.size < _FEWEST or batch.program.scenarios is not None or not (name := _smooth_input(batch, keys, wanted)):
        return None
    if (spread := batch.cached(_spread, name, tuple(key for key in keys if key != name), start)) is None:
        return None
    examples = np.repeat(spread.classes.examples, _POINTS)
    stand_ins = _copies(batch, list(keys), start, examples, {name: np.tile(spread.nodes, spread.count)[:, None]})
    shares = {cashflow: spread.to_stand_ins(weight) for cashflow, weight in weights.items()}
    try:
        values, run_off = projected(stand_ins, wanted._replace(weights={c: w.ravel() for c, w in shares.items()}))
    except LimitError:
        raise
    except ThieleError:  # A stand-in may pair an age and a rating that no policy has.
        return None
    values = values.reshape(len(values), spread.count, _POINTS)
    series = values @ _TO_SERIES.T
    if not (is_smooth := _has_converged(values, series)).any():
        return None
    _tally(batch, stand_ins, examples, spread.classes)
    by_policy = spread.to_policies(series[new])
    if is_smooth.all():
        return by_policy, run_off

    if weights:
        kept = {cashflow: (share * is_smooth[:, None]).ravel() for cashflow, share in shares.items()}
        _, run_off = projected(stand_ins, wanted._replace(weights=kept))
    rough = np.flatnonzero(~is_smooth[spread.classes.of_policy])
    alone = _copies(batch, list(keys), start, rough, {})
    own_weights = {cashflow: alone.summed(rows(weight, rough)) for cashflow, weight in weights.items()}
    own_values, more = projected(alone, wanted._replace(weights=own_weights))
    by_policy[:, rough] = own_values[new]
    _tally(batch, alone, rough, spread.classes)
    run_off.add(more)
    return by_policy, run_off
