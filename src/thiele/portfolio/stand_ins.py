"""A few projections that stand in for many policies.

Policies of one class share a stand-in. Where they differ in an input that the projection is smooth in, such as
a mortality rating, the class has a stand-in at each of a few Chebyshev points, and each policy reads the polynomial
through them. A class whose polynomial has not converged is not interpolated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.polynomial import chebyshev

from thiele.arrays import Array, Value, collapsed, rows, total
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.program import Basis, Cashflow
from thiele.errors import LimitError, ThieleError
from thiele.portfolio.classes import Classes, alike_chunks, classes_of, on_every_core
from thiele.portfolio.smoothness import is_smooth_in
from thiele.valuation.outlook import Outlook
from thiele.valuation.projection import frame_facts, plan_for
from thiele.valuation.valuation import Point, Valuation

Done = TypeVar("Done")

_POINTS = (10, 20)
_CONVERGED = 3e-11  # the last two coefficients, against the least value
_CHUNK_CELLS = 200_000  # small enough to stay in cache, large enough to hide the interpreter
_SLICES = 4
_SAME = np.ones(1)
_MOST_KEPT = 15_000_000  # numbers of run-off kept from the first projection, to save a second


def shape_facts(valuation: Valuation, basis: Basis, cashflows: Sequence[Cashflow]) -> f.Facts:
    """What the projections of those cashflows depend on."""
    memo, key = valuation.program.memo, ("shape", basis, *cashflows)
    if key not in memo:
        formulas = [node for cashflow in cashflows for node in (cashflow.amount, *cashflow.window_formulas())]
        memo[key] = frame_facts(valuation.program, basis) | valuation.facts(basis.scope, *formulas)
    found: f.Facts = memo[key]
    return found


def _address(values: Array) -> int:
    return values.ctypes.data


def point_of(point: Point, policies: Array | slice) -> Point:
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
    keys: Sequence[str]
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

    @property
    def count(self) -> int:
        return len(self.classes.examples) * self.points

    def project(
        self, work: Callable[[Valuation, Point, Array], Done], steps_a_year: int = 1, only: list[Array] | None = None
    ) -> list[tuple[Array, Done]]:
        """`work` gets each chunk of stand-ins, their point, and their numbers."""
        examples = self.classes.examples if self.policies is None else self.policies[self.classes.examples]
        examples = np.repeat(examples, self.points)
        keys = {name: self.valuation.setting(name)[examples, 0] for name in self.keys if name != self.smooth}
        if self.smooth is not None:
            middle, half, _ = self._range
            keys[self.smooth] = np.resize(middle + half * chebyshev.chebpts2(self.points), self.count)
        size = (
            1
            if self.count == 1 or only
            else chunk_size(self.valuation, self.basis, self.point, examples[-1], steps_a_year)
        )

        def run(numbers: Array) -> tuple[Array, Done]:
            # What is no key does not matter, so the first stand-in's will do.
            part = self.valuation.part(examples[numbers[:1]])
            part.size, part.is_trial, part.family.warnings = (
                len(numbers),
                self.valuation.is_trial,
                self.valuation.family.warnings,
            )
            for name, values in keys.items():
                (part.solved if name in part.solved else part.settings)[name] = collapsed(values[numbers])
            point = point_of(self.point, examples[numbers])
            at, clock = (collapsed(np.ravel(times)) for times in (point.at, point.clock))
            done = work(part, point._replace(at=at, clock=clock), numbers)
            part.forget()
            return numbers, done

        return on_every_core(run, only or alike_chunks(list(keys.values()), self.count, size))

    def _slices(self) -> list[tuple[int, int]]:
        edges = np.linspace(0, len(self.classes.of_policy), _SLICES + 1).astype(int).tolist()
        return list(pairwise(edges))

    def fitted(self, values: Array) -> tuple[Array, Array | None]:
        """From [term, stand-in] to series as [class, term, degree], and which policies, if any, they fail for."""
        by_class = values.reshape(len(values), -1, self.points).transpose(1, 0, 2)
        if self.smooth is None:
            return by_class, None
        series = np.ascontiguousarray(by_class @ self._to_series.T)
        least = np.maximum(np.abs(by_class).min(axis=2), 1e-3 * np.abs(by_class).max(axis=2))
        is_rough = ~(np.abs(series[:, :, -2:]).max(axis=2) <= _CONVERGED * least).all(axis=1)
        return series, is_rough[self.classes.of_policy] if is_rough.any() else None

    def to_policies(self, series: Array, which: slice | Array) -> Array:
        """As [term, policy], for those of its own policies."""
        if self.smooth is None:
            values = series[:, :, 0].T
            return values if len(series) == 1 else values.take(self.classes.of_policy[which], axis=1, mode="clip")
        from thiele.portfolio import kernels

        return kernels.evaluate(series, self.classes.of_policy[which], self._range[2][which])

    def from_policies(self, weights: Sequence[Value], left_out: Array | None) -> Array:
        """From each term's weight by policy to [term, stand-in], so that weighted sums come out the same."""
        weights = [np.ravel(self.own(weight)) for weight in weights]
        weights = weights if left_out is None else [np.where(left_out, 0.0, weight) for weight in weights]
        # Terms often have the same coefficient, or one that is the same for every policy.
        each = [weight if len(weight) > 1 else _SAME for weight in weights]
        sums = {key: self._summed(weight) for key, weight in {_address(weight): weight for weight in each}.items()}
        return np.array(
            [
                sums[_address(own)] * (weight[0] if own is _SAME else 1.0)
                for weight, own in zip(weights, each, strict=True)
            ]
        )

    def _summed(self, weight: Array) -> Value:
        codes, count = self.classes.of_policy, len(self.classes.examples)
        if self.smooth is None:
            return np.bincount(codes, None if weight is _SAME else weight, count)
        from thiele.portfolio import kernels

        x, stacked = self._range[2], np.broadcast_to(weight, len(codes))
        parts = on_every_core(
            lambda ends: kernels.moments(stacked, codes, x, count, self.points, *ends), self._slices()
        )
        return (total(parts) @ self._to_series).ravel()


class Layer(NamedTuple):
    """Stand-ins, the policies that they failed for, and what `extra` found for each chunk, if it was kept."""

    stand_ins: StandIns
    series: Array
    left_out: Array | None
    extras: list[tuple[Array, Any]]


@dataclass(frozen=True, eq=False)
class UnitValues:
    """Each cashflow's EPV. Each layer after the first is for the policies that the one before failed for."""

    cashflows: Sequence[Cashflow]
    layers: list[Layer]

    def of(self, policies: slice) -> dict[Cashflow, Value]:
        found = self.layers[0].stand_ins.to_policies(self.layers[0].series, policies)
        for stand_ins, series, _, _ in self.layers[1:]:
            assert stand_ins.policies is not None
            own = slice(*stand_ins.policies.searchsorted([policies.start, policies.stop]))
            found[:, stand_ins.policies[own] - policies.start] = stand_ins.to_policies(series, own)
        return {cashflow: row[:, None] for cashflow, row in zip(self.cashflows, found, strict=True)}


class Extra(Protocol):
    """More that is wanted from the same projections."""

    frequency: int

    def outlook(self, part: Valuation, basis: Basis, cashflows: Sequence[Cashflow], point: Point) -> Outlook: ...

    def of(self, outlook: Outlook, cashflows: Sequence[Cashflow]) -> Any: ...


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


def unit_values(
    valuation: Valuation, basis: Basis, cashflows: Sequence[Cashflow], point: Point, extra: Extra | None
) -> UnitValues:
    keys = varying(valuation, basis, shape_facts(valuation, basis, cashflows))
    smooth = _smoothest(valuation, basis, cashflows, keys)

    def epvs(count: int, part: Valuation, at: Point, numbers: Array) -> tuple[Array, Any]:
        outlook = (extra.outlook if extra else Outlook)(part, basis, cashflows, at)
        values = np.array([np.ravel(outlook.epv([(1.0, cashflow)])) + np.zeros(len(numbers)) for cashflow in cashflows])
        fits = count * outlook.schedule.grid.count * len(cashflows) <= _MOST_KEPT
        return values, extra.of(outlook, cashflows) if extra and fits else None

    layers = list[Layer]()
    policies: Array | None = None
    for points in (*(_POINTS if smooth else ()), 1):
        name, size = smooth if points > 1 else None, valuation.size if policies is None else len(policies)
        values = [*(value for key, value in keys.items() if key != name), point.at, point.clock]
        classes = classes_of([v if policies is None or np.size(v) == 1 else v[policies] for v in values], size)
        if points > 1 and 2 * points * len(classes.examples) > size:
            continue
        stand_ins = StandIns(valuation, basis, point, policies, classes, list(keys), name, points)
        try:
            done = stand_ins.project(partial(epvs, stand_ins.count), extra.frequency if extra else 1)
        except ThieleError as problem:
            if points == 1 or isinstance(problem, LimitError):
                raise
            continue  # A stand-in may pair an age and a rating that no policy has.
        by_stand_in = np.empty((len(cashflows), stand_ins.count))
        for numbers, (chunk, _) in done:
            by_stand_in[:, numbers] = chunk
        series, is_rough = stand_ins.fitted(by_stand_in)
        layers.append(Layer(stand_ins, series, is_rough, [(numbers, more) for numbers, (_, more) in done]))
        if is_rough is None:
            break
        policies = np.flatnonzero(is_rough) if policies is None else policies[is_rough]
    return UnitValues(cashflows, layers)
