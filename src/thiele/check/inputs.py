"""Inputs: their defaults and ranges, and values set from outside the spec."""

import math
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real

from thiele.check.constants import LIKE_A_DATE, constant, date_constant, is_date_call
from thiele.dates import read_date
from thiele.errors import Diagnostic, Span, ThieleError, error, suggest
from thiele.ir.program import InputDeclaration, Program, Setting
from thiele.ir.types import Type
from thiele.syntax import nodes as n
from thiele.syntax.parser import parse_formula


def _type_of(literal: n.Expr) -> Type:
    return Type.TEXT if isinstance(literal, n.Text) else Type.DATE if is_date_call(literal) else Type.NUMBER


def type_of(node: n.Input) -> Type:
    return _type_of(node.default)


def _literal(node: n.Expr, wanted: Type) -> Setting:
    value = node.value if isinstance(node, n.Text) else date_constant(node) if is_date_call(node) else constant(node)
    if value is None:
        remedy = "put text in quotes, or use `let` for a formula"
        raise error(node.span, "an input's default and range are plain numbers or texts", remedy)
    if _type_of(node) is not wanted:
        mixed = "dates and other values" if Type.DATE in (wanted, _type_of(node)) else "numbers and text"
        raise error(node.span, f"this input mixes {mixed}", "use one or the other")
    return value


def declare(node: n.Input) -> InputDeclaration:
    wanted = type_of(node)
    if wanted is Type.TEXT and (edge := node.low or node.high):
        raise error(edge.span, "text has choices, not a range", 'write `in "M", "F"`')
    declared = InputDeclaration(
        node.name.name,
        node.name.span,
        wanted,
        _literal(node.default, wanted),
        -math.inf if node.low is None else float(_literal(node.low, wanted)),
        math.inf if node.high is None else float(_literal(node.high, wanted)),
        tuple(_literal(choice, wanted) for choice in node.choices),
    )
    if declared.refuses(declared.default):
        raise declared.outside(declared.default, node.default.span)
    return declared


def percent_slip(span: Span, rate: float) -> Diagnostic:
    message = f"interest of {rate:g} means {100 * rate:g}% a year"
    return Diagnostic(span, message, f"did you mean {rate:g}%? If not, write {100 * rate:g}%")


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


def settings_by_product(products: Mapping[str, Program], given: Mapping[str, object]) -> dict[str, dict[str, Setting]]:
    """Each value is set in every product that has its name, and at least one must."""
    names = {product: [*program.inputs, *program.unknowns] for product, program in products.items()}
    every = [name for own in names.values() for name in own]
    for name in given:
        if name not in every and len(products) > 1:
            raise error(None, f"`{name}` is not an input or an unknown of any product", suggest(name, every))
    return {
        product: settings_from(program, {k: v for k, v in given.items() if k in names[product] or k not in every})
        for product, program in products.items()
    }


def day_from(value: object, what: str, span: Span | None = None) -> float:
    """The day number of a date from the command line or from Python."""
    if (day := read_date(value)) is None:
        raise error(span, f"{what} is a date, but is set to {str(value)[:60]!r}", "write a date such as 2026-12-31")
    return day


def _setting(program: Program, name: str, value: object) -> Setting:
    if name in program.unknowns:
        declared = InputDeclaration(name, program.unknowns[name].name_span, Type.NUMBER, 0.0)
    elif name in program.inputs:
        declared = program.inputs[name]
    else:
        known = [*program.inputs, *program.unknowns]
        if let := next((let for let in program.lets if let.name == name), None):
            raise error(let.name_span, f"`{name}` is a `let`, so it cannot be set", "make it an `input`")
        message = f"`{name}` is not an input or an unknown of this contract"
        raise error(Span(program.source, 0, 0), message, suggest(name, known) or "declare it with `input`")
    setting: Setting
    if declared.is_text:
        if not isinstance(value, str):
            raise error(declared.span, f"`{name}` is text, but is set to {value!r}", "give it text")
        setting = value[1:-1] if len(value) > 1 and value[0] == value[-1] == '"' else value
    elif declared.type is Type.DATE:
        setting = day_from(value, f"`{name}`", declared.span)
    else:
        setting = _number(declared, value)
    if declared.refuses(setting):
        raise declared.outside(setting)
    return setting


def _number(declared: InputDeclaration, value: object) -> float:
    number = None
    try:
        if isinstance(value, str) and not LIKE_A_DATE.fullmatch(value.strip()):
            number = constant(parse_formula(value.strip().removeprefix("+")))
        elif isinstance(value, Real | Decimal) and not isinstance(value, bool):
            number = float(value)
    except (ThieleError, OverflowError, TypeError, ValueError):
        pass
    if number is None or not math.isfinite(number):
        message = f"`{declared.name}` is a number, but is set to {str(value)[:60]!r}"
        raise error(declared.span, message, "write a number such as 45, 100_000 or 2.5%")
    if declared.is_interest and number >= 1 and "%" not in str(value):
        raise ThieleError(percent_slip(declared.span, number))
    return number
