"""The contract's own terms as they read on one basis: its lives, term, cashflows, accounts and profit test."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from thiele.check.cashflows import Placement
from thiele.check.draft import Draft
from thiele.check.expressions import Resolver
from thiele.check.scope import Scope
from thiele.check.timings import clause_words, timing_of
from thiele.errors import Diagnostic
from thiele.ir import nodes as ir
from thiele.ir.build import over
from thiele.ir.contract import Cashflow, Limits, ProfitTest, Terms
from thiele.ir.dependencies import Trait
from thiele.syntax import nodes as n


def terms_on(scope: Resolver, placements: Sequence[Placement]) -> tuple[Terms, list[Diagnostic]]:
    """The terms, and what is wrong with them apart from the profit test."""
    draft = scope.draft
    lives = tuple(scope.life(name, node.name.span) for name, node in draft.lives.items())
    balances = [scope.account(node, node.name.span) for node in draft.accounts.values()]
    terms = Terms(
        lives,
        None if draft.term is None else scope.want(draft.term),
        tuple(_cashflow(scope, placement) for placement in placements),
        tuple(balance.account for balance in balances if isinstance(balance, ir.AccountValue)),
        None if draft.profit_test is None else _profit_test(scope, draft.profit_test),
    )
    faults = [fault for balance in balances for fault in balance.faults]
    faults += [fault for formula in _fixed_at_issue(terms) for fault in fixed_faults(formula)]
    ages = [limit for each in terms.cashflows for limit in ir.present(each.limits.from_age, each.limits.until_age)]
    faults += [fault for limit in ages if not lives for fault in scope.age(limit.span).faults]
    faults += [fault for cashflow in terms.cashflows for fault in amount_faults(draft, cashflow.amount)]
    for formula in (
        each for account in terms.accounts for each in account.formulas() if each.dependencies.has(Trait.CLOCK)
    ):
        remedy = "an account is rolled forward alike in every state: use this in an amount"
        faults.append(Diagnostic(formula.span, "an account cannot read the time in a state", remedy))
    return terms, faults


def _cashflow(scope: Scope, placement: Placement) -> Cashflow:
    node, timing = placement.node, timing_of(scope, placement.node.timing)
    return Cashflow(
        node.label.name,
        placement.group,
        node.span,
        scope.want(node.amount),
        replace(timing, words=", ".join([timing.words, *map(clause_words, node.clauses)])),
        _limits(scope, placement.clauses),
        placement.states,
        placement.moves,
        placement.guarantee,
        placement.vested,
    )


def _limits(scope: Scope, clauses: dict[str, n.Clause]) -> Limits:
    def formula(kind: str) -> ir.Node | None:
        return scope.want(clauses[kind].value) if kind in clauses else None

    def length(kind: str) -> ir.Line | None:
        return ir.Line(kind, clauses[kind].span, scope.want(clauses[kind].value)) if kind in clauses else None

    def in_the_state(kind: str) -> ir.Line | None:
        if kind not in clauses:
            return None
        scope.draft.reads_clock = True
        return ir.Line(kind, clauses[kind].span, over(scope.want(clauses[kind].value), float(clauses[kind].per_year)))

    last = clauses["in years"].last if "in years" in clauses else None
    return Limits(
        first_year=formula("in years"),
        last_year=None if last is None else scope.want(last),
        from_age=formula("from age"),
        until_age=formula("until age"),
        length=length("for"),
        guarantee=length("guaranteed"),
        after=in_the_state("after"),
        up_to=in_the_state("up to"),
    )


def _profit_test(scope: Scope, node: n.ProfitTest) -> ProfitTest:
    lines = {line.name.name: line.value for line in node.lines}
    rule = lines["reserves"]
    word = rule.name if isinstance(rule, n.Name) else None
    return ProfitTest(
        node.span,
        node.frequency,
        basis=lines["basis"].span.text if "basis" in lines else None,
        discount=scope.want(lines["discount"]),
        reserves=None if word in ("none", "zeroised", "zeroized") else scope.want(rule),
        is_zeroised=word in ("zeroised", "zeroized"),
        tax=scope.want(lines["tax"]) if "tax" in lines else None,
        capital=scope.want(lines["capital"]) if "capital" in lines else None,
    )


def _fixed_at_issue(terms: Terms) -> Iterator[ir.Node]:
    for life in terms.lives:
        yield from ir.present(life.age, life.selected)
    for cashflow in terms.cashflows:
        yield from cashflow.date_formulas()
    yield from ir.present(terms.term, *(account.now for account in terms.accounts))


def fixed_faults(formula: ir.Node) -> list[Diagnostic]:
    dependencies = formula.dependencies
    if dependencies.has(Trait.POLICY_TIME, Trait.STATE) and not dependencies.has(Trait.RESULT):
        message = "this is fixed at issue, so it cannot depend on time or state"
        return [*formula.faults, Diagnostic(formula.span, message, "use numbers, inputs and ages")]
    return list(formula.faults)


def amount_faults(draft: Draft, amount: ir.Node) -> list[Diagnostic]:
    if amount.dependencies.has(Trait.UNBASED) and len(draft.bases) > 1:
        message = "a reserve here must name its basis, as the contract has more than one"
        return [Diagnostic(amount.span, message, f"add `basis: {next(iter(draft.bases))}` to it")]
    return list(amount.faults)
