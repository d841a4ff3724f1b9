"""The recursion of both passes as a numba kernel, for batches large enough to repay importing numba."""

import numba
import numpy as np

from thiele.arrays import Array


@numba.njit(cache=True, nogil=True)
def recur(carry: Array, added: Array) -> Array:
    values = np.empty(added.shape)
    for policy in range(added.shape[0]):
        value = 0.0
        for step in range(added.shape[1] - 1, -1, -1):
            value = added[policy, step] + carry[policy, step] * value
            values[policy, step] = value
    return values
