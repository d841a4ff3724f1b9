"""Policy values: gross, net, full preliminary term, Zillmer, and the past accumulated."""

import numpy as np

from thiele.arrays import Value, pick, total
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.program import OUTGO, Basis, Cashflow, Program
from thiele.errors import Diagnostic, Span, error
from thiele.lower.formulas import Formulas
from thiele.lower.policy import INSTANT, Moment
from thiele.valuation.curves import Curve, first_gap, gap_marks, mix, read, remaining
from thiele.valuation.outlook import Outlook
from thiele.valuation.passes import earlier, forward
from thiele.valuation.projection import Projection
from thiele.valuation.valuation import ISSUE, Multiples, Point, Valuation

_ROUNDING, _TRUSTED = 1e-15, 1e-7


def cashflows_of(program: Program, kind: str) -> list[Cashflow]:
    return [c for c in program.cashflows.values() if kind.endswith("gross") or c.group in ("benefits", "premiums")]


def group(program: Program, name: str, multiple: Value = 1.0) -> list[tuple[Value, Cashflow]]:
    return [(multiple, cashflow) for cashflow in program.group(name)]


def loss(valuation: Valuation, basis: Basis, kind: str = "gross") -> list[tuple[Value, Cashflow]]:
    program = valuation.program
    if kind.endswith("gross"):
        return [(OUTGO[cashflow.group], cashflow) for cashflow in program.cashflows.values()]
    return group(program, "benefits") + group(program, "premiums", -net_factor(valuation, basis))


def net_factor(valuation: Valuation, basis: Basis) -> Value:
    """What the premiums are multiplied by to meet the benefits alone; 0 where there are none."""

    def find(_: Valuation) -> Value:
        benefits, premiums = (
            valuation.epv(basis, group(valuation.program, g), ISSUE) for g in ("benefits", "premiums")
        )
        return np.where(premiums == 0, 0.0, np.divide(benefits, premiums))

    return valuation.kept(("net factor", basis), None, find, (basis.span, "the net premium"))


def net_premium(valuation: Valuation, basis: Basis, span: Span) -> Value:
    """The AMOUNT of the premium that falls first, so scaled."""
    premiums = valuation.program.group("premiums")
    if np.any(valuation.epv(basis, group(valuation.program, "premiums"), ISSUE) == 0):
        raise error(span, "there is no net premium, as the premiums are worth nothing", "add a premium to scale")
    projection = Outlook(valuation, basis, premiums, ISSUE).projection
    grid, earliest, amount = projection.grid, np.array(np.inf), np.array(np.nan)
    for cashflow in premiums:
        for part, marks in projection.flow(cashflow).marks.parts().items():
            for key, due in list(marks.items())[:1]:
                step = np.argmax(due, axis=1)[:, None]
                t, anchor = (
                    np.take_along_axis(np.broadcast_to(a, due.shape), step, 1)
                    for a in (grid.end if part == "closing" else grid.start, grid.anchor)
                )
                state = key[0] if isinstance(key, tuple) else key
                written = Formulas(valuation, basis.scope, Moment(t, anchor), state).value(cashflow.amount)
                sooner = due.any(axis=1, keepdims=True) & (t < earliest - INSTANT)
                earliest, amount = np.where(sooner, t, earliest), np.where(sooner, written, amount)
    return net_factor(valuation, basis) * amount


def reserves_read(program: Program, kind: str, basis: Basis) -> dict[tuple[str, str], Cashflow]:
    """The reserves that this one's amounts read, each with a cashflow that reads it."""
    found = {}
    for cashflow in cashflows_of(program, kind):
        if not cashflow.moves or any(program.model.moves[move] in basis.hazards for move in cashflow.moves):
            for other, name in f.reserves_in(facts_of(program, basis.scope, cashflow.amount)):
                found[other, name or basis.name] = cashflow
    return found


def circle_through(program: Program, kind: str, basis: Basis) -> list[Cashflow]:
    """The cashflows by way of which a reserve depends on itself, if it does."""
    key = ("circle", kind, basis)
    if key not in program.memo:
        routes = {other: [cashflow] for other, cashflow in reserves_read(program, kind, basis).items()}
        for other, name in (waiting := list(routes)):
            for onward, cashflow in reserves_read(program, other, program.bases[name]).items():
                if onward not in routes:
                    routes[onward] = [*routes[other, name], cashflow]
                    waiting.append(onward)
        program.memo[key] = routes.get((kind, basis.name), []) if program.bases.get(basis.name) is basis else []
    found: list[Cashflow] = program.memo[key]
    return found


def reserve(valuation: Valuation, kind: str, basis: Basis, point: Point) -> Value:
    program = valuation.program
    if kind.startswith("past"):
        point = point._replace(clock=ISSUE.clock)
    if circle_through(program, kind, basis):
        from thiele.valuation.implicit import implicit_reserve

        return implicit_reserve(valuation, kind, basis, point)
    if kind in ("gross", "net"):
        return valuation.epv(basis, loss(valuation, basis, kind), point)
    outlook = outlook_for(valuation, kind, basis, point)
    if kind.startswith("past") and not point.is_exact:
        return outlook.read(_accumulated(outlook.projection, loss(valuation, basis, kind), careful=True))
    return outlook.read(curve_of(outlook.projection, kind))


def outlook_for(valuation: Valuation, kind: str, basis: Basis, point: Point) -> Outlook:
    until = None
    if kind.startswith("past"):
        times = np.atleast_2d(point.at)
        latest = times.max(axis=(0, 2))[:, None] if times.ndim == 3 else times.max(axis=1, keepdims=True)
        until = np.minimum(latest, valuation.term(basis.scope))
    return Outlook(valuation, basis, cashflows_of(valuation.program, kind), point, until=until)


def zillmer(valuation: Valuation, basis: Basis, point: Point, allowance: Value, span: Span) -> Value:
    premiums = group(valuation.program, "premiums")
    at_issue = valuation.epv(basis, premiums, ISSUE)
    if np.any(at_issue == 0):
        raise error(span, "there are no premiums to repay a Zillmer allowance", "use `net_reserve`")
    return reserve(valuation, "net", basis, point) - allowance * valuation.epv(basis, premiums, point) / at_issue


def curve_of(projection: Projection, kind: str) -> Curve:
    if kind == "fpt":
        return _preliminary_term(projection)
    multiples = loss(projection.valuation, projection.basis, kind)
    return _accumulated(projection, multiples) if kind.startswith("past") else _prospective(projection, multiples)


def _prospective(projection: Projection, multiples: Multiples) -> Curve:
    return mix([(multiple, projection.curve(cashflow)) for multiple, cashflow in multiples])


def _preliminary_term(projection: Projection) -> Curve:
    """The first year's premiums and the later ones are scaled apart, to make the reserve 0 at times 0 and 1."""
    from_issue = projection
    if np.any(projection.grid.clock):
        from_issue = outlook_for(projection.valuation, "fpt", projection.basis, ISSUE).projection
    factors = fpt_factors(from_issue)
    benefits, early, late = _fpt_curves(projection)
    return mix([(1.0, benefits), (-factors[0], early), (-factors[1], late)])


def _fpt_curves(projection: Projection) -> tuple[Curve, Curve, Curve]:
    program, schedule = projection.valuation.program, projection.schedule
    in_first_year = projection.grid.anchor < 1 - INSTANT
    premiums = _prospective(projection, group(program, "premiums"))
    paid = [{s: p * in_first_year for s, p in projection.paid(c).items()} for c in program.group("premiums")]
    early = mix([(1.0, remaining(schedule, each, (), schedule.discount)) for each in paid])
    return _prospective(projection, group(program, "benefits")), early, mix([(1.0, premiums), (-1.0, early)])


def fpt_factors(projection: Projection) -> tuple[Value, Value]:
    schedule = projection.schedule
    curves = _fpt_curves(projection)

    def at(time: float) -> list[Value]:
        index = projection.grid.find(time)[0]
        return [read(curve.values, index, schedule.entry(0, time)) for curve in curves]

    benefits, _, late = at(1.0)
    if np.any((late == 0) & (benefits != 0) & (schedule.term > 1)):
        message = "a full preliminary term reserve needs premiums after the first year"
        raise error(
            next((c.span for c in projection.valuation.program.group("premiums")), projection.basis.span),
            message,
            "use `net_reserve`",
        )
    renewal = np.where(late == 0, 0.0, np.divide(benefits, late))
    benefits, early, late = at(0.0)
    return np.where(early == 0, 0.0, np.divide(benefits - renewal * late, early)), renewal


def _accumulated(projection: Projection, multiples: Multiples, careful: bool = False) -> Curve:
    """Income less outgo so far, with interest, shared among the policies still in force.

    When few are left, the fund is mostly rounding. That is harmless in an amount, which so few are paid, but
    `careful` refuses it as a result.
    """
    schedule, model = projection.schedule, projection.schedule.model
    entry = schedule.entry(0, 0.0)
    worth = forward(schedule, entry, discount=schedule.discount)
    outgo = size = np.zeros((1, projection.grid.count))
    initial: Value = 0.0
    for multiple, cashflow in multiples:
        paid = multiple * total(worth[s] * amount for s, amount in projection.paid(cashflow).items() if s in worth)
        outgo, size = outgo + paid, size + np.abs(paid)
        initial = initial + multiple * read(projection.flow(cashflow).present.before, np.zeros((1, 1), int), entry)
    in_force = total(worth[state] for state in model.copies(model.in_force) if state in worth) + 0.0 * size
    fund, size = -(initial + earlier(np.cumsum(outgo, axis=1))), np.abs(initial) + earlier(np.cumsum(size, axis=1))
    is_noise = (_ROUNDING * size > _TRUSTED * (np.abs(fund) + size * in_force)) & careful
    gaps = [*schedule.gaps, *schedule.interest_gaps, *(gap for _, c in multiples for gap in projection.flow(c).gaps)]
    met = total((worth[state] > 0) * marks for state, marks in gap_marks(gaps).items() if state in worth)
    missed = earlier(np.cumsum(met + 0.0 * outgo, axis=1))

    def explain(policy: int, step: int, _: int) -> Diagnostic:
        if pick(missed, (policy, step)):
            return first_gap(gaps, worth, policy)
        time = pick(projection.grid.start, (policy, step))
        message = f"no policy is still in force at t = {time:g} to share the fund"
        if pick(in_force, (policy, step)) > 0:
            message = f"so few policies are still in force at t = {time:g} that their share is lost in rounding"
        return Diagnostic(projection.basis.span, message, "ask for an earlier time, or use `reserve`")

    shares, risk = np.where(in_force > 0, fund / in_force, 0.0), missed + (is_noise | (in_force <= 0))
    return Curve(dict.fromkeys(range(model.size), shares), dict.fromkeys(range(model.size), risk), explain)
