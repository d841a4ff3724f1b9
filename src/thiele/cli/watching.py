"""This module repeats a piece of work whenever a file that it read is saved."""

import os
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from thiele.check.loader import Loader
from thiele.cli.terminal import say, tell
from thiele.errors import Span, ThieleError

_PAUSE = 0.2  # seconds


def _stamp(path: Path) -> object:
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    return found.st_mtime_ns, found.st_size, found.st_ino


class Watcher(Loader):
    """This loader notes each file's state just before reading it, so that a save during the work is not missed."""

    def __init__(self) -> None:
        self.stamps: dict[Path, object] = {}

    def note(self, paths: Iterable[Path]) -> None:
        self.stamps = {path: _stamp(path) for path in paths} | self.stamps

    def read(self, path: Path, span: Span | None, most: int) -> bytes:
        self.note([path])
        return super().read(path, span, most)


def watch(work: Callable[[Watcher], object]) -> None:
    """Repeat the work until Ctrl-C. A mistake is printed, and leaves the last output as it was."""
    with suppress(KeyboardInterrupt):
        while True:
            try:
                work(watcher := Watcher())
            except ThieleError as problem:
                tell([problem])
            say("watching for changes; press Ctrl-C to stop")
            while all(_stamp(path) == stamp for path, stamp in watcher.stamps.items()):
                time.sleep(_PAUSE)
            time.sleep(_PAUSE)  # An editor may save in several steps.
