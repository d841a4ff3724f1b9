"""Each kind of hazard, as the force summed over a step and as the force at its nodes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thiele.arrays import Array, Value, gather, pick
from thiele.check import facts as f
from thiele.check.meaning import facts_of
from thiele.check.program import Assumption
from thiele.errors import Diagnostic
from thiele.lower import faults
from thiele.lower.formulas import Formulas
from thiele.lower.grid import Steps
from thiele.lower.policy import INSTANT, Moment, Policy
from thiele.lower.quadrature import Rule
from thiele.syntax import nodes as n
from thiele.tables.life_table import force_between
from thiele.tables.mortality import Fractional, Mortality, force_within_year, hazard_within_year

ROUNDING = 1e-12  # by which chances that should come to 1 may miss it


@dataclass(frozen=True)
class Exposure:
    """`total` is minus the log of survival over the step, and NaN where `explain` has a fault to tell.

    With a rule, `partial` is the same up to each node, and `force` is the force there times the step's width.
    """

    total: Array
    partial: Array | None
    force: Array | None
    explain: Callable[[int, int], Diagnostic]


def spread_over_year(q: Array, fractional: Fractional, steps: Steps, rule: Rule | None) -> tuple[Value, Value, Value]:
    year = np.floor(steps.anchor)
    start = steps.start - year
    total = hazard_within_year(q, start, steps.end - year, fractional)
    if rule is None:
        return total, None, None
    nodes = start + steps.width * rule.nodes
    return total, hazard_within_year(q, start, nodes, fractional), force_within_year(q, nodes, fractional) * steps.width


def _power_law(force: Array, nodes: Array, total: Array, partial: Array) -> tuple[Array, Array]:
    """Where the force is c / u^a, which no polynomial can follow, its exact integrals in place of those given."""
    powers = -np.diff(np.log(force), axis=0) / np.diff(np.log(nodes), axis=0)
    fits = (powers[0] > 0.01) & (np.ptp(powers, axis=0) < 1e-3)
    rise = np.where(powers[0] < 0.9999, 1 - powers[0], 0.0)
    exact = force[0] * nodes[0] * (nodes / nodes[0]) ** rise / rise
    return np.where(fits, exact[0] / nodes[0] ** rise, total), np.where(fits, exact, partial)


class Hazard:
    """One line of a basis, as it acts on a policy in one state."""

    def __init__(self, policy: Policy, assumption: Assumption, state: int) -> None:
        self.policy, self.assumption, self.state = policy, assumption, state
        self.kind, self.node = assumption.hazard.kind, assumption.hazard.value
        self.facts = facts_of(policy.program, assumption.scope, self.node)

    @property
    def needs_nodes(self) -> bool:
        return self.kind in ("force", "table") and f.CLOCK in self.facts

    @property
    def may_break(self) -> bool:
        return self.kind == "survival" or (self.kind in ("force", "table") and bool(self.facts & {f.JUMPS, f.LIMIT}))

    def reading(self, moment: Moment) -> Formulas:
        line = self.assumption
        formulas = Formulas(self.policy, line.scope, moment, self.state, line.life, line.fractional)
        formulas.roots_stop_at_zero = self.kind == "survival"
        return formulas

    def branches(self, moment: Moment) -> list[Value]:
        formulas = self.reading(moment)
        formulas.branches = []
        value = formulas.value(self.node)
        if isinstance(value, Mortality):
            formulas.branches.append(value.piece(formulas.insured()))
        return [*formulas.branches, value > 0] if self.kind == "survival" else formulas.branches

    def exposure(self, steps: Steps, rule: Rule | None) -> Exposure:
        if self.kind == "rate":
            q, explain = self.chances(steps, 1)
            return Exposure(*spread_over_year(q, self.assumption.fractional, steps, rule), explain)
        if self.kind == "survival":
            found = self._survival(steps, rule)
        elif self.kind == "table" and not self.needs_nodes:
            found = self._table(steps, rule)
        else:
            found = self._force(steps, rule)
        if (multiple := self.assumption.multiple) == 1:
            return found
        partial, force = (None if values is None else values * multiple for values in (found.partial, found.force))
        return Exposure(found.total * multiple, partial, force, found.explain)

    @cached_property
    def stops_at_one(self) -> bool:
        """Whether the formula is a multiple of q(...)."""
        waiting, seen = [self.node], set()
        while waiting:
            node = waiting.pop()
            symbol = self.assumption.scope.symbols.get(node.name) if isinstance(node, n.Name) else None
            if isinstance(node, n.Call) and node.callee.span.text == "q":
                return True
            if isinstance(symbol, n.Let) and id(symbol) not in seen:
                seen.add(id(symbol))
                waiting.append(symbol.value)
            elif isinstance(node, n.Chain) and node.operators[0] in "*/":
                waiting += [o for s, o in zip(("*", *node.operators), node.operands, strict=True) if s == "*"]
            elif isinstance(node, n.If):
                waiting += [node.then, node.otherwise]
            elif isinstance(node, n.ByYear):
                waiting += [band.value for band in node.bands]
        return False

    def chances(self, steps: Steps, frequency: int) -> tuple[Array, Callable[[int, int], Diagnostic]]:
        """The chance for the period that each step is in, read once at the period's start."""
        period = np.floor(steps.anchor * frequency).astype(int)
        starts = np.arange(period.max() + 1)[None] / frequency
        anchor = starts + (1 / frequency - 1 / 12 + INSTANT if self.assumption.hazard.frequency else 0.0)
        formulas = self.reading(Moment(starts, anchor, steps.clock))
        written = np.atleast_2d(formulas.value(self.node))
        highest = np.finfo(float).max if np.any(written > 1) and self.stops_at_one else 1 + ROUNDING
        chance = np.where((written >= 0) & (written <= highest), written, np.nan)
        chance = np.where(chance == 1, 1.0, np.minimum(chance * self.assumption.multiple, 1.0))

        def explain(policy: int, step: int) -> Diagnostic:
            index = policy, int(pick(period, (policy, step)))
            if not np.isfinite(value := pick(written, index)):
                return faults.explain(formulas, self.node, index)
            message = f"this {self.kind} is {'negative' if value < 0 else 'above 1'}: {value:.6g}"
            remedy = "a chance lies between 0 and 1: check its units, or bound it with `min` or `max`"
            return Diagnostic(self.node.span, message + faults.when(formulas, index), remedy)

        return gather(chance, period) if chance.shape[1] > 1 else chance, explain

    def _table(self, steps: Steps, rule: Rule | None) -> Exposure:
        middle = self.reading(Moment(steps.start + steps.width / 2, steps.anchor, steps.clock))
        mortality: Mortality = middle.value(self.node)
        life = self.reading(Moment(steps.start, steps.anchor, steps.clock)).insured()

        def explain(policy: int, step: int) -> Diagnostic:
            return faults.explain_mortality(middle, self.node, (policy, step))

        total = mortality.hazard(life, steps.width)
        if np.any(ended := mortality.has_ended(self.reading(Moment(clock=steps.clock)).insured())):
            total = np.where(ended & (steps.anchor == 0), np.nan, total)
        if rule is None:
            return Exposure(total, None, None, explain)
        passed = steps.width * rule.nodes
        force = mortality.force(life._replace(age=life.age + passed))
        return Exposure(total, mortality.hazard(life, passed), force * steps.width, explain)

    def force_at(self, formulas: Formulas) -> Value:
        value = formulas.value(self.node)
        return value.force(formulas.insured()) if isinstance(value, Mortality) else value

    def _force(self, steps: Steps, rule: Rule | None) -> Exposure:
        fraction = rule.nodes if rule and self.needs_nodes else np.array(0.5)
        formulas = self.reading(Moment(steps.at(fraction), steps.anchor, steps.clock))
        written = self.force_at(formulas)
        force = np.where(written >= 0, written, np.nan) * steps.width

        def explain(policy: int, step: int) -> Diagnostic:
            index = faults.place_of(np.isnan(force), policy, step)
            if self.kind == "table":
                return faults.explain_mortality(formulas, self.node, index)
            if np.isnan(value := pick(written, index)):
                return faults.explain(formulas, self.node, index)
            message = f"this force is negative: {value:.6g}{faults.when(formulas, index)}"
            return Diagnostic(
                self.node.span, message, "a hazard is never below 0: bound it with `max`, or end the term sooner"
            )

        if rule is None:
            return Exposure(force, None, None, explain)
        total, partial = rule.integral(force), rule.running_integral(force)
        if force.ndim == 3 and np.any(force[0] > 1.02 * force[1]):
            total, partial = _power_law(force, rule.nodes, total, partial)
        if force.ndim == 3 and np.any(force[-1] > 1.02 * force[-2]):
            mirrored, rest = _power_law(force[::-1], rule.nodes, total, (total - partial)[::-1])
            total, partial = (
                np.where(mirrored < np.inf, new, old)
                for new, old in ((mirrored, total), (mirrored - rest[::-1], partial))
            )
            total = np.where(self._has_pole(steps) & ~np.isnan(total), np.inf, total)
        return Exposure(total, partial, force + 0.0 * rule.nodes, explain)

    def _has_pole(self, steps: Steps) -> Array:
        """Whether the force grows like 1 / (end - t), so that nobody outlasts the step."""
        near, nearer = (
            gap * self.force_at(self.reading(Moment(steps.end - gap, steps.anchor, steps.clock)))
            for gap in (1e-7, 1e-9)
        )
        found: Array = (near > 1e-4) & (nearer > 0.9 * near)
        return found

    def _survival(self, steps: Steps, rule: Rule | None) -> Exposure:
        fractions = np.concatenate([[[[0.0]], [[1.0]]], *([rule.nodes] if rule else [])])
        times = np.where(fractions == 1, steps.end, steps.at(fractions))
        formulas = self.reading(Moment(times, steps.anchor, steps.clock))
        written = formulas.value(self.node) + 0.0 * times
        survival = np.maximum(written, 0.0)
        ratio = np.where(survival[0] > 0, survival / survival[0], 0.0 * survival)
        wrong = ~(ratio <= 1 + ROUNDING) | ((steps.start == 0) & (written[0] <= 0))
        summed = -np.log(np.minimum(ratio, 1.0))

        def explain(policy: int, step: int) -> Diagnostic:
            index = faults.place_of(wrong, policy, step)
            if not np.isfinite(value := pick(written, index)):
                return faults.explain(formulas, self.node, index)
            message = (
                f"this survival function {'rises' if value > 0 else 'is not above 0'}{faults.when(formulas, index)}"
            )
            return Diagnostic(self.node.span, message, "it must start above 0 and never rise: that is a negative force")

        total = np.where(wrong.any(axis=0), np.nan, summed[1])
        if rule is None:
            return Exposure(total, None, None, explain)
        return Exposure(total, summed[2:], np.maximum(rule.slope(1 - ratio[2:]), 0.0) / ratio[2:], explain)

    def textbook_force(self, moment: Moment) -> Value:
        """The force that Woolhouse's third term takes. For yearly rates it is smoothed over two years."""
        formulas = self.reading(moment)
        if self.kind == "table":
            force = formulas.value(self.node).textbook_force(formulas.insured())
        elif self.kind == "force":
            force = formulas.value(self.node)
        elif self.kind == "survival":
            side = np.where(moment.t > moment.anchor, -1e-4, 1e-4)
            here, near, far = (
                np.log(self.reading(moment._replace(t=moment.t + k * side)).value(self.node)) for k in range(3)
            )
            force = (3 * here - 4 * near + far) / (2 * side)
        else:
            year = np.floor(moment.t)
            last, this = (self.reading(Moment(y, y, moment.clock)).value(self.node) for y in (year - 1, year))
            # A rate by age has a year before issue; a rate by policy year does not.
            last = np.where((year > 0) | (f.POLICY_TIME not in self.facts), last, np.nan)
            force = np.where(moment.t > year, force_between(this, this), force_between(last, this))
        return np.nan_to_num(force, posinf=0.0, neginf=0.0) * self.assumption.multiple
