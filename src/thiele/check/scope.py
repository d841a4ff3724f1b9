"""A place in which formulas are read: on one basis, and for one life. `expressions.Resolver` fulfils it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

from thiele.check.draft import Draft
from thiele.errors import Diagnostic, Span
from thiele.ir import nodes as ir
from thiele.ir.changes import Stress
from thiele.ir.types import Type
from thiele.syntax import nodes as n

_REMEDIES = {
    (Type.NUMBER, Type.MORTALITY): "take its rate with `q(...)`, as in `rate 1.2 * q(am92)`",
    (Type.NUMBER, Type.TABLE): "give it a key, as in `rates(year)`",
    (Type.NUMBER, Type.CONDITION): "write `if CONDITION then A else B`, or `NAME.age` for a life's age",
    (Type.NUMBER, Type.TEXT): "write a number with no quotes",
    (Type.NUMBER, Type.DATE): "take the years from one date to another with `years_between(A, B)`",
    (Type.DATE, Type.NUMBER): 'write a date like `date("2026-12-31")`',
    (Type.DATE, Type.TEXT): 'write a date like `date("2026-12-31")`',
    (Type.MORTALITY, Type.NUMBER): "say what the number is: `rate`, `force`, `probability` or `survival`",
    (Type.CONDITION, Type.NUMBER): "compare it with something, as in `A > 0`",
}


def mistake(span: Span, message: str, remedy: str, *around: ir.Node) -> ir.Node:
    """The node that stands for a formula which cannot be resolved."""
    return ir.Invalid(span, Type.UNKNOWN, (Diagnostic(span, message, remedy),), around)


def with_faults(node: ir.Node, faults: Iterable[Diagnostic]) -> ir.Node:
    """The node itself if there are no faults, and else one of its type that carries them."""
    found = tuple(faults)
    return ir.Invalid(node.span, node.type, found, (node,)) if found else node


def require_type(node: ir.Node, wanted: Type) -> ir.Node:
    if node.type is wanted or Type.UNKNOWN in (node.type, wanted):
        return node
    shown = node.span.text if len(node.span.text) < 40 else "this"
    message = f"`{shown}` is {node.type}, where {wanted} belongs"
    remedy = _REMEDIES.get((wanted, node.type), f"write {wanted}")
    if wanted is Type.MORTALITY and isinstance(table := ir.unnamed(node), ir.TableConstant):
        reason, remedy = table.table.not_life
        message = f"table `{table.name}` cannot serve as mortality: {reason}"
    return mistake(node.span, message, remedy, node)


class Viewpoint(NamedTuple):
    """What tells one scope from another. `life` is the one that a bare `age` means, or None for the first.

    `sets_ages` is true inside a `life` line, where no age at selection is known yet.
    """

    basis: str | None
    life: str | None = None
    sets_ages: bool = False


class Scope(ABC):
    """Resolves syntax to typed nodes. A mistake does not raise: it becomes a node that carries its diagnostic."""

    def __init__(self, draft: Draft, viewpoint: Viewpoint) -> None:
        self.draft, self.viewpoint = draft, viewpoint
        names = draft.bases.get(viewpoint.basis or "")
        self.symbols = names.symbols if names else draft.symbols
        self.fractional = names.fractional if names else "udd"

    @abstractmethod
    def resolve(self, node: n.Expr) -> ir.Node: ...

    @abstractmethod
    def seen_from(self, viewpoint: Viewpoint) -> "Scope": ...

    @abstractmethod
    def age(self, span: Span, life: str | None = None) -> ir.Node:
        """The age of that life, or of the one that this scope is for."""

    @abstractmethod
    def stress(self, name: str) -> Stress:
        """That stress as it reads on this scope's basis."""

    def want(self, node: n.Expr, wanted: Type = Type.NUMBER) -> ir.Node:
        return self.conform(self.resolve(node), wanted)

    def conform(self, node: ir.Node, wanted: Type) -> ir.Node:
        """The formula where that type is wanted. A book's scope settles here what a cell is read as."""
        return require_type(node, wanted)

    def on_basis(self, basis: str | None) -> "Scope":
        return self.seen_from(self.viewpoint._replace(basis=basis))
