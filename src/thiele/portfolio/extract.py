"""A policy file as a book reads it: rows are skipped or given to their products, and become batches."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from thiele.arrays import Data, Flags, Floats, Indexes
from thiele.engine import Engine
from thiele.errors import Diagnostic, error, listing
from thiele.ir import nodes as ir
from thiele.ir.book import Book
from thiele.ir.program import Program
from thiele.ir.types import Type
from thiele.portfolio.batch import Batch
from thiele.portfolio.cell_texts import as_texts
from thiele.portfolio.columns import grouping_column, ignored_columns, match_columns
from thiele.portfolio.pieces import Policies
from thiele.portfolio.products import Product, ProductRows
from thiele.portfolio.reader import PieceCells, PolicyReader
from thiele.portfolio.remarks import Roles, UnlabelledTotal
from thiele.portfolio.row_formulas import RowEvaluator, cells_read


class Part(NamedTuple):
    """A batch, the places of its policies among those of their piece, and the group that its cashflows go under."""

    batch: Batch
    places: Indexes
    group: str | None


@dataclass(frozen=True)
class Prepared:
    """The policies of one piece: their rows in the file, their ids, what they are subtotalled by, and their batches."""

    rows: Indexes
    ids: pl.Series
    groups: Sequence[pl.Series]
    parts: Sequence[Part]

    @property
    def batches(self) -> list[Batch]:
        return [part.batch for part in self.parts]


@dataclass
class Extract:
    """Reads a policy file for a book. `given` has, for each product, the inputs that are set for all its policies.

    `by` and `cashflows_by` name columns to group by. In a book with named products, `product` is one such.
    In a book with scenarios, `by` may name `scenario`, which is then no column.
    """

    book: Book
    programs: Mapping[str, Program]
    policies: Policies
    given: Mapping[str, Mapping[str, Data]]
    valuation_day: float | None
    by: Sequence[str] = ()
    cashflows_by: str | None = None
    skipped: list[int] = field(init=False)

    def __post_init__(self) -> None:
        self.rules = self.book.rules(self.policies.headers)
        self.skipped = [0] * len(self.rules.skips)
        conditions = [skip.condition for skip in self.rules.skips]
        formulas = [
            each
            for rules in self.rules.products.values()
            for each in ir.present(rules.condition, *rules.formulas.values())
        ]
        self._cells = cells_read(*conditions, *formulas)
        self.products = {name: self._product(name, program) for name, program in self.programs.items()}
        used = [position for product in self.products.values() for position in product.columns.used.values()]
        self.positions_read = sorted({*used, *(cell.position for cell in self._cells)})
        self.ignored, self._doubts = ignored_columns(
            self.policies,
            self.positions_read,
            [each.columns for each in self.products.values()],
            self.book.has_named_products,
        )
        self.is_by_scenario = self.book.has_scenarios and "scenario" in self.by
        if self.is_by_scenario:
            self._require_no_other_column()
        self.by_positions = [] if self.is_by_scenario else [self._grouping(name) for name in self.by]
        self._split_position = None if self.cashflows_by is None else self._grouping(self.cashflows_by)
        self.reader = PolicyReader(self.policies, self._roles(), self.book.date_order)
        self._last_row = UnlabelledTotal()

    def _product(self, name: str, program: Program) -> Product:
        rules, given = self.rules.products[name], self.given[name]
        columns = match_columns(program, self.policies, given, rules.formulas, is_in_book=bool(name))
        return Product(program, rules, columns, given)

    def _require_no_other_column(self) -> None:
        """The sums in each scenario are kept for each product, and for no smaller group."""
        for name in self.by:
            if name != "scenario" and not (name == "product" and self.book.has_named_products):
                message = f"the totals in each scenario cannot also be split by `{name}`"
                raise error(None, message, "ask for one of the two, or make each group a product of a book")

    def _grouping(self, name: str) -> int | None:
        """The position of a column to group by, or None for the product."""
        if self.book.has_named_products and name == "product":
            return None
        direct = [each.columns.used[name] for each in self.products.values() if name in each.columns.used]
        return direct[0] if direct else grouping_column(self.policies, name)

    def _roles(self) -> Roles:
        ids = {product.columns.used.get("policy_id") for product in self.products.values()}
        numbers = {cell.position for cell in self._cells if cell.type is Type.NUMBER}
        words: dict[int, list[str]] = {}
        for product in self.products.values():
            for name, position in product.columns.used.items():
                if product.type_of(name) is Type.NUMBER:
                    numbers.add(position)
                elif name in product.program.inputs and product.program.inputs[name].is_text:
                    words[position] = [*words.get(position, []), *map(str, product.program.inputs[name].choices)]
        return Roles(ids.pop() if len(ids) == 1 else None, numbers, words)

    def warnings(self) -> list[Diagnostic]:
        doubts = [*self._doubts, *self._last_row.doubts()]
        own = [Diagnostic(None, doubt, severity="warning", place=self.policies.name) for doubt in doubts]
        return [*own, *self.reader.warnings()]

    def pieces(self, size: int) -> Iterator[Prepared]:
        grouping = [position for position in (*self.by_positions, self._split_position) if position is not None]
        return map(self.prepare, self.reader.pieces({*self.positions_read, *grouping}, size))

    def _holds(self, condition: ir.Node | None, cells: PieceCells, among: Flags) -> Flags:
        return among if condition is None else RowEvaluator(Engine(self.book.own), cells, among).holds(condition)

    def _not_skipped(self, cells: PieceCells) -> Flags:
        """A row that several rules would skip is counted under the first."""
        kept = ~cells.bad.mask
        for number, skip in enumerate(self.rules.skips):
            skipped = self._holds(skip.condition, cells, kept)
            self.skipped[number] += int(skipped.sum())
            kept = kept & ~skipped & ~cells.bad.mask
        return kept

    def _product_of_each_row(self, cells: PieceCells, kept: Flags) -> dict[str, Flags]:
        meets = {name: self._holds(product.rules.condition, cells, kept) for name, product in self.products.items()}
        count = np.sum(list(meets.values()), axis=0) if len(meets) > 1 else next(iter(meets.values()))
        wrong = kept & (count != 1) & ~cells.bad.mask
        if wrong.any():
            conditions = ir.present(*(product.rules.condition for product in self.products.values()))
            position = next((cell.position for cell in cells_read(*conditions)), None)

            def subject(row: int) -> str:
                return "the row" if position is None else cells.column(position).shown(row)

            remedy = "add it to one product's `where`, or leave it out with `skip where`"
            cells.bad.refuse(wrong & (count == 0), position, "meets no product's condition", remedy, subject)
            both = listing([name for name, rows in meets.items() if rows[np.argmax(wrong & (count > 1))]], "and")
            remedy = "give each product a `where` that the other's rows fail"
            cells.bad.refuse(wrong & (count > 1), position, f"meets the conditions of both {both}", remedy, subject)
        return {name: rows & ~cells.bad.mask for name, rows in meets.items()}

    def prepare(self, cells: PieceCells) -> Prepared:
        kept = self._not_skipped(cells)
        of_product = self._product_of_each_row(cells, kept)
        ids = self._ids(cells, kept, of_product)
        read = {
            name: ProductRows(product, self.book.own, cells, of_product[name], self.valuation_day)
            for name, product in self.products.items()
        }
        if self.policies.is_typed_by_people and not self.book.has_named_products:
            self._last_row.add(cells.rows, _numbers_read(read[""]))
        sound = kept & ~cells.bad.mask
        groups = [self._groups(position, cells, read).filter(sound) for position in self.by_positions]
        split = None if self._split_position is None else self._groups(self._split_position, cells, read)
        parts = [part for number, rows in enumerate(read.values()) for part in _parts(rows, number, sound, split)]
        return Prepared(cells.rows if sound.all() else cells.rows[sound], ids.filter(sound), groups, parts)

    def _ids(self, cells: PieceCells, kept: Flags, of_product: Mapping[str, Flags]) -> pl.Series:
        ids = cells.ids(None if kept.all() else kept)
        for name, product in self.products.items():
            if self.reader.id_column is None and (formula := product.rules.formulas.get("policy_id")) is not None:
                own = RowEvaluator(Engine(self.book.own), cells, of_product[name]).column(formula)
                ids = pl.Series(np.where(of_product[name], np.ravel(own), ids.cast(pl.String).to_numpy()).astype(str))
        return ids

    def _groups(self, position: int | None, cells: PieceCells, read: Mapping[str, ProductRows]) -> pl.Series:
        """Each row's group. A spec's input is grouped by its value, however that was written."""
        if position is None:
            return pl.Series(np.select([rows.needed for rows in read.values()], list(read), ""))
        for name, values in read[""].values.items() if "" in read else ():
            is_plain = name != "state" and read[""].product.type_of(name) is not Type.DATE
            if is_plain and read[""].product.columns.used[name] == position:
                return as_texts(pl.Series(values))
        return cells.column(position).written


def _numbers_read(rows: ProductRows) -> dict[str, Floats]:
    names = [name for name in rows.values if rows.product.type_of(name) is Type.NUMBER]
    return {name: np.asarray(rows.values[name], dtype=float) for name in names}


def _parts(rows: ProductRows, product: int, sound: Flags, split: pl.Series | None) -> Iterator[Part]:
    """The product's batches: one, or one for each group that the cashflows are split by."""
    own = np.flatnonzero(rows.needed & sound)
    among_sound = own if sound.all() else (np.cumsum(sound) - 1)[own]
    if split is None and len(own):
        yield Part(rows.batch(own, product), among_sound, None)
    elif split is not None:
        frame = pl.DataFrame({"group": split.gather(own), "place": np.arange(len(own))})
        for group, places in frame.group_by("group", maintain_order=True).agg("place").iter_rows():
            yield Part(rows.batch(own[places], product), among_sound[places], group)
