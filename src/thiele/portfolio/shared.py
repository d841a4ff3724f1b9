"""A valuation of many policies in which every expected present value comes from shared projections.

An amount is split into coefficients and patterns (`ir.factors`), and each pattern is projected once for each model
point. A policy's present value is then its coefficients times its model point's values.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from thiele.arrays import ByValue, Floats, Indexes, Numbers, scaled, total
from thiele.engine import Engine
from thiele.errors import ThieleError
from thiele.evaluate.evaluator import Evaluator
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.dependencies import NOTHING, Dependencies, union
from thiele.ir.factors import Term, terms_of
from thiele.ir.nodes import dependencies_of
from thiele.portfolio.model_points import ModelPoints, varying
from thiele.portfolio.run_off import RunOff, RunOffWanted, run_off_of, with_step_edges
from thiele.results.plans import is_settled_early
from thiele.results.prospective import Prospective
from thiele.results.valuation import Link, Multiples, Point, Valuation


class _Start(NamedTuple):
    """A basis and a point, in a form that can be compared."""

    basis: Basis
    at: ByValue
    valuation_time: ByValue
    state: int
    from_issue: bool

    @classmethod
    def of(cls, basis: Basis, point: Point) -> "_Start":
        return cls(basis, ByValue(point.at), ByValue(point.valuation_time), point.state, point.from_issue)

    @property
    def point(self) -> Point:
        return Point(self.at.numbers, self.state, self.valuation_time.numbers, self.from_issue)


def _dependencies(basis: Basis, patterns: Sequence[Cashflow]) -> Dependencies:
    """What the projections of those patterns depend on."""
    formulas = [formula for pattern in patterns for formula in (pattern.amount, *pattern.date_formulas())]
    return union([basis.frame_dependencies, dependencies_of(formulas)])


def _known_values(_: Valuation, start: _Start) -> dict[Cashflow, Numbers]:
    """The patterns that have been projected from that start, with each policy's value."""
    return {}


class SharedValuation(Engine):
    """A batch of policies that are all in one state."""

    def _projected_epv(self, basis: Basis, multiples: Multiples, point: Point) -> Numbers:
        start = _Start.of(basis, point)
        return total(
            scaled(scaled(multiple, coefficient), self._pattern_value(start, pattern))
            for multiple, cashflow in multiples
            for coefficient, pattern in self._factored(basis, cashflow)
        )

    def run_off(self, basis: Basis, point: Point, counts: Numbers, wanted: RunOffWanted) -> RunOff:
        """The batch's run-off. The same projections give its present values at that point, which are kept."""
        groups: dict[frozenset[str], dict[Cashflow, Numbers]] = {}
        for cashflow in basis.cashflows:
            for coefficient, pattern in self._factored(basis, cashflow):
                weights, weight = groups.setdefault(self._keys(basis, pattern), {}), scaled(coefficient, counts)
                weights[pattern] = weights[pattern] + weight if pattern in weights else weight
        found = RunOff()
        for weights in groups.values():
            found.add(self._project(_Start.of(basis, point), list(weights), weights, wanted))
        return found

    # Splitting amounts

    def _terms(self, basis: Basis, cashflow: Cashflow) -> list[Term]:
        """What already tells one projection from another may as well stay in the patterns."""
        varies = {name for name, value in (self.settings | self.owner(NOTHING).settings).items() if np.size(value) > 1}
        free = (varies | self.program.unknowns.keys()) - basis.frame_dependencies.inputs
        return terms_of(self.program, cashflow, frozenset(free))

    def _factored(self, basis: Basis, cashflow: Cashflow) -> list[tuple[Numbers, Cashflow]]:
        link, terms = Link(cashflow.span, f"cashflow `{cashflow.label}`"), tuple(self._terms(basis, cashflow))
        return self.cached(_coefficients, cashflow, terms, depends_on=cashflow.amount.dependencies, link=link)

    def _keys(self, basis: Basis, pattern: Cashflow) -> frozenset[str]:
        """The inputs that tell this pattern's model points apart."""
        inputs = _dependencies(basis, [pattern]).inputs
        return frozenset(name for name in inputs if np.size(self.settings.get(name, 0.0)) > 1)

    # Projecting patterns

    def _pattern_value(self, start: _Start, pattern: Cashflow) -> Numbers:
        known = self.cached(_known_values, start, depends_on=_dependencies(start.basis, [pattern]))
        if pattern not in known and len(together := self._alike(start.basis, pattern)) > 1:
            try:
                self._project(start, together)
            except ThieleError:  # The fault may be in a pattern that is not asked for.
                self._project(start, [pattern])
        elif pattern not in known:
            self._project(start, [pattern])
        return self.cached(_known_values, start, depends_on=_dependencies(start.basis, [pattern]))[pattern]

    def _alike(self, basis: Basis, pattern: Cashflow) -> list[Cashflow]:
        """The patterns that can be projected along with this one: they have its model points, and need no unknown."""
        every = dict.fromkeys(term.cashflow for cashflow in basis.cashflows for term in self._terms(basis, cashflow))
        early = [each for each in every if is_settled_early(self.program, _dependencies(basis, [each]))]
        keys = self._keys(basis, pattern)
        return [each for each in early if self._keys(basis, each) == keys] if pattern in early else [pattern]

    def _project(
        self,
        start: _Start,
        patterns: Sequence[Cashflow],
        weights: Mapping[Cashflow, Numbers] | None = None,
        wanted: RunOffWanted | None = None,
    ) -> RunOff:
        """Project the patterns and keep their values. With `wanted`, give their run-off at those weights too."""
        dependencies = _dependencies(start.basis, patterns)
        owner = self.owner(dependencies)
        points = ModelPoints(owner, varying(owner, dependencies), start.point)
        summed = {pattern: points.summed(weight) for pattern, weight in (weights or {}).items()}
        values, run_off = _on_the_general_path(points, start.basis, patterns, summed, wanted)
        for pattern, row in zip(patterns, values, strict=True):
            known = self.cached(_known_values, start, depends_on=_dependencies(start.basis, [pattern]))
            known[pattern] = points.to_policies(row)
        return run_off


def _coefficients(valuation: Valuation, cashflow: Cashflow, terms: tuple[Term, ...]) -> list[tuple[Numbers, Cashflow]]:
    """Each pattern with its coefficients. A faulty one may never be needed, so then the amount is left whole."""
    at_issue = Evaluator(valuation)
    found = [(at_issue.number(term.coefficient), term.cashflow) for term in terms]
    return found if all(np.isfinite(value).all() for value, _ in found) else [(1.0, cashflow)]


def _on_the_general_path(
    points: ModelPoints,
    basis: Basis,
    patterns: Sequence[Cashflow],
    weights: Mapping[Cashflow, Floats],
    wanted: RunOffWanted | None,
) -> tuple[Floats, RunOff]:
    """Each pattern's value as [pattern, model point], and their run-off if it is wanted."""

    def work(part: Valuation, point: Point, numbers: Indexes) -> RunOff:
        if wanted is None:
            prospective = Prospective(part, basis, patterns, point)
        else:
            prospective = with_step_edges(part, basis, patterns, point, wanted.frequency)
        for row, pattern in zip(values, patterns, strict=True):
            row[numbers] = np.ravel(prospective.epv([(1.0, pattern)]))
        own_weights = {pattern: weight[numbers] for pattern, weight in weights.items()}
        return RunOff() if wanted is None else run_off_of(prospective, own_weights, wanted)

    values, run_off = np.empty((len(patterns), points.count)), RunOff()
    for _, part in points.in_chunks(basis, work, wanted.frequency if wanted else 1):
        run_off.add(part)
    return values, run_off
