"""The built-in names: what each takes, and a line on what it means."""

from dataclasses import dataclass, field
from typing import Literal

# A tuple lists the texts that are allowed.
Takes = Literal["number", "flows", "label", "condition", "state", "basis", "life", "mortality", "scale", "order"]
Parameter = Takes | tuple[str, ...]

SOURCES = ("interest", "expenses", "mortality", "decrements")
APPROXIMATIONS = ("woolhouse", "woolhouse3", "claims_acceleration")
VARIABLES = {
    "t": "years since issue, at the moment of payment",
    "year": "the policy year, from 1",
    "month": "the policy month, from 1",
    "age": "the life's exact age at t",
    "elapsed": "years since the valuation date",
}


@dataclass(frozen=True)
class Signature:
    """`optional` counts the trailing arguments that can be left out; -1 lets the last one repeat."""

    usage: str
    meaning: str
    arguments: tuple[Parameter, ...] = ()
    options: dict[str, Parameter] = field(default_factory=dict)
    required: tuple[str, ...] = ()
    optional: int = 0


def _result(usage: str, meaning: str, *arguments: Parameter, needs: str = "", **options: Parameter) -> Signature:
    return Signature(usage, meaning, arguments, {**options, "basis": "basis"}, tuple(needs.split()))


def _named(*signatures: Signature) -> dict[str, Signature]:
    return {signature.usage.partition("(")[0]: signature for signature in signatures}


_ONE: tuple[Parameter, ...] = ("number",)
_OF_A_LIFE: dict[str, Parameter] = {"rated": "number", "of": "life"}
_KINDS = ("gross", "net")
_METHODS = ("exact", "normal", "simulation")
_DISTRIBUTION: dict[str, Parameter] = {"at": "number", "state": "state", "policies": "number", "method": _METHODS}
_DISTRIBUTION |= {"paths": "number", "seed": "number", "basis": "basis"}

FUNCTIONS = _named(
    Signature("min(A, B, ...)", "the least", _ONE * 2, optional=-1),
    Signature("max(A, B, ...)", "the greatest", _ONE * 2, optional=-1),
    Signature("abs(X)", "the size, without its sign", _ONE),
    Signature("floor(X)", "the whole number at or below", _ONE),
    Signature("ceil(X)", "the whole number at or above", _ONE),
    Signature("round(X, DIGITS)", "rounded half away from zero", _ONE * 2, optional=1),
    Signature("exp(X)", "e to the power X", _ONE),
    Signature("ln(X)", "the natural logarithm", _ONE),
    Signature("sqrt(X)", "the square root", _ONE),
    Signature("normal(Z)", "the standard normal distribution function", _ONE),
    Signature("normal_inverse(P)", "the standard normal quantile", _ONE),
    Signature("effective(NOMINAL, m)", "the effective rate of one convertible m times a year", _ONE * 2),
    Signature("nominal(EFFECTIVE, m)", "the rate convertible m times a year", _ONE * 2),
)
LAWS = _named(
    Signature("makeham(A, B, c)", "the force A + B * c^age", _ONE * 3),
    Signature("gompertz(B, c)", "the force B * c^age", _ONE * 2),
    Signature("weibull(k, n)", "the force k * age^n", _ONE * 2),
    Signature("de_moivre(LIMIT)", "deaths spread evenly up to the limiting age", _ONE),
)
RATES = _named(
    Signature("q(TABLE)", "the life's rate for the coming year", ("mortality",), _OF_A_LIFE),
    Signature("mu(LAW)", "the life's force of mortality now", ("mortality",), _OF_A_LIFE),
    Signature(
        "improvement(SCALE, from: Y0, to: Y1)",
        "the product of 1 - scale over calendar years Y0 + 1 to Y1",
        ("scale",),
        {"from": "number", "to": "number", **_OF_A_LIFE},
        ("from", "to"),
    ),
)
RESERVES = _named(
    _result("reserve(T)", "the gross premium policy value", "number", state="state"),
    _result("net_reserve(T)", "the net premium policy value", "number", state="state"),
    _result("fpt_reserve(T)", "the full preliminary term reserve", "number", state="state"),
    _result("zillmer_reserve(T, ALLOWANCE)", "the Zillmerised net reserve", "number", "number", state="state"),
    _result("retrospective_reserve(T)", "past cashflows accumulated, per policy in force", "number", reserves=_KINDS),
    _result("asset_share(T)", "past cashflows accumulated, per policy in force", "number", reserves=_KINDS),
)
PROFITS = _named(
    _result("profit(K)", "the profit of step K, per policy in force at its start", "number", state="state"),
    _result("signature(K)", "the profit of step K, per policy issued", "number"),
    _result("held_reserve(K)", "the reserve held at the end of step K", "number", state="state"),
    _result("partial_npv(K)", "the net present value of the signature up to step K", "number"),
    _result("npv", "the net present value of the profit signature"),
    _result("irr", "the internal rate of return, as an effective yearly rate"),
    _result("profit_margin", "the NPV over the premiums' EPV at the discount rate"),
    _result("payback", "the time in years from which the partial NPV stays non-negative"),
)
RESULTS = (
    RESERVES
    | PROFITS
    | _named(
        _result("epv(X)", "the expected present value", "flows", at="number", state="state"),
        _result("variance(X)", "the variance of the present value", "flows", at="number", state="state"),
        _result("sd(X)", "the standard deviation of the present value", "flows", at="number", state="state"),
        _result("covariance(X, Y)", "of two present values", "flows", "flows", at="number", state="state"),
        _result("net_premium", "the first premium, scaled so that the premiums meet the benefits alone"),
        Signature(
            "probability(CONDITION, at: T)",
            "the chance that the condition holds at, or throughout, a time",
            ("condition",),
            {"at": "number", "throughout": "number", "from": "number", "state": "state", "basis": "basis"},
        ),
        _result("expected_count(LABEL)", "the expected number of payments", "label", at="number", state="state"),
        _result("expected_time(CONDITION)", "expected years in the term", "condition", at="number", state="state"),
        Signature("quantile(X, LEVEL)", "a quantile of the present value", ("flows", "number"), _DISTRIBUTION),
        Signature("loss_probability", "the chance of a loss", (), _DISTRIBUTION | {"above": "number"}),
        _result("policies_needed(CHANCE)", "the least number of policies with that chance of a loss", "number"),
        _result("dsar(YEAR)", "the death strain at risk", "number", reserves=_KINDS, state="state"),
        _result(
            "mortality_profit(YEAR, policies: N, deaths: D)",
            "expected less actual death strain",
            "number",
            needs="policies deaths",
            policies="number",
            deaths="number",
            reserves=_KINDS,
            state="state",
        ),
        _result(
            "surplus(YEAR, actual: BASIS)",
            "the year's gain per policy in force at its start",
            "number",
            needs="actual",
            actual="basis",
            source=SOURCES,
            order="order",
            state="state",
        ),
    )
)
FORMS = _named(
    _result(
        "value(EXPR, year: K)",
        "a formula's value at the end of year K",
        "number",
        needs="year",
        year="number",
        state="state",
    ),
    _result("with(EXPR, NAME: VALUE)", "EXPR with inputs or unknowns set, and the rest solved again", "number"),
)
CALLS = FUNCTIONS | LAWS | RATES | RESULTS | FORMS
BRANCHING = frozenset({"min", "max", "abs"})
STEPPING = frozenset({"floor", "ceil", "round"})
