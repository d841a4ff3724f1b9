"""Warnings about what is legal in a spec, but is likely a slip."""

import re
from collections.abc import Iterator, Sequence

from thiele.check.cashflows import Placement
from thiele.check.constants import LIKE_A_DATE
from thiele.check.draft import Draft
from thiele.errors import Diagnostic, Span, warning
from thiele.syntax import nodes as n


def idle_guarantees(placements: Sequence[Placement]) -> Iterator[Diagnostic]:
    for placement in placements:
        clauses = placement.clauses
        if "guaranteed" in clauses and 0 not in placement.states and not {"in years", "from age"} & clauses.keys():
            message = "this guarantee does nothing: it opens at issue, when its condition does not hold"
            remedy = "a guarantee runs from the window's start, not from a death or a move"
            yield warning(clauses["guaranteed"].span, message, remedy)


def unused_names(draft: Draft) -> Iterator[Diagnostic]:
    basis_lets = [line for basis in draft.all(n.Basis) for line in basis.lines if isinstance(line, n.Let)]
    for node in (*draft.all(n.Input), *draft.all(n.Let), *basis_lets):
        if draft.is_own(node.span) and node.name.name not in draft.used:
            word = "input" if isinstance(node, n.Input) else "let"
            yield warning(node.name.span, f"{word} `{node.name.name}` is never used", "use it or remove it")


def bare_dates(draft: Draft) -> Iterator[Diagnostic]:
    """`1980-01-01` is a subtraction, and `01/02/1980` a division."""
    for statement in draft.statements:
        source, start = statement.span.source, statement.span.start
        if isinstance(statement, n.Table) or not LIKE_A_DATE.search(source.text, start, statement.span.end):
            continue
        code = re.sub(r'"[^"\n]*"|#.*', lambda text: " " * len(text[0]), source.text[start : statement.span.end])
        for found in LIKE_A_DATE.finditer(code):
            is_iso = found[0][4] == "-" and found[0][:4].isdecimal()
            iso = "-".join(part.zfill(2) for part in found[0].split("-")) if is_iso else "YYYY-MM-DD"
            message = f"`{found[0]}` is {'a subtraction' if '-' in found[0] else 'a division'}, not a date"
            span = Span(source, start + found.start(), start + found.end())
            yield warning(span, message, f'write `date("{iso}")` for a date, or put spaces around the signs')
