"""Rolling an account forward, for a policy that stays in force."""

import numpy as np

from thiele import limits
from thiele.arrays import Array, Value, first, pick
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.program import Scope
from thiele.errors import Diagnostic, warning
from thiele.lower.formulas import Formulas
from thiele.lower.policy import Moment, Policy
from thiele.syntax import nodes as n


class Ledger:
    """`lines[name]` is [policy, step]. Step 0 stands for the date of issue: only its balance is not zero."""

    def __init__(self, policy: Policy, account: n.Account, scope: Scope, steps: int, clock: Value) -> None:
        self.account, self.steps = account, steps
        policy.budget.spend(steps * 500 * len(account.walk()), account.name.span)
        if steps > limits.STEPS:
            raise limits.too_much(account.name.span, "this account needs too many steps", "give a shorter `term`")
        starts = np.arange(max(steps, 1))[None] / account.frequency
        self.throughout = Formulas(policy, scope, Moment(starts, starts, clock))
        self.at_issue = Formulas(policy, scope, Moment(clock=clock))
        self.formula = {line.name.name: line.value for line in account.lines}
        self.columns: dict[int, Value] = {}
        # Filled step by step, so time runs down the rows until the end.
        rows = {name: np.zeros((steps + 1, policy.size)) for name in self.formula}
        balance = rows["closing"][0] = rows["opening"][0] = np.ravel(self.at_issue.value(self.formula["opening"]))
        step = _Step(self)
        for number in range(1, steps + 1):
            step.number, step.lines = number, {"opening": balance[:, None]}
            rows["opening"][number] = balance
            for name, formula in self.formula.items():
                if name != "opening":
                    step.lines[name] = step.value(formula)
                    rows[name][number] = np.ravel(step.lines[name])
            balance = rows["closing"][number]
        self.lines: dict[str, Array] = {name: values.T for name, values in rows.items()}

    def overdrawn(self, term: Value) -> Diagnostic | None:
        closing, frequency = self.lines["closing"], self.account.frequency
        below = closing < -1e-9 * np.fmax.reduce(np.abs(closing), axis=1, keepdims=True).clip(max=1e3)
        below &= np.isfinite(closing)
        below &= np.arange(self.steps + 1) < term * frequency + 1 - 1e-6
        if not below.any():
            return None
        policy, step = first(below)
        message = f"account `{self.account.name.name}` goes below zero at step {step}"
        message += f" ({'year' if frequency == 1 else 'month'} {step}), to {closing[policy, step]:,.2f}"
        return warning(self.formula["closing"].span, message, "the policy is taken to stay in force all the same")


class _Step(Formulas):
    """One step's lines. What does not read the balance was found for every step at once."""

    def __init__(self, ledger: Ledger, number: int = 0) -> None:
        super().__init__(ledger.throughout.policy, ledger.throughout.scope)
        self.ledger, self.number = ledger, number
        self.lines: dict[str, Value] = {}

    def is_own(self, node: n.Expr) -> bool:
        return f.OWN_LINE in facts_of(self.program, self.scope, node)

    @property
    def moment(self) -> Moment:
        start = np.float64(self.number - 1) / self.ledger.account.frequency
        return Moment(start, start, self.ledger.throughout.moment.clock)

    @moment.setter
    def moment(self, _: Moment) -> None:
        """The step's number decides it."""

    def insured(self, life: str | None = None) -> Value:
        self.known.clear()
        return super().insured(life)

    def value(self, node: n.Expr) -> Value:
        columns = self.ledger.columns
        if id(node) not in columns:
            if self.is_own(node):
                return super().value(node)
            columns[id(node)] = self.ledger.throughout.value(node)
        value = columns[id(node)]
        return value[:, self.number - 1 : self.number] if np.shape(value)[-1:] > (1,) else value

    def own_line(self, node: n.OwnLine) -> Value:
        return self.lines[node.name]


def trace_account(
    formulas: Formulas, node: n.Expr, index: tuple[int, ...]
) -> tuple[Formulas, n.Expr, tuple[int, ...]] | None:
    """Where a fault leads if the node reads an account: to the line and step that made it."""
    policy = index[-2]
    if isinstance(formulas, _Step):
        if isinstance(node, n.OwnLine):
            return _line_at(formulas.ledger, node.name, formulas.number, policy)
        return None if formulas.is_own(node) else (formulas.ledger.throughout, node, (policy, formulas.number - 1))
    owner, line = (node.owner, node.member.name) if isinstance(node, n.Member) else (node, None)
    account = formulas.scope.symbols.get(owner.name) if isinstance(owner, n.Name) else None
    if not isinstance(account, n.Account):
        return None
    number = int(pick(formulas.account_step(account, line), index))
    ledger = formulas.policy.ledger(account.name.name, formulas.scope, number, formulas.moment.clock)
    return _line_at(ledger, line or "closing", number, policy)


def _line_at(ledger: Ledger, line: str, number: int, policy: int) -> tuple[Formulas, n.Expr, tuple[int, ...]]:
    policy = min(policy, len(ledger.lines["closing"]) - 1)
    if line == "opening":
        line, number = "closing", int(np.argmin(np.isfinite(ledger.lines["closing"][policy])))
    if number == 0:
        return ledger.at_issue, ledger.formula["opening"], (policy, 0)
    step = _Step(ledger, number)
    step.lines = {name: values[:, number : number + 1] for name, values in ledger.lines.items()}
    return step, ledger.formula[line], (policy, 0)
