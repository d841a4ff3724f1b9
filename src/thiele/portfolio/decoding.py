"""A text file of any size is decoded here, whether or not it is in gzip."""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from thiele.files import encoding_of
from thiele.tables.life_table import BadTableError
from thiele.tables.workbooks import is_workbook

_AT_ONCE = 8_000_000  # bytes
_AS_WINDOWS = "thiele: Windows-1252 among UTF-8"


def _as_windows(problem: UnicodeError) -> tuple[str, int]:
    if not isinstance(problem, UnicodeDecodeError):
        raise problem
    return problem.object[problem.start : problem.end].decode("cp1252"), problem.end


codecs.register_error(_AS_WINDOWS, _as_windows)


class TextFile:
    """A text file knows its encoding, for which it is read once to its end: an odd letter may come anywhere."""

    def __init__(self, path: Path) -> None:
        self._path, self.doubts = path, list[str]()
        with self._unpacked() as (content, _):
            head = content.read(_AT_ONCE)
            if is_workbook(head) or head.startswith(b"PAR1"):
                raise BadTableError("it is a packed workbook or Parquet file", "unpack it first")
            self._encoding, self._errors = encoding_of(head), "strict"
            if self._encoding == "cp1252" or (self._encoding == "utf-8" and not _is_utf8(head, content)):
                self._guess_encoding(head)

    def _guess_encoding(self, head: bytes) -> None:
        """It is not all UTF-8. It is mostly so if a few letters were typed into it with another program."""
        text = head.decode(errors="replace")
        strays = text.count("\ufffd")
        if len(text) - len(text.encode("ascii", "ignore")) > 5 * max(strays, 1):
            self._encoding, self._errors = "utf-8", _AS_WINDOWS
            self.doubts.append("it is UTF-8 but for some letters, which are read as Windows-1252: save it as UTF-8")
            return
        self._encoding = "cp1252"
        # Windows-1252 is a poor guess for text with runs of accented letters, or with UTF-8 in it.
        if re.search(rb"[\x80-\xff]{4}|[\xc2-\xc5][\x80-\xbf]", head):
            self.doubts.append("it is read as Windows-1252, which may garble its text: save it as UTF-8")

    @contextmanager
    def _unpacked(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        with self._path.open("rb") as file:
            if file.peek(2).startswith(b"\x1f\x8b"):
                with gzip.GzipFile(fileobj=file) as content:
                    yield cast(IO[bytes], content), file
            else:
                yield file, file

    @contextmanager
    def opened(self) -> Iterator[tuple[IO[str], IO[bytes]]]:
        """The text, with line feeds for line ends, and the file itself, whose position says how much has been read."""
        with self._unpacked() as (content, file):
            yield io.TextIOWrapper(content, self._encoding, self._errors), file

    def first_lines(self) -> list[str]:
        with self.opened() as (text, _):
            return text.readlines(2_000_000)[:300]


def _is_utf8(data: bytes, rest: IO[bytes]) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while data:
            decoder.decode(data)
            data = rest.read(_AT_ONCE)
    except UnicodeDecodeError:
        return False
    return True
