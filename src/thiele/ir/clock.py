"""Which states read the time in state. Only those carry that second clock through a projection."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.contract import Basis, Cashflow
from thiele.ir.dependencies import Trait
from thiele.ir.form import Form, rewritten, walk
from thiele.ir.program import Program, derived
from thiele.ir.reach import bases_of
from thiele.ir.types import Type


@derived
def in_state(program: Program, formula: ir.Node, state: int) -> ir.Node:
    """The formula with its tests of the state settled, and without the ways that it then cannot go."""

    def settled(node: Form) -> Form:
        if isinstance(node, ir.StateTest):
            return ir.Constant(node.span, Type.CONDITION, float(state % len(program.model.states) in node.states))
        if (
            isinstance(node, ir.Operation)
            and node.operator is ops.NOT
            and (known := _truth(node.arguments[0])) is not None
        ):
            return ir.Constant(node.span, Type.CONDITION, float(not known))
        if not isinstance(node, ir.Choice):
            return node
        arms = [arm for arm in node.arms if _truth(arm.test) is not False]
        if not arms:
            return node.otherwise
        return arms[0].value if _truth(arms[0].test) else replace(node, arms=tuple(arms))

    return rewritten(formula, settled, lambda part: isinstance(part, ir.Account | ir.AtYearEnd | ir.Life))


def _truth(test: ir.Node) -> bool | None:
    return bool(known.value) if isinstance(known := ir.unnamed(test), ir.Constant) else None


def _formulas_of(program: Program, basis: Basis, cashflows: Iterable[Cashflow], state: int) -> list[ir.Node]:
    causes = [cause for (source, _), cause in program.model.moves.items() if source == state]
    hazards = [basis.hazard_of[cause].value for cause in causes if cause in basis.hazard_of]
    amounts = [cashflow.amount for cashflow in cashflows if state in cashflow.paying_states]
    return [in_state(program, formula, state) for formula in (*hazards, *amounts)]


def carries_clock(
    program: Program, basis: Basis, cashflows: Iterable[Cashflow], state: int, seen: tuple[Basis, ...] = ()
) -> bool:
    """Whether the exits from a state, or what is paid in it, depend on how long the policy has been there."""
    paid = [cashflow for cashflow in cashflows if state in cashflow.paying_states]
    formulas = _formulas_of(program, basis, paid, state)
    if any(each.limits.has_waiting for each in paid) or any(each.dependencies.has(Trait.CLOCK) for each in formulas):
        return True
    # A reserve in an amount is that of the policy's own state and time in it.
    results = [node for node in walk(*formulas) if isinstance(node, ir.Result) and node.dependencies.has(Trait.STATE)]
    others = [other for result in results for other in bases_of(program, result) if other not in seen]
    return any(carries_clock(program, other, other.cashflows, state, (*seen, other)) for other in others)


@derived
def _any_carries(program: Program, basis: Basis, cashflows: tuple[Cashflow, ...]) -> bool:
    return any(carries_clock(program, basis, cashflows, state) for state in range(program.model.size))


def needs_clock(program: Program, basis: Basis, cashflows: Iterable[Cashflow] = ()) -> bool:
    """Whether a projection of those cashflows needs the second clock in any state."""
    return program.reads_clock and _any_carries(program, basis, tuple(cashflows))


def _stepped_readings(formulas: Iterable[ir.Node]) -> list[ir.Node]:
    """The tests, roundings, extremes and keys of tables in those formulas that read the clock."""
    found: list[ir.Node] = []
    for node in walk(*formulas):
        if isinstance(node, ir.Lookup):
            found += node.keys
        elif isinstance(node, ir.Operation) and node.operator.shape is not ops.Shape.SMOOTH:
            found.append(node)
    return [node for node in found if node.dependencies.has(Trait.CLOCK)]


def _reads_another_time(node: ir.Node) -> bool:
    return any(
        each.clock is not ir.Clock.TIME_IN_STATE if isinstance(each, ir.Time) else isinstance(each, ir.Age)
        for each in walk(node)
    )


def jumps_with_entry(formula: ir.Node) -> bool:
    """Whether it may jump between two times of entry, as a table by age at onset does."""
    return any(map(_reads_another_time, _stepped_readings([formula])))


def cut_formulas(basis: Basis, cashflows: Sequence[Cashflow]) -> list[ir.Node]:
    """The formulas that settle the times in state at which a hazard or an amount jumps."""
    waits = [clause.value for each in cashflows for clause in (each.limits.after, each.limits.up_to) if clause]
    readings = _stepped_readings([*(each.value for each in basis.hazards), *(each.amount for each in cashflows)])
    return waits + [node for node in readings if not _reads_another_time(node)]
