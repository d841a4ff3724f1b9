"""This module values a whole book for its sums, which its `expect` lines and its baseline are then held to."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from thiele.check.books import compile_book
from thiele.check.inputs import settings_by_product
from thiele.check.loader import Loader
from thiele.errors import NoAnswerError, ThieleError
from thiele.ir.book import Book
from thiele.regression.baseline import Result, path_for

if TYPE_CHECKING:
    from thiele.portfolio.run import Run

_COUNTS = ("policies", "count")
_LINE_OF_A_BOOK = re.compile(
    r"""^[ \t]*(
        (book | import) [ ]* ["“]
      | (policies | product [ ]+ \w+) [ ]+ from \b
      | valued [ ]+ at \b
      | skip [ ]+ where \b
      | columns [ ]* \{
    )""",
    re.MULTILINE | re.VERBOSE,
)


def is_our_book(path: Path) -> bool:
    """Tell a book from another program's .book file. One line is enough, so a book with a mistake in it is found."""
    if os.path.lexists(path_for(path)):
        return True
    try:
        return bool(_LINE_OF_A_BOOK.search(Loader().source(path).text))
    except ThieleError:
        return not os.access(path, os.R_OK)  # A file that cannot be read must not be passed over in silence.


def book_that_checks(spec: Path) -> Path | None:
    """Find a book, in the spec's folder or the one above, that has it as a product and has checks of its own."""
    real = Path(os.path.realpath(spec))
    for path in (*sorted(real.parent.glob("*.book")), *sorted(real.parent.parent.glob("*.book"))):
        with suppress(ThieleError):
            book = compile_book(path)
            is_product = any(Path(os.path.realpath(each.source.name)) == real for each in book.products.values())
            if is_product and (book.expects or os.path.lexists(path_for(path))):
                return path
    return None


def opened(book: Book, settings: Mapping[str, str]) -> "Run":
    """Open the book's policy file and resolve the book's formulas against its headers, without valuing anything."""
    from thiele.portfolio.run import Request, Run

    return Run(book, Request(given=settings_by_product(book.products, settings)))


def summed(run: "Run") -> "Run":
    """Carry out the run, and keep nothing but its sums."""
    for _ in run.frames():
        pass
    return run


def results_of(run: "Run") -> dict[str, Result]:
    """Return what a book's baseline records: the rows skipped, the sums in all and by product, and each `show`."""
    found = {"skipped": Result(float(sum(run.extract.skipped)), 1e-9)} | _sums("", run.outputs.totals)
    if len(run.outputs.by_product) > 1:
        for product, totals in run.outputs.by_product.items():
            found |= _sums(f"{product}.", totals)
    floor = 1e-12 + 1e-13 * _size(run.outputs.totals)
    for name, show in run.book.shows.items():
        try:
            value = run.number(show.value)
        except NoAnswerError:
            value = None
        # A ratio must not be allowed the rounding of the sums of money that it is made from.
        is_ratio = value is not None and floor < abs(value) < 100
        found[f"show {' '.join(name.split())}"] = Result(value, 1e-12 if is_ratio else floor)
    return found


def _size(totals: Mapping[str, float]) -> float:
    return max(abs(value) for name, value in totals.items() if name.startswith("epv_")) or 1.0


def _sums(prefix: str, totals: Mapping[str, float]) -> dict[str, Result]:
    floor = 1e-10 * _size(totals)
    return {prefix + name: Result(value, 1e-9 if name in _COUNTS else floor) for name, value in totals.items()}
