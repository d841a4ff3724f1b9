"""Each way of writing when a cashflow is paid, as the data that the engine works from and as words for a report."""

from thiele.check.constants import constant
from thiele.check.scope import Scope
from thiele.ir.contract import Phase, Timing
from thiele.syntax import nodes as n

PERIODS = {1: "year", 2: "half-year", 4: "quarter", 12: "month", 52: "week"}
_POINTS = {0.0: "start", 0.5: "middle", 1.0: "end"}
_LAGS = {word: lag for lag, word in _POINTS.items()}
_SINGLE = {
    "issue": Timing(Phase.OPENING, "once, at issue"),
    "before issue": Timing(Phase.BEFORE_ISSUE, "once, as a cost before issue"),
    "maturity": Timing(Phase.MATURITY, "once, at the end of the term"),
}


def timing_of(scope: Scope, node: n.Timing) -> Timing:
    match node:
        case n.Regular(months_apart=n.Expr() as months):
            return _every_few_months(scope, node, months)
        case n.Regular():
            return _regular(node)
        case n.Continuous():
            return Timing(Phase.RUNNING, "a year, paid continuously")
        case n.Once(year=None):
            return _SINGLE[node.when]
        case n.Once(year=n.Expr() as year):
            phase, words = Phase.CLOSING if node.when == "end" else Phase.OPENING, f"once, at the {node.when} of year"
            return Timing(phase, f"{words} {year.span.text}", lag=_LAGS[node.when], year=scope.want(year))
        case n.Claim():
            return _claim(node)
    raise AssertionError(f"no rule resolves a {type(node).__name__}")


def _regular(node: n.Regular) -> Timing:
    words = f"at the {'start' if node.advance else 'end'} of each {PERIODS[node.frequency]}"
    if node.per_year and node.frequency > 1:
        words = f"a year, in equal parts {words}"
    return Timing(Phase.OPENING if node.advance else Phase.CLOSING, words, node.frequency, node.per_year)


def _every_few_months(scope: Scope, node: n.Regular, months: n.Expr) -> Timing:
    if (number := constant(months)) in (1, 3, 6, 12) and number:
        return _regular(node.model_copy(update={"frequency": round(12 / number)}))
    words = f"at the {'start' if node.advance else 'end'} of every {months.span.text} months"
    words = f"a year, in parts {words}" if node.per_year else words
    return Timing(
        Phase.OPENING if node.advance else Phase.CLOSING, words, 12, node.per_year, months_apart=scope.want(months)
    )


def _claim(node: n.Claim) -> Timing:
    event = node.event
    if event.target is not None:
        what = f"each move from {event.subject.span.text} to {event.target.span.text}"
    else:
        what = f"the death of {event.life.name}" if event.life else event.subject.span.text
    when = f"at the {_POINTS[node.point]} of that policy {PERIODS[node.frequency]}" if node.frequency else "at once"
    return Timing(Phase.ON_EVENT, f"on {what}, paid {when}", node.frequency, lag=node.point)


def clause_words(clause: n.Clause) -> str:
    value = clause.value.span.text
    if clause.kind == "in years":
        if clause.last is None:
            return f"from year {value} on"
        return f"in year {value}" if clause.last.span.text == value else f"in years {value} to {clause.last.span.text}"
    return f"guaranteed for {value} years" if clause.kind == "guaranteed" else clause.span.text
