"""A valuation of many policies in which every expected present value comes from shared projections.

An amount is split into coefficients and patterns (`ir.factors`), and each pattern is projected once for each model
point. A policy's present value is then its coefficients times its model point's values.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from thiele.arrays import Numbers, scaled, total
from thiele.engine import Engine
from thiele.errors import ThieleError
from thiele.evaluate.evaluator import Evaluator
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.dependencies import NOTHING, Dependencies, Trait, union
from thiele.ir.factors import Term, terms_of
from thiele.portfolio.general_path import Wanted
from thiele.portfolio.interpolation import interpolated
from thiele.portfolio.model_points import ModelPoints, varying
from thiele.portfolio.paths import projected
from thiele.portfolio.run_off import RunOff, RunOffWanted
from thiele.results.valuation import Link, Multiples, Point, Start, Valuation


def _dependencies(basis: Basis, patterns: Sequence[Cashflow]) -> Dependencies:
    """What the projections of those patterns depend on."""
    return union([basis.frame_dependencies, *(pattern.dependencies for pattern in patterns)])


def _known_values(_: Valuation, frame: Basis, start: Start) -> dict[Cashflow, Numbers]:
    """The patterns that have been projected from that start, with each policy's value.

    They are kept by the basis's frame, so a stress of one amount shares every other with the unstressed basis.
    """
    return {}


def _is_well_shared(valuation: Valuation, frame: Basis, start: Start) -> bool:
    """Whether many policies have the same hazards and dates, so that it pays to project patterns apart."""
    return 8 * ModelPoints(valuation, varying(valuation, frame.frame_dependencies), start.point).count <= valuation.size


class SharedValuation(Engine):
    """A batch of policies that are all in one state."""

    def _projected_epv(self, basis: Basis, multiples: Multiples, point: Point) -> Numbers:
        start = Start.of(point)
        return total(
            scaled(scaled(multiple, coefficient), self._pattern_value(basis, start, pattern))
            for multiple, cashflow in multiples
            for coefficient, pattern in self._factored(basis, cashflow)
        )

    def run_off(self, basis: Basis, point: Point, counts: Numbers, wanted: RunOffWanted) -> RunOff:
        """The batch's run-off. The same projections give its present values at that point, which are kept."""
        groups: dict[frozenset[str], dict[Cashflow, Numbers]] = {}
        for cashflow in basis.cashflows:
            for coefficient, pattern in self._factored(basis, cashflow):
                weights, weight = (
                    groups.setdefault(self._keys(basis, Start.of(point), pattern), {}),
                    scaled(coefficient, counts),
                )
                weights[pattern] = weights[pattern] + weight if pattern in weights else weight
        found = RunOff()
        for weights in groups.values():
            found.add(self._project(basis, Start.of(point), list(weights), weights, wanted))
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

    def _keys(self, basis: Basis, start: Start, pattern: Cashflow) -> frozenset[str]:
        """The inputs that tell this pattern's model points apart. Where few are shared, all patterns go together."""
        inputs = pattern.dependencies.inputs - basis.frame_dependencies.inputs
        keys = frozenset(name for name in inputs if np.size(self.settings.get(name, 0.0)) > 1)
        if not keys:
            return keys
        is_shared = self.cached(_is_well_shared, basis.frame, start, depends_on=basis.frame_dependencies)
        return keys if is_shared else frozenset()

    # Projecting patterns

    def _known(self, basis: Basis, start: Start, pattern: Cashflow) -> dict[Cashflow, Numbers]:
        return self.cached(_known_values, basis.frame, start, depends_on=_dependencies(basis, [pattern]))

    def _pattern_value(self, basis: Basis, start: Start, pattern: Cashflow) -> Numbers:
        if pattern not in self._known(basis, start, pattern):
            together = self._alike(basis, start, pattern)
            try:
                self._project(basis, start, together)
            except ThieleError:  # The fault may be in a pattern that is not asked for.
                if len(together) == 1:
                    raise
                self._project(basis, start, [pattern])
        return self._known(basis, start, pattern)[pattern]

    def _alike(self, basis: Basis, start: Start, pattern: Cashflow) -> list[Cashflow]:
        """The patterns that can be projected along with this one: they have its model points, and wait for nothing."""
        every = dict.fromkeys(term.cashflow for cashflow in basis.cashflows for term in self._terms(basis, cashflow))
        unsolved = self.program.unknowns.keys() - self.settings.keys() - self.known_unknowns().keys()
        waiting = self.program.unknowns.keys() if self.lineage.is_trial else unsolved
        reads = {each: _dependencies(basis, [each]) for each in every}
        ready = [each for each in every if not reads[each].may_read(waiting) and not reads[each].has(Trait.UNDEFINED)]
        if pattern not in ready:
            return [pattern]
        keys = self._keys(basis, start, pattern)
        return [
            each
            for each in ready
            if self._keys(basis, start, each) == keys and each not in self._known(basis, start, each)
        ]

    def _project(
        self,
        basis: Basis,
        start: Start,
        patterns: Sequence[Cashflow],
        weights: Mapping[Cashflow, Numbers] | None = None,
        wanted: RunOffWanted | None = None,
    ) -> RunOff:
        """Project the patterns and keep their values. With `wanted`, give their run-off at those weights too."""
        dependencies = _dependencies(basis, patterns)
        owner = self.owner(dependencies)
        keys = varying(owner, dependencies)
        new = [place for place, each in enumerate(patterns) if each not in self._known(basis, start, each)]
        if found := interpolated(owner, keys, start, Wanted(basis, patterns, {}, wanted), weights or {}, new):
            for place, row in zip(new, found[0], strict=True):
                self._known(basis, start, patterns[place])[patterns[place]] = row[:, None]
            return found[1]
        points = ModelPoints(owner, keys, start.point)
        summed = {pattern: points.summed(weight) for pattern, weight in (weights or {}).items()}
        values, run_off = projected(points, Wanted(basis, patterns, summed, wanted))
        for pattern, row in zip(patterns, values, strict=True):
            self._known(basis, start, pattern)[pattern] = points.to_policies(row)
        return run_off


def _coefficients(valuation: Valuation, cashflow: Cashflow, terms: tuple[Term, ...]) -> list[tuple[Numbers, Cashflow]]:
    """Each pattern with its coefficients. A faulty one may never be needed, so then the amount is left whole."""
    at_issue = Evaluator(valuation)
    found = [(at_issue.number(term.coefficient), term.cashflow) for term in terms]
    return found if all(np.isfinite(value).all() for value, _ in found) else [(1.0, cashflow)]
