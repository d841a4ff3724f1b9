"""One policy of a file is found here by its id, and valued by itself, so that its figures can be traced."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from thiele import limits
from thiele.arrays import Indexes
from thiele.engine import Engine
from thiele.errors import Diagnostic, ThieleError, error
from thiele.ir.book import Skip
from thiele.portfolio.batch import Batch, in_force_evaluator, value_batch
from thiele.portfolio.cell_texts import as_texts
from thiele.portfolio.products import Product
from thiele.portfolio.reader import PieceCells
from thiele.portfolio.row_faults import row_list
from thiele.portfolio.run import Run
from thiele.results.valuation import Point
from thiele.results.working import Working, working_of

_PIECE = 100_000
_MOST_NAMESAKES = 50  # Rows with one id that are looked at, to see whether all but one are skipped.


@dataclass(frozen=True)
class Row:
    """A row of the policy file: its number there, its policy's id, and each header with its cell as text."""

    number: int
    id: str
    cells: list[tuple[str, str]]


@dataclass(frozen=True)
class SkippedPolicy:
    """A row that the book leaves out, with the rule that does so."""

    row: Row
    rule: Skip


@dataclass(frozen=True)
class ValuedPolicy:
    """A row as a batch of one, with the `results` that a whole run gives it. `valuation` is for one such policy."""

    row: Row
    product_name: str
    product: Product
    batch: Batch
    results: dict[str, float]
    valuation: Engine
    warnings: list[Diagnostic]

    def working(self, expression: str) -> Working:
        """The working of a present value or a reserve, as a `total` line would read it."""
        batch = self.batch
        point = Point(np.maximum(batch.duration, 0.0), int(batch.state), batch.duration, entered=batch.entered)
        formula = self.product.program.formula(expression)
        return working_of(self.valuation, formula, in_force_evaluator(self.valuation, point))


def _ids(run: Run) -> Iterator[tuple[pl.Series, Indexes]]:
    """The file's ids as text, with their rows, piece by piece. Where a formula makes them, skipped rows have none."""
    extract, reader = run.extract, run.extract.reader
    if reader.id_column is not None:
        for cells in reader.pieces([], _PIECE):
            yield cells.column(reader.id_column).written, cells.rows
    elif any("policy_id" in rules.formulas for rules in extract.rules.products.values()):
        yield from ((as_texts(prepared.ids), prepared.rows) for prepared in extract.pieces(_PIECE))
    else:
        yield from ((as_texts(cells.ids()), cells.rows) for cells in reader.pieces(extract.positions_read[:1], _PIECE))


def _loosely(ids: pl.Series) -> pl.Series:
    """Spreadsheets drop the zeros that an id starts with, and people do not keep to its letter case."""
    return ids.str.to_lowercase().str.strip_chars_start("0")


def _rows_of(run: Run, policy_id: str, only_row: int | None) -> list[int]:
    """The rows that have the id. If there are none, or too many to look at, it raises."""
    rows, count, alike, first = list[int](), 0, list[str](), list[str]()
    loose = _loosely(pl.Series([policy_id]))[0]
    for ids, numbers in _ids(run):
        found = numbers[(ids == policy_id).to_numpy()]
        found = found if only_row is None else found[found == only_row]
        rows, count = (rows + found[:_MOST_NAMESAKES].tolist())[:_MOST_NAMESAKES], count + len(found)
        alike = alike or ids.filter((_loosely(ids) == loose) & (ids != policy_id)).head(1).to_list()
        first = first or ids.head(1).to_list()
    if count > _MOST_NAMESAKES:
        raise _repeated(run, policy_id, rows, count)
    if rows:
        return rows
    if run.extract.reader.faults.bad_rows:  # The id may be that of a row whose formulas could not be read.
        raise ThieleError(*run.extract.reader.faults.diagnostics())
    where = run.policies.name if only_row is None else f"row {only_row} of {run.policies.name}"
    remedy = f"give an id as the output has it, such as `{first[0][:40]}`" if first else "check the file"
    raise error(
        None, f"there is no policy `{policy_id}` in {where}", f"did you mean `{alike[0]}`?" if alike else remedy
    )


def _repeated(run: Run, policy_id: str, rows: list[int], count: int) -> ThieleError:
    message = f"policy `{policy_id}` is in {row_list(rows, count)} of {run.policies.name}"
    return error(None, message, f"choose one, as with `--row {rows[0]}`")


def _cells_of(run: Run, rows: list[int], positions: Collection[int]) -> Iterator[PieceCells]:
    """Each of those rows as a piece of its own. The file is read no further than the last."""
    for cells in run.extract.reader.pieces(positions, _PIECE):
        yield from (cells.only(cells.rows == row) for row in rows if row in cells.rows)
        if cells.rows[-1] >= rows[-1]:
            return


def _read_rows(run: Run, rows: list[int]) -> tuple[Collection[int], list[PieceCells]]:
    """The positions of the columns that could be read, and the rows' cells."""
    try:
        every = range(len(run.policies.headers))
        return every, list(_cells_of(run, rows, every))
    except ThieleError:  # A column that the book ignores may be of a kind that cannot be read, such as lists.
        return run.extract.positions_read, list(_cells_of(run, rows, run.extract.positions_read))


def _traced(run: Run, row: Row, cells: PieceCells) -> ValuedPolicy | SkippedPolicy:
    extract, skipped_before = run.extract, list(run.extract.skipped)
    prepared = extract.prepare(cells)
    for rule, before, after in zip(extract.rules.skips, skipped_before, extract.skipped, strict=True):
        if after > before:
            return SkippedPolicy(row, rule)
    if not prepared.parts:
        raise ThieleError(*extract.reader.faults.diagnostics())
    (batch,) = prepared.batches
    valued = value_batch(run.job, batch)
    if valued.faults:
        raise ThieleError(valued.faults[0][1])
    name = list(run.programs)[batch.product]
    results = {column: float(values[0]) for column, values in valued.columns.items()}
    valuation = Engine(run.programs[name], batch.settings)
    return ValuedPolicy(row, name, extract.products[name], batch, results, valuation, list(valued.warnings.values()))


def find_policy(run: Run, policy_id: str, only_row: int | None = None) -> ValuedPolicy | SkippedPolicy:
    """The one row with that id which is valued, or else the first that is skipped. The run cannot be used again."""
    headers, found = run.policies.headers, list[ValuedPolicy | SkippedPolicy]()
    positions, pieces = _read_rows(run, _rows_of(run, policy_id, only_row))
    for cells in pieces:
        written = [
            (headers[position], cells.column(position).written[0]) for position in positions if headers[position]
        ]
        with limits.guarded():
            found.append(_traced(run, Row(int(cells.rows[0]), policy_id, written), cells))
    valued = [each for each in found if isinstance(each, ValuedPolicy)]
    if len(valued) > 1:
        raise _repeated(run, policy_id, [each.row.number for each in valued], len(valued))
    return (valued or found)[0]
