"""Doing something again whenever a file that it read is saved."""

import os
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from thiele.check.loader import Loader
from thiele.cli.shared import tell
from thiele.errors import Span, ThieleError

_PAUSE = 0.2  # seconds


def _stamp(path: Path) -> object:
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    return found.st_mtime_ns, found.st_size, found.st_ino


class Watcher(Loader):
    """Notes each file as it is read, or is looked for in vain, so that a save during the work is not missed."""

    def __init__(self) -> None:
        self.stamps: dict[Path, object] = {}

    def note(self, paths: Iterable[Path]) -> None:
        self.stamps = {path: _stamp(path) for path in paths} | self.stamps

    def read(self, path: Path, span: Span | None, most: int) -> bytes:
        self.note([path])
        return super().read(path, span, most)


def watch(work: Callable[[Watcher], object]) -> None:
    """Until interrupted. A mistake is told, and leaves the last output as it was."""
    with suppress(KeyboardInterrupt):
        while True:
            try:
                work(watcher := Watcher())
            except ThieleError as problem:
                tell([problem])
            print("watching for changes; press Ctrl-C to stop", flush=True)
            while all(_stamp(path) == stamp for path, stamp in watcher.stamps.items()):
                time.sleep(_PAUSE)
            time.sleep(_PAUSE)  # An editor may save in several steps.
