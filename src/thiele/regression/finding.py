"""This module finds the specs and books that a command is pointed at."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from thiele.check.books import is_book
from thiele.errors import error
from thiele.regression.books import is_our_book


def specs_under(paths: Sequence[Path], orphans: bool = False) -> list[Path]:
    """Return each file named, and each spec and book in a folder named, but not in its hidden folders.

    With `orphans`, also return the spec that a baseline belongs to where that spec is missing.
    """
    found: dict[str, Path] = {}
    for path in paths:
        inside = [_owner_of(path) if path.suffix == ".baseline" else path]
        if os.path.isdir(path) and not (inside := list(_in_folder(path, orphans))):
            remedy = "name a spec or a book, or a folder that holds one"
            raise error(None, f"there is no .contract file under {path}", remedy)
        for spec in inside:
            found.setdefault(os.path.realpath(spec), spec)
    return list(found.values())


def _owner_of(baseline: Path) -> Path:
    """The baseline of NAME.contract is NAME.baseline, and that of NAME.book is NAME.book.baseline."""
    spec, book = baseline.with_suffix(".contract"), baseline.with_suffix("")
    return book if is_book(book) and not os.path.lexists(spec) else spec


def _in_folder(top: Path, orphans: bool) -> Iterator[Path]:
    for folder, folders, files in os.walk(top, onerror=_unreadable):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        paths = [Path(folder, name) for name in sorted(files)]
        visible = [path for path in paths if not path.name.startswith(".")]
        specs = [path for path in visible if path.suffix.lower() == ".contract"]
        yield from specs
        yield from (path for path in visible if is_book(path) and is_our_book(path))
        if orphans:
            owners = {*(path.stem for path in specs), *files}
            yield from (_owner_of(path) for path in paths if path.suffix == ".baseline" and path.stem not in owners)


def _unreadable(problem: OSError) -> None:
    raise error(None, f"cannot read {problem.filename}: {problem.strerror}", "check its permissions")
