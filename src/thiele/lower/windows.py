"""When a cashflow can be paid."""

from dataclasses import dataclass

import numpy as np

from thiele import limits
from thiele.arrays import Array, Value
from thiele.check.program import Cashflow, Scope
from thiele.lower.faults import needed, require
from thiele.lower.formulas import Formulas
from thiele.lower.grid import every, snap
from thiele.lower.policy import ZERO, Policy
from thiele.syntax import nodes as n

_POINTS = {"start": 1.0, "middle": 0.5, "end": 0.0}


@dataclass(frozen=True)
class Window:
    """In years since issue. `start` is negative for a life already past its `from age`.

    `certain` is the end of any guarantee, and `date` that of a single payment.
    """

    start: Value = ZERO
    end: Value = np.inf
    certain: Value = -np.inf
    date: Value = None


def term_of(policy: Policy, scope: Scope) -> Value:
    node = policy.program.term
    if node is None:
        return np.float64(np.inf)
    term = needed(Formulas(policy, scope), node)
    require(term > 1e-6, term, node.span, "the term is {} years", "a term is above 0")
    limit = f"the term is {{}} years, and the limit is {limits.TERM_YEARS:,} years"
    require(term <= limits.TERM_YEARS, term, node.span, limit, "shorten it, or leave `term` out for whole life")
    return snap(term)[()]


def window_of(policy: Policy, scope: Scope, cashflow: Cashflow, term: Value) -> Window:
    formulas, clauses = Formulas(policy, scope), cashflow.clauses

    def whole_year(node: n.Expr, least: int = 1) -> Value:
        year = needed(formulas, node)
        require(
            (year >= least) & (year % 1 == 0), year, node.span, "{} is not a policy year", "years count 1, 2, 3, ..."
        )
        return year

    def length(kind: str) -> Value:
        years = needed(formulas, clauses[kind].value)
        require(years >= 0, years, clauses[kind].span, "this is {} years", "a length of time is not negative")
        return years

    def until(kind: str) -> Value:
        return snap(needed(formulas, clauses[kind].value) - formulas.insured().age)

    start: Value = None
    end, date = term, None
    if years := clauses.get("in years"):
        start = whole_year(years.value) - 1
        end = end if years.last is None else np.minimum(end, whole_year(years.last, least=0))
    if "from age" in clauses:
        start = until("from age") if start is None else np.maximum(start, until("from age"))
    start = ZERO if start is None else start
    if "until age" in clauses:
        end = np.minimum(end, until("until age"))
    if "for" in clauses:
        end = np.minimum(end, snap(start + length("for")))
    if isinstance(timing := cashflow.timing, n.Once):
        date = term if timing.when == "maturity" else ZERO
        date = date if timing.year is None else whole_year(timing.year) - _POINTS[timing.when]
    return Window(start, end, snap(start + length("guaranteed")) if "guaranteed" in clauses else -np.inf, date)


def dates_of(cashflow: Cashflow, window: Window, end: Value) -> list[Value]:
    """What the grid must hold, up to `end`, for this cashflow."""
    timing, rows = cashflow.timing, [window.start, window.end, window.certain] if cashflow.clauses else []
    start, end = window.start, np.minimum(window.end, end)
    rhythm: Array | None = None
    if isinstance(timing, n.Regular) and (timing.frequency > 1 or "from age" in cashflow.clauses):
        rhythm = every(timing.frequency, start, end)
    elif isinstance(timing, n.Claim) and timing.frequency > 1:
        rhythm = every(timing.frequency, np.floor(np.min(start)), end)
    return [row for row in (*rows, window.date, rhythm) if row is not None]
