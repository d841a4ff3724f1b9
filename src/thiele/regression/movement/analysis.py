"""This module finds the steps by which each total of a book moved. Policies are matched by their ids.

Every step is the difference between two valuations, or is projected directly. None is a balancing item: whatever the
steps leave over is reported as unexplained.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from thiele.arrays import Flags, Floats
from thiele.errors import Diagnostic, ThieleError, error, warning
from thiele.evaluate.moment import INSTANT
from thiele.regression.attribution import Edit, edits_between, steps_of
from thiele.regression.elements import Element
from thiele.regression.movement.carrying import as_carried, as_expected, with_balances_at_the_new_date
from thiele.regression.movement.holdings import Columns, Elements, Holding, Side
from thiele.regression.movement.period import period_of
from thiele.syntax import nodes as n

_ROUNDING = 1e-8  # of the largest total


class Kind(StrEnum):
    """These are the kinds of step, in the order in which they are taken."""

    CASHFLOWS = "expected cashflows"
    INTEREST = "interest"
    RUN_OFF = "expected change in other totals"
    GONE = "policies gone"
    CHANGED = "policies changed"
    NEW = "new policies"
    CLOCK = "assumptions restarted at the new date"
    EDIT = "change"


@dataclass
class Step:
    """A step has the move in each total, by product. One of the kind EDIT has the `edits` that it makes to specs."""

    kind: Kind
    edits: Sequence[Edit] = ()
    policies: int | None = None
    by_product: dict[str, Floats] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return " + ".join(edit.name for edit in self.edits) or self.kind.value

    def add(self, product: str, moves: Floats) -> None:
        self.by_product[product] = self.by_product.get(product, 0.0) + moves


class Movement:
    """A movement has the `steps` from the `old` totals to the `new`. Each array has a value for each of `measures`."""

    def __init__(self, before: Side, after: Side) -> None:
        _require_dates_in_order(before, after)
        self.before, self.after = before, after
        every = [*after.run.outputs.summed, *before.run.outputs.summed]
        self.measures = list(dict.fromkeys(sorted(every, key=lambda name: name != "epv_loss")))
        self.old, self.new = (self.of_totals(side.run.outputs.totals) for side in (before, after))
        self.warnings: list[Diagnostic] = [*before.warnings, *after.warnings]
        self._has_time_passed = before.day != after.day
        self._fixed = {kind: Step(kind) for kind in Kind if kind is not Kind.EDIT}
        self._edits: list[Step] = []
        self._count_policies()
        for holding in before.holdings:
            self._move_on(holding)
        for product in after.book.products:
            self._bring_in(product)
        self.steps = [step for step in self._fixed.values() if step.by_product]
        self.steps += self._edits

    def of_totals(self, totals: Mapping[str, float]) -> Floats:
        return np.array([totals.get(name, 0.0) for name in self.measures])

    def moves(self, step: Step) -> Floats:
        return sum(step.by_product.values(), np.zeros(len(self.measures)))

    @property
    def unexplained(self) -> Floats:
        return self.new - self.old - sum((self.moves(step) for step in self.steps), np.zeros(len(self.measures)))

    @property
    def is_all_explained(self) -> bool:
        return bool(np.all(np.abs(self.unexplained) <= _ROUNDING * np.abs([self.old, self.new]).max()))

    def _summed(self, columns: Columns, among: Flags | None = None) -> Floats:
        """A total that has no answer for some policies is the sum over the others, as in any run."""
        chosen = slice(None) if among is None else among
        return self.of_totals({name: np.nansum(values[chosen]) for name, values in columns.items()})

    def _count_policies(self) -> None:
        kept = int(self.before.ids.is_in(self.after.ids.implode()).sum())
        self._fixed[Kind.GONE].policies = len(self.before.ids) - kept
        self._fixed[Kind.CHANGED].policies = kept
        self._fixed[Kind.NEW].policies = len(self.after.ids) - kept
        if not kept:
            remedy = f"check that ids are written alike: the first are {self.before.ids[0]!r} and {self.after.ids[0]!r}"
            self.warnings.append(warning(self.after.statement(n.Policies), "no policy is in both books", remedy))

    def _move_on(self, holding: Holding) -> None:
        """Take old policies to the new date as they were expected to go, and then off the book."""
        product, values = holding.product, holding.values()
        if self._has_time_passed:
            end = holding.duration_on(self.after.day, self.before.day)
            period = period_of(holding, end, values)
            expected = as_expected(holding, end, period.chances, self.before.elements(product))
            self._fixed[Kind.CASHFLOWS].add(product, -self._summed(period.paid))
            self._fixed[Kind.INTEREST].add(product, self._summed(period.interest))
            if others := {name: expected[name] - np.nan_to_num(values[name]) for name in expected.keys() - period.paid}:
                self._fixed[Kind.RUN_OFF].add(product, self._summed(others))
            # A policy that is still to be written has its clock restarted now, and not with the others.
            is_unwritten = np.broadcast_to(np.ravel(end <= INSTANT), holding.batch.size)
            carried = {name: values[name] + period.interest[name] for name in period.interest}
            restart = {name: expected[name] - carried[name] for name in carried}
            self._fixed[Kind.CLOCK].add(product, self._summed(restart, is_unwritten))
            values = expected
        is_kept = holding.ids.is_in(self.after.ids.implode()).to_numpy()
        self._fixed[Kind.GONE].add(product, -self._summed(values, ~is_kept))
        self._fixed[Kind.CHANGED].add(product, -self._summed(values, is_kept))

    def _bring_in(self, product: str) -> None:
        """Put a product's new policies on the book on the old assumptions, and then change those one at a time."""
        if not (holdings := self.after.of_product(product)):
            return
        try:
            usual, carried = self._on_old_assumptions(product, holdings)
        except ThieleError as problem:
            self._warn_of_no_comparison(product, problem.diagnostics[0])
            carried = [holding.values() for holding in holdings]
        else:
            start = sum(map(self._summed, usual), np.zeros(len(self.measures)))
            if self._has_time_passed:
                self._fixed[Kind.CLOCK].add(product, start - sum(map(self._summed, carried)))
            self._change_assumptions(product, holdings, start)
        for holding, values in zip(holdings, carried, strict=True):
            is_kept = holding.ids.is_in(self.before.ids.implode()).to_numpy()
            self._fixed[Kind.CHANGED].add(product, self._summed(values, is_kept))
            self._fixed[Kind.NEW].add(product, self._summed(values, ~is_kept))

    def _on_old_assumptions(self, product: str, holdings: Sequence[Holding]) -> tuple[list[Columns], list[Columns]]:
        """Value new policies on the old spec: with the clock restarted, and with it running from the old date."""
        if product not in self.before.book.products:
            raise error(None, "the old book does not have it")
        old, new = self.before.run.programs[product], self.after.run.programs[product]
        set_before = {name for holding in self.before.of_product(product) for name in holding.batch.settings}
        if dropped := sorted(set_before - {*new.inputs, *new.unknowns}):
            raise error(None, f"they no longer set `{dropped[0]}`")
        holdings = [holding.under(old, self.after.day) for holding in holdings]
        usual = [holding.values() for holding in holdings]
        if not self._has_time_passed:
            return usual, usual
        program = with_balances_at_the_new_date(self.before.elements(product))
        starts = [holding.duration_on(self.before.day, self.after.day) for holding in holdings]
        return usual, [
            as_carried(each, start, program, values)
            for each, start, values in zip(holdings, starts, usual, strict=True)
        ]

    def _warn_of_no_comparison(self, product: str, cause: Diagnostic) -> None:
        message = f"the policies of product `{product}` cannot be valued on the old assumptions: {cause.message}"
        remedy = "they come in on the new assumptions, under policies changed and new policies"
        products = [each for each in self.after.book.statements if isinstance(each, n.Product)]
        self.warnings.append(
            warning(next(each.name.span for each in products if each.name.name == product), message, remedy)
        )

    def _change_assumptions(self, product: str, holdings: Sequence[Holding], start: Floats) -> None:
        old, new = self.before.elements(product, self.after), self.after.elements(product, self.before)

        def measure(parts: dict[str, Element]) -> Floats:
            program = Elements(parts, new.like).assembled({})
            sums = [self._summed(holding.under(program, self.after.day).values()) for holding in holdings]
            return sum(sums, np.zeros(len(self.measures)))

        end = self.of_totals(self.after.run.outputs.by_product[product])
        for edits, moves in steps_of(old.parts, edits_between(old.parts, new.parts), measure, start, end):
            # A line of a library is one change, however many products read it.
            step = next((each for each in self._edits if _places(each.edits) == _places(edits)), None)
            if step is None:
                self._edits.append(step := Step(Kind.EDIT, edits))
            step.add(product, moves)


def _require_dates_in_order(before: Side, after: Side) -> None:
    if (before.day is None) != (after.day is None):
        undated = before if before.day is None else after
        remedy = 'give both a line such as `valued at date("2026-12-31")`'
        raise error(undated.statement(n.Policies), "only one of the two books has a valuation date", remedy)
    if before.day is not None and after.day is not None and after.day < before.day:
        raise error(
            after.statement(n.Valued), "this date is before that of the old book", "name the earlier book first"
        )


def _places(edits: Sequence[Edit]) -> list[tuple[str, str, int]]:
    spans = [(edit.name, element.span) for edit in edits for element in (edit.new, edit.old) if element]
    return [(name, span.source.name, span.start) for name, span in spans]
