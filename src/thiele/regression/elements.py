"""This module takes a spec apart into elements that can change separately, and makes a spec from any set of them.

Elements are keyed by names such as `cashflow death` and `basis pricing: interest`, which match between two versions.
"""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from thiele.check.bases import subject_of
from thiele.check.checker import Spec, compile_source
from thiele.check.draft import Draft
from thiele.check.loader import Loader
from thiele.errors import Span
from thiele.ir.program import Program
from thiele.scenarios.paths import Paths
from thiele.syntax import nodes as n
from thiele.tables.life_table import BadTableError
from thiele.tables.table import Table

DEFAULT_BASIS = "default basis"
_FIRST_LIFE = "first life"
_WORDS: dict[type, str] = {n.Status: "status", n.Term: "term", n.Issued: "issued", n.ProfitTest: "profit test"}


@dataclass(frozen=True)
class Element:
    """An element is one statement of a spec, one cashflow, or one line of the basis that `basis` names.

    Two versions of it are the same if their `meaning` is equal, however they are laid out.
    """

    node: n.Node
    meaning: object
    span: Span
    table: Table | None = None
    basis: str | None = None
    paths: Paths | None = None


def _contents(table: Table) -> object:
    """A table's meaning is the numbers in it, wherever they were read from."""
    rates = table.life.rates.tobytes() if table.life else None
    columns = table.lookup.columns if table.lookup else ()
    # A lookup's headers may be keys, and `column` picks one of them.
    layout = ([column.header for column in columns], table.lookup.chosen) if table.lookup and not table.life else None
    return rates, [column.values.tobytes() for column in columns], layout


def _levels(paths: Paths) -> object:
    """The meaning of a file of scenarios is their names and their indices' levels."""
    digests = {}
    for name in paths.names:
        with suppress(BadTableError):  # This column is no index.
            digests[name] = hashlib.sha256(paths.logs(name, paths.last).data).hexdigest()
    return tuple(paths.labels), paths.frequency, digests


def _of_cashflows(block: n.Cashflows) -> Iterator[tuple[str, Element]]:
    for line in block.lines:
        alone = block.model_copy(update={"lines": (line,)})
        yield f"cashflow {line.label.name}", Element(alone, alone.shape(), line.span)


def _of_basis(basis: n.Basis) -> Iterator[tuple[str, Element]]:
    name, heading = basis.name.name, basis.model_copy(update={"lines": ()})
    yield f"basis {name}", Element(heading, heading.shape(), (basis.parent or basis.name).span)
    for line in basis.lines:
        yield f"basis {name}: {subject_of(line)}", Element(line, line.shape(), line.span, basis=name)


def _of_order(program: Spec) -> Iterator[tuple[str, Element]]:
    """The order of the statements matters in two ways: it settles the first life, and the default basis."""
    lives = [node.name for node in program.statements if isinstance(node, n.Life)]
    if len(lives) > 1:
        yield _FIRST_LIFE, Element(lives[0], lives[0].name, lives[0].span)
    bases = [node.name for node in program.statements if isinstance(node, n.Basis)]
    default = next(basis for basis in bases if basis.name == program.default_basis)
    yield DEFAULT_BASIS, Element(default, default.name, default.span)


def elements_of(program: Spec, other: Program) -> dict[str, Element]:
    """The elements of a spec that is to be compared with `other`. A basis that the other lacks is one element."""
    found: dict[str, Element] = {}
    for node in program.statements:
        match node:
            case n.Cashflows():
                found.update(_of_cashflows(node))
            case n.Basis() if node.name.name in other.bases:
                found.update(_of_basis(node))
            case n.Table():
                table = program.tables[node.name.name]
                found[f"table {node.name.name}"] = Element(node, _contents(table), node.span, table)
            case n.Scenarios() if node.path is not None:
                paths = program.scenario_sets[node.name.name].paths
                found[f"scenarios {node.name.name}"] = Element(node, _levels(paths), node.span, paths=paths)
            case n.Basis() | n.Stress() | n.Declaration():
                found[f"{type(node).__name__.lower()} {node.name.name}"] = Element(node, node.shape(), node.span)
            case n.States():
                found[node.kind] = Element(node, node.shape(), node.span)
            case n.Status() | n.Term() | n.Issued() | n.ProfitTest():
                found[_WORDS[type(node)]] = Element(node, node.shape(), node.span)
    found.update(_of_order(program))
    return found


def totals_of(program: Spec) -> dict[str, Element]:
    """The `total` lines of a book's product, both its own and the book's, as elements."""
    lines = [node for node in program.statements if isinstance(node, n.Show) and node.summed]
    return {f"total {line.heading}": Element(line, line.shape(), line.span) for line in lines}


class _Assembler(Loader):
    """This loader gives the checker its statements, tables and scenarios from elements, and reads no file."""

    def __init__(self, elements: Mapping[str, Element]) -> None:
        self.elements = elements

    def gather(self, draft: Draft) -> None:
        first_life = self.elements[_FIRST_LIFE].meaning if _FIRST_LIFE in self.elements else None
        for name, element in sorted(self.elements.items(), key=lambda each: each[0] != f"life {first_life}"):
            node = element.node
            if isinstance(node, n.Basis) and not node.lines:
                lines = tuple(line.node for line in self.elements.values() if line.basis == node.name.name)
                node = node.model_copy(update={"lines": lines})
            if name == DEFAULT_BASIS:
                draft.default_basis = str(element.meaning)
            elif element.basis is None and not isinstance(node, n.Name):
                draft.statements.append(node)
        draft.book_totals = draft.all(n.Show)

    def table(self, draft: Draft, node: n.Table) -> Table:
        table = self.elements[f"table {node.name.name}"].table
        assert table is not None
        return table

    def scenarios(self, draft: Draft, node: n.Scenarios, text: n.Text) -> Paths:
        paths = self.elements[f"scenarios {node.name.name}"].paths
        assert paths is not None
        return paths


def assemble(elements: Mapping[str, Element], like: Spec) -> Spec:
    """The spec that those elements make, with the source of `like`. It is an error if they make no contract."""
    return compile_source(like.source, _Assembler(elements))
