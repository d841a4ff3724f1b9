"""This module runs the `expect` lines of a spec, each of which says what one result should come to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from thiele.arrays import scalar
from thiele.errors import Diagnostic, NoAnswerError
from thiele.ir.nodes import Node
from thiele.ir.program import Expect
from thiele.results.valuation import Valuation

_ROUNDING = 1e-13  # A value exactly on the tolerance's edge is inside it, whatever its binary form.


@dataclass(frozen=True)
class Outcome:
    """An outcome is what was `found` for one `expect` line. That is None if it has no answer, for the reason `why`."""

    line: Expect
    found: float | None
    why: str = ""

    @property
    def digits(self) -> int:
        """The number of decimal places that the expected value is written to."""
        return -int(self.line.expected.as_tuple().exponent)

    @property
    def tolerance(self) -> float:
        """The line's own `within`, or else half a unit in the last place that is written."""
        return self.line.within if self.line.within is not None else float(f"5e{-self.digits - 1}")

    @property
    def passed(self) -> bool:
        expected = float(self.line.expected)
        return self.found is not None and abs(self.found - expected) <= self.tolerance + _ROUNDING * abs(expected)

    @property
    def shown(self) -> str:
        """What was found, written as the expected value is, to two more places."""
        if self.found is None:
            return self.why
        if self.line.written.endswith("%"):
            value, digits, sign = self.found * 100, max(self.digits, 0), "%"
        else:
            value, digits, sign = self.found, max(self.digits, 0) + 2, ""
        digits = min(digits, 17)
        return f"{round(value, digits) + 0.0:,.{digits}f}{sign}"

    def failure(self) -> Diagnostic:
        """The message for a line that has not passed."""
        line = self.line
        if self.found is None:
            return Diagnostic(line.span, f"expected {line.written}, but {self.why}", severity="failed")
        message = f"{line.value.span.text} is {self.shown}, but {line.written} is expected"
        remark = f"the difference is {self.found - float(line.expected):+.3g}, and {self.tolerance:g} is allowed"
        return Diagnostic(line.span, message, remark, severity="failed")


def value_at_issue(valuation: Valuation, formula: Node) -> float:
    """Evaluate one line's formula, with a whole budget of work to itself."""
    valuation.budget.renew()
    return scalar(valuation.value(formula))


def outcome(valuation: Valuation, line: Expect) -> Outcome:
    return outcome_of(partial(value_at_issue, valuation), line)


def outcome_of(number: Callable[[Node], float], line: Expect) -> Outcome:
    """Run the line. `number` evaluates a formula, for one contract or in the sums of a book."""
    try:
        return Outcome(line, number(line.value))
    except NoAnswerError as problem:
        return Outcome(line, None, problem.diagnostics[0].message)
