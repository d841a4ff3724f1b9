"""The uses of a lookup table: read by its keys, as an improvement scale, or as a yield curve."""

from thiele.check.choices import for_each_way
from thiele.check.scope import Scope, mistake, require_type
from thiele.errors import Span, listing, suggest
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.dependencies import Trait
from thiele.ir.types import Type
from thiele.syntax import nodes as n
from thiele.tables.life_table import BadTableError
from thiele.tables.lookup import Lookup
from thiele.tables.yield_curve import YieldCurve


def table_called(scope: Scope, node: n.Call) -> str | None:
    """The name of the declared table that a call reads, or None if it calls something else."""
    owner = node.callee.owner if isinstance(node.callee, n.Member) else node.callee
    return owner.name if isinstance(owner, n.Name) and isinstance(scope.symbols.get(owner.name), n.Table) else None


def lookup(scope: Scope, node: n.Call, name: str) -> ir.Node:
    """`rates(key, ...)`, or `rates.COLUMN(key, ...)`."""
    scope.draft.used.add(name)
    if name not in scope.draft.tables:
        return ir.Invalid(node.span, Type.UNKNOWN)  # It failed to load, which has been said.
    table, keys = scope.draft.tables[name].lookup, len(node.arguments)
    if reason := scope.draft.tables[name].not_lookup:
        return mistake(node.callee.span, f"table `{name}` cannot be read by key: {reason[0]}", reason[1])
    if table is None:
        return mistake(node.callee.span, f"table `{name}` is not a lookup table", f"write `q({name})` for its rate")
    headers, result = [column.header for column in table.columns], table.chosen
    if isinstance(node.callee, n.Member):
        member = node.callee.member
        if (result := table.index_of(member.name)) is None:
            return mistake(member.span, f"table `{name}` has no column `{member.name}`", suggest(member.name, headers))
    elif result is None:
        table, result = table.as_rows(keys) or table, keys
    if node.options or not 0 < keys <= result < len(table.columns):
        remedy = f"its columns are {listing(headers, 'and')}: give the leading ones as keys"
        return mistake(node.span, f"table `{name}` cannot be read with {keys} key{'s' * (keys != 1)}", remedy)
    return _read(scope, node, name, table, result)


def _read(scope: Scope, node: n.Call, name: str, table: Lookup, result: int) -> ir.Node:
    keys, as_bands = [], []
    for argument, column in zip(node.arguments, table.columns, strict=False):
        key = scope.resolve(argument)
        as_bands.append(column.is_text and key.type is Type.NUMBER)
        if as_bands[-1] and column.bands is None:
            message = f"this key is a number, but table `{name}` has text: {column.first_text}"
            return mistake(argument.span, message, "mend one of them")
        keys.append(scope.conform(key, Type.TEXT if column.is_text and not as_bands[-1] else Type.NUMBER))
    try:
        reading = table.reading(as_bands, result)
    except BadTableError as problem:
        return mistake(node.span, f"table `{name}`: {problem.args[0]}", problem.args[1])
    if reading.result.is_mixed:
        message = f"table `{name}` has text among its numbers: {reading.result.first_text}"
        return mistake(node.span, message, "mend that cell")
    return ir.Lookup(node.span, name, scope.draft.tables[name].source, reading, tuple(keys))


def improvement(span: Span, scale: ir.Node, age: ir.Node, start: ir.Node, end: ir.Node) -> ir.Node:
    """`improvement(SCALE, from: Y0, to: Y1)`, where SCALE is a table or a plain rate."""
    whole_age = ir.Operation(span, ops.FLOOR, (age,))

    def by(way: ir.Node) -> ir.Node:
        if way.type not in (Type.TABLE, Type.MORTALITY) or way.faults:
            return ir.Operation(
                span, ops.IMPROVEMENT_AT_A_RATE, (require_type(way, Type.NUMBER), whole_age, start, end)
            )
        if not isinstance(table := ir.unnamed(way), ir.TableConstant):
            return mistake(table.span, "this is not an improvement scale", "name a table that holds one")
        try:
            rates = ir.Constant(table.span, Type.SCALE, table.table.scale, (Trait.TABLE,))
        except BadTableError as problem:
            message = f"table `{table.name}` cannot serve as an improvement scale: {problem.args[0]}"
            return mistake(table.span, message, problem.args[1])
        return ir.Operation(span, ops.IMPROVEMENT_BY_A_SCALE, (rates, whole_age, start, end))

    return for_each_way(scale, by)


def spot_rates(curve: ir.Node) -> ir.Node:
    """The formula that `interest: spot TABLE` stands for: the curve's rate to the term `elapsed`."""

    def of(way: ir.Node) -> ir.Node:
        if not isinstance(table := ir.unnamed(way), ir.TableConstant) or table.table.lookup is None:
            return require_type(way, Type.NUMBER)
        try:
            rates = ir.Constant(table.span, Type.CURVE, YieldCurve.of(table.table.lookup))
        except BadTableError as problem:
            message = f"table `{table.name}` cannot serve as a yield curve: {problem.args[0]}"
            return mistake(table.span, message, problem.args[1])
        return ir.Operation(way.span, ops.SPOT_RATE, (rates, ir.Time(way.span, ir.Clock.ELAPSED)))

    return for_each_way(curve, of)
