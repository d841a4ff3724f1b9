"""This module follows the reserve through a stay, for each state in which the time spent matters."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from thiele.arrays import Floats
from thiele.evaluate.moment import INSTANT
from thiele.ir.clock import carries_clock
from thiele.ir.contract import Basis
from thiele.projection.grid import snap
from thiele.report.phrases import state_words
from thiele.report.tables import Column, Style, Table
from thiele.results import policy_values
from thiele.results.averaging import by_row, mean_on
from thiele.results.summary import Summary, open_states
from thiele.results.valuation import Point, Valuation

_TABULATED = (0, 1, 2, 3, 4, 5, 6, 9, 12, 18, 24, 36, 48, 60)  # These are months in the state.
_ENTRIES = (0.1, 0.3, 0.5, 0.7)  # The stays begin about these shares of the way through the contract.


@dataclass(frozen=True)
class StayReserves:
    """`reserves` has the reserve after each of `months` in the state, for stays that began at a few times."""

    state: str
    months: Floats
    reserves: dict[str, Floats]

    @property
    def name(self) -> str:
        return f"Time in {self.state}"

    @property
    def title(self) -> str:
        return f"Reserve by time in the state “{self.state}”"

    def table(self, money: Style) -> Table:
        is_shown = np.isin(self.months, _TABULATED)
        columns = [Column("Months", self.months[is_shown].astype(int))]
        columns += [Column(header, values[is_shown], money) for header, values in self.reserves.items()]
        note = "The gross reserve of a policy that entered the state that many years after issue, and is still in it."
        return Table(self.name, self.title, columns, note)


def _through_a_stay(basis: Basis, state: int, entered: float, times: Floats, valuation: Valuation) -> Floats:
    point = Point(snap(times[None]), state, entered=np.float64(entered))
    return by_row(valuation.epv(basis, policy_values.loss(valuation, basis), point), valuation.size, len(times))


def stay_reserves(valuation: Valuation, summary: Summary) -> list[StayReserves]:
    program, end = valuation.program, float(summary.times[-1])
    basis, entries = program.basis(summary.basis), np.unique(np.floor(end * np.array(_ENTRIES) + 0.5))
    entries = entries[entries < end - INSTANT]
    if not program.reads_clock or not len(entries):
        return []
    months = np.arange(min(_TABULATED[-1], np.floor(12 * (end - entries[0]) + 1e-6)) + 1)
    can_be_entered, found = {target for (_, target), _ in program.model.causes}, []
    for state in open_states(program):
        if state in can_be_entered and carries_clock(program, basis, basis.cashflows, state):
            reserves = {}
            for entered in entries.tolist():
                times = entered + months / 12
                values = mean_on(valuation, basis, partial(_through_a_stay, basis, state, entered, times))
                reserves[f"Entered at {entered:g}"] = np.where(times < end + INSTANT, values, np.nan)
            found.append(StayReserves(state_words(program, program.model.states[state].name), months, reserves))
    return found
