"""The results of the language: each hands its arguments to the mathematics."""

from collections.abc import Callable
from functools import partial

import numpy as np

from thiele import limits
from thiele.arrays import Value, column, first, gather, pick
from thiele.check.calls import reserve_kind
from thiele.errors import Diagnostic, ThieleError, error
from thiele.lower.faults import needed, require
from thiele.lower.formulas import Formulas
from thiele.lower.functions import FUNCTIONS
from thiele.lower.policy import INSTANT
from thiele.syntax import nodes as n
from thiele.valuation import probabilities, reserves
from thiele.valuation.ask import Ask
from thiele.valuation.outlook import Outlook, is_single
from thiele.valuation.valuation import Valuation
from thiele.valuation.variance import covariance


def result(valuation: Valuation, name: str, node: n.Call, formulas: Formulas) -> Value:
    ask = Ask(valuation, name, node, formulas)
    if valuation.program.is_library and name != "with":
        raise error(node.span, f"`{name}` needs a contract, and this file is a library", "use it from a contract")
    valuation.budget.spend(5_000, node.span)
    value = valuation.working_on(
        (id(node), formulas.scope), (node.span, f"`{node.span.text}`"), lambda _: _RESULTS[name](ask)
    )
    value = value if ask.is_absent is False else np.where(ask.is_absent, 0.0, value)
    if is_single(value) and ask.unsound is False:
        return np.float64(np.ravel(value)[0]) if np.size(value) == 1 else value
    formulas.excuses[id(node)] = partial(_excuse, ask)
    return np.where(ask.unsound, np.nan, value)


def _excuse(ask: Ask, index: tuple[int, ...]) -> Diagnostic:
    """Asked for one moment alone, a result says what is wrong instead of giving NaN."""
    try:
        _RESULTS[ask.name](ask.alone(index))
    except ThieleError as problem:
        return problem.diagnostics[0]
    return Diagnostic(ask.span, "this result has no value at the time asked for", "use `t` or a whole year")


def _spread(ask: Ask) -> Value:
    flows = [ask.flows(which) for which in range(len(ask.node.arguments))]
    cashflows = [cashflow for each in flows for _, cashflow in each]
    found = covariance(Outlook(ask.valuation, ask.basis, cashflows, ask.point(many=True), "square"), *flows)
    return np.sqrt(found) if ask.name == "sd" else found


def _reserve(ask: Ask) -> Value:
    point, kind = ask.point(0, many=True), reserve_kind(ask.node, ask.name)
    if kind.startswith("past") and is_single(point.at):
        term, span = ask.valuation.term(ask.basis.scope), ask.node.arguments[0].span
        require(
            point.at <= term + INSTANT, point.at, span, "the time {} is past the term", "ask for a time in the term"
        )
    if ask.name == "zillmer_reserve":
        return reserves.zillmer(ask.valuation, ask.basis, point, ask.formulas.value(ask.node.arguments[1]), ask.span)
    return reserves.reserve(ask.valuation, kind, ask.basis, point)


def _probability(ask: Ask) -> Value:
    when = ask.node.option("at") or ask.node.option("throughout")
    assert when is not None
    start, at = ask.point("from"), ask.time(when, many=True)
    throughout = ask.node.option("at") is None
    if ask.in_book and is_single(at):
        outside = (at < start.at - INSTANT) | (at > probabilities.last_time(ask.valuation, ask.basis) + INSTANT)
        why = Diagnostic(when.span, "this time is before the valuation date, or past the term, of some policies")
        ask.valuation.answer(at, outside, why)
        at, since, clock = (np.where(outside, 0.0, time) for time in (at, start.at, start.clock))
        start = start._replace(at=since, clock=clock)
    return probabilities.probability(ask.valuation, ask.basis, ask.states(), start, at, throughout, when.span)


def _distribution(ask: Ask) -> Value:
    from thiele.valuation import losses

    is_quantile = ask.name == "quantile"
    figure = ask.chance(1) if is_quantile else ask.number("above", 0.0)
    policies = ask.whole("policies", 1, default=1.0)
    method = ask.word("method", "normal" if ask.node.option("policies") else "exact")
    if method != "simulation" and (stray := ask.node.option("paths") or ask.node.option("seed")):
        raise error(stray.span, "`paths:` and `seed:` belong to a simulation", 'add `method: "simulation"`')
    if method == "normal":
        mean, deviation = losses.normal_moments(ask.valuation, ask.basis, ask.flows(), ask.point(), policies)
        if is_quantile:
            return mean + deviation * FUNCTIONS["normal_inverse"](figure)
        return losses.normal_above(mean, deviation, figure)
    if ask.valuation.size > 1:
        return column([_distribution(ask.alone((policy, 0))) for policy in range(ask.valuation.size)])
    total = losses.Losses(ask.valuation, ask.basis, ask.flows(), ask.point(), ask.span, int(np.ravel(policies)[0]))
    figure = float(np.ravel(figure)[0])
    if method == "exact":
        return total.exact().quantile(figure) if is_quantile else total.exact().above(figure)
    paths, seed = int(ask.whole("paths", 100, default=0)), int(ask.whole("seed", 0, default=0))
    return (total.simulated_quantile if is_quantile else total.simulated_above)(figure, paths, seed)


def _policies_needed(ask: Ask) -> Value:
    from thiele.valuation.losses import normal_moments

    chance, flows = ask.chance(0), reserves.loss(ask.valuation, ask.basis)
    mean, deviation = normal_moments(ask.valuation, ask.basis, flows, ask.point(), 1.0)
    size = ask.valuation.epv(ask.basis, [(1.0, cashflow) for _, cashflow in flows], ask.point())
    message = "no number of policies is enough: `epv(loss)` is {}, and must be negative"
    require(mean < -1e-11 * np.abs(size), np.round(mean, 6) + 0.0, ask.span, message, "raise the premium")
    z = np.minimum(FUNCTIONS["normal_inverse"](chance), 0.0)
    return np.maximum(np.ceil((z * deviation / mean) ** 2 * (1 - 1e-11)), 1.0)


def _strain(ask: Ask) -> Value:
    from thiele.valuation.strain import death_strain

    start = ask.year_start()
    if ask.in_book and start.state not in ask.program.model.in_force:
        return 0.0
    kind, clock = ask.word("reserves", "gross"), np.maximum(ask.formulas.moment.clock, 0.0)
    dying, at_risk = death_strain(ask.valuation, ask.basis, start, kind, clock, ask.span)
    if ask.name == "dsar":
        return at_risk
    policies, deaths = ask.number("policies"), ask.number("deaths")
    require(
        (deaths >= 0) & (deaths <= policies),
        deaths,
        ask.span,
        "{} deaths is out of range",
        "deaths run from 0 to `policies:`",
    )
    return (policies * dying - deaths) * at_risk


def _surplus(ask: Ask) -> Value:
    from thiele.valuation.strain import surplus

    order = ask.word("order").replace(",", " ").split()
    return surplus(
        ask.valuation, ask.basis, ask.basis_in("actual"), ask.year_start(), ask.word("source") or None, order
    )


def _profit(ask: Ask) -> Value:
    from thiele.valuation.profit import profits_of

    step = ask.whole(0, 0, 12 * limits.OPEN_TERM_YEARS) if ask.node.arguments else 0.0
    profits = profits_of(ask.valuation, ask.basis if ask.node.option("basis") else None, step)
    if ask.name == "npv":
        return profits.partial_npv[:, -1:]
    if not ask.node.arguments:
        return {"irr": profits.irr, "payback": profits.payback, "profit_margin": profits.margin}[ask.name](ask.span)
    last = profits.times.shape[1] - 1
    if ask.name in ("profit", "held_reserve"):
        values, lag = (profits.vector, 1) if ask.name == "profit" else (profits.held, 0)
        return profits.in_state(values, step, ask.point("none").state if ask.node.option("state") else 0, lag)
    index = np.atleast_2d(np.minimum(step, last).astype(int))
    if ask.name == "partial_npv":
        return gather(profits.partial_npv, index)
    return np.where(step > last, 0.0, gather(profits.signature, index))


def _with(ask: Ask) -> Value:
    changes = {}
    for entry in (entry for entry in ask.node.options if entry.name.name != "basis"):
        value = changes[entry.name.name] = ask.fixed(entry.value)
        if (declared := ask.program.inputs.get(entry.name.name)) and np.any(refused := declared.refuses(value)):
            raise declared.outside(pick(value, first(refused)).item(), entry.value.span)
    scope = ask.basis.scope if ask.node.option("basis") else ask.formulas.scope
    formulas, inner = ask.formulas.varied(policy=ask.valuation.resolved(changes), scope=scope), ask.node.arguments[0]
    value = formulas.value(inner)
    return needed(formulas, inner) if is_single(value) and not np.all(np.isfinite(value)) else value


_RESULTS: dict[str, Callable[[Ask], Value]] = {
    "epv": lambda ask: ask.valuation.epv(ask.basis, ask.flows(), ask.point(many=True)),
    "net_premium": lambda ask: reserves.net_premium(ask.valuation, ask.basis, ask.span),
    "probability": _probability,
    "expected_time": lambda ask: probabilities.expected_time(
        ask.valuation, ask.basis, ask.states(), ask.point(), ask.span
    ),
    "expected_count": lambda ask: probabilities.expected_count(
        ask.valuation, ask.basis, ask.program.cashflows[ask.node.arguments[0].span.text], ask.point(), ask.span
    ),
    "policies_needed": _policies_needed,
    "surplus": _surplus,
    "with": _with,
    **dict.fromkeys(("variance", "sd", "covariance"), _spread),
    **dict.fromkeys(("reserve", "net_reserve", "fpt_reserve", "zillmer_reserve"), _reserve),
    **dict.fromkeys(("retrospective_reserve", "asset_share"), _reserve),
    **dict.fromkeys(("quantile", "loss_probability"), _distribution),
    **dict.fromkeys(("dsar", "mortality_profit"), _strain),
    **dict.fromkeys(("profit", "signature", "held_reserve", "partial_npv"), _profit),
    **dict.fromkeys(("npv", "irr", "profit_margin", "payback"), _profit),
}
