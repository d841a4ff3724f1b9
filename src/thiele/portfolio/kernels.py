"""The per-policy loops, fused. `x` is a policy's place in [-1, 1], and series are Chebyshev series."""

import numba
import numpy as np

from thiele.arrays import Array

_BLOCK = 64


@numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def evaluate(series: Array, classes: Array, x: Array) -> Array:
    """As [term, policy], from series[class, term, degree]."""
    terms, degrees = series.shape[1:]
    values, basis = np.empty((terms, len(x))), np.ones((degrees, _BLOCK))
    for start in range(0, len(x), _BLOCK):
        # The recurrence waits on itself, so it is run for a block of policies side by side.
        block = x[start : start + _BLOCK]
        basis[1, : len(block)] = block
        for degree in range(2, degrees):
            for policy in range(len(block)):
                basis[degree, policy] = 2 * block[policy] * basis[degree - 1, policy] - basis[degree - 2, policy]
        for policy in range(len(block)):
            own = classes[start + policy]
            for term in range(terms):
                value = 0.0
                for degree in range(degrees):
                    value += series[own, term, degree] * basis[degree, policy]
                values[term, start + policy] = value
    return values


@numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def moments(weights: Array, classes: Array, x: Array, count: int, degrees: int, start: int, stop: int) -> Array:
    """The sum over each class of the weights times each polynomial, as [class, degree]."""
    summed = np.zeros((count, degrees))
    for policy in range(start, stop):
        row, last, this = summed[classes[policy]], weights[policy] * x[policy], weights[policy]
        for degree in range(degrees):
            row[degree] += this
            last, this = this, 2 * x[policy] * this - last
    return summed
