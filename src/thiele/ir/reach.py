"""What a formula reaches by way of its results: other bases, their cashflows, and whatever those read in turn."""

from thiele.errors import ThieleError
from thiele.ir import nodes as ir
from thiele.ir.contract import Basis
from thiele.ir.form import Form, walk
from thiele.ir.program import Program, derived
from thiele.ir.signatures import STATISTICS, WITH


def bases_of(program: Program, result: ir.Result) -> list[Basis]:
    """The bases that a result is worked out on. One that is unsound is left out, to be refused when it is used."""
    if result.signature is WITH or result.signature in STATISTICS:
        return []
    own = program.basis_of_profits(result) if result.signature.needs_profit_test else result.basis
    found = []
    for name in (own, *filter(None, [result.word("actual")])):
        try:
            found.append(program.basis(name, result.span))
        except ThieleError:
            continue
    return found


def _parts_read(basis: Basis, result: ir.Result) -> list[Form]:
    shares = [share for terms in result.cashflows for term in terms for share in term.shares]
    is_partial = shares and not any(share.is_net for share in shares)
    cashflows = [basis.cashflows[share.cashflow] for share in shares] if is_partial else basis.cashflows
    test = basis.terms.profit_test if result.signature.needs_profit_test else None
    return [basis.frame, *(() if result.condition or result.moves else cashflows), *filter(None, [test])]


@derived
def reached_from(program: Program, formula: Form) -> list[Form]:
    """Every record that valuing the formula can come to."""
    roots, found = {formula: None}, dict[Form, None]()
    waiting = [formula]
    for root in waiting:
        records = walk(root)
        found |= dict.fromkeys(records)
        results = [each for each in records if isinstance(each, ir.Result)]
        parts = [
            part for result in results for basis in bases_of(program, result) for part in _parts_read(basis, result)
        ]
        waiting += [part for part in dict.fromkeys(parts) if part not in roots]
        roots |= dict.fromkeys(parts)
    return list(found)


@derived
def reads_scenarios(program: Program, formula: Form) -> bool:
    """Whether the formula can differ from one scenario to another."""
    return program.scenarios is not None and any(
        isinstance(each, ir.LogLevel) for each in reached_from(program, formula)
    )
