"""This module finds what the warnings need to know of a contract that reads the time in a state."""

from collections.abc import Iterator

import numpy as np

from thiele.arrays import Numbers, total
from thiele.errors import Diagnostic, warning
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir.contract import Basis, Cashflow, Hazard, rates_multiplied
from thiele.ir.model import Move
from thiele.projection.grid import on_rhythm
from thiele.projection.windows import window_of
from thiele.results.clocked_years import Followed
from thiele.results.valuation import Valuation


def endless_waits(valuation: Valuation) -> Iterator[Diagnostic]:
    basis = valuation.program.basis()
    for cashflow in basis.cashflows:
        after = cashflow.limits.after
        if after and np.all(Evaluator(valuation).number(after.value) > valuation.term(basis.terms.term) + INSTANT):
            message = f"`{cashflow.label}` is never paid: its waiting period is longer than the term"
            yield warning(after.span, message, "check whether it is in weeks, months or years")


def is_dropped(valuation: Valuation, basis: Basis, cashflow: Cashflow, move: Move) -> bool:
    """Whether that dated move would pay something at the end of the term, to a policy in its state since issue."""
    term, line = valuation.term(basis.terms.term), basis.hazard_of[valuation.program.model.moves[move]]
    last_period = Moment.of_period(line.frequency, term - 1 / line.frequency, np.float64(0.0))
    chance = Evaluator(valuation, last_period, move[0]).number(line.value)
    amount = Evaluator(valuation, Moment.closing(term, np.float64(0.0)), move[0]).number(cashflow.amount)
    is_open = window_of(valuation, basis, cashflow, term).end > term - INSTANT
    return bool(np.any((np.abs(chance * amount) > 0) & is_open & on_rhythm(term, line.frequency)))


def outlasting(valuation: Valuation, basis: Basis, line: Hazard) -> Numbers:
    """The share of the lives issued that survive a year in which that hazard's table ends."""
    followed = Followed(valuation if valuation.size == 1 else valuation.alone(0), basis)
    years, chances = np.arange(np.ceil(followed.chain.end - INSTANT) - 1), followed.population.chances
    shares = []
    for (state, _), hazard in followed.chain.causes.continuous.items():
        if hazard.line is line and state in chances and len(years):
            evaluator = hazard.reading(Moment(years[None], years[None]))
            rates = [evaluator.number(rate) + 0 * years[None] for rate in rates_multiplied(line.value)]
            surviving = np.nan_to_num(1 - evaluator.number(line.value))
            shares.append(chances[state][followed.cells(years)] * surviving * np.all(np.equal(rates, 1), axis=0))
    return total(shares)
