"""The per-policy loops, fused. `x` is a policy's place in [-1, 1], and series are Chebyshev series."""

import numba
import numpy as np

from thiele.arrays import Array


@numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def evaluate(series: Array, classes: Array, x: Array, values: Array, start: int, stop: int) -> None:
    """values[term, policy] from series[class, term, degree]."""
    basis = np.ones(series.shape[2])
    for policy in range(start, stop):
        basis[1] = x[policy]
        for degree in range(2, len(basis)):
            basis[degree] = 2 * x[policy] * basis[degree - 1] - basis[degree - 2]
        for term in range(series.shape[1]):
            value = 0.0
            for degree in range(len(basis)):
                value += series[classes[policy], term, degree] * basis[degree]
            values[term, policy] = value


@numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def moments(weights: Array, classes: Array, x: Array, count: int, degrees: int, start: int, stop: int) -> Array:
    """The sum over each class of weights[term, policy] times each polynomial, as [class, term, degree]."""
    summed, basis = np.zeros((count, len(weights), degrees)), np.ones(degrees)
    for policy in range(start, stop):
        basis[1] = x[policy]
        for degree in range(2, degrees):
            basis[degree] = 2 * x[policy] * basis[degree - 1] - basis[degree - 2]
        for term in range(len(weights)):
            for degree in range(degrees):
                summed[classes[policy], term, degree] += weights[term, policy] * basis[degree]
    return summed
