"""The special functions that numpy lacks. scipy is imported only when one is used, as that takes a while."""

import numpy as np

from thiele.arrays import Numbers


def normal_distribution(z: Numbers) -> Numbers:
    from scipy.special import ndtr

    chance: Numbers = ndtr(z)
    return chance


def normal_quantile(chance: Numbers) -> Numbers:
    """NaN unless the chance is strictly between 0 and 1."""
    from scipy.special import ndtri

    return np.where((chance > 0) & (chance < 1), ndtri(chance), np.nan)[()]
