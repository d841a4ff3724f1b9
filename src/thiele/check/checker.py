"""The checker's passes in order. It reports together all the mistakes that it can see, or gives a checked Spec."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from thiele.check import bases, doubts, scenarios, stresses
from thiele.check.cashflows import Placement, place_cashflows
from thiele.check.conditions import Conditions
from thiele.check.declarations import declare
from thiele.check.draft import Draft, Faults, ScenarioSet
from thiele.check.expressions import Resolver
from thiele.check.interest import rate_faults
from thiele.check.loader import Loader, Snapshot
from thiele.check.scope import Viewpoint
from thiele.check.state_space import build_model
from thiele.check.terms import amount_faults, fixed_faults, terms_on
from thiele.errors import Diagnostic, Source, ThieleError
from thiele.ir import nodes as ir
from thiele.ir.changes import Stress
from thiele.ir.contract import Basis
from thiele.ir.form import Form, rewritten
from thiele.ir.program import Expect, Program, Show, Unknown
from thiele.syntax import nodes as n
from thiele.syntax.builder import as_decimal
from thiele.syntax.parser import parse_formula
from thiele.tables.table import Table

_MOST_SHOWN = 50
_MOST_FORMULAS = 2_000


@dataclass(frozen=True, eq=False)
class Spec(Program):
    """A program with the scope that it was checked in, so that more formulas can be resolved against it.

    Its statements and tables are for diffs and the editor, which work on what was written. `again` checks it afresh
    from the files as they were read, which is how it travels to another process.
    """

    scope: Resolver
    again: Callable[[], Program]
    _formulas: dict[str, ir.Node] = field(default_factory=dict, init=False, repr=False)

    @property
    def statements(self) -> Sequence[n.Node]:
        return self.scope.draft.statements

    @property
    def tables(self) -> Mapping[str, Table]:
        return self.scope.draft.tables

    @property
    def scenario_sets(self) -> Mapping[str, ScenarioSet]:
        return self.scope.draft.scenarios

    def formula(self, text: str) -> ir.Node:
        if text not in self._formulas:
            if len(self._formulas) > _MOST_FORMULAS:
                self._formulas.clear()
            if faults := (found := self.scope.want(parse_formula(text))).faults:
                raise ThieleError(*faults)
            self._formulas[text] = scenarios.as_a_mean(found)
        return self._formulas[text]

    def state(self, text: str, origin: str = "<expression>") -> int:
        return Conditions(self.scope.draft).one_state(parse_formula(text, origin))

    def on_basis(self, name: str | None) -> "Spec":
        if name is None or self.basis(name).name == self.default_basis:
            return self
        scope, faults = self.scope.seen_from(Viewpoint(name)), Faults()
        shows = _shows(scope, faults)
        raise_errors(faults)
        unknowns = {
            key: replace(each, basis=each.basis or self.default_basis, sides=tuple(map(self._as_priced, each.sides)))
            for key, each in self.unknowns.items()
        }
        return replace(
            self,
            default_basis=name,
            named_bases=self.named_bases | {name, self.default_basis or name},
            shows=shows,
            unknowns=unknowns,
            expects=tuple(replace(each, value=self._as_priced(each.value)) for each in self.expects),
            scope=scope,
            again=partial(_on_basis, self.again, name),
        )

    def _as_priced(self, formula: ir.Node) -> ir.Node:
        """The formula with its profit tests held to the basis that they are on now."""
        if self.profit_test is None or self.profit_test.basis is not None:
            return formula

        def held(node: Form) -> Form:
            if isinstance(node, ir.Result) and node.signature.needs_profit_test and not node.names_basis:
                return replace(node, basis=self.basis_of_profits(node), names_basis=True)
            return node

        return rewritten(formula, held)

    def __reduce__(self) -> tuple[Callable[[], Program], tuple[()]]:
        return self.again, ()


def _on_basis(again: Callable[[], Program], name: str) -> Program:
    return again().on_basis(name)


def compile_file(path: Path, loader: Loader | None = None) -> Spec:
    loader = loader or Loader()
    return compile_source(loader.source(path), loader)


def compile_source(source: Source, loader: Loader | None = None, is_book: bool = False) -> Spec:
    """With `is_book` the source has a book's own `let`s, which can be checked only where they are used."""
    draft, faults, loader = Draft(source), Faults(), loader or Loader()
    loader.gather(draft)
    declare(draft, loader, faults)
    chains = bases.lineages(draft, faults)
    try:
        if not draft.is_library:
            build_model(draft, faults)
    except ThieleError as problem:
        raise ThieleError(*_errors([*faults, *problem.diagnostics])) from None
    placements = place_cashflows(draft, faults)
    scope = Resolver(draft, Viewpoint(draft.default_basis))
    spec = _resolve(scope, chains, placements, faults, is_book)
    raise_errors(faults)
    if spec.scenarios is not None and not spec.is_library:
        raise_errors([fault for basis in spec.bases_in_use() for fault in scenarios.foresight_faults(spec, basis)])
    return spec


def raise_errors(faults: Sequence[Diagnostic]) -> None:
    if errors := _errors(faults):
        raise ThieleError(*errors)


def _in_order(faults: Sequence[Diagnostic]) -> list[Diagnostic]:
    return sorted(dict.fromkeys(faults), key=lambda at: (at.span.source.name, at.span.start) if at.span else ("", 0))


def _errors(faults: Sequence[Diagnostic]) -> list[Diagnostic]:
    return [fault for fault in _in_order(faults) if fault.severity == "error"][:_MOST_SHOWN]


def _resolve(
    scope: Resolver, chains: dict[str, list[n.Basis]], placements: list[Placement], faults: Faults, is_book: bool
) -> Spec:
    """Resolve every formula. The spec is sound only if no error has been added to the faults."""
    draft = scope.draft

    def checked(formula: ir.Node) -> ir.Node:
        faults.extend(formula.faults)
        return formula

    faults += terms_on(scope, placements)[1]
    for let in draft.all(n.Let):
        if draft.is_own(let.span) and not is_book:
            checked(
                scope.let(let, let.name.span) if scope.symbols.get(let.name.name) is let else scope.resolve(let.value)
            )
    expects = tuple(
        expect_of(line, checked(scenarios.as_a_mean(scope.want(line.value)))) for line in draft.all(n.Expect)
    )
    shows = _shows(scope, faults)
    issued = None if draft.issued is None else scope.issue_date(draft.issued.span)
    faults += fixed_faults(issued) if issued else []
    unknowns = {name: _unknown(scope, node, faults) for name, node in draft.unknowns.items()}
    on_each_basis = _bases(scope, chains, placements, faults)
    faults += _profit_test_faults(draft, on_each_basis)
    on_each_stress = _stresses(scope, faults)
    slips = [] if draft.is_library else [*doubts.idle_guarantees(placements), *doubts.unused_names(draft)]
    lets = [node for node in draft.symbols.values() if isinstance(node, n.Let)]
    return Spec(
        source=draft.source,
        title=draft.title,
        is_library=draft.is_library,
        is_empty=not draft.statements,
        model=draft.model,
        has_states=draft.has_states,
        inputs=draft.inputs,
        unknowns=unknowns,
        bases=on_each_basis,
        default_basis=draft.default_basis,
        stresses=on_each_stress,
        issued=issued,
        scenarios=max(
            (each.paths for each in draft.scenarios.values()), key=lambda paths: paths.frequency, default=None
        ),
        shows=shows,
        expects=expects,
        reads_valuation_date=draft.reads_valuation_date,
        reads_clock=draft.reads_clock,
        named_bases=frozenset(draft.named_bases),
        status=draft.status.span if draft.status else None,
        lets=tuple(bases.quotation(let) for let in lets),
        used_names=frozenset(draft.used),
        sources=tuple(draft.sources),
        files=draft.files,
        warnings=(*slips, *doubts.bare_dates(draft), *_in_order(faults)),
        scope=scope,
        again=partial(compile_file, Path(draft.source.name), Snapshot(draft.contents)),
    )


def _shows(scope: Resolver, faults: Faults) -> dict[str, Show]:
    shows = {
        name: Show(line.span, scenarios.as_a_mean(scope.want(line.value)), line.summed)
        for name, line in scope.draft.shows.items()
    }
    faults += [fault for show in shows.values() for fault in show.value.faults]
    return shows


def expect_of(line: n.Expect, value: ir.Node) -> Expect:
    written = line.expected.written
    return Expect(line.span, value, written, as_decimal(written), line.within.value if line.within else None)


def _unknown(scope: Resolver, node: n.Solve, faults: Faults) -> Unknown:
    sides, unit = (
        tuple(scenarios.as_a_mean(scope.want(side)) for side in node.sides),
        None if node.unit is None else scope.want(node.unit),
    )
    faults += [fault for formula in ir.present(*sides, unit) for fault in formula.faults]
    if node.basis is not None:
        faults += bases.naming_faults(scope.draft, node.basis.name, node.basis.span)
    return Unknown(node.name.name, node.name.span, node.span, node.basis.name if node.basis else None, sides, unit)


def _profit_test_faults(draft: Draft, on_each_basis: dict[str, Basis]) -> list[Diagnostic]:
    """The test is checked as it reads on its own basis."""
    default = on_each_basis.get(draft.default_basis or "")
    if default is None or (test := default.terms.profit_test) is None:
        return []
    faults = bases.naming_faults(draft, test.basis, test.span) if test.basis else []
    test = on_each_basis.get(test.basis or "", default).terms.profit_test or test
    faults += [fault for rule in ir.present(test.reserves, test.capital) for fault in amount_faults(draft, rule)]
    return faults + rate_faults(draft, test.discount) + list(test.tax.faults if test.tax else ())


def _stresses(scope: Resolver, faults: Faults) -> dict[str, dict[str, Stress]]:
    """Each stress on each basis. The file's own must be sound, and must name something in every line."""
    draft = scope.draft
    if draft.is_library:
        draft.used |= {
            node.name for each in draft.stresses.values() for node in each.walk() if isinstance(node, n.Name)
        }
        return {basis: {} for basis in draft.bases}
    found = {basis: {name: scope.on_basis(basis).stress(name) for name in draft.stresses} for basis in draft.bases}
    for name, stress in found.get(draft.default_basis or "", {}).items():
        source = draft.stresses[name].span.source
        if source is draft.source or source in draft.book_sources[:1]:
            faults += stress.faults
        if source is draft.source:
            faults += [
                stresses.names_nothing(span, "this contract", stresses.subjects(draft)) for span in stress.unused
            ]
    return found


def _bases(
    scope: Resolver, chains: dict[str, list[n.Basis]], placements: list[Placement], faults: Faults
) -> dict[str, Basis]:
    """The file's own bases must be sound now. An imported one must be sound only when it is used."""
    draft, found = scope.draft, {}
    parents = {basis.name.name for chain in chains.values() for basis in chain[:-1]}
    for name, chain in chains.items():
        basis, wrong, lacks = bases.build(scope.seen_from(Viewpoint(name)), chain, placements)
        found[name] = replace(basis, faults=()) if draft.is_library else basis
        is_default = name == draft.default_basis
        if is_default or draft.is_own(chain[-1].span):
            faults += wrong
            misspelt = any(fault.severity == "error" and "did you mean" in fault.remedy for fault in wrong)
            if (is_default or name not in parents) and not draft.is_library and not misspelt:
                faults += lacks
    return found
