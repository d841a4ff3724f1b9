"""This module reads the files that a spec names: its imports and its tables."""

import hashlib
import os
import re
from pathlib import Path

from thiele import limits
from thiele.check.draft import Draft
from thiele.errors import Diagnostic, Source, Span, ThieleError, error, suggest
from thiele.files import decode, read_bytes
from thiele.scenarios.paths import Paths
from thiele.syntax import nodes as n
from thiele.syntax.parser import parse_file
from thiele.tables import library
from thiele.tables.laws import NAMED_LAWS
from thiele.tables.life_table import BadTableError
from thiele.tables.table import Table

SHAREABLE = (n.Import, n.Table, n.Scenarios, n.Basis, n.Stress, n.Let, n.Input, n.Account, n.Expect, n.Show)


class Loader:
    """Where files come from. An editor or a git revision overrides `read`."""

    def read(self, path: Path, span: Span | None, most: int) -> bytes:
        return read_bytes(path, span, most)

    def source(self, path: Path, span: Span | None = None) -> Source:
        data = self.read(path, span, limits.SPEC_BYTES)
        # A word processor has line breaks of its own.
        return Source(str(path), re.sub("[\v\f\x85\u2028\u2029]", "\n", decode(data, str(path), span)), data)

    def gather(self, draft: Draft) -> None:
        """Fill in the draft's statements: each import's in its place, and each file's only once."""
        self._take(draft, draft.source, {}, set())

    def takes(self, statement: n.Node, imported_at: Span | None) -> bool:
        """Whether a statement counts.

        `imported_at` is the `import` that led to its file, or None for the first file.
        """
        if isinstance(statement, n.BookStatement):
            raise error(statement.span, "this belongs to a book", "a book is a file whose name ends in .book")
        if imported_at is not None and not isinstance(statement, SHAREABLE):
            message, links = (
                f"{statement.span.source.name} holds a contract",
                ((statement.span, "this belongs to a contract"),),
            )
            remedy = "import a library: a file of tables, bases, inputs and `let`s"
            raise ThieleError(Diagnostic(imported_at, message, remedy, links))
        return imported_at is None or not isinstance(statement, n.Expect | n.Show)

    def _take(self, draft: Draft, source: Source, trail: dict[str, Span | None], seen: set[str]) -> None:
        trail = trail or {os.path.realpath(source.name): None}
        draft.sources.append(source)
        record(draft, source.name, source.data)
        for statement in parse_file(source).statements:
            if not self.takes(statement, list(trail.values())[-1]):
                continue
            if not isinstance(statement, n.Import):
                draft.statements.append(statement)
                continue
            span, path = statement.path.span, beside(statement.path)
            real = os.path.realpath(path)
            if real in trail:
                raise _import_cycle([*list(trail.values())[list(trail).index(real) + 1 :], span])
            if len(trail) > limits.NESTING:
                raise limits.too_much(span, f"imports nest more than {limits.NESTING} deep", "merge some files")
            if real not in seen:
                seen.add(real)
                self._take(draft, self.source(path, span), trail | {real: span}, seen)

    def table(self, draft: Draft, node: n.Table) -> Table:
        """The table that a statement declares."""
        if node.same_as is None:
            return self._read_table(draft, node)
        *aliases, original = _chain_of_names(draft, node)
        if original.same_as is None:
            table = draft.tables.get(original.name.name) or self._read_table(draft, original)
        else:
            aliases.append(original)
            table = _built_in(draft, original.same_as)
        try:
            return table.closed() if any(alias.closed for alias in aliases) else table
        except BadTableError as problem:
            raise error(node.same_as.span, f"table `{node.name.name}`: {problem.args[0]}", problem.args[1]) from None

    def scenarios(self, draft: Draft, node: n.Scenarios, text: n.Text) -> Paths:
        """The scenarios in the file that a statement names."""
        from thiele.scenarios.reader import read_scenarios

        data = self.read(path := beside(text), text.span, limits.SCENARIO_BYTES)
        record(draft, str(path), data)
        try:
            return read_scenarios(text.value, data, node.is_returns, node.sheet.value if node.sheet else None)
        except BadTableError as problem:
            raise error(
                text.span, f"scenarios `{node.name.name}` ({text.value}): {problem.args[0]}", problem.args[1]
            ) from None

    def _read_table(self, draft: Draft, node: n.Table) -> Table:
        from thiele.tables import reader

        name, span = node.name.name, (node.path or node.soa or node.name).span
        sheet, column = (None if text is None else text.value for text in (node.sheet, node.column))
        where = [(test.header, test.value.value) for test in node.where]
        try:
            if node.soa is not None:
                table = library.soa_table(name, node.soa.value, sheet, where)
            elif node.path is not None:
                data = self.read(path := beside(node.path), span, limits.TABLE_BYTES)
                record(draft, str(path), data)
                table = reader.read_table(name, node.path.value, data, sheet, column, where)
            else:
                table = reader.inline_table(name, node.rows or (), node.span.line)
            return table.closed() if node.closed else table
        except BadTableError as problem:
            origin = f" ({node.path.value})" if node.path else ""
            raise error(span, f"table `{name}`{origin}: {problem.args[0]}", problem.args[1]) from None
        except ThieleError as problem:
            found = problem.diagnostics[0]
            raise (problem if found.span else error(span, found.message, found.remedy)) from None


class Snapshot(Loader):
    """A loader that reads from the files' contents as they were first read, and needs no disk."""

    def __init__(self, contents: dict[str, bytes]) -> None:
        self.contents = contents

    def read(self, path: Path, span: Span | None, most: int) -> bytes:
        if str(path) in self.contents:
            return self.contents[str(path)]
        # A symbolic link gave the path another folder where it was first read, so it is known by its end.
        names = [name for name in self.contents if Path(name).name == path.name]
        return self.contents[names[0]] if len(names) == 1 else super().read(path, span, most)


def record(draft: Draft, name: str, data: bytes) -> None:
    """Note a file that the spec has read."""
    draft.contents[name], draft.files[name] = data, hashlib.sha256(data).hexdigest()


def _chain_of_names(draft: Draft, node: n.Table) -> list[n.Table]:
    """The statements that `table a = b` leads through, to one that has rows or names no declared table."""
    declared = {each.name.name: each for each in draft.statements if isinstance(each, n.Table)}
    chain = {node.name.name: node}
    # In `table am92 closed = am92`, the second name is the built-in table.
    while node.same_as and (name := node.same_as.name) in declared and name != node.name.name:
        if name in chain:
            circle = " = ".join([*chain, name])
            raise error(node.same_as.span, f"these tables name each other: {circle}", "give one of them its rows")
        node = chain[name] = declared[name]
    return list(chain.values())


def _built_in(draft: Draft, wanted: n.Name) -> Table:
    name = wanted.name
    declared = {each.name.name: each for each in draft.statements if isinstance(each, n.Declaration)}
    tables = [other for other, each in declared.items() if isinstance(each, n.Table) and other != name]
    if name in declared and not isinstance(declared[name], n.Table):
        raise error(wanted.span, f"`{name}` is not a table", "name a built-in table, or one declared with `table`")
    if name in NAMED_LAWS:
        raise error(wanted.span, f"`{name}` is a law, which has no last age to close", f"use `{name}` as it is")
    if name not in library.BUILT_IN:
        raise error(wanted.span, f"there is no table `{name}`", suggest(name, [*tables, *library.BUILT_IN]))
    try:
        return library.built_in(name)
    except BadTableError as problem:
        raise error(wanted.span, f"table `{name}`: {problem.args[0]}", problem.args[1]) from None


def beside(text: n.Text) -> Path:
    """A path is relative to the file that names it, with either kind of slash."""
    if "\0" in text.value:
        raise error(text.span, "this is not a path", "remove the control character")
    folder = Path(text.span.source.name)
    path = (folder.resolve() if folder.is_symlink() else folder).parent / text.value.replace("\\", "/")
    tidy = Path(os.path.normpath(path))
    return tidy if os.path.realpath(tidy) == os.path.realpath(path) else path


def _import_cycle(spans: list[Span | None]) -> ThieleError:
    places = [span for span in spans if span]
    names = " -> ".join([*(place.source.name for place in places), places[0].source.name])
    links = tuple((place, f"{place.source.name} imports {place.text}") for place in places[1:])
    return ThieleError(Diagnostic(places[0], f"the imports form a cycle: {names}", "remove one of them", links))
