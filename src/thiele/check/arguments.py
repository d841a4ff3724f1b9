"""Checking the arguments of a call against its signature, and sorting them by kind."""

from dataclasses import dataclass, field

from thiele.check.conditions import Conditions
from thiele.check.flows import multiples, shares_of
from thiele.check.scope import Scope
from thiele.errors import Diagnostic, ThieleError, error, listing, suggest
from thiele.ir import nodes as ir
from thiele.ir import signatures
from thiele.ir.model import Move
from thiele.ir.operations import Operator
from thiele.ir.signatures import Parameter, Signature, Takes
from thiele.ir.types import Type
from thiele.syntax import nodes as n


def shape_fault(node: n.Call, callee: Operator | Signature) -> Diagnostic | None:
    """What is wrong with the number of arguments, or with the names of the options."""
    name, usage, given = callee.name, f"write `{callee.usage}`", len(node.arguments)
    if isinstance(callee, Operator):
        fits = len(callee.takes) - callee.optional <= given and (given <= len(callee.takes) or callee.repeats)
        options, required = {}, tuple[str, ...]()
    else:
        fits, options, required = given == len(callee.arguments), callee.options, callee.required
    if not fits:
        return Diagnostic(node.span, f"`{name}` cannot take {given} argument{'s' * (given != 1)}", usage)
    seen = set()
    for entry in node.options:
        option = entry.name.name
        if option in seen:
            return Diagnostic(entry.name.span, f"`{option}:` is given twice", "keep one")
        if option not in options and callee is not signatures.WITH:
            return Diagnostic(entry.name.span, f"`{name}` takes no `{option}:`", suggest(option, options) or usage)
        seen.add(option)
    if missing := [f"{option}:" for option in required if option not in seen]:
        return Diagnostic(node.span, f"`{name}` needs {listing(missing, 'and')}", usage)
    if callee is signatures.PROBABILITY and ("at" in seen) == ("throughout" in seen):
        return Diagnostic(node.span, "`probability` needs one of `at:` and `throughout:`", usage)
    return _comma_in_a_number(node)


def is_option(scope: Scope, signature: Signature, entry: n.Entry) -> bool:
    """In `with`, a spec's own input or unknown named `stress` is a setting, and not the option."""
    name, draft = entry.name.name, scope.draft
    is_a_setting = (
        signature is signatures.WITH and name == "stress" and (name in draft.inputs or name in draft.unknowns)
    )
    return name in signature.options and not is_a_setting


def _comma_in_a_number(node: n.Call) -> Diagnostic | None:
    """In `max(100,000, x)` the first comma would pass for one between arguments."""
    for before, after in zip(node.arguments, node.arguments[1:], strict=False):
        text, gap = after.span.source.text, before.span.end
        if after.span.start == gap + 1 and text[gap - 1].isdigit() and text[gap + 1] == "0" and text[gap + 2].isdigit():
            return Diagnostic(after.span, "this comma is inside a number", "group digits with `_`, as in `100_000`")
    return None


@dataclass
class Arguments:
    """A call's arguments under their parameters' names. `words` also has the names of bases and lives."""

    formulas: dict[str, ir.Node] = field(default_factory=dict)
    words: dict[str, str] = field(default_factory=dict)
    cashflows: list[tuple[ir.Multiple, ...]] = field(default_factory=list)
    condition: ir.Condition | None = None
    state: int | None = None
    moves: frozenset[Move] = frozenset()
    faults: list[Diagnostic] = field(default_factory=list)

    @classmethod
    def of(cls, scope: Scope, node: n.Call, signature: Signature) -> "Arguments":
        found = cls()
        given = [
            (*parameter, value) for parameter, value in zip(signature.arguments.items(), node.arguments, strict=True)
        ]
        named = [(entry.name.name, entry.value) for entry in node.options if is_option(scope, signature, entry)]
        for name, takes, value in [*given, *((name, signature.options[name], value) for name, value in named)]:
            try:
                found._take(scope, name, takes, value)
            except ThieleError as problem:
                found.faults += problem.diagnostics
        return found

    def _take(self, scope: Scope, name: str, takes: Parameter, node: n.Expr) -> None:
        draft = scope.draft
        match takes:
            case Takes.NUMBER:
                self.formulas[name] = scope.want(node)
            case Takes.MORTALITY:
                self.formulas[name] = scope.want(node, Type.MORTALITY)
            case Takes.SCALE:
                self.formulas[name] = scope.resolve(node)
            case tuple():
                self.words[name] = _words(node, takes, several=False)
            case Takes.ORDER:
                self.words[name] = _words(node, signatures.SOURCES, several=True)
            case Takes.BASIS:
                self.words[name] = _declared(node, "basis", list(draft.bases))
                draft.named_bases |= {self.words[name]} if draft.is_own(node.span) else set()
            case Takes.STRESS if draft.is_library and node.span.source in draft.sources:
                pass  # The contract that imports the library may declare it.
            case Takes.STRESS:
                self.words[name] = _declared(node, "stress", list(draft.stresses))
            case Takes.FORMULA:
                pass  # The call resolves it, on the basis that it names.
            case Takes.LIFE | Takes.LABEL if draft.is_library:
                pass
            case Takes.LIFE:
                self.words[name] = _declared(node, "life", list(draft.lives))
            case Takes.LABEL:
                self.cashflows.append((ir.Multiple(shares_of(draft, _declared(node, "label", list(draft.labels)))),))
            case _ if draft.is_library and node.span.source in draft.sources:
                pass  # Only the contract that imports it has cashflows and states.
            case Takes.CASHFLOWS:
                self.cashflows.append(tuple(multiples(scope, node)))
            case Takes.STATE:
                self.state = Conditions(draft).one_state(node)
            case Takes.MOVES:
                if not isinstance(node, n.Move):
                    raise error(node.span, "this is not a move", "write `FROM -> TO`, such as `x -> not x`")
                self.moves = frozenset(Conditions(draft).moves(node.source, node.target, node.span))
            case Takes.CONDITION:
                self.condition = ir.Condition(node.span, Conditions(draft).holds_in(node))


def _declared(node: n.Expr, what: str, known: list[str]) -> str:
    if isinstance(node, n.Name) and node.name in known:
        return node.name
    remedy = suggest(node.span.text.strip('"'), known) or "declare it first"
    raise error(node.span, f"there is no {what} `{node.span.text}`", remedy)


def _words(node: n.Expr, known: tuple[str, ...], several: bool) -> str:
    allowed = listing([f'"{word}"' for word in known])
    if not isinstance(node, n.Text):
        raise error(node.span, "this takes a word in quotes", f"write {allowed}")
    words = node.value.replace(",", " ").split() if several else [node.value]
    for word in words:
        if word not in known:
            raise error(node.span, f'"{word}" is not one of the choices', suggest(word, known, f"write {allowed}"))
    if len(set(words)) < len(words):
        raise error(node.span, "a source is named twice", "name each once")
    return " ".join(words)
