"""Running a spec's `expect` lines."""

from dataclasses import dataclass

from thiele.arrays import scalar
from thiele.errors import Diagnostic, NoAnswerError
from thiele.ir.program import Expect
from thiele.results.valuation import Valuation

_ROUNDING = 1e-13  # so that a value exactly on the tolerance's edge is inside it, whatever its binary form


@dataclass(frozen=True)
class Outcome:
    """`found` is None where the result has no answer, and `why` then says so."""

    line: Expect
    found: float | None
    why: str = ""

    @property
    def digits(self) -> int:
        return -int(self.line.expected.as_tuple().exponent)

    @property
    def tolerance(self) -> float:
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
        is_percent = self.line.written.endswith("%")
        digits = min(max(self.digits, 0) + 2 - 2 * is_percent, 17)
        return f"{round(self.found * 100**is_percent, digits) + 0.0:,.{digits}f}{'%' * is_percent}"

    def failure(self) -> Diagnostic:
        line = self.line
        if self.found is None:
            return Diagnostic(line.span, f"expected {line.written}, but {self.why}", severity="failed")
        message = f"{line.value.span.text} is {self.shown}, but {line.written} is expected"
        remark = f"the difference is {self.found - float(line.expected):+.3g}, and {self.tolerance:g} is allowed"
        return Diagnostic(line.span, message, remark, severity="failed")


def outcome(valuation: Valuation, line: Expect) -> Outcome:
    valuation.budget.renew()
    try:
        return Outcome(line, scalar(valuation.value(line.value)))
    except NoAnswerError as problem:
        return Outcome(line, None, problem.diagnostics[0].message)
