"""Reading users' files in whatever encoding they were saved, and writing ours whole or not at all."""

import codecs
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from thiele.errors import Span, error, nearest
from thiele.limits import too_much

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
    """By its byte-order mark, else UTF-16 by its zero bytes, else UTF-8 if valid, else Windows-1252."""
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
    """The text, with every kind of line end as a line feed."""
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise error(span, f"{name} is not text in UTF-8, UTF-16 or Windows-1252", "save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")


def refuse_overwriting(path: Path, inputs: Iterable[str | Path]) -> None:
    if os.path.realpath(path) in map(os.path.realpath, inputs):
        raise error(
            None, f"{path} is one of the files that this run reads or writes", "choose another name for the output"
        )


@contextmanager
def replacing(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """A draft beside `path`, which takes its place only if the block ends well."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{target.stem}.{os.getpid()}.part{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            raise error(None, f"cannot write {path}: it is not a file", "name a file to write")
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.touch()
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
    except OSError as problem:
        reason = problem.strerror or problem
        raise error(None, f"cannot write {path}: {reason}", "check the folder and its permissions") from None


def write_text(path: Path, text: str, overwrite: bool = True) -> None:
    with replacing(path, overwrite) as draft:
        draft.write_bytes(text.encode())


def cache_folder() -> Path | None:
    """The user's own cache folder, or None where there is none to be had."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "thiele"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
