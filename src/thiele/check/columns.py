"""A book's formulas over the columns of its policy file. A cell is read as the type that its use calls for."""

import re
from collections.abc import Sequence
from dataclasses import replace

from thiele.check.draft import Draft
from thiele.check.expressions import Resolver
from thiele.check.scope import Scope, Viewpoint, mistake, require_type
from thiele.errors import Span, listing, suggest
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.dependencies import Trait
from thiele.ir.types import Type
from thiele.syntax import nodes as n
from thiele.tables.headers import column_name, fold

_EQUALITIES = (ops.COMPARISONS["=="], ops.COMPARISONS["!="])


class ColumnScope(Resolver):
    """A scope in which a name is first of all a column, and otherwise one of the book's `let`s or tables."""

    def __init__(self, draft: Draft, headers: Sequence[str]) -> None:
        super().__init__(draft, Viewpoint(None))
        self.headers = headers

    def formula(self, node: n.Expr, wanted: Type) -> ir.Node:
        found = self.want(node, wanted)
        return found if found.faults or not (unfit := _not_of_a_row(found)) else unfit

    def resolve(self, node: n.Expr) -> ir.Node:
        if isinstance(node, n.Name):
            return self._column_or_name(node)
        if isinstance(node, n.Call) and isinstance(node.callee, n.Name) and node.callee.name not in self.symbols:
            if node.callee.name == "column":
                return self._by_header(node)
            if node.callee.name == "blank":
                return self._blank(node)
        return super().resolve(node)

    def conform(self, node: ir.Node, wanted: Type) -> ir.Node:
        return require_type(_typed(node, wanted), wanted)

    def compared(self, span: Span, operator: ops.Operator, sides: Sequence[ir.Node]) -> ir.Node:
        if all(side.type is Type.UNKNOWN and not side.faults for side in sides):
            if operator not in _EQUALITIES:
                remedy = "write `years_between(A, B) > 0` for dates, or `B - A > 0` for numbers"
                return mistake(span, "nothing says whether these columns hold dates or numbers", remedy)
            sides = [_typed(side, Type.TEXT) for side in sides]
        found = super().compared(span, operator, sides)
        is_of_texts = isinstance(found, ir.Operation) and found.arguments[0].type is Type.TEXT
        return _caseless(found) if isinstance(found, ir.Operation) and is_of_texts else found

    def _cell(self, span: Span, positions: list[int]) -> ir.Node:
        if len(positions) > 1:
            named = listing([self.headers[position] for position in positions])
            return mistake(span, f"this could be column {named}", 'name one by its header, as in `column("HEADER")`')
        return ir.Cell(span, Type.UNKNOWN, positions[0])

    def _column_or_name(self, node: n.Name) -> ir.Node:
        positions = [
            place for place, header in enumerate(self.headers) if column_name(header) == column_name(node.name)
        ]
        exact = [place for place in positions if self.headers[place] == node.name]
        if positions:
            return self._cell(node.span, exact or positions)
        if node.name in self.symbols:
            return super().resolve(node)
        names = [column_name(header) for header in self.headers if header]
        return mistake(node.span, f"the policy file has no column `{node.name}`", suggest(node.name, names))

    def _by_header(self, node: n.Call) -> ir.Node:
        if node.options or len(node.arguments) != 1 or not isinstance(header := node.arguments[0], n.Text):
            return mistake(
                node.span, "`column` takes one header, in quotes", 'write it like `column("Sum assured (£)")`'
            )
        for spelling in (str, _loosely, column_name):
            if positions := [
                place for place, each in enumerate(self.headers) if spelling(each) == spelling(header.value)
            ]:
                return self._cell(node.span, positions)
        return mistake(
            header.span, f"the policy file has no column `{header.value}`", suggest(header.value, self.headers)
        )

    def _blank(self, node: n.Call) -> ir.Node:
        column = ir.unnamed(self.resolve(node.arguments[0])) if len(node.arguments) == 1 and not node.options else None
        if isinstance(column, ir.Cell):
            return ir.Cell(node.span, Type.CONDITION, column.position, tests_blank=True)
        if column is not None and column.faults:
            return column
        return mistake(node.span, "`blank` takes one column", "write it like `blank(spouse_dob)`")

    def seen_from(self, viewpoint: Viewpoint) -> "ColumnScope":
        return self

    def age(self, span: Span, life: str | None = None) -> ir.Node:
        return mistake(span, "a row's formula has no life to have an age", "work this out in the product's spec")


def _loosely(header: str) -> str:
    return re.sub(r"\s+", "", fold(header))


def _typed(node: ir.Node, wanted: Type) -> ir.Node:
    """The formula, with each cell whose type is still open read as the wanted type."""
    if node.type is not Type.UNKNOWN or wanted not in (Type.NUMBER, Type.TEXT, Type.DATE, Type.CONDITION):
        return node
    match node:
        case ir.Cell():
            return replace(node, given_type=wanted)
        case ir.Named():
            return replace(node, value=_typed(node.value, wanted))
        case ir.Choice():
            arms = tuple(ir.Arm(arm.test, _typed(arm.value, wanted)) for arm in node.arms)
            return ir.Choice(node.span, wanted, arms, _typed(node.otherwise, wanted))
        case ir.Operation() if node.operator.takes_dates_too:
            common = Type.DATE if wanted is Type.DATE else Type.NUMBER
            return replace(node, arguments=tuple(_typed(argument, common) for argument in node.arguments))
    return node


def _caseless(comparison: ir.Operation) -> ir.Node:
    """A cell is compared with a text in any letter case, since extracts are not consistent in it."""
    sides: list[ir.Node] = []
    for side in map(ir.unnamed, comparison.arguments):
        if isinstance(side, ir.Cell):
            sides.append(replace(side, is_caseless=True))
        elif isinstance(side, ir.Constant) and isinstance(side.value, str):
            sides.append(replace(side, value=side.value.casefold()))
    return replace(comparison, arguments=tuple(sides)) if len(sides) == 2 else comparison


def _not_of_a_row(formula: ir.Node) -> ir.Node | None:
    dependencies = formula.dependencies
    if dependencies.varies_in_time or dependencies.traits & {Trait.RESULT, Trait.UNDEFINED}:
        message = "a row's formula can read only columns, tables and the book's own `let`s"
        return mistake(formula.span, message, "work this out in the product's spec")
    return None


def names_used(scope: Scope, formulas: Sequence[n.Expr]) -> list[str]:
    """The names and headers that those formulas, and the book's `let`s, may mean as columns."""
    lets = [symbol.value for symbol in scope.symbols.values() if isinstance(symbol, n.Let)]
    nodes = [node for formula in (*formulas, *lets) for node in formula.walk()]
    headers = [
        node.arguments[0].value
        for node in nodes
        if isinstance(node, n.Call)
        and node.callee.span.text == "column"
        and node.arguments
        and isinstance(node.arguments[0], n.Text)
    ]
    return list(dict.fromkeys([*(node.name for node in nodes if isinstance(node, n.Name)), *headers]))
