"""Warnings that need the policy's own dates: things that are legal, but are likely a slip."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from thiele.arrays import Floats, Mask, Numbers, gather, total
from thiele.errors import Diagnostic, Span, ThieleError, error, warning
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir import nodes as ir
from thiele.ir.clock import needs_clock
from thiele.ir.contract import Basis, Cashflow, Hazard, HazardKind, InterestKind, Phase, Timing, rates_multiplied
from thiele.ir.dependencies import Trait
from thiele.ir.form import walk
from thiele.ir.model import Move
from thiele.ir.operations import Shape
from thiele.ir.program import Program
from thiele.projection.grid import on_rhythm
from thiele.projection.hazards import ActingHazard
from thiele.projection.passes import forward
from thiele.projection.schedule import Schedule
from thiele.projection.windows import Window, window_of
from thiele.results import clocked_review
from thiele.results.averaging import parts_on
from thiele.results.prospective import Prospective
from thiele.results.valuation import ISSUE, Valuation

_FEW_LIVES = 1e-6  # A smaller share of the lives than this cannot move a result.


def require_contract(program: Program) -> Program:
    if program.is_library:
        message = "this file holds no contract" + ("" if program.is_empty else ": it is a library")
        raise error(Span(program.source, 0, 0), message, "a contract has cashflows and a basis")
    return program


def warnings(valuation: Valuation) -> list[Diagnostic]:
    found = list(valuation.program.warnings)
    with suppress(ThieleError):  # A fault here is told by the result that meets it.
        found += _never_paid(valuation)
        found += clocked_review.endless_waits(valuation)
        found += _dropped_at_maturity(valuation)
        for basis in valuation.program.bases_in_use():
            found += outlasted_tables(valuation, basis)
    return list(dict.fromkeys([*found, *valuation.workspace.warnings.values()]))


def _some_scenarios(valuation: Valuation, basis: Basis) -> Valuation:
    """A slip in the spec shows in the first scenarios as well as in them all."""
    return next(parts_on(valuation, basis))


def _is_paid(timing: Timing, window: Window) -> Mask:
    start, is_at_an_end = np.maximum(window.start, 0.0), timing.phase in (Phase.CLOSING, Phase.MATURITY)
    date = start if window.date is None else window.date
    if timing.is_regular:
        periods = (start - window.start) * window.frequency
        date = (
            window.start
            + (np.floor(periods + 1e-6) + 1 if is_at_an_end else np.ceil(periods - 1e-6)) / window.frequency
        )
    slack = INSTANT if is_at_an_end else -INSTANT
    is_paid: Mask = (date > start + slack) & (date < window.end + slack)
    return is_paid


def _never_paid(valuation: Valuation) -> Iterator[Diagnostic]:
    basis = valuation.program.basis()
    for cashflow in basis.cashflows:
        if not np.any(
            _is_paid(cashflow.timing, window_of(valuation, basis, cashflow, valuation.term(basis.terms.term)))
        ):
            message = f"`{cashflow.label}` is never paid: all its dates fall outside the term or its window"
            yield warning(cashflow.span, message, "check its years against the term")


def _dropped_at_maturity(valuation: Valuation) -> Iterator[Diagnostic]:
    basis, model = valuation.program.basis(), valuation.program.model
    benefits = basis.group("benefits")
    dated = {line.cause for line in basis.hazards if line.cause.kind == "decrement" and line.frequency}
    if basis.terms.term is None or any(cashflow.timing.phase is Phase.MATURITY for cashflow in benefits):
        return
    for cashflow in benefits:
        for move in [move for move in cashflow.moves if model.moves[move] in dated][:1]:
            is_dropped = clocked_review.is_dropped if needs_clock(valuation.program, basis, [cashflow]) else _is_dropped
            if is_dropped(_some_scenarios(valuation, basis), basis, cashflow, move):
                message = f"`{cashflow.label}` is not paid at the very end of the term, and nothing is paid at maturity"
                remedy = "those policies mature instead of leaving: add a benefit `at maturity`"
                yield warning(cashflow.span, message, remedy)


def _is_dropped(valuation: Valuation, basis: Basis, cashflow: Cashflow, move: Move) -> bool:
    """Whether that dated move would pay something at the end of the term, if it could be made then."""
    projection = Prospective(valuation, basis, [cashflow], ISSUE).projection
    grid, term, hazard = projection.schedule.grid, projection.schedule.term, projection.schedule.causes.dated[move]
    lost = hazard.chances(grid)[0] * projection.flow(cashflow).amounts.exits.get(move, 0.0)
    last = gather(lost + 0.0 * grid.start, grid.find(term)[0] - 1)
    return bool(np.any((np.abs(last) > 0) & on_rhythm(term, hazard.line.frequency)))


def outlasted_tables(valuation: Valuation, basis: Basis) -> Iterator[Diagnostic]:
    """`rate 50% * q(am92)` halves the table's closing rate of 1 too, so some lives go on past its last age."""
    suspects = [line for line in basis.hazards if line.is_multiple_of_q and line.value.dependencies.has(Trait.TABLE)]
    if not suspects or not basis.cashflows:
        return
    outlasting = clocked_review.outlasting if needs_clock(valuation.program, basis, basis.cashflows) else _outlasting
    for line in suspects:
        beyond = outlasting(_some_scenarios(valuation, basis), basis, line)
        if np.max(beyond) > _FEW_LIVES:
            message = f"this rate is below 1 where its table has ended, so {np.max(beyond):.2g} of the lives outlast it"
            remedy = "to end them with the table, write `if q(TABLE) == 1 then 1 else ...`"
            yield warning(line.value.span, message, remedy)


def _outlasting(valuation: Valuation, basis: Basis, line: Hazard) -> Numbers:
    """The share of the lives issued that survive a year in which that hazard's table ends."""
    prospective = Prospective(valuation, basis, basis.cashflows, ISSUE)
    schedule = prospective.schedule
    chances = forward(schedule, prospective.entry)
    acting = {move[0]: hazard for move, hazard in schedule.causes.continuous.items() if hazard.line is line}
    return total(chances[s] * _outlasts(schedule, hazard) for s, hazard in acting.items() if s in chances)


def _outlasts(schedule: Schedule, hazard: ActingHazard) -> Floats:
    """For each step in a year that the table ends in, the share of lives that the hazard lets survive that year."""
    year = np.floor(schedule.grid.period_start)
    evaluator = hazard.reading(Moment(year, year, schedule.grid.valuation_time))
    is_closing = np.all(
        [evaluator.number(rate) + 0 * year == 1 for rate in rates_multiplied(hazard.line.value)], axis=0
    )
    goes_on = schedule.grid.live & (year + 1 < schedule.end - INSTANT)
    return np.where(is_closing & goes_on, np.nan_to_num(1 - hazard.chances(schedule.grid)[0]), 0.0)


def in_force_warnings(program: Program, duration: Numbers) -> Iterator[Diagnostic]:
    """Formulas that are right at issue, but do not mean what they seem to for policies of those durations."""
    if not np.any(duration > 0):
        return
    for basis in program.bases_in_use():
        interest = basis.interest
        if interest and interest.kind is InterestKind.SPOT and interest.value.dependencies.has(Trait.SINCE_ISSUE):
            message = "this spot rate is chosen by the time since issue, but it discounts from the valuation date"
            yield warning(interest.value.span, message, "key the curve on `elapsed`, or write `interest: spot TABLE`")
        for line in basis.hazards:
            is_read_once = line.kind in (HazardKind.RATE, HazardKind.PROBABILITY)
            is_mid_period = not np.all(on_rhythm(np.maximum(duration, 0.0), line.frequency or 1))
            if is_read_once and is_mid_period and _tests_elapsed(line.value):
                message = (
                    f"this {line.kind} is read only as each policy period starts, so its test of `elapsed` acts late"
                )
                remedy = "for a change that runs from the valuation date itself, use a `force` or a `stress`"
                yield warning(line.value.span, message, remedy)
    yield from _rolled_from_issue(program)
    for name, show in program.shows.items():
        results = [node for node in walk(show.value) if isinstance(node, ir.Result)]
        if show.is_summed and any(each.signature.needs_profit_test and not each.number("at") for each in results):
            message = f"`{name}` is as at each policy's issue, and not at the valuation date"
            yield warning(show.span, message, "for the value in force, write `total npv(at: t)`")


def _rolled_from_issue(program: Program) -> Iterator[Diagnostic]:
    """An input that only an account's `opening` reads is likely today's fund value, and not that at issue."""
    for account in program.terms.accounts:
        opening = account.formula("opening")
        read = [node for node in walk(program.basis()) if isinstance(node, ir.Input)]
        elsewhere = {node.name for node in read if node not in walk(opening)}
        if account.now is None and (names := sorted(opening.dependencies.inputs - elsewhere)):
            message = f"`{names[0]}` is taken as the balance at issue, and is rolled forward to the valuation date"
            step = "yearly" if account.frequency == 1 else "monthly"
            yield warning(
                opening.span, message, f"for today's balance, write `account {account.name} {step} now {names[0]}`"
            )


def _tests_elapsed(formula: ir.Node) -> bool:
    """Whether the formula compares, rounds or looks up the time since the valuation date."""
    for node in walk(formula):
        is_a_test = isinstance(node, ir.Lookup) or (
            isinstance(node, ir.Operation) and node.operator.shape is Shape.STEPS
        )
        if is_a_test and isinstance(node, ir.Node) and node.dependencies.has(Trait.ELAPSED):
            return True
    return False
