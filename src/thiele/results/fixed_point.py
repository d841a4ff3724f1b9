"""Solving x = step(x), for each policy's row of x."""

from collections import deque
from collections.abc import Callable

import numpy as np

from thiele.arrays import Floats

_MOST_ROUNDS = 200
_SETTLED = 1e-14
_NOISE = 1e-10  # Rounding may keep the change above _SETTLED; below this, it is enough that it stops falling.
_MEMORY = 24


def fixed_point(step: Callable[[Floats], Floats], start: Floats) -> Floats | None:
    """By plain repetition, and if that fails by Anderson's mixing of the last rounds. None if neither settles."""
    first_miss = np.abs(step(start) - start).max(axis=1)
    for memory in (1, _MEMORY):
        guess, least = start, np.inf
        answers, misses = deque[Floats](maxlen=memory), deque[Floats](maxlen=memory)
        for _ in range(_MOST_ROUNDS):
            answer = step(guess)
            if not np.all(np.abs(answer) < 1e150):
                break
            miss = np.abs(answer - guess).max(axis=1)
            change = np.max(miss / (np.abs(answer).max(axis=1) + 1e-300))
            # A guess can run so far off that a real miss looks small, so it must be small beside the first one too.
            if (change <= _SETTLED or least <= change <= _NOISE) and np.all(miss <= 1e-7 * first_miss):
                return answer
            answers.append(answer)
            misses.append(answer - guess)
            guess, least = answer, min(least, change)
            if len(misses) > 1:
                weights = np.linalg.pinv(np.diff(np.stack(misses, axis=2)), rcond=1e-13) @ misses[-1][:, :, None]
                guess = answer - (np.diff(np.stack(answers, axis=2)) @ weights)[:, :, 0]
    return None
