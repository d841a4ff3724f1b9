"""Tracing a NaN or an overflow down to the part of the formula that made it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thiele.arrays import ByState, Value, first, pick
from thiele.check.calls import lookup_of
from thiele.check.signatures import RATES, RESULTS
from thiele.errors import Diagnostic, Span, ThieleError
from thiele.lower.formulas import Formulas
from thiele.lower.functions import OPERATORS, is_fault, is_text
from thiele.syntax import nodes as n
from thiele.tables.mortality import Mortality

Index = tuple[int, ...]

_DOMAINS = {
    "ln": "it needs a number above 0",
    "sqrt": "it needs a number that is not negative",
    "normal_inverse": "it needs a chance strictly between 0 and 1",
    "round": "the digits are a whole number",
    "effective": "m is above 0, and the rate above -m",
    "nominal": "m is above 0, and the rate above -100%",
}


class Gap(NamedTuple):
    """Steps that cannot be valued, by the state at their start. It is an error only if a result needs one."""

    where: ByState
    explain: Callable[[int, int], Diagnostic]


def needed(formulas: Formulas, node: n.Expr) -> Value:
    """The value, which must be a proper number."""
    value = formulas.value(node)
    if not is_text(value) and not np.isfinite(value).all():
        raise ThieleError(explain(formulas, node, first(~np.isfinite(value))))
    return value


def require(holds: Value, value: Value, span: Span, message: str, remedy: str) -> None:
    """`message` has a `{}` for the first value that fails."""
    if not (holds.all() if isinstance(holds, np.ndarray) else holds):
        raise ThieleError(Diagnostic(span, message.format(f"{pick(value, first(~np.asarray(holds))):.12g}"), remedy))


def place_of(wrong: Value, policy: int, step: int) -> Index:
    """The index of a fault in that step, which may be at any of its nodes."""
    if np.ndim(wrong) < 3:
        return policy, step
    return next((node for node in range(len(wrong)) if pick(wrong, (node, policy, step))), 0), policy, step


def when(formulas: Formulas, index: Index) -> str:
    if np.ndim(formulas.moment.t) == 0 and formulas.moment.t == 0:
        return ""
    moment = f" in year {max(pick(formulas.period(1), index), 1):g}, at t = {pick(formulas.moment.t, index):.6g}"
    return moment + (f" (age {pick(formulas.insured().age, index):.6g})" if formulas.program.lives else "")


def explain(formulas: Formulas, node: n.Expr, index: Index) -> Diagnostic:
    step: tuple[Formulas, n.Expr, Index] | Diagnostic = formulas, node, index
    while not isinstance(step, Diagnostic):
        step = _Tracer(step[0], step[2]).follow(step[1])
    return step


def explain_mortality(formulas: Formulas, node: n.Expr, index: Index, call: n.Call | None = None) -> Diagnostic:
    if _Tracer(formulas, index).is_bad(node):
        return explain(formulas, node, index)
    life = formulas.rated(call) if call else formulas.insured()
    return Diagnostic(node.span, *formulas.value(node).fault(life, index))


class _Tracer:
    """One step down from a faulty node: to the child at fault, or to the verdict."""

    def __init__(self, formulas: Formulas, index: Index) -> None:
        self.formulas, self.index = formulas, index

    def at(self, node: n.Expr) -> Value:
        return pick(self.formulas.value(node), self.index)

    def is_bad(self, node: n.Expr) -> bool:
        value = self.formulas.value(node)
        if isinstance(value, Mortality):
            step = self._inside(node)
            return isinstance(step, Diagnostic) or (step is not None and self.is_bad(step))
        return value is not None and bool(pick(is_fault(value) if is_text(value) else ~np.isfinite(value), self.index))

    def verdict(self, span: Span, message: str, remedy: str) -> Diagnostic:
        return Diagnostic(span, message + when(self.formulas, self.index), remedy)

    def follow(self, node: n.Expr) -> tuple[Formulas, n.Expr, Index] | Diagnostic:
        from thiele.lower.accounts import trace_account

        if found := trace_account(self.formulas, node, self.index):
            return found
        if isinstance(node, n.Call) and node.callee.span.text == "value":
            return self.formulas.at_year_end(node), node.arguments[0], self.index
        step = self._inside(node)
        if step is None:
            return self.verdict(node.span, "overflow: this is too large to hold", "check its size and its growth")
        return step if isinstance(step, Diagnostic) else (self.formulas, step, self.index)

    def _inside(self, node: n.Expr) -> n.Expr | Diagnostic | None:
        match node:
            case n.Name() if isinstance(symbol := self.formulas.scope.symbols.get(node.name), n.Let):
                return symbol.value
            case n.Unary():
                return node.operand
            case n.Member():
                return node.owner
            case n.If():
                return {1.0: node.then, 0.0: node.otherwise}.get(float(self.at(node.condition)), node.condition)
            case n.Chain():
                return self._chain(node)
            case n.ByYear():
                return self._by_year(node)
            case n.Call():
                return self._call(node)
        return None

    def _chain(self, node: n.Chain) -> n.Expr | Diagnostic | None:
        result: Value = None
        for symbol, operand in zip(("", *node.operators), node.operands, strict=True):
            if self.is_bad(operand):
                return operand
            value = self.at(operand)
            if (symbol == "/" and value == 0) or (symbol == "^" and result == 0 and value < 0):
                return self.verdict(operand.span, "division by zero", "guard it with `if`, or check the inputs")
            if symbol == "^" and result < 0 and value % 1:
                message = f"{result:g} is negative, so it has no power {value:g}"
                return self.verdict(node.span, message, "keep it from going below 0 with `max`")
            result = OPERATORS[symbol](result, value) if symbol else value
        return None

    def _by_year(self, node: n.ByYear) -> n.Expr | Diagnostic:
        bands = [band for band in node.bands if pick(self.formulas.in_band(band), self.index)]
        year = pick(self.formulas.period(1), self.index)
        if len(bands) > 1:
            return Diagnostic(bands[1].span, f"`by year` has an overlap in year {year:g}", "list each year once")
        if not bands:
            remedy = f"add `{year:g}: ...`, or end the list with a range such as `{year:g}..: ...`"
            return Diagnostic(node.span, f"`by year` has a gap: year {year:g} is needed and not listed", remedy)
        return bands[0].value

    def _call(self, node: n.Call) -> n.Expr | Diagnostic | None:
        formulas, name = self.formulas, node.callee.span.text
        if excuse := (formulas.value(node), formulas.excuses.get(id(node)))[1]:
            return excuse(self.index)
        if name in RESULTS:
            return None
        numbers = [entry.value for entry in node.options if entry.name.name in ("rated", "from", "to")]
        for part in (*node.arguments, *numbers):
            if not (name == "improvement" and part is node.arguments[0]) and self.is_bad(part):
                return part
        if found := lookup_of(node, formulas.program, formulas.scope):
            assert found[1] is not None
            keys = found[1].describe([self.at(key) for key in node.arguments])
            return self.verdict(
                node.span, f"table `{found[0]}` has no value for {keys}", "add the row, or change the key"
            )
        if name == "improvement":
            return self._improvement(node, node.arguments[0])
        if name in RATES:
            return explain_mortality(formulas, node.arguments[0], self.index, node)
        if name in _DOMAINS:
            values = ", ".join(f"{self.at(argument):g}" for argument in node.arguments)
            return self.verdict(node.span, f"{name}({values}) has no value", _DOMAINS[name])
        return None

    def _improvement(self, node: n.Call, scale: n.Expr) -> n.Expr | Diagnostic | None:
        symbol = self.formulas.scope.symbols.get(scale.name) if isinstance(scale, n.Name) else None
        if isinstance(symbol, n.Table):
            age = np.floor(pick(self.formulas.rated(node).age, self.index))
            start, end = (self.at(year) for year in (node.option("from"), node.option("to")) if year)
            return Diagnostic(scale.span, *self.formulas.program.tables[symbol.name.name].scale.fault(age, start, end))
        if isinstance(symbol, n.Let) or isinstance(scale, n.If):
            inner = self._inside(scale)
            return self._improvement(node, inner) if isinstance(inner, n.Expr) else inner
        if self.is_bad(scale):
            return scale
        return self.verdict(
            scale.span, f"this is an improvement of {self.at(scale):.0%} in one year", "write 1.5% with its `%`"
        )
