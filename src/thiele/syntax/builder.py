"""lark's parse tree to our nodes: one method for each rule of the grammar."""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from lark import Tree

from thiele import limits
from thiele.errors import Source, Span, ThieleError, error
from thiele.syntax import nodes as n

FREQUENCIES = {"yearly": 1, "half_yearly": 2, "quarterly": 4, "monthly": 12, "weekly": 52}
PERIODS = {"year": 1, "half_year": 2, "quarter": 4, "month": 12}
POINTS = {"start": 0.0, "middle": 0.5, "end": 1.0}
ROW_WORD = re.compile(r'"[^"\n]*"|#.*|[^\s"#]+')

_WORDS = {"group", "frequency", "due", "point", "period", "step", "closed", "show_word"}
_WORDS |= {"interest_kind", "hazard_kind", "compare", "add", "multiply"}
_CLAUSES = {"from_age": "from age", "until_age": "until age", "for_years": "for", "while_": "while"}
_CLAUSES |= {"guaranteed": "guaranteed"}
_DATES = {"at_issue": "issue", "before_issue": "before issue", "at_maturity": "maturity"}
_NESTS = {"brackets", "if_", "not_", "minus", "power", "call", "member", "by_year"}

Parts = list[Any]


def as_decimal(written: str) -> Decimal:
    """Keeps the place of the last digit, which is an `expect` line's default tolerance."""
    digits = Decimal(written.rstrip("% ")).as_tuple()
    return Decimal((digits.sign, digits.digits, int(digits.exponent) - 2 * written.endswith("%")))


def too_deep(span: Span) -> ThieleError:
    return limits.too_much(
        span, f"this formula nests more than {limits.NESTING} deep", "name its inner parts with `let`"
    )


class Builder:
    def __init__(self, source: Source) -> None:
        self.source = source

    def build(self, tree: Tree[Any], depth: int = 0) -> Any:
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
        method: Callable[[Span, Parts], Any] = getattr(self, rule)
        return method(span, parts)

    def file(self, span: Span, parts: Parts) -> n.File:
        return n.File(span=span, statements=tuple(parts))

    def formula(self, _: Span, parts: Parts) -> Any:
        return parts[0]

    # Expressions

    def name(self, span: Span, parts: Parts) -> n.Name:
        return n.Name(span=span, name=str(parts[0]))

    own_name = name

    def text(self, span: Span, parts: Parts) -> n.Text:
        return n.Text(span=span, value=parts[0][1:-1])

    def number(self, span: Span, parts: Parts) -> n.Number:
        written = str(parts[0])
        if len(written.lower().partition("e")[2]) > 6 or math.isinf(value := float(as_decimal(written))):
            raise error(span, "this number is out of range", "numbers run from 1e-308 to 1e308")
        return n.Number(span=span, value=value, written=written)

    def signed(self, span: Span, parts: Parts) -> Any:
        sign, number = parts
        if sign != "-":
            return number
        return n.Number(span=span, value=-number.value, written=f"-{number.written}")

    def brackets(self, span: Span, parts: Parts) -> Any:
        return parts[0].model_copy(update={"span": span})

    def member(self, span: Span, parts: Parts) -> n.Member:
        return n.Member(span=span, owner=parts[0], member=n.Word(span=parts[1].span, name=parts[1].name))

    def entry(self, span: Span, parts: Parts) -> n.Entry:
        return n.Entry(span=span, name=n.Word(span=parts[0].span, name=parts[0].name), value=parts[1])

    def call(self, span: Span, parts: Parts) -> n.Call:
        arguments = tuple(part for part in parts[1:] if isinstance(part, n.Expr))
        options = tuple(part for part in parts[1:] if isinstance(part, n.Entry))
        return n.Call(span=span, callee=parts[0], arguments=arguments, options=options)

    def minus(self, span: Span, parts: Parts) -> n.Unary:
        return n.Unary(span=span, operator="-", operand=parts[0])

    def not_(self, span: Span, parts: Parts) -> n.Unary:
        return n.Unary(span=span, operator="not", operand=parts[0])

    def sum(self, span: Span, parts: Parts) -> n.Chain:
        return n.Chain(span=span, operands=tuple(parts[::2]), operators=tuple(parts[1::2]))

    product = comparison = sum

    def power(self, span: Span, parts: Parts) -> n.Chain:
        return n.Chain(span=span, operands=tuple(parts), operators=("^",))

    def both(self, span: Span, parts: Parts) -> n.Chain:
        return n.Chain(span=span, operands=tuple(parts), operators=("and",) * (len(parts) - 1))

    def either(self, span: Span, parts: Parts) -> n.Chain:
        return n.Chain(span=span, operands=tuple(parts), operators=("or",) * (len(parts) - 1))

    def if_(self, span: Span, parts: Parts) -> n.If:
        return n.If(span=span, condition=parts[0], then=parts[1], otherwise=parts[2])

    def one_year(self, span: Span, parts: Parts) -> n.Years:
        return n.Years(span=span, first=parts[0], last=parts[0])

    def many_years(self, span: Span, parts: Parts) -> n.Years:
        return n.Years(span=span, first=parts[0], last=parts[1])

    def band(self, span: Span, parts: Parts) -> n.Band:
        return n.Band(span=span, years=parts[0], value=parts[1])

    def by_year(self, span: Span, parts: Parts) -> n.ByYear:
        return n.ByYear(span=span, bands=tuple(parts))

    # Cashflows

    def cashflows(self, span: Span, parts: Parts) -> n.Cashflows:
        return n.Cashflows(span=span, group=parts[0], lines=tuple(parts[1:]))

    def cashflow(self, span: Span, parts: Parts) -> n.Cashflow:
        label, amount, timing, *clauses = parts
        return n.Cashflow(span=span, label=label, amount=amount, timing=timing, clauses=tuple(clauses))

    def regular(self, span: Span, parts: Parts, per_year: bool = False) -> n.Regular:
        frequency, advance = FREQUENCIES[parts[0]], parts[1] == "advance"
        return n.Regular(span=span, frequency=frequency, advance=advance, per_year=per_year)

    def instalments(self, span: Span, parts: Parts) -> n.Regular:
        return self.regular(span, parts, per_year=True)

    def continuous(self, span: Span, _: Parts) -> n.Continuous:
        return n.Continuous(span=span)

    def in_year(self, span: Span, parts: Parts) -> n.Once:
        return n.Once(span=span, when=parts[0], year=parts[1])

    def event(self, span: Span, parts: Parts) -> n.Event:
        return n.Event(span=span, subject=parts[0], life=parts[1], target=parts[2])

    def immediate_claim(self, span: Span, parts: Parts) -> n.Claim:
        return n.Claim(span=span, event=parts[0])

    def deferred_claim(self, span: Span, parts: Parts) -> n.Claim:
        return n.Claim(span=span, event=parts[0], point=POINTS[parts[1]], frequency=PERIODS[parts[2]])

    def in_years(self, span: Span, parts: Parts) -> n.Clause:
        return n.Clause(span=span, kind="in years", value=parts[0].first, last=parts[0].last)

    # Bases

    def basis(self, span: Span, parts: Parts) -> n.Basis:
        return n.Basis(span=span, name=parts[0], parent=parts[1], lines=tuple(parts[2:]))

    def interest(self, span: Span, parts: Parts) -> n.Interest:
        return n.Interest(span=span, kind=parts[0] or "effective", value=parts[1])

    def interest_named(self, span: Span, parts: Parts) -> n.Interest:
        """`interest: spot` with nothing after it can only mean the user's own name `spot`."""
        word = Span(self.source, span.end - len(parts[0]), span.end)
        return self.interest(span, [None, self.name(word, parts)])

    def hazard(self, span: Span, parts: Parts) -> n.Hazard:
        return n.Hazard(span=span, kind=parts[0] or "table", value=parts[1], frequency=PERIODS.get(parts[2], 0))

    def mortality(self, span: Span, parts: Parts) -> n.HazardLine:
        names = () if parts[0] is None else (parts[0],)
        return n.HazardLine(span=span, cause="mortality", names=names, hazard=parts[1])

    def decrement(self, span: Span, parts: Parts) -> n.HazardLine:
        return n.HazardLine(span=span, cause="decrement", names=(parts[0],), hazard=parts[1])

    def transition(self, span: Span, parts: Parts) -> n.HazardLine:
        return n.HazardLine(span=span, cause="transition", names=tuple(parts[:2]), hazard=parts[2])

    def fractional(self, span: Span, parts: Parts) -> n.Convention:
        return n.Convention(span=span, kind="fractional", names=tuple(parts))

    def approximate(self, span: Span, parts: Parts) -> n.Convention:
        return n.Convention(span=span, kind="approximate", names=tuple(parts))

    # Other statements

    def title(self, span: Span, parts: Parts) -> n.Title:
        return n.Title(span=span, text=parts[0].value)

    def import_(self, span: Span, parts: Parts) -> n.Import:
        return n.Import(span=span, path=parts[0])

    def input(self, span: Span, parts: Parts) -> n.Input:
        return n.Input(span=span, name=parts[0], default=parts[1], **(parts[2] or {}))

    def bounds(self, _: Span, parts: Parts) -> dict[str, Any]:
        return {"low": parts[0], "high": parts[1]}

    def choices(self, _: Span, parts: Parts) -> dict[str, Any]:
        return {"choices": tuple(parts)}

    def let(self, span: Span, parts: Parts) -> n.Let:
        return n.Let(span=span, name=parts[0], value=parts[1])

    def life(self, span: Span, parts: Parts) -> n.Life:
        return n.Life(span=span, name=parts[0], age=parts[1], selected=parts[2])

    def states(self, span: Span, parts: Parts) -> n.States:
        return n.States(span=span, kind="states", names=tuple(parts))

    def decrements(self, span: Span, parts: Parts) -> n.States:
        return n.States(span=span, kind="decrements", names=tuple(parts))

    def status(self, span: Span, parts: Parts) -> n.Status:
        return n.Status(span=span, condition=parts[0])

    def term(self, span: Span, parts: Parts) -> n.Term:
        return n.Term(span=span, years=parts[0])

    def solve(self, span: Span, parts: Parts) -> n.Solve:
        return n.Solve(span=span, name=parts[0], unit=parts[2], **parts[1])

    def equivalence(self, _: Span, parts: Parts) -> dict[str, Any]:
        return {"basis": parts[0], "sides": ()}

    def equation(self, _: Span, parts: Parts) -> dict[str, Any]:
        return {"basis": None, "sides": tuple(parts)}

    def expect(self, span: Span, parts: Parts) -> n.Expect:
        return n.Expect(span=span, value=parts[0], expected=parts[1], within=parts[2])

    def show(self, span: Span, parts: Parts) -> n.Show:
        return n.Show(span=span, summed=parts[0] == "total", value=parts[1], name=parts[2])

    def table(self, span: Span, parts: Parts) -> n.Table:
        return n.Table(span=span, name=parts[0], closed=parts[1] is not None, **parts[2])

    def rows(self, _: Span, parts: Parts) -> dict[str, Any]:
        lines = parts[0][1:-1].split("\n")
        return {"rows": tuple(tuple(w for w in ROW_WORD.findall(line) if w[0] != "#") for line in lines)}

    def from_file(self, _: Span, parts: Parts) -> dict[str, Any]:
        return {"path": parts[0], "sheet": parts[1], "column": parts[2], "where": parts[3] or ()}

    def from_soa(self, _: Span, parts: Parts) -> dict[str, Any]:
        return {"soa": parts[0], "sheet": parts[1], "where": parts[2] or ()}

    def same_as(self, _: Span, parts: Parts) -> dict[str, n.Name]:
        return {"same_as": parts[0]}

    def row_tests(self, _: Span, parts: Parts) -> tuple[n.RowTest, ...]:
        return tuple(parts)

    def row_test(self, span: Span, parts: Parts) -> n.RowTest:
        header, value = parts
        return n.RowTest(span=span, header=header.value if isinstance(header, n.Text) else header.name, value=value)

    def account(self, span: Span, parts: Parts) -> n.Account:
        return n.Account(span=span, name=parts[0], frequency=FREQUENCIES[parts[1]], lines=tuple(parts[2:]))

    def profit_test(self, span: Span, parts: Parts) -> n.ProfitTest:
        return n.ProfitTest(span=span, frequency=FREQUENCIES[parts[0] or "yearly"], lines=tuple(parts[1:]))
