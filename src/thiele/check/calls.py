"""Resolving a call: of a lookup table, a function, a law, a life's rate, a result, `value` or `with`."""

from dataclasses import replace

from thiele.check import lookups, scenarios
from thiele.check.aggregates import aggregate
from thiele.check.arguments import Arguments, is_option, shape_fault
from thiele.check.built_ins import CALLS
from thiele.check.constants import date_constant
from thiele.check.scope import Scope, mistake, with_faults
from thiele.errors import ThieleError, suggest
from thiele.ir import nodes as ir
from thiele.ir import signatures
from thiele.ir.dependencies import Trait
from thiele.ir.form import walk
from thiele.ir.operations import Operator
from thiele.ir.signatures import Signature
from thiele.ir.stress import UNDER, stressed_formula
from thiele.ir.types import Type
from thiele.syntax import nodes as n


def call(scope: Scope, node: n.Call) -> ir.Node:
    if (table := lookups.table_called(scope, node)) is not None:
        return lookups.lookup(scope, node, table)
    if scenarios.names_an_index(scope, node.callee):
        return scenarios.level_at(scope, node)
    if not isinstance(node.callee, n.Name) or node.callee.name not in CALLS:
        return _not_callable(scope.resolve(node.callee))
    callee = CALLS[node.callee.name]
    try:
        if callee is signatures.DATE:
            return ir.Constant(node.span, Type.DATE, date_constant(node))
        if callee is signatures.GROWTH_OF:
            return scenarios.growth(scope, node)
        if callee is signatures.AGGREGATE:
            return aggregate(scope, node)
    except ThieleError as problem:
        return ir.Invalid(node.span, Type.UNKNOWN, tuple(problem.diagnostics))
    if fault := shape_fault(node, callee):
        return ir.Invalid(node.span, Type.UNKNOWN, (fault,))
    if isinstance(callee, Operator):
        return _operation(scope, node, callee)
    arguments = Arguments.of(scope, node, callee)
    if callee in (signatures.Q, signatures.MU, signatures.IMPROVEMENT):
        found = _rate(scope, node, callee, arguments)
    elif callee in signatures.STATISTICS:
        found = _statistic(scope, node, callee, arguments)
    elif callee in (signatures.VALUE, signatures.WITH):
        found = _binding(scope, node, callee, arguments)
    else:
        found = _result(scope, node, callee, arguments)
    return with_faults(found, arguments.faults)


def _not_callable(callee: ir.Node) -> ir.Node:
    if callee.type is Type.UNKNOWN:
        return callee
    is_table = callee.type is Type.MORTALITY
    remedy = "write `q(...)` around a table for its rate" if is_table else "write `*` to multiply"
    return mistake(callee.span, f"`{callee.span.text}` is not a function or a lookup table", remedy)


def _operation(scope: Scope, node: n.Call, operator: Operator) -> ir.Node:
    if operator.takes_dates_too:
        found = [scope.resolve(argument) for argument in node.arguments]
        known = [each.type for each in found if each.type is not Type.UNKNOWN]
        common = Type.UNKNOWN if not known else Type.DATE if known[0] is Type.DATE else Type.NUMBER
        return ir.Operation(node.span, operator, tuple(scope.conform(each, common) for each in found))
    takes = [operator.takes[min(place, len(operator.takes) - 1)] for place in range(len(node.arguments))]
    arguments = [scope.want(argument, wanted) for argument, wanted in zip(node.arguments, takes, strict=True)]
    return ir.Operation(node.span, operator, tuple(arguments))


def _rate(scope: Scope, node: n.Call, signature: Signature, arguments: Arguments) -> ir.Node:
    formulas, age = arguments.formulas, scope.age(node.span, arguments.words.get("of"))
    if isinstance(age, ir.Age) and scope.viewpoint.sets_ages:
        return mistake(node.span, "an age at selection cannot depend on a rate", "write an age")
    if isinstance(age, ir.Age):
        age = replace(age, rating=formulas.get("rated"))
    if signature is signatures.IMPROVEMENT:
        return lookups.improvement(node.span, formulas["scale"], age, formulas["from"], formulas["to"])
    if not isinstance(age, ir.Age):
        return with_faults(age, [fault for formula in formulas.values() for fault in formula.faults])
    return ir.Rate(node.span, formulas["mortality"], age, scope.fractional, is_force=signature is signatures.MU)


def _lines(formulas: dict[str, ir.Node]) -> tuple[ir.Line, ...]:
    return tuple(ir.Line(name, value.span, value) for name, value in formulas.items())


def _result(scope: Scope, node: n.Call, signature: Signature, arguments: Arguments) -> ir.Node:
    draft = scope.draft
    if signature.needs_profit_test and not draft.is_library and not draft.all(n.ProfitTest):
        remedy = "add `profit_test { reserves: ...  discount: ... }`"
        return mistake(node.span, f"`{signature.name}` needs a profit test", remedy)
    basis, names_basis = arguments.words.get("basis", scope.viewpoint.basis), node.option("basis") is not None
    if "stress" in arguments.words:
        basis = f"{basis}{UNDER}{arguments.words['stress']}"
    return ir.Result(
        node.span,
        signature,
        basis=basis,
        names_basis=names_basis,
        numbers=_lines(arguments.formulas),
        words=tuple(arguments.words.items()),
        cashflows=tuple(arguments.cashflows),
        condition=arguments.condition,
        state=arguments.state,
        moves=arguments.moves,
    )


def _statistic(scope: Scope, node: n.Call, signature: Signature, arguments: Arguments) -> ir.Node:
    formula = scope.want(node.arguments[0])
    if not scope.draft.all(n.Scenarios) and not scope.draft.is_library and not scope.draft.book_sources:
        return mistake(
            node.span, f"`{signature.name}` is over scenarios, and this contract has none", "add a `scenarios` line"
        )
    if any(isinstance(each, ir.Result) and each.signature in signatures.STATISTICS for each in walk(formula)):
        return mistake(formula.span, "this is already taken over all the scenarios", "use one such function at a time")
    return ir.Result(
        node.span, signature, scope.viewpoint.basis, numbers=_lines({"formula": formula} | arguments.formulas)
    )


def _binding(scope: Scope, node: n.Call, signature: Signature, arguments: Arguments) -> ir.Node:
    """`value` and `with` read their formula on the basis that they name."""
    basis = arguments.words.get("basis")
    formula = (scope if basis is None else scope.on_basis(basis)).want(node.arguments[0])
    if formula.dependencies.has(Trait.OWN_LINE):
        return mistake(
            node.span, f"`{signature.name}` cannot read a line of the account that it is in", "move it outside"
        )
    if "stress" in arguments.words and (own := basis or scope.viewpoint.basis):
        stress = scope.on_basis(own).stress(arguments.words["stress"])
        formula = with_faults(formula, stress.faults) if stress.faults else stressed_formula(formula, stress, own)
    if signature is signatures.VALUE:
        return ir.AtYearEnd(
            node.span,
            formula,
            arguments.formulas["year"],
            basis,
            arguments.state,
            arguments.formulas.get("time_in_state"),
        )
    settings = {
        entry.name.name: _setting(scope, entry) for entry in node.options if not is_option(scope, signature, entry)
    }
    return ir.Result(
        node.span,
        signature,
        basis=basis or scope.viewpoint.basis,
        names_basis=basis is not None,
        numbers=_lines({"formula": formula}),
        settings=_lines(settings),
    )


def _setting(scope: Scope, entry: n.Entry) -> ir.Node:
    draft, name = scope.draft, entry.name.name
    if name in draft.inputs or name in draft.unknowns:
        return scope.want(entry.value, draft.inputs[name].type if name in draft.inputs else Type.NUMBER)
    remedy = suggest(name, [*draft.inputs, *draft.unknowns]) or "declare it with `input`"
    return mistake(entry.name.span, f"`{name}` is not an input or an unknown", remedy)
