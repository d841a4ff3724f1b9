"""Every internal rate of return of a profit signature."""

import numpy as np

from thiele.arrays import Floats

_SCAN = 4_001


def _npv(signature: Floats, times: Floats, forces: Floats) -> tuple[Floats, Floats]:
    """The NPV at each force of interest, and the sum of its terms' sizes, on a scale that cannot overflow."""
    exponents = -forces[:, None] * times + np.log(np.abs(signature))
    terms = np.exp(exponents - exponents.max(axis=-1, keepdims=True))
    return (terms * np.sign(signature)).sum(axis=-1), terms.sum(axis=-1)


def _bisect(signature: Floats, times: Floats, low: Floats, high: Floats) -> Floats:
    sign = np.sign(_npv(signature, times, low)[0])
    for _ in range(64):
        middle = (low + high) / 2
        same = np.sign(_npv(signature, times, middle)[0]) == sign
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    found: Floats = (low + high) / 2
    return found


def single_rates(signatures: Floats, times: Floats) -> Floats:
    """For many at once: the one rate of each signature that changes sign once, and NaN for the others."""
    steps = np.arange(signatures.shape[1])
    firsts = [np.where(side, steps, len(steps)).min(axis=1) for side in (signatures < 0, signatures > 0)]
    lasts = [np.where(side, steps, -1).max(axis=1) for side in (signatures < 0, signatures > 0)]
    once = (np.minimum(*lasts) >= 0) & (np.minimum(*lasts) < np.maximum(*firsts))
    bound = np.full(np.count_nonzero(once), 700.0)
    rates = np.full(len(signatures), np.nan)
    rates[once] = np.expm1(_bisect(signatures[once], times[once], -bound, bound))
    return rates


def rates_of_return(signature: Floats, times: Floats) -> list[float]:
    """Effective yearly rates, in order. Between two roots the NPV turns, so its turning points are scanned too."""
    times, signature = times[signature != 0], signature[signature != 0]
    changes = np.count_nonzero(np.diff(np.sign(signature)))
    if not changes:
        return []
    # Beyond Cauchy's bound, the first or the last term outweighs all the rest.
    sizes = np.abs(signature)
    bound = min(np.log1p(sizes.max() / min(sizes[0], sizes[-1])) / np.diff(times).min() + 1, 700.0)
    forces = np.array([-bound, bound])
    if changes > 1:
        forces = (
            np.sinh(np.linspace(-1, 1, max(_SCAN * 200 // max(len(times), 200), 401)) * np.arcsinh(bound * 20)) / 20
        )
        slope = signature[1:] * (times[1:] - times[0])
        turns = np.flatnonzero(np.diff(np.sign(_npv(slope, times[1:], forces)[0])))
        forces = np.sort(np.concatenate([forces, _bisect(slope, times[1:], forces[turns], forces[turns + 1])]))
    value, size = _npv(signature, times, forces)
    sign = np.where(np.abs(value) <= 1e-14 * size, 0.0, np.sign(value))
    crossings = np.flatnonzero(sign[:-1] * sign[1:] < 0)
    roots = np.sort(
        np.concatenate([forces[sign == 0], _bisect(signature, times, forces[crossings], forces[crossings + 1])])
    )
    return [float(np.expm1(root)) for index, root in enumerate(roots) if index == 0 or root - roots[index - 1] > 1e-6]
