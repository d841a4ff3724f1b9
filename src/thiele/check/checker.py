"""Runs the checks in order, and reports together all the mistakes that it can see."""

from dataclasses import replace
from pathlib import Path

from thiele import limits
from thiele.check import bases, cashflows
from thiele.check import facts as f
from thiele.check.conditions import Conditions
from thiele.check.declarations import Faults, declare, single, statements
from thiele.check.loader import Loader
from thiele.check.meaning import Analyser
from thiele.check.model import Model, reachable
from thiele.check.program import Program, Scope
from thiele.errors import Diagnostic, Source, Span, ThieleError, error, suggest, warning
from thiele.syntax import nodes as n
from thiele.syntax.parser import parse_formula

_MOST_SHOWN = 50
_MOST_FORMULAS = 2_000


def compile_file(path: Path, loader: Loader | None = None) -> Program:
    loader = loader or Loader()
    return compile_source(loader.source(path), loader)


def compile_source(source: Source, loader: Loader | None = None) -> Program:
    program, faults, loader = Program(source), Faults(), loader or Loader()
    loader.gather(program)
    declare(program, loader, faults)
    chains = _lineages(program, faults)
    try:
        _state_space(program, faults)
    except ThieleError as problem:
        faults.extend(problem.diagnostics)  # Without states, nothing more can be checked.
    else:
        _cashflows(program, faults)
        _formulas(program, faults)
        _bases(program, chains, faults)
        _warn(program)
    found = sorted(
        dict.fromkeys(faults), key=lambda fault: (fault.span.source.name, fault.span.start) if fault.span else ("", 0)
    )
    if errors := [fault for fault in found if fault.severity == "error"]:
        raise ThieleError(*errors[:_MOST_SHOWN])
    program.warnings += found
    return program


def formula(program: Program, text: str) -> n.Expr:
    """A checked expression from outside the spec, as `thiele eval` takes."""
    if text not in program.formulas:
        if len(program.formulas) > _MOST_FORMULAS:
            program.formulas.clear()
            for scope in (program.scope, *program.scopes.values()):
                scope.meanings.clear()
        node = parse_formula(text)
        if faults := Analyser(program, _default_scope(program)).want(node, "number").faults:
            raise ThieleError(*faults)
        program.formulas[text] = node
    return program.formulas[text]


def _default_scope(program: Program) -> Scope:
    return program.scopes.get(program.default_basis or "", program.scope)


def _lineages(program: Program, faults: Faults) -> dict[str, list[n.Basis]]:
    declared: dict[str, n.Basis] = {}
    for node in statements(program, n.Basis):
        if (earlier := declared.setdefault(node.name.name, node)) is not node:
            faults.twice(f"basis `{node.name.name}` is declared twice", node.name.span, earlier.name.span)
        faults += bases.repeats(node)
    own = [name for name, node in declared.items() if node.span.source is program.source]
    program.default_basis = program.default_basis or next(iter([*own, *declared]), None)
    if program.default_basis and program.default_basis not in declared:
        raise error(None, f"there is no basis `{program.default_basis}`")
    chains = {}
    for name in dict.fromkeys([*own, *declared]):
        with faults.collecting():
            chains[name] = bases.lineage(declared[name], declared)
        program.scopes[name] = bases.scope_of(program, chains.get(name, [declared[name]]))
    return chains


def _state_space(program: Program, faults: Faults) -> None:
    if program.is_library:
        return
    states, exits = (single(program, n.States, word, faults) for word in ("states", "decrements"))
    decrements = list(dict.fromkeys(name.name for name in exits.names)) if exits else []
    lives = statements(program, n.Life)
    start = next((s.span for s in program.statements if s.span.source is program.source), Span(program.source, 0, 0))
    if states is None and not lives:
        raise error(start, "this contract has no life and no states", "add `life x aged 40`, or `states A, B, ...`")
    place = (states or lives[-1]).span
    count = (len(states.names) if states else 2 ** min(len(lives), 30)) + len(decrements)
    if count > limits.STATES:
        message = f"this model has {count} states, and the limit is {limits.STATES} states"
        raise limits.too_much(place, message, "merge states, or use fewer lives: each one doubles them")
    if states:
        names = list(dict.fromkeys(name.name for name in states.names))
        lines = [
            line for basis in statements(program, n.Basis) for line in basis.lines if isinstance(line, n.HazardLine)
        ]
        pairs = [tuple(name.name for name in line.names) for line in lines if line.cause == "transition"]
        model = Model.of_states(names, dict.fromkeys(p for p in pairs if set(p) <= set(names) and p[0] != p[1]))
    else:
        model = Model.of_lives(list(dict.fromkeys(life.name.name for life in lives)))
    program.model, program.has_states = model.with_exits(decrements), states is not None
    if program.status is not None:
        in_force = Conditions(program).holds_in(program.status)
        if not in_force:
            raise error(program.status.span, "the status holds in no state", "say when the contract is in force")
    elif len(model.states) == 2 and not states:
        in_force = frozenset({0})
    else:
        example = f"not {names[-1]}" if states else " and ".join(program.lives)
        raise error(place, "this contract needs a `status`", f"say when it is in force, as in `status {example}`")
    program.model = program.model.with_status(in_force)
    if states:
        reached = reachable([0], [move for move, _ in program.model.causes])
        for name in (name for name in states.names if names.index(name.name) not in reached):
            faults.append(warning(name.span, f"nothing reaches state `{name.name}`", "give a move into it in a basis"))
    if not program.scopes:
        faults.append(Diagnostic(start, "this contract has no basis", "add `basis pricing { ... }`, or import one"))


def _cashflows(program: Program, faults: Faults) -> None:
    for block in statements(program, n.Cashflows):
        for line in block.lines:
            with faults.collecting():
                program.cashflows.setdefault(line.label.name, cashflows.resolve(program, block.group, line))
    cashflows.spread_over_guarantees(program)


def _terms_faults(program: Program, scope: Scope) -> list[Diagnostic]:
    """The contract's own terms, as they read on one basis."""
    analyser, faults = Analyser(program, scope), list[Diagnostic]()
    symbols: list[n.Life | n.Account] = [*program.lives.values(), *program.accounts.values()]
    for symbol in symbols:
        faults += analyser.declared(symbol, symbol.name.span).faults
    fixed = [formula for life in program.lives.values() for formula in (life.age, life.selected)]
    fixed += [formula for cashflow in program.cashflows.values() for formula in cashflow.window_formulas()]
    for node in filter(None, [*fixed, program.term]):
        meaning = analyser.want(node, "number")
        faults += meaning.faults
        if meaning.facts & {f.POLICY_TIME, f.STATE} and f.RESULT not in meaning.facts:
            message = "this is fixed at issue, so it cannot depend on time or state"
            faults.append(Diagnostic(node.span, message, "use numbers, inputs and ages"))
    for block in statements(program, n.Cashflows):
        for line in block.lines:
            faults += _amount_faults(analyser, line.amount)
    return faults


def _amount_faults(analyser: Analyser, amount: n.Expr) -> list[Diagnostic]:
    meaning, names = analyser.want(amount, "number"), list(analyser.program.scopes)
    if f.UNBASED in meaning.facts and len(names) > 1:
        message = "a reserve here must name its basis, as the contract has more than one"
        return [Diagnostic(amount.span, message, f"add `basis: {names[0]}` to it")]
    return list(meaning.faults)


def _formulas(program: Program, faults: Faults) -> None:
    analyser = Analyser(program, _default_scope(program))
    faults += _terms_faults(program, analyser.scope)
    for let in statements(program, n.Let):
        if let.span.source is program.source:
            faults += analyser.declared(let, let.name.span).faults
    formulas = [line.value for line in program.expects] + [line.value for line in program.shows.values()]
    named = [solve.basis for solve in program.unknowns.values()]
    for solve in program.unknowns.values():
        formulas += filter(None, [*solve.sides, solve.unit])
    for node in formulas:
        faults += analyser.want(node, "number").faults
    places = [(name.name, name.span) for name in named if name]
    if test := program.profit_test:
        places += [(test.basis, test.span)] if test.basis else []
        analyser = analyser.on(program.scopes.get(test.basis or "", analyser.scope))
        faults += bases.interest_faults(analyser, test.discount)
        faults += _amount_faults(analyser, test.reserves) if isinstance(test.reserves, n.Expr) else []
    for name, span in places:
        if name not in program.scopes:
            faults.append(Diagnostic(span, f"there is no basis `{name}`", suggest(name, program.scopes)))


def _bases(program: Program, chains: dict[str, list[n.Basis]], faults: Faults) -> None:
    """The file's own bases must be sound now. An imported one must be only when it is used."""
    parents = {basis.name.name for chain in chains.values() for basis in chain[:-1]}
    for name, chain in chains.items():
        basis, wrong, lacks = bases.build(program, chain)
        if basis.lets:
            in_terms = _terms_faults(program, basis.scope)
            basis, wrong = replace(basis, faults=(*basis.faults, *in_terms)), wrong + in_terms
        program.bases[name] = replace(basis, faults=()) if program.is_library else basis
        is_default = name == program.default_basis
        if is_default or chain[-1].span.source is program.source:
            faults += wrong
            misspelt = any(fault.severity == "error" and "did you mean" in fault.remedy for fault in wrong)
            if (is_default or name not in parents) and not program.is_library and not misspelt:
                faults += lacks


def _warn(program: Program) -> None:
    if program.is_library:
        return
    for cashflow in program.cashflows.values():
        if (
            "guaranteed" in cashflow.clauses
            and 0 not in cashflow.states
            and not {"in years", "from age"} & cashflow.clauses.keys()
        ):
            message = "this guarantee does nothing: it opens at issue, when its condition does not hold"
            remedy = "a guarantee runs from the window's start, not from a death or a move"
            program.warnings.append(warning(cashflow.clauses["guaranteed"].span, message, remedy))
    lets = [line for basis in statements(program, n.Basis) for line in basis.lines if isinstance(line, n.Let)]
    for node in (*statements(program, n.Input), *statements(program, n.Let), *lets):
        if node.span.source is program.source and node.name.name not in program.used:
            word = "input" if isinstance(node, n.Input) else "let"
            program.warnings.append(
                warning(node.name.span, f"{word} `{node.name.name}` is never used", "use it or remove it")
            )
