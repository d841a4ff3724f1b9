"""Inputs: their defaults and ranges, and values set from outside the spec."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Number

import numpy as np

from thiele.arrays import Value
from thiele.check.calls import lookup_of
from thiele.check.constants import constant
from thiele.check.program import Program, Scope
from thiele.errors import Diagnostic, Span, ThieleError, error, listing, suggest
from thiele.syntax import nodes as n
from thiele.syntax.parser import parse_formula

Setting = float | str


@dataclass(frozen=True)
class Input:
    """`is_interest` marks one that is used as an interest rate just as it stands."""

    name: str
    span: Span
    default: Setting
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[Setting, ...] = ()
    is_interest: bool = False

    @property
    def is_text(self) -> bool:
        return isinstance(self.default, str)

    @property
    def allowed(self) -> str:
        if self.choices:
            return listing([shown(choice) for choice in self.choices])
        return "..".join(shown(edge) if math.isfinite(edge) else "" for edge in (self.low, self.high))

    def refuses(self, values: Value) -> Value:
        if self.choices:
            return ~np.isin(values, self.choices)
        return False if self.is_text else (values < self.low) | (values > self.high)

    def outside(self, value: Setting, span: Span | None = None) -> ThieleError:
        what = "not one of its choices" if self.choices else f"outside its range {self.allowed}"
        remedy = f"use {self.allowed}" if self.choices else "use a value in the range, or widen the range"
        return error(span or self.span, f"input `{self.name}` is {shown(value)}, which is {what}", remedy)


def shown(value: Setting) -> str:
    return f'"{value}"' if isinstance(value, str) else f"{value:.12g}"


def _literal(node: n.Expr, text: bool) -> Setting:
    value = node.value if isinstance(node, n.Text) else constant(node)
    if value is None:
        remedy = "put text in quotes, or use `let` for a formula"
        raise error(node.span, "an input's default and range are plain numbers or texts", remedy)
    if isinstance(value, str) != text:
        raise error(node.span, "this input mixes numbers and text", "use one or the other")
    return value


def declare(node: n.Input) -> Input:
    text = isinstance(node.default, n.Text)
    if text and (edge := node.low or node.high):
        raise error(edge.span, "text has choices, not a range", 'write `in "M", "F"`')
    declared = Input(
        node.name.name,
        node.name.span,
        _literal(node.default, text),
        -math.inf if node.low is None else float(_literal(node.low, False)),
        math.inf if node.high is None else float(_literal(node.high, False)),
        tuple(_literal(choice, text) for choice in node.choices),
    )
    if declared.refuses(declared.default):
        raise declared.outside(declared.default, node.default.span)
    return declared


def percent_slip(span: Span, rate: float) -> Diagnostic:
    message = f"interest of {rate:g} means {100 * rate:g}% a year"
    return Diagnostic(span, message, f"did you mean {rate:g}%? If not, write {100 * rate:g}%")


def bare_interest_faults(program: Program, scope: Scope, formula: n.Expr) -> list[Diagnostic]:
    """Rates of 1 or more with no percent sign, wherever the formula takes them from unchanged."""
    faults, seen, waiting = [], set(), [formula]
    while waiting:
        node = waiting.pop()
        symbol = scope.symbols.get(node.name) if isinstance(node, n.Name) else None
        if id(node) in seen:
            continue
        seen.add(id(node))
        if isinstance(node, n.Number) and node.value >= 1 and "%" not in node.written:
            faults.append(percent_slip(node.span, node.value))
        elif isinstance(symbol, n.Let):
            waiting.append(symbol.value)
        elif isinstance(symbol, n.Input) and (name := symbol.name.name) in program.inputs:
            program.inputs[name] = replace(program.inputs[name], is_interest=True)
            waiting.append(symbol.default)
        elif isinstance(node, n.If):
            waiting += [node.otherwise, node.then]
        elif isinstance(node, n.ByYear):
            waiting += [band.value for band in reversed(node.bands)]
        elif isinstance(node, n.Call) and (found := lookup_of(node, program, scope)):
            _, lookup, index = found
            column = lookup.columns[index] if lookup and index and index < len(lookup.columns) else None
            if column and not column.is_text and np.any(column.values >= 1):
                slip = percent_slip(node.span, np.nanmax(column.values))
                faults.append(replace(slip, remedy="if the table is in percent, divide by 100"))
        elif isinstance(node, n.Call) and node.callee.span.text in ("effective", "nominal"):
            waiting += node.arguments[:1]
    return faults


def settings_from(program: Program, given: Mapping[str, object]) -> dict[str, Setting]:
    """Values from `--set` or from Python, checked. Text for a number is read as the language reads it."""
    settings, faults = {}, list[Diagnostic]()
    for name, value in given.items():
        try:
            settings[name] = _setting(program, name, value)
        except ThieleError as problem:
            faults += problem.diagnostics
    if faults:
        raise ThieleError(*faults)
    return settings


def _setting(program: Program, name: str, value: object) -> Setting:
    if name in program.unknowns:
        declared = Input(name, program.unknowns[name].name.span, 0.0)
    elif name in program.inputs:
        declared = program.inputs[name]
    else:
        known, symbol = [*program.inputs, *program.unknowns], program.scope.symbols.get(name)
        if isinstance(symbol, n.Let):
            raise error(symbol.name.span, f"`{name}` is a `let`, so it cannot be set", "make it an `input`")
        message = f"`{name}` is not an input or an unknown of this contract"
        raise error(Span(program.source, 0, 0), message, suggest(name, known) or "declare it with `input`")
    setting: Setting
    if declared.is_text:
        if not isinstance(value, str):
            raise error(declared.span, f"`{name}` is text, but is set to {value!r}", "give it text")
        setting = value[1:-1] if len(value) > 1 and value[0] == value[-1] == '"' else value
    else:
        setting = _number(declared, value)
    if declared.refuses(setting):
        raise declared.outside(setting)
    return setting


def _number(declared: Input, value: object) -> float:
    number = None
    try:
        if isinstance(value, str):
            number = constant(parse_formula(value.strip().removeprefix("+")))
        elif isinstance(value, Number) and not isinstance(value, bool):
            number = float(value)  # type: ignore[arg-type]
    except (ThieleError, OverflowError, TypeError, ValueError):
        pass
    if number is None or not math.isfinite(number):
        message = f"`{declared.name}` is a number, but is set to {str(value)[:60]!r}"
        raise error(declared.span, message, "write a number such as 45, 100_000 or 2.5%")
    if declared.is_interest and number >= 1 and "%" not in str(value):
        raise ThieleError(percent_slip(declared.span, number))
    return number
