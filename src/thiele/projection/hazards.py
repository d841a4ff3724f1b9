"""Each kind of hazard, as the force summed over a step and as the force at the step's nodes."""

from dataclasses import dataclass

import numpy as np

from thiele.arrays import Flags, Floats, Numbers, gather, matrix, pick, varies_within_steps
from thiele.errors import Diagnostic
from thiele.evaluate import faults
from thiele.evaluate.evaluator import Evaluator, Policy
from thiele.evaluate.moment import Moment
from thiele.ir.contract import Hazard, HazardKind
from thiele.ir.dependencies import Trait
from thiele.projection.grid import Steps
from thiele.projection.quadrature import Rule
from thiele.projection.undefined import Explain
from thiele.tables.mortality import AtRate, Fractional, Insured, force_between, force_within_year, hazard_within_year

ROUNDING = 1e-12  # Chances that should come to 1 may miss it by this much.


@dataclass(frozen=True)
class IntegratedHazard:
    """`total` is minus the log of survival over each step. It is NaN where `explain` has a fault to tell.

    With a quadrature rule, `partial` is the same up to each node, and `force` is the force there times the step's
    width.
    """

    total: Floats
    partial: Floats | None
    force: Floats | None
    explain: Explain

    def times(self, share: Numbers) -> "IntegratedHazard":
        """That share of the force. No share of an infinite force is none."""
        total, partial, force = (
            None if values is None else np.where(share == 0, 0.0, share * values)
            for values in (self.total, self.partial, self.force)
        )
        assert total is not None
        return IntegratedHazard(total, partial, force, self.explain)


def spread_over_year(
    q: Floats, fractional: Fractional, steps: Steps, rule: Rule | None, explain: Explain
) -> IntegratedHazard:
    """The hazard of a yearly rate that runs by policy year."""
    year = np.floor(steps.period_start)
    start = steps.start - year
    total = matrix(hazard_within_year(q, start, steps.end - year, fractional))
    if rule is None:
        return IntegratedHazard(total, None, None, explain)
    nodes = start + steps.width * rule.nodes
    partial = matrix(hazard_within_year(q, start, nodes, fractional))
    return IntegratedHazard(total, partial, force_within_year(q, nodes, fractional) * steps.width, explain)


def as_chance(line: Hazard, written: Numbers) -> Floats:
    """The chance that a formula's value stands for. It is NaN below 0, and above 1 unless it is a multiple of `q`."""
    highest = np.finfo(float).max if line.is_multiple_of_q else 1 + ROUNDING
    chance = np.where((written >= 0) & (written <= highest), written, np.nan)
    return np.minimum(chance, 1.0)


def _power_law(force: Floats, nodes: Floats, total: Floats, partial: Floats) -> tuple[Floats, Floats]:
    """Where the force is c / u^a, which no polynomial can follow, its exact integrals in place of those given."""
    powers = -np.diff(np.log(force), axis=0) / np.diff(np.log(nodes), axis=0)
    fits = (powers[0] > 0.01) & (np.ptp(powers, axis=0) < 1e-3)
    rise = np.where(powers[0] < 0.9999, 1 - powers[0], 0.0)
    exact = force[0] * nodes[0] * (nodes / nodes[0]) ** rise / rise
    return np.where(fits, exact[0] / nodes[0] ** rise, total), np.where(fits, exact, partial)


class ActingHazard:
    """One line of a basis, as it acts on a policy in one state."""

    steepness = 1.02  # A force that falls by this factor from a step's first node to its second may be infinite there.

    def __init__(self, policy: Policy, line: Hazard, state: int) -> None:
        self.policy, self.line, self.state = policy, line, state
        self.kind, self.dependencies = line.kind, line.value.dependencies

    @property
    def needs_nodes(self) -> bool:
        """Whether its integral over a step has no closed form."""
        return self.kind in (HazardKind.FORCE, HazardKind.TABLE) and self.dependencies.has(Trait.SMOOTH)

    @property
    def may_break(self) -> bool:
        """Whether it may jump or kink between the dates that `Causes.dates` gives."""
        is_read_at_any_time = self.kind in (HazardKind.FORCE, HazardKind.TABLE)
        return self.kind is HazardKind.SURVIVAL or (
            is_read_at_any_time and self.dependencies.has(Trait.JUMPS, Trait.LIMIT)
        )

    def reading(self, moment: Moment) -> Evaluator:
        return self.policy.evaluator(moment, self.state)

    def insured(self, evaluator: Evaluator) -> Insured:
        assert self.line.life is not None
        return evaluator.insured(self.line.life, self.line.fractional)

    def branches(self, moment: Moment) -> list[Numbers]:
        ways: list[Numbers] = []
        evaluator = self.policy.evaluator(moment, self.state, ways)
        if self.kind is HazardKind.TABLE:
            piece = evaluator.mortality(self.line.value).piece(self.insured(evaluator))
            return [*ways, piece]
        value = evaluator.number(self.line.value)
        return [*ways, np.where(value > 0, 1.0, 0.0)] if self.kind is HazardKind.SURVIVAL else ways

    def force_at(self, evaluator: Evaluator) -> Numbers:
        """The force of a `force` line, a table or a law."""
        if self.kind is HazardKind.TABLE:
            return evaluator.mortality(self.line.value).force(self.insured(evaluator))
        return evaluator.number(self.line.value)

    def integrated(self, steps: Steps, rule: Rule | None) -> IntegratedHazard:
        if self.kind is HazardKind.RATE:
            q, explain = self.chances(steps)
            return spread_over_year(q, self.line.fractional, steps, rule, explain)
        if self.kind is HazardKind.SURVIVAL:
            found = self._survival(steps, rule)
        elif self.kind is HazardKind.TABLE and not self.needs_nodes:
            found = self._table(steps, rule)
        else:
            found = self._force(steps, rule)
        return found if self.line.multiple == 1 else found.times(self.line.multiple)

    def _fault(self, evaluator: Evaluator, place: tuple[int, ...], message: str, remedy: str) -> Diagnostic:
        return Diagnostic(self.line.value.span, message + faults.when(evaluator, place, self.line.life), remedy)

    def chances(self, steps: Steps) -> tuple[Floats, Explain]:
        """The chance for the period that each step is in. It is read once for each period, however fine the grid."""
        frequency = self.line.frequency or 1
        period = np.floor(steps.period_start * frequency).astype(np.intp)
        starts = np.arange(period.max() + 1)[None] / frequency
        evaluator = self.reading(Moment.of_period(self.line.frequency, starts, steps.valuation_time))
        written = matrix(evaluator.number(self.line.value))
        chance = as_chance(self.line, written)

        def explain(policy: int, step: int) -> Diagnostic:
            place = policy, int(pick(period, (policy, step)))
            if not np.isfinite(value := pick(written, place)):
                return faults.explain(evaluator, self.line.value, place, self.line.life)
            message = f"this {self.kind} is {'negative' if value < 0 else 'above 1'}: {value:.6g}"
            remedy = "a chance lies between 0 and 1: check its units, or bound it with `min` or `max`"
            return self._fault(evaluator, place, message, remedy)

        return gather(chance, period) if chance.shape[1] > 1 else chance, explain

    def _explain_table(self, evaluator: Evaluator, place: tuple[int, ...]) -> Diagnostic:
        return faults.explain_mortality(evaluator, self.line.value, place, self.insured(evaluator), self.line.life)

    def _table(self, steps: Steps, rule: Rule | None) -> IntegratedHazard:
        middle = self.reading(steps.moment(steps.start + steps.width / 2))
        mortality, life = middle.mortality(self.line.value), self.insured(self.reading(steps.moment(steps.start)))

        def explain(policy: int, step: int) -> Diagnostic:
            return self._explain_table(middle, (policy, step))

        is_too_old = mortality.has_ended(self.insured(self.reading(Moment())))
        mortality = mortality.in_the_year_of(life._replace(age=life.age + steps.width / 2))
        total = matrix(mortality.hazard(life, steps.width))
        if np.any(is_too_old):
            total = np.where(is_too_old & (steps.period_start == 0), np.nan, total)
        if rule is None:
            return IntegratedHazard(total, None, None, explain)
        passed = steps.width * rule.nodes
        force = mortality.force(life._replace(age=life.age + passed))
        return IntegratedHazard(total, matrix(mortality.hazard(life, passed)), force * steps.width, explain)

    def _force(self, steps: Steps, rule: Rule | None) -> IntegratedHazard:
        evaluator = self.reading(steps.moment(steps.at(rule.nodes if rule and self.needs_nodes else 0.5)))
        written = self.force_at(evaluator)
        force = np.where(written >= 0, written, np.nan) * steps.width

        def explain(policy: int, step: int) -> Diagnostic:
            place = faults.place_of(np.isnan(force), policy, step)
            if self.kind is HazardKind.TABLE:
                return self._explain_table(evaluator, place)
            if np.isnan(value := pick(written, place)):
                return faults.explain(evaluator, self.line.value, place, self.line.life)
            remedy = "a hazard is never below 0: bound it with `max`, or end the term sooner"
            return self._fault(evaluator, place, f"this force is negative: {value:.6g}", remedy)

        if rule is None:
            return IntegratedHazard(force, None, None, explain)
        total, partial = rule.integral(force), rule.running_integral(force)
        if varies_within_steps(force):
            total, partial = self._with_singular_ends(steps, rule, force, total, partial)
        return IntegratedHazard(total, partial, force + 0.0 * rule.nodes, explain)

    def _with_singular_ends(
        self, steps: Steps, rule: Rule, force: Floats, total: Floats, partial: Floats
    ) -> tuple[Floats, Floats]:
        """The integrals, put right in the steps at whose start or end the force is infinite."""
        if np.any(force[0] > self.steepness * force[1]):
            total, partial = _power_law(force, rule.nodes, total, partial)
        if np.any(force[-1] > self.steepness * force[-2]):
            mirrored, rest = _power_law(force[::-1], rule.nodes, total, (total - partial)[::-1])
            partial = np.where(mirrored < np.inf, mirrored - rest[::-1], partial)
            total = np.where(mirrored < np.inf, mirrored, total)
            total = np.where(self._has_pole(steps) & ~np.isnan(total), np.inf, total)
        return total, partial

    def _has_pole(self, steps: Steps) -> Flags:
        """Whether the force grows like 1 / (end - t), so that nobody outlasts the step."""
        near, nearer = (left * self.force_at(self.reading(steps.moment(steps.end - left))) for left in (1e-7, 1e-9))
        return np.asarray((near > 1e-4) & (nearer > 0.9 * near))

    def _survival(self, steps: Steps, rule: Rule | None) -> IntegratedHazard:
        fractions = np.concatenate([[[[0.0]], [[1.0]]], *([rule.nodes] if rule else [])])
        times = np.where(fractions == 1, steps.end, steps.at(fractions))
        evaluator = self.reading(steps.moment(times))
        written = evaluator.number(self.line.value) + 0.0 * times
        survival = np.maximum(written, 0.0)
        ratio = np.where(survival[0] > 0, survival / survival[0], 0.0 * survival)
        wrong = ~(ratio <= 1 + ROUNDING) | ((steps.start == 0) & (written[0] <= 0))
        summed = -np.log(np.minimum(ratio, 1.0))

        def explain(policy: int, step: int) -> Diagnostic:
            place = faults.place_of(wrong, policy, step)
            if not np.isfinite(value := pick(written, place)):
                return faults.explain(evaluator, self.line.value, place, self.line.life)
            message = f"this survival function {'rises' if value > 0 else 'is not above 0'}"
            return self._fault(
                evaluator, place, message, "it must start above 0 and never rise: that is a negative force"
            )

        total = np.where(wrong.any(axis=0), np.nan, summed[1])
        if rule is None:
            return IntegratedHazard(total, None, None, explain)
        return IntegratedHazard(total, summed[2:], np.maximum(rule.slope(1 - ratio[2:]), 0.0) / ratio[2:], explain)

    def textbook_force(self, moment: Moment) -> Floats:
        """The force that Woolhouse's third term takes. For yearly rates it is smoothed over two years."""
        evaluator, formula = self.reading(moment), self.line.value
        if self.kind is HazardKind.TABLE and isinstance(evaluator.mortality(formula), AtRate):
            force = self._stressed_textbook_force(moment)
        elif self.kind is HazardKind.TABLE:
            force = evaluator.mortality(formula).textbook_force(self.insured(evaluator))
        elif self.kind is HazardKind.FORCE:
            force = evaluator.number(formula)
        elif self.kind is HazardKind.SURVIVAL:
            side = np.where(moment.t > moment.period_start, -1e-4, 1e-4)
            here, near, far = (self.reading(moment._replace(t=moment.t + k * side)).number(formula) for k in range(3))
            force = (3 * np.log(here) - 4 * np.log(near) + np.log(far)) / (2 * side)
        else:
            year = np.floor(moment.t)
            last, this = (self.reading(Moment(y, y, moment.valuation_time)).number(formula) for y in (year - 1, year))
            # A rate by age has a year before issue, and a rate by policy year does not.
            last = np.where((year > 0) | (not self.dependencies.has(Trait.POLICY_TIME)), last, np.nan)
            force = np.where(moment.t > year, force_between(this, this), force_between(last, this))
        finite: Floats = np.nan_to_num(np.asarray(force), posinf=0.0, neginf=0.0)
        return finite * self.line.multiple

    def _stressed_textbook_force(self, moment: Moment) -> Numbers:
        """A stressed table has last year's rate only as it was read then."""
        now, before = (
            self.reading(moment),
            self.reading(Moment(moment.t - 1, moment.period_start - 1, moment.valuation_time)),
        )
        table, life = now.mortality(self.line.value), self.insured(now)
        last = before.mortality(self.line.value).rate_in_force(self.insured(before))
        return np.where(table.runs_by_year() == 1, force_between(last, table.rate_in_force(life)), table.force(life))
