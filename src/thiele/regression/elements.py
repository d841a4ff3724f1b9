"""A spec as the separate things that can change, and a spec put together from any choice of them."""

from collections.abc import Mapping
from dataclasses import dataclass

from thiele.check.bases import subject_of
from thiele.check.checker import Spec, compile_source
from thiele.check.draft import Draft
from thiele.check.loader import Loader
from thiele.errors import Span
from thiele.syntax import nodes as n
from thiele.tables.table import Table

DEFAULT_BASIS = "default basis"
_WORDS: dict[type, str] = {n.Status: "status", n.Term: "term", n.ProfitTest: "profit test"}


@dataclass(frozen=True)
class Element:
    """Two with equal `meaning` are the same. `basis` names the one that this is a line of."""

    node: n.Node
    meaning: object
    span: Span
    table: Table | None = None
    basis: str | None = None


def _contents(table: Table) -> object:
    return table.life.rates.tobytes() if table.life else None, [
        c.values.tobytes() for c in (table.lookup.columns if table.lookup else ())
    ]


def elements_of(program: Spec, other: Spec) -> dict[str, Element]:
    """A basis that only one of the two has stays whole."""
    found = {}
    for node in program.statements:
        match node:
            case n.Cashflows():
                for line in node.lines:
                    alone = node.model_copy(update={"lines": (line,)})
                    found[f"cashflow {line.label.name}"] = Element(alone, alone.shape(), line.span)
            case n.Basis() if (name := node.name.name) in other.bases:
                heading = node.model_copy(update={"lines": ()})
                found[f"basis {name}"] = Element(heading, heading.shape(), (node.parent or node.name).span)
                found |= {
                    f"basis {name}: {subject_of(line)}": Element(line, line.shape(), line.span, basis=name)
                    for line in node.lines
                }
            case n.Table():
                table = program.tables[node.name.name]
                found[f"table {node.name.name}"] = Element(node, _contents(table), node.span, table)
            case n.Basis() | n.Declaration():
                found[f"{type(node).__name__.lower()} {node.name.name}"] = Element(node, node.shape(), node.span)
            case n.States():
                found[node.kind] = Element(node, node.shape(), node.span)
            case n.Status() | n.Term() | n.ProfitTest():
                found[_WORDS[type(node)]] = Element(node, node.shape(), node.span)
    default = next(
        node.name
        for node in program.statements
        if isinstance(node, n.Basis) and node.name.name == program.default_basis
    )
    lives = [node for node in program.statements if isinstance(node, n.Life)]
    first_life = next(iter(lives), None)
    found |= (
        {"first life": Element(first_life.name, first_life.name.name, first_life.name.span)}
        if len(lives) > 1 and first_life
        else {}
    )
    return found | {DEFAULT_BASIS: Element(default, default.name, default.span)}


class _Assembler(Loader):
    def __init__(self, elements: Mapping[str, Element]) -> None:
        self.elements = elements

    def gather(self, draft: Draft) -> None:
        first_life = self.elements["first life"].meaning if "first life" in self.elements else None
        for name, element in sorted(self.elements.items(), key=lambda each: each[0] != f"life {first_life}"):
            node = element.node
            if isinstance(node, n.Basis) and not node.lines:
                lines = tuple(line.node for line in self.elements.values() if line.basis == node.name.name)
                node = node.model_copy(update={"lines": lines})
            if name == DEFAULT_BASIS:
                draft.default_basis = str(element.meaning)
            elif element.basis is None and not isinstance(node, n.Name):
                draft.statements.append(node)

    def table(self, draft: Draft, node: n.Table) -> Table:
        table = self.elements[f"table {node.name.name}"].table
        assert table is not None
        return table


def assemble(elements: Mapping[str, Element], like: Spec) -> Spec:
    """Raises if they do not make a contract."""
    return compile_source(like.source, _Assembler(elements))
