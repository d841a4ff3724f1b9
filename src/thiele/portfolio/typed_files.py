"""Data frames and Parquet files are read here. Their columns have types, and they have no titles or notes."""

import re
import uuid
from bisect import bisect_left
from collections.abc import Collection, Iterator
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import numpy as np
import polars as pl

from thiele.errors import listing
from thiele.portfolio.pieces import Piece, Policies
from thiele.tables.life_table import BadTableError

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


def _from_arrow(column: "pa.Array") -> pl.Series:
    """Types that polars lacks become text, or floats if they have decimals."""
    import pyarrow as pa

    if isinstance(column.type, pa.BaseExtensionType):
        column = column.storage
    if pa.types.is_decimal256(column.type):
        text = pl.Series(column.cast(pa.string()))
        return text.cast(pl.Float64) if column.type.scale else text
    if pa.types.is_float16(column.type):
        column = column.cast(pa.float32())
    if column.type == pa.binary(16):
        return pl.Series([cell and str(uuid.UUID(bytes=cell)) for cell in column.to_pylist()], dtype=pl.String)
    return pl.Series(column)


def _flat(series: pl.Series, header: str) -> pl.Series:
    if series.dtype.is_nested() or series.dtype == pl.Duration:
        message = f"column `{header}` is of type {series.dtype}"
        raise BadTableError(message, "give one number, text or date in each cell")
    if series.dtype == pl.Object:
        return pl.Series([None if cell is None else str(cell) for cell in series], dtype=pl.String)
    if series.dtype == pl.Binary:
        try:
            return series.cast(pl.String)
        except pl.exceptions.PolarsError:
            return series.bin.encode("hex")
    return series


class Frame(Policies):
    """A frame is policies that are in memory already, in polars or pandas."""

    name = "the policies"

    def __init__(self, frame: "pl.DataFrame | pd.DataFrame") -> None:
        if not isinstance(frame, pl.DataFrame):
            # A named pandas index is a column like any other.
            levels = [name for name in frame.index.names if name and name not in frame.columns]
            frame = frame.reset_index(levels) if levels else frame
        self._frame = frame
        self.headers = [str(header) for header in frame.columns]

    def _column(self, position: int) -> pl.Series:
        if isinstance(self._frame, pl.DataFrame):
            series = self._frame.to_series(position)
            return _from_arrow(series.to_arrow()) if type(series.dtype).__name__ == "Extension" else series
        import pyarrow as pa

        column = self._frame.iloc[:, position]
        try:
            array = pa.array(column, from_pandas=True)
        except (TypeError, ValueError, OverflowError, NotImplementedError):  # Objects may mix numbers and text.
            array = None
        # Arrow stores a pandas period as a count, which must not be taken for a number.
        if array is None or str(array.type).startswith("extension<pandas."):
            return pl.Series(column.astype("string").to_numpy(na_value=None).tolist(), dtype=pl.String)
        return _from_arrow(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array)

    def pieces(self, positions: Collection[int], size: int) -> Iterator[Piece]:
        frame = pl.DataFrame({str(at): _flat(self._column(at), self.headers[at]) for at in positions})
        for piece in Piece(frame, np.arange(1, len(self._frame) + 1)).split(size):
            self.done = piece.rows[-1] / len(self._frame)
            yield piece


class _Part:
    """A part is one Parquet file, with the columns that are kept outside its data.

    Those are a pandas range index, which is in its metadata, and the `name=value` folders that it lies in.
    """

    def __init__(self, path: Path, folders: Collection[str]) -> None:
        import pyarrow.parquet

        with pyarrow.parquet.ParquetFile(path) as file:
            self.path, self.schema, self.length = path, file.schema_arrow, file.metadata.num_rows
        self.ranges: dict[str, range] = {}
        for index in (self.schema.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, dict) and index.get("name") and index["name"] not in self.schema.names:
                self.ranges[str(index["name"])] = range(index["start"], index["stop"], index["step"])
        pairs = [unquote(folder).split("=", 1) for folder in folders if "=" in folder]
        self.constants = {name: value for name, value in pairs if name not in self.schema.names}
        self.headers: list[str] = [*self.schema.names, *self.ranges, *self.constants]

    def _column(self, header: str, batch: "pa.RecordBatch", start: int, schema: "pa.Schema") -> pl.Series:
        if header in self.constants:
            value = self.constants[header].replace("__HIVE_DEFAULT_PARTITION__", "")
            return pl.repeat(value, batch.num_rows, eager=True)
        if (index := self.ranges.get(header)) is None:
            column, shared_type = batch[header], schema.field(header).type
            return _flat(_from_arrow(column if column.type == shared_type else column.cast(shared_type)), header)
        if len(index) != self.length:
            message = f"its pandas index `{header}` has {len(index):,} values for {self.length:,} rows"
            raise BadTableError(message, "save it again with the index as a column")
        return pl.Series(index[start : start + batch.num_rows])

    def frames(self, wanted: dict[int, str], size: int, schema: "pa.Schema") -> Iterator[tuple[pl.DataFrame, int]]:
        import pyarrow.parquet

        start, stored = 0, [header for header in wanted.values() if header in self.schema.names]
        with pyarrow.parquet.ParquetFile(self.path, pre_buffer=False, buffer_size=1 << 20) as file:
            for batch in file.iter_batches(size, columns=stored or self.schema.names[:1], use_threads=False):
                columns = {str(at): self._column(header, batch, start, schema) for at, header in wanted.items()}
                yield pl.DataFrame(columns), batch.num_rows
                start += batch.num_rows


def _part_paths(folder: Path) -> list[Path]:
    """The files in the order of their numbers, but for the markers and checksums that writers leave beside them."""
    if (folder / "_delta_log").exists():
        raise BadTableError("it is a Delta table, whose parts may hold deleted rows", "export it as plain Parquet")
    paths = []
    for path in folder.rglob("*"):
        if path.is_file() and not any(name.startswith(("_", ".")) for name in path.relative_to(folder).parts):
            with path.open("rb") as file:
                if file.read(4) != b"PAR1":
                    message = f"it is a folder, and {path.relative_to(folder)} in it is not a Parquet file"
                    raise BadTableError(message, "name a file, or a folder that holds only Parquet parts")
            paths.append(path)
    if not paths:
        raise BadTableError("it is a folder with no Parquet files", "name a file, or a folder of Parquet parts")
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


class Parquet(Policies):
    """Parquet policies are one file, or a folder of parts that have the same columns."""

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        if path.is_dir():
            self._parts = [_Part(each, each.relative_to(path).parts[:-1]) for each in _part_paths(path)]
        else:
            self._parts = [_Part(path, ())]
        self.headers = self._parts[0].headers
        self._starts = [0, *accumulate(part.length for part in self._parts)]
        self._schema = self._shared_schema()

    def _shared_schema(self) -> "pa.Schema":
        import pyarrow as pa

        first, *others = self._parts
        for part in others:
            if differing := sorted(set(part.headers) ^ set(first.headers)):
                message = f"only one of {first.path.name} and {part.path.name} has {listing(differing, 'and')}"
                raise BadTableError(message, "keep only parts with the same columns in the folder")
        try:
            schemas = [part.schema for part in self._parts]
            return pa.unify_schemas(schemas, promote_options="permissive") if others else first.schema
        except pa.ArrowException as problem:
            raise BadTableError(f"its parts disagree: {problem}", "save the column with one type in all") from None

    def pieces(self, positions: Collection[int], size: int) -> Iterator[Piece]:
        start, wanted = 0, {position: self.headers[position] for position in positions}
        for part in self._parts:
            for frame, length in part.frames(wanted, size, self._schema):
                self.done = (start + length) / self._starts[-1]
                yield Piece(frame, np.arange(start + 1, start + length + 1))
                start += length

    def locate(self, row: int) -> tuple[str, int]:
        index = bisect_left(self._starts, row) - 1
        return str(self._parts[index].path), row - self._starts[index]
