"""The names that the language defines, with a line on what each means."""

from thiele.ir import signatures
from thiele.ir.nodes import Clock
from thiele.ir.operations import FUNCTIONS, LAWS, Operator

# No declaration can take one of these names. Every other built-in name gives way to the user's own.
VARIABLES = {
    "t": "years since issue, at the moment of payment",
    "year": "the policy year, from 1",
    "month": "the policy month, from 1",
    "age": "the life's exact age at t",
    "elapsed": "years since the valuation date",
}
# These give way to the user's own names.
STATE_CLOCKS = {"time_in_state": Clock.TIME_IN_STATE, "entered": Clock.ENTERED}
STATE_VARIABLES = {
    "time_in_state": "years since the policy last entered its state",
    "entered": "the time t at which the policy last entered its state",
}
CLOCKS = {"t": Clock.T, "year": Clock.YEAR, "month": Clock.MONTH, "elapsed": Clock.ELAPSED}

_RATES = {each.name: each for each in (signatures.Q, signatures.MU, signatures.IMPROVEMENT)}
_OTHERS = {
    each.name: each
    for each in (signatures.VALUE, signatures.WITH, signatures.DATE, signatures.AGGREGATE, signatures.GROWTH_OF)
}
CALLS: dict[str, Operator | signatures.Signature] = {**FUNCTIONS, **LAWS, **_RATES, **signatures.RESULTS, **_OTHERS}
