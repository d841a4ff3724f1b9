"""This module finds the value of an unknown, such as a premium, from its `solve` statement.

A linear equation is solved from two trials. For any other, a search finds two guesses between which the equation
changes sign, and then narrows them to the root.
"""

from collections.abc import Callable, Iterator
from itertools import chain, pairwise

import numpy as np

from thiele.arrays import Floats, Indexes, Numbers, column, round_half_away
from thiele.errors import LimitError, ThieleError, error, warning
from thiele.evaluate.faults import require
from thiele.ir.linearity import is_linear
from thiele.ir.nodes import Node
from thiele.ir.program import Unknown
from thiele.results.policy_values import loss
from thiele.results.valuation import ISSUE, CircleError, Valuation

Equation = Callable[[Numbers], Numbers]  # From a guess to the left side less the right.

# An unknown may be a rate, an age or a sum of money, so the search climbs through every size.
_LADDER = [0.0, 1e-6, 1e-4, 0.003, 0.01, 0.03, 0.06, 0.1, 0.3, 0.6, 1.0, 2.0, 5.0, 10.0, 20.0, 40.0, 60.0, 100.0, 300.0]
_LADDER += [10.0**power for power in range(3, 16)]
_EDGE_PROBES = 14
_CLOSER_LOOKS = 4


def solve(valuation: Valuation, unknown: Unknown) -> Numbers:
    """The unknown's value, as a scalar or [policy, 1], rounded if the statement asks for that."""
    program, name = valuation.program, unknown.name
    basis = program.basis(unknown.basis, unknown.span)

    def equation(guess: Numbers) -> Numbers:
        trial = valuation.trying({name: guess})
        if unknown.sides:
            return trial.value(unknown.sides[0]) - trial.value(unknown.sides[1])
        return trial.epv(basis, loss(trial, basis), ISSUE)

    if is_linear(program, unknown):
        root = _linear_root(equation, unknown)
    else:
        root = _Search(valuation, equation, unknown).root()
    if unknown.unit is not None:
        root = _rounded(valuation, root, unknown.unit)
    if np.any(root < 0) and any(name in premium.amount.dependencies.inputs for premium in basis.group("premiums")):
        message = f"the solved premium `{name}` is negative: {np.min(root):,.2f}"
        valuation.warn(warning(unknown.span, message, "check the signs and sizes of the amounts"))
    return np.float64(np.ravel(root)[0]) if np.size(root) == 1 else root


def _rounded(valuation: Valuation, root: Numbers, unit_formula: Node) -> Numbers:
    """The nearest multiple of the unit."""
    unit = valuation.value(unit_formula)
    require(unit > 0, unit, unit_formula.span, "the unit is {}", "round to a unit above 0, such as 0.01")
    units, per_one = round_half_away(root / unit), 1 / unit
    # Dividing by 100 gives the float nearest to the decimal, which multiplying by 0.01 may not.
    if np.all(per_one % 1 == 0):
        return units / per_one
    return np.where(per_one % 1 == 0, units / per_one, units * unit)


def _no_dependence(unknown: Unknown, remedy: str) -> ThieleError:
    return error(unknown.span, f"this equation has no single root: it does not depend on `{unknown.name}`", remedy)


def _linear_root(equation: Equation, unknown: Unknown) -> Numbers:
    """The root of the straight line through the equation's values at 0 and at one other guess."""
    at_zero = equation(np.float64(0.0))
    # A probe as large as the constant term loses no digits to it. A power of two adds no rounding of its own.
    probe = np.exp2(np.ceil(np.log2(max(np.max(at_zero), -np.min(at_zero), 1.0))))
    change = equation(probe) - at_zero
    if not np.all(np.isfinite(change)):
        raise error(unknown.span, "overflow: this equation is too large to hold", "check the size of the amounts")
    if np.any(np.abs(change) <= 1e-14 * np.abs(at_zero)):
        remedy = f"use `{unknown.name}` in an amount that is paid, or check that it does not cancel"
        raise _no_dependence(unknown, remedy)
    root: Numbers = at_zero / change * -probe + 0.0
    return root


class _Search:
    """A search finds each policy's least root that is not negative, or else its negative one nearest to 0.

    These are [policy], and NaN until they are known: `low` and `high` bracket a change of sign, `size` is the scale of
    the equation there, `roots` are the answers, and `jumps` are where the sign changed with no root.
    """

    def __init__(self, valuation: Valuation, equation: Equation, unknown: Unknown) -> None:
        self.valuation, self.equation, self.unknown = valuation, equation, unknown
        self.tried: dict[float, Floats] = {}
        self.failure: ThieleError | None = None
        self.low, self.high, self.size, self.roots, self.jumps = np.full((5, valuation.size), np.nan)

    def at(self, guess: float) -> Floats:
        """The equation's value for each policy. It is NaN if the contract makes no sense at that guess."""
        if guess not in self.tried:
            try:
                self.tried[guess] = np.ravel(self.equation(np.float64(guess))) + np.zeros(self.valuation.size)
            except ThieleError as problem:
                if isinstance(problem, CircleError) or self.valuation.budget.left < 0:
                    raise
                if self.failure is None or guess == 1:  # A fault at a guess of 1 is the easiest to understand.
                    self.failure = problem
                self.tried[guess] = np.full(self.valuation.size, np.nan)
        return self.tried[guess]

    def _is_senseless(self, guess: float) -> bool:
        return bool(np.isnan(self.at(guess)).all())

    def _intervals(self) -> Iterator[tuple[float, float]]:
        """Pairs of guesses that may bracket a root: up the ladder from 0, and then down it."""
        for sign in (1.0, -1.0):
            rungs = [(sign * a + 0.0, sign * b) for a, b in pairwise(_LADDER)]
            yield from rungs
            for good, bad in (*rungs, *(rung[::-1] for rung in rungs)):
                if self._is_senseless(bad) and not self._is_senseless(good):
                    yield from self._towards_the_edge(good, bad)

    def _towards_the_edge(self, good: float, bad: float) -> Iterator[tuple[float, float]]:
        """The root may lie between the last guess that made sense and the first that did not."""
        for _ in range(_EDGE_PROBES):
            middle = (good + bad) / 2
            yield good, middle
            good, bad = (good, middle) if self._is_senseless(middle) else (middle, bad)

    def _around_the_nearest(self) -> Iterator[tuple[float, float]]:
        """Two roots between the same two guesses show no change of sign, so look closer near the best one."""
        for _ in range(_CLOSER_LOOKS):
            policy, guesses = int(np.argmax(np.isnan(self.roots))), sorted(self.tried)
            distances = np.abs([self.tried[guess][policy] for guess in guesses])
            if np.isnan(distances).all() or np.nanmin(distances) == np.nanmax(distances):
                return
            best = int(np.nanargmin(distances))
            below, above = guesses[max(best - 1, 0)], guesses[min(best + 1, len(guesses) - 1)]
            yield from pairwise(np.linspace(below, above, 9).tolist())

    def root(self) -> Numbers:
        """The roots as [policy, 1]. It is an error if any policy has none."""
        for a, b in chain(self._intervals(), self._around_the_nearest()):
            left, right = self.at(a), self.at(b)
            found = np.isnan(self.low) & (np.sign(left) * np.sign(right) <= 0) & ((left != 0) | (right != 0))
            self.low[found], self.high[found] = min(a, b), max(a, b)
            self.size[found] = np.minimum(np.abs(left), np.abs(right))[found] + 1e-3 * np.abs(left - right)[found]
            if not np.isnan(self.low).any():
                self._narrow()
            if not np.isnan(self.roots).any():
                return column(self.roots)
        raise self._no_root(int(np.argmax(np.isnan(self.low))))

    def _narrow(self) -> None:
        """Narrow each bracket to its root. One that closes on a jump has none, and the search goes on past it."""
        from scipy.optimize.elementwise import find_root

        guesses, waiting = np.fmax(self.roots, self.low), np.flatnonzero(np.isnan(self.roots))

        def residual(guess: Floats, policies: Indexes) -> Floats:
            guesses[policies] = guess
            value = self.equation(column(guesses.copy()) if len(guesses) > 1 else guesses[0])
            return np.broadcast_to(np.ravel(value), guesses.shape)[policies]

        tolerances = {"xrtol": 1e-14, "xatol": 1e-18}
        try:
            found = find_root(
                residual, (self.low[waiting], self.high[waiting]), args=(waiting,), tolerances=tolerances, maxiter=200
            )
            places, is_root = found.x, np.abs(found.f_x) <= 1e-5 * self.size[waiting]
        except ThieleError as problem:
            if len(guesses) > 1 or isinstance(problem, CircleError | LimitError):
                raise
            places, is_root = guesses, np.array([False])
        self.roots[waiting[is_root]] = places[is_root]
        self.jumps[waiting[~is_root]], self.low[waiting[~is_root]] = places[~is_root], np.nan

    def _no_root(self, policy: int) -> ThieleError:
        name = self.unknown.name
        if not np.isnan(place := self.jumps[policy]):
            message = f"this equation has no root: its two sides jump past each other at {name} = {place:.10g}"
            remedy = "for a percentile premium on one policy, solve `quantile(loss, LEVEL) = 0`; else check for steps"
            return error(self.unknown.span, message, remedy)
        known = {guess: values[policy] for guess, values in self.tried.items() if np.isfinite(values[policy])}
        if not known and self.failure:
            return self.failure
        if len(set(known.values())) <= 1:
            return _no_dependence(self.unknown, f"use `{name}` in it")
        best = min(known, key=lambda guess: abs(known[guess]))
        message = f"no root of this equation was found for `{name}` from {min(known):.6g} to {max(known):.6g}"
        remark = f"its sides come nearest, {abs(known[best]):.6g} apart, at {name} = {best:.6g}"
        return error(self.unknown.span, message, remark)
