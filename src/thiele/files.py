"""This module reads users' files in any common encoding, writes ours whole or not at all, and keeps the cache."""

import codecs
import errno
import hashlib
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from thiele.errors import Span, ThieleError, error, nearest
from thiele.limits import too_much

if sys.platform != "win32":
    import grp
    import pwd

_SOURCE_KINDS = {".contract": "spec", ".book": "book", ".baseline": "baseline"}
_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_DIGEST_BYTES = 32
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path, span: Span | None) -> None:
    try:
        if path.is_file():
            return
        if path.exists():
            raise error(span, f"{path} is not a file", "name a file")
        neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    except (OSError, ValueError) as problem:
        raise error(span, f"cannot read {str(path)!r}: {problem}", "check the path") from None
    itself = Path(span.source.name).name if span else None
    match = nearest(path.name, [name for name in neighbours if name != itself], cutoff=0.8)
    hint = "a path is relative to the file that names it" if span else "check the path"
    raise error(span, f"there is no file {path}", f"did you mean {match}?" if match else hint)


def read_bytes(path: Path, span: Span | None, most: int) -> bytes:
    require_file(path, span)
    try:
        if path.stat().st_size > most:
            raise too_much(span, f"{path} is over the limit of {most // 10**6} MB", "split it, or trim it")
        return path.read_bytes()
    except OSError as problem:
        raise error(span, f"cannot read {path}: {problem.strerror}", "check its permissions") from None


def encoding_of(data: bytes) -> str:
    """Tell the encoding from a byte-order mark or UTF-16's zero bytes. Otherwise try UTF-8, then Windows-1252."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head and head[offset::2].count(0) > len(head) / 4:
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decode(data: bytes, name: str, span: Span | None = None) -> str:
    """Return the text, with every kind of line end as a line feed."""
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise error(span, f"{name} is not text in UTF-8, UTF-16 or Windows-1252", "save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")


def _is_same_file(one: str | Path, other: str | Path) -> bool:
    with suppress(OSError, ValueError):
        return os.path.samefile(one, other)  # This also sees through hard links, and disks that ignore letter case.
    with suppress(ValueError):
        return os.path.realpath(one) == os.path.realpath(other)
    return False


def refuse_overwriting(path: Path, inputs: Iterable[str | Path], *, is_baseline: bool = False) -> None:
    """Refuse an output that is one of the `inputs`, or that has the name of a spec or a baseline.

    The name matters because in `--junit *.contract` the shell makes the first spec the output, and it is never read.
    """
    if any(_is_same_file(path, each) for each in inputs):
        raise error(
            None, f"{path} is one of the files that this run reads or writes", "choose another name for the output"
        )
    for name in (path, Path(os.path.realpath(path))):
        kind = _SOURCE_KINDS.get(name.suffix.lower())
        if kind and not (is_baseline and kind == "baseline"):
            raise error(None, f"cannot write {path}: it names a {kind}", "give the output a name of its own")


def cannot_write(what: object, problem: OSError) -> ThieleError:
    """Return the error for a write that the system refused, with the remedy that suits the cause."""
    # polars gives the system's words, but not its number.
    is_full = any(problem.errno == code or os.strerror(code) in str(problem) for code in _OUT_OF_SPACE)
    remedy = "free some space, or write to another disk" if is_full else "check the folder and its permissions"
    return error(None, f"cannot write {what}: {problem.strerror or problem}", remedy)


def _system_fault(problem: Exception) -> OSError | None:
    """Find the system's refusal behind an exception, since xlsxwriter wraps it in one of its own."""
    for cause in (problem, *problem.args[:1]):
        if isinstance(cause, OSError):
            return cause
    return None


@contextmanager
def replacing(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield an empty draft beside `path`, which takes its place only if the block ends well."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".thiele.{os.urandom(6).hex()}.part{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            raise error(None, f"cannot write {path}: it is not a file", "name a file to write")
        if not target.parent.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(exist_ok=False)
        try:
            yield draft
            if not overwrite:
                path.touch(exist_ok=False)  # This fails if anything has the name, even a broken link.
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except FileExistsError:
        raise error(None, f"cannot write {path}: it already exists", "choose another name, or remove it") from None
    except Exception as problem:
        if fault := _system_fault(problem):
            raise cannot_write(path, fault) from None
        raise


def write_text(path: Path, text: str, overwrite: bool = True) -> None:
    with replacing(path, overwrite) as draft:
        draft.write_bytes(text.encode())


def _is_private(path: Path, is_ancestor: bool = False) -> bool:
    """Tell whether nobody but this user and the administrator can change the file or folder."""
    if sys.platform == "win32":
        return path.is_relative_to(Path.home().resolve())  # Windows keeps each user's profile private.
    status = path.lstat()
    if status.st_uid not in (os.geteuid(), 0) or stat.S_ISLNK(status.st_mode):
        return False
    if is_ancestor and status.st_mode & stat.S_ISVTX:
        return True  # In a folder such as /tmp, only its owner can rename or remove an entry.
    if status.st_mode & stat.S_IWOTH:
        return False
    if status.st_mode & stat.S_IWGRP:
        # Many systems give each user a group of their own, and let it write everything that the user makes.
        group = grp.getgrgid(status.st_gid)
        return group.gr_name == pwd.getpwuid(os.geteuid()).pw_name and not group.gr_mem
    return True


def cache_folder() -> Path | None:
    """Return a cache folder that no other user can write or swap, or None if there is none to be had.

    What is cached is run as code, so every folder above it is checked too. The folder may be read-only or full.
    """
    with suppress(OSError, RuntimeError, KeyError):
        chosen = Path(os.environ.get("XDG_CACHE_HOME", ""))
        base = chosen if chosen.is_absolute() else Path.home() / ".cache"
        base.mkdir(mode=0o700, parents=True, exist_ok=True)
        (base / "thiele").mkdir(mode=0o700, exist_ok=True)
        folder = (base / "thiele").resolve()
        ancestors = () if sys.platform == "win32" else folder.parents
        if _is_private(folder) and all(_is_private(ancestor, is_ancestor=True) for ancestor in ancestors):
            return folder
    return None


def _digest(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + b"\0" + data).digest()


def read_cached(name: str) -> bytes | None:
    """Return what `write_cached` stored, or None if it is missing, damaged or open to another user's changes.

    The name must hold a hash of everything that the content depends on, since nothing else tells when it is stale.
    """
    if (folder := cache_folder()) is None:
        return None
    with suppress(OSError, KeyError):
        if (folder / name).is_file() and _is_private(folder / name):
            stored = (folder / name).read_bytes()
            digest, data = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if digest == _digest(name, data):
                return data
    return None


def write_cached(name: str, data: bytes) -> None:
    """Store the data for later runs if that is possible. A cache that cannot be written only costs time."""
    if (folder := cache_folder()) is None:
        return
    draft = folder / f".{os.urandom(6).hex()}.part"
    with suppress(OSError):
        try:
            draft.touch(mode=0o600, exist_ok=False)
            draft.write_bytes(_digest(name, data) + data)
            draft.replace(folder / name)
        finally:
            draft.unlink(missing_ok=True)
