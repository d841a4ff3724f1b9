"""Gauss-Legendre rules on a step of length 1. Values at the nodes have the node as their first axis."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from thiele.arrays import Floats, Numbers, varies_within_steps


class Rule:
    """Exact for polynomials of degree 2 * order - 1."""

    def __init__(self, order: int) -> None:
        points, weights = legendre.leggauss(order)
        self.order, self.weights = order, weights / 2
        self.nodes: Floats = ((points + 1) / 2)[:, None, None]
        self.to_series: Floats = np.linalg.inv(legendre.legvander(points, order - 1)).astype(float)
        self._running = legendre.legval(points, legendre.legint(self.to_series, lbnd=-1)).T / 2
        self._slope: Floats = legendre.legval(points, legendre.legder(self.to_series)).T.astype(float) * 2
        self._probe = self.to_series[[-1, -2, order // 2 - 1, order // 2 - 2]]

    def _apply(self, matrix: Floats, values: Floats) -> Floats:
        flat = matrix @ values.reshape(self.order, -1)
        return flat.reshape(matrix.shape[:-1] + values.shape[1:])

    def integral(self, values: Floats) -> Floats:
        return self._apply(self.weights, values) if varies_within_steps(values) else values

    def running_integral(self, values: Floats) -> Floats:
        """From the step's start to each node."""
        return self._apply(self._running, values) if varies_within_steps(values) else self.nodes * values

    def slope(self, values: Floats) -> Floats:
        return self._apply(self._slope, values)

    def series(self, values: Floats) -> Floats:
        """Legendre coefficients on [-1, 1] of the polynomial through the values."""
        return self._apply(self.to_series, values)

    def error(self, values: Floats) -> Numbers:
        """An estimate of the integral's error, from how fast the Legendre coefficients die away."""
        if not varies_within_steps(values):
            return 0.0
        sizes = np.abs(self._apply(self._probe, values))
        tail, middle = sizes[0] + sizes[1], sizes[2] + sizes[3]
        estimate: Floats = tail * np.fmin(tail / middle, 1.0)
        return estimate


@cache
def rule(order: int) -> Rule:
    return Rule(order)
