"""This module says in plain words what depends on the time in a state."""

from thiele.arrays import scalar
from thiele.ir.contract import Cashflow
from thiele.ir.program import Program
from thiele.report.phrases import state_words
from thiele.report.tables import PLAIN, Cell
from thiele.results.valuation import Valuation

_UNITS = {"week": 52, "month": 12, "year": 1}


def default_time_words(program: Program) -> str:
    """What must be said of figures by state, where the time in a state matters."""
    if not program.reads_clock:
        return ""
    start = state_words(program, program.model.states[0].name)
    return f"A policy in “{start}” has been there since issue, and one in any other state has just entered it."


def _length(years: float, written: str) -> str:
    """A length of time in the unit that ends the clause as it was written."""
    unit = next((unit for unit in _UNITS if written.rstrip("s").endswith(unit)), "year")
    count = round(years * _UNITS[unit], 6)
    return f"{PLAIN(count)} {unit}{'s' * (count != 1)}"


def _wait_of(valuation: Valuation, cashflow: Cashflow) -> str:
    program = valuation.program
    state = state_words(program, program.model.state(min(cashflow.paying_states)).name)
    after, up_to = (
        None if clause is None else _length(scalar(valuation.value(clause.value)), clause.span.text)
        for clause in (cashflow.limits.after, cashflow.limits.up_to)
    )
    if after is None:
        return f"“{cashflow.label}” is paid only in the first {up_to} of each stay in “{state}”."
    limit = f", and is then paid for at most {up_to}" if up_to else ""
    return f"“{cashflow.label}” has a waiting period of {after} in each stay in “{state}”{limit}."


def waiting_words(valuation: Valuation) -> list[Cell]:
    """A sentence for each cashflow with a waiting period or a limit in each stay, as this policy has it."""
    waiting = [each for each in valuation.program.basis().cashflows if each.limits.has_waiting]
    return [Cell(_wait_of(valuation, each), PLAIN, each.span) for each in waiting]
