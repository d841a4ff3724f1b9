"""The two passes over a schedule give values by Thiele's recursion and state probabilities by Kolmogorov's.

Both solve x[k] = added[k] + carry[k] @ x[k + 1] over the steps k, and the forward pass does so with the steps
reversed. States are taken a group at a time, so only a cycle of states needs matrices.
"""

from collections.abc import Callable

import numpy as np

from thiele.arrays import ByState, Floats, Indexes, total
from thiele.projection.matrices import Matrix, times
from thiele.projection.schedule import Schedule


def recur(carry: Floats, added: Floats) -> Floats:
    """Solve x[k] = added[k] + carry[k] * x[k + 1] for one state. All three are [policy, step]."""
    if carry.shape != added.shape:
        carry, added = np.broadcast_arrays(carry, added)
    if len(added) > 1:
        values = np.array(added.T, dtype=float, order="C")
        for step in range(len(values) - 2, -1, -1):
            values[step] += carry[:, step] * values[step + 1]
        return values.T
    # For one policy, plain floats are quicker than a call of numpy at each step.
    value = 0.0
    pairs = zip(carry[0, ::-1].tolist(), added[0, ::-1].tolist(), strict=True)
    return np.array([[value := more + share * value for share, more in pairs]])[:, ::-1]


def _recur_together(carry: Matrix, added: ByState, count: int) -> ByState:
    """Solve the recursion for the states of one cycle, over `count` steps."""
    states = list(carry)
    policies = max(len(entry) for row in (added, *carry.values()) for entry in row.values())
    # The terms are [state, next state, policy, step], with what is added as one more next state.
    terms = np.zeros((len(states), len(states) + 1, policies, count))
    for i, state in enumerate(states):
        for j, other in enumerate(states):
            if other in carry[state]:
                terms[i, j] = carry[state][other]
        terms[i, -1] = added.get(state, 0.0)
    values = _by_doubling(terms) if policies == 1 and len(states) < 9 else _by_stepping(terms)
    return dict(zip(states, values, strict=True))


def _by_doubling(terms: Floats) -> Floats:
    """The solution as [state, policy, step], by joining each run of steps to the run that follows it.

    The runs double in length each round. This takes more arithmetic than stepping, but far fewer calls of numpy.
    """
    stride = 1
    while stride < terms.shape[-1]:
        joined = np.einsum("ijpk,jlpk->ilpk", terms[:, :-1, :, :-stride], terms[..., stride:])
        joined[:, -1] += terms[:, -1, :, :-stride]
        terms[..., :-stride] = joined
        stride *= 2
    return terms[:, -1]


def _by_stepping(terms: Floats) -> Floats:
    """The solution as [state, policy, step], one step at a time from the last."""
    by_step = terms.transpose(3, 2, 0, 1)
    matrix, values = by_step[..., :-1], by_step[..., -1:].copy()
    for step in range(len(values) - 2, -1, -1):
        values[step] += matrix[step] @ values[step + 1]
    return values[..., 0].T


def following(values: Floats) -> Floats:
    """For each step, the value at the next one. The last step gets 0."""
    shifted = np.zeros(values.shape)
    shifted[:, :-1] = values[:, 1:]
    return shifted


def earlier(values: Floats) -> Floats:
    """For each step, the value at the one before. The first step gets 0."""
    return following(values[:, ::-1])[:, ::-1]


def _sweep(groups: list[list[int]], carry: Callable[[int], ByState], added: ByState, count: int) -> ByState:
    """Solve x[k] = added[k] + carry[k] @ x[k + 1], where `carry(state)` gives one row of the matrix.

    Each group of states must come after all that it reads. A state whose x is always 0 is left out of the answer.
    """
    values: ByState = {}
    later: ByState = {}  # x[k + 1], for the states that are solved already
    for group in groups:
        rows = {state: carry(state) for state in group}
        known: ByState = {}  # all that comes to each state from outside its group
        for state, row in rows.items():
            for other in (row.keys() & values.keys()) - later.keys():
                later[other] = following(values[other])
            parts = [row[other] * later[other] for other in row if other in later]
            if parts or state in added:
                known[state] = total([*parts, added[state]] if state in added else parts)
        if len(group) > 1 and known:
            values |= _recur_together(rows, known, count)
        elif known:
            values[group[0]] = recur(rows[group[0]][group[0]], known[group[0]])
    return values


def backward(schedule: Schedule, paid: ByState, discount: Floats) -> ByState:
    """The expected present value of what remains, as [policy, step] for each state.

    Thiele's recursion: V[k] = paid[k] + discount[k] * transition[k] @ V[k + 1].
    """
    paying = schedule.leading_to(paid)

    def carry(state: int) -> ByState:
        return {other: times(chance, discount) for other, chance in schedule.matrix[state].items() if other in paying}

    return _sweep([group for group in schedule.groups[::-1] if group[0] in paying], carry, paid, schedule.grid.count)


def forward(schedule: Schedule, entry: ByState, index: Indexes | int = 0, discount: Floats | None = None) -> ByState:
    """The chance of each state as each step opens, for a policy that enters at step `index`.

    Kolmogorov's recursion: p[k + 1] = p[k] @ transition[k], from the weights `entry` on the states. With `discount`,
    each chance is multiplied by the discount since entry. The answer is [policy, step] for each state.
    """
    count = schedule.grid.count

    def carry(state: int) -> ByState:
        """The chance of coming from each source over the step before, with the steps reversed."""
        by_source = {}
        for source, row in schedule.matrix.items():
            if state in row:
                chance = row[state] if discount is None else row[state] * discount
                by_source[source] = following(np.broadcast_to(chance, (len(chance), count))[:, ::-1])
        return by_source

    enters = np.arange(count)[None, ::-1] == index
    reverse = _sweep(schedule.groups, carry, {state: weight * enters for state, weight in entry.items()}, count)
    return {state: values[:, ::-1] for state, values in reverse.items()}
