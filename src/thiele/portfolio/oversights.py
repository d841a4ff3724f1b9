"""This module warns of slips in a book that stop nothing, but leave every policy of a product wrongly valued."""

from collections.abc import Iterator

from thiele.errors import Diagnostic, warning
from thiele.ir import nodes as ir
from thiele.ir.types import Type
from thiele.portfolio.extract import Extract
from thiele.portfolio.products import Product


def idle_skips(extract: Extract) -> Iterator[Diagnostic]:
    """A misspelt status skips nothing, so the lapsed policies are valued as if they were in force."""
    for skip, count in zip(extract.rules.skips, extract.skipped, strict=True):
        if not count:
            remedy = "check it against what the file holds; a row that an earlier rule skips is not counted here"
            yield warning(skip.condition.span, f"this rule skips no row of {extract.policies.name}", remedy)


def personal_defaults(name: str, product: Product) -> Iterator[Diagnostic]:
    """No default can be right for every policy's date of birth, date of issue or fund value."""
    program = product.program
    issue = ir.dependencies_of([program.issued]).inputs
    balances = ir.dependencies_of([account.now for account in program.terms.accounts]).inputs
    for each in product.columns.defaults:
        if each in product.births:
            meaning = "date of birth"
        elif each in issue and product.type_of(each) is Type.DATE:
            meaning = "date of issue"
        elif each in balances:
            meaning = "balance today"
        else:
            continue
        message = f"nothing sets `{each}`, so every policy of product `{name}` has the default for its {meaning}"
        yield warning(program.inputs[each].span, message, f"set it in the book, as in `{each}: COLUMN`")
