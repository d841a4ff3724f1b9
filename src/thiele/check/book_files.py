"""Gathering the statements of a book from its file and its imports, and lending them to its products."""

import os
from collections.abc import Sequence
from pathlib import Path

from thiele.check.draft import Draft
from thiele.check.loader import SHAREABLE, Loader
from thiele.errors import Span, error
from thiele.syntax import nodes as n


class _Through(Loader):
    """A loader that reads its files through another, such as an editor's or a git revision's."""

    def __init__(self, files: Loader) -> None:
        self.files = files

    def read(self, path: Path, span: Span | None, most: int) -> bytes:
        return self.files.read(path, span, most)


class BookFiles(_Through):
    """Gathers a book. Its libraries' `total` and `show` lines count, and so does all but an imported book's checks."""

    def takes(self, statement: n.Node, imported_at: Span | None) -> bool:
        if not isinstance(statement, (*SHAREABLE, n.BookStatement)):
            remedy = 'put it in a product\'s spec, and name that with `product NAME from "SPEC"`'
            if imported_at is not None:
                raise error(imported_at, f"{statement.span.source.name} holds a contract", remedy)
            raise error(statement.span, "this belongs to a contract, and not to a book", remedy)
        return imported_at is None or not isinstance(statement, n.Expect | n.BookTitle)


class Gathered(_Through):
    """Gives a draft statements that have been gathered already, as if its own file held them."""

    def __init__(self, files: Loader, gathered: Draft, statements: Sequence[n.Node]) -> None:
        super().__init__(files)
        self.gathered, self.statements = gathered, statements

    def gather(self, draft: Draft) -> None:
        own = {os.path.realpath(source.name) for source in draft.sources}
        new = [source for source in self.gathered.sources if os.path.realpath(source.name) not in own]
        draft.statements += [statement for statement in self.statements if statement.span.source in new]
        draft.sources += new
        draft.files |= self.gathered.files
        draft.contents |= self.gathered.contents


class ProductFiles(Gathered):
    """Gathers a product's spec, and then the book's `let`s, tables, stresses and `total` lines."""

    def gather(self, draft: Draft) -> None:
        Loader.gather(self, draft)
        own = len(draft.statements)
        super().gather(draft)
        totals = [each for each in self.statements if isinstance(each, n.Show)]
        # A library that the spec imports too has lost its `total` lines there, so they are all put in here.
        draft.statements[own:] = [*(each for each in draft.statements[own:] if not isinstance(each, n.Show)), *totals]
        draft.book_totals, draft.book_sources = totals, list(self.gathered.sources)
