"""This module drafts a book from a policy file's own headers. Whatever would move a number is left to be filled in."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from thiele.errors import Source, ThieleError, error, printable
from thiele.ir.book import RESERVED_COLUMNS
from thiele.portfolio.amounts import read_numbers
from thiele.portfolio.cell_texts import as_texts
from thiele.portfolio.columns import weight_doubts
from thiele.portfolio.dates import Fault, first_order_shown, read_dates
from thiele.portfolio.pieces import Policies
from thiele.portfolio.reader import PolicyReader
from thiele.portfolio.remarks import Roles
from thiele.portfolio.sources import open_policies
from thiele.syntax import nodes as n
from thiele.syntax.formatter import formatted
from thiele.syntax.parser import parse_formula
from thiele.tables.headers import column_name

MARK = "TODO"

_SAMPLE_ROWS = 100_000
_MOST_CODES = 24  # A column with more distinct texts than this is not one of codes.
_ID = re.compile(r"(policy|pol|contract|point|model_point)_?(id|no|nr|num|number|ref|reference)|id|policy")
_PRODUCT = re.compile(r"(plan|product|prod|tariff?)(_?(code|cd|type|name|id))?")
_STATUS = re.compile(r"((policy|pol|contract)_)?status(_?(code|cd))?")


@dataclass(frozen=True)
class _Column:
    """A column as a book would name it, with those of its first cells that are not blank."""

    header: str
    name: str
    filled: pl.Series
    has_blanks: bool

    @property
    def codes(self) -> list[str]:
        """Its distinct texts, if it has only a few. A book compares texts in any letter case."""
        distinct = self.filled.unique(maintain_order=True).head(4 * _MOST_CODES)
        codes = sorted({code.casefold(): code for code in reversed(distinct.to_list())}.values())
        return codes if len(codes) <= _MOST_CODES and all(map(_can_be_quoted, codes)) else []

    @property
    def date_faults(self) -> set[int]:
        return set(np.unique(read_dates(self.filled.head(1_000)).faults).tolist())

    @property
    def is_of_numbers(self) -> bool:
        return any(read_numbers(self.filled.head(1_000), mark).is_not_null().all() for mark in (".", ","))

    @property
    def is_of_dates(self) -> bool:
        return self.date_faults <= {Fault.NONE, Fault.NO_ORDER, Fault.SHORT_YEAR}

    def described(self) -> str:
        """What it holds. Texts are quoted only if they repeat, so that nobody's name ends up in the book."""
        if not len(self.filled):
            return "all blank"
        kind = "dates" if self.is_of_dates else "numbers" if self.is_of_numbers else "text"
        if kind == "text" and 0 < 2 * len(self.codes) <= len(self.filled):
            listed = ", ".join(f'"{code}"' for code in self.codes)
            kind = listed if len(listed) <= 60 else f"{len(self.codes)} different texts"
        return kind + ", with blanks" * self.has_blanks


def _can_be_quoted(text: str) -> bool:
    return '"' not in text and text.isprintable()


def _is_a_name(word: str) -> bool:
    try:
        return isinstance(parse_formula(word), n.Name)
    except ThieleError:
        return False


def _columns(policies: Policies) -> list[_Column]:
    positions = [position for position, header in enumerate(policies.headers) if header]
    cells = next(PolicyReader(policies, Roles(None, set(), {})).pieces(positions, _SAMPLE_ROWS), None)
    if cells is None:
        raise error(None, f"{policies.name} has no policies", "add a row for each, under the header")
    names, found = [column_name(header) for header in policies.headers], []
    for position in positions:
        header, name, texts = policies.headers[position], names[position], as_texts(cells.column(position).series)
        if not _is_a_name(name) or names.count(name) > 1:
            name = 'column("{}")'.format(" ".join(printable(header).replace('"', " ").split()))
        found.append(_Column(header, name, texts.filter(texts != ""), bool((texts == "").any())))
    return found


def _first_named(columns: list[_Column], pattern: re.Pattern[str]) -> _Column | None:
    return next((column for column in columns if pattern.fullmatch(column.name)), None)


def _policies_lines(columns: list[_Column], path: str, sheet: str | None) -> list[str]:
    if not all(map(_can_be_quoted, [path, sheet or ""])):
        raise error(None, "a book cannot name a file or a sheet that has a quotation mark in its name", "rename it")
    lines = [f'policies from "{path}"' + (f' sheet "{sheet}"' if sheet else "")]
    for column in columns:
        if column.is_of_dates and Fault.NO_ORDER in column.date_faults and not first_order_shown(column.filled):
            lines.append(
                f'# {MARK}: add dates "day first" or dates "month first" above. Nothing in {column.name} says.'
            )
            break
    return [*lines, f"# {MARK}: give the valuation date, if the products have dates.", '# valued at date("YYYY-MM-DD")']


def _listing_lines(columns: list[_Column]) -> list[str]:
    width = max(len(column.name) for column in columns)
    header_width = min(max(len(column.header) for column in columns), 40)
    lines = [
        f"#   {column.name:{width}}  {printable(column.header):{header_width}}  {column.described()}"
        for column in columns
    ]
    return ["# The file's columns: the name to use here, the header, and what the first rows hold.", *lines]


def _skip_lines(columns: list[_Column]) -> list[str]:
    lines = [f"# {MARK}: skip any rows that are not to be valued. As it stands, every row is valued."]
    status = _first_named(columns, _STATUS)
    return [*lines, f'# skip where {status.name if status else "COLUMN"} == "TEXT"']


def _columns_lines(columns: list[_Column]) -> list[str]:
    lines = [
        f"# {MARK}: set each input from its column, as in `birth_date: dob`, here or in a product's own block.",
        "# An input that nothing sets takes the column of its name, and failing that its default.",
    ]
    for column in columns:
        if weight_doubts([column.header]):
            lines.append(f"# {MARK}: add `count: {column.name}` if that is the number of policies in a row.")
    ids = _first_named(columns, _ID)
    if ids is None or ids.has_blanks:
        return [*lines, "# columns {", "#   policy_id: COLUMN", "# }"]
    return [*lines, "columns {", f"  policy_id: {ids.name}", "}"]


def _product_lines(columns: list[_Column]) -> list[str]:
    lines = [f"# {MARK}: name each product's spec. Every row that is not skipped must meet exactly one product."]
    plan = _first_named(columns, _PRODUCT)
    if plan is None or not plan.codes:
        return [*lines, f'product main from "{MARK}.contract"']
    taken = set[str]()
    for code in plan.codes:
        name = column_name(code) if _is_a_name(column_name(code)) else f"plan_{column_name(code)}"
        while name in taken:
            name += "_"
        taken.add(name)
        lines.append(f'product {name} from "{MARK}.contract" where {plan.name} == "{code}"')
    return lines


def draft_book(extract: Path, path_in_book: str, sheet: str | None) -> str:
    """The text of a book that parses and is in the canonical layout, but that names no real spec yet."""
    columns = _columns(open_policies(extract, RESERVED_COLUMNS, sheet))
    title = " ".join(re.sub(r'["_]', " ", printable(extract.stem)).split())
    paragraphs = [
        [f"# Each line marked {MARK} is a decision to take before this book can be relied on.", f'book "{title}"'],
        _policies_lines(columns, path_in_book, sheet),
        _listing_lines(columns),
        _skip_lines(columns),
        _columns_lines(columns),
        _product_lines(columns),
    ]
    return formatted(Source("draft.book", "\n\n".join("\n".join(lines) for lines in paragraphs) + "\n"))
