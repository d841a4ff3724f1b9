"""A checked contract: what the later stages work from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from thiele.check import facts as f
from thiele.check.model import Cause, Model, Move
from thiele.errors import Diagnostic, Source, Span, ThieleError, error, suggest
from thiele.syntax import nodes as n
from thiele.tables.mortality import Fractional
from thiele.tables.table import Table

if TYPE_CHECKING:
    from thiele.check.inputs import Input
    from thiele.check.meaning import Meaning

GROUPS: tuple[n.Group, ...] = ("benefits", "premiums", "expenses", "charges")
OUTGO: dict[str, float] = {"benefits": 1.0, "premiums": -1.0, "expenses": 1.0, "charges": -1.0}


@dataclass(eq=False)
class Scope:
    """What each name means on a basis. A state's or a decrement's entry is its Name node."""

    basis: str | None
    symbols: dict[str, n.Node]
    meanings: dict[int, tuple[n.Node, "Meaning"]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"meanings": {}}  # Keyed by address, which does not travel.


@dataclass(frozen=True, eq=False)
class Assumption:
    """A hazard line with all that it is read by, so that it can be lent to another basis."""

    hazard: n.Hazard
    scope: Scope
    fractional: Fractional
    life: str | None
    multiple: float = 1.0


@dataclass(frozen=True, eq=False)
class Interest:
    kind: Literal["effective", "force", "spot"]
    value: n.Expr
    scope: Scope
    shift: float = 0.0


@dataclass(frozen=True, eq=False)
class Basis:
    """`scope` is the one that amounts are read in. `unused` holds imported lines for causes it lacks."""

    name: str
    span: Span | None
    scope: Scope
    interest: Interest | None = None
    hazards: dict[Cause, Assumption] = field(default_factory=dict)
    fractional: Fractional = "udd"
    approximations: frozenset[str] = frozenset()
    lets: tuple[n.Let, ...] = ()
    unused: tuple[n.HazardLine, ...] = ()
    faults: tuple[Diagnostic, ...] = ()
    expense_multiple: float = 1.0
    closed_states: frozenset[int] = frozenset()

    @property
    def uses_woolhouse(self) -> bool:
        return not self.approximations.isdisjoint(("woolhouse", "woolhouse3"))


@dataclass(frozen=True, eq=False)
class Cashflow:
    """Paid in `states` or on `moves`; while guarantee number `guarantee` runs, in `vested` too."""

    label: str
    group: n.Group
    span: Span
    amount: n.Expr
    timing: n.Timing
    clauses: dict[str, n.Clause]
    states: tuple[int, ...] = ()
    moves: tuple[Move, ...] = ()
    guarantee: int | None = None
    vested: tuple[int, ...] = ()

    @property
    def is_integrated(self) -> bool:
        """Whether it is paid at instants between the grid's points."""
        timing = self.timing
        return isinstance(timing, n.Continuous) or (isinstance(timing, n.Claim) and not timing.frequency)

    def window_formulas(self) -> list[n.Expr]:
        clauses = [clause for clause in self.clauses.values() if clause.kind != "while"]
        formulas = [formula for clause in clauses for formula in (clause.value, clause.last)]
        formulas.append(self.timing.year if isinstance(self.timing, n.Once) else None)
        return [formula for formula in formulas if formula is not None]


@dataclass(frozen=True)
class ProfitTest:
    span: Span
    frequency: int
    basis: str | None
    reserves: Literal["none", "zeroised"] | n.Expr
    discount: n.Expr


@dataclass(eq=False)
class Program:
    """Filled in by the checker, and only read after that. `files` has the SHA-256 of each file read."""

    source: Source
    title: str = ""
    is_library: bool = False
    sources: list[Source] = field(default_factory=list)
    statements: list[n.Node] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    scope: Scope = field(default_factory=lambda: Scope(None, {}))
    basis_lets: dict[str, n.Let] = field(default_factory=dict)
    scopes: dict[str, Scope] = field(default_factory=dict)
    inputs: dict[str, "Input"] = field(default_factory=dict)
    unknowns: dict[str, n.Solve] = field(default_factory=dict)
    lives: dict[str, n.Life] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    accounts: dict[str, n.Account] = field(default_factory=dict)
    model: Model = field(default_factory=lambda: Model.of_lives([]))
    has_states: bool = False
    status: n.Expr | None = None
    term: n.Expr | None = None
    labels: dict[str, n.Name] = field(default_factory=dict)
    cashflows: dict[str, Cashflow] = field(default_factory=dict)
    bases: dict[str, Basis] = field(default_factory=dict)
    default_basis: str | None = None
    profit_test: ProfitTest | None = None
    expects: list[n.Expect] = field(default_factory=list)
    shows: dict[str, n.Show] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    warnings: list[Diagnostic] = field(default_factory=list)
    formulas: dict[str, n.Expr] = field(default_factory=dict)
    memo: dict[Any, Any] = field(default_factory=dict)  # For later stages: what holds whatever the inputs.

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"memo": {}}

    def basis(self, name: str | None = None, span: Span | None = None) -> Basis:
        """The named or default basis. One that does not fit this contract is refused only here, on use."""
        name = name or self.default_basis
        if name is None:
            return Basis("", None, self.scope)
        if name not in self.bases:
            raise error(span, f"there is no basis `{name}`", suggest(name, self.bases))
        if self.bases[name].faults:
            raise ThieleError(*self.bases[name].faults)
        return self.bases[name]

    def bases_in_use(self) -> list[Basis]:
        """The default first, then the file's own and the imported ones that it names."""
        own = [statement for statement in self.statements if statement.span.source is self.source]
        nodes = [node for statement in own for node in statement.walk()]
        options = [node for node in nodes if isinstance(node, n.Entry) and node.name.name in ("basis", "actual")]
        named = {option.value.span.text for option in options} | {
            node.name.name for node in own if isinstance(node, n.Basis)
        }
        named |= {node.basis.name for node in nodes if isinstance(node, n.Solve) and node.basis}
        others = [basis for name, basis in self.bases.items() if name in named and name != self.default_basis]
        return [self.basis(), *(basis for basis in others if not basis.faults)]

    @cached_property
    def _mentions_elapsed(self) -> bool:
        return any(
            (isinstance(node, n.Name) and node.name == "elapsed")
            or (isinstance(node, n.Interest) and node.kind == "spot")
            for statement in self.statements
            for node in statement.walk()
        )

    def needs_clock(self, facts: f.Facts) -> bool:
        """Whether the valuation date can matter. A result may reach it through any basis."""
        return f.ELAPSED in facts or (f.RESULT in facts and self._mentions_elapsed)

    def group(self, name: str) -> list[Cashflow]:
        return [cashflow for cashflow in self.cashflows.values() if cashflow.group == name]

    def table(self, name: str) -> Table:
        from thiele.tables.library import built_in

        return self.tables[name] if name in self.tables else built_in(name)
