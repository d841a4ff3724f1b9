"""The kind of each expression, what it depends on, and what is wrong with it."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

from thiele.check import facts as f
from thiele.check.constants import constant
from thiele.check.program import GROUPS, Program, Scope
from thiele.check.signatures import CALLS, RESULTS, VARIABLES
from thiele.errors import Diagnostic, Span, listing, nearest, suggest, warning
from thiele.syntax import nodes as n
from thiele.tables.laws import NAMED_LAWS
from thiele.tables.library import BUILT_IN

Kind = Literal["number", "text", "condition", "mortality", "table", "unknown"]

_MOST_FAULTS = 25
_CALLED = {"number": "a number", "text": "text", "condition": "a condition", "mortality": "a table or a law"}
_CALLED |= {"table": "a lookup table"}
_VARIABLE_FACTS = {
    "t": {f.CLOCK, f.POLICY_TIME},
    "elapsed": {f.CLOCK, f.POLICY_TIME, f.ELAPSED},
    "year": {f.YEAR, f.POLICY_TIME},
    "month": {f.MONTH, f.POLICY_TIME},
}
_REMEDIES: dict[tuple[str, str], str] = {
    ("number", "mortality"): "take its rate with `q(...)`, as in `rate 1.2 * q(am92)`",
    ("number", "table"): "give it a key, as in `rates(year)`",
    ("number", "condition"): "write `if CONDITION then A else B`, or `NAME.age` for a life's age",
    ("number", "text"): "write a number with no quotes",
    ("mortality", "number"): "say what the number is: `rate`, `force`, `probability` or `survival`",
    ("condition", "number"): "compare it with something, as in `A > 0`",
}


class Meaning(NamedTuple):
    """An expression with a fault has kind `unknown`, which fits anywhere, so one mistake is told once."""

    kind: Kind
    facts: f.Facts = f.NONE
    faults: tuple[Diagnostic, ...] = ()


def fault(span: Span, message: str, remedy: str) -> Meaning:
    return Meaning("unknown", faults=(Diagnostic(span, message, remedy),))


def joined(kind: Kind, parts: Sequence[Meaning], more: Iterable[str] = ()) -> Meaning:
    faults = dict.fromkeys(found for part in parts for found in part.faults)
    return Meaning(kind, frozenset(more).union(*[part.facts for part in parts]), tuple(faults)[:_MOST_FAULTS])


def stepped(meaning: Meaning) -> Meaning:
    """A comparison or a rounding of what moves with the clock stands still between its jumps."""
    if f.CLOCK in meaning.facts:
        return meaning._replace(facts=meaning.facts - {f.CLOCK} | {f.JUMPS})
    return meaning


def facts_of(program: Program, scope: Scope, node: n.Expr) -> f.Facts:
    known = scope.meanings.get(id(node))
    return (known[1] if known else Analyser(program, scope).of(node)).facts


class Analyser:
    def __init__(
        self, program: Program, scope: Scope, trail: dict[tuple[int, int], tuple[str, Span]] | None = None
    ) -> None:
        self.program, self.scope = program, scope
        self.trail = {} if trail is None else trail

    def on(self, scope: Scope) -> "Analyser":
        return Analyser(self.program, scope, self.trail)

    def of(self, node: n.Expr) -> Meaning:
        if id(node) not in self.scope.meanings:
            self.scope.meanings[id(node)] = node, self._analyse(node)
        return self.scope.meanings[id(node)][1]

    def want(self, node: n.Expr, kind: Kind) -> Meaning:
        found = self.of(node)
        if found.kind in (kind, "unknown"):
            return found
        shown = node.span.text if len(node.span.text) < 40 else "this"
        message = f"`{shown}` is {_CALLED[found.kind]}, where {_CALLED[kind]} belongs"
        remedy = _REMEDIES.get((kind, found.kind), f"write {_CALLED[kind]}")
        if (kind, found.kind) == ("mortality", "table") and (name := self.table_named(node)):
            reason, remedy = self.program.table(name).not_life
            message = f"table `{name}` cannot serve as mortality: {reason}"
        return joined("unknown", [found, fault(node.span, message, remedy)])

    def table_named(self, node: n.Expr) -> str | None:
        """The table that a name stands for, through any `let`s."""
        if not isinstance(node, n.Name):
            return None
        symbol = self.scope.symbols.get(node.name)
        if isinstance(symbol, n.Let) and self.of(node).kind in ("table", "mortality"):
            return self.table_named(symbol.value)
        return node.name if node.name in self.program.tables or (symbol is None and node.name in BUILT_IN) else None

    def ages(self, span: Span, life: str | None = None) -> Meaning:
        lives = self.program.lives
        if not lives and not self.program.is_library:
            return fault(span, "there is no life to have an age", "add one, as in `life x aged 40`")
        parts = [self.declared(lives[name], span) for name in ([life] if life else lives)]
        return joined("number", parts, {f.CLOCK, f.AGE})

    def declared(self, symbol: n.Let | n.Life | n.Account, span: Span) -> Meaning:
        """What a declaration's own formulas come to. Meeting it again on the way is a cycle."""
        if known := self.scope.meanings.get(id(symbol)):
            return known[1]
        key = id(symbol), id(self.scope.symbols)
        if key in self.trail:
            return self._cycle(key, span)
        self.trail[key] = symbol.name.name, span
        if isinstance(symbol, n.Let):
            meaning = self.of(symbol.value)
        elif isinstance(symbol, n.Life):
            meaning = self.want(symbol.age, "number")
        else:
            lines = joined("number", [self.want(line.value, "number") for line in symbol.lines])
            period = f.YEAR if symbol.frequency == 1 else f.MONTH
            facts = lines.facts - f.OF_THE_MOMENT - {f.OWN_LINE} | {f.ACCOUNT, f.POLICY_TIME, period}
            meaning = lines._replace(facts=facts)
        del self.trail[key]
        self.scope.meanings[id(symbol)] = symbol, meaning
        return meaning

    def _cycle(self, key: tuple[int, int], span: Span) -> Meaning:
        steps = list(self.trail.values())[list(self.trail).index(key) :]
        names = [name for name, _ in steps]
        uses = [*(place for _, place in steps[1:]), span]
        following = [*names[1:], names[0]]
        links = tuple((place, f"`{a}` uses `{b}`") for place, a, b in zip(uses, names, following, strict=True))
        message = f"`{names[0]}` is defined in terms of itself: {' -> '.join([*names[:100], names[0]])}"
        remedy = "break the cycle; for an equation use `solve`, and inside an account use `opening`"
        return Meaning("unknown", faults=(Diagnostic(uses[0], message, remedy, links[1:100]),))

    def _analyse(self, node: n.Expr) -> Meaning:
        from thiele.check import calls

        match node:
            case n.Name():
                return self._name(node)
            case n.Chain():
                return self._chain(node)
            case n.Unary():
                return self.want(node.operand, "condition" if node.operator == "not" else "number")
            case n.If():
                return self._choice([node.then, node.otherwise], self.want(node.condition, "condition"))
            case n.ByYear():
                return self._choice([band.value for band in node.bands], self._bands(node))
            case n.Member():
                return self._member(node)
            case n.Call():
                return calls.analyse(self, node)
            case n.OwnLine():
                return Meaning("number", frozenset({f.OWN_LINE}))
        return Meaning("text" if isinstance(node, n.Text) else "number")

    def _name(self, node: n.Name) -> Meaning:
        from thiele.check import calls

        name, program = node.name, self.program
        if name in VARIABLES:
            return self.ages(node.span) if name == "age" else Meaning("number", frozenset(_VARIABLE_FACTS[name]))
        program.used.add(name)
        match symbol := self.scope.symbols.get(name):
            case n.Let() | n.Account():
                return self.declared(symbol, node.span)
            case n.Input():
                return Meaning("text" if isinstance(symbol.default, n.Text) else "number", frozenset([name]))
            case n.Solve():
                return Meaning("number", frozenset([name]))
            case n.Life() if program.has_states:
                return fault(node.span, f"with `states`, life `{name}` only supplies an age", f"write `{name}.age`")
            case n.Life() | n.Name():
                return Meaning("condition", frozenset({f.STATE}))
            case n.Table() if name not in program.tables:
                return Meaning("unknown")  # It failed to load, which has been said.
            case n.Table():
                return Meaning("mortality" if program.tables[name].life else "table", frozenset({f.TABLE}))
        if name in program.basis_lets:
            return Meaning("unknown", frozenset({f.ELSEWHERE}))
        if name in BUILT_IN or name in NAMED_LAWS:
            return Meaning(
                "mortality", frozenset({f.TABLE} if name in BUILT_IN else {f.SELECT} if name == "sssm" else ())
            )
        if name in RESULTS and not RESULTS[name].arguments:
            return calls.analyse(self, bare_call(node))
        return self.unknown_name(node)

    def unknown_name(self, node: n.Name) -> Meaning:
        name, program = node.name, self.program
        if program.is_library and node.span.source in program.sources and name not in CALLS:
            # The contract that imports it may declare it, so a near miss is only a doubt.
            meant = nearest(name, [*BUILT_IN, *NAMED_LAWS, *self.scope.symbols], cutoff=0.8)
            doubts = (warning(node.span, f"`{name}` is not defined here", f"did you mean `{meant}`?"),) if meant else ()
            return Meaning("unknown", frozenset({f.ELSEWHERE}), doubts)
        if name in CALLS:
            return fault(node.span, f"`{name}` needs its arguments", f"write `{CALLS[name].usage}`")
        if name in (*program.labels, *GROUPS, "loss", "net_loss"):
            return fault(node.span, f"`{name}` is a cashflow, not a value", f"write `epv({name})`")
        for owner, account in program.accounts.items():
            if any(line.name.name == name for line in account.lines):
                remedy = f"inside the account a line can use only those above it; outside, write `{owner}.{name}`"
                return fault(node.span, f"`{name}` is a line of account `{owner}`, and is not known here", remedy)
        known = [*VARIABLES, *BUILT_IN, *NAMED_LAWS, *CALLS, *program.basis_lets, *self.scope.symbols]
        declare = f"declare it: `input {name} = ...`, `let {name} = ...` or `solve {name} by equivalence`"
        return fault(node.span, f"`{name}` is not defined", suggest(name, known, declare))

    def _chain(self, node: n.Chain) -> Meaning:
        operator = node.operators[0]
        if operator in ("and", "or"):
            return joined("condition", [self.want(operand, "condition") for operand in node.operands])
        if operator in "+-*/^":
            terms = [self.want(operand, "number") for operand in node.operands]
            return joined("number", terms, {f.POWER} if operator == "^" and f.CLOCK in terms[0].facts else ())
        kinds = [self.of(operand).kind for operand in node.operands]
        comparable = [kind for kind in kinds if kind not in ("mortality", "table", "unknown")]
        kind: Kind = comparable[0] if comparable else "number"
        parts = [self.want(operand, kind if operator in ("==", "!=") else "number") for operand in node.operands]
        return stepped(joined("condition", [*parts, self._possible_text(node)]))

    def _possible_text(self, node: n.Chain) -> Meaning:
        """`sex == "m"` is always false if sex is "M" or "F", and nothing else would show it."""
        for name, text in (node.operands, node.operands[::-1]):
            if isinstance(name, n.Name) and isinstance(text, n.Text) and name.name in self.program.inputs:
                choices = [str(choice) for choice in self.program.inputs[name.name].choices]
                is_imported = text.span.source in self.program.sources[1:]
                if choices and text.value not in choices and not is_imported:
                    return fault(text.span, f'`{name.name}` is never "{text.value}"', suggest(text.value, choices))
        return Meaning("unknown")

    def _choice(self, values: list[n.Expr], chooser: Meaning) -> Meaning:
        kinds = [self.of(value).kind for value in values]
        known = [kind for kind in kinds if kind != "unknown"]
        kind: Kind = "mortality" if "mortality" in known else known[0] if known else "unknown"
        parts = [self.of(value) if kind == "unknown" else self.want(value, kind) for value in values]
        return joined(kind, [chooser, *parts])

    def _bands(self, node: n.ByYear) -> Meaning:
        edges = [edge for band in node.bands for edge in (band.years.first, band.years.last) if edge is not None]
        parts = [self.want(edge, "number") for edge in edges]
        fixed = []
        for band in node.bands:
            first = constant(band.years.first)
            last = float("inf") if band.years.last is None else constant(band.years.last)
            if first is not None and last is not None:
                parts.append(years_fault(band.years.span, first, last))
                fixed.append((first, last, band.years.span))
        fixed.sort(key=lambda band: band[0])
        for (_, last, earlier), (first, _, span) in pairwise(fixed):
            if first <= last:
                message = f"`by year` has an overlap: year {first:g} is in both `{earlier.text}` and `{span.text}`"
                parts.append(fault(span, message, "list each year once"))
        return joined("unknown", parts, {f.YEAR, f.POLICY_TIME})

    def _member(self, node: n.Member) -> Meaning:
        owner, member = node.owner, node.member
        symbol = self.scope.symbols.get(owner.name) if isinstance(owner, n.Name) else None
        if isinstance(symbol, n.Life):
            if member.name == "age":
                return self.ages(node.span, symbol.name.name)
            return fault(member.span, f"a life has no `{member.name}`", f"write `{symbol.name.name}.age`")
        found = self.of(owner)
        if isinstance(symbol, n.Account):
            lines = [line.name.name for line in symbol.lines]
            if member.name in lines:
                return found
            return fault(
                member.span, f"account `{owner.span.text}` has no line `{member.name}`", suggest(member.name, lines)
            )
        if found.kind == "unknown" or (found.kind == "mortality" and member.name == "ultimate"):
            return found
        remedy = f"after a dot comes {listing(['ultimate', 'age'])}, an account's line, or a column with its key"
        return fault(
            member.span, f"`{owner.span.text}` has no `{member.name}`", suggest(member.name, ["ultimate"], remedy)
        )


def bare_call(node: n.Name) -> n.Call:
    """`npv` is `npv()`."""
    return n.Call(span=node.span, callee=node, arguments=(), options=())


def years_fault(span: Span, first: float, last: float) -> Meaning:
    if first < 1 or first % 1 or (last != float("inf") and last % 1):
        return fault(span, f"`{span.text}` is not in whole policy years", "policy years count 1, 2, 3, ...")
    if last < first:
        return fault(span, f"`{span.text}` runs backwards", f"write `{last:g}..{first:g}`")
    return Meaning("unknown")
