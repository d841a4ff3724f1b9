"""This module compiles a spec as it was at a git revision, with its imports and tables from the same revision."""

import os
import subprocess
from pathlib import Path

from thiele import limits
from thiele.check.checker import Spec, compile_file
from thiele.check.loader import Loader
from thiele.errors import Diagnostic, Span, ThieleError, error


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


def _compile_at(revision: str, written: str) -> Spec:
    path, loader = _locate(revision, written)
    try:
        return compile_file(path, loader)
    except ThieleError as problem:
        raise ThieleError(
            *problem.diagnostics, Diagnostic(None, f"this is at revision {revision}", severity="note")
        ) from None


def compile_side(side: str, other: str) -> Spec:
    """Compile one side of a diff: a file, REVISION:PATH, or a revision alone, which takes the other side's path."""
    if os.path.exists(side) or (":" not in side and side.endswith(".contract")):
        return compile_file(Path(side))
    revision, _, path = side.partition(":")
    if path:
        return _compile_at(revision, path)
    if os.path.exists(other):
        return _compile_at(revision, os.path.join(os.curdir, other))
    if ":" in other:
        return _compile_at(revision, other.partition(":")[2])
    raise error(None, f"neither `{side}` nor `{other}` names a spec", "name a file, or REVISION:PATH")
