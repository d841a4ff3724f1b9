"""Writing frames to CSV, Parquet or Excel, a batch at a time."""

import datetime
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import polars as pl

from thiele.errors import error

Write = Callable[[pl.DataFrame], None]

_EXCEL_ROWS = 1_048_575


@contextmanager
def _csv(draft: Path) -> Iterator[Write]:
    with draft.open("wb") as file:
        is_first = True

        def write(frame: pl.DataFrame) -> None:
            nonlocal is_first
            frame.write_csv(file, include_header=is_first)
            is_first = False

        yield write


@contextmanager
def _parquet(draft: Path) -> Iterator[Write]:
    import pyarrow.parquet

    writer: pyarrow.parquet.ParquetWriter | None = None

    def write(frame: pl.DataFrame) -> None:
        nonlocal writer
        table = frame.to_arrow()
        # Present values hardly ever repeat, so a dictionary of them is wasted work.
        writer = writer or pyarrow.parquet.ParquetWriter(draft, table.schema, use_dictionary=False)
        writer.write_table(table)

    try:
        yield write
    finally:
        if writer:
            writer.close()


@contextmanager
def _excel(draft: Path) -> Iterator[Write]:
    import xlsxwriter

    with draft.open("wb") as file:
        book = xlsxwriter.Workbook(file, {"constant_memory": True})
        sheet, bold = book.add_worksheet(), book.add_format({"bold": True})
        money, day = book.add_format({"num_format": "#,##0.00####"}), book.add_format({"num_format": "yyyy-mm-dd"})
        sheet.freeze_panes(1, 1)
        written = 0

        def write(frame: pl.DataFrame) -> None:
            nonlocal written
            if written + len(frame) > _EXCEL_ROWS:
                raise error(None, f"a worksheet holds at most {_EXCEL_ROWS:,} rows", "write .parquet or .csv")
            for column, name in enumerate(frame.columns if not written else ()):
                sheet.set_column(column, column, max(len(name) + 2, 16))
                sheet.write_string(0, column, name, bold)
            for row in frame.iter_rows():
                written += 1
                for column, value in enumerate(row):
                    # A spreadsheet would round an id of more than 15 digits.
                    if isinstance(value, str) or (isinstance(value, int) and abs(value) >= 10**15):
                        sheet.write_string(written, column, str(value))
                    elif isinstance(value, datetime.date):
                        sheet.write_datetime(written, column, value, day)
                    elif value is not None:
                        sheet.write_number(written, column, value, money if isinstance(value, float) else None)

        try:
            yield write
        finally:
            book.close()


_BY_SUFFIX = {".csv": _csv, ".parquet": _parquet, ".xlsx": _excel}


def writer_for(path: Path) -> Callable[[Path], AbstractContextManager[Write]]:
    if path.suffix.lower() not in _BY_SUFFIX:
        raise error(None, f"cannot tell what to write {path} as", "name a file that ends in .csv, .parquet or .xlsx")
    return _BY_SUFFIX[path.suffix.lower()]
