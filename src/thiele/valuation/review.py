"""Warnings that need the policy's own dates: things that are legal, but likely a slip."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from thiele.arrays import Value, gather
from thiele.check.program import Cashflow, Program
from thiele.errors import Diagnostic, Span, ThieleError, error, warning
from thiele.lower.policy import INSTANT
from thiele.lower.windows import Window, window_of
from thiele.syntax import nodes as n
from thiele.valuation.outlook import Outlook
from thiele.valuation.valuation import ISSUE, Valuation


def require_contract(program: Program) -> Program:
    if program.is_library:
        message = "this file holds no contract" + (": it is a library" if program.statements else "")
        raise error(Span(program.source, 0, 0), message, "a contract has a `life` or `states`, cashflows and a basis")
    return program


def warnings(valuation: Valuation) -> list[Diagnostic]:
    found = list(valuation.program.warnings)
    # A fault here is told by the result that meets it.
    with suppress(ThieleError):
        found += _never_paid(valuation)
        found += _dropped_at_maturity(valuation)
    return list(dict.fromkeys([*found, *valuation.family.warnings.values()]))


def _is_paid(timing: n.Timing, window: Window) -> Value:
    start = np.maximum(window.start, 0.0)
    if isinstance(timing, n.Regular):
        periods = (start - window.start) * timing.frequency
        date = (
            window.start
            + (np.ceil(periods - 1e-6) if timing.advance else np.floor(periods + 1e-6) + 1) / timing.frequency
        )
    else:
        date = start if window.date is None else window.date
    if (isinstance(timing, n.Regular) and not timing.advance) or (
        isinstance(timing, n.Once) and timing.when in ("end", "maturity")
    ):
        return (date > start + INSTANT) & (date < window.end + INSTANT)
    return (date > start - INSTANT) & (date < window.end - INSTANT)


def _never_paid(valuation: Valuation) -> Iterator[Diagnostic]:
    scope = valuation.program.basis().scope
    for cashflow in valuation.program.cashflows.values():
        if not np.any(_is_paid(cashflow.timing, window_of(valuation, scope, cashflow, valuation.term(scope)))):
            message = f"`{cashflow.label}` is never paid: all its dates fall outside the term or its window"
            yield warning(cashflow.span, message, "check its years against the term")


def _matures(cashflow: Cashflow) -> bool:
    return isinstance(cashflow.timing, n.Once) and cashflow.timing.when == "maturity"


def _dropped_at_maturity(valuation: Valuation) -> Iterator[Diagnostic]:
    program, basis = valuation.program, valuation.program.basis()
    benefits = program.group("benefits")
    dated = {cause for cause, line in basis.hazards.items() if cause.kind == "decrement" and line.hazard.frequency}
    if program.term is None or any(map(_matures, benefits)):
        return
    for cashflow in benefits:
        for move in [move for move in cashflow.moves if program.model.moves[move] in dated][:1]:
            projection = Outlook(valuation, basis, [cashflow], ISSUE).projection
            grid, term, hazard = projection.grid, projection.schedule.term, projection.schedule.causes.dated[move]
            frequency = hazard.assumption.hazard.frequency
            lost = hazard.chances(grid, frequency)[0] * projection.flow(cashflow).amounts.exits.get(move, 0.0)
            last = gather(lost + 0.0 * grid.start, grid.find(term)[0] - 1)
            if np.any((np.abs(last) > 0) & grid.on_rhythm(term, frequency)):
                message = f"`{cashflow.label}` is not paid at the very end of the term, and nothing is paid at maturity"
                yield warning(
                    cashflow.span, message, "those policies mature instead of leaving: add a benefit `at maturity`"
                )
