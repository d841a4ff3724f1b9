"""Policy files of text are read here: delimited ones, and Prophet's model point files."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from thiele.arrays import Indexes
from thiele.portfolio.decoding import TextFile
from thiele.portfolio.pieces import Piece, Policies, header_index, known_count, plain_name
from thiele.tables import sheets
from thiele.tables.life_table import BadTableError

_AT_ONCE = 8_000_000  # letters
_LONGEST_QUOTE = 100  # lines
_SPACED = re.compile(r'"[^"]*"|\S+')
_PROPHET_HEADER = re.compile(r'"?!\d*"?\s*([,;\t])')
_PROPHET_ROW = re.compile(r'\s*"?\*')
_TOO_MANY = "it has more values than the header has columns", "put quotes around a value that has `{}` in it"
_TOO_FEW = "it has fewer values than the header has columns", "separate the columns with commas or tabs"


def _records(text: str, delimiter: str, first_row: int) -> Iterator[tuple[int, list[str]]]:
    """Each record's first row and its fields. This is slow, but copes with odd quoting and line ends in quotes."""
    if delimiter == " ":
        for row, line in enumerate(io.StringIO(text), first_row):
            yield row, [word.strip('"') for word in _SPACED.findall(line)]
        return
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    row = first_row
    try:
        for fields in reader:
            yield row, fields
            row = first_row + reader.line_num
    except csv.Error as problem:
        raise BadTableError(f"row {row} cannot be read: {problem}", "check its quotes") from None


def _field_counts(data: bytes, delimiter: str) -> tuple[Indexes, Indexes] | None:
    """How many fields each line has, and where it ends; or None if a quote is open at the end of a line."""
    letters = np.frombuffer(data, np.uint8)
    ends, is_delimiter = np.flatnonzero(letters == ord("\n")), letters == ord(delimiter)
    if b'"' in data:
        is_quoted = np.logical_xor.accumulate(letters == ord('"'))
        if is_quoted[ends].any():
            return None
        is_delimiter &= ~is_quoted
    return np.diff(np.flatnonzero(is_delimiter).searchsorted(ends), prepend=0) + 1, ends


def _may_hold_split_number(fields: Sequence[str]) -> bool:
    """Whether two fields side by side could be one number, such as 100,000, that lacks its quotes."""
    return any(re.fullmatch(r"\W*[1-9]\d{0,2},\d{3}(\.\d+)?\W*", f"{left},{right}") for left, right in pairwise(fields))


class Text(Policies):
    """A text file is read a few megabytes at a time, and all its columns are text."""

    is_typed_by_people = True

    def __init__(self, path: Path, file: TextFile, known: Sequence[str]) -> None:
        self.path, self.name, self._file = path, str(path), file
        lines = file.first_lines()
        self.delimiter, self.header_row, self.headers = self._header(lines, known)
        self._needs_last_column = bool(known_count(self.headers[-1:], known))
        self._width = self._usual_width(lines[self.header_row - 1 :])

    def _header(self, lines: list[str], known: Sequence[str]) -> tuple[str, int, list[str]]:
        # One column has no delimiter to find, and any comma in it is a decimal or a thousands mark.
        is_single = any(plain_name(line.strip('"\n')) in map(plain_name, known) for line in lines[:1])
        delimiter = "\t" if is_single else sheets.find_delimiter(lines)
        rows = list(sheets.split_lines(lines, delimiter))
        texts = [[sheets.cell_text(cell) for cell in row.cells] for row in rows]
        index = header_index(texts, known)
        return delimiter, rows[index].number, texts[index]

    def _usual_width(self, lines: list[str]) -> int:
        """The header's number of fields, or more if the writer ends every row with a delimiter."""
        if self.delimiter == " ":
            return len(self.headers)
        header, *rows = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        width = max(len(header), len(self.headers))
        rows = [fields for fields in rows if sum(map(bool, fields)) > 1]
        if self.delimiter == "," and not self._needs_last_column and all(map(_may_hold_split_number, rows)):
            return width
        return max(width, min(map(len, rows), default=0))

    def _is_too_wide(self, fields: list[str]) -> bool:
        if any(field.strip() for field in fields[len(self.headers) :]):
            return True
        if len(fields) <= self._width or not any(field.strip() for field in fields[1:]):
            return False
        # Even an empty field too many may have been pushed there, from a last column that can be blank.
        return not self._needs_last_column or (self.delimiter == "," and _may_hold_split_number(fields))

    def _piece(self, frame: pl.DataFrame, rows: Indexes, too_wide: list[int], too_narrow: list[int]) -> Piece:
        too_many = _TOO_MANY[0], _TOO_MANY[1].format("a tab" if self.delimiter == "\t" else self.delimiter)
        return Piece(frame[:, : len(self.headers)], rows, {too_many: too_wide, _TOO_FEW: too_narrow})

    def _parse_quickly(self, text: str, first_row: int) -> Piece | None:
        data = text.encode()
        if self.delimiter == " " or not self.delimiter.isascii():
            return None
        if (b'"' in data and f'{self.delimiter} "' in text) or not (counted := _field_counts(data, self.delimiter)):
            return None
        (counts, ends), names = counted, [str(position) for position in range(self._width)]
        header = (self.delimiter.join(names) + "\n").encode()
        try:
            frame = pl.read_csv(header + data, separator=self.delimiter, infer_schema=False, truncate_ragged_lines=True)
        except pl.exceptions.PolarsError:
            return None
        if len(frame) != len(ends):
            return None
        is_suspect = counts > self._width
        for name in names[len(self.headers) :]:
            is_suspect |= frame[name].is_not_null().to_numpy()
        too_wide = []
        for index in np.flatnonzero(is_suspect).tolist():
            line = data[ends[index - 1] + 1 if index else 0 : ends[index] + 1].decode()
            records = _records(line, self.delimiter, first_row + index)
            too_wide += [row for row, fields in records if self._is_too_wide(fields)]
        return self._piece(frame, np.arange(first_row, first_row + len(frame)), too_wide, [])

    def _parse_slowly(self, text: str, first_row: int) -> Piece:
        records, width = list(_records(text, self.delimiter, first_row)), len(self.headers)
        cells = [fields[:width] + [""] * (width - len(fields)) for _, fields in records]
        frame = pl.DataFrame(cells, schema=dict.fromkeys(map(str, range(width)), pl.String), orient="row")
        too_wide = [row for row, fields in records if self._is_too_wide(fields)]
        too_narrow = [row for row, fields in records if self.delimiter == " " and len(fields) < width]
        return self._piece(frame, np.array([row for row, _ in records]), too_wide, too_narrow)

    def _parse(self, text: str, first_row: int) -> Piece:
        return self._parse_quickly(text, first_row) or self._parse_slowly(text, first_row)

    def _texts(self) -> Iterator[str]:
        """What is under the header, in parts that end with a whole record and its line end."""
        with self._file.opened() as (file, raw):
            length = self.path.stat().st_size
            for _ in range(self.header_row):
                file.readline()
            text = file.read(_AT_ONCE)
            while text:
                text += file.readline()
                for _ in range(_LONGEST_QUOTE if '"' in text and text.count('"') % 2 else 0):
                    text += (more := file.readline())
                    if more.count('"') % 2:
                        break
                self.done = raw.tell() / length
                following = file.read(_AT_ONCE)
                if not following.strip("\n\x1a") and len(following) < _AT_ONCE:
                    text, following = text.rstrip("\n\x1a") + "\n", ""
                yield text
                text = following

    def pieces(self, positions: Collection[int], size: int) -> Iterator[Piece]:
        row = self.header_row + 1
        for text in self._texts():
            yield from self._parse(text, row).split(size)
            row += text.count("\n")

    def doubts(self) -> list[str]:
        return self._file.doubts


class ModelPoints(Text):
    """A Prophet model point file has a header that starts with `!` and rows that start with `*`.

    Its other lines, such as `VARIABLE_TYPES` and `##END##`, are passed over.
    """

    is_typed_by_people = False

    def _header(self, lines: list[str], known: Sequence[str]) -> tuple[str, int, list[str]]:
        index, found = next((i, found) for i, line in enumerate(lines) if (found := _PROPHET_HEADER.match(line)))
        stated = re.search(r"(?im)^NUMLINES\W+(\d{1,12})", "".join(lines))
        self._stated_rows, self._found_rows = int(stated[1]) if stated else None, 0
        self._header_line = lines[index].strip()
        _, *cells = next(sheets.split_lines([lines[index]], found[1])).cells
        return found[1], index + 1, ["", *map(sheets.cell_text, cells)]

    def _usual_width(self, lines: list[str]) -> int:
        return super()._usual_width([lines[0], *filter(_PROPHET_ROW.match, lines)])

    def _parse(self, text: str, first_row: int) -> Piece:
        if text.startswith("*") and text.count("\n*") + 1 == text.count("\n"):
            return super()._parse(text, first_row)
        lines = text.split("\n")[:-1]
        for row, line in enumerate(lines, first_row):
            if line.startswith("!") and _PROPHET_HEADER.match(line) and line.strip() != self._header_line:
                raise BadTableError(f"row {row} is a second header, unlike the first", "give each its own file")
        is_policy = np.array([bool(_PROPHET_ROW.match(line)) for line in lines])
        kept = "".join(line + "\n" if is_kept else "\n" for line, is_kept in zip(lines, is_policy, strict=True))
        piece = super()._parse(kept, first_row)
        return piece.where(is_policy[piece.rows - first_row])

    def pieces(self, positions: Collection[int], size: int) -> Iterator[Piece]:
        found = 0
        for piece in super().pieces(positions, size):
            found += len(piece.rows)
            yield piece
        self._found_rows = found

    def doubts(self) -> list[str]:
        if self._stated_rows in (None, self._found_rows):
            return super().doubts()
        return [*super().doubts(), f"its NUMLINES is {self._stated_rows:,}, but {self._found_rows:,} rows are read"]


def open_text(path: Path, known: Sequence[str]) -> Text:
    file = TextFile(path)
    lines = file.first_lines()
    is_prophet = any(map(_PROPHET_HEADER.match, lines)) and any(map(_PROPHET_ROW.match, lines))
    return (ModelPoints if is_prophet else Text)(path, file, known)
