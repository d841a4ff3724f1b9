"""Rolling accounts forward inside a kernel, as `evaluate.accounts` does outside one."""

from collections.abc import Sequence

import numpy as np

from thiele.arrays import Floats, Numbers
from thiele.evaluate.accounts import first_balance, is_shocked_in
from thiele.evaluate.evaluator import steps_replaced
from thiele.evaluate.moment import Moment
from thiele.ir import nodes as ir
from thiele.ir.form import Form, walk
from thiele.kernel.graph import Op
from thiele.kernel.lanes import PolicyLanes, scenario_width
from thiele.kernel.policy import TracedEvaluator, TracedPolicy
from thiele.kernel.task import Call, Source, room
from thiele.kernel.tracing import Variable, held_within

_BALANCES = ("opening", "closing")


def roll_accounts(policy: TracedPolicy, formulas: Sequence[Form]) -> dict[ir.Account, Variable]:
    """Roll forward each account that those formulas read. Give, for each, its lowest balance in the term, or 0."""
    reads = [node for node in walk(*formulas) if isinstance(node, ir.AccountValue)]
    accounts = list(dict.fromkeys(node.account for node in reads))
    lowest = {}
    # An account holds more records than any that it reads, so this order has each after those that it needs.
    for account in sorted(accounts, key=lambda each: len(walk(each))):
        ledger = _Ledger(policy, account, [node.line or "closing" for node in reads if node.account is account])
        lowest[account], policy.accounts[account] = ledger.roll(), ledger.read
    return lowest


class _Ledger:
    """Keeps the wanted lines of the steps from `first` to `last`, which are the same in every lane."""

    def __init__(self, policy: TracedPolicy, account: ir.Account, wanted: Sequence[str]) -> None:
        self.policy, self.tracer, self.account = policy, policy.tracer, account
        self.wanted = list(dict.fromkeys(wanted))
        self.lanes = policy.lanes if account.dependencies.reads_a_scenario else PolicyLanes(policy.tracer)
        self.replaced = steps_replaced(account, policy.valuation_time)
        self.first = self.tracer.apply(Op.LOWEST, np.maximum(self.replaced - 1, 0.0))
        self.last = -self.tracer.apply(Op.LOWEST, -policy.column(_reach) * account.frequency)

    def roll(self) -> Variable:
        policy, account = self.policy, self.account
        given = policy.column(_first_balance, account)
        first_lines = {line.name: given if line.name in _BALANCES else 0.0 for line in account.lines}
        last_in_term = policy.term(policy.task.basis.terms.term) * account.frequency + 1 - 1e-6
        balance, lowest = self.lanes.variable(0.0), Variable(self.tracer, 0.0)
        with self.lanes.each_scenario():
            balance.write(self._close(self.first, first_lines))
        with (
            self.tracer.counting(self.first + 1, lambda number: number <= self.last) as number,
            self.lanes.each_scenario(),
        ):
            lines, is_past = self._lines(number, balance.read()), number <= self.replaced
            closing = self._close(number, {name: np.where(is_past, first_lines[name], lines[name]) for name in lines})
            balance.write(closing)
            so_far = lowest.read()
            lowest.write(np.where((number < last_in_term) & (closing < so_far), closing, so_far))
        return lowest

    def _lines(self, number: Floats, opening: Floats) -> dict[str, Numbers]:
        start, lines = (number - 1) / self.account.frequency, dict[str, Numbers](opening=opening)
        step = TracedEvaluator(self.policy, Moment(start, start, self.policy.valuation_time), lines=lines)
        for line in self.account.lines:
            if line.name != "opening":
                lines[line.name] = step.number(line.value)
        return lines

    def _close(self, number: Floats, lines: dict[str, Numbers]) -> Numbers:
        """Keep a step's lines, and give its closing balance after any shock."""
        time, closing = self.policy.valuation_time, lines["closing"]
        if self.account.shock is not None:
            now = TracedEvaluator(self.policy, Moment(time, np.maximum(time, 0.0), time), lines={"opening": closing})
            closing = np.where(is_shocked_in(self.account, time, number), now.number(self.account.shock), closing)
        for line in self.wanted:
            self.tracer.store(
                self._array(line),
                (number - self.first) * self.lanes.width + self.lanes.offset,
                closing if line == "closing" else lines[line],
            )
        return closing

    def _array(self, line: str) -> Source:
        return Source(room_for_a_line, (self.account, line))

    def read(self, line: str, number: Numbers) -> Floats:
        place = held_within(number - self.first, 0.0, np.maximum(self.last - self.first, 0.0))
        value = self.lanes.read(self._array(line), place)
        return value + np.where(number <= self.last, 0.0, np.nan)


def _reach(call: Call) -> Numbers:
    return call.reach


def _first_balance(call: Call, account: ir.Account) -> Numbers:
    return first_balance(call.valuation, account, call.point.valuation_time)


def room_for_a_line(call: Call, account: ir.Account, line: str) -> Floats:
    return room((int(np.max(call.reach)) * account.frequency + 2) * int(scenario_width(call)))
