"""A policy file or a data frame is opened here, whatever its kind."""

import csv
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, cast

import polars as pl

from thiele.errors import error
from thiele.files import require_file
from thiele.portfolio.pieces import Policies
from thiele.portfolio.text_files import open_text
from thiele.portfolio.typed_files import Frame, Parquet
from thiele.portfolio.workbook_files import Workbook
from thiele.tables.life_table import BadTableError
from thiele.tables.workbooks import is_workbook

if TYPE_CHECKING:
    import pandas as pd

_DAMAGED = (OSError, ValueError, EOFError, NotImplementedError, csv.Error, zlib.error)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turns whatever stops a file from being read into an error that names it."""
    try:
        yield
    except BadTableError as problem:
        raise error(None, f"{name}: {problem.args[0]}", problem.args[1]) from None
    except UnicodeDecodeError:
        raise error(None, f"{name} is not text in UTF-8, UTF-16 or Windows-1252", "save it as UTF-8 text") from None
    except (*_DAMAGED, pl.exceptions.PolarsError) as problem:
        remedy = "check that it is a whole CSV, Parquet or Excel file"
        raise error(None, f"cannot read {name}: {problem}", remedy) from None


def _open_file(path: Path, known: Sequence[str], sheet: str | None) -> Policies:
    head = b""
    if not path.is_dir():
        require_file(path, None)
        with path.open("rb") as file:
            head = file.read(8)
    if is_workbook(head):
        return Workbook(path, known, sheet)
    if sheet is not None:
        raise BadTableError("it is not a workbook, so it has no sheets", "leave out --sheet")
    return Parquet(path) if path.is_dir() or head.startswith(b"PAR1") else open_text(path, known)


def open_policies(source: object, known: Sequence[str], sheet: str | None = None) -> Policies:
    """A file is told by its content. `known` has the names that mark the header row."""
    if isinstance(source, pl.LazyFrame):
        source = source.collect()
    if isinstance(source, pl.DataFrame):
        return Frame(source)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return Frame(cast("pd.DataFrame", source))
    if not isinstance(source, str | os.PathLike):
        message = f"policies cannot be read from a {type(source).__name__}"
        raise error(None, message, "give a path, or a polars or pandas frame")
    with reading(str(Path(source))):
        return _open_file(Path(source), known, sheet)
