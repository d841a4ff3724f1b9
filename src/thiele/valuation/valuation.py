"""A contract with its inputs set. It finds each thing once, and a variant of it reuses what it can."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from thiele import limits
from thiele.arrays import Array, Value, rows
from thiele.check import facts as f
from thiele.check.checker import formula
from thiele.check.meaning import facts_of
from thiele.check.program import Basis, Cashflow, Program, Scope
from thiele.errors import Diagnostic, NoAnswerError, Span, ThieleError
from thiele.lower.accounts import Ledger
from thiele.lower.faults import needed, require
from thiele.lower.formulas import Formulas
from thiele.lower.policy import ZERO
from thiele.lower.windows import term_of
from thiele.syntax import nodes as n

Found = TypeVar("Found")
Link = tuple[Span | None, str]
Multiples = Sequence[tuple[Value, Cashflow]]

_MOST_KEPT = 3_000
_DEEPEST = 24


class CircleError(ThieleError):
    """Something is needed in order to find itself."""


class Point(NamedTuple):
    """Where a result is taken from.

    `from_issue` counts what is paid before issue. `state` is as users name it, unless `is_exact` says that
    it already knows of guarantees.
    """

    at: Value = ZERO
    state: int = 0
    clock: Value = ZERO
    from_issue: bool = False
    is_exact: bool = False


ISSUE = Point(from_issue=True)


@dataclass
class _Family:
    """What a valuation shares with its variants. `working` has the things now being found, outermost first."""

    working: dict[Hashable, Link] = field(default_factory=dict)
    warnings: dict[Hashable, Diagnostic] = field(default_factory=dict)


def fingerprint(value: Value) -> Hashable:
    return (value.shape, value.tobytes()) if isinstance(value, np.ndarray) and value.size != 1 else np.ravel(value)[0]


class Valuation:
    """`settings` holds inputs, and unknowns that are not to be solved: each a scalar or [policy, 1]."""

    def __init__(self, program: Program, settings: Mapping[str, Value] | None = None, size: int = 1) -> None:
        self.program, self.size = program, size
        self.settings = {name: np.float64(v) if isinstance(v, float) else v for name, v in (settings or {}).items()}
        self.solved: dict[str, Value] = {}
        self.guesses: dict[tuple[str, Basis], Any] = {}
        self.parent: Valuation | None = None
        self.changed: f.Facts = f.NONE
        self.is_trial, self.depth = False, 0
        self.unanswered: Array | None = None
        self.family = _Family()
        self.budget = limits.Budget()
        self._kept: dict[Hashable, Any] = {}

    def forget(self) -> None:
        """Free what is kept now. It refers back to its valuation, so it would wait for the garbage collector."""
        self._kept.clear()

    # Variants

    def blank(self, settings: Mapping[str, Value]) -> "Valuation":
        return Valuation(self.program, settings, self.size)

    def _variant(self, changes: Mapping[str, Value], changed: f.Facts, is_trial: bool) -> "Valuation":
        if self.depth > _DEEPEST:
            links = list(self.family.working.values())
            if len(set(links)) < len(links):
                raise self.circle(0)
            raise limits.too_much(links[-1][0], f"`with` and `solve` nest more than {_DEEPEST} deep", "use fewer")
        self.budget.spend(50_000, next((span for span, _ in self.family.working.values() if span), None))
        other = self.blank({**self.settings, **changes})
        other.parent, other.changed, other.depth = self, changed, self.depth + 1
        other.family, other.budget, other.is_trial = self.family, self.budget, is_trial or self.is_trial
        return other

    def trying(self, changes: Mapping[str, Value]) -> "Valuation":
        """With those set, and every other unknown as it is here."""
        other = self._variant(changes, frozenset(changes), is_trial=True)
        other.guesses = self.guesses
        return other

    def resolved(self, changes: Mapping[str, Value]) -> "Valuation":
        """With those set, and the other unknowns solved again."""

        def variant(_: Valuation) -> Valuation:
            free = self.program.unknowns.keys() - self.settings.keys()
            return self._variant(changes, frozenset({*changes, *free}), is_trial=False)

        return self.kept(("with", *((name, fingerprint(v)) for name, v in changes.items())), None, variant)

    def afresh(self, settings: Mapping[str, Value]) -> "Valuation":
        """With those settings in place of these, and warnings of its own."""
        names = {*settings, *self.settings}
        changed = {name for name in names if settings.get(name) != self.settings.get(name)}
        other = Valuation(self.program, settings)
        other.parent, other.changed = self, frozenset({*changed, *self.program.unknowns})
        other.budget, other.family.working = self.budget, self.family.working
        return other

    def alone(self, policy: int) -> "Valuation":
        """One policy of a batch."""
        if self.size == 1:
            return self
        other = self.part(np.array([policy]))
        other.family.warnings, other.is_trial = self.family.warnings, self.is_trial
        return other

    def part(self, policies: Array) -> "Valuation":
        """Those policies of a batch, with the unknowns that are known so far."""
        other = Valuation(
            self.program, {name: rows(value, policies) for name, value in self.settings.items()}, len(policies)
        )
        owner: Valuation | None = self
        unknowns = set(self.program.unknowns)
        while owner is not None:
            other.solved |= {name: rows(value, policies) for name, value in owner.solved.items() if name in unknowns}
            unknowns -= owner.changed
            owner = owner.parent
        return other

    def kept(
        self, key: Hashable, facts: f.Facts | None, find: Callable[["Valuation"], Found], link: Link | None = None
    ) -> Found:
        """Found by the eldest valuation that agrees with this one on `facts`; None stands for everything."""
        owner = self
        if facts is not None and f.RESULT not in facts:
            while owner.parent is not None and owner.changed.isdisjoint(facts):
                owner = owner.parent
        if key not in owner._kept:
            if len(owner._kept) > _MOST_KEPT:
                owner._kept.clear()
            owner._kept[key] = find(owner) if link is None else owner.working_on(key, link, find)
        found: Found = owner._kept[key]
        return found

    def working_on(self, key: Hashable, link: Link, find: Callable[["Valuation"], Found]) -> Found:
        working, key = self.family.working, (id(self), key)
        if key in working:
            raise self.circle(list(working).index(key))
        if len(working) > 5 * limits.NESTING:
            message = f"results and accounts rest on each other more than {5 * limits.NESTING} deep"
            raise limits.too_much(link[0], message, "make some of them inputs")
        working[key] = link
        try:
            return find(self)
        finally:
            del working[key]

    def circle(self, start: int) -> CircleError:
        links = list(dict.fromkeys(list(self.family.working.values())[start:])) or [(None, "`with`")]
        names = " -> ".join([*(what for _, what in links), links[0][1]])
        notes = tuple((span, f"{what} is needed") for span, what in links[1:] if span)
        remedy = "make one of them an input, or take it from another basis"
        return CircleError(Diagnostic(links[0][0], f"these depend on each other in a circle: {names}", remedy, notes))

    # What lowering asks for

    def setting(self, name: str) -> Value:
        if name in self.settings:
            return self.settings[name]
        if name in self.program.inputs:
            default = self.program.inputs[name].default
            return default if isinstance(default, str) else np.float64(default)
        if self.parent is not None and name not in self.changed:
            return self.parent.setting(name)
        if name not in self.solved:
            from thiele.valuation.solve import solve

            node = self.program.unknowns[name]
            self.solved[name] = self.working_on(("solve", name), (node.span, f"`{name}`"), lambda _: solve(self, node))
        return self.solved[name]

    def issue_ages(self, life: str, scope: Scope) -> tuple[Value, Value]:
        node = self.program.lives[life]

        def find(valuation: Valuation) -> tuple[Value, Value]:
            age = needed(Formulas(valuation, scope), node.age)
            require((age >= 0) & (age <= 1e6), age, node.age.span, "the age is {}", "give an age in years, from 0")
            if node.selected is None:
                return age, age
            # Until this is known, `age` in it can only mean the age at issue.
            valuation._kept[life, scope] = age, age
            try:
                selected = needed(Formulas(valuation, scope, life=life), node.selected)
            finally:
                valuation._kept.pop((life, scope), None)
            message, remedy = "the age at selection is {}", "it lies between 0 and the age at issue"
            require((selected >= 0) & (selected <= age), selected, node.selected.span, message, remedy)
            return age, selected

        return self.kept((life, scope), self.facts(scope, node.age, node.selected), find)

    def term(self, scope: Scope) -> Value:
        return self.kept(("term", scope), self.facts(scope, self.program.term), lambda v: term_of(v, scope))

    def ledger(self, name: str, scope: Scope, steps: int, clock: Value) -> Ledger:
        account = self.program.accounts[name]
        facts = self.facts(scope, *(line.value for line in account.lines))
        clock = clock if self.program.needs_clock(facts) else ZERO
        key = ("account", name, scope, fingerprint(clock))
        owner, ledgers = self.kept(key, facts, lambda valuation: (valuation, list[Ledger]()))
        if not ledgers or ledgers[0].steps < steps:
            term = self.term(scope)
            steps = max(steps, int(np.ceil(np.max(term) * account.frequency)) if np.all(term < np.inf) else 0)
            link = account.name.span, f"account `{name}`"
            ledgers[:] = [owner.working_on(key, link, lambda v: Ledger(v, account, scope, steps, clock))]
        found = self.kept((key, ledgers[0].steps), facts, lambda _: ledgers[0].overdrawn(self.term(scope)))
        if found and not self.is_trial:
            self.family.warnings.setdefault(("overdrawn", name), found)
        return ledgers[0]

    def result(self, name: str, node: n.Call, formulas: Formulas) -> Value:
        from thiele.valuation.results import result

        return result(self, name, node, formulas)

    def warn(self, diagnostic: Diagnostic) -> None:
        if not self.is_trial:
            self.family.warnings.setdefault(diagnostic, diagnostic)

    # What results ask for

    def answer(self, value: Value, has_none: Value, why: Diagnostic) -> Value:
        """Raises where there is no answer, unless `unanswered` is there to mark those policies."""
        if not np.any(has_none):
            return value
        if self.unanswered is None:
            raise NoAnswerError(why)
        self.unanswered |= has_none
        self.family.warnings.setdefault(why.span, replace(why, severity="warning", remedy="it is left blank"))
        return np.where(has_none, 1.0, value)

    def facts(self, scope: Scope, *nodes: n.Expr | None) -> f.Facts:
        return f.NONE.union(*[facts_of(self.program, scope, node) for node in nodes if node is not None])

    def epv(self, basis: Basis, multiples: Multiples, point: Point) -> Value:
        """The expected present value of a sum of multiples of cashflows. A portfolio has a faster way."""
        from thiele.valuation.outlook import Outlook

        return Outlook(self, basis, [cashflow for _, cashflow in multiples], point).epv(multiples)

    def value(self, node: n.Expr, basis: Basis | None = None) -> Value:
        """A formula as at issue."""
        return needed(Formulas(self, (basis or self.program.basis()).scope), node)

    def number(self, text: str) -> float:
        return float(np.ravel(self.value(formula(self.program, text)))[0]) + 0.0
