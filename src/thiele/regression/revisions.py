"""This module reads a spec or a book as it was at a git revision, with the files that it names as they were."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from thiele import limits
from thiele.check.checker import Spec, compile_file
from thiele.check.loader import Loader
from thiele.errors import Diagnostic, Span, ThieleError, error

_MOST_POLICY_BYTES = 2 * 10**9


def _git(near: Path, *arguments: str) -> bytes | None:
    folder = next(folder for folder in Path(os.path.realpath(near)).parents if folder.is_dir())
    try:
        done = subprocess.run(["git", *arguments], cwd=folder, capture_output=True, check=False)
    except (OSError, ValueError):
        raise error(None, "a revision is read with git, which did not run", "install git, or name two files") from None
    return None if done.returncode else done.stdout


class _AtRevision(Loader):
    """This loader reads the files of a repository from one commit."""

    def __init__(self, revision: str, commit: str, root: Path) -> None:
        self.revision, self.commit, self.root = revision, commit, root

    def holds(self, path: Path) -> bool:
        """Tell whether the path is inside the repository. Outside it there is only the one version."""
        return Path(os.path.realpath(path)).is_relative_to(self.root)

    def files_under(self, folder: Path) -> list[Path]:
        """Return the files in a folder of the commit, relative to it. A path that is no folder has none."""
        name = f"{self.commit}:{Path(os.path.realpath(folder)).relative_to(self.root).as_posix()}"
        listed = _git(self.root / "any", "ls-tree", "-r", "-z", "--name-only", name) or b""
        paths = [Path(os.fsdecode(each)) for each in listed.split(b"\0") if each]
        return [path for path in paths if ".." not in path.parts and not path.is_absolute()]

    def has(self, path: Path) -> bool:
        real = Path(os.path.realpath(path))
        if not real.is_relative_to(self.root):
            return False
        name = f"{self.commit}:{real.relative_to(self.root).as_posix()}"
        return _git(self.root / "any", "cat-file", "-t", name) == b"blob\n"

    def read(self, path: Path, span: Span | None, most: int) -> bytes:
        real = Path(os.path.realpath(path))
        if not real.is_relative_to(self.root):
            return super().read(path, span, most)  # Outside the repository there is only the one version.
        name = f"{self.commit}:{real.relative_to(self.root).as_posix()}"
        if int(_git(self.root / "any", "cat-file", "-s", name) or 0) > most:
            raise limits.too_much(span, f"{path} is over the limit of {most // 10**6} MB", "trim it")
        if (data := _git(self.root / "any", "cat-file", "blob", name)) is None:
            raise error(span, f"there is no file {path} at revision {self.revision}", "check the path and the revision")
        return data


def _loader_near(path: Path, revision: str) -> _AtRevision | None:
    """Return a loader for the repository that holds the path, or None if there is no such repository or revision."""
    root = _git(path, "rev-parse", "--show-toplevel")
    commit = root and _git(path, "rev-parse", "--verify", "--quiet", "--end-of-options", f"{revision}^{{commit}}")
    if not root or not commit:
        return None
    return _AtRevision(revision, commit.decode().strip(), Path(os.path.realpath(os.fsdecode(root.rstrip(b"\n")))))


def _locate(revision: str, written: str) -> tuple[Path, _AtRevision]:
    """Take the path from the repository's root, as git does, and failing that from the current folder."""
    is_from_here = os.path.isabs(written) or written.replace("\\", "/").startswith(("./", "../"))
    if not is_from_here and (loader := _loader_near(Path("any"), revision)) and loader.has(loader.root / written):
        return Path(os.path.relpath(loader.root / written)), loader
    if loader := _loader_near(Path(written), revision):
        return Path(written), loader
    raise error(None, f"`{revision}` is neither a file nor a git revision", "name a spec, REVISION:PATH, or REVISION")


@dataclass(frozen=True)
class Version:
    """A version is a spec or a book as it is on disk, or as it was at a git `revision`."""

    path: Path
    loader: Loader = field(default_factory=Loader)
    revision: str | None = None

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except ThieleError as problem:
            if self.revision is None:
                raise
            note = Diagnostic(None, f"this is at revision {self.revision}", severity="note")
            raise ThieleError(*problem.diagnostics, note) from None

    def spec(self) -> Spec:
        with self.named_in_errors():
            return compile_file(self.path, self.loader)

    @contextmanager
    def on_disk(self, path: Path) -> Iterator[Path]:
        """Yield where this version of a policy file, or of a folder of them, can be read."""
        if not isinstance(self.loader, _AtRevision) or not self.loader.holds(path):
            yield path
            return
        with tempfile.TemporaryDirectory(prefix="thiele-") as folder:
            copy = Path(folder, path.name)
            for inner in self.loader.files_under(path) or [Path()]:
                (copy / inner).parent.mkdir(parents=True, exist_ok=True)
                (copy / inner).write_bytes(self.loader.read(path / inner, None, _MOST_POLICY_BYTES))
            yield copy


def version_of(side: str, other: str) -> Version:
    """Find one side of a diff: a file, REVISION:PATH, or a revision alone, which takes the other side's path."""
    if os.path.exists(side) or (":" not in side and side.endswith((".contract", ".book"))):
        return Version(Path(side))
    revision, _, path = side.partition(":")
    if not path and os.path.exists(other):
        path = os.path.join(os.curdir, other)
    if not (path := path or other.partition(":")[2]):
        raise error(None, f"neither `{side}` nor `{other}` names a spec", "name a file, or REVISION:PATH")
    return Version(*_locate(revision, path), revision)
