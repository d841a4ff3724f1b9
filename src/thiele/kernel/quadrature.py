"""Gauss-Legendre quadrature inside a kernel, where each node is a value of its own."""

from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from thiele.arrays import Floats, Numbers, total, varies_within_steps
from thiele.kernel.tracing import StandIn
from thiele.projection.quadrature import Rule


class KernelRule(Rule):
    """A rule with few nodes, which so needs a sharper estimate of its error. Most need an order that 3 divides."""

    def weighted(self, weights: Iterable[float], values: Sequence[Floats]) -> Floats:
        return total(
            float(weight) * value for weight, value in zip(weights, values, strict=True) if abs(weight) > 1e-14
        )

    def _apply(self, matrix: Floats, values: Floats) -> Floats:
        traced = cast(StandIn, values)
        if matrix.ndim == 1:
            return self.weighted(matrix, traced.nodes())
        rows = [traced.tracer.number(self.weighted(row, traced.nodes())) for row in matrix]
        return traced.tracer.wrap(*rows, has_nodes=True)

    def size_and_error(self, values: Sequence[Floats]) -> tuple[Floats, Floats]:
        """The integral of the absolute value, and the error as a share of that.

        The error is about the Legendre coefficient of twice the order. That is extrapolated from those at one third
        and two thirds of the order, by the faster of their falls, since a flow that starts at 0 has no first fall.
        """
        size, third = self.weighted(self.weights, [np.abs(value) for value in values]), self.order // 3
        sizes = [np.abs(self.weighted(row, values)) for row in self.to_series]
        middle, top = total(sizes[third : 2 * third]), total(sizes[2 * third :])
        share = top / (size + 1e-300)
        fall = np.fmin(share, top * top / (middle * middle))
        return size, share * fall * fall

    def share_of_error(self, values: Floats) -> Floats:
        """The integral's error as a share of it. With four nodes it is found from the last two coefficients."""
        nodes = cast(StandIn, values).nodes()
        if self.order % 3 == 0:
            return self.size_and_error(nodes)[1]
        before_last, last = (np.abs(self.weighted(row, nodes)) for row in self.to_series[-2:])
        fall = np.fmin(last / before_last, 1.0)
        share: Floats = last / (np.abs(self.weighted(self.weights, nodes)) + 1e-300) * (fall * fall) * (fall * fall)
        return share

    def error_of(self, values: Sequence[Floats]) -> Floats:
        size, share = self.size_and_error(values)
        return size * share

    def error(self, values: Floats) -> Numbers:
        return self.error_of(cast(StandIn, values).nodes()) if varies_within_steps(values) else 0.0
