"""A few projections that stand in for many policies.

Policies of one class share a stand-in. Where they differ in an input that the projection is smooth in, such as
a mortality rating, the class has a stand-in at each of a few Chebyshev points, and each policy reads the polynomial
through them. A class whose polynomial has not converged is not interpolated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.polynomial import chebyshev

from thiele.arrays import Array, Value, column, rows, total
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.program import Basis, Cashflow
from thiele.errors import LimitError, ThieleError
from thiele.portfolio.classes import Classes, chunks, classes_of, on_every_core
from thiele.portfolio.smoothness import is_smooth_in
from thiele.valuation.outlook import Outlook
from thiele.valuation.projection import frame_facts, plan_for
from thiele.valuation.valuation import Point, Valuation

Done = TypeVar("Done")

_POINTS = (10, 20)
_CONVERGED = 3e-11  # the last two coefficients, against the least value
_CHUNK_CELLS = 120_000  # small enough to stay in cache, large enough to hide the interpreter
_SLICES = 8


def shape_facts(valuation: Valuation, basis: Basis, cashflows: Sequence[Cashflow]) -> f.Facts:
    """What the projections of those cashflows depend on."""
    formulas = [node for cashflow in cashflows for node in (cashflow.amount, *cashflow.window_formulas())]
    return frame_facts(valuation.program, basis) | valuation.facts(basis.scope, *formulas)


def point_of(point: Point, policies: Array) -> Point:
    return point._replace(at=rows(point.at, policies), clock=rows(point.clock, policies))


def chunk_size(valuation: Valuation, basis: Basis, point: Point, example: int, steps_a_year: int = 1) -> int:
    """How many policies to project at once, judged by one of them."""
    one = np.array([example])
    try:
        cashflows = plan_for(valuation.program, basis, ()).cashflows
        schedule = Outlook(valuation.part(one), basis, cashflows, point_of(point, one)).schedule
    except ThieleError:
        return 16
    steps = max(schedule.grid.count, steps_a_year * schedule.grid.end.max())
    width = (schedule.drift.rule.order / 2 if schedule.drift.rule else 1) * max(len(schedule.drift.moves) / 4, 1)
    return int(np.clip(_CHUNK_CELLS / (steps * width), 4, 20_000))


@dataclass(frozen=True, eq=False)
class StandIns:
    """For `policies` of a batch (None for all). With `smooth`, each class has one stand-in for each of `points`."""

    valuation: Valuation
    basis: Basis
    point: Point
    policies: Array | None
    classes: Classes
    smooth: str | None = None
    points: int = 1

    def own(self, value: Value) -> Value:
        return value if self.policies is None or np.size(value) == 1 else value[self.policies]

    @cached_property
    def _range(self) -> tuple[float, float, Array]:
        """The middle and half the width of the smooth input's values, and each policy's place between."""
        values = self.own(self.valuation.setting(self.smooth or "")).ravel()
        middle, half = (values.max() + values.min()) / 2, np.ptp(values) / 2
        return middle, half, (values - middle) / half

    @cached_property
    def _to_series(self) -> Array:
        return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(self.points), self.points - 1))

    def project(self, work: Callable[[Valuation, Point, Array], Done], steps_a_year: int = 1) -> list[Done]:
        """`work` gets each chunk of stand-ins, their point, and their numbers."""
        examples = self.classes.examples if self.policies is None else self.policies[self.classes.examples]
        count = len(examples) * self.points
        size = 1 if count == 1 else chunk_size(self.valuation, self.basis, self.point, examples[-1], steps_a_year)

        def run(numbers: Array) -> Done:
            policies = examples[numbers // self.points]
            part = self.valuation.part(policies)
            if self.smooth is not None:
                middle, half, _ = self._range
                values = column(middle + half * chebyshev.chebpts2(self.points))
                part.settings[self.smooth] = rows(values, numbers % self.points)
            part.family.warnings, part.is_trial = self.valuation.family.warnings, self.valuation.is_trial
            return work(part, point_of(self.point, policies), numbers)

        return on_every_core(run, chunks(count, size))

    def _slices(self) -> list[tuple[int, int]]:
        edges = np.linspace(0, len(self.classes.of_policy), _SLICES + 1).astype(int).tolist()
        return list(pairwise(edges))

    def to_policies(self, values: Array) -> tuple[Array, Array | None]:
        """From [term, stand-in] to [term, policy], and which policies, if any, it does not hold for."""
        if self.smooth is None:
            return values if values.shape[1] == 1 else values.take(self.classes.of_policy, axis=1), None
        from thiele.portfolio import kernels

        by_class = values.reshape(len(values), -1, self.points).transpose(1, 0, 2)
        series, x = np.ascontiguousarray(by_class @ self._to_series.T), self._range[2]
        least = np.maximum(np.abs(by_class).min(axis=2), 1e-3 * np.abs(by_class).max(axis=2))
        is_rough = ~(np.abs(series[:, :, -2:]).max(axis=2) <= _CONVERGED * least).all(axis=1)
        found = np.empty((len(values), len(x)))
        on_every_core(lambda ends: kernels.evaluate(series, self.classes.of_policy, x, found, *ends), self._slices())
        return found, is_rough[self.classes.of_policy] if is_rough.any() else None

    def from_policies(self, weights: Sequence[Value], left_out: Array | None) -> Array:
        """From each term's weight by policy to [term, stand-in], so that weighted sums come out the same."""
        codes, count = self.classes.of_policy, len(self.classes.examples)
        stacked = np.empty((len(weights), len(codes)))
        for row, weight in zip(stacked, weights, strict=True):
            row[:] = np.ravel(self.own(weight))
        if left_out is not None:
            stacked[:, left_out] = 0.0
        if self.smooth is None:
            return np.array([np.bincount(codes, row, count) for row in stacked])
        from thiele.portfolio import kernels

        x = self._range[2]
        parts = on_every_core(
            lambda ends: kernels.moments(stacked, codes, x, count, self.points, *ends), self._slices()
        )
        found: Array = (total(parts) @ self._to_series).transpose(1, 0, 2).reshape(len(weights), -1)
        return found


@dataclass(frozen=True, eq=False)
class UnitValues:
    """Each cashflow's EPV for each policy, and the stand-ins that gave them, each with those it failed for."""

    values: dict[Cashflow, Value]
    layers: list[tuple[StandIns, Array | None]]


def _smoothest(valuation: Valuation, basis: Basis, cashflows: Sequence[Cashflow], keys: dict[str, Value]) -> str | None:
    distinct = {name: len(np.unique(values[:: max(len(values) // 1_000, 1)])) for name, values in keys.items()}
    many = [name for name in sorted(distinct, key=lambda name: -distinct[name]) if distinct[name] > _POINTS[-1]]
    fit = (name for name in many if name in valuation.settings and keys[name].dtype.kind == "f")
    return next((name for name in fit if is_smooth_in(valuation.program, basis, cashflows, name)), None)


def varying(valuation: Valuation, basis: Basis, facts: f.Facts) -> dict[str, Value]:
    """The settings among those facts that differ by policy. The term's come first, to keep like lengths together."""
    program = valuation.program
    names = [*program.inputs, *program.unknowns] if f.RESULT in facts else sorted(f.names_in(facts))
    in_term = facts_of(program, basis.scope, program.term) if program.term else f.NONE
    values = {name: valuation.setting(name) for name in sorted(names, key=lambda name: name not in in_term)}
    return {name: value for name, value in values.items() if np.size(value) > 1}


def unit_values(valuation: Valuation, basis: Basis, cashflows: Sequence[Cashflow], point: Point) -> UnitValues:
    keys = varying(valuation, basis, shape_facts(valuation, basis, cashflows))
    smooth = _smoothest(valuation, basis, cashflows, keys)

    def epvs(part: Valuation, at: Point, numbers: Array) -> Array:
        outlook = Outlook(part, basis, cashflows, at)
        return np.array([np.ravel(outlook.epv([(1.0, cashflow)])) + np.zeros(len(numbers)) for cashflow in cashflows])

    found, layers = np.zeros((len(cashflows), 0)), list[tuple[StandIns, Array | None]]()
    policies: Array | None = None
    for points in (*(_POINTS if smooth else ()), 1):
        name, size = smooth if points > 1 else None, valuation.size if policies is None else len(policies)
        values = [*(value for key, value in keys.items() if key != name), point.at, point.clock]
        classes = classes_of([v if policies is None or np.size(v) == 1 else v[policies] for v in values], size)
        if points > 1 and 2 * points * len(classes.examples) > size:
            continue
        stand_ins = StandIns(valuation, basis, point, policies, classes, name, points)
        try:
            by_policy, is_rough = stand_ins.to_policies(np.hstack(stand_ins.project(epvs)))
        except ThieleError as problem:
            if points == 1 or isinstance(problem, LimitError):
                raise
            continue  # A stand-in may pair an age and a rating that no policy has.
        layers.append((stand_ins, is_rough))
        if policies is None:
            found = by_policy
        else:
            found[:, policies] = by_policy
        if is_rough is None:
            break
        policies = np.flatnonzero(is_rough) if policies is None else policies[is_rough]
    return UnitValues({cashflow: row[:, None] for cashflow, row in zip(cashflows, found, strict=True)}, layers)
