"""A valuation of many policies in which every expected present value comes from shared projections."""

from collections.abc import Mapping, Sequence

import numpy as np

from thiele.arrays import Value, total
from thiele.check import facts as f
from thiele.check.program import Basis, Cashflow
from thiele.errors import ThieleError
from thiele.lower.formulas import Formulas
from thiele.portfolio.factors import Term, terms_of
from thiele.portfolio.smoothness import is_smooth_in
from thiele.portfolio.stand_ins import UnitValues, shape_facts, unit_values
from thiele.valuation.projection import frame_facts
from thiele.valuation.valuation import Multiples, Point, Valuation, fingerprint


class SharedValuation(Valuation):
    def blank(self, settings: Mapping[str, Value]) -> Valuation:
        return SharedValuation(self.program, settings, self.size)

    def _terms(self, basis: Basis, cashflow: Cashflow) -> list[Term]:
        program = self.program
        if (key := ("free", basis)) not in program.memo:
            # What already tells one projection from another may as well stay in the patterns.
            framing = {name for name in frame_facts(program, basis) if not is_smooth_in(program, basis, (), name)}
            program.memo[key] = frozenset({*program.inputs, *program.unknowns} - framing)
        varies = {name for name, value in self.settings.items() if np.size(value) > 1} | program.unknowns.keys()
        return terms_of(program, basis, cashflow, program.memo[key] & varies)

    def factored(self, basis: Basis, cashflow: Cashflow) -> list[tuple[Value, Cashflow]]:
        """Each pattern with its coefficients. One that is faulty may never be needed, so then nothing is factored."""

        def find(owner: Valuation) -> list[tuple[Value, Cashflow]]:
            formulas = Formulas(owner, basis.scope)
            found = [(formulas.value(term.coefficient), term.cashflow) for term in self._terms(basis, cashflow)]
            return found if all(np.isfinite(value).all() for value, _ in found) else [(1.0, cashflow)]

        link = cashflow.span, f"cashflow `{cashflow.label}`"
        return self.kept(("factored", basis, cashflow), self.facts(basis.scope, cashflow.amount), find, link)

    def units(self, basis: Basis, pattern: Cashflow, point: Point) -> UnitValues:
        """All the patterns that need no unknown are projected together, the first time that one is asked for."""
        where = basis, fingerprint(point.at), fingerprint(point.clock), point.state, point.from_issue

        def of(patterns: Sequence[Cashflow]) -> UnitValues:
            facts = shape_facts(self, basis, patterns)
            return self.kept(
                ("units", where, *patterns), facts, lambda owner: unit_values(owner, basis, patterns, point)
            )

        doubtful = {f.RESULT, f.ELSEWHERE, *self.program.unknowns}
        every = [term.cashflow for cashflow in self.program.cashflows.values() for term in self._terms(basis, cashflow)]
        plain = [each for each in every if doubtful.isdisjoint(shape_facts(self, basis, [each]))]
        # One pattern that differs for every policy must not cost the others their sharing.
        own = self._varying_in(basis, pattern)
        together = [each for each in plain if self._varying_in(basis, each) == own]
        if pattern in together and len(together) > 1 and not self.kept(("apart", where), None, lambda _: list[bool]()):
            try:
                return of(together)
            except ThieleError:  # The fault may be in a pattern that is not asked for.
                self.kept(("apart", where), None, lambda _: list[bool]()).append(True)
        return of([pattern])

    def _varying_in(self, basis: Basis, pattern: Cashflow) -> set[str]:
        return {name for name in shape_facts(self, basis, [pattern]) if np.size(self.settings.get(name, 0.0)) > 1}

    def epv(self, basis: Basis, multiples: Multiples, point: Point) -> Value:
        return total(
            (multiple * coefficient) * self.units(basis, pattern, point).values[pattern]
            for multiple, cashflow in multiples
            for coefficient, pattern in self.factored(basis, cashflow)
        )
