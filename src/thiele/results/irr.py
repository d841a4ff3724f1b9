"""This module finds the internal rates of return of a profit signature, which are the rates at which its NPV is 0.

The search is over the force of interest d, so that NPV(d) = sum of signature[k] * exp(-d * times[k]).
"""

import numpy as np

from thiele.arrays import Flags, Floats

_SCAN = 4_001
_LARGEST_FORCE = 700.0  # The exponential of any more would overflow.
_DISTINCT = 1e-6  # Roots that are closer than this are one.


def _npv(signature: Floats, times: Floats, forces: Floats) -> tuple[Floats, Floats]:
    """The NPV at each force of interest, and the sum of its terms' sizes, on a scale that cannot overflow."""
    exponents = -forces[:, None] * times + np.log(np.abs(signature))
    terms = np.exp(exponents - exponents.max(axis=-1, keepdims=True))
    return (terms * np.sign(signature)).sum(axis=-1), terms.sum(axis=-1)


def _bisect(signature: Floats, times: Floats, low: Floats, high: Floats) -> Floats:
    """A force between each `low` and `high` at which the NPV changes sign."""
    sign = np.sign(_npv(signature, times, low)[0])
    for _ in range(64):
        middle = (low + high) / 2
        same = np.sign(_npv(signature, times, middle)[0]) == sign
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    found: Floats = (low + high) / 2
    return found


def _changes_sign_once(signatures: Floats) -> Flags:
    """Whether each signature has both losses and profits, with all of one kind before all of the other."""
    steps, kinds = np.arange(signatures.shape[1]), (signatures < 0, signatures > 0)
    first_loss, first_profit = (np.where(kind, steps, len(steps)).min(axis=1) for kind in kinds)
    last_loss, last_profit = (np.where(kind, steps, -1).max(axis=1) for kind in kinds)
    earlier_kind_ends = np.minimum(last_loss, last_profit)
    once: Flags = (earlier_kind_ends >= 0) & (earlier_kind_ends < np.maximum(first_loss, first_profit))
    return once


def single_rates(signatures: Floats, times: Floats) -> Floats:
    """The one rate of each signature that changes sign once, and NaN for the others. Both are [policy, step]."""
    once = _changes_sign_once(signatures)
    bound = np.full(np.count_nonzero(once), _LARGEST_FORCE)
    rates = np.full(len(signatures), np.nan)
    rates[once] = np.expm1(_bisect(signatures[once], times[once], -bound, bound))
    return rates


def _forces_to_scan(signature: Floats, times: Floats, bound: float) -> Floats:
    """Forces from -bound to bound, closest near 0. Between two roots the NPV turns, so its turning points are added."""
    count = max(_SCAN * 200 // max(len(times), 200), 401)
    forces = np.sinh(np.linspace(-1, 1, count) * np.arcsinh(bound * 20)) / 20
    slope = signature[1:] * (times[1:] - times[0])
    turns = np.flatnonzero(np.diff(np.sign(_npv(slope, times[1:], forces)[0])))
    turning_points = _bisect(slope, times[1:], forces[turns], forces[turns + 1])
    return np.sort(np.concatenate([forces, turning_points]))


def rates_of_return(signature: Floats, times: Floats) -> list[float]:
    """Every internal rate of return of one signature, as effective yearly rates in rising order."""
    times, signature = times[signature != 0], signature[signature != 0]
    changes = np.count_nonzero(np.diff(np.sign(signature)))
    if not changes:
        return []
    # Beyond Cauchy's bound, the first or the last term outweighs all the rest.
    sizes = np.abs(signature)
    bound = min(np.log1p(sizes.max() / min(sizes[0], sizes[-1])) / np.diff(times).min() + 1, _LARGEST_FORCE)
    forces = np.array([-bound, bound]) if changes == 1 else _forces_to_scan(signature, times, bound)
    value, size = _npv(signature, times, forces)
    sign = np.where(np.abs(value) <= 1e-14 * size, 0.0, np.sign(value))
    crossings = np.flatnonzero(sign[:-1] * sign[1:] < 0)
    crossed = _bisect(signature, times, forces[crossings], forces[crossings + 1])
    roots = np.sort(np.concatenate([forces[sign == 0], crossed]))
    is_distinct = np.diff(roots, prepend=-np.inf) > _DISTINCT
    return [float(np.expm1(root)) for root in roots[is_distinct]]
