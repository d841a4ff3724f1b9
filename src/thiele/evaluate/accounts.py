"""Rolling an account forward, for a policy that stays in force."""

import numpy as np

from thiele import limits
from thiele.arrays import Floats, Mask, Numbers, first
from thiele.errors import Diagnostic, warning
from thiele.evaluate.evaluator import Evaluator, Ledger, Policy, steps_replaced
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir import nodes as ir
from thiele.ir.dependencies import Trait
from thiele.ir.form import walk
from thiele.ir.types import Value

_BALANCES = ("opening", "closing")


class AccountStep(Evaluator):
    """The lines of one step. What does not read the balance is found for all steps at once, by `throughout`."""

    def __init__(self, throughout: Evaluator, frequency: int, number: int, lines: dict[str, Numbers]) -> None:
        start = np.float64(number - 1) / frequency
        super().__init__(throughout.policy, Moment(start, start, throughout.moment.valuation_time))
        self.throughout, self.step, self.lines = throughout, number, lines

    def _compute(self, node: ir.Node) -> Value:
        if isinstance(node, ir.OwnLine):
            return self.lines[node.line]
        if node.dependencies.has(Trait.OWN_LINE):
            return super()._compute(node)
        value = self.throughout.value(node)
        if isinstance(value, np.ndarray) and value.shape[-1:] > (1,):
            return value[:, self.step - 1 : self.step]
        return value


def at_every_step(policy: Policy, account: ir.Account, steps: int, valuation_time: Numbers) -> Evaluator:
    """An evaluator for the starts of all the account's steps."""
    starts = np.arange(max(steps, 1))[None] / account.frequency
    return Evaluator(policy, Moment(starts, starts, valuation_time))


def first_balance(policy: Policy, account: ir.Account, valuation_time: Numbers) -> Numbers:
    """The balance that the first step to be evaluated opens with."""
    at_issue, is_later = Evaluator(policy, Moment(valuation_time=valuation_time)), valuation_time > INSTANT
    if account.now is None or not np.any(is_later):
        return at_issue.number(account.formula("opening"))
    now = at_issue.number(account.now)
    return now if np.all(is_later) else np.where(is_later, now, at_issue.number(account.formula("opening")))


class ShockedBalance(Evaluator):
    """A stress's formula for the balance at the valuation date."""

    def __init__(self, policy: Policy, valuation_time: Numbers, balance: Numbers) -> None:
        super().__init__(policy, Moment(valuation_time, np.maximum(valuation_time, 0.0), valuation_time))
        self.balance = balance

    def _compute(self, node: ir.Node) -> Value:
        return self.balance if isinstance(node, ir.OwnLine) else super()._compute(node)


def is_shocked_in(account: ir.Account, valuation_time: Numbers, number: Numbers) -> Mask:
    """Whether that step's closing balance is the one at the valuation date. A policy not yet written has none."""
    is_shocked: Mask = (np.ceil((valuation_time - INSTANT) * account.frequency) == number) & (valuation_time > -INSTANT)
    return is_shocked


def _apply_shock(policy: Policy, account: ir.Account, valuation_time: Numbers, number: int, closing: Floats) -> None:
    if account.shock is not None and np.any(is_due := is_shocked_in(account, valuation_time, number)):
        shocked = ShockedBalance(policy, valuation_time, closing[:, None]).number(account.shock)
        closing[:] = np.where(np.ravel(is_due), np.ravel(shocked), closing)


def roll_forward(policy: Policy, account: ir.Account, steps: int, valuation_time: Numbers) -> Ledger:
    own = [node for node in walk(account) if isinstance(node, ir.Node) and node.dependencies.has(Trait.OWN_LINE)]
    policy.budget.spend(steps * 1_000 * (len(own) + len(account.lines)), account.span)
    if steps > limits.STEPS:
        raise limits.too_much(account.span, "this account needs too many steps", "give a shorter `term`")
    throughout = at_every_step(policy, account, steps, valuation_time)
    # The arrays are filled step by step, so time runs down their rows until they are handed over.
    rows = {line.name: np.zeros((steps + 1, policy.size)) for line in account.lines}
    replaced = np.ravel(steps_replaced(account, valuation_time))
    rows["closing"][0] = rows["opening"][0] = np.ravel(first_balance(policy, account, valuation_time))
    _apply_shock(policy, account, valuation_time, 0, rows["closing"][0])
    for number in range(1, steps + 1):
        rows["opening"][number] = rows["closing"][number - 1]
        if not np.all(number <= replaced):
            lines: dict[str, Numbers] = {"opening": rows["opening"][number, :, None]}
            step = AccountStep(throughout, account.frequency, number, lines)
            for line in account.lines:
                if line.name != "opening":
                    lines[line.name] = step.number(line.value)
                    rows[line.name][number] = np.ravel(lines[line.name])
        if np.any(is_past := number <= replaced):
            for name, values in rows.items():
                values[number] = np.where(is_past, rows["opening"][0] if name in _BALANCES else 0.0, values[number])
        _apply_shock(policy, account, valuation_time, number, rows["closing"][number])
    return Ledger(steps, {name: values.T for name, values in rows.items()})


def overdrawn(account: ir.Account, ledger: Ledger, term: Numbers) -> Diagnostic | None:
    """A warning if the balance goes below zero, by more than rounding, within the term."""
    closing = ledger.lines["closing"]
    below = closing < -1e-9 * np.fmax.reduce(np.abs(closing), axis=1, keepdims=True).clip(max=1e3)
    below &= np.isfinite(closing)
    below &= np.arange(ledger.steps + 1) < term * account.frequency + 1 - 1e-6
    if not below.any():
        return None
    policy, step = first(below)
    unit = "year" if account.frequency == 1 else "month"
    message = (
        f"account `{account.name}` goes below zero at step {step} ({unit} {step}), to {closing[policy, step]:,.2f}"
    )
    return warning(account.formula("closing").span, message, "the policy is taken to stay in force all the same")
