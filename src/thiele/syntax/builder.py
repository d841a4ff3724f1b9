"""This module turns lark's parse tree into our syntax nodes, with one method for each rule of the grammar."""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Literal, TypedDict

from lark import Token, Tree

from thiele import limits
from thiele.errors import Source, Span, ThieleError, error
from thiele.syntax import nodes as n

FREQUENCIES = {"yearly": 1, "half_yearly": 2, "quarterly": 4, "monthly": 12, "weekly": 52}
PERIODS = {"year": 1, "half_year": 2, "quarter": 4, "month": 12}
POINTS = {"start": 0.0, "middle": 0.5, "end": 1.0}
UNITS = {"week": 52, "month": 12, "year": 1}
ROW_WORD = re.compile(r'"[^"\n]*"|#.*|[^\s"#]+')

_WORDS = {"group", "frequency", "due", "point", "period", "step", "closed", "show_word", "age_word"}
_WORDS |= {"force_word", "at_once", "returns", "unit"}
_WORDS |= {"interest_kind", "hazard_kind", "compare", "add", "multiply"}
_CLAUSES = {"from_age": "from age", "until_age": "until age", "for_years": "for", "while_": "while"}
_CLAUSES |= {"guaranteed": "guaranteed"}
_DATES = {"at_issue": "issue", "before_issue": "before issue", "at_maturity": "maturity"}
_NESTS = {"brackets", "if_", "not_", "minus", "power", "call", "member", "by_year"}


class _Allowed(TypedDict, total=False):
    """These fields of an input say which values it may take."""

    low: n.Expr | None
    high: n.Expr | None
    choices: tuple[n.Expr, ...]


class _Condition(TypedDict):
    """These fields of a `solve` say what the unknown must satisfy."""

    basis: n.Name | None
    sides: tuple[n.Expr, ...]


class _Origin(TypedDict, total=False):
    """These fields of a table say where its rows come from."""

    rows: tuple[tuple[str, ...], ...]
    path: n.Text
    soa: n.Number
    same_as: n.Name
    sheet: n.Text | None
    column: n.Text | None
    where: tuple[n.RowTest, ...]


class _ScenarioOrigin(TypedDict, total=False):
    """These fields of a set of scenarios say where it comes from."""

    path: n.Text
    sheet: n.Text | None
    is_returns: bool
    generator: n.Expr


def as_decimal(written: str) -> Decimal:
    """Read a number exactly, keeping the place of its last digit, which is an `expect` line's default tolerance."""
    digits = Decimal(written.rstrip("% ")).as_tuple()
    return Decimal((digits.sign, digits.digits, int(digits.exponent) - 2 * written.endswith("%")))


def too_deep(span: Span) -> ThieleError:
    return limits.too_much(
        span, f"this formula nests more than {limits.NESTING} deep", "name its inner parts with `let`"
    )


class Builder:
    """A builder makes the syntax tree of one source.

    Each method takes a rule's span and then its parts, already built, in the grammar's order. An optional part that
    was left out is None.
    """

    def __init__(self, source: Source) -> None:
        self.source = source

    def build(self, tree: Tree[Token], depth: int = 0) -> object:
        rule = str(tree.data)
        if rule in _WORDS:
            return str(tree.children[0])
        span = Span(self.source, getattr(tree.meta, "start_pos", 0), getattr(tree.meta, "end_pos", 0))
        depth += rule in _NESTS
        if depth > limits.NESTING:
            raise too_deep(span)
        parts = [self.build(part, depth) if isinstance(part, Tree) else part for part in tree.children]
        if rule in _CLAUSES:
            return n.Clause.model_validate({"span": span, "kind": _CLAUSES[rule], "value": parts[0]})
        if rule in _DATES:
            return n.Once.model_validate({"span": span, "when": _DATES[rule]})
        method: Callable[..., object] = getattr(self, rule)
        return method(span, *parts)

    def file(self, span: Span, *statements: n.Node) -> n.File:
        return n.File(span=span, statements=statements)

    def formula(self, _: Span, value: n.Expr) -> n.Expr:
        return value

    # Expressions

    def name(self, span: Span, word: str) -> n.Name:
        return n.Name(span=span, name=str(word))

    own_name = name

    def text(self, span: Span, quoted: str) -> n.Text:
        return n.Text(span=span, value=quoted[1:-1])

    def number(self, span: Span, token: Token) -> n.Number:
        written = str(token)
        if len(written.lower().partition("e")[2]) > 6 or math.isinf(value := float(as_decimal(written))):
            raise error(span, "this number is out of range", "numbers run from 1e-308 to 1e308")
        return n.Number(span=span, value=value, written=written)

    def signed(self, span: Span, sign: str | None, number: n.Number) -> n.Number:
        if sign != "-":
            return number
        return n.Number(span=span, value=-number.value, written=f"-{number.written}")

    def brackets(self, span: Span, inner: n.Expr) -> n.Expr:
        return inner.model_copy(update={"span": span})

    def member(self, span: Span, owner: n.Expr, name: n.Name) -> n.Member:
        return n.Member(span=span, owner=owner, member=n.Word(span=name.span, name=name.name))

    def entry(self, span: Span, name: n.Name, value: n.Expr) -> n.Entry:
        return n.Entry(span=span, name=n.Word(span=name.span, name=name.name), value=value)

    def call(self, span: Span, callee: n.Expr, *parts: n.Expr | n.Entry) -> n.Call:
        arguments = tuple(part for part in parts if isinstance(part, n.Expr))
        options = tuple(part for part in parts if isinstance(part, n.Entry))
        return n.Call(span=span, callee=callee, arguments=arguments, options=options)

    def move(self, span: Span, source: n.Expr, target: n.Expr) -> n.Move:
        return n.Move(span=span, source=source, target=target)

    def minus(self, span: Span, operand: n.Expr) -> n.Unary:
        return n.Unary(span=span, operator="-", operand=operand)

    def not_(self, span: Span, operand: n.Expr) -> n.Unary:
        return n.Unary(span=span, operator="not", operand=operand)

    def sum(self, span: Span, *parts: n.Expr | str) -> n.Chain:
        operands = tuple(part for part in parts if isinstance(part, n.Expr))
        operators = tuple(part for part in parts if isinstance(part, str))
        return n.Chain(span=span, operands=operands, operators=operators)

    product = comparison = sum

    def power(self, span: Span, base: n.Expr, exponent: n.Expr) -> n.Chain:
        return n.Chain(span=span, operands=(base, exponent), operators=("^",))

    def both(self, span: Span, *operands: n.Expr) -> n.Chain:
        return n.Chain(span=span, operands=operands, operators=("and",) * (len(operands) - 1))

    def either(self, span: Span, *operands: n.Expr) -> n.Chain:
        return n.Chain(span=span, operands=operands, operators=("or",) * (len(operands) - 1))

    def if_(self, span: Span, condition: n.Expr, then: n.Expr, otherwise: n.Expr) -> n.If:
        return n.If(span=span, condition=condition, then=then, otherwise=otherwise)

    def one_year(self, span: Span, year: n.Expr) -> n.Years:
        return n.Years(span=span, first=year, last=year)

    def many_years(self, span: Span, first: n.Expr, last: n.Expr | None) -> n.Years:
        return n.Years(span=span, first=first, last=last)

    def band(self, span: Span, years: n.Years, value: n.Expr) -> n.Band:
        return n.Band(span=span, years=years, value=value)

    def by_year(self, span: Span, *bands: n.Band) -> n.ByYear:
        return n.ByYear(span=span, bands=bands)

    # Cashflows

    def cashflows(self, span: Span, group: n.Group, *lines: n.Cashflow) -> n.Cashflows:
        return n.Cashflows(span=span, group=group, lines=lines)

    def cashflow(self, span: Span, label: n.Name, amount: n.Expr, timing: n.Timing, *clauses: n.Clause) -> n.Cashflow:
        return n.Cashflow(span=span, label=label, amount=amount, timing=timing, clauses=clauses)

    def regular(self, span: Span, frequency: str, due: str, per_year: bool = False) -> n.Regular:
        return n.Regular(span=span, frequency=FREQUENCIES[frequency], advance=due == "advance", per_year=per_year)

    def instalments(self, span: Span, frequency: str, due: str) -> n.Regular:
        return self.regular(span, frequency, due, per_year=True)

    def every_months(self, span: Span, months: n.Expr, due: str, per_year: bool = False) -> n.Regular:
        return n.Regular(span=span, frequency=12, advance=due == "advance", per_year=per_year, months_apart=months)

    def instalments_every(self, span: Span, months: n.Expr, due: str) -> n.Regular:
        return self.every_months(span, months, due, per_year=True)

    def continuous(self, span: Span) -> n.Continuous:
        return n.Continuous(span=span)

    def in_year(self, span: Span, point: Literal["start", "middle", "end"], year: n.Expr) -> n.Once:
        return n.Once(span=span, when=point, year=year)

    def event(self, span: Span, subject: n.Expr, life: n.Name | None, target: n.Expr | None) -> n.Event:
        return n.Event(span=span, subject=subject, life=life, target=target)

    def immediate_claim(self, span: Span, event: n.Event) -> n.Claim:
        return n.Claim(span=span, event=event)

    def deferred_claim(self, span: Span, event: n.Event, point: str, period: str) -> n.Claim:
        return n.Claim(span=span, event=event, point=POINTS[point], frequency=PERIODS[period])

    def in_years(self, span: Span, years: n.Years) -> n.Clause:
        return n.Clause(span=span, kind="in years", value=years.first, last=years.last)

    def after(self, span: Span, length: n.Expr, unit: str) -> n.Clause:
        return n.Clause(span=span, kind="after", value=length, per_year=UNITS[unit.removesuffix("s")])

    def up_to(self, span: Span, length: n.Expr, unit: str) -> n.Clause:
        return n.Clause(span=span, kind="up to", value=length, per_year=UNITS[unit.removesuffix("s")])

    # Bases

    def basis(self, span: Span, name: n.Name, parent: n.Name | None, *lines: n.Node) -> n.Basis:
        return n.Basis(span=span, name=name, parent=parent, lines=lines)

    def interest(self, span: Span, kind: Literal["force", "spot"] | None, value: n.Expr) -> n.Interest:
        return n.Interest(span=span, kind=kind or "effective", value=value)

    def interest_named(self, span: Span, word: str) -> n.Interest:
        """`interest: spot` with nothing after it can only mean the user's own name `spot`."""
        place = Span(self.source, span.end - len(word), span.end)
        return self.interest(span, None, self.name(place, word))

    def hazard(
        self,
        span: Span,
        kind: Literal["force", "survival", "density", "rate", "probability"] | None,
        value: n.Expr,
        period: str | None,
    ) -> n.Hazard:
        return n.Hazard(span=span, kind=kind or "table", value=value, frequency=PERIODS[period] if period else 0)

    def mortality(self, span: Span, life: n.Name | None, hazard: n.Hazard) -> n.HazardLine:
        return n.HazardLine(span=span, cause="mortality", names=() if life is None else (life,), hazard=hazard)

    def decrement(self, span: Span, name: n.Name, hazard: n.Hazard) -> n.HazardLine:
        return n.HazardLine(span=span, cause="decrement", names=(name,), hazard=hazard)

    def transition(self, span: Span, origin: n.Name, target: n.Name, hazard: n.Hazard) -> n.HazardLine:
        return n.HazardLine(span=span, cause="transition", names=(origin, target), hazard=hazard)

    def fractional(self, span: Span, name: n.Name) -> n.Convention:
        return n.Convention(span=span, kind="fractional", names=(name,))

    def approximate(self, span: Span, *names: n.Name) -> n.Convention:
        return n.Convention(span=span, kind="approximate", names=names)

    def stress(self, span: Span, name: n.Name, *lines: n.StressLine) -> n.Stress:
        return n.Stress(span=span, name=name, lines=lines)

    def stress_line(
        self,
        span: Span,
        name: n.Name,
        life: n.Name | None,
        target: n.Name | None,
        force: str | None,
        value: n.Expr,
        at_once: str | None,
    ) -> n.StressLine:
        if (force and at_once) or (life and target):
            raise error(
                span, "this line mixes two forms", "write `WHAT: EXPR`, `WHAT: force EXPR` or `WHAT: SHARE at once`"
            )
        measure: Literal["usual", "force", "at once"] = "force" if force else "at once" if at_once else "usual"
        return n.StressLine(span=span, name=name, life=life, target=target, measure=measure, value=value)

    # Other statements

    def title(self, span: Span, text: n.Text) -> n.Title:
        return n.Title(span=span, text=text.value)

    def import_(self, span: Span, path: n.Text) -> n.Import:
        return n.Import(span=span, path=path)

    def input(self, span: Span, name: n.Name, default: n.Expr, allowed: _Allowed | None) -> n.Input:
        return n.Input(span=span, name=name, default=default, **(allowed or _Allowed()))

    def bounds(self, _: Span, low: n.Expr | None, high: n.Expr | None) -> _Allowed:
        return {"low": low, "high": high}

    def choices(self, _: Span, *choices: n.Expr) -> _Allowed:
        return {"choices": choices}

    def let(self, span: Span, name: n.Name, value: n.Expr) -> n.Let:
        return n.Let(span=span, name=name, value=value)

    def life(self, span: Span, name: n.Name, word: str, age: n.Expr, selected: n.Expr | None) -> n.Life:
        return n.Life(span=span, name=name, age=age, selected=selected, is_born=word == "born")

    def issued(self, span: Span, date: n.Expr) -> n.Issued:
        return n.Issued(span=span, date=date)

    def states(self, span: Span, *names: n.Name) -> n.States:
        return n.States(span=span, kind="states", names=names)

    def decrements(self, span: Span, *names: n.Name) -> n.States:
        return n.States(span=span, kind="decrements", names=names)

    def status(self, span: Span, condition: n.Expr) -> n.Status:
        return n.Status(span=span, condition=condition)

    def term(self, span: Span, years: n.Expr) -> n.Term:
        return n.Term(span=span, years=years)

    def solve(self, span: Span, name: n.Name, condition: _Condition, unit: n.Expr | None) -> n.Solve:
        return n.Solve(span=span, name=name, unit=unit, **condition)

    def equivalence(self, _: Span, basis: n.Name | None) -> _Condition:
        return {"basis": basis, "sides": ()}

    def equation(self, _: Span, left: n.Expr, right: n.Expr) -> _Condition:
        return {"basis": None, "sides": (left, right)}

    def expect(self, span: Span, value: n.Expr, expected: n.Number, within: n.Number | None) -> n.Expect:
        return n.Expect(span=span, value=value, expected=expected, within=within)

    def show(self, span: Span, word: str, value: n.Expr, name: n.Name | None) -> n.Show:
        return n.Show(span=span, summed=word == "total", value=value, name=name)

    def table(self, span: Span, name: n.Name, closed: str | None, origin: _Origin) -> n.Table:
        return n.Table(span=span, name=name, closed=closed is not None, **origin)

    def rows(self, _: Span, block: str) -> _Origin:
        lines = block[1:-1].split("\n")
        return {"rows": tuple(tuple(w for w in ROW_WORD.findall(line) if w[0] != "#") for line in lines)}

    def from_file(
        self, _: Span, path: n.Text, sheet: n.Text | None, column: n.Text | None, where: tuple[n.RowTest, ...] | None
    ) -> _Origin:
        return {"path": path, "sheet": sheet, "column": column, "where": where or ()}

    def from_soa(self, _: Span, number: n.Number, sheet: n.Text | None, where: tuple[n.RowTest, ...] | None) -> _Origin:
        return {"soa": number, "sheet": sheet, "where": where or ()}

    def same_as(self, _: Span, name: n.Name) -> _Origin:
        return {"same_as": name}

    def row_tests(self, _: Span, *tests: n.RowTest) -> tuple[n.RowTest, ...]:
        return tests

    def row_test(self, span: Span, header: n.Name | n.Text, value: n.Number | n.Text) -> n.RowTest:
        return n.RowTest(span=span, header=header.value if isinstance(header, n.Text) else header.name, value=value)

    def scenarios(self, span: Span, name: n.Name, origin: _ScenarioOrigin) -> n.Scenarios:
        return n.Scenarios(span=span, name=name, **origin)

    def scenario_file(self, _: Span, path: n.Text, sheet: n.Text | None, returns: str | None) -> _ScenarioOrigin:
        return {"path": path, "sheet": sheet, "is_returns": returns is not None}

    def generator(self, _: Span, call: n.Expr) -> _ScenarioOrigin:
        return {"generator": call}

    def account(self, span: Span, name: n.Name, step: str, now: n.Expr | None, *lines: n.Entry) -> n.Account:
        return n.Account(span=span, name=name, frequency=FREQUENCIES[step], now=now, lines=lines)

    def profit_test(self, span: Span, step: str | None, *lines: n.Entry) -> n.ProfitTest:
        return n.ProfitTest(span=span, frequency=FREQUENCIES[step or "yearly"], lines=lines)

    # Books

    def book(self, span: Span, text: n.Text) -> n.BookTitle:
        return n.BookTitle(span=span, text=text.value)

    def policies(self, span: Span, path: n.Text, sheet: n.Text | None, dates: n.Text | None) -> n.Policies:
        return n.Policies(span=span, path=path, sheet=sheet, dates=dates)

    def valued(self, span: Span, date: n.Expr, basis: n.Name | None) -> n.Valued:
        return n.Valued(span=span, date=date, basis=basis)

    def skip(self, span: Span, condition: n.Expr) -> n.Skip:
        return n.Skip(span=span, condition=condition)

    def columns(self, span: Span, *lines: n.Entry) -> n.Columns:
        return n.Columns(span=span, lines=lines)

    def product_(self, span: Span, name: n.Name, path: n.Text, condition: n.Expr | None, *lines: n.Entry) -> n.Product:
        return n.Product(span=span, name=name, path=path, condition=condition, lines=lines)
