"""Bases: inheritance, and matching each line to the contract's causes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from thiele.check.cashflows import Placement
from thiele.check.draft import BasisNames, Draft, Faults
from thiele.check.expressions import Resolver
from thiele.check.hazards import hazard_of, mixing_faults
from thiele.check.interest import interest_of
from thiele.check.terms import terms_on
from thiele.errors import Diagnostic, Span, ThieleError, error, nearest, suggest, warning
from thiele.ir.contract import APPROXIMATIONS, Basis, Quotation
from thiele.ir.model import Cause
from thiele.limits import NESTING, too_much
from thiele.syntax import nodes as n
from thiele.tables.mortality import FRACTIONAL


def lineages(draft: Draft, faults: Faults) -> dict[str, list[n.Basis]]:
    """Each basis with those that it extends.

    It also sets the draft's default basis, and the names that each defines.
    """
    declared: dict[str, n.Basis] = {}
    for node in draft.all(n.Basis):
        if (earlier := declared.setdefault(node.name.name, node)) is not node:
            faults.twice(f"basis `{node.name.name}` is declared twice", node.name.span, earlier.name.span)
        faults += _repeats(node)
    own = [name for name, node in declared.items() if draft.is_own(node.span)]
    draft.named_bases.update(own)
    draft.default_basis = draft.default_basis or next(iter([*own, *declared]), None)
    if draft.default_basis and draft.default_basis not in declared:
        raise error(None, f"there is no basis `{draft.default_basis}`")
    chains = {}
    for name in dict.fromkeys([*own, *declared]):
        with faults.collecting():
            chains[name] = _lineage(declared[name], declared)
        draft.bases[name] = _names_of(draft, chains.get(name, [declared[name]]))
    return chains


def naming_faults(draft: Draft, name: str, span: Span) -> list[Diagnostic]:
    """Note that the spec names a basis, and say so if there is none of that name."""
    draft.named_bases.add(name)
    return [] if name in draft.bases else [Diagnostic(span, f"there is no basis `{name}`", suggest(name, draft.bases))]


def quotation(let: n.Let) -> Quotation:
    return Quotation(let.name.name, let.name.span, let.span, let.value.span)


def _lineage(node: n.Basis, declared: dict[str, n.Basis]) -> list[n.Basis]:
    """The basis and those that it extends, eldest first."""
    chain = [node]
    while (parent := chain[-1].parent) is not None:
        if parent.name not in declared:
            raise error(parent.span, f"there is no basis `{parent.name}`", suggest(parent.name, declared))
        names = [basis.name.name for basis in chain]
        if parent.name in names:
            # Told from the same basis whichever one led here, so that it is told once.
            chain = chain[names.index(parent.name) :]
            first = chain.index(min(chain, key=lambda basis: basis.name.name))
            chain = chain[first:] + chain[:first]
            links = [(b.parent.span, f"`{b.name.name}` extends `{b.parent.name}`") for b in chain if b.parent]
            message = f"the bases form a cycle: {' -> '.join(basis.name.name for basis in (*chain, chain[0]))}"
            raise ThieleError(Diagnostic(links[0][0], message, "remove one `extends`", tuple(links[1:])))
        if len(chain) > NESTING:
            raise too_much(parent.span, f"bases extend each other more than {NESTING} deep", "merge some")
        chain.append(declared[parent.name])
    return chain[::-1]


def _lets_of(chain: list[n.Basis]) -> dict[str, n.Let]:
    return {line.name.name: line for basis in chain for line in basis.lines if isinstance(line, n.Let)}


def _names_of(draft: Draft, chain: list[n.Basis]) -> BasisNames:
    lets, lines = _lets_of(chain), [line for basis in chain for line in basis.lines]
    written = [line.names[0].name for line in lines if isinstance(line, n.Convention) and line.kind == "fractional"]
    fractional = next((word for word in FRACTIONAL if [word] == written[-1:]), FRACTIONAL[0])
    return BasisNames({**draft.symbols, **lets} if lets else draft.symbols, fractional)


def subject_of(line: n.Node) -> str:
    """What a line of a basis gives."""
    if isinstance(line, n.Let):
        return f"let {line.name.name}"
    return " ".join(line.span.text.partition(":")[0].replace("->", " -> ").split())


def _repeats(node: n.Basis) -> list[Diagnostic]:
    faults, seen = [], dict[str, n.Node]()
    for line in node.lines:
        if (subject := subject_of(line)) in seen:
            links = ((seen[subject].span, "first given here"),)
            faults.append(Diagnostic(line.span, f"basis `{node.name.name}` gives `{subject}` twice", "keep one", links))
        seen.setdefault(subject, line)
    return faults


@dataclass
class _Lines:
    """The lines that are in force on a basis, after those that it inherits have been replaced by its own."""

    draft: Draft
    interest: n.Interest | None = None
    conventions: dict[str, n.Convention] = field(default_factory=dict)
    hazards: dict[Cause, n.HazardLine] = field(default_factory=dict)
    unused: list[n.HazardLine] = field(default_factory=list)
    faults: list[Diagnostic] = field(default_factory=list)

    def take(self, basis: n.Basis) -> None:
        # `mortality of` wins over `mortality`, so it goes in last.
        for line in sorted(basis.lines, key=lambda line: isinstance(line, n.HazardLine) and bool(line.names)):
            if isinstance(line, n.Interest):
                self.interest = line
            elif isinstance(line, n.Convention):
                self.conventions[line.kind] = line
            elif isinstance(line, n.HazardLine):
                self._hazard(line)

    def _hazard(self, line: n.HazardLine) -> None:
        draft, names = self.draft, tuple(name.name for name in line.names)
        misfit = None if draft.is_library else self._misfit(line)
        if misfit is None:
            everyone = [(life,) for life in draft.lives] or [("every life",)]
            self.hazards |= {Cause(line.cause, who): line for who in ([names] if names else everyone)}
        elif draft.is_own(line.span):
            self.faults.append(misfit)
        else:
            # A shared basis may cover more than this contract has, but a near miss is likely a slip.
            self.unused.append(line)
            if "did you mean" in misfit.remedy or (line.cause == "mortality" and (draft.has_states or not draft.lives)):
                self.faults.append(warning(misfit.span, f"this line is not used: {misfit.message}", misfit.remedy))

    def _misfit(self, line: n.HazardLine) -> Diagnostic | None:
        draft = self.draft
        if line.cause == "mortality" and draft.has_states:
            return Diagnostic(line.span, "with `states`, deaths are moves", "write `STATE -> dead: HAZARD`")
        if line.cause == "mortality" and not draft.lives:
            return Diagnostic(line.span, "this contract has no life for `mortality` to act on", "add `life x aged 40`")
        if line.cause == "transition" and not draft.has_states:
            return Diagnostic(line.span, "this contract has no `states` to move between", "add `states A, B, ...`")
        states = [state.name for state in draft.model.states if state.is_exit == (line.cause == "decrement")]
        known = list(draft.lives) if line.cause == "mortality" else states
        what = {"mortality": "life", "decrement": "decrement", "transition": "state"}[line.cause]
        for name in line.names:
            if name.name not in known:
                remedy = suggest(name.name, known)
                if line.cause == "decrement" and not nearest(name.name, known):
                    declare = f"declare it with `decrements {name.name}`, or write `let {name.name} = ...`"
                    remedy = suggest(name.name, ["interest", "mortality", "fractional", "approximate"], declare)
                return Diagnostic(name.span, f"there is no {what} `{name.name}`", remedy)
        if line.cause == "transition" and line.names[0].name == line.names[1].name:
            return Diagnostic(line.span, "a move needs two different states", "remove it: staying is what is left")
        return None

    def words(self, kind: str, known: tuple[str, ...]) -> list[str]:
        names = self.conventions[kind].names if kind in self.conventions else ()
        for name in names:
            if name.name not in known:
                message = f"`{name.name}` is not a choice for `{kind}`"
                self.faults.append(Diagnostic(name.span, message, suggest(name.name, known)))
        words = [name.name for name in names if name.name in known]
        if {"woolhouse", "woolhouse3"} <= set(words):
            self.faults.append(Diagnostic(names[0].span, "`woolhouse` and `woolhouse3` are alternatives", "keep one"))
        return words


def build(
    scope: Resolver, chain: list[n.Basis], placements: Sequence[Placement]
) -> tuple[Basis, list[Diagnostic], list[Diagnostic]]:
    """The basis, what is wrong with its lines (warnings too), and the lines that it lacks."""
    draft, name, lines = scope.draft, chain[-1].name, _Lines(scope.draft)
    for basis in chain:
        lines.take(basis)
    lines.words("fractional", FRACTIONAL)
    approximations, faults = frozenset(lines.words("approximate", APPROXIMATIONS)), lines.faults
    hazards, interest = [], None
    for cause, line in lines.hazards.items():
        hazard, wrong = hazard_of(scope, cause, line.hazard)
        hazards.append(hazard)
        faults += wrong
    if lines.interest is not None:
        interest, wrong = interest_of(scope, lines.interest)
        faults += wrong
    lets = _lets_of(chain).values()
    faults += [fault for let in lets if draft.is_own(let.span) for fault in scope.let(let, let.name.span).faults]
    faults += mixing_faults(draft.model, hazards)
    terms, wrong = terms_on(scope, placements)
    lacks = _lacking(draft, name, lines)
    in_terms = wrong if lets else []  # With no `let` of its own, the basis adds no fault to the terms.
    found = Basis(
        name.name,
        name.span,
        terms,
        interest,
        tuple(hazards),
        scope.fractional,
        approximations,
        lets=tuple(map(quotation, lets)),
        unused=tuple(line.span for line in lines.unused),
        faults=tuple(fault for fault in (*faults, *lacks, *in_terms) if fault.severity == "error"),
    )
    return found, faults + in_terms, lacks


def _lacking(draft: Draft, name: n.Name, lines: _Lines) -> list[Diagnostic]:
    examples = [] if lines.interest else ["interest: 4%"]
    for life in [] if draft.has_states else draft.lives:
        if Cause("mortality", (life,)) not in lines.hazards:
            examples.append("mortality: am92" if len(draft.lives) == 1 else f"mortality of {life}: am92")
    return [
        Diagnostic(name.span, f"basis `{name.name}` has no {line.partition(':')[0]}", f"add a line such as `{line}`")
        for line in examples
    ]
