"""From an expression's syntax to its typed node. This is the one place where a name is looked up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from thiele.check import calls, choices, inputs, scenarios, stresses
from thiele.check.built_ins import CALLS, CLOCKS, STATE_CLOCKS, VARIABLES
from thiele.check.draft import Draft
from thiele.check.flows import TOTALS
from thiele.check.scope import Scope, Viewpoint, mistake, with_faults
from thiele.errors import Diagnostic, Span, listing, nearest, suggest, warning
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.changes import Stress
from thiele.ir.dependencies import Trait
from thiele.ir.signatures import RESULTS
from thiele.ir.types import Type
from thiele.syntax import nodes as n
from thiele.tables.laws import NAMED_LAWS
from thiele.tables.library import BUILT_IN


class _Declaration(NamedTuple):
    """A declared name on a basis. All the bases that define no `let` count as one, with a `basis` of None."""

    name: str
    basis: str | None


@dataclass
class _Shared:
    """What all the scopes of a spec have in common.

    `trail` has the declarations being resolved, with where each was used. `cycles` has those found to use themselves.
    """

    scopes: dict[Viewpoint, "Resolver"] = field(default_factory=dict)
    trail: dict[_Declaration, Span] = field(default_factory=dict)
    cycles: dict[_Declaration, ir.Node] = field(default_factory=dict)


class Resolver(Scope):
    """A scope that resolves each of its `let`s, lives and accounts once."""

    def __init__(self, draft: Draft, viewpoint: Viewpoint, shared: _Shared | None = None) -> None:
        super().__init__(draft, viewpoint)
        self._shared = shared or _Shared({viewpoint: self})
        self._declared: dict[str, ir.Node] = {}
        self._stresses: dict[str, Stress] = {}

    def seen_from(self, viewpoint: Viewpoint) -> "Resolver":
        if viewpoint.life == next(iter(self.draft.lives), None):
            viewpoint = viewpoint._replace(life=None)
        if viewpoint not in self._shared.scopes:
            self._shared.scopes[viewpoint] = Resolver(self.draft, viewpoint, self._shared)
        return self._shared.scopes[viewpoint]

    def resolve(self, node: n.Expr) -> ir.Node:
        match node:
            case n.Number():
                return ir.number(node.span, node.value)
            case n.Text():
                return ir.Constant(node.span, Type.TEXT, node.value)
            case n.Name():
                return self._name(node)
            case n.Chain():
                return self._chain(node)
            case n.Unary():
                operator = ops.NOT if node.operator == "not" else ops.NEGATE
                return ir.Operation(node.span, operator, (self.want(node.operand, operator.takes[0]),))
            case n.If():
                return choices.if_then_else(self, node)
            case n.ByYear():
                return choices.by_year(self, node)
            case n.Member():
                return self._member(node)
            case n.Call():
                return calls.call(self, node)
            case n.Base():
                return ir.Base(node.span, Type(node.kind))
            case n.Move():
                return mistake(node.span, "a move has no value", "for its force, write `force_of(A -> B, at: T)`")
            case n.OwnLine():
                return ir.OwnLine(node.span, node.name)
        raise AssertionError(f"no rule resolves a {type(node).__name__}")

    # Declarations

    def _once(self, name: str, use: Span, resolve: Callable[[], ir.Node]) -> ir.Node:
        """A declaration's own formula. Meeting the declaration again on the way is a cycle."""
        shared = self._shared
        declaration = _Declaration(name, None if self.symbols is self.draft.symbols else self.viewpoint.basis)
        if name in self._declared:
            return self._declared[name]
        if declaration in shared.trail or declaration in shared.cycles:
            return shared.cycles.get(declaration) or self._cycle(declaration, use)
        shared.trail[declaration] = use
        self._declared[name] = resolve()
        del shared.trail[declaration]
        return self._declared[name]

    def _cycle(self, start: _Declaration, last_use: Span) -> ir.Node:
        trail = self._shared.trail
        members = list(trail)[list(trail).index(start) :]
        names = [member.name for member in members]
        uses = [*(trail[member] for member in members[1:]), last_use]
        following = [*names[1:], names[0]]
        links = tuple((place, f"`{a}` uses `{b}`") for place, a, b in zip(uses, names, following, strict=True))
        message = f"`{names[0]}` is defined in terms of itself: {' -> '.join([*names[:100], names[0]])}"
        remedy = "break the cycle; for an equation use `solve`, and inside an account use `opening`"
        found = ir.Invalid(last_use, Type.UNKNOWN, (Diagnostic(uses[0], message, remedy, links[1:100]),))
        self._shared.cycles |= dict.fromkeys(members, found)  # So that every basis tells it in the same words.
        return found

    def let(self, let: n.Let, use: Span) -> ir.Node:
        return ir.Named(use, let.name.name, self._once(let.name.name, use, lambda: self.resolve(let.value)))

    def account(self, node: n.Account, use: Span) -> ir.Node:
        """Its balance. An account's lines are always read for the first life."""
        home = self.seen_from(self.viewpoint._replace(life=None))

        def balance() -> ir.Node:
            lines = tuple(ir.Line(line.name.name, line.span, home.want(line.value)) for line in node.lines)
            now = None if node.now is None else home.want(node.now)
            self.draft.reads_valuation_date |= now is not None
            return ir.AccountValue(
                node.name.span, ir.Account(node.name.name, node.name.span, node.frequency, lines, now)
            )

        found = home._once(node.name.name, use, balance)
        return ir.AccountValue(use, found.account) if isinstance(found, ir.AccountValue) else found

    def stress(self, name: str) -> Stress:
        home, node = self.seen_from(Viewpoint(self.viewpoint.basis)), self.draft.stresses[name]
        if name not in home._stresses:
            # This stands in while the stress is resolved, and so is met only by a formula inside it.
            circle = Diagnostic(node.name.span, f"stress `{name}` is defined in terms of itself", "break the cycle")
            home._stresses[name] = Stress(name, node.name.span, (), faults=(circle,))
            home._stresses[name] = stresses.stress_on(home, node)
        return home._stresses[name]

    def life(self, name: str, use: Span) -> ir.Life:
        node, inside = self.draft.lives[name], self.seen_from(Viewpoint(self.viewpoint.basis, sets_ages=True))
        age = inside._once(name, use, lambda: inside._age_at_issue(node))
        if node.selected is None or self.viewpoint.sets_ages:
            return ir.Life(name, node.span, age)
        return ir.Life(name, node.span, age, inside.seen_from(inside.viewpoint._replace(life=name)).want(node.selected))

    def _age_at_issue(self, node: n.Life) -> ir.Node:
        if not node.is_born:
            return self.want(node.age)
        dates = self.want(node.age, Type.DATE), self.issue_date(node.age.span, "born")
        return ir.Operation(node.age.span, ops.YEARS_BETWEEN, dates)

    def issue_date(self, use: Span, word: str = "issued") -> ir.Node:
        """The date of time 0, which that word needs."""
        if (date := self.draft.issued) is None:
            return mistake(use, f"`{word}` needs a date of issue", 'add `issued date("2026-01-01")`, or `issued INPUT`')
        return self._once("the date of issue", use, lambda: self.want(date, Type.DATE))

    def age(self, span: Span, life: str | None = None) -> ir.Node:
        names = list(self.draft.lives)
        if not names and self.draft.is_library:
            error = Diagnostic(None, "a library has no life to have an age", "use this from a contract")
            return ir.Undefined(span, Type.NUMBER, error, (Trait.SMOOTH, Trait.AGE))
        if not names:
            return mistake(span, "there is no life to have an age", "add one, as in `life x aged 40`")
        lives = {name: self.life(name, span) for name in ([life] if life else names)}
        faults = [fault for each in lives.values() for fault in each.age.faults]
        return with_faults(ir.Age(span, lives[life or self.viewpoint.life or names[0]]), faults)

    # Names

    def _name(self, node: n.Name) -> ir.Node:
        name, span, draft = node.name, node.span, self.draft
        if name in VARIABLES:
            draft.reads_valuation_date |= name == "elapsed"
            return self.age(span) if name == "age" else ir.Time(span, CLOCKS[name])
        draft.used.add(name)
        match symbol := self.symbols.get(name):
            case n.Let():
                return self.let(symbol, span)
            case n.Account():
                return self.account(symbol, span)
            case n.Input() if name in draft.inputs:
                return ir.Input(span, draft.inputs[name].type, name)
            case n.Input():
                return ir.Input(span, inputs.type_of(symbol), name)
            case n.Solve():
                return ir.Input(span, Type.NUMBER, name)
            case n.Life() if draft.has_states:
                return mistake(span, f"with `states`, life `{name}` only supplies an age", f"write `{name}.age`")
            case n.Life() | n.Name():
                states = enumerate(draft.model.states)
                return ir.StateTest(span, frozenset(number for number, state in states if name in state.holds))
            case n.Scenarios():
                return mistake(
                    span, f"`{name}` is a set of scenarios", f"name one of its indices, as in `{name}.equity`"
                )
            case n.Table() if name not in draft.tables:
                return ir.Invalid(span, Type.UNKNOWN)  # It failed to load, which has been said.
            case n.Table():
                table = draft.tables[name]
                return ir.TableConstant(span, Type.MORTALITY if table.life else Type.TABLE, name, table)
        return self._undeclared(node)

    def _undeclared(self, node: n.Name) -> ir.Node:
        """A name that this basis does not declare: another basis's, a built-in one, or a mistake."""
        name, span = node.name, node.span
        if name in self.draft.basis_lets:
            message = f"`{name}` is not defined on basis `{self.viewpoint.basis}`"
            remedy = f"add `let {name} = ...` to that basis, or outside any basis"
            return ir.Undefined(span, Type.UNKNOWN, Diagnostic(span, message, remedy))
        if earlier := self._earlier_total(node):
            return ir.Named(span, name, self._once(f"total {name}", span, lambda: self.want(earlier.value)))
        if name in STATE_CLOCKS:
            self.draft.reads_clock = True
            return ir.Time(span, STATE_CLOCKS[name])
        if name == "calendar" and not self.draft.is_library:
            at_issue = ir.Operation(span, ops.CALENDAR_AT, (self.issue_date(span, name),))
            return ir.Operation(span, ops.CALENDAR, (at_issue, ir.Time(span, ir.Clock.T)))
        if name in BUILT_IN:
            return ir.TableConstant(span, Type.MORTALITY, name, None)
        if name in NAMED_LAWS:
            law = NAMED_LAWS[name]
            return ir.Constant(span, Type.MORTALITY, law, () if law.ultimate() is law else (Trait.SELECT,))
        if name in RESULTS and not RESULTS[name].arguments:
            return calls.call(self, n.Call(span=span, callee=node, arguments=(), options=()))  # `npv` is `npv()`.
        if self.draft.is_library and span.source in self.draft.sources and name not in CALLS:
            return self._left_to_the_contract(node)
        return self._unknown(node)

    def _earlier_total(self, node: n.Name) -> n.Show | None:
        """A book's `total` can use those above it."""
        totals, span = self.draft.book_totals, node.span
        holders = (
            place
            for place, each in enumerate(totals)
            if each.span.source is span.source and each.span.start <= span.start < each.span.end
        )
        return next((each for each in totals[: next(holders, 0)] if each.heading == node.name), None)

    def _left_to_the_contract(self, node: n.Name) -> ir.Node:
        """The contract that imports a library may declare the name, so a near miss is only a doubt."""
        name, meant = node.name, nearest(node.name, [*BUILT_IN, *NAMED_LAWS, *self.symbols], cutoff=0.8)
        doubts = (warning(node.span, f"`{name}` is not defined here", f"did you mean `{meant}`?"),) if meant else ()
        error = Diagnostic(node.span, f"`{name}` has no value in a library", "use this from a contract")
        return ir.Undefined(node.span, Type.UNKNOWN, error, doubts=doubts)

    def _unknown(self, node: n.Name) -> ir.Node:
        name, draft = node.name, self.draft
        if name in CALLS:
            return mistake(node.span, f"`{name}` needs its arguments", f"write `{CALLS[name].usage}`")
        if name in draft.labels or name in TOTALS:
            return mistake(node.span, f"`{name}` is a cashflow, not a value", f"write `epv({name})`")
        for owner, account in draft.accounts.items():
            if any(line.name.name == name for line in account.lines):
                remedy = f"inside the account a line can use only those above it; outside, write `{owner}.{name}`"
                return mistake(node.span, f"`{name}` is a line of account `{owner}`, and is not known here", remedy)
        known = [
            *VARIABLES,
            "calendar",
            *STATE_CLOCKS,
            *BUILT_IN,
            *NAMED_LAWS,
            *CALLS,
            *draft.basis_lets,
            *self.symbols,
        ]
        declare = f"declare it: `input {name} = ...`, `let {name} = ...` or `solve {name} by equivalence`"
        return mistake(node.span, f"`{name}` is not defined", suggest(name, known, declare))

    def _member(self, node: n.Member) -> ir.Node:
        owner, member = node.owner, node.member
        symbol = self.symbols.get(owner.name) if isinstance(owner, n.Name) else None
        if isinstance(symbol, n.Life):
            if member.name == "age":
                return self.age(node.span, symbol.name.name)
            return mistake(member.span, f"a life has no `{member.name}`", f"write `{symbol.name.name}.age`")
        if isinstance(symbol, n.Scenarios):
            return scenarios.level(self, node, node.span)
        found = self.resolve(owner)
        if isinstance(symbol, n.Account):
            lines = [line.name.name for line in symbol.lines]
            if member.name not in lines:
                message = f"account `{owner.span.text}` has no line `{member.name}`"
                return mistake(member.span, message, suggest(member.name, lines))
            return (
                ir.AccountValue(node.span, found.account, member.name) if isinstance(found, ir.AccountValue) else found
            )
        if found.type is Type.UNKNOWN:
            return found
        if found.type is Type.MORTALITY and member.name == "ultimate":
            return ir.Operation(node.span, ops.ULTIMATE, (found,))
        remedy = f"after a dot comes {listing(['ultimate', 'age'])}, an account's line, or a column with its key"
        message = f"`{owner.span.text}` has no `{member.name}`"
        return mistake(member.span, message, suggest(member.name, ["ultimate"], remedy))

    # Operators

    def _chain(self, node: n.Chain) -> ir.Node:
        if node.operators[0] in ops.COMPARISONS:
            return self._comparison(node)
        is_logical = node.operators[0] in ("and", "or")
        found, *rest = [self.want(operand, Type.CONDITION if is_logical else Type.NUMBER) for operand in node.operands]
        for symbol, operand in zip(node.operators, rest, strict=True):
            if is_logical:
                found = choices.logical(node.span, symbol, found, operand)
            else:
                found = ir.Operation(node.span, ops.ARITHMETIC[symbol], (found, operand))
        return found

    def _comparison(self, node: n.Chain) -> ir.Node:
        sides = [self.resolve(operand) for operand in node.operands]
        return with_faults(
            self.compared(node.span, ops.COMPARISONS[node.operators[0]], sides), self._impossible_text(node)
        )

    def compared(self, span: Span, operator: ops.Operator, sides: Sequence[ir.Node]) -> ir.Node:
        """Numbers and dates have an order. Texts and conditions are only equal or not."""
        comparable = (Type.NUMBER, Type.DATE, *((Type.TEXT, Type.CONDITION) if operator.name in ("==", "!=") else ()))
        common = next((side.type for side in sides if side.type in comparable), Type.NUMBER)
        return ir.Operation(span, operator, tuple(self.conform(side, common) for side in sides))

    def _impossible_text(self, node: n.Chain) -> list[Diagnostic]:
        """`sex == "m"` is always false if sex is "M" or "F", and nothing else would show it."""
        for name, text in (node.operands, node.operands[::-1]):
            if isinstance(name, n.Name) and isinstance(text, n.Text) and name.name in self.draft.inputs:
                known = [str(choice) for choice in self.draft.inputs[name.name].choices]
                is_imported = (
                    text.span.source in self.draft.sources[1:] and text.span.source not in self.draft.book_sources[:1]
                )
                if known and text.value not in known and not is_imported:
                    return [Diagnostic(text.span, f'`{name.name}` is never "{text.value}"', suggest(text.value, known))]
        return []
