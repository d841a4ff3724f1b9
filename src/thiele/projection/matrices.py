"""A transition matrix is held sparsely, as `matrix[source][target]`, and each of its entries is [policy, step].

An entry that is left out is zero.
"""

import numpy as np

from thiele.arrays import ByState, Floats, add_to

Matrix = dict[int, ByState]

CERTAIN = np.ones((1, 1))
CERTAIN.flags.writeable = False


def times(left: Floats, right: Floats) -> Floats:
    """The product, with no pass over an array to multiply it by a certainty."""
    if left.size == 1 and left.item() == 1:
        return right
    return left if right.size == 1 and right.item() == 1 else left * right


def compose(earlier: Matrix, later: Matrix) -> Matrix:
    """The matrix product, which gives the chances of one transition followed by another."""
    product: Matrix = {}
    for source, row in earlier.items():
        product[source] = {}
        for between, chance in row.items():
            for target, onward in later[between].items():
                add_to(product[source], target, times(chance, onward))
    return product


def expectation(matrix: Matrix, values: ByState) -> ByState:
    """The matrix times a vector: from each source, the mean of the value in the state that it leads to."""
    means: ByState = {}
    for source, row in matrix.items():
        for target in row.keys() & values.keys():
            add_to(means, source, times(row[target], values[target]))
    return means
