"""`aggregate(TABLE, A: EXPR, B: EXPR, ...)`, which joins risks by a table of correlations."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from thiele.check.scope import Scope
from thiele.errors import error, suggest
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.build import plus, times
from thiele.ir.types import Type
from thiele.syntax import nodes as n
from thiele.tables.headers import column_name
from thiele.tables.lookup import Lookup

_USAGE = "write it like `aggregate(correlations, mortality: 100, lapse: 80)`"


def aggregate(scope: Scope, node: n.Call) -> ir.Node:
    """The square root of the sum, over all pairs of risks, of their correlation times both values."""
    if len(node.arguments) != 1 or not node.options:
        raise error(node.span, "`aggregate` takes a table, and then each risk by name", _USAGE)
    table = ir.unnamed(scope.resolve(node.arguments[0]))
    if table.faults or table.type is Type.UNKNOWN:
        return table
    if not isinstance(table, ir.TableConstant) or table.table.lookup is None:
        raise error(
            table.span, "this is not a table of correlations", "name a table with a row and a column for each risk"
        )
    correlations = _correlations(table, table.table.lookup, node.options)
    values = [scope.want(entry.value) for entry in node.options]
    terms = [
        times(value, reduce(plus, [times(other, float(each)) for other, each in zip(values, row, strict=True)]))
        for value, row in zip(values, correlations, strict=True)
    ]
    return ir.Operation(node.span, ops.ROOT_OF_A_SUM, (reduce(plus, terms),))


def _correlations(table: ir.TableConstant, lookup: Lookup, risks: Sequence[n.Entry]) -> list[list[float]]:
    """The table's entries for those risks. The whole table must be symmetric."""
    rows = [column_name(str(key)) for key in lookup.columns[0].values.tolist()]
    columns = {column_name(column.header): column for column in lookup.columns[1:]}
    names = [column_name(entry.name.name) for entry in risks]
    for place, (entry, name) in enumerate(zip(risks, names, strict=True)):
        if name in names[:place]:
            raise error(entry.name.span, f"`{entry.name.name}:` is given twice", "keep one")
        if lacking := [what for what, known in (("row", rows), ("column", columns)) if name not in known]:
            message = f"table `{table.name}` has no {' or '.join(lacking)} for `{entry.name.name}`"
            raise error(entry.name.span, message, suggest(name, set(rows) & set(columns), "add it"))
    if len(set(rows)) < len(rows):
        raise error(table.span, f"table `{table.name}` has two rows for one risk", "keep one")

    def entry_of(row: str, column: str) -> float:
        value = math.nan if columns[column].is_text else float(columns[column].numbers[rows.index(row)])
        if not -1 <= value <= 1 or (row == column and value != 1):
            shown = "not a number" if math.isnan(value) else f"{value:g}"
            message = f"in table `{table.name}`, the correlation of `{row}` with `{column}` is {shown}"
            raise error(table.span, message, "a correlation lies between -1 and 1, and is 1 for a risk with itself")
        return value

    both = [name for name in rows if name in columns]
    whole = np.array([[entry_of(row, column) for column in both] for row in both])
    for row, column in np.argwhere(np.abs(whole - whole.T) > 1e-12)[:1]:
        message = f"table `{table.name}` is not symmetric: it gives `{both[row]}` with `{both[column]}`"
        raise error(table.span, f"{message} as both {whole[row, column]:g} and {whole[column, row]:g}", "correct one")
    return [[entry_of(row, column) for column in names] for row in names]
