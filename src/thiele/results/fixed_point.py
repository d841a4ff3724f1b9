"""This module solves x = step(x), where x is [policy, entry] and each policy's row is a problem of its own."""

from collections import deque
from collections.abc import Callable

import numpy as np

from thiele.arrays import Floats

_MOST_ROUNDS = 200
_SETTLED = 1e-14
_NOISE = 1e-10  # Rounding may keep the change above _SETTLED; below this, it is enough that it stops falling.
_MEMORY = 24


def fixed_point(step: Callable[[Floats], Floats], start: Floats) -> Floats | None:
    """The solution by plain repetition or, if that fails, by Anderson's mixing. It is None if neither settles."""
    first_miss = np.abs(step(start) - start).max(axis=1)
    found = _iterate(step, start, first_miss, memory=1)
    return _iterate(step, start, first_miss, _MEMORY) if found is None else found


def _iterate(step: Callable[[Floats], Floats], guess: Floats, first_miss: Floats, memory: int) -> Floats | None:
    """Improve the guess until it settles. Each new one is mixed from the answers of the last `memory` rounds."""
    answers, misses = deque[Floats](maxlen=memory), deque[Floats](maxlen=memory)
    least_change = np.inf
    for _ in range(_MOST_ROUNDS):
        answer = step(guess)
        if not np.all(np.abs(answer) < 1e150):
            return None
        miss = np.abs(answer - guess).max(axis=1)
        change = np.max(miss / (np.abs(answer).max(axis=1) + 1e-300))
        has_settled = change <= _SETTLED or least_change <= change <= _NOISE
        # A guess can run so far off that a real miss looks small, so it must be small beside the first one too.
        if has_settled and np.all(miss <= 1e-7 * first_miss):
            return answer
        answers.append(answer)
        misses.append(answer - guess)
        least_change = min(least_change, change)
        guess = _mixed(answers, misses) if len(misses) > 1 else answer
    return None


def _mixed(answers: deque[Floats], misses: deque[Floats]) -> Floats:
    """Anderson's mixing: the weighted mean of the answers, with the weights that make the mean miss least."""
    weights = np.linalg.pinv(np.diff(np.stack(misses, axis=2)), rcond=1e-13) @ misses[-1][:, :, None]
    mixed: Floats = answers[-1] - (np.diff(np.stack(answers, axis=2)) @ weights)[:, :, 0]
    return mixed
