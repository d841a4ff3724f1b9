"""A contract with its inputs set. It finds each thing once, and a variant of it reuses whatever it can.

The results in this package are functions of a Valuation. Where one needs another result or an unknown, it asks the
valuation, and `thiele.engine` supplies the answer.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self, TypeVar, TypeVarTuple, cast

import numpy as np

from thiele import limits
from thiele.arrays import ByState, ByValue, Data, Flags, Floats, Indexes, Mask, Numbers, Place, matrix, rows, scalar
from thiele.errors import Diagnostic, Span, ThieleError, error
from thiele.evaluate.accounts import overdrawn, roll_forward
from thiele.evaluate.evaluator import Evaluator, IssueAges, Ledger
from thiele.evaluate.faults import needed, require
from thiele.evaluate.moment import ZERO, Moment
from thiele.ir import nodes as ir
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.dependencies import NOTHING, SCENARIO, Dependencies, ReserveMethod, Trait
from thiele.ir.program import Program, Unknown
from thiele.projection.density import SurvivalTable, reach_for
from thiele.projection.periods import Periods
from thiele.projection.windows import term_of

Found = TypeVar("Found")
Arguments = TypeVarTuple("Arguments")
Multiples = Sequence[tuple[Numbers, Cashflow]]

_MOST_CACHED = 3_000
_DEEPEST = 24


class CircleError(ThieleError):
    """Something is needed in order to find itself."""


class Point(NamedTuple):
    """The time and the state that a result is taken from. `at` may be a row of times for each policy.

    With `from_issue`, what is paid before issue counts too. `state` is numbered as users name it, unless `is_exact`
    says that its number already tells which guarantees hold.
    """

    at: Numbers = ZERO
    state: int = 0
    valuation_time: Numbers = ZERO
    from_issue: bool = False
    is_exact: bool = False
    entered: Numbers | None = None

    @property
    def since(self) -> Numbers:
        """When the policy entered its state. Unless that is given, it is issue for the starting state, and else now."""
        return self.at * (self.state > 0) if self.entered is None else self.entered

    def of(self, policies: Indexes | slice) -> "Point":
        """The point of those policies of a batch."""
        entered = None if self.entered is None else rows(self.entered, policies)
        is_shared_row = np.ndim(self.at) == 2 and np.shape(self.at)[0] == 1 < np.size(self.at)
        at = self.at if is_shared_row else rows(self.at, policies)
        return self._replace(at=at, valuation_time=rows(self.valuation_time, policies), entered=entered)


ISSUE = Point(from_issue=True)


class Start(NamedTuple):
    """A point in a form that can be compared, and so can be an argument of a cached function."""

    at: ByValue
    state: int
    valuation_time: ByValue
    from_issue: bool
    is_exact: bool
    entered: ByValue | None

    @classmethod
    def of(cls, point: Point) -> "Start":
        return cls(
            ByValue(point.at),
            point.state,
            ByValue(point.valuation_time),
            point.from_issue,
            point.is_exact,
            None if point.entered is None else ByValue(point.entered),
        )

    @property
    def point(self) -> Point:
        return Point(
            self.at.numbers,
            self.state,
            self.valuation_time.numbers,
            self.from_issue,
            self.is_exact,
            None if self.entered is None else self.entered.numbers,
        )


class Link(NamedTuple):
    """How a message names something that is being found, should it turn out to be part of a circle."""

    span: Span | None
    what: str


class ReserveOn(NamedTuple):
    method: ReserveMethod
    basis: Basis


class Guess(Protocol):
    """A trial value of a reserve that its own amounts read."""

    @property
    def kinks(self) -> tuple[Floats, ...]: ...

    def at(self, point: Point) -> Numbers: ...


class _Call(NamedTuple):
    """A function of a valuation with its other arguments, which is what the cache is keyed by."""

    function: Hashable
    arguments: tuple[object, ...]


@dataclass(frozen=True)
class Workspace:
    """What a valuation shares with its variants. `working` has the calls now under way, outermost first.

    For a batch of a book, `book_size` is the number of policies that it was read with. `left_kernel` marks, under each
    reason, those that kernels could not value.
    """

    budget: limits.Budget = field(default_factory=limits.Budget)
    working: dict[_Call, Link] = field(default_factory=dict)
    warnings: dict[Hashable, Diagnostic] = field(default_factory=dict)
    book_size: int = 0
    left_kernel: dict[str, Flags] = field(default_factory=dict)


@dataclass(frozen=True)
class Lineage:
    """How a valuation differs from the one that it is a variant of. A trial's warnings are not kept."""

    parent: "Valuation | None" = None
    changed: frozenset[str] = frozenset()
    depth: int = 0
    is_trial: bool = False
    guesses: Mapping[ReserveOn, Guess] = field(default_factory=dict)


class ScenarioRows(NamedTuple):
    """Some policies in some scenarios, as a valuation with a row for each pair. A policy's rows lie together."""

    valuation: "Valuation"
    policies: slice
    scenarios: slice

    @property
    def shape(self) -> tuple[int, int]:
        return self.policies.stop - self.policies.start, self.scenarios.stop - self.scenarios.start

    def spread(self, value: Numbers) -> Numbers:
        """From a value for each policy of the whole batch to one for each row."""
        if np.ndim(value) < 2 or len(own := np.asarray(value)) == 1:
            return value
        return rows(own, self.policies) if self.shape[0] == 1 else np.repeat(own[self.policies], self.shape[1], axis=0)

    def at(self, point: Point) -> Point:
        return point._replace(
            at=self.spread(point.at),
            valuation_time=self.spread(point.valuation_time),
            entered=None if point.entered is None else self.spread(point.entered),
        )

    def by_policy(self, value: Numbers) -> Floats:
        """From [row, time] to [policy, scenario, time]."""
        whole = matrix(value)
        return np.broadcast_to(whole, (self.valuation.size, whole.shape[1])).reshape(*self.shape, -1)


class Valuation(ABC):
    """`settings` holds inputs, and unknowns that are not to be solved. `solved` holds unknowns that are known already.

    Each value is a scalar, or [policy, 1] for a batch of `size` policies.
    """

    def __init__(
        self,
        program: Program,
        settings: Mapping[str, Data] | None = None,
        size: int = 1,
        lineage: Lineage | None = None,
        workspace: Workspace | None = None,
        solved: Mapping[str, Numbers] | None = None,
    ) -> None:
        self.program, self.size = program, size
        self.settings = {name: np.float64(v) if isinstance(v, float) else v for name, v in (settings or {}).items()}
        self.lineage, self.workspace = lineage or Lineage(), workspace or Workspace()
        self._solved = dict(solved or {})
        self._cache: dict[_Call, object] = {}

    @property
    def budget(self) -> limits.Budget:
        return self.workspace.budget

    def forget(self) -> None:
        """Free the cache now. What it holds refers back to this valuation, so it would wait for the collector."""
        self._cache.clear()

    # What the engine supplies

    @abstractmethod
    def result(self, node: ir.Result, evaluator: Evaluator) -> Numbers: ...

    @abstractmethod
    def explain_result(self, node: ir.Result, evaluator: Evaluator, place: Place) -> Diagnostic: ...

    @abstractmethod
    def solve(self, unknown: Unknown) -> Numbers: ...

    @abstractmethod
    def epv(self, basis: Basis, multiples: Multiples, point: Point) -> Numbers:
        """The expected present value of a sum of multiples of the basis's cashflows."""

    @abstractmethod
    def expected_total(self, basis: Basis, cashflow: Cashflow, point: Point) -> Numbers:
        """The present value of one cashflow on a basis with no interest."""

    @abstractmethod
    def horizon(self, basis: Basis, cashflows: Sequence[Cashflow], point: Point) -> Numbers:
        """The term, or with none the whole years after which those cashflows are negligible."""

    @abstractmethod
    def periods(self, basis: Basis, frequency: int, point: Point, end: Numbers) -> Periods:
        """The basis's cashflows from the point to `end`, by policy years or months."""

    def quicker_reserve(self, method: ReserveMethod, basis: Basis, point: Point) -> Numbers | None:
        """A preliminary term or retrospective reserve, from an engine that needs no whole schedule for it."""
        return None

    def state_chances(self, basis: Basis, point: Point, time: Numbers) -> ByState | None:
        """The chance of each state at one time, from an engine that has a quicker way than a whole schedule."""
        return None

    @abstractmethod
    def in_scenarios(self) -> Iterable[ScenarioRows]:
        """Every policy in every scenario, in parts that are small enough to value at once."""

    @property
    def scenario_labels(self) -> Sequence[str]:
        """A contract with no scenarios is the same in any, and so counts as having two alike."""
        return ("1", "2") if self.program.scenarios is None else self.program.scenarios.labels

    @property
    def is_over_scenarios(self) -> bool:
        """Whether its results are means over scenarios, and not those of one scenario for each row."""
        return self.program.scenarios is not None and SCENARIO not in self.settings

    @abstractmethod
    def part(self, policies: Indexes, workspace: Workspace | None = None) -> "Valuation":
        """Those policies of a batch, with the unknowns that are known so far."""

    # Variants

    def _variant(self, changes: Mapping[str, Data], lineage: Lineage) -> Self:
        links = list(self.workspace.working.values())
        if self.lineage.depth > _DEEPEST:
            if len(set(links)) < len(links):
                raise self._circle(0)
            raise limits.too_much(links[-1].span, f"`with` and `solve` nest more than {_DEEPEST} deep", "use fewer")
        self.budget.spend(50_000, next((link.span for link in links if link.span), None))
        deeper = replace(lineage, parent=self, depth=self.lineage.depth + 1)
        return type(self)(self.program, {**self.settings, **changes}, self.size, deeper, self.workspace)

    def trying(self, changes: Mapping[str, Data], guesses: Mapping[ReserveOn, Guess] | None = None) -> Self:
        """A trial with those settings or those reserves, and every other unknown as it is here."""
        guessed = {**self.lineage.guesses, **(guesses or {})}
        return self._variant(changes, Lineage(changed=frozenset(changes), is_trial=True, guesses=guessed))

    def resolved(self, changes: Mapping[str, Data]) -> "Valuation":
        """A variant with those settings, and the other unknowns solved again."""
        return self.cached(Valuation._resolved, tuple(changes), tuple(map(ByValue, changes.values())))

    def _resolved(self, names: tuple[str, ...], values: tuple[ByValue, ...]) -> "Valuation":
        changed = frozenset({*names, *(self.program.unknowns.keys() - self.settings.keys())})
        changes = {name: each.value for name, each in zip(names, values, strict=True)}
        return self._variant(changes, Lineage(changed=changed, is_trial=self.lineage.is_trial))

    def afresh(self, settings: Mapping[str, Data]) -> Self:
        """A variant of one policy with those settings in place of these, and with warnings of its own."""
        changed = {name for name in {*settings, *self.settings} if settings.get(name) != self.settings.get(name)}
        lineage = Lineage(self, frozenset({*changed, *self.program.unknowns}))
        return type(self)(self.program, settings, 1, lineage, replace(self.workspace, warnings={}))

    def alone(self, policy: int) -> "Valuation":
        """One policy of a batch."""
        return self if self.size == 1 else self.part(np.array([policy]), Workspace(warnings=self.workspace.warnings))

    def known_unknowns(self) -> dict[str, Numbers]:
        """The unknowns that have been solved so far, here or in a valuation that this one takes them from."""
        parent, changed = self.lineage.parent, self.lineage.changed
        inherited = parent.known_unknowns() if parent else {}
        return {name: value for name, value in inherited.items() if name not in changed} | self._solved

    def settings_of(self, policies: Indexes) -> tuple[dict[str, Data], dict[str, Numbers]]:
        """Those policies' settings, and their unknowns as far as they are known."""
        settings = {name: rows(value, policies) for name, value in self.settings.items()}
        return settings, {name: rows(value, policies) for name, value in self.known_unknowns().items()}

    # The cache

    def owner(self, dependencies: Dependencies | None) -> "Valuation":
        """The eldest valuation that agrees with this one on those dependencies. None stands for everything."""
        owner = self
        if dependencies is not None and not dependencies.has(Trait.RESULT):
            while owner.lineage.parent is not None and owner.lineage.changed.isdisjoint(dependencies.inputs):
                owner = owner.lineage.parent
        return owner

    def cached(
        self,
        find: "Callable[[Valuation, *Arguments], Found]",
        *arguments: *Arguments,
        depends_on: Dependencies | None = None,
        link: Link | None = None,
    ) -> Found:
        """`find(valuation, *arguments)`, worked out once for all the variants that agree on what it depends on."""
        owner, call = self.owner(depends_on), _Call(find, arguments)
        found = owner._cache.get(call, owner)
        if found is owner:
            if len(owner._cache) > _MOST_CACHED + 12 * len(self.program.cashflows):
                owner._cache.clear()
            found = find(owner, *arguments) if link is None else owner.working_on(link, find, *arguments)
            owner._cache[call] = found
        return cast(Found, found)

    def working_on(self, link: Link, find: "Callable[[Valuation, *Arguments], Found]", *arguments: *Arguments) -> Found:
        """`find(valuation, *arguments)`. If that same call comes up again before it ends, there is a circle."""
        working, call = self.workspace.working, _Call(find, (self, *arguments))
        if call in working:
            raise self._circle(list(working).index(call))
        if len(working) > 5 * limits.NESTING:
            message = f"results and accounts rest on each other more than {5 * limits.NESTING} deep"
            raise limits.too_much(link.span, message, "make some of them inputs")
        working[call] = link
        try:
            return find(self, *arguments)
        finally:
            del working[call]

    def _circle(self, start: int) -> CircleError:
        links = list(dict.fromkeys(list(self.workspace.working.values())[start:])) or [Link(None, "`with`")]
        names = " -> ".join([*(link.what for link in links), links[0].what])
        notes = tuple((span, f"{what} is needed") for span, what in links[1:] if span)
        remedy = "make one of them an input, or take it from another basis"
        return CircleError(Diagnostic(links[0].span, f"these depend on each other in a circle: {names}", remedy, notes))

    # What formulas ask for

    def evaluator(self, moment: Moment, state: int = 0, branches: list[Numbers] | None = None) -> Evaluator:
        return Evaluator(self, moment, state, branches=branches)

    def setting(self, name: str) -> Data:
        if name in self.settings:
            return self.settings[name]
        if name in self.program.inputs:
            default = self.program.inputs[name].default
            return default if isinstance(default, str) else np.float64(default)
        if name == SCENARIO:
            raise error(
                Span(self.program.source, 0, 0),
                "this cannot be worked out over scenarios",
                "use a basis that reads none",
            )
        return self.unknown(name)

    def unknown(self, name: str) -> Numbers:
        if name in self.settings:
            return cast(Numbers, self.settings[name])
        if self.lineage.parent is not None and name not in self.lineage.changed:
            return self.lineage.parent.unknown(name)
        if name not in self._solved:
            unknown = self.program.unknowns[name]
            self._solved[name] = self.working_on(Link(unknown.span, f"`{name}`"), _solve, unknown)
        return self._solved[name]

    def issue_ages(self, life: ir.Life) -> IssueAges:
        return self.cached(_issue_ages, life, depends_on=life.dependencies)

    def term(self, formula: ir.Node | None) -> Numbers:
        return self.cached(term_of, formula, depends_on=NOTHING if formula is None else formula.dependencies)

    def ledger(self, account: ir.Account, steps: int, valuation_time: Numbers) -> Ledger:
        dependencies = account.dependencies
        time = ByValue(valuation_time if self.program.needs_valuation_time(dependencies) else ZERO)
        longest = self.cached(_Longest, account, time, depends_on=dependencies)
        ledger, fault = longest.reaching(steps, self.term(self.program.terms.term))
        if fault is not None:
            self.warn(fault, once_for=account.span)
        return ledger

    def survival(self, node: ir.Survival, evaluator: Evaluator) -> Numbers:
        moment, dependencies = evaluator.moment, node.dependencies
        state = evaluator.state if dependencies.has(Trait.STATE) else 0
        time = ByValue(moment.valuation_time if dependencies.has(Trait.ELAPSED) else ZERO)
        return self.cached(_survival, node, state, time, reach_for(moment.t), depends_on=dependencies).at(moment.t)

    def is_sound(self, values: Numbers) -> Mask:
        return np.isfinite(values)

    def warn(self, diagnostic: Diagnostic, once_for: Span | None = None) -> None:
        """Keep a warning. With `once_for`, only the first about that place is kept."""
        if not self.lineage.is_trial:
            self.workspace.warnings.setdefault(once_for or diagnostic, diagnostic)

    def value(self, node: ir.Node) -> Numbers:
        """A formula as at issue."""
        self.program.basis()  # This raises if the default basis is unsound.
        return needed(Evaluator(self), node)

    def number(self, text: str) -> float:
        """An expression from outside the spec, for one policy."""
        return scalar(self.value(self.program.formula(text)))


def _solve(valuation: Valuation, unknown: Unknown) -> Numbers:
    return valuation.solve(unknown)


def _survival(valuation: Valuation, node: ir.Survival, state: int, time: ByValue, reach: float) -> SurvivalTable:
    return SurvivalTable(valuation, node, state, time.numbers, reach)


def _issue_ages(valuation: Valuation, life: ir.Life) -> IssueAges:
    age = needed(Evaluator(valuation), life.age)
    require((age >= 0) & (age <= 1e6), age, life.age.span, "the age is {}", "give an age in years, from 0")
    if life.selected is None:
        return IssueAges(age, age)
    selected = needed(Evaluator(valuation), life.selected)
    message, remedy = "the age at selection is {}", "it lies between 0 and the age at issue"
    require((selected >= 0) & (selected <= age), selected, life.selected.span, message, remedy)
    return IssueAges(age, selected)


class _Longest:
    """The longest roll-forward of an account that has been needed so far, with any warning that it is overdrawn."""

    def __init__(self, valuation: Valuation, account: ir.Account, valuation_time: ByValue) -> None:
        self._valuation, self._account, self._valuation_time = valuation, account, valuation_time
        self._found: tuple[Ledger, Diagnostic | None] | None = None

    def reaching(self, steps: int, term: Numbers) -> tuple[Ledger, Diagnostic | None]:
        if self._found is None or self._found[0].steps < steps:
            account = self._account
            if np.all(term < np.inf) and (steps or account.now is None):
                steps = max(steps, int(np.ceil(np.max(term) * account.frequency)))
            link = Link(account.span, f"account `{account.name}`")
            ledger = self._valuation.working_on(link, _roll, account, steps, self._valuation_time)
            self._found = ledger, overdrawn(account, ledger, term)
        return self._found


def _roll(valuation: Valuation, account: ir.Account, steps: int, valuation_time: ByValue) -> Ledger:
    return roll_forward(valuation, account, steps, valuation_time.numbers)
