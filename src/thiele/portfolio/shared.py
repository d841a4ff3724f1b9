"""A valuation of many policies in which every expected present value comes from shared projections."""

import threading
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from thiele.arrays import Value, rows, scaled, total
from thiele.check import facts as f
from thiele.check.program import Basis, Cashflow, Program
from thiele.errors import ThieleError
from thiele.lower.formulas import Formulas
from thiele.portfolio.factors import Term, terms_of
from thiele.portfolio.smoothness import is_smooth_in
from thiele.portfolio.stand_ins import Extra, UnitValues, point_of, shape_facts, unit_values
from thiele.valuation.projection import frame_facts
from thiele.valuation.valuation import Multiples, Point, Valuation, fingerprint


def _where(basis: Basis, point: Point) -> Hashable:
    # A long array's bytes would cost a copy each time.
    times = [_Same(time) if np.size(time) > 1 else fingerprint(time) for time in (point.at, point.clock)]
    return basis, *times, point.state, point.from_issue


class _Same:
    def __init__(self, values: Value) -> None:
        self.values = values

    def __hash__(self) -> int:
        return hash(self.values[:8].tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and (self.values is other.values or np.array_equal(self.values, other.values))


class _Whole(NamedTuple):
    """The batch that a valuation is a slice of, and its valuation date as the batch and as the slice have it."""

    valuation: "SharedValuation"
    policies: slice
    point: Point
    own_point: Point
    lock: threading.RLock


class SharedValuation(Valuation):
    def __init__(self, program: Program, settings: Mapping[str, Value], size: int) -> None:
        super().__init__(program, settings, size)
        self.wanted: tuple[Hashable, Extra] | None = None  # what else to find while projecting from one point
        self.whole: _Whole | None = None
        self.projected: dict[tuple[Hashable, Cashflow], UnitValues] = {}
        self.apart: set[Hashable] = set()  # the points from which projecting the patterns together failed

    def slices(self, point: Point, size: int) -> list[tuple[slice, "SharedValuation", Point]]:
        """Runs of its policies, short enough for their arithmetic to stay in cache, that use its projections."""
        found, lock = [], threading.RLock()
        for start in range(0, self.size, size):
            policies = slice(start, min(start + size, self.size))
            settings, solved = (
                {name: rows(v, policies) for name, v in each.items()} for each in (self.settings, self.solved)
            )
            part, own = SharedValuation(self.program, settings, policies.stop - start), point_of(point, policies)
            part.solved, part.family.warnings, part.whole = (
                solved,
                self.family.warnings,
                _Whole(self, policies, point, own, lock),
            )
            found.append((policies, part, own))
        return found

    def forget(self) -> None:
        super().forget()
        self.projected.clear()

    def also_find(self, basis: Basis, point: Point, extra: Extra) -> None:
        self.wanted = _where(basis, point), extra

    def blank(self, settings: Mapping[str, Value]) -> Valuation:
        return SharedValuation(self.program, settings, self.size)

    def _terms(self, basis: Basis, cashflow: Cashflow) -> list[Term]:
        program = self.program
        if (key := ("free", basis)) not in program.memo:
            # What already tells one projection from another may as well stay in the patterns.
            framing = {name for name in frame_facts(program, basis) if not is_smooth_in(program, basis, (), name)}
            program.memo[key] = frozenset({*program.inputs, *program.unknowns} - framing)
        # A slice must split amounts just as its batch does, even where one policy is all that it has.
        settings = self.kept(
            "batch",
            f.NONE,
            lambda root: root.whole.valuation if isinstance(root, SharedValuation) and root.whole else root,
        ).settings
        varies = {
            name for name, value in (self.settings | settings).items() if np.size(value) > 1
        } | program.unknowns.keys()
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
        where = _where(basis, point)
        if known := self.projected.get((where, pattern)):
            return known
        return self.projected.setdefault((where, pattern), self._project(basis, pattern, point, where))

    def _project(self, basis: Basis, pattern: Cashflow, point: Point, where: Hashable) -> UnitValues:
        def of(patterns: Sequence[Cashflow]) -> UnitValues:
            def find(owner: Valuation) -> UnitValues:
                wanted = owner.wanted if isinstance(owner, SharedValuation) else None
                return unit_values(owner, basis, patterns, point, wanted[1] if wanted and wanted[0] == where else None)

            return self.kept(("units", where, *patterns), shape_facts(self, basis, patterns), find)

        doubtful = {f.RESULT, f.ELSEWHERE, *self.program.unknowns}
        every = [term.cashflow for cashflow in self.program.cashflows.values() for term in self._terms(basis, cashflow)]
        plain = [each for each in every if doubtful.isdisjoint(shape_facts(self, basis, [each]))]
        # One pattern that differs for every policy must not cost the others their sharing.
        own = self._varying_in(basis, pattern)
        together = [each for each in plain if self._varying_in(basis, each) == own]
        if pattern in together and len(together) > 1 and where not in self.apart:
            try:
                return of(together)
            except ThieleError:  # The fault may be in a pattern that is not asked for.
                self.apart.add(where)
        return of([pattern])

    def _varying_in(self, basis: Basis, pattern: Cashflow) -> set[str]:
        return {name for name in shape_facts(self, basis, [pattern]) if np.size(self.settings.get(name, 0.0)) > 1}

    def _unit(self, basis: Basis, pattern: Cashflow, point: Point) -> Value:
        """The pattern's EPV for each policy."""
        facts = shape_facts(self, basis, [pattern])
        owner = self.kept("owner", facts, lambda owner: owner)
        whole = (
            owner.whole
            if isinstance(owner, SharedValuation) and facts.isdisjoint({f.RESULT, *self.program.unknowns})
            else None
        )
        if whole and (point is whole.own_point or np.size(point.at) == np.size(point.clock) == 1):
            with whole.lock:
                units, policies = (
                    whole.valuation.units(basis, pattern, whole.point if point is whole.own_point else point),
                    whole.policies,
                )
        else:
            units, policies = self.units(basis, pattern, point), slice(0, self.size)
        return self.kept(("unit", units), facts, lambda _: units.of(policies))[pattern]

    def epv(self, basis: Basis, multiples: Multiples, point: Point) -> Value:
        return total(
            scaled(scaled(multiple, coefficient), self._unit(basis, pattern, point))
            for multiple, cashflow in multiples
            for coefficient, pattern in self.factored(basis, cashflow)
        )
