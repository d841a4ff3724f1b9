"""This module lists the files that specs read, so that a command can keep its output away from them."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from thiele import limits
from thiele.check.books import compile_book, is_book
from thiele.check.checker import compile_file
from thiele.check.loader import Loader
from thiele.errors import Span, ThieleError
from thiele.regression.baseline import path_for


class _Recorder(Loader):
    """This loader notes every path that it is asked for."""

    def __init__(self) -> None:
        self.paths: set[Path] = set()

    def read(self, path: Path, span: Span | None, most: int) -> bytes:
        self.paths.add(path)
        return super().read(path, span, most)


def files_read_by(specs: Iterable[Path]) -> set[Path]:
    """Return the specs with their baselines and all that they read. A broken one gives those read before its fault."""
    recorder = _Recorder()
    for spec in specs:
        recorder.paths.add(path_for(spec))
        with limits.guarded(), suppress(ThieleError):
            if not is_book(spec):
                compile_file(spec, recorder)
            elif policies := compile_book(spec, recorder).policies:
                recorder.paths.add(policies)
    return recorder.paths
