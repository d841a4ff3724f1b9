"""The table of results: for each signature, the function that hands its arguments to the mathematics."""

from collections.abc import Callable

import numpy as np

from thiele import limits
from thiele.arrays import Numbers, column, element, first, gather, is_one_time, matrix, scalar
from thiele.errors import Diagnostic, NoAnswerError, error
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.faults import needed, require
from thiele.evaluate.moment import INSTANT
from thiele.ir import signatures as s
from thiele.ir.contract import Basis
from thiele.ir.dependencies import ReserveMethod
from thiele.results import forces, losses, moments, policy_values, probabilities, reserves, scenarios, strain
from thiele.results.at_once import Outcome, mean_of, present_value
from thiele.results.call import Answer, ResultCall
from thiele.results.profit import Profits, net_present_value, one_step, profits_of
from thiele.results.valuation import ISSUE, Point
from thiele.results.variance import covariance_at
from thiele.special import normal_quantile

Function = Callable[[ResultCall], Numbers]

RESULTS: dict[s.Signature, Function] = {}


def answers(*signatures: s.Signature) -> Callable[[Function], Function]:
    """Enter the function below in the table, as the one that answers those results."""

    def enter(function: Function) -> Function:
        RESULTS.update(dict.fromkeys(signatures, function))
        return function

    return enter


# Present values and reserves


@answers(s.EPV)
def _epv(call: ResultCall) -> Numbers:
    return call.valuation.epv(call.basis, call.cashflows(), call.point(many=True))


@answers(s.VARIANCE, s.COVARIANCE)
def _covariance(call: ResultCall) -> Numbers:
    streams = [call.cashflows(which) for which in range(len(call.node.cashflows))]
    valuation, basis, point = call.valuation, call.basis, call.point(many=True)

    def about_the_means(on: Basis, outcome: Outcome) -> Numbers:
        within = covariance_at(valuation, on, outcome.point, *streams)
        if on is basis:
            return within
        gaps = [present_value(valuation, on, each, outcome) - valuation.epv(basis, each, point) for each in streams]
        return within + gaps[0] * gaps[-1]

    return mean_of(valuation, basis, point, about_the_means)


@answers(s.SD)
def _sd(call: ResultCall) -> Numbers:
    deviation: Numbers = np.sqrt(_covariance(call))
    return deviation


@answers(s.MOMENT)
def _moment(call: ResultCall) -> Numbers:
    orders, cashflows, point = call.whole("order", 1, moments.HIGHEST), call.cashflows(), call.point(many=True)
    found: Numbers = 0.0
    for order in np.unique(orders):  # The policies of a batch may ask for different ones.
        moment = moments.raw_moment(call.valuation, call.basis, cashflows, point, int(order))
        found = np.where(orders == order, moment, found)
    return found


@answers(s.NET_PREMIUM)
def _net_premium(call: ResultCall) -> Numbers:
    amount, is_worthless = policy_values.net_premium(call.valuation, call.basis)
    why = Diagnostic(call.span, "there is no net premium, as the premiums are worth nothing", "add a premium to scale")
    if call.in_force is None and np.any(is_worthless):
        raise error(why.span, why.message, why.remedy)
    return call.answer(Answer(amount, is_worthless, why))


@answers(s.RESERVE, s.NET_RESERVE, s.FPT_RESERVE, s.RETROSPECTIVE_RESERVE, s.ASSET_SHARE)
def _reserve(call: ResultCall) -> Numbers:
    point, method = call.point(many=True), call.node.reserve_method
    assert method is not None
    if method.is_retrospective and is_one_time(point.at):
        in_term, span = point.at <= call.term + INSTANT, call.argument("at").span
        require(in_term, point.at, span, "the time {} is past the term", "ask for a time in the term")
    return reserves.reserve(call.valuation, method, call.basis, point)


@answers(s.ZILLMER_RESERVE)
def _zillmer_reserve(call: ResultCall) -> Numbers:
    point, allowance = call.point(many=True), call.evaluator.number(call.argument("allowance"))
    return reserves.zillmer(call.valuation, call.basis, point, allowance, call.span)


# Probabilities


@answers(s.PROBABILITY)
def _probability(call: ResultCall) -> Numbers:
    throughout = call.node.number("at") is None
    when = call.argument("throughout" if throughout else "at")
    start, at = call.point("from"), call.time(when, many=True)
    if call.in_force is not None and is_one_time(at):
        outside = (at < start.at - INSTANT) | (at > probabilities.last_time(call.valuation, call.basis) + INSTANT)
        why = Diagnostic(when.span, "this time is before the valuation date, or past the term, of some policies")
        call.answer(Answer(at, outside, why))
        at, since, valuation_time = (np.where(outside, 0.0, time) for time in (at, start.at, start.valuation_time))
        start = start._replace(at=since, valuation_time=valuation_time)

    def chance(basis: Basis, outcome: Outcome) -> Numbers:
        return probabilities.probability(call.valuation, basis, call.states(), outcome.point, at, throughout, when.span)

    return mean_of(call.valuation, call.basis, start, chance)


@answers(s.FORCE_OF)
def _force_of(call: ResultCall) -> Numbers:
    return forces.force_of_moves(call)


@answers(s.EXPECTED_TIME)
def _expected_time(call: ResultCall) -> Numbers:
    return probabilities.expected_time(call.valuation, call.basis, call.states(), call.point(), call.span)


@answers(s.EXPECTED_COUNT)
def _expected_count(call: ResultCall) -> Numbers:
    ((_, cashflow),) = call.cashflows()
    return probabilities.expected_count(call.valuation, call.basis, cashflow, call.point(), call.span)


# The distribution of the loss


@answers(s.QUANTILE, s.LOSS_PROBABILITY)
def _distribution(call: ResultCall) -> Numbers:
    is_quantile = call.node.signature is s.QUANTILE
    figure = call.chance("level") if is_quantile else call.number("above")
    policies = call.whole("policies", 1, default=1.0)
    method = call.node.word("method", "normal" if call.node.number("policies") else "exact")
    if method != "simulation" and (stray := call.node.number("paths") or call.node.number("seed")):
        raise error(stray.span, "`paths:` and `seed:` belong to a simulation", 'add `method: "simulation"`')
    if method == "normal":
        mean, deviation = losses.normal_moments(call.valuation, call.basis, call.cashflows(), call.point(), policies)
        return (
            mean + deviation * normal_quantile(figure) if is_quantile else losses.normal_above(mean, deviation, figure)
        )
    if call.valuation.size > 1:
        return column([scalar(_distribution(call.alone((policy, 0)))) for policy in range(call.valuation.size)])
    total = losses.Losses(call.valuation, call.basis, call.cashflows(), call.point(), call.span, int(scalar(policies)))
    if method == "exact":
        return total.exact().quantile(scalar(figure)) if is_quantile else total.exact().above(scalar(figure))
    paths, seed = int(scalar(call.whole("paths", 100))), int(scalar(call.whole("seed", 0)))
    return (total.simulated_quantile if is_quantile else total.simulated_above)(scalar(figure), paths, seed)


@answers(s.POLICIES_NEEDED)
def _policies_needed(call: ResultCall) -> Numbers:
    chance, loss = call.chance("level"), call.cashflows()
    mean, deviation = losses.normal_moments(call.valuation, call.basis, loss, call.point(), 1.0)
    size = call.valuation.epv(call.basis, [(1.0, cashflow) for _, cashflow in loss], call.point())
    message = "no number of policies is enough: `epv(loss)` is {}, and must be negative"
    require(mean < -1e-11 * np.abs(size), np.round(mean, 6) + 0.0, call.span, message, "raise the premium")
    z = np.minimum(normal_quantile(chance), 0.0)
    policies: Numbers = np.maximum(np.ceil((z * deviation / mean) ** 2 * (1 - 1e-11)), 1.0)
    return policies


# One policy year against its reserves


@answers(s.DSAR, s.MORTALITY_PROFIT)
def _strain(call: ResultCall) -> Numbers:
    start = call.year_start()
    if call.in_force is not None and start.state not in call.program.model.in_force:
        return 0.0
    method = ReserveMethod(call.node.word("reserves", "gross"))
    valuation_time = np.maximum(call.evaluator.moment.valuation_time, 0.0)
    dying, at_risk = strain.death_strain(call.valuation, call.basis, start, method, valuation_time, call.span)
    if call.node.signature is s.DSAR:
        return at_risk
    policies, deaths = call.number("policies"), call.number("deaths")
    is_possible = (deaths >= 0) & (deaths <= policies)
    require(is_possible, deaths, call.span, "{} deaths is out of range", "deaths run from 0 to `policies:`")
    return (policies * dying - deaths) * at_risk


@answers(s.SURPLUS)
def _surplus(call: ResultCall) -> Numbers:
    basis, actual = call.basis, call.program.basis(call.node.word("actual"), call.span)
    source, order = call.node.word("source") or None, call.node.word("order").split()
    return strain.surplus(call.valuation, basis, actual, call.year_start(), source, order)


# Profit tests


def _profits(call: ResultCall) -> tuple[Profits, Numbers]:
    """The profit test that the call is about, and the step that it names."""
    step = call.whole("step", 0, 12 * limits.OPEN_TERM_YEARS)
    return profits_of(call.valuation, call.profit_basis, step), step


def _one_step_from_a_state(call: ResultCall, lag: int) -> Numbers:
    """A step's profit from its start, or with no lag the reserve held at its end, for one time in state."""
    basis, step = call.profit_basis, call.whole("step", 0, 12 * limits.OPEN_TERM_YEARS)
    assert basis.terms.profit_test is not None
    start = np.maximum(step - lag, 0) / basis.terms.profit_test.frequency
    point = call.with_its_clock(
        Point(np.minimum(start, call.term), call.node.state or 0, from_issue=bool(np.all(step == 0)))
    )
    profits = one_step(call.valuation, basis, point)
    if lag == 0:
        return profits.held[0][:, :1] if profits.held else 0.0
    return np.where(step == 0, profits.signature[:, :1], profits.signature[:, 1:].sum(axis=1, keepdims=True))


@answers(s.NPV)
def _npv(call: ResultCall) -> Numbers:
    if call.node.number("at") is None and call.node.state is not None:
        raise error(call.span, "`npv` takes a `state:` only with a time", "add `at:`")
    return net_present_value(
        call.valuation, call.profit_basis, ISSUE if call.node.number("at") is None else call.point()
    )


@answers(s.IRR)
def _irr(call: ResultCall) -> Numbers:
    return call.answer(_profits(call)[0].irr(call.span))


@answers(s.PAYBACK)
def _payback(call: ResultCall) -> Numbers:
    return call.answer(_profits(call)[0].payback(call.span))


@answers(s.PROFIT_MARGIN)
def _profit_margin(call: ResultCall) -> Numbers:
    return call.answer(_profits(call)[0].margin(call.span))


@answers(s.PROFIT)
def _profit(call: ResultCall) -> Numbers:
    if call.program.reads_clock:
        return _one_step_from_a_state(call, lag=1)
    profits, step = _profits(call)
    return profits.in_state(profits.vector, step, call.node.state or 0, lag=1)


@answers(s.HELD_RESERVE)
def _held_reserve(call: ResultCall) -> Numbers:
    if call.program.reads_clock:
        return _one_step_from_a_state(call, lag=0)
    profits, step = _profits(call)
    return profits.in_state(profits.held, step, call.node.state or 0, lag=0)


@answers(s.PARTIAL_NPV, s.SIGNATURE)
def _by_step(call: ResultCall) -> Numbers:
    profits, step = _profits(call)
    last = profits.times.shape[1] - 1
    index = matrix(np.minimum(step, last)).astype(np.intp)
    if call.node.signature is s.PARTIAL_NPV:
        return gather(profits.partial_npv, index)
    return np.where(step > last, 0.0, gather(profits.signature, index))


# Over scenarios


@answers(*s.STATISTICS)
def _statistic(call: ResultCall) -> Numbers:
    signature, labels = call.node.signature, call.valuation.scenario_labels
    if signature is s.STANDARD_ERROR and len(labels) == 1:
        raise NoAnswerError(Diagnostic(call.span, "one scenario has no standard error", "use more scenarios"))
    level = call.number("level")
    is_allowed = (level > 0) & (level <= 1) if signature is s.PERCENTILE else (level >= 0) & (level < 1)
    require(is_allowed, level, call.span, "the level {} is out of range", "write it like 95%")
    values = scenarios.by_scenario(call.evaluator, call.valuation, call.argument("formula"))
    if signature is s.SCENARIO and call.program.scenarios is None and not call.program.is_library:
        return values[:, :1]
    if signature is s.SCENARIO:
        return scenarios.in_scenario(values, labels, call.number("number"), call.argument("number").span)
    if signature is s.STANDARD_ERROR:
        return scenarios.standard_error(values)
    return scenarios.percentile(values, level) if signature is s.PERCENTILE else scenarios.tail_mean(values, level)


# Other settings


@answers(s.WITH)
def _with(call: ResultCall) -> Numbers:
    changes = {}
    for line in call.node.settings:
        value = changes[line.name] = call.setting(line.value)
        if (declared := call.program.inputs.get(line.name)) and np.any(refused := declared.refuses(value)):
            raise declared.outside(element(value, first(refused)).item(), line.span)
    if call.node.names_basis:
        call.program.basis(call.node.basis, call.span)  # This raises if the basis is unsound.
    outer, formula = call.evaluator, call.argument("formula")
    inner = Evaluator(call.valuation.resolved(changes), outer.moment, outer.state, outer.in_force, outer.branches)
    return needed(inner, formula) if is_one_time(inner.number(formula)) else inner.number(formula)
