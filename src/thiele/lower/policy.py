"""What lowering needs to know about the policies. `thiele.valuation` supplies it."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from thiele.arrays import Value
from thiele.check.program import Program, Scope
from thiele.errors import Diagnostic
from thiele.limits import Budget
from thiele.syntax import nodes as n

if TYPE_CHECKING:
    from thiele.lower.accounts import Ledger
    from thiele.lower.formulas import Formulas

INSTANT = 1e-9  # years; two dates closer than this are one
ZERO = np.float64(0.0)


class Moment(NamedTuple):
    """`anchor` is a time in the policy month that the moment belongs to; `clock` is the valuation date."""

    t: Value = ZERO
    anchor: Value = ZERO
    clock: Value = ZERO

    @classmethod
    def closing(cls, t: Value, clock: Value = ZERO) -> "Moment":
        return cls(t, t - INSTANT, clock)


class Policy(Protocol):
    """One policy or many: a setting is a scalar, or [policy, 1]."""

    program: Program
    size: int
    budget: Budget

    def setting(self, name: str) -> Value: ...

    def issue_ages(self, life: str, scope: Scope) -> tuple[Value, Value]:
        """The age at issue and the age at selection."""

    def term(self, scope: Scope) -> Value: ...

    def ledger(self, name: str, scope: Scope, steps: int, clock: Value) -> "Ledger": ...

    def result(self, name: str, node: n.Call, formulas: "Formulas") -> Value: ...

    def warn(self, diagnostic: Diagnostic) -> None: ...
