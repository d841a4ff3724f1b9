"""`thiele new book` drafts a book from a policy file."""

import os
from pathlib import Path

from thiele.check.books import is_book
from thiele.cli.terminal import say
from thiele.errors import error, printable
from thiele.files import write_text


def new_book(extract: Path | None, output: Path | None, sheet: str | None) -> None:
    from thiele.report.book_draft import MARK, draft_book

    if extract is None:
        raise error(None, "a book is drafted from a policy file", "name it, as in `thiele new book extract.csv`")
    if output is not None and not is_book(output):
        raise error(None, f"{output} would not be read as a book", "give it a name that ends in .book")
    # A book's paths are relative to the book itself.
    folder = os.path.realpath(output.parent if output else ".")
    path = os.path.relpath(Path(os.path.realpath(extract.parent), extract.name), folder)
    text = draft_book(extract, Path(path).as_posix(), sheet)
    if output is None:
        say(text, end="")
    else:
        write_text(output, text, overwrite=False)
        say(printable(f"wrote {output}; settle its lines marked {MARK}, and then try `thiele portfolio {output}`"))
