"""The results of the language, and the three calls that read a life's rates: what each takes, and what it means.

To add a result, add its signature here and give it a function in `results/table.py`.
"""

from dataclasses import dataclass, field
from enum import Enum, auto

from thiele.ir.dependencies import ReserveMethod, Trait

SOURCES = ("interest", "expenses", "mortality", "decrements")


class Takes(Enum):
    """What can be written for a parameter."""

    NUMBER = auto()
    CASHFLOWS = auto()  # A sum of multiples of labels, groups, `loss` and `net_loss`.
    LABEL = auto()
    CONDITION = auto()
    STATE = auto()  # A condition that picks one state.
    MOVES = auto()  # Two conditions with `->` between them.
    BASIS = auto()
    STRESS = auto()
    LIFE = auto()
    MORTALITY = auto()
    SCALE = auto()
    ORDER = auto()  # Sources of surplus, in quotes.
    FORMULA = auto()  # A number that the call itself evaluates, on the basis that it names.


Parameter = Takes | tuple[str, ...]  # A tuple lists the texts that are allowed.


@dataclass(frozen=True, eq=False)
class Signature:
    """`arguments` are written by position and `options` by name, but the engine asks for both by name.

    `required` lists the options that must be given. `traits` are those of a formula that reads the result. `reserve` is
    set for a result that is a reserve, and `needs_profit_test` for one that a profit test gives.
    """

    usage: str
    meaning: str
    arguments: dict[str, Parameter] = field(default_factory=dict)
    options: dict[str, Parameter] = field(default_factory=dict)
    required: tuple[str, ...] = ()
    traits: tuple[Trait, ...] = (Trait.AMOUNTS, Trait.BEYOND_MEANS)
    reserve: ReserveMethod | None = None
    needs_profit_test: bool = False

    @property
    def name(self) -> str:
        return self.usage.partition("(")[0]


RESULTS: dict[str, Signature] = {}

_NUMBER = Takes.NUMBER
_FROM_MEANS = (Trait.AMOUNTS,)
_FROM_STATES = (Trait.BEYOND_MEANS,)
_ON: dict[str, Parameter] = {"basis": Takes.BASIS, "stress": Takes.STRESS}
_STATE: dict[str, Parameter] = {"state": Takes.STATE, "time_in_state": _NUMBER, **_ON}
_POINT: dict[str, Parameter] = {"at": _NUMBER, **_STATE}
_X: dict[str, Parameter] = {"x": Takes.CASHFLOWS}
_AT: dict[str, Parameter] = {"at": _NUMBER}
_STEP: dict[str, Parameter] = {"step": _NUMBER}
_YEAR: dict[str, Parameter] = {"year": _NUMBER}
_RESERVES: dict[str, Parameter] = {"reserves": ("gross", "net")}
_METHOD: dict[str, Parameter] = {"method": ("exact", "normal", "simulation"), "paths": _NUMBER, "seed": _NUMBER}
_DISTRIBUTION: dict[str, Parameter] = {**_POINT, "policies": _NUMBER, **_METHOD}


def _result(signature: Signature) -> Signature:
    RESULTS[signature.name] = signature
    return signature


def _reserve(usage: str, meaning: str, method: ReserveMethod, **more: Parameter) -> Signature:
    options = _RESERVES | _ON if method.is_retrospective else _STATE
    is_sum_of_means = method in (ReserveMethod.GROSS, ReserveMethod.NET)
    traits = _FROM_MEANS if is_sum_of_means else (Trait.AMOUNTS, Trait.BEYOND_MEANS)
    return _result(Signature(usage, meaning, _AT | more, options, traits=traits, reserve=method))


def _profit(usage: str, meaning: str, arguments: dict[str, Parameter], options: dict[str, Parameter]) -> Signature:
    return _result(Signature(usage, meaning, arguments, options, needs_profit_test=True))


_PAST = "past cashflows accumulated, per policy in force"
RESERVE = _reserve("reserve(T)", "the gross premium policy value", ReserveMethod.GROSS)
NET_RESERVE = _reserve("net_reserve(T)", "the net premium policy value", ReserveMethod.NET)
FPT_RESERVE = _reserve("fpt_reserve(T)", "the full preliminary term reserve", ReserveMethod.PRELIMINARY_TERM)
ZILLMER_RESERVE = _reserve(
    "zillmer_reserve(T, ALLOWANCE)", "the Zillmerised net reserve", ReserveMethod.NET, allowance=_NUMBER
)
RETROSPECTIVE_RESERVE = _reserve("retrospective_reserve(T)", _PAST, ReserveMethod.PAST_GROSS)
ASSET_SHARE = _reserve("asset_share(T)", _PAST, ReserveMethod.PAST_GROSS)

PROFIT = _profit("profit(K)", "the profit of step K, per policy in force at its start", _STEP, _STATE)
SIGNATURE = _profit("signature(K)", "the profit of step K, per policy issued", _STEP, _ON)
HELD_RESERVE = _profit("held_reserve(K)", "the reserve held at the end of step K", _STEP, _STATE)
PARTIAL_NPV = _profit("partial_npv(K)", "the net present value of the signature up to step K", _STEP, _ON)
NPV = _profit("npv", "the net present value of the profit signature, or of the profits after `at:`", {}, _POINT)
IRR = _profit("irr", "the internal rate of return, as an effective yearly rate", {}, _ON)
PROFIT_MARGIN = _profit("profit_margin", "the NPV over the premiums' EPV at the discount rate", {}, _ON)
PAYBACK = _profit("payback", "the time in years from which the partial NPV stays non-negative", {}, _ON)

EPV = _result(Signature("epv(X)", "the expected present value", _X, _POINT, traits=_FROM_MEANS))
VARIANCE = _result(Signature("variance(X)", "the variance of the present value", _X, _POINT))
SD = _result(Signature("sd(X)", "the standard deviation of the present value", _X, _POINT))
COVARIANCE = _result(Signature("covariance(X, Y)", "of two present values", _X | {"y": Takes.CASHFLOWS}, _POINT))
MOMENT = _result(Signature("moment(X, K)", "the K-th raw moment of the present value", _X | {"order": _NUMBER}, _POINT))
FORCE_OF = _result(
    Signature(
        "force_of(CONDITION -> CONDITION, at: T)",
        "the total force of those moves just after a time",
        {"moves": Takes.MOVES},
        _POINT,
        traits=_FROM_STATES,
    )
)
NET_PREMIUM = _result(
    Signature("net_premium", "the first premium, scaled so that the premiums meet the benefits alone", {}, _ON)
)
PROBABILITY = _result(
    Signature(
        "probability(CONDITION, at: T)",
        "the chance that the condition holds at, or throughout, a time",
        {"condition": Takes.CONDITION},
        {"at": _NUMBER, "throughout": _NUMBER, "from": _NUMBER, **_STATE},
        traits=_FROM_STATES,
    )
)
EXPECTED_COUNT = _result(
    Signature("expected_count(LABEL)", "the expected number of payments", {"x": Takes.LABEL}, _POINT, (), _FROM_STATES)
)
EXPECTED_TIME = _result(
    Signature(
        "expected_time(CONDITION)",
        "expected years in the term",
        {"condition": Takes.CONDITION},
        _POINT,
        traits=_FROM_STATES,
    )
)
QUANTILE = _result(
    Signature("quantile(X, LEVEL)", "a quantile of the present value", _X | {"level": _NUMBER}, _DISTRIBUTION)
)
LOSS_PROBABILITY = _result(
    Signature("loss_probability", "the chance of a loss", {}, _DISTRIBUTION | {"above": _NUMBER})
)
POLICIES_NEEDED = _result(
    Signature(
        "policies_needed(CHANCE)", "the least number of policies with that chance of a loss", {"level": _NUMBER}, _ON
    )
)
DSAR = _result(Signature("dsar(YEAR)", "the death strain at risk", _YEAR, _RESERVES | _STATE))
MORTALITY_PROFIT = _result(
    Signature(
        "mortality_profit(YEAR, policies: N, deaths: D)",
        "expected less actual death strain",
        _YEAR,
        {"policies": _NUMBER, "deaths": _NUMBER, **_RESERVES, **_STATE},
        required=("policies", "deaths"),
    )
)
SURPLUS = _result(
    Signature(
        "surplus(YEAR, actual: BASIS)",
        "the year's gain per policy in force at its start",
        _YEAR,
        {"actual": Takes.BASIS, "source": SOURCES, "order": Takes.ORDER, **_STATE},
        required=("actual",),
    )
)

# These two evaluate a formula of their own. `with` takes any input or unknown as an option.
_FORMULA: dict[str, Parameter] = {"formula": Takes.FORMULA}
VALUE = Signature("value(EXPR, year: K)", "a formula's value at the end of year K", _FORMULA, _YEAR | _STATE, ("year",))
WITH = Signature(
    "with(EXPR, NAME: VALUE)",
    "EXPR with inputs or unknowns set, and the rest solved again",
    _FORMULA,
    _ON,
    traits=_FROM_MEANS,
)

# These take a formula in each scenario.
_LEVEL = _FORMULA | {"level": _NUMBER}
SCENARIO = _result(Signature("scenario(EXPR, K)", "EXPR in scenario K", _FORMULA | {"number": _NUMBER}))
STANDARD_ERROR = _result(
    Signature("standard_error(EXPR)", "the standard error of its mean over the scenarios", _FORMULA)
)
PERCENTILE = _result(
    Signature("percentile(EXPR, LEVEL)", "the least value with that share of scenarios at or below it", _LEVEL)
)
TAIL_MEAN = _result(Signature("tail_mean(EXPR, LEVEL)", "the mean of the largest 1 - LEVEL of the scenarios", _LEVEL))
MEAN = Signature("mean(EXPR)", "what a formula that reads an index outside any result comes to", _FORMULA)
STATISTICS = (SCENARIO, STANDARD_ERROR, PERCENTILE, TAIL_MEAN, MEAN)

GROWTH_OF = Signature("growth_of(SCENARIOS.INDEX)", "in an account, the index's growth over the step", _FORMULA)
AGGREGATE = Signature(
    "aggregate(TABLE, A: EXPR, B: EXPR)", "risks joined by a table of correlations", {"table": Takes.SCALE}
)
DATE = Signature('date("2026-12-31")', "a date: its year, month and day", {"day": Takes.NUMBER})

_OF_A_LIFE: dict[str, Parameter] = {"rated": _NUMBER, "of": Takes.LIFE}
Q = Signature("q(TABLE)", "the life's rate for the coming year", {"mortality": Takes.MORTALITY}, _OF_A_LIFE)
MU = Signature("mu(LAW)", "the life's force of mortality now", {"mortality": Takes.MORTALITY}, _OF_A_LIFE)
IMPROVEMENT = Signature(
    "improvement(SCALE, from: Y0, to: Y1)",
    "the product of 1 - scale over calendar years Y0 + 1 to Y1",
    {"scale": Takes.SCALE},
    {"from": _NUMBER, "to": _NUMBER, **_OF_A_LIFE},
    required=("from", "to"),
)
