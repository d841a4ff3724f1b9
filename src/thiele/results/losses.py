"""This module gives the distribution of a loss by one of three methods: exact, normal or simulated.

The method is always the one that was asked for. A simulated result comes with a note of its standard error.
"""

import math
from dataclasses import dataclass

import numpy as np

from thiele.arrays import Floats, Numbers, scalar
from thiele.errors import Diagnostic, NoAnswerError, Span
from thiele.ir.clock import needs_clock
from thiele.ir.contract import Basis
from thiele.limits import too_much
from thiele.results import clocked
from thiele.results.distribution import Distribution, NotEnumerableError
from thiele.results.paths import enumerate_paths
from thiele.results.prospective import Prospective
from thiele.results.simulation import simulate
from thiele.results.valuation import Multiples, Point, Valuation
from thiele.results.variance import covariance, exact_payments
from thiele.special import normal_distribution

PATHS = 100_000
_MOST_DRAWS = 20_000_000


def normal_moments(
    valuation: Valuation, basis: Basis, multiples: Multiples, point: Point, policies: Numbers
) -> tuple[Numbers, Numbers]:
    """The mean and standard deviation of the total over independent policies."""
    if needs_clock(valuation.program, basis, [cashflow for _, cashflow in multiples]):
        variance = clocked.covariance(valuation, basis, point, multiples)
        return policies * valuation.epv(basis, multiples, point), np.sqrt(policies * variance)
    prospective = Prospective(valuation, basis, [cashflow for _, cashflow in multiples], point, "square")
    return policies * prospective.epv(multiples), np.sqrt(policies * covariance(prospective, multiples))


def normal_above(mean: Numbers, deviation: Numbers, threshold: Numbers) -> Numbers:
    """The chance that a normal variable is above the threshold. It is NaN if either moment is not finite."""
    z = (mean - threshold) / deviation
    if np.size(z) == 1 and abs(scalar(z)) < 5:
        chance: Numbers = math.erfc(-scalar(z) / math.sqrt(2)) / 2  # One policy need not wait for scipy to load.
    else:
        chance = normal_distribution(z)
    return np.where(deviation == 0, mean > threshold + 1e-9, chance) + 0.0 * (mean + deviation)


@dataclass(frozen=True)
class Losses:
    """Losses are the total present value of `multiples` of cashflows, over `policies` independent copies of one policy.

    They are valued on `basis` from `point`. Messages point to `span`.
    """

    valuation: Valuation
    basis: Basis
    multiples: Multiples
    point: Point
    span: Span
    policies: int = 1

    @property
    def _needs_clock(self) -> bool:
        return needs_clock(self.valuation.program, self.basis, [cashflow for _, cashflow in self.multiples])

    def _prospective(self) -> Prospective:
        return Prospective(self.valuation, self.basis, [cashflow for _, cashflow in self.multiples], self.point)

    def exact(self) -> Distribution:
        """The distribution, from listing every path. There is no answer if they cannot be listed."""
        try:
            if self._needs_clock:
                raise NotEnumerableError("it depends on the time in a state")
            prospective = self._prospective()
            return enumerate_paths(prospective, exact_payments(prospective, self.multiples)).summed(self.policies)
        except NotEnumerableError as reason:
            message = f"the paths of this loss cannot be enumerated for an exact distribution: {reason}"
            remedy = 'add `method: "normal"` for the normal approximation, or `method: "simulation"` for an estimate'
            raise NoAnswerError(Diagnostic(self.span, message, remedy)) from None

    def simulated(self, paths: int | None, seed: int) -> Floats:
        """The simulated totals, in rising order."""
        paths = paths or max(min(PATHS, _MOST_DRAWS // 2 // self.policies), 1_000)
        if paths * self.policies > _MOST_DRAWS:
            message = f"this simulation needs over {_MOST_DRAWS:,} paths in all"
            raise too_much(self.span, message, 'ask for fewer `paths:`, or use `method: "normal"`')
        if self._needs_clock:
            values = clocked.simulated(
                self.valuation, self.basis, self.multiples, self.point, paths * self.policies, seed
            )
        else:
            prospective = self._prospective()
            values = simulate(prospective, exact_payments(prospective, self.multiples), paths * self.policies, seed)
        totals = values if self.policies == 1 else values.reshape(paths, -1).sum(axis=1)
        totals.sort()
        return totals

    def _note(self, estimate: float, standard_error: float, paths: int, seed: int) -> float:
        """Give the estimate back, after leaving a note of how good it is."""
        message = f"simulated: {estimate:.6g} with standard error {standard_error:.2g} ({paths:,} paths, seed {seed})"
        self.valuation.warn(Diagnostic(self.span, message, "`paths:` and `seed:` change the run", severity="note"))
        return estimate

    def simulated_above(self, threshold: float, paths: int | None, seed: int) -> float:
        """The share of simulated totals that are above the threshold by more than rounding."""
        totals = self.simulated(paths, seed)
        chance = float(np.mean(totals > threshold + 1e-9 * np.abs(totals).mean()))
        spread = max(chance * (1 - chance), 1 / len(totals))
        return self._note(chance, np.sqrt(spread / len(totals)), len(totals), seed)

    def simulated_quantile(self, level: float, paths: int | None, seed: int) -> float:
        """The quantile of the simulated totals.

        Its standard error is half the distance between the quantiles at one standard error of `level` to each side.
        """
        totals = self.simulated(paths, seed)
        shift = np.sqrt(level * (1 - level) / len(totals))
        levels = np.clip([level - shift, level, level + shift], 0, 1)
        low, estimate, high = np.quantile(totals, levels, method="inverted_cdf")
        return self._note(float(estimate), (high - low) / 2, len(totals), seed)
