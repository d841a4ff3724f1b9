"""What a policy does or is paid at one time cannot rest on how its scenario goes on.

The checker holds a spec's own bases to this rule. An imported or a stressed basis is held to it when it is first used.
"""

from collections.abc import Iterator

from thiele.errors import Diagnostic, ThieleError
from thiele.ir import nodes as ir
from thiele.ir.contract import Basis
from thiele.ir.form import Form, walk
from thiele.ir.program import Program, derived
from thiele.ir.reach import bases_of, reached_from, reads_scenarios
from thiele.ir.signatures import STATISTICS


def foresight_faults(program: Program, basis: Basis, is_tested: bool) -> Iterator[Diagnostic]:
    """Each place where the basis would know the future. `is_tested` says whether profits are tested on it."""
    terms, test = basis.terms, basis.terms.profit_test
    fixed = [formula for life in terms.lives for formula in ir.present(life.age, life.selected)]
    fixed += ir.present(terms.term, program.issued)
    fixed += [formula for cashflow in terms.cashflows for formula in cashflow.date_formulas()]
    for formula in fixed:
        if formula.dependencies.reads_a_scenario:
            yield Diagnostic(
                formula.span, "this is fixed at issue, so it cannot depend on scenarios", "use numbers, inputs and ages"
            )
    for node in walk(basis):
        if isinstance(node, ir.Result) and (node.signature in STATISTICS or reads_scenarios(program, node)):
            remedy = "add `basis:` with a basis that reads no scenarios"
            yield Diagnostic(node.span, "this result depends on scenarios, so here it would know the future", remedy)
    if is_tested and test and test.is_zeroised and basis.reads_a_scenario(basis.cashflows):
        message = "zeroised reserves on a basis with scenarios would know the future"
        yield Diagnostic(test.span, message, "give `reserves:` a rule, or test on a basis that reads no scenarios")


@derived
def refuse_foresight(program: Program, basis: Basis, is_tested: bool) -> None:
    """Raise if a projection on the basis would know the future."""
    if faults := list(dict.fromkeys(foresight_faults(program, basis, is_tested))):
        raise ThieleError(*faults)


@derived
def refuse_foresight_in(program: Program, formula: Form) -> None:
    """Raise if any result that the formula reaches would know the future."""
    for node in reached_from(program, formula):
        if isinstance(node, ir.Result):
            for basis in bases_of(program, node):
                refuse_foresight(program, basis, node.signature.needs_profit_test)
