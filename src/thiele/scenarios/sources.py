"""A source is a CSV file, a Parquet file or one sheet, given as its header and then its rows a batch at a time."""

import codecs
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import pyarrow as pa
from pyarrow import csv, parquet

from thiele import limits
from thiele.errors import ThieleError, nearest
from thiele.files import decode, encoding_of
from thiele.scenarios.cells import Column
from thiele.scenarios.layout import is_header
from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import Cell
from thiele.tables.sheets import Row, cell_text, find_delimiter, split_lines, tidy_rows
from thiele.tables.workbooks import WorkbookFile, is_workbook

_CHUNK_BYTES = 4_000_000
_BATCH_CELLS = 500_000
_SAMPLE_CELLS = 3_000
_TITLE_ROWS = 100


@dataclass(frozen=True)
class Source:
    """Each batch has a column for each cell of `header`. `sample` has a few rows, to tell the decimal mark by."""

    sheet: str
    titles: list[Row]
    header: list[Cell]
    sample: list[Row]
    batches: Iterator[list[Column]]
    delimiter: str = ""
    may_show_percent: bool = False


def sources_of(name: str, data: bytes, sheet: str | None) -> list[Source]:
    """The parts of a file that hold scenarios. Its kind is told from its content."""
    if is_workbook(data):
        return _workbook_sources(data, sheet)
    if sheet is not None:
        raise BadTableError("it is not a workbook, so it has no sheets", "remove `sheet`")
    return [_parquet_source(data) if data.startswith(b"PAR1") else _text_source(name, data)]


def _no_header() -> BadTableError:
    return BadTableError(
        "it has no header that names a scenario column and a time",
        "start with a header such as `scenario,month,equity,cash`",
    )


def _through_header(rows: Iterator[Row]) -> list[Row]:
    """The title rows and then the header, or nothing if there is no header."""
    taken = []
    for row in islice(rows, _TITLE_ROWS):
        taken.append(row)
        if is_header(row.cells):
            return taken
    return []


def _columns(rows: Sequence[Row], width: int) -> list[Column]:
    return [[row.at(at) for row in rows] for at in range(width)]


def _workbook_sources(data: bytes, wanted: str | None) -> list[Source]:
    book = WorkbookFile(data, limits.POLICY_WORKBOOK_BYTES)
    if wanted is not None and wanted not in book.sheet_names:
        match = nearest(wanted, book.sheet_names)
        remedy = f'did you mean "{match}"?' if match else f"its sheets are {', '.join(book.sheet_names)}"
        raise BadTableError(f'it has no sheet "{wanted}"', remedy)
    sources = []
    for name in book.sheet_names if wanted is None else [wanted]:
        rows = tidy_rows(book.grid(name).rows)
        if top := _through_header(rows):
            header = top[-1].cells
            sample = list(islice(rows, _SAMPLE_CELLS // len(header) + 2))
            batches = _row_batches(chain(sample, rows), len(header))
            sources.append(Source(name, top[:-1], header, sample, batches, "", book.may_show_percent))
    if not sources:
        raise _no_header()
    return sources


def _row_batches(rows: Iterator[Row], width: int) -> Iterator[list[Column]]:
    while batch := list(islice(rows, _BATCH_CELLS // width + 1)):
        yield _columns(batch, width)


def _damaged(problem: Exception) -> BadTableError:
    return BadTableError(f"it is not a Parquet file that can be read ({str(problem)[:80]})", "write it again")


def _parquet_source(data: bytes) -> Source:
    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        names = file.schema_arrow.names
    except (pa.ArrowException, OSError) as problem:
        raise _damaged(problem) from None
    kept = [at for at, name in enumerate(names) if not name.startswith("__index_level_")]  # pandas adds these.
    header: list[Cell] = [names[at] for at in kept]
    if not is_header(header):
        raise _no_header()

    def batches() -> Iterator[list[Column]]:
        try:
            for batch in file.iter_batches(batch_size=_BATCH_CELLS // len(header) + 1, use_threads=False):
                yield [batch.column(at) for at in kept]
        except (pa.ArrowException, OSError) as problem:
            raise _damaged(problem) from None

    return Source("", [], header, [], batches())


def _text_source(name: str, data: bytes) -> Source:
    chunks = _chunks(name, data)
    first = next(chunks, b"")
    lines = first.split(b"\n", 2 * _TITLE_ROWS)
    top_lines = [line.decode() + "\n" for line in lines[: 2 * _TITLE_ROWS]]
    for delimiter in _likely_delimiters(top_lines):
        if top := _through_header(split_lines(top_lines, delimiter)):
            break
    else:
        raise _no_header()
    header = top[-1]
    body = b"\n".join(lines[header.number :])
    # The first rows may all be at time 0, where the numbers are round, so the sample has later ones too.
    body_lines = body.splitlines()
    spacing = len(body_lines) * len(header.cells) // _SAMPLE_CELLS + 1
    sample = list(split_lines((line.decode() for line in body_lines[::-spacing]), delimiter))
    batches = _text_batches(chain([body], chunks), header, delimiter)
    return Source("", top[:-1], header.cells, sample, batches, delimiter)


def _likely_delimiters(lines: list[str]) -> Iterator[str]:
    """The delimiters to look for the header with. A space comes last, since a title may read like a header."""
    yield from (delimiter for delimiter in "\t;|," if any(delimiter in line for line in lines))
    yield find_delimiter(lines[:20])
    yield " "


def _chunks(name: str, data: bytes) -> Iterator[bytes]:
    """The text as UTF-8 with line feeds, in pieces of whole lines, so that it is never copied all at once."""
    encoding = encoding_of(data[:400])
    pieces: Iterable[bytes] = (data[at : at + _CHUNK_BYTES] for at in range(0, len(data), _CHUNK_BYTES))
    if encoding.startswith(("utf-16", "utf-32")):
        pieces = (text.encode() for text in codecs.iterdecode(pieces, encoding))
    try:
        rest = b""
        for piece in pieces:
            text = rest + piece
            # A last carriage return waits, since its line feed may open the next piece.
            end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
            rest = text[end:]
            if end:
                yield _plain(name, text[:end])
        yield _plain(name, rest)
    except (ThieleError, UnicodeError):
        raise BadTableError("it is not CSV, Parquet or Excel", "unpack it, or save it as UTF-8 CSV") from None


def _plain(name: str, text: bytes) -> bytes:
    is_plain = text.isascii() and not any(byte in text for byte in (b"\r", b"\0", b"\x1a"))
    return text if is_plain else decode(text, name).encode()


def _text_batches(chunks: Iterator[bytes], header: Row, delimiter: str) -> Iterator[list[Column]]:
    width, lines_before = len(header.cells), header.number
    for chunk in chunks:
        yield _regular_columns(chunk, width, delimiter) or _irregular_columns(chunk, width, delimiter, lines_before)
        lines_before += chunk.count(b"\n")


def _regular_columns(chunk: bytes, width: int, delimiter: str) -> list[Column] | None:
    """The columns of text in which every row has as many cells as the header, or else None."""
    if delimiter == " " or b'="' in chunk or f'{delimiter} "'.encode() in chunk:
        return None
    return _split(chunk, width, delimiter) or _split(chunk.replace(f"{delimiter}\n".encode(), b"\n"), width, delimiter)


def _split(chunk: bytes, width: int, delimiter: str) -> list[Column] | None:
    names = [str(at) for at in range(width)]
    try:
        table = csv.read_csv(
            pa.BufferReader(chunk),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(chunk) + 1),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _irregular_columns(chunk: bytes, width: int, delimiter: str, lines_before: int) -> list[Column]:
    rows = list(split_lines(io.StringIO(chunk.decode()), delimiter))
    for row in rows:
        if len(row.cells) > width and not cell_text(row.cells[0]).startswith("#"):
            raise BadTableError(
                f"row {lines_before + row.number} has {len(row.cells)} values under {width} headers",
                "give every column a header, and put quotes round a number that has a comma in it",
            )
    return [pa.array(column, pa.string()) for column in _columns(rows, width)]
