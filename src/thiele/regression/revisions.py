"""A spec as it was at a git revision, with its imports and tables from the same one."""

import os
import subprocess
from pathlib import Path

from thiele import limits
from thiele.check.checker import compile_file
from thiele.check.loader import Loader
from thiele.check.program import Program
from thiele.errors import Diagnostic, Span, ThieleError, error


def _git(near: Path, *arguments: str) -> bytes | None:
    folder = next(folder for folder in Path(os.path.realpath(near)).parents if folder.is_dir())
    try:
        done = subprocess.run(["git", *arguments], cwd=folder, capture_output=True, check=False)
    except (OSError, ValueError):
        raise error(None, "a revision is read with git, which did not run", "install git, or name two files") from None
    return None if done.returncode else done.stdout


class _AtRevision(Loader):
    def __init__(self, revision: str, commit: str, root: Path) -> None:
        self.revision, self.commit, self.root = revision, commit, root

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


def _compile_at(revision: str, path: Path) -> Program:
    root = _git(path, "rev-parse", "--show-toplevel")
    commit = root and _git(path, "rev-parse", "--verify", "--quiet", "--end-of-options", f"{revision}^{{commit}}")
    if not root or not commit:
        raise error(
            None, f"`{revision}` is neither a file nor a git revision", "name a spec, REVISION:PATH, or REVISION"
        )
    loader = _AtRevision(revision, commit.decode().strip(), Path(os.path.realpath(os.fsdecode(root.rstrip(b"\n")))))
    try:
        loader.read(path, None, limits.SPEC_BYTES)
    except ThieleError:  # git itself takes a path from the top of the repository.
        path = path if path.exists() else Path(os.path.relpath(loader.root / path))
    try:
        return compile_file(path, loader)
    except ThieleError as problem:
        raise ThieleError(
            *problem.diagnostics, Diagnostic(None, f"this is at revision {revision}", severity="note")
        ) from None


def compile_side(side: str, other: str) -> Program:
    """A side is a file, REVISION:PATH, or a revision alone, which takes the other side's path."""
    if os.path.exists(side) or (":" not in side and side.endswith(".contract")):
        return compile_file(Path(side))
    revision, _, path = side.partition(":")
    if not path and not os.path.exists(other) and ":" not in other:
        raise error(None, f"neither `{side}` nor `{other}` names a spec", "name a file, or REVISION:PATH")
    return _compile_at(revision, Path(path or (other if os.path.exists(other) else other.partition(":")[2])))
