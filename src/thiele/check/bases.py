"""Bases: inheritance, and matching each line to the contract's causes."""

from dataclasses import dataclass, field

from thiele.check import facts as f
from thiele.check.inputs import bare_interest_faults
from thiele.check.meaning import Analyser
from thiele.check.model import Cause
from thiele.check.program import Assumption, Basis, Interest, Program, Scope
from thiele.check.signatures import APPROXIMATIONS
from thiele.errors import Diagnostic, ThieleError, error, nearest, suggest, warning
from thiele.limits import NESTING, too_much
from thiele.syntax import nodes as n
from thiele.tables.mortality import FRACTIONAL


def lineage(node: n.Basis, declared: dict[str, n.Basis]) -> list[n.Basis]:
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


def lets_of(chain: list[n.Basis]) -> dict[str, n.Let]:
    return {line.name.name: line for basis in chain for line in basis.lines if isinstance(line, n.Let)}


def scope_of(program: Program, chain: list[n.Basis]) -> Scope:
    name, lets = chain[-1].name.name, lets_of(chain)
    if not lets:
        return Scope(name, program.scope.symbols, program.scope.meanings)
    return Scope(name, {**program.scope.symbols, **lets})


def subject_of(line: n.Node) -> str:
    """What a line of a basis gives."""
    if isinstance(line, n.Let):
        return f"let {line.name.name}"
    return " ".join(line.span.text.partition(":")[0].replace("->", " -> ").split())


def repeats(node: n.Basis) -> list[Diagnostic]:
    faults, seen = [], dict[str, n.Node]()
    for line in node.lines:
        if (subject := subject_of(line)) in seen:
            links = ((seen[subject].span, "first given here"),)
            faults.append(Diagnostic(line.span, f"basis `{node.name.name}` gives `{subject}` twice", "keep one", links))
        seen.setdefault(subject, line)
    return faults


@dataclass
class _Draft:
    program: Program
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
        program, names = self.program, tuple(name.name for name in line.names)
        misfit = None if program.is_library else self._misfit(line)
        if misfit is None:
            everyone = [(life,) for life in program.lives] or [("every life",)]
            self.hazards |= {Cause(line.cause, who): line for who in ([names] if names else everyone)}
        elif line.span.source is program.source:
            self.faults.append(misfit)
        else:
            # A shared basis may cover more than this contract has, but a near miss is likely a slip.
            self.unused.append(line)
            if "did you mean" in misfit.remedy or (line.cause == "mortality" and program.has_states):
                self.faults.append(warning(misfit.span, f"this line is not used: {misfit.message}", misfit.remedy))

    def _misfit(self, line: n.HazardLine) -> Diagnostic | None:
        program = self.program
        if line.cause == "mortality" and program.has_states:
            return Diagnostic(line.span, "with `states`, deaths are moves", "write `STATE -> dead: HAZARD`")
        if line.cause == "transition" and not program.has_states:
            return Diagnostic(line.span, "this contract has no `states` to move between", "add `states A, B, ...`")
        states = [state.name for state in program.model.states if state.is_exit == (line.cause == "decrement")]
        known = list(program.lives) if line.cause == "mortality" else states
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


def build(program: Program, chain: list[n.Basis]) -> tuple[Basis, list[Diagnostic], list[Diagnostic]]:
    """The basis, what is wrong with its lines (warnings too), and the lines that it lacks."""
    node, draft = chain[-1], _Draft(program)
    name, scope = node.name.name, program.scopes[node.name.name]
    for basis in chain:
        draft.take(basis)
    chosen = draft.words("fractional", FRACTIONAL)
    fractional = FRACTIONAL[FRACTIONAL.index(chosen[0]) if chosen else 0]
    approximations = frozenset(draft.words("approximate", APPROXIMATIONS))
    analyser, faults, interest = Analyser(program, scope), draft.faults, None
    hazards = {}
    for cause, line in draft.hazards.items():
        faults += _hazard_faults(analyser, cause, line.hazard)
        hazards[cause] = Assumption(
            line.hazard, scope, fractional, cause.names[0] if cause.kind == "mortality" else None
        )
    if draft.interest is not None:
        interest = Interest(draft.interest.kind, draft.interest.value, scope)
        faults += _misread_kind(analyser, draft.interest) or interest_faults(analyser, interest.value)
    lets = tuple(lets_of(chain).values())
    for let in lets:
        if let.span.source is program.source:
            faults += analyser.declared(let, let.name.span).faults
    faults += _mixing_faults(program, hazards)
    needed = {"interest: 4%": interest is None}
    if not program.has_states:
        for life in program.lives:
            written = "mortality" if len(program.lives) == 1 else f"mortality of {life}"
            needed[f"{written}: am92"] = Cause("mortality", (life,)) not in hazards
    lacks = [
        Diagnostic(node.name.span, f"basis `{name}` has no {line.partition(':')[0]}", f"add a line such as `{line}`")
        for line, lacking in needed.items()
        if lacking
    ]
    errors = tuple(found for found in faults + lacks if found.severity == "error")
    basis_ = Basis(
        name, node.name.span, scope, interest, hazards, fractional, approximations, lets, tuple(draft.unused), errors
    )
    return basis_, faults, lacks


def interest_faults(analyser: Analyser, formula: n.Expr) -> list[Diagnostic]:
    meaning = analyser.want(formula, "number")
    if f.STATE in meaning.facts and f.RESULT not in meaning.facts:
        return [Diagnostic(formula.span, "interest cannot depend on the state", "write a rate in time alone")]
    return [*meaning.faults, *bare_interest_faults(analyser.program, analyser.scope, formula)]


def _misread_kind(analyser: Analyser, line: n.Interest) -> list[Diagnostic]:
    """`spot - 1%` and `spot(t)` parse as the keyword, but make sense too with the user's own `spot`."""
    if line.kind == "effective" or line.kind not in analyser.scope.symbols:
        return []
    written = line.span.text.partition(":")[2].strip()
    is_table = analyser.of(n.Name(span=line.span, name=line.kind)).kind == "table"
    if not written.removeprefix(line.kind).lstrip().startswith("(" if is_table else "-"):
        return []
    message = f"`{line.kind}` here could be the kind of interest or your own name"
    return [Diagnostic(line.span, message, f"write `interest: ({written})` for your own, or rename it")]


def _hazard_faults(analyser: Analyser, cause: Cause, hazard: n.Hazard) -> list[Diagnostic]:
    program = analyser.program
    meaning = analyser.want(hazard.value, "mortality" if hazard.kind == "table" else "number")
    faults = list(meaning.faults)
    if hazard.kind == "table" and not faults:
        faults += analyser.ages(hazard.span).faults
    if hazard.frequency and hazard.kind != "probability":
        message = "only a `probability` can act at the end of a period"
        faults.append(Diagnostic(hazard.span, message, "write `probability ... at end of year`"))
    if cause.kind == "mortality" and hazard.kind == "probability" and len(program.lives) > 1:
        message = "with several lives, mortality cannot be a `probability`"
        faults.append(Diagnostic(hazard.span, message, "write `rate`, or use `states`"))
    if hazard.kind == "survival" and not faults and not meaning.facts & {f.CLOCK, f.JUMPS, f.ELSEWHERE}:
        message = "this survival function does not change with `t` or `age`"
        faults.append(Diagnostic(hazard.span, message, "write it in `t` or `age`, or use `rate`"))
    return faults


def _mixing_faults(program: Program, hazards: dict[Cause, Assumption]) -> list[Diagnostic]:
    faults = []
    kinds: dict[int, dict[bool, n.Hazard]] = {}
    for (source, _), cause in program.model.causes:
        if cause in hazards and not (hazard := hazards[cause].hazard).frequency:
            kinds.setdefault(source, {}).setdefault(hazard.kind == "probability", hazard)
    for source, found in kinds.items():
        if len(found) == 2:
            message = f"state `{program.model.states[source].name}` mixes a dependent `probability` with other hazards"
            remedy = "make them all `probability`, or write `rate`, or add `at end of year`"
            faults.append(
                Diagnostic(found[True].span, message, remedy, ((found[False].span, "this is the other kind"),))
            )
    return faults[:1]
