"""Gauss-Legendre quadrature integrates a smooth function over a step from its values at a few nodes.

A rule is for a step of length 1. Values at the nodes are [node, policy, step]. A value that is the same at every node
may leave the first axis out.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from thiele.arrays import Floats, Numbers, varies_within_steps


class Rule:
    """A rule has `order` nodes, and integrates any polynomial of degree 2 * order - 1 exactly.

    `nodes` are fractions of the step, as [node, 1, 1], and `weights` sum to 1.
    """

    def __init__(self, order: int) -> None:
        points, weights = legendre.leggauss(order)
        self.order, self.weights = order, weights / 2
        self.nodes: Floats = ((points + 1) / 2)[:, None, None]
        self.to_series: Floats = np.linalg.inv(legendre.legvander(points, order - 1)).astype(float)
        self._to_running_integral = legendre.legval(points, legendre.legint(self.to_series, lbnd=-1)).T / 2
        self._to_slope: Floats = legendre.legval(points, legendre.legder(self.to_series)).T.astype(float) * 2
        self._to_last_and_middle_terms = self.to_series[[-1, -2, order // 2 - 1, order // 2 - 2]]

    def _apply(self, matrix: Floats, values: Floats) -> Floats:
        """The matrix times the values, along the axis of the nodes."""
        flat = matrix @ values.reshape(self.order, -1)
        return flat.reshape(matrix.shape[:-1] + values.shape[1:])

    def integral(self, values: Floats) -> Floats:
        """The integral over each whole step, as [policy, step]."""
        return self._apply(self.weights, values) if varies_within_steps(values) else values

    def running_integral(self, values: Floats) -> Floats:
        """The integral from the step's start to each node."""
        return self._apply(self._to_running_integral, values) if varies_within_steps(values) else self.nodes * values

    def slope(self, values: Floats) -> Floats:
        """The derivative at each node of the polynomial through the values."""
        return self._apply(self._to_slope, values)

    def series(self, values: Floats) -> Floats:
        """The Legendre coefficients on [-1, 1] of the polynomial through the values."""
        return self._apply(self.to_series, values)

    def error(self, values: Floats) -> Numbers:
        """An estimate of the integral's error, from how fast the Legendre coefficients die away."""
        if not varies_within_steps(values):
            return 0.0
        sizes = np.abs(self._apply(self._to_last_and_middle_terms, values))
        tail, middle = sizes[0] + sizes[1], sizes[2] + sizes[3]
        estimate: Floats = tail * np.fmin(tail / middle, 1.0)
        return estimate


@cache
def rule(order: int) -> Rule:
    """The rule with that many nodes, which is built only once."""
    return Rule(order)
